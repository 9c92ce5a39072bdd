"""Between Stan's variables, and values and states."""

import numpy as np

from popssm.engines import Draws
from popssm.language.expressions import Expr
from popssm.language.operations import Array
from popssm.language.parameters import Param, Unknown
from popssm.numeric.problem import Problem
from popssm.numeric.transforms import Layout
from popssm.stan.levels import from_flat
from popssm.stan.program import Program
from popssm.steps.flows import Carried, Count, State


def declared(program: Program, layout: Layout, point: Array) -> dict[str, Array]:
    """A point as starting values, under Stan's names."""
    return {
        program.names[("user", x.name) if isinstance(x, Param) else ("noise", x)]: value
        for x, value in layout.declared(point)
    }


def _laid(draws: Draws, name: str, node: Expr, problem: Problem) -> Array:
    """A Stan variable on the frame's axes, with NaN for a last year that it lacks."""
    years, parts, sites = problem.shape(node)
    count = draws.stats["lp"].size
    if isinstance(node, Unknown) and node._factors:
        return from_flat(problem, node, draws.variables.get(name, np.zeros(0)).reshape(count, -1))
    value = draws.variables.get(name, np.zeros(0)).reshape(count, -1, sites, parts).swapaxes(2, 3)
    if value.shape[1] == years:
        return np.array(value)
    return np.concatenate([value, np.full((count, 1, parts, sites), np.nan)], 1)


def read_values(
    program: Program, problem: Problem, draws: Draws, unknowns: list[Unknown]
) -> dict[str, Array]:
    return {u.name: _laid(draws, program.names["user", u.name], u, problem) for u in unknowns}


def read_states(program: Program, problem: Problem, draws: Draws) -> dict[Count, Array]:
    states = {}
    for slot, name in program.states.items():
        states[slot] = value = _laid(draws, name, slot, problem)
        value[:, : problem.first] = np.nan
        value[:, problem.last + 1 - isinstance(slot, Carried) :] = np.nan
        if isinstance(slot, State) and slot.stage in problem.cycle.whole:
            np.maximum(value, 0, out=value)  # a difference of flows may round to just below zero
    return states

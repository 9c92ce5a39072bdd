"""Running NUTS on a program, and turning Stan's variables back into values and states."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from popssm.engines import Draws, Engine, Settings, get_engine
from popssm.errors import EngineError
from popssm.inference.impossible import check_marks, explain_failure, marks_need_states
from popssm.inference.stan.warmup import warm_up
from popssm.inference.starts import find_start, scale_parameters
from popssm.language.distribution import Distribution
from popssm.language.operations import Array
from popssm.language.parameters import Param, Unknown
from popssm.numeric.problem import Problem
from popssm.numeric.scope import Scope
from popssm.numeric.transforms import Layout
from popssm.stan.program import Program
from popssm.steps.flows import Carried, Count, State

# Shares of draws that shorter steps usually cure. Fewer are not worth a second run.
_FEW_DIVERGENCES = (0.005, 0.05)


@dataclass(frozen=True)
class Sample:
    draws: Draws
    warmup: int
    adapt_delta: float


def run_nuts(
    program: Program,
    problem: Problem,
    engine: Engine,
    settings: Settings,
    *,
    prior_only: bool,
    raise_delta: bool,
) -> Sample:
    """Tune on the embedded engine, whose short runs cost nothing to start; sample on `engine`."""
    data = program.data(problem, prior_only=prior_only, generate=False)
    layout, rng = Layout(problem, program.parameters), np.random.default_rng(settings.seed)
    tuner = engine if engine.name == "embedded" else get_engine("embedded")
    density = tuner.density(program.code, data)
    noisy = [flow.law for flow in problem.cycle.flows if isinstance(flow.law, Distribution)]
    noisy += [survey.distribution for survey in problem.cycle.counts]
    held = scale_parameters(layout, noisy if program.states else [])
    start = find_start(density, layout, held, settings.chains, rng)
    if start is None:
        raise EngineError(explain_failure(problem, rng))
    if not prior_only and not marks_need_states(problem):
        check_marks(problem, Scope(problem, layout.constrain(start.points)))
    if raise_delta and start.inv_metric.ndim == 1:
        # Short steps cost a large model most, so it gets them only if its warm-up diverges.
        settings = replace(settings, adapt_delta=min(settings.adapt_delta, 0.9))

    def sample(on: Engine, stage: Settings, points: Array) -> Draws:
        inits = [
            {_declared(program, unknown): value for unknown, value in layout.declared(point)}
            for point in points
        ]
        return on.sample(program.code, data, replace(stage, inits=inits))

    def run(stage: Settings, points: Array) -> tuple[Draws, Array]:
        draws = sample(tuner, stage, points)
        visited = layout.unconstrain(read_values(program, problem, draws, program.parameters))
        return draws, visited.reshape(stage.chains, stage.draws, -1)

    if any(unknown._parts > 1 for unknown in program.parameters) and engine.simplex != "ilr":
        # An older Stan has other coordinates for a simplex, so it must learn its own metric.
        final, points, spent = settings, start.points, settings.warmup
    else:
        hidden = not settings.progress
        with tqdm(total=settings.warmup, desc="warm-up", leave=False, disable=hidden) as bar:
            final, points, spent = warm_up(
                run, density, settings, start.points, start.inv_metric, raise_delta, bar.update
            )
    draws = sample(engine, final, points)
    few = _FEW_DIVERGENCES[0] <= draws.stats["diverging"].mean() <= _FEW_DIVERGENCES[1]
    if raise_delta and few and final.adapt_delta < 0.99:
        final = replace(final, adapt_delta=min(round(1 - (1 - final.adapt_delta) / 5, 3), 0.99))
        draws = sample(engine, final, points)
    return Sample(draws, spent, final.adapt_delta)


def _declared(program: Program, unknown: Unknown) -> str:
    key = ("user", unknown.name) if isinstance(unknown, Param) else ("noise", unknown)
    return program.names[key]


def _laid(draws: Draws, name: str, node: Any, problem: Problem) -> Array:
    """A Stan variable on the frame's axes, with NaN for a last year that it lacks."""
    years, parts, sites = problem.shape(node)
    count = draws.stats["lp"].size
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

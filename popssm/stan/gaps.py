"""Covariates with estimated gaps, in Stan."""

from typing import TYPE_CHECKING

import numpy as np

from popssm.stan.code import COLUMN, TABLE
from popssm.stan.printer import YEARS, Declaration, View
from popssm.stan.program import Program
from popssm.stan.rows import RowPrinter
from popssm.steps.gaps import AtGaps, Filled, Gaps

if TYPE_CHECKING:
    from popssm.numeric.problem import Problem


def declare(program: Program, node: Filled | AtGaps) -> None:
    if isinstance(node, Filled):
        _fill(program, node)
    else:
        _at_gaps(program, node)


def _fill(program: Program, node: Filled) -> None:
    """Declare the covariate with the estimates in its gaps."""
    known, rows = program.variable(node.column, View(), node.name)

    def positions(problem: "Problem") -> np.ndarray:
        found = 1 + problem.gap_positions(node.column)[: None if rows == YEARS else -1]
        return found if known.shape == TABLE else found[:, 0]

    stem = known.text.removesuffix("_data")
    at, name = program.supply(f"{stem}_gap", positions), program.names.new(f"{stem}_filled")
    gaps = program.names["user", node.name]
    kind = f"array[{rows}{', n_sites' * (known.shape == TABLE)}] int<lower=0>"
    note = f"where {known.text} has a gap, its position in {gaps}; elsewhere 0"
    program.add("levels.stan.j2", kind=kind, name=at, note=note)
    value = f"with_gaps({known.text}, {gaps}, {at})"
    program.rates.append(Declaration(known.shape, rows, name, value))
    program.keep(node, name, rows)


def _at_gaps(program: Program, node: AtGaps) -> None:
    """Declare an argument of the gaps' distribution, with a value for each."""
    gaps = next(x for x in program.cycle.unknowns if isinstance(x, Gaps) and x.name == node.column)
    roles = dict(zip(gaps.prior._args, gaps.prior._rules, strict=False))
    name = program.names.new(f"{gaps.name}_gap_{roles.get(node, 'argument')}")
    at = RowPrinter(
        program, f"{gaps.name}_gaps", lambda p: p.cycle.gaps[gaps.name], [node.expr], "gaps"
    )
    value = at(node.expr, name, spread=True)
    program.rates += [*at.take(), Declaration(COLUMN, program.rows(gaps), name, value.text)]
    at.finish(f"The gaps of {gaps.name!r}")
    program.keep(node, name, program.rows(gaps))

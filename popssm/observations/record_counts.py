"""Poisson records in the programs that are written for speed.

A log-linear mean needs no logarithm, and only the rows that hold a zero can be an extra one.
"""

from collections.abc import Callable
from functools import reduce
from operator import mul
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

import numpy as np

from popssm.language.compound import ZeroInflated
from popssm.language.distribution import Requirement
from popssm.language.distributions import Poisson
from popssm.language.expressions import ZERO, Apply, Expr, Named, is_op, log
from popssm.numeric.problem import Problem
from popssm.observations.recorded import Pooled
from popssm.stan.program import Program
from popssm.stan.rows import RowPrinter
from popssm.steps.flows import Local
from popssm.steps.ranges import unguarded
from popssm.steps.rows import by_row
from popssm.steps.singular import TRACE

if TYPE_CHECKING:
    from popssm.observations.records import Records


def is_quick(program: Program, records: "Records") -> bool:
    law = records.distribution
    if program.readable or records.at_least or records.stateful:
        return False
    if isinstance(law, ZeroInflated):
        chance = Requirement(law.zero, law._rules["zero"], records.name, "zero")
        return isinstance(law.distribution, Poisson) and not any(unguarded(chance))
    return isinstance(law, Poisson) and any(by_row(x) for x in _split(law.mean)[0])


def add_counts(program: Program, records: "Records") -> None:
    law: Any = records.distribution
    zero = law.zero if isinstance(law, ZeroInflated) else None
    exponents, others = _split(law.mean if zero is None else law.distribution.mean)
    # A trace gives a mean of zero a slope.
    log_mean = sum([*exponents, *([log(reduce(mul, others) + TRACE)] if others else [])], ZERO)

    def add(stem: str, chosen: Callable[[np.ndarray], np.ndarray], zeros: bool) -> None:
        kept = WeakKeyDictionary[Problem, tuple[Pooled, np.ndarray]]()

        def pooled(problem: Problem) -> tuple[Pooled, np.ndarray]:
            if problem not in kept:
                found = problem.observed[records]
                found = found.take(np.flatnonzero(chosen(found.values)))
                kinds = found.by_rate(found.values)
                kept[problem] = kinds, kinds.totals(found.values).astype(float)
            return kept[problem]

        roots = [log_mean] if zero is None else [log_mean, zero]
        at = RowPrinter(program, stem, lambda p: pooled(p)[0].distinct.rows, roots, "kinds of row")
        context = {
            "weights": program.supply(f"{stem}_rows", lambda p: pooled(p)[0].n.astype(float)),
            "totals": None if zeros else program.supply(stem, lambda p: pooled(p)[1]),
            "name": program.names.new(f"{stem}_log_mean"),
            "log_mean": at(log_mean, stem, spread=True),
            "zero": None if zero is None else at(zero, f"{stem}_zero"),
            "lines": at.take(),
        }
        which = "" if zero is None else " that are zero" if zeros else " above zero"
        at.finish(title := f"Records {records.name!r}{which}")
        program.add("record_counts.stan.j2", title=title, size=at.size, **context)

    add(records.name, lambda values: (values > 0) | (zero is None), False)
    if zero is not None:
        add(f"{records.name}_zeros", lambda values: values == 0, True)


def _split(mean: Expr) -> tuple[list[Expr], list[Expr]]:
    """The exponents in a product, and its other factors."""
    if isinstance(mean, Named | Local) and by_row(mean):
        return _split(mean.expr)
    if isinstance(mean, Apply) and is_op(mean, "multiply"):
        left, right = map(_split, mean.args)
        return left[0] + right[0], left[1] + right[1]
    return ([mean.args[0]], []) if isinstance(mean, Apply) and mean.op == "exp" else ([], [mean])

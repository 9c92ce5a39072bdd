"""The unknowns that are normal around other unknowns, and what each is confounded with.

Data that pin down a rate pin down an effect plus the rest of its linear predictor. That rest is
the effect's anchor: the sampler moves the effect against it.
"""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

from popssm.language.distributions import LogNormal, Normal
from popssm.language.expressions import ZERO, Apply, Expr, Named, factors, is_op, log
from popssm.language.node import find, walk
from popssm.language.parameters import Effect, Param, RandomWalk, Unknown, is_effect
from popssm.steps.cycle import LifeCycle
from popssm.steps.flows import Local
from popssm.steps.nuisance import nuisances


class Centred(NamedTuple):
    sd: Expr
    anchor: Expr  # of a `Param`, the mean of its prior


@lru_cache(maxsize=16)
def centred_unknowns(cycle: LifeCycle) -> dict[Unknown, Centred]:
    """Each comes after those that it depends on, and otherwise the coarsest come first."""
    bounds = [bound for unknown in cycle.unknowns for bound in unknown._bounds if bound]
    limiting = set(find(Unknown, bounds))
    chosen = [x for x in cycle.unknowns if _is_normal(x) and x not in limiting]
    ordered = [x for x in walk(sorted(chosen, key=lambda x: len(x.by))) if x in chosen]
    sums = list(_sums(cycle))
    found: dict[Unknown, Centred] = {}
    for position, unknown in enumerate(ordered):
        if isinstance(unknown, Effect):
            anchor = _anchor(cycle, unknown, sums, set(ordered[position:]))
            found[unknown] = Centred(unknown.sd, anchor)
        elif isinstance(unknown, Param):
            found[unknown] = Centred(*reversed(unknown.prior._args))
    return found


def _is_normal(unknown: Unknown) -> bool:
    if not isinstance(unknown, Param):
        return True
    normal = isinstance(unknown.prior, Normal | LogNormal) and not unknown._truncated
    return normal and is_effect(unknown)


def _sums(cycle: LifeCycle) -> Iterator[tuple[Expr, list[Expr]]]:
    """Each linear predictor, with its terms. A product with exp(x) is one on the log scale."""
    for node in walk(cycle.fitted):
        if is_op(node, "add", "subtract"):
            yield node, _terms(node)
        elif is_op(node, "multiply") and any(is_op(x, "exp") for x in factors(node)):
            terms = []
            for x in factors(node):
                if isinstance(x, Apply) and x.op == "exp":
                    terms += _terms(x.args[0])
                elif isinstance(x, Param) and x._bounds[0] == ZERO:
                    terms.append(log(x))
            yield node, terms


def _terms(expr: Expr) -> list[Expr]:
    if isinstance(expr, Named | Local):
        return _terms(expr.expr)
    if isinstance(expr, Apply) and expr.op in ("add", "subtract"):
        left, right = map(_terms, expr.args)
        return left + (right if expr.op == "add" else [-x for x in right])
    return [expr]


def _anchor(
    cycle: LifeCycle, effect: Effect, sums: list[tuple[Expr, list[Expr]]], later: set[Unknown]
) -> Expr:
    def usable(term: Expr, predictor: Expr) -> bool:
        unknowns = set(find(Unknown, [term]))
        # In the last year, a predictor that only the steps use has no value.
        short = every_year and "year" in term._dims and predictor not in cycle.at_census
        fits = term._dims <= effect._dims and not short and not term._stateful
        fits &= not ("level" in effect._dims and term._dims)
        return fits and bool(unknowns) and not unknowns & absent

    every_year = effect in cycle.at_census or isinstance(effect, RandomWalk)
    absent = later | {x.rate for kind in (False, True) for x in nuisances(cycle, kind).values()}
    own = [[x for x in terms if usable(x, node)] for node, terms in sums if effect in terms]
    fullest: list[Expr] = max(own, key=len, default=[])
    return sum(fullest, ZERO)

"""Signs, in a finished fit, that the model is not the one that was meant.

The sampler's own diagnostics miss these: chains mix well on a model that cannot follow its data.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from popssm.language.distribution import RULES, Distribution
from popssm.language.distributions import StudentT
from popssm.language.expressions import Expr
from popssm.language.node import find
from popssm.language.parameters import Param, Unknown
from popssm.language.processes import AMOUNT, PROBABILITY
from popssm.numeric.kalman.filtering import kalman_filter
from popssm.numeric.problem import Problem
from popssm.numeric.ranges import value_range
from popssm.numeric.scope import Scope, Values
from popssm.steps.cycle import LifeCycle
from popssm.steps.flows import Covariate
from popssm.steps.ledger import title

FAR = 8.0  # standard deviations: past any outlier that a skewed count would give by chance
_LIMITS = {"positive": (0, np.inf), AMOUNT: (0, np.inf), PROBABILITY: (0, 1)}
_LIMITS |= {"between -1 and 1": (-1, 1)}
_ARROW_RULES = {"thin": PROBABILITY, "split": PROBABILITY, "add": AMOUNT}
_NEAR = 0.25  # posterior standard deviations from a limit
_BOUND_IT = "Bound it with lower= or upper=, with another prior, or with ps.exp or ps.inv_logit."


def far_from_counts(problem: Problem, values: Values, independent: bool) -> str | None:
    """A sentence about the count that the Kalman filter misses most, if every draw misses it."""
    if not problem.cycle.counts:
        return None
    some = _thinned(values, 20) or {"": np.zeros((1, 1, 1, 1))}
    found, misses = kalman_filter(problem, some, independent=independent), []
    for survey, innovation in found.innovations.items():
        with np.errstate(all="ignore"):
            z = innovation / np.sqrt(found.innovation_variances[survey])
        least = np.nan_to_num(np.abs(z), posinf=0).min(0)[:, 0]
        if least.max() > FAR and not isinstance(survey.distribution, StudentT):
            year, site = np.unravel_index(least.argmax(), least.shape)
            at = f" at {(problem.cycle.sites or ())[site]!r}" if least.shape[1] > 1 else ""
            side = "above" if z[0, year, 0, site] > 0 else "below"
            text = f"{survey.name!r} in {problem.years[year]}{at} lies {least.max():,.0f} or more"
            misses.append((least.max(), f"{text} standard deviations {side} its prediction"))
    if not misses:
        return None
    return (
        f"The model cannot follow the counts: {max(misses)[1]}. Check that value, the initial "
        "state and the scale of the survey, and whether the rates can vary enough."
    )


def out_of_range(problem: Problem, values: Values, diverged: bool) -> str | None:
    """A sentence about a rate or a spread that its prior lets take impossible values.

    Where nothing rejects such values, they are in the draws. Elsewhere they make a wall, on
    which the sampler diverges.
    """
    scope, walls = Scope(problem, _thinned(values, 500)), []
    known = {*problem.cycle.unknowns, *problem.inputs}
    for owner, expr, rule in _requirements(problem.cycle):
        if rule not in _LIMITS or expr._stateful or not find(Unknown, [expr]):
            continue
        if not known.issuperset([*find(Unknown, [expr]), *find(Covariate, [expr])]):
            continue  # a rate of a stage that never holds animals
        draws = scope(expr)
        used = np.isfinite(draws).all(0)
        if "year" in expr._dims:
            used &= problem.used(expr)[:, None, None]
        (floor, ceiling), (low, high) = _LIMITS[rule], value_range(expr, scope)
        under, over = used & (low < floor), used & (high > ceiling)
        must = f"In {owner}, {expr!r} must be {rule}"
        if share := ((under | over) & ~RULES[rule](draws)).any((1, 2, 3)).mean():
            return f"{must}, but is not in {max(share, 0.01):.0%} of the draws. {_BOUND_IT}"
        with np.errstate(all="ignore"):
            near = _NEAR * draws.std(0)
            close = under & (draws.min(0) - floor < near) | over & (ceiling - draws.max(0) < near)
        if diverged and close.any():
            walls.append(f"{must}, and the draws run into that limit, which makes divergences.")
    return f"{walls[0]} {_BOUND_IT}" if walls else None


def _requirements(cycle: LifeCycle) -> Iterator[tuple[str, Expr, str]]:
    """Where each restricted quantity stands, the quantity, and what it must be."""
    laws: list[tuple[str, Any]] = [(repr(s.name), s.distribution) for s in cycle.surveys]
    laws += [("the initial state", flow.law) for flow in cycle.initial_flows]
    for arrow in cycle.arrows:
        owner = title(cycle.processes[arrow.process])
        if arrow.kind in _ARROW_RULES and arrow.rate is not None:
            yield owner, arrow.rate, _ARROW_RULES[arrow.kind]
        if arrow.kind in ("add", "replace"):
            laws.append((owner, arrow.law))
    for marks in cycle.marks:
        yield from ((repr(marks.label), rate, PROBABILITY) for rate in marks.rates())
    for unknown in cycle.unknowns:
        if isinstance(unknown, Param):
            laws.append((f"the prior of {unknown.name!r}", unknown.prior))
        for role, rule in (("sd", "positive"), ("ar", "between -1 and 1")):
            if (expr := getattr(unknown, role, None)) is not None:
                yield f"the {role} of {unknown.name!r}", expr, rule
    for owner, law in laws:
        if isinstance(law, Distribution):
            yield from zip([owner] * len(law._args), law._args, law._rules.values(), strict=False)


def _thinned(values: Values, most: int) -> dict[str, Any]:
    return {name: x[:: -(-len(x) // most)] for name, x in values.items()}

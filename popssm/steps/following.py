"""How a year's noise moves the counts that end it, to first order.

A precise count pins one sum of that noise. With these slopes, the latent program can sample the
noise around the count instead of around its prior.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from popssm.language.compound import Mixture, core, simple_parts
from popssm.language.distribution import Distribution
from popssm.language.distributions import Beta, InvGamma, LogNormal, Normal, StudentT
from popssm.language.expressions import (
    ONE,
    ZERO,
    Expr,
    antilog,
    apply,
    is_op,
    log,
    logit,
    maximum,
    minimum,
    sqrt,
)
from popssm.language.node import walk
from popssm.language.operations import TINY
from popssm.language.parameters import Param
from popssm.likelihood import TimeSeries
from popssm.steps.cycle import LifeCycle
from popssm.steps.derivatives import JacobianBlock, jacobian
from popssm.steps.flows import Count, Flow, Scatter, flows_in
from popssm.steps.nuisance import nuisances

_MOST_SURVEYS = 8  # the program grows with the square of their number


class Noise(NamedTuple):
    """A flow near the middle of its law."""

    centre: Expr
    sd: Expr
    slopes: dict[Count, Expr]  # of the slots at its own site
    movable: bool  # whether it comes from one unbounded variate


@dataclass(frozen=True, eq=False)
class Followed:
    """A survey as a normal measurement, on its own scale or on that of logarithms."""

    survey: TimeSeries
    centre: Expr
    variance: Expr  # on its own scale
    slopes: dict[Count, Expr]
    logged: bool


@lru_cache(maxsize=16)
def noise_of_step(cycle: LifeCycle) -> dict[Flow, Noise]:
    sizes, slots = cycle.step, cycle.surveyed
    flows = flows_in(sizes[slot] for slot in slots)
    rows = jacobian([sizes[slot] for slot in slots], flows, cycle.sites)
    return {
        flow: Noise(
            *_middle(flow),
            {slot: _own(row[flow]) for slot, row in zip(slots, rows, strict=True) if flow in row},
            _is_movable(flow),
        )
        for flow in flows
    }


@lru_cache(maxsize=16)
def followed_surveys(cycle: LifeCycle) -> list[Followed]:
    lognormal = any(isinstance(flow.law, LogNormal) for flow in cycle.flows)
    found = []
    for survey in cycle.counts:
        law = core(survey.distribution)  # extra zeros say nothing of abundance
        if cycle.sites and "site" not in law._dims:
            continue
        if nuisance := nuisances(cycle, True).get(survey):
            centre, variance = nuisance.moments()
        elif isinstance(law, LogNormal):
            centre = antilog(law.mu)
            variance = (centre * law.sigma) ** 2
        elif isinstance(law, StudentT):
            centre, variance = law.mean, law.sd**2
        elif any(isinstance(x, InvGamma | StudentT) for x in simple_parts(law)):
            continue  # it may have no moments
        else:
            centre, variance = law._moments()
        (row,) = jacobian([centre], cycle.surveyed, cycle.sites)
        logged = lognormal or law._support[0] == ZERO
        if slopes := {slot: own for slot, slope in row.items() if (own := _own(slope)) != ZERO}:
            found.append(Followed(survey, centre, variance, slopes, logged))
    # A rate that depends on density says little of abundance, beside a count.
    direct = [one for one in found if cycle.signed or not _through_a_link(one.centre)]
    return (direct or found)[:_MOST_SURVEYS]


def _through_a_link(expr: Expr) -> bool:
    return any(is_op(node, "exp", "inv_logit") and node._stateful for node in walk([expr]))


def unconstrained_law(noise: Param) -> tuple[Expr, Expr]:
    """Roughly the centre and the sd of its prior, as logs or logits if it is bounded."""
    (low, high), law = noise._bounds, noise.prior
    if low is None or isinstance(law, InvGamma | Mixture):
        return ZERO, ONE
    mean, variance = (law.mean, law.sd**2) if isinstance(law, StudentT) else law._moments()
    sd = sqrt(variance)
    above = maximum(mean - low, sd)  # the bound may cut off most of the prior
    if high is None:
        return log(above), sd / above
    share = minimum(above / (high - low), 0.999)
    return logit(share), minimum(sd / (above * (1 - share)), 2)


def _own(slope: JacobianBlock) -> Expr:
    return slope.own if slope.cross == ZERO else slope.diagonal().own


def _middle(flow: Flow) -> tuple[Expr, Expr]:
    law = flow.law
    if not isinstance(law, Distribution):
        return law, ZERO
    if isinstance(law, LogNormal):
        return antilog(law.mu), antilog(law.mu) * law.sigma
    if isinstance(law, Normal | StudentT):
        return law.mean, law.sd
    if isinstance(law, InvGamma):
        mode = law._args[1] / (law._args[0] + 1)
        return mode, mode / sqrt(law._args[0])
    variance = flow.variance
    if isinstance(law, Scatter):  # those that stay, as a binomial
        staying = apply("row_sums", apply("diagonal", 1) * law.p)
        variance = flow.mean - law.n * staying**2
    return flow.mean, sqrt(maximum(variance, TINY))


def _is_movable(flow: Flow) -> bool:
    law = flow.law
    if not isinstance(law, Distribution) or isinstance(law, Scatter) or flow.positive:
        return False
    if (standard := law._standardised()) and not standard[0]._stateful:
        return isinstance(standard[0], Normal | StudentT)
    return isinstance(law, Beta) or law._support[0] == ZERO

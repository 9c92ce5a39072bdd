"""Rates that integrate out: one for each value of a survey, conjugate to it, and used nowhere else.

A binomial's beta chance leaves a beta-binomial, and a Poisson's gamma factor a negative binomial.
The sampler then has neither the rates nor their funnel, and they are drawn afterwards.
"""

import math
from functools import lru_cache
from typing import NamedTuple

from popssm.language.distributions import Beta, Binomial, Gamma, Poisson, Uniform
from popssm.language.expressions import ONE, ZERO, Const, Expr, factors
from popssm.language.node import Node, find, walk
from popssm.language.parameters import Param
from popssm.likelihood import TimeSeries
from popssm.steps.cycle import LifeCycle


class Nuisance(NamedTuple):
    """The rate is Beta(a, b) or Gamma(a, rate=b), and multiplies `size` in the survey's mean."""

    rate: Param
    size: Expr
    a: Expr
    b: Expr
    chance: bool  # or else it is a Poisson's

    def moments(self) -> tuple[Expr, Expr]:
        """Of the survey, over all values of the rate."""
        size, a, b = self.size, self.a, self.b
        if not self.chance:
            return size * a / b, size * a / b * (1 + size / b)
        mean = size * a / (a + b)
        return mean, mean * b / (a + b) * (a + b + size) / (a + b + 1)


@lru_cache(maxsize=32)
def nuisances(cycle: LifeCycle, with_states: bool) -> dict[TimeSeries, Nuisance]:
    """Those of the counts too, if the program has the states."""
    found = {}
    for survey in cycle.series:
        if (with_states or not survey.stateful) and (one := _conjugate(survey)):
            others: list[Node] = [*cycle.start.values(), *cycle.step.values(), one.size]
            others += [node for x in cycle.likelihoods if x != survey for node in x.expressions()]
            others += [child for x in cycle.unknowns for child in x._children]
            # The data may have a value at each site, unless the survey is of a total.
            shared = cycle.sites and "site" not in one.rate.by and not survey.stateful
            if not (shared or _is_walled(one) or one.rate in walk(others)):
                found[survey] = one
    # Stan needs something to sample.
    return found if len(found) < len(cycle.unknowns) else {}


def _is_walled(one: Nuisance) -> bool:
    """If all may well be seen, abundance piles up against the count, and the sampler diverges."""
    return one.chance and one.size._stateful and isinstance(one.b, Const) and one.b.value < 3


def _conjugate(survey: TimeSeries) -> Nuisance | None:
    law = survey.distribution
    for rate in find(Param, [law]):
        prior = rate.prior
        if rate._truncated or "year" not in rate.by or law._dims != rate._dims:
            continue
        if isinstance(law, Binomial) and law.p == rate:
            if isinstance(prior, Beta):
                return Nuisance(rate, law.n, prior.a, prior.b, True)
            if prior == Uniform(ZERO, ONE):
                return Nuisance(rate, law.n, ONE, ONE, True)
        parts = factors(law.mean) if isinstance(law, Poisson) else []
        if isinstance(prior, Gamma) and rate in parts:
            parts.remove(rate)
            return Nuisance(rate, math.prod(parts, start=ONE), prior.shape, prior._args[1], False)
    return None

"""Log densities and draws of distributions whose arguments may be anything, even invalid."""

import itertools
from typing import Any

import numpy as np

from popssm.language.compound import within
from popssm.language.distribution import RULES, Distribution, Size
from popssm.language.distributions import Binomial, Dirichlet, Normal
from popssm.language.operations import Array
from popssm.language.tails import log_share
from popssm.numeric.scope import Scope


def valid(law: Distribution, args: list[Array]) -> Any:
    """Where a distribution's arguments keep its rules."""
    good: Any = True
    for arg, rule in zip(args, itertools.cycle(law._rules.values())):
        kept = RULES[rule](arg)
        if not kept.all():
            good = good & (kept if isinstance(law, Dirichlet) else kept.all(-2, keepdims=True))
    return good


def log_density(law: Distribution, x: Array, scope: Scope, slack: float = 0.0) -> Array:
    """The log density at x. It is minus infinity, never NaN, wherever x is impossible.

    x may pass the top of the support by `slack`.
    """
    args, (low, high) = scope.arguments(law), law._support
    possible = valid(law, args)
    with np.errstate(all="ignore"):
        density = law._log_density(x, *args)
        if not isinstance(law, Dirichlet):
            possible = possible & (True if low is None else x >= scope(low))
            possible = possible & (True if high is None else x <= scope(high) + slack)
        # An error that shrinks with abundance leaves all its mass on zero once none are left.
        if np.isnan(density).any() and law._spread and law._native:
            mean = scope(law._moments()[0]) if "df" not in law._spread else np.nan
            density = np.where(np.isnan(density) & (x == 0) & (mean == 0), 0.0, density)
    return np.where(possible & ~np.isnan(density), density, -np.inf)


def log_at_least(law: Distribution, x: Array, scope: Scope) -> Array:
    """The log chance of x or more, for a value that is censored on the right."""
    args = scope.arguments(law)
    with np.errstate(all="ignore"):
        tail = log_share(law._tail_odds(x, *args))
    return np.where(valid(law, args) & ~np.isnan(tail), tail, -np.inf)


def moments(law: Distribution, scope: Scope) -> tuple[Array, Array]:
    """The mean and the variance, also where they have no closed form."""
    if law._native:
        first, second = law._moments()
        return scope(first), scope(second)
    with np.errstate(all="ignore"):
        _, *found = within(law, np.full(1, -np.inf), np.full(1, np.inf), *scope.arguments(law))
    mean, variance = np.broadcast_arrays(*found, *scope.arguments(law))[:2]
    return mean, variance


def mean_of(law: Distribution, scope: Scope) -> Array:
    """A distribution may have one without a variance."""
    return scope(law._mean()) if law._native else moments(law, scope)[0]


def of_continuous(law: Distribution, x: Array, scope: Scope) -> Array:
    """The log density of a survey of continuous states, as the latent program has it."""
    if not isinstance(law, Binomial):
        return log_density(law, x, scope, slack=(1 - 1e-9) * law._discrete)
    found = log_density(law, x, scope, slack=1 - 1e-9)  # its gamma function allows that much
    return np.where(scope(law.p) == 1, -np.pi * np.square(scope(law.n) - x), found)


def sample(law: Distribution, scope: Scope, rng: np.random.Generator, size: Size) -> Array:
    """Draws as floats, with NaN wherever the arguments are invalid."""
    return sample_given(law, scope.arguments(law), rng, size)


def sample_given(
    law: Distribution, args: list[Array], rng: np.random.Generator, size: Size
) -> Array:
    good = valid(law, args)
    with np.errstate(all="ignore"):
        if good is True:
            return np.asarray(law._sample(rng, size, *args), dtype=float)
        drawn = law._sample(rng, size, *(np.where(good, arg, 0.5) for arg in args))
    return np.where(good, drawn, np.nan)


def sample_observed(law: Distribution, scope: Scope, rng: np.random.Generator, size: Size) -> Array:
    """What a survey records: a count is whole, even of a stage that holds a fraction."""
    drawn = sample(law, scope, rng, size)
    return np.floor(drawn + rng.random(size)) if law._discrete and (drawn % 1 > 0).any() else drawn


def quantile_between(
    law: Distribution, scope: Scope, u: Array, low: Array | float, high: Array | float
) -> Array:
    """Quantiles of a distribution cut off at two bounds."""
    from scipy import stats

    frozen = law._scipy(stats, *scope.arguments(law))
    with np.errstate(all="ignore"):
        below, above = frozen.cdf(low), frozen.sf(high)
        if np.all(below < 0.5):
            return frozen.ppf(below + u * (frozen.cdf(high) - below))
        return frozen.isf(above + (1 - u) * (frozen.sf(low) - above))  # exact in the upper tail


def log_mass_between(law: Distribution, scope: Scope, low: Array, high: Array) -> Array:
    from scipy import stats

    frozen = law._scipy(stats, *scope.arguments(law))
    with np.errstate(all="ignore"):
        lower_tail = frozen.cdf(high) - frozen.cdf(low)
        return np.log(np.maximum(lower_tail, frozen.sf(low) - frozen.sf(high)))


def log_mass_above_zero(law: Distribution, scope: Scope) -> Array:
    if isinstance(law, Normal):  # the usual case, which need not wait for scipy.stats to load
        from scipy.special import log_ndtr

        return log_ndtr(scope(law.mean / law.sd))
    return log_mass_between(law, scope, np.zeros(1), np.full(1, np.inf))


def located(law: Distribution, values: Array, scope: Scope) -> list[Array]:
    """The mean of a distribution, and its two tails at some values."""
    from scipy import stats

    args = scope.arguments(law)
    with np.errstate(all="ignore"):
        frozen = law._scipy(stats, *args)
        below, above, mean = frozen.cdf(values), frozen.sf(values), mean_of(law, scope)
        if law._discrete or law._atom:
            half = np.exp(log_density(law, values, scope)) / 2
            half = half if law._discrete else np.where(values == 0, half, 0)
            below, above = np.maximum(below - half, half), above + half
    # With no spread, as once a population has died out, all the chance lies on the mean.
    certain = np.isnan(below) & ~np.isnan(mean)
    side = (np.sign(values - mean) + 1) / 2
    below, above = np.where(certain, side, below), np.where(certain, 1 - side, above)
    return list(np.broadcast_arrays(mean, below, above))

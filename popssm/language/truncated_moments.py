"""The mean and variance of a distribution between two bounds: as numbers, and as expressions."""

import math
from typing import Any, NamedTuple

import numpy as np

from popssm.language.distribution import Distribution, narrowed
from popssm.language.distributions import (
    Beta,
    Binomial,
    Exponential,
    Gamma,
    HalfNormal,
    InvGamma,
    LogNormal,
    NegBinomial,
    Normal,
    Poisson,
    StudentT,
    Uniform,
)
from popssm.language.expressions import (
    ONE,
    ZERO,
    Expr,
    apply,
    exp,
    log,
    log1p,
    maximum,
    minimum,
    sqrt,
)
from popssm.language.operations import TINY, Array
from popssm.language.tails import log_between
from popssm.language.trials import BetaBinomial

_FARTHEST = 25  # standard deviations from a bound, short of where a normal's tail underflows
_OFF_POLE = 1e-6  # the formulae for heavy tails are 0 / 0 at a shape of exactly 1 or 2


class Part(NamedTuple):
    """Some of a distribution's values: the log of their chance, and their own moments."""

    log_mass: Array
    mean: Array
    variance: Array


def within(law: Distribution, low: Array, high: Array, *args: Array) -> Part:
    """The values from `low` to just short of `high`.

    For most laws, the sum of (y - mean) f(y) over y >= c is q(c) f(c), with q a quadratic. Both
    moments follow by parts (Diaconis and Zabell 1991, Statistical Science 6:284-302).
    """

    def log_mass(*args: Array) -> Array:
        return log_between(law._tail_odds(low, *args), law._tail_odds(high, *args))

    if isinstance(law, HalfNormal):
        part = within(Normal(0, 1), np.maximum(low, 0), high, np.zeros(1), *args)
        return part._replace(log_mass=part.log_mass + math.log(2))
    if isinstance(law, LogNormal):
        mu, sigma = args
        mass, *tilted = (log_mass(mu + k * sigma**2, sigma) for k in range(3))
        first, second = (
            np.exp(k * mu + np.square(k * sigma) / 2 + x - mass) for k, x in enumerate(tilted, 1)
        )
        return Part(mass, first, second - first**2)
    if heavy := isinstance(law, StudentT | InvGamma):
        args = (args[0] + _OFF_POLE * np.isin(args[0], (1, 2)), *args[1:])
    mass, (mean, level, slope, bend) = log_mass(*args), _quadratic(law, *args)
    shift: Any = 0.0
    square: Any = 0.0
    for end, sign in ((low, 1), (high, -1)):
        gap = end - mean
        q = level + slope * gap + bend * gap**2
        edge = q * np.exp(law._log_density_anywhere(end, *args) - mass)
        shift = shift + sign * np.where(np.isfinite(edge), edge, 0)
        square = square + sign * np.where(np.isfinite(edge), edge * (gap - law._discrete), 0)
    variance = np.maximum((square + level + slope * shift) / (1 - bend) - shift**2, 0)
    if heavy:
        endless = np.isinf(high) | (np.isinf(low) & isinstance(law, StudentT))
        variance = np.where(endless & (args[0] <= 2 + _OFF_POLE), np.inf, variance)
        shift = np.where(endless & (args[0] <= 1 + _OFF_POLE), np.nan, shift)
    return Part(mass, mean + shift, variance)


def _quadratic(law: Distribution, *args: Array) -> tuple[Any, Any, Any, Any]:
    """The mean, and the coefficients of q in the distance from it."""
    a, b, last = args[0], args[:2][-1], args[-1]
    if isinstance(law, Normal):
        return a, b**2, 0, 0
    if isinstance(law, StudentT):
        return b, a * last**2 / (a - 1), 0, 1 / (a - 1)
    if isinstance(law, Uniform):
        return (a + b) / 2, (b - a) ** 2 / 8, 0, -0.5
    # For the rest, q(y) = y (first + second y).
    terms: tuple[Any, Any, Any]
    if isinstance(law, Gamma | Exponential):
        terms = (a if isinstance(law, Gamma) else 1) / last, 1 / last, 0
    elif isinstance(law, InvGamma):
        terms = b / (a - 1), 0, 1 / (a - 1)
    elif isinstance(law, Beta):
        terms = a / (a + b), 1 / (a + b), -1 / (a + b)
    elif isinstance(law, Binomial):
        terms = a * b, 1 - b, 0
    elif isinstance(law, BetaBinomial):
        terms = a * b / (b + last), (a + last) / (b + last), -1 / (b + last)
    else:
        assert isinstance(law, Poisson | NegBinomial)
        terms = a, 1 + a / b if isinstance(law, NegBinomial) else 1, 0
    mean, first, second = terms
    return mean, mean * (first + second * mean), first + 2 * second * mean, second


def has_closed_form(law: Distribution, lower: Expr | None, upper: Expr | None) -> bool:
    if isinstance(law, Poisson | NegBinomial | Binomial):
        return upper is None and lower is not None and bool(lower == ONE)
    return isinstance(law, Normal | HalfNormal | LogNormal)


def as_expressions(law: Distribution, lower: Expr | None, upper: Expr | None) -> tuple[Expr, Expr]:
    """With no closed form, they are those of a normal with the law's moments, cut off alike."""
    if isinstance(law, LogNormal):
        return _of_lognormal(law, lower, upper)
    if isinstance(law, HalfNormal):
        return _of_normal(ZERO, law.sd, narrowed(ZERO, lower, maximum), upper)
    if isinstance(law, Normal | StudentT):
        return _of_normal(law.mean, law.sd, lower, upper)
    if has_closed_form(law, lower, upper):
        return _without_zero(law)
    mean, variance = law._moments()
    half = 0.5 * law._discrete
    low, high = None if lower is None else lower - half, None if upper is None else upper + half
    return _of_normal(mean, sqrt(maximum(variance, TINY)), low, high)


def _without_zero(law: Any) -> tuple[Expr, Expr]:
    if isinstance(law, Binomial):
        law = Binomial(maximum(law.n, TINY), minimum(maximum(law.p, TINY), 1 - TINY))
        log_none = law.n * log1p(-law.p)
    else:
        law = law._replace(mean=maximum(law.mean, TINY))
        log_none = -law.mean if isinstance(law, Poisson) else -law.size * log1p(law.mean / law.size)
    (mean, variance), some = law._moments(), -apply("expm1", log_none)
    return mean / some, maximum(variance / some - exp(log_none) * (mean / some) ** 2, 0)


def _of_normal(mean: Expr, sd: Expr, low: Expr | None, high: Expr | None) -> tuple[Expr, Expr]:
    sd = maximum(sd, TINY) if sd._stateful else sd
    mean = _near(mean, sd, low, high)
    ends = [None if x is None else (x - mean) / sd for x in (low, high)]
    mass, shift, square = _normal_mass(*ends), ZERO, ZERO
    for z, sign in zip(ends, (1, -1), strict=True):
        if z is not None:
            edge = sign / math.sqrt(2 * math.pi) * exp(-(z**2) / 2) / mass
            shift, square = shift + edge, square + z * edge
    return mean + sd * shift, sd**2 * (1 + square - shift**2)


def _of_lognormal(law: LogNormal, lower: Expr | None, upper: Expr | None) -> tuple[Expr, Expr]:
    logs = [None if x is None else log(maximum(x, 1e-300)) for x in (lower, upper)]
    mu, sigma = _near(maximum(law.mu, -700), law.sigma, *logs), law.sigma
    mass, *tilted = (
        _normal_mass(*(None if x is None else (x - mu) / sigma - k * sigma for x in logs))
        for k in range(3)
    )
    first, second = (exp(k * mu + (k * sigma) ** 2 / 2) * x / mass for k, x in enumerate(tilted, 1))
    return first, second - first**2


def _near(mean: Expr, sd: Expr, low: Expr | None, high: Expr | None) -> Expr:
    mean = mean if low is None else maximum(mean, low - _FARTHEST * sd)
    return mean if high is None else minimum(mean, high + _FARTHEST * sd)


def _normal_mass(low: Expr | None, high: Expr | None) -> Expr:
    def above(z: Expr) -> Expr:
        return apply("erfc", z / math.sqrt(2)) / 2

    if low is not None and high is not None:  # mirrored, if need be, into the upper tail
        side = 2 * apply("step", low + high) - 1
        return side * (above(side * low) - above(side * high))
    return above(low) if low is not None else ONE if high is None else above(-high)

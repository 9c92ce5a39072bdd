"""Tail areas, held as the log odds that a value is x or more.

That one number keeps both tails to full precision, however small either is. The same formulae are
in stan_templates/functions/laws.
"""

from collections.abc import Callable
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np

from popssm.language.operations import Array

_UNDERFLOW = -600.0  # the log of an area that SciPy is about to lose
_TERMS = 20  # of a continued fraction, which converges at once so far out


def special() -> ModuleType:
    return import_module("scipy.special")  # slow to import, and not needed to write Stan


def log_share(odds: Array) -> Array:
    """The log chance that has these log odds."""
    return -np.logaddexp(0, -odds)


def log_between(first: Array, second: Array) -> Array:
    """The log chance between two points, from the tail odds at each."""
    gap = np.where(second < first, second - first, 0)
    return log_share(first) + log_share(-second) + np.log(-np.expm1(gap))


def normal_odds(z: Array) -> Array:
    return special().log_ndtr(-z) - special().log_ndtr(z)


def gamma_odds(shape: Array, x: Array) -> Array:
    """The log odds that a Gamma(shape, rate=1) value is below x."""

    def leading(a: Array, x: Array) -> Array:
        return a * np.log(x) - x - special().gammaln(a)

    def below(a: Array, x: Array) -> Array:
        rest = _fraction(
            lambda k: -(a + k) * x / _pair(a + 2 * k), lambda k: k * x / _pair(a + 2 * k - 1)
        )
        return leading(a, x) - np.log(a * rest)

    def above(a: Array, x: Array) -> Array:
        return leading(a, x) - np.log(x * _fraction(lambda k: (k + 1 - a) / x, lambda k: k / x))

    x = np.clip(x, 0, 1e300)
    low, high = special().gammainc(shape, x), special().gammaincc(shape, x)
    return _logged(low, below, shape, x) - _logged(high, above, shape, x)


def beta_odds(a: Array, b: Array, logit: Array) -> Array:
    """The log odds that a Beta(a, b) value is below the x that has this logit."""

    def far(a: Array, b: Array, logit: Array) -> Array:
        x = special().expit(logit)
        rest = _fraction(
            lambda k: -(a + k) * (a + b + k) * x / _pair(a + 2 * k),
            lambda k: k * (b - k) * x / _pair(a + 2 * k - 1),
        )
        leading = a * log_share(logit) + b * log_share(-logit) - special().betaln(a, b)
        return leading - np.log(a * rest)

    flip = logit > np.log((a + 1) / (b + 1))  # so that the smaller tail is worked out
    a, b, logit = np.where(flip, b, a), np.where(flip, a, b), np.where(flip, -logit, logit)
    small = _logged(special().betainc(a, b, special().expit(logit)), far, a, b, logit)
    return np.where(flip, -1, 1) * (small - np.log(-np.expm1(small)))


def _pair(x: Array) -> Array:
    return x * (x + 1)


def _fraction(odd: Callable[[int], Array], even: Callable[[int], Array]) -> Array:
    """1 + odd(0) / (1 + even(1) / (1 + odd(1) / ...))."""
    rest: Any = 1.0
    for k in reversed(range(_TERMS)):
        rest = 1 + odd(k) / (1 + even(k + 1) / rest)
    return rest


def _logged(area: Array, far: Callable[..., Array], *args: Array) -> Array:
    logs = np.array(np.log(area))
    if (lost := logs < _UNDERFLOW).any():
        found = far(*(np.broadcast_to(x, logs.shape)[lost] for x in args))
        logs[lost] = np.where(np.isnan(found), -np.inf, found)
    return logs


def quantile(odds_at: Callable[[Array], Array], odds: Array, whole: bool) -> Array:
    """The greatest value whose tail odds exceed these, by bisection.

    Floats are in the order of their bits, so 64 halvings find any of them.
    """

    def value(position: np.ndarray) -> Array:
        return position * 1.0 if whole else np.sign(position) * np.abs(position).view(np.float64)

    first = odds_at(np.zeros(np.shape(odds)))
    shape = np.broadcast_shapes(first.shape, np.shape(odds))
    end = 16 if whole else int(np.float64(1e300).view(np.int64))
    while whole and end < 2**52 and (odds_at(np.full(shape, float(end))) > odds).any():
        end *= 16
    low, high = np.full(shape, 0 if whole else -end), np.full(shape, end)
    for _ in range(end.bit_length() + (not whole)):
        middle = (low >> 1) + (high >> 1) + (low & high & 1)
        beyond = odds_at(value(middle)) > odds
        low, high = np.where(beyond, middle, low), np.where(beyond, high, middle)
    return np.where(np.isnan(first + 0 * np.sign(odds)), np.nan, value(low))


class Frozen:
    """What `scipy.stats` would give for a distribution that it lacks."""

    def __init__(self, odds_at: Callable[[Array], Array], whole: bool) -> None:
        self._odds_at, self._whole = odds_at, whole

    def cdf(self, x: Array) -> Array:
        return special().expit(-self._beyond(x))

    def sf(self, x: Array) -> Array:
        return special().expit(self._beyond(x))

    def ppf(self, p: Array) -> Array:
        return self._quantile(-special().logit(p))

    def isf(self, p: Array) -> Array:
        return self._quantile(special().logit(p))

    def _beyond(self, x: Array) -> Array:
        with np.errstate(all="ignore"):
            return self._odds_at(just_above(np.asarray(x, float), self._whole))

    def _quantile(self, odds: Array) -> Array:
        with np.errstate(all="ignore"):
            return quantile(self._odds_at, odds, self._whole)


def just_above(x: Array, whole: bool) -> Array:
    """Where the values that exceed x begin. Only zero can hold a continuous law's mass."""
    return np.floor(x + 1e-9) + 1 if whole else x + 1e-300

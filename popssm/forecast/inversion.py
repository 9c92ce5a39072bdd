"""Counts as quantiles of common noise, so that a lucky year is lucky in every scenario.

NumPy draws a count by rejection, which takes more or fewer random numbers as its arguments change.
Here each count takes one normal number. Its quantile comes from a Cornish-Fisher expansion, and
from SciPy wherever that lies too near a whole number to be sure. A small count sums its chances.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special, stats

from popssm.language.operations import Array

_LEAST_VARIANCE = 6.0  # for the expansion
_HUGE = 1e10  # a variance at which rounding is the only error, and SciPy may fail
_FURTHEST = 7.0  # of the noise: beyond this, a chance is lost in the rounding of its sum


class Inverting(np.random.Generator):
    """A generator whose binomial and Poisson draws never fall as their arguments rise."""

    def binomial(self, n: Any, p: Any, size: Any = None) -> Any:
        return binomial_quantile(self._noise(size), n, p)

    def poisson(self, lam: Any = 1.0, size: Any = None) -> Any:
        return poisson_quantile(self._noise(size), lam)

    def _noise(self, size: Any) -> Array:
        return np.clip(self.standard_normal(size), -_FURTHEST, _FURTHEST)


def poisson_quantile(z: Array, mean: Array) -> Array:
    """The count that has the same rank as the standard normal `z`."""
    mean = np.broadcast_to(mean, z.shape)
    count, unsure = _expanded(z, mean, 0.0)
    small = mean < _LEAST_VARIANCE
    few = mean[small]
    count[small] = _summed(z[small], np.exp(-few), lambda k, at: few[at] / k)
    if (unsure := unsure & ~small).any():
        count[unsure] = stats.poisson.ppf(special.ndtr(z[unsure]), mean[unsure])
    return count


def binomial_quantile(z: Array, n: Array, p: Array) -> Array:
    """The same for a binomial. It counts the rarer outcome, whose chances cannot underflow."""
    n, flipped = np.broadcast_to(n, z.shape), p > 0.5
    z, p = np.where(flipped, -z, z), np.broadcast_to(np.minimum(p, 1 - p), z.shape)
    count, unsure = _expanded(z, n * p, p)
    small = n * p * (1 - p) < _LEAST_VARIANCE
    few, chance = n[small], p[small]
    none, odds = np.exp(few * np.log1p(-chance)), chance / (1 - chance)
    count[small] = _summed(z[small], none, lambda k, at: (few[at] - k + 1) * odds[at] / k)
    if (unsure := unsure & ~small).any():
        count[unsure] = stats.binom.ppf(special.ndtr(z[unsure]), n[unsure], p[unsure])
    return np.where(flipped, n - count, count)


def _expanded(z: Array, mean: Array, p: Array | float) -> tuple[Array, np.ndarray]:
    """The quantile, and where its error may reach a whole number. A Poisson has a `p` of zero."""
    variance, square, pq = np.maximum(mean * (1 - p), _LEAST_VARIANCE), z * z, p * (1 - p)
    sd = np.sqrt(variance)
    quantile = mean + sd * z + (2 + 2 * p + (1 - 2 * p) * square) / 6
    quantile += z * (14 * pq - 2 - (1 + 2 * pq) * square) / (72 * sd)
    count = np.floor(quantile)
    error = (4 + square * (2 + square)) / (80 * variance)  # a bound found by trial, with a margin
    return count, (np.abs(quantile - count - 0.5) > 0.5 - error) & (variance < _HUGE)


def _summed(z: Array, none: Array, ratio: Callable[[int, np.ndarray], Array]) -> Array:
    """From the chance of `none`, and the `ratio` of the chance of k to that of k - 1."""
    count, left = np.zeros(len(z)), special.ndtr(z) - none
    at, k = np.flatnonzero(left > 0), 0
    left, chance = left[at], none[at]
    while len(at):
        k += 1
        chance = chance * ratio(k, at)
        count[at] += chance > 0
        left = left - chance
        going = (left > 0) & (chance > 0)
        at, left, chance = at[going], left[going], chance[going]
    return count

"""The continuous stand-ins of the `latent` program, as distributions that NumPy can filter.

They mirror the steps in stan_templates/functions, and a test holds the two equal.
"""

from functools import lru_cache
from typing import ClassVar

import numpy as np
from scipy.special import ndtr, ndtri

from popssm.language.distribution import Distribution, Size
from popssm.language.distributions import Beta, Binomial, LogNormal, normal_log_density
from popssm.language.expressions import ONE, ZERO, Expr
from popssm.language.operations import TINY, Array
from popssm.numeric.scope import Scope
from popssm.steps.flows import Flow, Scatter


def _log_normal(z: Array) -> Array:
    return normal_log_density(z, 0, np.ones(1))


class Step(Distribution):
    """A rising function of standard normal noise, in place of another distribution."""

    def __init__(self, law: Distribution) -> None:
        self.law = law

    def _moments(self) -> tuple[Expr, Expr]:
        return self.law._moments()

    def amount(self, z: Array, *args: Array) -> Array:
        raise NotImplementedError

    def noise(self, x: Array, *args: Array) -> tuple[Array, Array]:
        """The z that gives an amount, and the log of dx / dz there."""
        raise NotImplementedError

    def _sample(self, rng: np.random.Generator, size: Size, *args: Array) -> Array:
        return self.amount(rng.standard_normal(size), *args)

    def _log_density(self, x: Array, *args: Array) -> Array:
        z, log_slope = self.noise(x, *args)
        return _log_normal(z) - log_slope


class PositiveStep(Step):
    _support = ZERO, None
    _rules: ClassVar = {"mean": "zero or more", "variance": "zero or more"}

    def __init__(self, law: Distribution) -> None:
        self.law, self._args = law, law._moments()

    def amount(self, z: Array, *args: Array) -> Array:
        sd = _log_sd(*args)
        return args[0] * np.exp(sd * z - sd**2 / 2)

    def noise(self, x: Array, *args: Array) -> tuple[Array, Array]:
        sd = _log_sd(*args)
        return np.log(x / args[0]) / sd + sd / 2, np.log(x * sd)


def _log_sd(mean: Array, variance: Array) -> Array:
    return np.sqrt(np.log1p((variance + 1e-18) / (mean**2 + 1e-18)))


class ProbitStep(Step):
    """A share of `whole`, with the spread of the share of n trials that succeed."""

    _rules: ClassVar = {"whole": "zero or more", "n": "zero or more", "p": "between 0 and 1"}

    def __init__(self, law: Binomial | Beta) -> None:
        self.law = law
        if isinstance(law, Binomial):
            self._args = law.n, law.n, law.p
        else:
            self._args = ONE, law.a + law.b + 1, law._moments()[0]
        self._support = ZERO, self._args[0]

    def amount(self, z: Array, *args: Array) -> Array:
        centre, sd = _probit(*args[1:])
        return args[0] * ndtr(centre + sd * z)

    def noise(self, x: Array, *args: Array) -> tuple[Array, Array]:
        (centre, sd), probit = _probit(*args[1:]), ndtri(x / args[0])
        return (probit - centre) / sd, _log_normal(probit) + np.log(args[0] * sd)


def _probit(n: Array, p: Array) -> tuple[Array, Array]:
    inside = 1e-12 + (1 - 2e-12) * p
    h = ndtri(inside)
    h2 = h**2 + 1e-6
    r = np.log1p(2 * np.pi * h2 * np.exp(h2) * inside * (1 - inside) / (n + 1e-9)) / h2
    v = r * (1 + r * (1 + r))
    return h * np.sqrt(1 + v), np.sqrt(v)


class RescaledSteps(Scatter):
    """A step to each site, rescaled to the number that set out."""

    def _sample(self, rng: np.random.Generator, size: tuple[int, ...], *args: Array) -> Array:
        left = np.broadcast_to(args[0], size).swapaxes(-1, -2)
        mean = left * args[1]
        if self.pooled:
            left, mean = left.sum(-2, keepdims=True), mean.sum(-2, keepdims=True)
        sd = _log_sd(mean, mean)
        moved = mean * np.exp(sd * rng.standard_normal(mean.shape) - sd**2 / 2)
        moved *= left / np.maximum(moved.sum(-1, keepdims=True), TINY)
        return moved.sum(-2, keepdims=True)


@lru_cache(maxsize=1024)
def stand_in(law: Distribution) -> Distribution:
    """What the latent program draws in place of a law. Most continuous ones stay."""
    if isinstance(law, Scatter):
        return RescaledSteps(law.n, law.p, law.pooled)
    if (standard := law._standardised()) and not standard[0]._stateful:
        return law
    return ProbitStep(law) if isinstance(law, Binomial | Beta) else PositiveStep(law)


def noise_of(flow: Flow, scope: Scope, x: Array) -> Array:
    """The value of the latent program's own parameter that gives a flow the amount x."""
    assert isinstance(flow.law, Distribution)
    law = stand_in(flow.law)
    if isinstance(law, Step):
        return law.noise(x, *scope.arguments(law))[0]
    if flow.positive or not (standard := law._standardised()):
        return x if flow.positive else np.zeros_like(x)
    low, high = scope(standard[1](ZERO)), scope(standard[1](ONE))
    if isinstance(law, LogNormal):
        x, low, high = np.log(x), np.log(low), np.log(high)
    return (x - low) / (high - low)

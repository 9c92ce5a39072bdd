"""One effect for each marked animal, integrated out by quadrature.

An animal that is never seen again is dead or else hard to catch, so its effect may have two modes.
Laplace's approximation grows without limit where they part, and then has no maximum.

Stan gives only the sum over the animals, but also each one's slope in its own standardised effect.
So each log density is the integral of its slopes, which are interpolated from Chebyshev nodes.
"""

from collections.abc import Iterable, Sequence
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from scipy.special import logsumexp

from popssm.inference.maximum.sparse import SparseLaplace
from popssm.language.node import find
from popssm.language.operations import Array
from popssm.language.parameters import RandomEffect, Unknown, is_effect
from popssm.steps.cycle import LifeCycle
from popssm.steps.ranges import unguarded

# The numbers of nodes to try in turn, and the standard deviations that they reach.
_USUAL, _FINE = ((40, 80, 160, 320), 6.0), ((150, 500), 8.0)
_SHORT, _RESOLVED = 1e-4, 1e-4  # a move, and the size of the last terms of a series


def suits(cycle: LifeCycle, unknowns: list[Unknown]) -> bool:
    """Whether a program has one effect, of hidden lives, whose every value gives possible rates."""
    effect, *others = filter(is_effect, unknowns)
    if others or not isinstance(effect, RandomEffect) or effect.ar is not None:
        return False
    users = [x for x in cycle.likelihoods if effect in find(RandomEffect, x.expressions())]
    bounded = not any(any(unguarded(need)) for x in users for need in x.requirements())
    return bounded and any(x.hides_fates for x in users)


class _Rule(NamedTuple):
    nodes: Array
    rises: Array  # (grid, node): from slopes at the nodes to the rise from zero, on an even grid
    spacing: float
    last_terms: Array


@cache
def _rule(size: int, reach: float) -> _Rule:
    nodes, (grid, spacing) = chebyshev.chebpts1(size), np.linspace(-1, 1, 3 * size, retstep=True)
    series = chebyshev.chebint(np.linalg.inv(chebyshev.chebvander(nodes, size - 1)), scl=reach)
    rises = np.asarray(chebyshev.chebvander(grid, size) @ series, float)
    return _Rule(reach * nodes, rises, float(reach * spacing), series[-4:])


class Quadrature(SparseLaplace):
    """Effects that the data link, as those of territories may be, are left to Laplace's method."""

    @cached_property
    def _separate(self) -> bool:
        x = np.random.default_rng(0).normal(0, 0.3, self.whole.size)
        return self._hessian(x, np.ones((~self.outer).sum())) is not None and self.apart

    def __call__(self, points: Array) -> tuple[Array, Array]:
        if not self._separate:
            return super().__call__(points)
        return self._integrals(points, *_USUAL)

    def integrated(self, points: Array) -> Array:
        if not self._separate:
            return super().integrated(points)
        return self._integrals(points, *_FINE)[0]

    def shortfall(self, point: Array) -> float:
        if not self._separate:
            return super().shortfall(point)
        return float(self.integrated(point[None])[0] - super().__call__(point[None])[0][0])

    def _integrals(self, points: Array, sizes: Sequence[int], reach: float) -> tuple[Array, Array]:
        jacobian, slope = self._jacobian(points)
        found = (self._one(x, (_rule(size, reach) for size in sizes)) for x in points)
        log_lik, gradient = map(np.array, zip(*found, strict=True))
        possible = np.isfinite(log_lik) & np.isfinite(gradient).all(1)
        return np.where(possible, log_lik - jacobian, -np.inf), gradient - slope

    def _one(self, point: Array, rules: Iterable[_Rule]) -> tuple[float, Array]:
        """Without the 2 pi of each effect, as Laplace's method has it."""
        x, inner = self._joined(point, 0), ~self.outer
        (level,), (gradient,) = self.density(x[None])
        for rule in rules:
            nodes = rule.nodes[:, None].repeat(inner.sum(), 1)
            slopes = self._at(x, nodes)[:, inner]
            if not (error := np.abs(rule.last_terms @ slopes).max()) > _RESOLVED:
                break
        if not error <= _RESOLVED:
            return -np.inf, np.full(len(point), np.nan)
        logs = rule.rises @ slopes
        totals = logsumexp(logs, axis=0)
        # The parameters act through the slopes, and each slope counts as much as its move here.
        moves = _SHORT * rule.rises.T @ np.exp(logs - totals)
        pulls = (self._at(x, nodes + moves) - self._at(x, nodes - moves)).sum(0) / (2 * _SHORT)
        totals += np.log(rule.spacing / np.sqrt(2 * np.pi))
        return float(level + totals.sum()), (gradient + pulls)[self.outer]

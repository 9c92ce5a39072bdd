"""A mixture of t distributions, which can follow a skewed or curved posterior."""

from dataclasses import dataclass

import numpy as np

from popssm.language.operations import Array
from popssm.numeric.particles.moves import Student
from popssm.numeric.particles.weights import choose, effective_size

_MOST_PARTS, _STEPS = 5, 12
_BROAD_SHARE, _BROAD = 0.08, 1.8  # a part that is this much wider keeps the tails covered
_NARROWING = 0.95  # the t's own tails widen it


@dataclass(frozen=True)
class Mixture:
    shares: Array
    parts: list[Student]

    @classmethod
    def fitted(cls, points: Array, weights: Array, rng: np.random.Generator) -> "Mixture":
        """By expectation-maximisation, with as many parts as the points can support."""
        size, whole = points.shape[1], Student.fitted(points, weights)
        count = int(np.clip(effective_size(weights) // (10 * size + size**2), 1, _MOST_PARTS))
        parts = [Student(points[row], whole.root) for row in choose(rng, weights, count)]
        found = cls(np.full(count, 1 / count), parts)
        for _ in range(_STEPS if count > 1 else 1):
            logs = found._log_densities(points)
            owned = weights * np.exp(logs - np.logaddexp.reduce(logs)) + 1e-300
            shares = owned.sum(1)
            found = cls(shares, [_part(points, row / row.sum(), whole) for row in owned])
        broad = Student(whole.centre, _BROAD ** min(1, 4 / size) * whole.root)
        shares = np.append((1 - _BROAD_SHARE) * found.shares, _BROAD_SHARE)
        return cls(shares / shares.sum(), [*found.parts, broad])

    def _log_densities(self, points: Array) -> Array:
        logs = np.array([part.log_density(points) for part in self.parts])
        return logs + np.log(self.shares)[:, None]

    def log_density(self, points: Array) -> Array:
        return np.logaddexp.reduce(self._log_densities(points))

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        counts = rng.multinomial(count, self.shares)
        return np.vstack([part.sample(rng, n) for part, n in zip(self.parts, counts, strict=True)])


def _part(points: Array, weights: Array, whole: Student) -> Student:
    """A part with few points leans on the shape of the whole."""
    own, effective = Student.fitted(points, weights), effective_size(weights)
    trust = effective / (effective + len(whole.centre) + 2)
    covariance = trust * own.root @ own.root.T + (1 - trust) * whole.root @ whole.root.T
    return Student(own.centre, _NARROWING * np.linalg.cholesky(covariance).astype(float))

"""Metropolis proposals shaped by a cloud of points, for many chains side by side."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, special

from popssm.language.operations import Array

_DEGREES = 10.0  # tails heavier than a normal's, which keeps importance weights bounded
_STRIDES = 0.6 ** np.arange(9)
_SCORES = np.linspace(-2.4, 2.4, 7)  # evenly spaced; further out, quantiles are too noisy


@dataclass(frozen=True)
class Student:
    """A multivariate t distribution on the unconstrained scale."""

    centre: Array
    root: Array  # the Cholesky factor of its scale

    @classmethod
    def fitted(cls, points: Array, weights: Array | None = None) -> "Student":
        weights = np.full(len(points), 1 / len(points)) if weights is None else weights
        centre = weights @ points
        covariance = (points - centre).T * weights @ (points - centre)
        ridge = np.diag(1e-6 * covariance.diagonal() + 1e-14)
        return cls(centre, np.linalg.cholesky(covariance + ridge).astype(float))

    @cached_property
    def _whitening(self) -> Array:
        return linalg.solve_triangular(self.root, np.eye(len(self.root)), lower=True).T

    def _distance(self, points: Array) -> Array:
        return np.square((points - self.centre) @ self._whitening).sum(-1)

    def log_density(self, points: Array) -> Array:
        size = len(self.centre)
        constant = special.gammaln((_DEGREES + size) / 2) - special.gammaln(_DEGREES / 2)
        constant -= size / 2 * np.log(_DEGREES * np.pi) + np.log(self.root.diagonal()).sum()
        return constant - (_DEGREES + size) / 2 * np.log1p(self._distance(points) / _DEGREES)

    def noise(self, rng: np.random.Generator, count: int) -> Array:
        """Normal deviations with this distribution's scale."""
        return rng.standard_normal((count, len(self.centre))) @ self.root.T

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        width = np.sqrt(_DEGREES / rng.chisquare(_DEGREES, (count, 1)))
        return self.centre + width * self.noise(rng, count)

    def step(self, rng: np.random.Generator, points: Array, strides: Array) -> Array:
        """An autoregressive move that is reversible for this distribution.

        A stride of one forgets the old point, and a small one is a random walk. If the target is
        near this distribution, long strides are accepted in any number of dimensions.
        """
        chi_square = rng.chisquare(_DEGREES + len(self.centre), len(points))
        width = strides * np.sqrt((_DEGREES + self._distance(points)) / chi_square)
        kept = np.sqrt(1 - strides**2)[:, None] * (points - self.centre)
        return self.centre + kept + width[:, None] * self.noise(rng, len(points))


class Scores:
    """A broken line for each coordinate, from normal scores to the quantiles of some points.

    The log of a small SD or rate has one long tail, in which a symmetric proposal leaves chains
    stuck. Its score has none, as beyond the last quantiles the line turns into an exponential.
    """

    def __init__(self, points: Array) -> None:
        knots = np.quantile(points, special.ndtr(_SCORES), axis=0)
        # Resampled points may tie, and the line must keep rising.
        rises = np.maximum(np.diff(knots, axis=0), 0.05 * points.std(0) + 1e-7)
        self._knots = knots[0] + rises.cumsum(0) - rises
        self._slopes = rises / (_SCORES[1] - _SCORES[0])
        self._columns = np.arange(points.shape[1])

    def of(self, points: Array) -> Array:
        piece = (points[:, None] >= self._knots[1:]).sum(1)
        at = piece, self._columns
        line = _SCORES[piece] + (points - self._knots[at]) / self._slopes[at]
        inner = line.clip(_SCORES[0], _SCORES[-1])
        return inner + np.sign(line) * np.log1p(abs(line - inner))

    def points(self, scores: Array) -> tuple[Array, Array]:
        """The points, and the log of the factor that turns their density into the scores'."""
        piece = np.searchsorted(_SCORES[1:-1], scores, "right")
        at = piece, self._columns
        slopes, inner = self._slopes[at], scores.clip(_SCORES[0], _SCORES[-1])
        beyond = abs(scores - inner)
        line = inner + np.sign(scores) * np.expm1(beyond)
        return self._knots[at] + slopes * (line - _SCORES[piece]), (np.log(slopes) + beyond).sum(1)


class Strides:
    """A mixture of stride lengths that leans to those which have carried chains furthest."""

    def __init__(self) -> None:
        self._tried, self._accepted = np.ones(len(_STRIDES)), np.ones(len(_STRIDES))

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        gain = np.square(self._accepted / self._tried * _STRIDES**2)
        return rng.choice(_STRIDES, count, p=0.85 * gain / gain.sum() + 0.15 / len(gain))

    def learn(self, strides: Array, accepted: np.ndarray) -> None:
        used = strides[:, None] == _STRIDES
        self._tried += used.sum(0)
        self._accepted += used[accepted].sum(0)


def accept(rng: np.random.Generator, new: Array, old: Array) -> np.ndarray:
    """The Metropolis rule on the log scale. An impossible point is never moved to."""
    return new > old - rng.standard_exponential(len(old))

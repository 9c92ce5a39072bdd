"""Parameter redundancy: the numerical rank of the derivative matrix of an exhaustive summary.

The rank is the same at almost every point, and lower only at unlucky ones, so the highest found
at a few random points is taken. The null space names the parameters that are confounded.

Random effects are not parameters. The summary is linearised in their noise, which is then
integrated out, so that their standard deviations and correlations count like any parameter.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.special import ndtr

from popssm.errors import ModelError
from popssm.inference.cells import cells
from popssm.inference.maximum.boundaries import bounded_coordinates
from popssm.inference.sampled_levels import unsampled_levels
from popssm.inference.starts import prior_centre
from popssm.language.node import find
from popssm.language.operations import Array
from popssm.language.parameters import Param, Unknown, is_effect
from popssm.numeric.densities import quantile_between
from popssm.numeric.priors import bounds
from popssm.numeric.problem import Problem
from popssm.numeric.scope import Scope
from popssm.numeric.transforms import Layout
from popssm.results.labels import Labels

_POINTS = 5
_STEPS = np.array([1e-3, 1e-4, 1e-5, 1e-6, 1e-7])  # each column takes the one that suits it
_NOISE_STEP = 1e-3
_LEAST_TOLERANCE, _LEAST_WITH_EFFECTS = 1e-8, 1e-5
_INVOLVED = 1e-4  # the least share of a flat direction that names a quantity
_BATCH, _NUMBERS = 4000, 4_000_000  # points, and their cells


@dataclass(frozen=True, eq=False)
class Redundancy:
    """The derivative matrix at one point. Its columns are the parameters in use."""

    size: int
    rank: int
    singular_values: Array
    tolerance: float
    status: dict[str, str]  # by label: "estimable", "confounded" or "no data"
    parameters: frozenset[str]
    sets: list[list[str]]  # of parameters that are confounded with each other
    spare: list[int]  # for each set, how many constraints it lacks

    @property
    def margin(self) -> float:
        """How many times the tolerance the least singular value that counts is."""
        return float(self.singular_values[max(self.rank - 1, 0)] / self.tolerance)


def redundancy(
    problem: Problem,
    *,
    seed: int | None = 0,
    near: Array | None = None,
    means_only: bool = False,
) -> Redundancy:
    """The best of several points, around the prior's centre and around any point `near`."""
    summary, best, tried = _Summary(problem, means_only), None, 0
    for point, scale in summary.points(np.random.default_rng(seed), near):
        if (matrix := summary.derivatives(point, scale)) is None:
            continue
        found, tried = summary.analyse(point, *matrix), tried + 1
        if best is None or (found.rank, found.margin) > (best.rank, best.margin):
            best = found
        if (best.rank == best.size and best.margin > 100) or tried == _POINTS:
            break
    if best is None:
        raise ModelError(
            "The means and variances of the data could not be worked out at any point near the "
            "prior's centre. Check that the priors keep each rate within its range."
        )
    return best


class _Summary:
    def __init__(self, problem: Problem, means_only: bool) -> None:
        self.problem, self.means_only = problem, means_only
        self.layout, self.labels = Layout(problem), Labels(problem)
        # A simplex has no quantiles to draw it by, so it always counts as parameters.
        self.effects = [x for x in self.layout.slices if is_effect(x) and x._parts == 1]
        self.noise, self.used = np.zeros((2, self.layout.size), dtype=bool)
        positions = np.arange(self.layout.size, dtype=float)[None]
        for unknown in self.layout.slices:
            own = self.layout.free(unknown, positions)[
                0, self.labels.quantities[unknown.name].shown
            ]
            mask = self.noise if unknown in self.effects else self.used
            mask[own[~np.isnan(own)].astype(int)] = True
        self.unseen = self.noise & unsampled_levels(problem, self.layout)
        self.noise &= ~self.unseen
        if not self.used.any():
            raise ModelError("The model has no parameters, so there is nothing to identify.")

    def points(self, rng: np.random.Generator, near: Array | None) -> Iterator[tuple[Array, Array]]:
        """Random points and their scales. Some stay close in, as large covariates need."""
        centre, spread = prior_centre(self.layout, rng)
        bounded = bounded_coordinates(self.layout)
        for attempt in range(60):
            around = centre
            if near is not None and attempt % 2:
                around = np.where(bounded & (np.abs(near - centre) > 8), centre, near)
            scale = np.minimum(spread, np.where(bounded, 1, np.maximum(1, np.abs(around) / 4)))
            reach = (0.3, 0.03, 0.6, 0.003, 0.1)[attempt % 5] * (1 + attempt // 20 * 2)
            point = around + reach * scale * rng.standard_normal(len(centre))
            yield np.where(self.used | ~self.layout.mask(self.effects), point, 0), scale

    def values(self, points: Array) -> dict[str, Array]:
        values = self.layout.constrain(points)
        for effect in self.effects:
            if isinstance(effect, Param):
                scope, u = Scope(self.problem, values), ndtr(self.layout.free(effect, points))
                values[effect.name] = quantile_between(
                    effect.prior, scope, u, *bounds(effect, scope)
                )
        return values

    def _cells(self, points: Array) -> Array:
        """(residual or variance, point, cell)"""
        batches = np.array_split(points, -(-len(points) // _BATCH))
        found = [cells(self.problem, self.values(x), means_only=self.means_only) for x in batches]
        return np.concatenate(found, axis=1)

    def __call__(self, points: Array, sd: Array, cut: np.ndarray) -> Array:
        """The summary at each point, with residuals in units of `sd`.

        The cells that are `cut` off from some of their noise give only their means.
        """
        if self.means_only or not self.noise.any():
            residual, variance = self._cells(points)
            return np.hstack([residual / sd, *([] if self.means_only else [np.log(variance)])])
        moves = _NOISE_STEP * _units(self.noise)
        moves = np.vstack([np.zeros(self.layout.size), moves, -moves])
        rows, batch = [], min(_BATCH, _NUMBERS // len(sd))
        for some in np.array_split(points, min(len(points), 1 + len(points) * len(moves) // batch)):
            found = self._cells((some[:, None] + moves).reshape(-1, self.layout.size))
            found = found.reshape(2, len(some), len(moves), -1)
            own, rest = found[..., ~cut], found[0][:, 0, cut] / sd[cut]
            rows.append(np.hstack([_marginal(own[0] / sd[~cut], own[1] / sd[~cut] ** 2), rest]))
        return np.vstack(rows)

    def derivatives(self, point: Array, scale: Array) -> tuple[Array, Array, Array] | None:
        """The matrix, its error, and the step behind each column; None at an impossible point."""
        with np.errstate(all="ignore"):
            residual, variance = self._cells(point[None])[:, 0]
            if not (np.isfinite(residual).all() and (variance > 0).all()):
                return None
            # A wild mean must not drown the other cells in its rounding error.
            sd, cut = np.sqrt(variance) + 1e-3 * np.abs(residual), np.zeros(len(residual), bool)
            if self.unseen.any():
                moved = self._cells((point + _NOISE_STEP * self.unseen)[None])[:, 0]
                cut = (moved != [residual, variance]).any(0)
            summary = partial(self, sd=sd, cut=cut)
            steps = _STEPS[:3] if self.noise.any() and not self.means_only else _STEPS
            moves = scale * _units(self.used)
            tried = np.array([_slopes(summary, point, moves, step) for step in steps])
            errors = np.diff(tried, axis=0)
            sizes = np.nan_to_num(np.linalg.norm(errors, axis=2), nan=np.inf)
            # Too small a step changes nothing at all, which is no sign of accuracy.
            sizes[~tried[1:].any(2) & tried[0].any(1)] = np.inf
        chosen, columns = np.argmin(sizes, axis=0), np.arange(len(moves))
        if np.isinf(sizes[chosen, columns]).all():
            return None
        # Richardson's extrapolation, for steps that differ tenfold.
        matrix = tried[chosen + 1, columns] + errors[chosen, columns] / 99
        return np.nan_to_num(matrix.T), np.nan_to_num(errors[chosen, columns].T), moves

    def analyse(self, point: Array, matrix: Array, error: Array, moves: Array) -> Redundancy:
        rows = np.maximum(np.linalg.norm(matrix, axis=1, keepdims=True), 1)
        matrix, error = matrix / rows, error / rows
        lengths = np.linalg.norm(matrix, axis=0)
        live = lengths > 1e3 * np.linalg.norm(error, axis=0)
        lengths = np.where(live, lengths, 1)
        matrix, error = (x[:, live] / lengths[live] for x in (matrix, error))
        least = _LEAST_WITH_EFFECTS if self.noise.any() else _LEAST_TOLERANCE
        tolerance = max(least, 10 * float(np.linalg.norm(error)))
        padded = np.vstack([matrix, np.zeros((1 + live.sum(), live.sum()))])
        _, singular, axes = np.linalg.svd(padded, full_matrices=False)
        rank = int((singular > tolerance).sum())
        null = np.zeros((len(singular) - rank, len(live)))
        null[:, live] = axes[rank:]
        singular = np.append(singular, np.zeros((~live).sum()))

        names, parameters, slopes = self._quantities(point, moves)
        slopes = slopes / lengths[:, None]
        blind = slopes[~live].any(0)
        slopes = slopes / np.maximum(np.linalg.norm(slopes, axis=0), 1e-300)
        projector = null.T @ null
        involved = max(_INVOLVED, tolerance / singular[max(rank - 1, 0)]) if rank else _INVOLVED
        groups = connected_components(np.abs(projector) > involved**2 + tolerance)[1]
        sets, spare = [], []
        for group in np.unique(groups):
            own = projector * (groups == group)
            if lacking := round(np.trace(own)):
                moved = np.linalg.norm(own @ slopes, axis=0) > involved
                sets.append([x for x, m in zip(names, moved, strict=True) if m and x in parameters])
                spare.append(lacking)
        status = np.where(
            np.linalg.norm(null @ slopes, axis=0) > involved, "confounded", "estimable"
        )
        by_label = dict(zip(names, np.where(blind, "no data", status).tolist(), strict=True))
        return Redundancy(len(live), rank, singular, tolerance, by_label, parameters, sets, spare)

    def _quantities(self, point: Array, moves: Array) -> tuple[list[str], frozenset[str], Array]:
        """The labels of what the parameters alone decide, and their slopes (column, label)."""
        wanted = {
            name: q
            for name, q in self.labels.quantities.items()
            if (q.node in self.layout.slices and q.node not in self.effects)
            or not (q.node._stateful or set(find(Unknown, [q.node])) & set(self.effects))
        }
        points = point + 1e-5 * np.vstack([moves, -moves])
        names, values = self.labels.flat(self.values(points), None, wanted)
        own = frozenset(x for q in wanted.values() if isinstance(q.node, Unknown) for x in q.labels)
        return names, own, np.subtract(*np.split(values, 2))


def _units(chosen: np.ndarray) -> Array:
    """A move of one along each chosen coordinate."""
    return np.asarray(np.flatnonzero(chosen)[:, None] == np.arange(len(chosen)), float)


def _slopes(function: Callable[[Array], Array], point: Array, moves: Array, step: float) -> Array:
    ahead, behind = np.split(function(point + step * np.vstack([moves, -moves])), 2)
    return (ahead - behind) / (2 * step)


def _marginal(residual: Array, variance: Array) -> Array:
    """Each cell's residual and variance given the cells before it, with the noise unknown.

    The inputs are (point, move, cell): no noise, then each term raised, then each lowered.
    """
    slopes, spreads = (
        np.subtract(*np.split(x[:, 1:], 2, axis=1)) / (2 * _NOISE_STEP)
        for x in (residual, np.log(variance))
    )
    residual, variance = residual[:, 0].copy(), variance[:, 0].copy()
    mean = np.zeros(slopes.shape[:2])
    covariance = np.tile(np.eye(slopes.shape[1]), (len(slopes), 1, 1))
    for cell in range(residual.shape[1]):
        slope = slopes[:, :, cell]
        shared = np.einsum("pij,pj->pi", covariance, slope)
        variance[:, cell] += (slope * shared).sum(1)
        residual[:, cell] += (slope * mean).sum(1)
        gain = shared / variance[:, cell, None]
        mean -= gain * residual[:, cell, None]
        covariance -= gain[:, :, None] * shared[:, None, :]
    return np.hstack([residual, np.log(variance), np.square(spreads).sum(1)])

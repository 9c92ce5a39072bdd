"""Standard errors and intervals of every reported quantity, by the delta method."""

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np
from scipy.special import expit

from popssm.language.operations import Array
from popssm.language.parameters import Unknown
from popssm.numeric.kalman.filtering import draw_states, smoothed
from popssm.numeric.problem import Problem
from popssm.numeric.scope import Scope
from popssm.numeric.transforms import Layout
from popssm.results.labels import Labels

_STEP = 1e-4  # of a standard error
_MOVED = 1e-2  # the share of its standard error by which an estimable quantity may drift
_STATE_DRAWS = 2000


@dataclass(frozen=True, eq=False)
class Maximum:
    """A maximum on the unconstrained scale, and the moves away from it, a row each."""

    layout: Layout
    point: Array
    free: np.ndarray  # the coordinates that the data touch
    reach: Array
    axes: Array  # independent, and one standard error long
    flat: Array  # along which the likelihood does not change
    outward: Array  # further towards each boundary that the maximum is on
    inward: Array


class Delta:
    """An entry for each row of the estimates.

    Its `status` is "estimated", "boundary", "flat" or "no data"; only the first has an error.
    """

    def __init__(self, problem: Problem, maximum: Maximum, independent: bool) -> None:
        self._labels, self._maximum, self._independent = Labels(problem), maximum, independent
        self._problem, quantities = problem, self._labels.quantities.values()
        self._stateful = any(q.node._stateful for q in quantities)
        centre = self._at(maximum.point[None])[0]
        kept = ~np.isnan(centre)
        rows = [(label, q) for q in quantities for label in q.labels]
        rows = [row for row, keep in zip(rows, kept, strict=True) if keep]
        self.labels = [label for label, _ in rows]
        self.quantities = [quantity for _, quantity in rows]
        self.parameters = {label for label, q in rows if isinstance(q.node, Unknown)}

        def slopes(moves: Array) -> Array:
            ahead, behind = (self._at(maximum.point + x * moves)[:, kept] for x in (_STEP, -_STEP))
            return (ahead - behind) / (2 * _STEP)

        def shifts(moves: Array) -> Array:
            return self._at(maximum.point + moves)[:, kept] - centre[kept]

        self.root = np.vstack([slopes(maximum.axes), self._state_noise(len(centre))[:, kept]])
        se = np.sqrt(np.square(self.root).sum(0))
        self.status = np.full(len(se), "estimated", dtype=object)
        for status, changes in [
            ("flat", slopes(maximum.flat)),
            ("boundary", shifts(maximum.outward)),
            ("no data", slopes(np.eye(maximum.layout.size)[~maximum.free])),
        ]:
            self.status[(np.abs(changes) > _MOVED * se).any(0)] = status
        self.low, self.high = (limits[kept] for limits in self._limits())
        # A rate within rounding of its bound does not move at all.
        at_limit = (self.low < self.high) & (
            (centre[kept] <= self.low) | (centre[kept] >= self.high)
        )
        self.status[at_limit & (self.status == "estimated")] = "boundary"
        self.root[:, self.status != "estimated"] = np.nan
        self.se = np.where(self.status == "estimated", se, np.nan)
        self.estimate = np.where(self.status == "no data", np.nan, centre[kept])

    def _limits(self) -> Array:
        """The least and the greatest value of every number."""
        scope = Scope(self._problem, self._maximum.layout.constrain(self._maximum.point[None]))
        limits = [
            [np.broadcast_to(_cut(x, q.shape), (1, *q.shape)).ravel() for x in scope.range(q.node)]
            for q in self._labels.quantities.values()
        ]
        return np.hstack(limits)

    def _at(self, points: Array) -> Array:
        """Every number at each point, with abundance at its smoothed mean."""
        if not len(points):
            return np.empty((0, sum(len(q.labels) for q in self._labels.quantities.values())))
        values, states = self._maximum.layout.constrain(points), None
        if self._stateful:
            states = smoothed(self._problem, values, independent=self._independent).mean
        return _joined(self._labels.arrays(values, states))

    def _state_noise(self, columns: int) -> Array:
        """Rows that add the doubt about abundance to the quantities that depend on it."""
        if not self._stateful:
            return np.empty((0, columns))
        values = self._maximum.layout.constrain(np.tile(self._maximum.point, (_STATE_DRAWS, 1)))
        rng = np.random.default_rng(0)
        states = draw_states(self._problem, values, rng, independent=self._independent)
        draws = _joined(self._labels.arrays(values, states))
        draws = draws - draws[0]  # so that a constant is exactly zero
        return (draws - draws.mean(0)) / np.sqrt(_STATE_DRAWS - 1)

    def intervals(self, level: float) -> tuple[Array, Array]:
        """Normal on the log or logit scale that each quantity's bounds suggest."""
        z = NormalDist().inv_cdf((1 + level) / 2)
        centre, slope = link(self.estimate, self.low, self.high)
        with np.errstate(all="ignore"):
            ends = [unlink(centre + x * self.se * slope, self.low, self.high) for x in (-z, z)]
        lower, upper = (np.where(self.se == 0, self.estimate, end) for end in ends)
        return lower, upper


def link(x: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """A value on the scale that has no bounds, and the derivative of that."""
    with np.errstate(all="ignore"):
        above, below = (np.maximum(gap, 1e-300) for gap in (x - low, high - x))
        value = np.where(np.isinf(low), 0, np.log(above)) - np.where(
            np.isinf(high), 0, np.log(below)
        )
        unbounded = np.isinf(low) & np.isinf(high)
        return np.where(unbounded, x, value), np.where(unbounded, 1, 1 / above + 1 / below)


def unlink(y: Array, low: Array, high: Array) -> Array:
    with np.errstate(all="ignore"):
        return np.where(
            np.isinf(low),
            np.where(np.isinf(high), y, high - np.exp(-y)),
            np.where(np.isinf(high), low + np.exp(y), low + (high - low) * expit(y)),
        )


def _cut(limit: Array | float, shape: tuple[int, int, int]) -> Array:
    return np.array(limit, ndmin=4)[:, : shape[0], :, : shape[2]]


def _joined(arrays: dict[str, Array]) -> Array:
    return np.concatenate([array.reshape(len(array), -1) for array in arrays.values()], axis=1)

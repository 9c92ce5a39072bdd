"""Changes of scale for single parameters, which make the posterior more nearly normal.

A vague prior leaves a rate that may be zero with a wide plateau, which ends at a steep wall. No
one step size suits both, unless the plateau is crossed in strides that grow with the distance.
And parameters that trade off on their natural scales form a curved ridge on the scale of logs.
"""

from collections.abc import Mapping
from itertools import product

import numpy as np

from popssm.engines import Density
from popssm.inference.starts import climb
from popssm.language.operations import Array
from popssm.numeric.coordinates import Bend, Tail, Warp

_WIDE = 2.0  # an sd. On the scale of logs and logits, a narrower posterior has no plateau.
_NARROW = 0.15  # one within which any scale is straight
_TAIL_GAIN, _BEND_GAIN = 1.4, 0.15  # the least falls in `_roughness`: a ratio and a difference
_PARTNERS = 3
_BENDS = list(product((1, -1), (1, 3, 9)))  # the side, and the height of the ramp at the median
_FAR = 10.0  # a distance on that scale
# Falls in the log density: to a plateau that matters, and to one that is not worth a climb.
_DEEPEST, _UNTHINKABLE = 9.0, 300.0


def fitted_tails(points: Array, slopes: Array, chosen: np.ndarray) -> dict[int, Warp]:
    """For those of the `chosen` coordinates that gain by one."""
    tails: dict[int, Warp] = {}
    for i in np.flatnonzero(chosen & (points.std(0) > _WIDE)).tolist():
        x, slope = points[:, i], slopes[:, i]
        centres = np.quantile(x, [0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98])
        trials = [Tail(a, b) for a, b in product(centres, x.std() * 0.5 ** np.arange(1, 8))]
        costs = [_roughness(*tail.drawn_in(x, slope)) for tail in trials]
        if _TAIL_GAIN * min(costs) < _roughness(x, slope):
            tails[i] = trials[int(np.argmin(costs))]
    return tails


def fitted_bends(
    points: Array, slopes: Array, order: list[int], before: Mapping[int, Warp]
) -> dict[int, Warp]:
    """For some coordinates in turn, each judged with those that it trades off with.

    A choice made `before` stands unless another is clearly better, so that warm-up can settle.
    """
    bends = {i: before[i] for i in order if isinstance(before.get(i), Bend)}

    def columns(i: int, bend: Warp | None) -> tuple[Array, Array]:
        return bend.drawn_in(points[:, i], slopes[:, i]) if bend else (points[:, i], slopes[:, i])

    def cost(i: int, bend: Warp | None, partners: list[int]) -> float:
        pairs = [columns(i, bend), *(columns(j, bends.get(j)) for j in partners)]
        return _roughness(*map(np.column_stack, zip(*pairs, strict=True)))

    with np.errstate(all="ignore"):
        ties = np.nan_to_num(np.abs(np.atleast_2d(np.corrcoef(points[:, order].T))))
    for i, own in zip(order, ties, strict=False):
        if not _NARROW < points[:, i].std() < _WIDE:
            bends.pop(i, None)
            continue
        partners = [order[j] for j in np.argsort(-own)[: 1 + _PARTNERS] if order[j] != i]
        middle = float(np.median(points[:, i]))
        trials = [Bend(middle - side * np.log(height), side) for side, height in _BENDS]
        costs = {bend: cost(i, bend, partners) for bend in [None, *trials]}
        best = min(costs, key=costs.__getitem__)
        if costs[best] < cost(i, bends.get(i), partners) - _BEND_GAIN:
            bends = {j: bend for j, bend in {**bends, i: best}.items() if bend}
    return bends


def _roughness(points: Array, slopes: Array) -> float:
    """For a normal law, the number of coordinates; for any other, more, whatever the metric."""
    x, g = (y.reshape(len(y), -1) for y in (points - points.mean(0), slopes - slopes.mean(0)))
    with np.errstate(all="ignore"):
        both = (x.T @ x) @ (g.T @ g) / len(x) ** 2
    if not np.isfinite(both).all():
        return np.inf
    return float(np.sqrt(np.abs(np.linalg.eigvals(both))).sum())


def hidden_plateaus(
    density: Density, points: Array, chosen: np.ndarray, held: np.ndarray
) -> dict[int, Warp]:
    """Tails for the plateaus that lie beyond a peak, where the chains have not yet been.

    One that is far lower than the peak can still hold much of the posterior, by its width. The
    other coordinates may have to make up for the move, so all that are not `held` climb.
    """
    tails: dict[int, Warp] = {}
    widths, last = points.std(0) + 1e-12, points[-1]
    level = density(last[None])[0][0]
    peak = None
    for i, side in product(np.flatnonzero(chosen & (widths < _WIDE)), (-1, 1)):
        stride = side * _FAR * (np.arange(len(last)) == i)
        if not density((last + stride)[None])[0][0] > level - _UNTHINKABLE:
            continue
        if peak is None:
            peak = climb(density, last, widths, ~held, 1, widths=widths)
        free = ~held & (stride == 0)
        plateau = climb(density, peak + stride, widths, free, 1, widths=widths)
        if np.subtract(*density(np.array([peak, plateau]))[0]) < _DEEPEST:
            low, high = np.quantile(points[:, i], [0.25, 0.75])
            tails[int(i)] = Tail(low if side > 0 else high, (high - low) / 3 + 1e-9)
    return tails

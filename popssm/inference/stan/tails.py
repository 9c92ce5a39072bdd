"""Long tails, drawn in by sinh.

A vague prior leaves a rate that may be zero with a wide plateau, which ends at a steep wall. No
one step size suits both, unless the plateau is crossed in strides that grow with the distance.
"""

from itertools import product

import numpy as np

from popssm.engines import Density
from popssm.inference.starts import climb
from popssm.language.operations import Array

_WIDE = 2.0  # an sd. On the scale of logs and logits, a narrower posterior has no plateau.
_WORTH = 2.0  # the least gain in `_stiffness`
_FAR = 10.0  # a distance on that scale
# Falls in the log density: to a plateau that matters, and to one that is not worth a climb.
_DEEPEST, _UNTHINKABLE = 9.0, 300.0


def fitted_tails(points: Array, slopes: Array, chosen: np.ndarray) -> dict[int, Array]:
    """Among the `chosen` coordinates, those that gain, with the a and b of a + b sinh(u)."""
    tails = {}
    for i in np.flatnonzero(chosen & (points.std(0) > _WIDE)):
        x, slope = points[:, i], slopes[:, i]
        centres = np.quantile(x, [0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98])
        a, b = np.meshgrid(centres, x.std() * 0.5 ** np.arange(1, 8))
        trials = np.column_stack([a.ravel(), b.ravel()])
        stiffness = _stiffness(*drawn_in(x[:, None], slope[:, None], trials))
        if _WORTH * stiffness.min() < _stiffness(x, slope):
            tails[int(i)] = trials[stiffness.argmin()]
    return tails


def hidden_plateaus(
    density: Density, points: Array, chosen: np.ndarray, held: np.ndarray
) -> dict[int, Array]:
    """Tails for the plateaus that lie beyond a peak, where the chains have not yet been.

    One that is far lower than the peak can still hold much of the posterior, by its width. The
    other coordinates may have to make up for the move, so all that are not `held` climb.
    """
    tails, widths, last = {}, points.std(0) + 1e-12, points[-1]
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
            tails[int(i)] = np.array([low if side > 0 else high, (high - low) / 3 + 1e-9])
    return tails


def drawn_in(points: Array, slopes: Array, tails: Array) -> tuple[Array, Array]:
    """The u of some points, and the slopes of the log density in u."""
    u = np.arcsinh((points - tails[:, 0]) / tails[:, 1])
    return u, slopes * tails[:, 1] * np.cosh(u) + np.tanh(u)


def _stiffness(points: Array, slopes: Array) -> Array:
    """One for a normal law, and the square of the steps that it takes to cross any other."""
    return points.var(0) * np.square(slopes).mean(0)

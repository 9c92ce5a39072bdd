"""Long tails, drawn in by sinh.

A vague prior leaves a rate that may be zero with a wide plateau, which ends at a steep wall. No
one step size suits both, unless the plateau is crossed in strides that grow with the distance.
"""

import numpy as np

from popssm.language.operations import Array

_WIDE = 2.0  # an sd. On the scale of logs and logits, a narrower posterior has no plateau.
_WORTH = 2.0  # the least gain in `_stiffness`


def fitted_tails(points: Array, slopes: Array, chosen: np.ndarray) -> tuple[np.ndarray, Array]:
    """Among the `chosen` coordinates, those that gain; and the a and b of a + b sinh(u)."""
    tailed, tails = [], []
    for i in np.flatnonzero(chosen & (points.std(0) > _WIDE)):
        x, slope = points[:, i], slopes[:, i]
        a, b = np.meshgrid(
            np.quantile(x, [0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98]), x.std() * 0.5 ** np.arange(1, 7)
        )
        trials = np.column_stack([a.ravel(), b.ravel()])
        stiffness = _stiffness(*drawn_in(x[:, None], slope[:, None], trials))
        if _WORTH * stiffness.min() < _stiffness(x, slope):
            tailed.append(i)
            tails.append(trials[stiffness.argmin()])
    return np.array(tailed, int), np.reshape(tails, (-1, 2))


def drawn_in(points: Array, slopes: Array, tails: Array) -> tuple[Array, Array]:
    """The u of some points, and the slopes of the log density in u."""
    u = np.arcsinh((points - tails[:, 0]) / tails[:, 1])
    return u, slopes * tails[:, 1] * np.cosh(u) + np.tanh(u)


def _stiffness(points: Array, slopes: Array) -> Array:
    """One for a normal law, and the square of the steps that it takes to cross any other."""
    return points.var(0) * np.square(slopes).mean(0)

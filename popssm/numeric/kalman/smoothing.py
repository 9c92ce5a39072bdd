"""The states given all the data, from the record of a Kalman filter's forward pass.

Means and draws need no inverse, so the covariance of the state may be singular. The draws are
those of Durbin and Koopman (2002, Biometrika 89:603-615): simulate the linearised model, and add
the error made in smoothing that simulation to the smoothed real data.
"""

from collections.abc import Sequence

import numpy as np

from popssm.language.operations import Array
from popssm.numeric.kalman.forward import Census
from popssm.numeric.kalman.matrices import dot, times, transposed

# Directions in which the correlation matrix is flatter than this are taken to be known exactly.
_SINGULAR = 1e-13


def smoothed_means(record: Sequence[Census]) -> list[Array]:
    innovations = [[update.pull for update in census.updates] for census in record]
    return _backward(record, [census.mean for census in record], innovations)


def smoothed_draws(record: Sequence[Census], rng: np.random.Generator) -> list[Array]:
    error = np.zeros_like(record[0].mean)  # the simulated state less its own filtered mean
    means, innovations = [], []
    for census in record:
        error = census.transition.simulated(error, rng)
        differences = []
        for update in census.updates:
            noise = np.sqrt(update.error_variance) * rng.standard_normal(error.shape[:-1])
            simulated = dot(update.slope, error) + noise
            error = error - update.gain * simulated[..., None]
            differences.append(update.pull - simulated)
        means.append(census.mean + error)
        innovations.append(differences)
    return _backward(record, means, innovations)


def raised_to_zero(state: Array, covariance: Array, animals: np.ndarray) -> Array:
    """A drawn state with no negative number of `animals`.

    Each one in turn is conditioned to be zero. The stages that it trades off against give way, so
    a well-counted total stays as it was, which cutting off at zero would inflate.
    """
    size = state.shape[-1]
    x, covariance = state.reshape(-1, size).copy(), covariance.reshape(-1, size, size)
    rows = np.flatnonzero(((x < 0) & animals).any(-1))
    held = np.zeros((len(rows), 0, size))  # a root of what the conditions take from the covariance
    for _ in range(animals.sum()):
        worst, each = np.where(animals, x[rows], np.inf).argmin(-1), np.arange(len(rows))
        column = covariance[rows, worst] - np.einsum("rk,rki->ri", held[each, :, worst], held)
        lowest, variance = x[rows, worst], column[each, worst]
        if not (free := (lowest < -1e-9) & (variance > 1e-9)).any():
            break
        rows, held, sd = rows[free], held[free], np.sqrt(variance[free, None])
        root = column[free] / sd
        x[rows] -= root * lowest[free, None] / sd
        held = np.concatenate([held, root[:, None]], 1)
    return np.where(animals, np.maximum(x, 0), x).reshape(state.shape)


def _backward(
    record: Sequence[Census], filtered: list[Array], innovations: list[list[Array]]
) -> list[Array]:
    """Move each filtered mean by the weighted sum of the innovations that came later."""
    later, smoothed = np.zeros_like(filtered[0]), []
    for census, mean, own in zip(record[::-1], filtered[::-1], innovations[::-1], strict=True):
        smoothed.append(mean + times(census.covariance, later))
        for update, innovation in zip(census.updates[::-1], own[::-1], strict=True):
            weight = innovation / update.variance - dot(update.gain, later)
            later = later + update.slope * weight[..., None]
        later = census.transition.back(later)
    return smoothed[::-1]


def smoothed_covariances(record: Sequence[Census]) -> list[Array]:
    """Rauch, Tung and Striebel's recursion, as a sum of squares that a vague start cannot upset."""
    smoothed = [record[-1].covariance]
    for census, following in zip(record[-2::-1], record[:0:-1], strict=True):
        transition, filtered = following.transition.slopes, census.covariance
        root = following.transition.noise_root
        noise = root @ transposed(root)
        shared = filtered @ transposed(transition)
        gain = shared @ _pseudo_inverse(transition @ shared + noise)
        rest = np.eye(gain.shape[-1]) - gain @ transition
        smoothed.append(
            rest @ filtered @ transposed(rest) + gain @ (noise + smoothed[-1]) @ transposed(gain)
        )
    return smoothed[::-1]


def _pseudo_inverse(covariance: Array) -> Array:
    """Taken on the scale of correlations, as stages may differ in size by millions."""
    variance = np.einsum("...ii->...i", covariance)
    scale = np.where(variance > 0, variance, np.inf) ** -0.5
    scale = scale[..., None] * scale[..., None, :]
    correlation = np.nan_to_num(covariance * scale, posinf=0, neginf=0)
    return np.linalg.pinv(correlation, _SINGULAR, hermitian=True) * scale

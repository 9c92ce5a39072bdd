"""Weights, and ways to turn weighted particles into equal ones.

Particles lie along the last axis. Each row before it is a population of its own.
"""

from collections.abc import Callable

import numpy as np

from popssm.language.operations import Array

Resampler = Callable[[np.random.Generator, Array, int], np.ndarray]


def normalised(log_weights: Array) -> tuple[Array, Array]:
    """Weights that sum to one, and the log of their former mean.

    A row with no weight at all gets equal weights, and minus infinity.
    """
    top = log_weights.max(-1, keepdims=True)
    dead = top == -np.inf
    weights = np.exp(log_weights - np.where(dead, 0, top))
    if dead.any():
        weights += dead
    total = weights.sum(-1, keepdims=True)
    weights /= total
    return weights, (top + np.log(total / weights.shape[-1]))[..., 0]


def effective_size(weights: Array) -> Array:
    """How many equal particles some normalised weights are worth."""
    return 1 / np.square(weights).sum(-1)


def systematic(rng: np.random.Generator, weights: Array, size: int) -> np.ndarray:
    """Each particle's number of copies, from evenly spaced points with one random offset."""
    edges = np.cumsum(weights, -1)
    edges /= edges[..., -1:].copy()
    edges *= size
    edges += rng.random((*weights.shape[:-1], 1))
    return np.diff(np.minimum(edges.astype(np.intp), size), prepend=0)


def residual(rng: np.random.Generator, weights: Array, size: int) -> np.ndarray:
    """The whole part of each particle's expected copies, and a multinomial draw for the rest."""
    copies = (weights * size).astype(np.intp)
    for row in np.ndindex(weights.shape[:-1]):
        if missing := size - copies[row].sum():
            edges = np.cumsum(weights[row] * size - copies[row])
            chosen = np.searchsorted(edges / edges[-1], np.sort(rng.random(missing)), "right")
            copies[row] += np.bincount(chosen, minlength=len(edges))
    return copies


RESAMPLERS: dict[str, Resampler] = {"systematic": systematic, "residual": residual}


def choose(
    rng: np.random.Generator, weights: Array, size: int, resampler: Resampler = systematic
) -> np.ndarray:
    """The positions of `size` particles from each row, in order, counted through all the rows."""
    return np.repeat(np.arange(weights.size), resampler(rng, weights, size).ravel())


def rejection_control(
    rng: np.random.Generator, log_weights: Array, cutoff: float
) -> tuple[np.ndarray, Array]:
    """Which particles are kept, and their log weights.

    One below the log weight `cutoff` is kept with a chance in proportion to its weight, and then
    raised to the cutoff, which leaves every expectation as it was (Liu 2001).
    """
    kept = np.flatnonzero(log_weights > cutoff - rng.standard_exponential(len(log_weights)))
    return kept, np.maximum(log_weights[kept], cutoff)


def balanced_half(rng: np.random.Generator, features: Array) -> np.ndarray:
    """The positions of half of the rows, with almost the same column means as all of them.

    One of each pair is taken: whichever brings the running difference between the halves closer
    to zero. A last coin picks the half, so every row has an even chance.
    """
    pairs = rng.permutation(len(features)).reshape(-1, 2)
    difference = np.zeros(features.shape[1])
    first = np.empty(len(pairs), bool)
    for position, gap in enumerate(features[pairs[:, 0]] - features[pairs[:, 1]]):
        first[position] = take = gap @ difference < 0
        difference += gap if take else -gap
    return np.where(first == (rng.random() < 0.5), pairs[:, 0], pairs[:, 1])

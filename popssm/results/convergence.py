"""Rank-normalised R-hat and effective sample sizes, for many quantities at once.

The definitions are those of Vehtari, Gelman, Simpson, Carpenter and Buerkner (2021), Bayesian
Analysis 16, 667-718. ArviZ has them too, but takes longer to import than a small model takes to
fit. Arrays here are (quantity, chain, draw).
"""

from functools import lru_cache
from statistics import NormalDist

import numpy as np

from popssm.language.operations import Array

_BLOCK = 250_000  # numbers handled at a time, so that temporaries stay in the cache
FEWEST_DRAWS = 4
_ROUNDING = 1e-13  # a quantity that varies less than this, relatively, is a constant


def convergence(draws: Array, chains: int) -> Array:
    """Bulk size, tail size and R-hat, as rows, for the columns of chain-major `draws`.

    They are NaN for a quantity that is constant or not always finite.
    """
    found = np.full((3, draws.shape[1]), np.nan)
    if len(draws) // chains < FEWEST_DRAWS:
        return found
    low, high = draws.min(0), draws.max(0)
    with np.errstate(invalid="ignore"):
        usable = np.flatnonzero(high - low > _ROUNDING * (np.abs(low) + np.abs(high)))
    width = max(1, _BLOCK // len(draws))
    for start in range(0, len(usable), width):
        columns = usable[start : start + width]
        block = np.ascontiguousarray(draws[:, columns].T).reshape(len(columns), chains, -1)
        with np.errstate(all="ignore"):
            found[:, columns] = _diagnose(block)
    return found


def _diagnose(x: Array) -> tuple[Array, Array, Array]:
    half = x.shape[-1] // 2
    split = np.concatenate([x[..., :half], x[..., -half:]], axis=1)
    bulk = _normal_scores(split)
    folded = _normal_scores(np.abs(split - np.median(split, axis=(1, 2), keepdims=True)))
    low, high = np.quantile(x, [0.05, 0.95], axis=(1, 2), keepdims=True)
    tails = (_effective_size((split <= cut).astype(float)) for cut in (low, high))
    return _effective_size(bulk), np.minimum(*tails), np.fmax(_rhat(bulk), _rhat(folded))


@lru_cache(maxsize=4)
def _scores(size: int) -> Array:
    """The normal score of each rank from 1 to `size`, in steps of a half."""
    chances = (np.arange(2, 2 * size + 1) / 2 - 3 / 8) / (size + 1 / 4)
    return np.array(list(map(NormalDist().inv_cdf, chances.tolist())))


def _normal_scores(x: Array) -> Array:
    flat = x.reshape(len(x), -1)
    size, order = flat.shape[1], np.argsort(flat, axis=1)
    ordered, position = np.take_along_axis(flat, order, 1), np.arange(size)
    # Ties share the mean of their first and last ranks.
    edge = np.ones((len(x), size + 1), bool)
    edge[:, 1:-1] = ordered[:, 1:] != ordered[:, :-1]
    first = np.maximum.accumulate(np.where(edge[:, :-1], position, 0), axis=1)
    last = np.minimum.accumulate(np.where(edge[:, 1:], position, size)[:, ::-1], axis=1)[:, ::-1]
    scores = np.empty(flat.shape)
    np.put_along_axis(scores, order, _scores(size)[first + last], 1)
    return scores.reshape(x.shape)


def _rhat(x: Array) -> Array:
    n = x.shape[-1]
    return np.sqrt((n - 1) / n + x.mean(2).var(1, ddof=1) / x.var(2, ddof=1).mean(1))


def _effective_size(x: Array) -> Array:
    """By Geyer's initial monotone sequence of sums of adjacent autocorrelations."""
    _, chains, n = x.shape
    means = x.mean(2, keepdims=True)
    padded = 1 << (2 * n - 1).bit_length()
    waves = np.fft.rfft(x - means, padded)
    covariance = np.fft.irfft((waves.real**2 + waves.imag**2).mean(1), padded)[:, :n] / n
    total = covariance[:, :1] + means.var(1, ddof=1)
    rho = 1 - (covariance[:, :1] * n / (n - 1) - covariance) / total
    rho[:, 0] = 1
    count = max(1, (n - 1) // 2)
    even = rho[:, 0 : 2 * count : 2]
    pairs = even + rho[:, 1 : 2 * count : 2]
    ended = ~(pairs > 0)
    ended[:, -1] = True
    stop = ended.argmax(1)
    kept = np.where(np.arange(count) < stop[:, None], np.minimum.accumulate(pairs, axis=1), 0)
    at_stop = np.arange(len(x)), stop
    rest = np.where((even[at_stop] > 0) | (pairs[at_stop] >= 0), even[at_stop], 0)
    time = np.maximum(2 * kept.sum(1) + rest - 1, 1 / np.log10(chains * n))
    return np.where(total[:, 0] > 0, chains * n / time, chains * n)

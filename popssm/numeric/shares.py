"""Sharing a number of animals among groups, which lie along the first axis.

Whole numbers are shared exactly as whole animals are. A continuous amount is taken as the nearest
number of equal pieces, so that the shares have the same means, nearly the same variances and the
same range, and a rare stage is still often empty.
"""

import numpy as np

from popssm.language.operations import Array

_MOST_PIECES = 9e8  # that NumPy's hypergeometric draws can take


def binomial(n: Array, p: Array, rng: np.random.Generator) -> Array:
    pieces = _pieces(n)
    drawn = rng.binomial(pieces, np.clip(np.nan_to_num(p), 0, 1))
    return drawn * (np.maximum(n, 0) / np.maximum(pieces, 1))


def poisson(mean: Array, rng: np.random.Generator) -> Array:
    drawn = np.clip(np.nan_to_num(mean), 0, 1e15)
    return np.where(mean > drawn, mean, rng.poisson(drawn))


def multinomial(means: Array, total: Array, rng: np.random.Generator) -> Array:
    """Poisson numbers, given their sum."""
    means = np.maximum(np.nan_to_num(means, posinf=0), 0)
    left, rest = (pieces := _pieces(total)), np.cumsum(means[::-1], 0)[::-1]
    drawn = np.empty(means.shape)
    for index in range(len(means) - 1):
        drawn[index] = taken = rng.binomial(left, _ratio(means[index], rest[index]))
        left = left - taken
    drawn[-1] = left
    return drawn * (total / np.maximum(pieces, 1))


def survivors(sizes: Array, total: Array, rng: np.random.Generator) -> Array:
    """Binomial numbers with one p, given their sum: a multivariate hypergeometric draw."""
    everyone = sizes.sum(0)
    herd = np.maximum(everyone / _MOST_PIECES, 1)  # past the limit, a piece is several animals
    pieces, share = _pieces(sizes / herd), _ratio(total, everyone)
    rest = pieces.sum(0)
    wanted = np.clip(share, 0, 1) * rest
    left = np.minimum(np.floor(wanted + rng.uniform(1e-6, 1 - 1e-6, rest.shape)), rest).astype(int)
    drawn = np.empty(sizes.shape)
    for index, own in enumerate(pieces[:-1]):
        rest = rest - own
        drawn[index] = taken = rng.hypergeometric(own, rest, left)
        left = left - taken
    drawn[-1] = left
    drawn *= sizes / np.maximum(pieces, 1)
    if (herd > 1).any():
        drawn += (sizes * share - drawn) * (1 - herd**-0.5)
    # Unequal pieces miss the total a little. Scaling down the living or the dead keeps the range.
    got = drawn.sum(0)
    fewer_dead = sizes - (sizes - drawn) * _ratio(np.maximum(everyone - total, 0), everyone - got)
    return scaled(np.where(got < total, fewer_dead, drawn), total)


def scaled(sizes: Array, total: Array) -> Array:
    """In the same proportions, with this sum. Sizes that are all zero become equal."""
    sizes = np.maximum(sizes, 0)
    got = sizes.sum(0)
    return np.where(got == 0, total / len(sizes), sizes * (total / got))


def _pieces(amount: Array) -> np.ndarray:
    amount = np.clip(np.nan_to_num(amount), 0, 1e15)
    return np.maximum(np.rint(amount), amount > 1e-9).astype(int)


def _ratio(part: Array, whole: Array) -> Array:
    return np.nan_to_num(part / whole, posinf=0, neginf=0)

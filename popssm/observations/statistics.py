"""Statistics of counts that several kinds of data share."""

import numpy as np

from popssm.language.distribution import PROBABILITY, RULES
from popssm.language.operations import Array


def freeman_tukey(counts: Array, expected: Array) -> Array:
    return np.square(np.sqrt(counts) - np.sqrt(expected)).sum(-1)


def binomial_tails(seen: Array, mean: Array, variance: Array) -> Array:
    """The chances of less and of more, for the binomial with the moments of a sum of binomials."""
    from scipy.special import betainc

    def split(k: Array) -> Array:
        """The chances of fewer than k, and of k or more. The size need not be whole."""
        a, b = np.maximum(k, 1), np.maximum(mean / p - k + 1, 1e-12)
        return np.stack(
            [np.where(k == 0, 0, betainc(b, a, 1 - p)), np.where(k == 0, 1, betainc(a, b, p))]
        )

    with np.errstate(all="ignore"):
        p = np.clip(np.nan_to_num(1 - variance / mean), 1e-12, 1)
        return (split(seen) + split(seen + 1)) / 2


def weighted_logs(counts: np.ndarray, probabilities: Array) -> Array:
    """Zero where nobody is counted, and otherwise minus infinity for NaN."""
    with np.errstate(all="ignore"):
        terms = np.where(counts > 0, counts * np.log(probabilities), 0.0)
    return np.where(np.isnan(terms), -np.inf, terms)


def as_probability(value: Array) -> Array:
    """NaN where it is not one."""
    return np.where(RULES[PROBABILITY](value), np.clip(value, 0, 1), np.nan)

"""Rows of counts by class, and their multinomial or Dirichlet-multinomial probabilities.

Arrays of weights and shares are (..., row or 1, class). A blank class is left out of its row, which
leaves either distribution as it was among the others.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from popssm.language.operations import Array
from popssm.numeric.rows import Rows
from popssm.observations.statistics import weighted_logs


class Shares(NamedTuple):
    """Of the classes that each row tells apart, with NaN for an impossible weight."""

    chance: Array
    concentration: Array | None  # of those classes alone: (..., row or 1, 1)

    def inflation(self, total: Array) -> Array:
        """The variance of a count out of so many, over that of a binomial."""
        shape = self.concentration
        return np.ones(1) if shape is None else (total + shape) / (1 + shape)


@dataclass(frozen=True, eq=False)
class Classified:
    """`counts` is (row, class), with zero where a class is not `told` apart.

    A row stands for `n` alike. Its `coefficient` is the log of the multinomial one.
    """

    rows: Rows
    counts: Array
    told: np.ndarray
    coefficient: Array
    n: np.ndarray
    clustered: bool
    place: Callable[[int], str]  # of a row of the table
    given: Array  # the counts of the whole table, with NaN for blanks

    @classmethod
    def of(
        cls, rows: Rows, given: Array, clustered: bool, place: Callable[[int], str]
    ) -> "Classified":
        from scipy.special import gammaln

        own = given[rows.sheet.origin]
        counts, n = np.nan_to_num(own), np.ones(len(own), int)
        coefficient = gammaln(counts.sum(1) + 1) - gammaln(counts + 1).sum(1)
        return cls(rows, counts, ~np.isnan(own), coefficient, n, clustered, place, given)

    def __len__(self) -> int:
        return len(self.counts)

    @property
    def total(self) -> Array:
        return self.counts.sum(1, keepdims=True)

    def take(self, points: np.ndarray) -> "Classified":
        own = {x: getattr(self, x)[points] for x in ("counts", "told", "coefficient", "n")}
        return replace(self, rows=self.rows.take(points), **own)

    @cached_property
    def pooled(self) -> "Classified":
        """Within a year, multinomial rows with one set of chances add up. Others must be equal."""
        keys = [self.rows.year, *self.told.T, *(self.counts.T if self.clustered else ())]
        first, kind = self.rows.alike(*keys)
        if self.clustered:
            return replace(self.take(first), n=np.bincount(kind, minlength=len(first)))
        counts = np.zeros((len(first), self.counts.shape[1]))
        np.add.at(counts, kind, self.counts)
        coefficient = np.bincount(kind, self.coefficient, len(first)).astype(float)
        return replace(self.take(first), counts=counts, coefficient=coefficient)

    @cached_property
    def by_year(self) -> dict[int, "Classified"]:
        year = self.pooled.rows.year
        return {x: self.pooled.take(np.flatnonzero(year == x)) for x in np.unique(year).tolist()}

    def shares(self, weights: Array, concentration: Array | None) -> Shares:
        valid = ((weights >= 0) & (weights < np.inf)).all(-1, keepdims=True)
        if concentration is not None:
            valid = valid & (concentration > 0) & (concentration < np.inf)
        own = weights if self.told.all() else weights * self.told
        whole = own.sum(-1, keepdims=True)
        with np.errstate(all="ignore"):
            chance = np.where(valid, own / np.where(whole > 0, whole, 1), np.nan)
            if concentration is not None:
                concentration = concentration * whole / weights.sum(-1, keepdims=True)
        return Shares(chance, concentration)

    def log_lik(self, shares: Shares) -> Array:
        """Of one row of each kind: (..., row)."""
        chance, shape = shares
        if shape is None:
            return self.coefficient + weighted_logs(self.counts, chance).sum(-1)
        with np.errstate(all="ignore"):
            terms = _log_rising(shape * chance, self.counts).sum(-1)
            terms = terms - _log_rising(shape, self.total)[..., 0]
        return np.where(terms < np.inf, terms + self.coefficient, -np.inf)

    def drawn(self, shares: Shares, draws: int, rng: np.random.Generator) -> Array:
        """New counts with the same totals, one class after another: (draw, row, class)."""
        size = (draws, *self.counts.shape)
        chance = np.broadcast_to(shares.chance, size)
        known, new = np.nan_to_num(chance), np.zeros(size)
        left = np.broadcast_to(self.total[:, 0], size[:2]).astype(np.int64)
        for k in range(size[-1]):
            own, later = known[..., k], known[..., k + 1 :].sum(-1)
            p = own / np.where(own > 0, own + later, 1)
            if shares.concentration is not None:
                a, b = (np.nan_to_num(shares.concentration[..., 0]) * x for x in (own, later))
                both = (a > 0) & (b > 0)
                p = np.where(both, rng.beta(np.where(both, a, 1), np.where(both, b, 1)), p)
            new[..., k] = taken = rng.binomial(left, np.minimum(p, 1))
            left = left - taken
        return np.where(np.isnan(chance), np.nan, new)

    def errors(self, shares: Shares) -> tuple[Array, Array]:
        """Of each class among those from it on, which are uncorrelated: (..., cell)."""
        left, rest = (np.cumsum(x[..., ::-1], -1)[..., ::-1] for x in (self.counts, shares.chance))
        p = shares.chance / np.where(rest > 0, rest, 1)
        if shares.concentration is not None:
            shares = shares._replace(concentration=shares.concentration * rest)
        variance = left * p * (1 - p) * shares.inflation(left)
        free = self.told & (left > 0) & (np.cumsum(self.told[:, ::-1], 1)[:, ::-1] > 1)
        error, variance = np.broadcast_arrays(self.counts - left * p, variance)
        return error[..., free], variance[..., free]


def _log_rising(x: Array, n: Array) -> Array:
    """log(x (x + 1) ... (x + n - 1)), without loss of digits where x is large."""
    from scipy.special import betaln, gammaln

    some = np.maximum(n, 1)
    return np.where(n > 0, gammaln(some) - betaln(x, some), 0 * x)


def beta_binomial_tails(seen: float, total: float, mean: Array, variance: Array) -> Array:
    """The chances of less and of more, each with half that of the value, by matching moments."""
    from scipy.special import betaln

    if 2 * seen > total:
        return beta_binomial_tails(total - seen, total, total - mean, variance)[::-1]
    with np.errstate(all="ignore"):
        p = np.clip(mean / total, 1e-12, 1 - 1e-12)
        likeness = (variance / (total * p * (1 - p)) - 1) / max(total - 1, 1)
        shape = 1 / np.clip(likeness, 1e-7, 1 - 1e-9) - 1
        a, b, k = (shape * p)[:, None], (shape * (1 - p))[:, None], np.arange(seen)
        steps = np.log((total - k) * (k + a) / ((k + 1) * (total - k - 1 + b)))
        chances = np.exp(np.hstack([betaln(a, b + total) - betaln(a, b), steps]).cumsum(1))
    below = np.minimum(chances.sum(1) - chances[:, -1] / 2, 1)
    return np.stack([below, np.maximum(1 - below, chances[:, -1] / 2)])

"""A sparse precision matrix H, factored by eliminating many coordinates at a time.

Effects that share no record, such as those of different mothers, form a diagonal block, so they
go in one stage. What is left in the end, such as year effects, is factored as a dense matrix.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from popssm.errors import ModelError
from popssm.language.operations import Array

MOST_DENSE = 4000  # such a matrix has 128 MB, and a step needs about ten
_FEW, _LEAST_SHARE = 50, 0.05  # coordinates that are left, and of those that a stage must take


class _Stage(NamedTuple):
    own: np.ndarray  # positions among those that the stage before left
    rest: np.ndarray
    pivots: Array
    pulls: Any  # (own, rest): how far each falls, at its mode, when one of the rest rises
    among: Any  # the entries of the rest, before these were eliminated


class Eliminated:
    """Raises `LinAlgError` unless the matrix is positive definite."""

    def __init__(self, matrix: Any) -> None:
        self.matrix = left = sparse.csr_array(matrix)
        self._stages: list[_Stage] = []
        while left.shape[0] > _FEW:
            if not (left.diagonal() > 0).all():
                raise np.linalg.LinAlgError
            if (apart := _apart(left)).mean() < _LEAST_SHARE:
                break
            own, rest = np.flatnonzero(apart), np.flatnonzero(~apart)
            pivots, across = left.diagonal()[own], left[own][:, rest]
            pulls = sparse.csr_array(across.multiply(1 / pivots[:, None]))
            self._stages.append(_Stage(own, rest, pivots, pulls, left[rest][:, rest]))
            left = sparse.csr_array(self._stages[-1].among - across.T @ pulls)
        if left.shape[0] > MOST_DENSE:
            raise ModelError(
                f"The Laplace approximation would integrate out {left.shape[0]:,} effects that "
                f"depend on each other, and can take {MOST_DENSE:,}. Use model.fit(data)."
            )
        self._root = np.linalg.cholesky(left.toarray())
        self.log_det = 2 * float(np.log(self._root.diagonal()).sum())
        self.log_det += sum(float(np.log(stage.pivots).sum()) for stage in self._stages)

    def whitened(self, slopes: Array) -> Array:
        """V' times each row, where V V' is the inverse of H. Each coordinate keeps its place."""
        found, places = np.array(slopes.T), np.arange(slopes.shape[1])
        for own, rest, pivots, pulls, _ in self._stages:
            own, places = places[own], places[rest]
            found[places] -= pulls.T @ found[own]
            found[own] /= np.sqrt(pivots)[:, None]
        if len(places):
            found[places] = linalg.solve_triangular(self._root, found[places], lower=True)
        return found.T

    def moves(self, noise: Array) -> Array:
        """V times each row: draws with the precision H, if the noise is standard normal."""
        found, places = np.array(noise.T), [np.arange(noise.shape[1])]
        for stage in self._stages:
            places.append(places[-1][stage.rest])
        if len(rest := places.pop()):
            found[rest] = linalg.solve_triangular(self._root.T, found[rest])
        for stage, among in zip(self._stages[::-1], places[::-1], strict=True):
            own, rest = among[stage.own], among[stage.rest]
            found[own] = found[own] / np.sqrt(stage.pivots)[:, None] - stage.pulls @ found[rest]
        return found.T

    def solve(self, slopes: Array) -> Array:
        return self.moves(self.whitened(slopes))

    def covariance(self) -> Any:
        """The inverse of H, at least wherever H is not zero (Takahashi's equations)."""
        known = self._root
        if len(known):
            known = np.tril(linalg.lapack.dpotri(known, lower=True)[0])
            known += np.tril(known, -1).T
        for own, rest, pivots, pulls, among in self._stages[::-1]:
            across = sparse.csr_array(-(pulls != 0).multiply(pulls @ known))
            variances = 1 / pivots - across.multiply(pulls).sum(1)
            needed = sparse.csr_array((among != 0).multiply(known))
            blocks = [[sparse.diags(variances), across], [across.T, needed]]
            order = np.argsort(np.append(own, rest))
            known = sparse.csr_array(sparse.bmat(blocks, "csr"))[order][:, order]
        return sparse.csr_array(known)


def _apart(matrix: Any) -> np.ndarray:
    """Those with fewer neighbours than any neighbour has, so no two of them are neighbours."""
    ranks = np.diff(matrix.indptr) + np.random.default_rng(0).random(matrix.shape[0])
    return np.asarray(ranks == np.minimum.reduceat(ranks[matrix.indices], matrix.indptr[:-1]))


def as_entries(matrix: Any) -> Array:
    """Rows, columns and values, as one array that can be saved."""
    found = sparse.coo_array(matrix)
    return np.array([found.row, found.col, found.data], float)


def from_entries(entries: Array, size: int) -> Any:
    return sparse.csr_array((entries[2], tuple(entries[:2].astype(int))), (size, size))

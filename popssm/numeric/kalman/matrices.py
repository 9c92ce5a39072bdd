"""The expressions of a Gaussian form, laid out as vectors and matrices.

Arrays begin with the axes (draw, block). Sites that do not interact are a block each. Otherwise
there is one block, in which each slot takes one place for every site.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from popssm.language.expressions import ZERO
from popssm.language.operations import Array
from popssm.numeric.scope import Scope
from popssm.steps.derivatives import JacobianBlock
from popssm.steps.flows import Count
from popssm.steps.linear import GaussianForm, Step


class StateLayout:
    def __init__(self, form: GaussianForm, draws: int, sites: int) -> None:
        self.slots, self.draws, self.sites = form.slots, draws, sites
        self.blocks, self.width = (1, sites) if form.joint else (sites, 1)

    def place(self, position: int) -> slice:
        return slice(position * self.width, (position + 1) * self.width)

    def blocked(self, value: Array) -> Array:
        """A value by draw and site, as (draw, block, place)."""
        spread = np.broadcast_to(value[:, 0, 0], (self.draws, self.sites))
        return spread.reshape(self.draws, self.blocks, self.width)

    def vector(self, values: Sequence[Array]) -> Array:
        return np.concatenate([self.blocked(value) for value in values], -1)

    def states(self, vector: Array) -> dict[Count, Array]:
        """The inverse of `vector`, for one value of each slot."""
        shape = (self.draws, 1, 1, self.sites)
        return {s: vector[..., self.place(i)].reshape(shape) for i, s in enumerate(self.slots)}

    def matrix(
        self, scope: Scope, rows: Sequence[Mapping[Any, JacobianBlock]], columns: Sequence[Count]
    ) -> Array:
        width, places = self.width, {key: self.place(j) for j, key in enumerate(columns)}
        matrix = np.zeros((self.draws, self.blocks, len(rows) * width, len(columns) * width))
        for i, row in enumerate(rows):
            for key, slope in row.items():
                block = matrix[..., self.place(i), places[key]]
                if slope.own != ZERO:
                    np.einsum("...ii->...i", block)[:] = self.blocked(scope(slope.own))
                if slope.cross != ZERO:
                    block += scope(slope.cross)
        return matrix

    def noise_root(self, scope: Scope, step: Step) -> Array:
        """A matrix B with B B' = Q."""
        return self.rooted(scope, step, self.matrix(scope, [*step.spread.values()], [*step.noise]))

    def rooted(self, scope: Scope, step: Step, spread: Array) -> Array:
        """The same, from G."""
        root = spread.copy()
        for j, variance in enumerate(step.noise.values()):
            columns = root[..., self.place(j)]
            if variance.cross == ZERO:
                columns *= np.sqrt(self.blocked(scope(variance.own)))[..., None, :]
            else:
                columns[:] = columns @ _root(scope(variance.cross))
        if step.independent:
            return np.sqrt(np.square(root).sum(-1, keepdims=True)) * np.eye(root.shape[-2])
        return root


def _root(covariance: Array) -> Array:
    """A square root that allows for a singular covariance, as that of a multinomial is."""
    finite = np.isfinite(covariance).all((-1, -2), keepdims=True)
    covariance = np.where(finite, covariance, 0)
    with suppress(np.linalg.LinAlgError):  # many times quicker, unless rounding defeats it
        nudge = 1e-13 * covariance.max((-1, -2), keepdims=True) + 1e-100
        root = np.linalg.cholesky(covariance + nudge * np.eye(covariance.shape[-1]))
        return np.where(finite, root, np.nan)
    values, vectors = np.linalg.eigh(covariance)
    return np.where(finite, vectors * np.sqrt(np.maximum(values, 0))[..., None, :], np.nan)


def times(matrix: Array, vector: Array) -> Array:
    return np.einsum("...ij,...j->...i", matrix, vector)


def dot(a: Array, b: Array) -> Array:
    return np.einsum("...i,...i->...", a, b)


def outer(a: Array, b: Array) -> Array:
    return np.einsum("...i,...j->...ij", a, b)


def transposed(matrix: Array) -> Array:
    # A contiguous copy keeps NumPy's products of many small matrices on their quick path.
    return np.ascontiguousarray(matrix.swapaxes(-1, -2))

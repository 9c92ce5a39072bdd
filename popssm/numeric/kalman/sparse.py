"""The tangents of a life cycle with many stages, a vector of stages at a time."""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from popssm.language.expressions import ZERO, Expr, sqrt
from popssm.language.operations import Array
from popssm.numeric.kalman.matrices import StateLayout, outer, times, transposed
from popssm.numeric.kalman.tangents import Tangents, Transition
from popssm.numeric.scope import Scope, States
from popssm.steps.flows import Flow
from popssm.steps.linear import GaussianForm, Measurement
from popssm.steps.sparse import Cells, SparseStep, stacked_cells, stacked_row
from popssm.steps.stacks import Joined, Numbers, Some, Stacks, Summed


class VectorScope(Scope):
    """The entries of a vector lie along the third axis."""

    def at(self, year: int, states: States | None = None) -> "VectorScope":
        scope = VectorScope(self.frame, self.values, states)
        scope.year, scope._parent = year, self._whole
        return scope

    def _compute(self, node: Expr) -> Array:
        if self._borrows(node) or not isinstance(node, Numbers | Some | Summed | Joined):
            return super()._compute(node)
        if isinstance(node, Numbers):
            return np.reshape(node.values, (1, 1, -1, 1))
        if isinstance(node, Some):
            return self.known[node.vector].take(node.places, -2)
        if isinstance(node, Summed):
            return self.known[node.vector].sum(-2, keepdims=True)
        pieces = [(places, self.known[piece]) for places, piece in node.pieces]
        draws, _, _, sites = np.broadcast_shapes(
            (1, 1, 1, 1), *(x[:, :, :1].shape for _, x in pieces)
        )
        whole = np.zeros((draws, 1, node.size, sites))
        for places, value in pieces:
            whole[:, :, places] = value
        return whole


class Entries(NamedTuple):
    """A matrix, by its entries that are not zero."""

    rows: np.ndarray
    columns: np.ndarray
    values: Array


@dataclass(frozen=True)
class SparseTransition:
    """A = S + U R, where S is in `bands`, R holds the `weights` of the sums, and U their `effects`.

    The rows of `spread` and `noise` are the slots, and then the sums.
    """

    bands: list[tuple[np.ndarray, Array]]
    weights: Array
    effects: Array
    noise: Entries  # one half of its covariance
    spread: Entries  # a root of that

    @property
    def slopes(self) -> Array:
        slopes = self.effects @ self.weights
        for sources, scale in self.bands:
            slopes[..., np.arange(len(sources)), sources] += scale
        return slopes

    @property
    def noise_root(self) -> Array:
        (rows, columns, values), (*lead, size, sums) = self.spread, self.effects.shape
        root = np.zeros((*lead, size + sums, columns.max() + 1))
        root[..., rows, columns] = values
        return root[..., :size, :] + self.effects @ root[..., size:, :]

    def predicted(self, covariance: Array) -> Array:
        (rows, columns, values), (*lead, size, sums) = self.noise, self.effects.shape
        summed, edge = columns >= size, np.zeros((*lead, sums, size + sums))
        edge[..., columns[summed] - size, rows[summed]] = values[..., summed]
        edge[..., size:] += np.tril(edge[..., size:], -1).swapaxes(-1, -2)
        with_state = self.weights @ covariance
        among = with_state @ transposed(self.weights) + edge[..., size:]
        effects = transposed(self.effects)
        half = edge[..., :size] + among @ effects / 2
        for sources, scale in self.bands:
            half += scale[..., None, :] * with_state[..., sources]
        both = np.concatenate([half, effects], -2)
        result = transposed(both) @ np.concatenate([effects, half], -2)
        flat = covariance.reshape(*lead, -1)
        for left, up in self.bands:
            for right, across in self.bands:
                block = flat.take(left[:, None] * size + right, -1)
                block *= outer(up, across)
                result += block
        rows, columns, values = rows[~summed], columns[~summed], values[..., ~summed]
        result[..., rows, columns] += values
        result[..., columns, rows] = result[..., rows, columns]
        return result

    def simulated(self, error: Array, rng: np.random.Generator) -> Array:
        (rows, columns, values), (*lead, size, sums) = self.spread, self.effects.shape
        standard = rng.standard_normal((*lead, columns.max() + 1))
        noise = _added_at(values * standard[..., columns], rows, size + sums)
        totals = times(self.weights, error) + noise[..., size:]
        banded = sum(scale * error[..., sources] for sources, scale in self.bands)
        return banded + noise[..., :size] + times(self.effects, totals)

    def back(self, vector: Array) -> Array:
        totals = times(self.effects.swapaxes(-1, -2), vector)
        banded = sum(_added_at(x * vector, sources, len(sources)) for sources, x in self.bands)
        return banded + times(self.weights.swapaxes(-1, -2), totals)


class SparseTangents(Tangents):
    def __init__(
        self, form: GaussianForm, layout: StateLayout, whole: Scope, step: SparseStep
    ) -> None:
        super().__init__(form, layout, VectorScope(whole.frame, whole.values))
        self._step, self._vectors = step, _vectors(form, step)

    def step(self, year: int, state: Array) -> tuple[Array, Transition]:
        scope, step, vectors = self._at(year, state), self._step, self._vectors
        bands = [(np.array(x.sources), self._value(scope, x.slopes)) for x in step.bands]
        weights = np.zeros((*state.shape[:-1], len(step.sums), state.shape[-1]))
        effects = transposed(weights).copy()
        for number, one in enumerate(step.sums):
            weights[..., number, :] = self._value(scope, vectors.weights[number])
            if one.effect is None:
                effects[..., one.place, number] = 1
            else:
                effects[..., number] = self._value(scope, one.effect)
        noise, spread = (
            Entries(np.array(x.rows), np.array(x.columns), self._value(scope, x.values))
            for x in (vectors.noise, vectors.spread)
        )
        transition = SparseTransition(bands, weights, effects, noise, spread)
        return self._value(scope, step.mean).copy(), transition

    def survey(self, measurement: Measurement, year: int, state: Array) -> tuple[Array, Array]:
        scope, (mean, slopes, _) = self._at(year, state), self._vectors.surveys[measurement]
        return self._value(scope, mean), self._value(scope, slopes)[..., None, :]

    def error(self, measurement: Measurement, year: int, state: Array) -> Array:
        return self._value(self._at(year, state), self._vectors.surveys[measurement][2])

    def _at(self, year: int, state: Array) -> Scope:
        return self.whole.at(year, {self._step.stacks.state: state.swapaxes(-1, -2)[:, None]})

    def _value(self, scope: Scope, expr: Expr) -> Array:
        """As (draw, block, entry)."""
        value = scope(expr)[:, 0].swapaxes(-1, -2)
        return np.broadcast_to(value, (self.layout.draws, self.layout.blocks, value.shape[-1]))


class _Vectors(NamedTuple):
    weights: list[Expr]
    noise: Cells
    spread: Cells
    surveys: dict[Measurement, tuple[Expr, Expr, Expr]]  # the mean, slopes and error variance


@lru_cache(maxsize=16)
def _vectors(form: GaussianForm, step: SparseStep) -> _Vectors:
    """What NumPy needs besides the vectors that Stan has."""
    slots, stacks, whole = form.slots, step.stacks.copy(), step.extended
    places = {slot: place for place, slot in enumerate(slots)}
    places |= {one.key: len(slots) + number for number, one in enumerate(step.sums)}
    noise = {(0, 0): ZERO}
    for (a, b), block in whole.covariances().items():
        noise[min(places[a], places[b]), max(places[a], places[b])] = block.own
    if whole.independent:
        spread = {cell: sqrt(variance) for cell, variance in noise.items()}
    else:
        flows = {flow: number for number, flow in enumerate(whole.noise)}
        spread = {(0, 0): ZERO} | {
            (places[to], flows[flow]): slope.own * sqrt(whole.noise[flow].own)
            for to, row in whole.spread.items()
            for flow, slope in row.items()
            if isinstance(flow, Flow)
        }
    own, surveys = Stacks(slots), {}
    for one in form.measurements:
        slopes = stacked_row(own, slots, one.slopes, "slopes")
        surveys[one] = own.scalar(one.mean), slopes, own.scalar(one.variance)
    return _Vectors(
        [stacked_row(stacks, slots, one.weights, "weights") for one in step.sums],
        stacked_cells(stacks, noise, "noise"),
        stacked_cells(stacks, spread, "spread"),
        surveys,
    )


def _added_at(values: Array, places: np.ndarray, size: int) -> Array:
    """For each of `size` places, the sum of the values that go there."""
    lead = values.shape[:-1]
    cells = np.arange(np.prod(lead))[:, None] * size + places
    sums = np.bincount(cells.ravel(), values.ravel(), len(cells) * size)
    return np.asarray(sums, float).reshape(*lead, size)

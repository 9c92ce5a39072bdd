"""The forward algorithm for marked animals, in NumPy.

Given its history so far, an animal has a chance of being alive in each state, and of being dead.
These give the chances of its next outcome, and the outcome updates them. So one recursion serves
both the likelihood, which reads the outcomes, and a simulation, which draws them.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from popssm.language.expressions import ZERO, Expr
from popssm.language.node import nodes_in
from popssm.language.operations import Array
from popssm.numeric.rows import on_rows
from popssm.numeric.scope import Scope, some_draws
from popssm.observations.m_array import Ages, at_age
from popssm.observations.statistics import as_probability
from popssm.observations.tracks import Tracks
from popssm.steps.rows import RowColumn, row_leaves

_AT_ONCE = 250_000  # numbers in the arrays of a batch of draws
_ROUNDING = 1e-15  # what chances that sum to one may seem to leave


class Scheme(NamedTuple):
    """A model's rates by state. A rate that it lacks is zero.

    `initial` and `shares`, the chances of the codes given a capture, are empty if an animal's first
    code tells its state.
    """

    initial: list[Ages]
    shares: list[list[Ages]]
    survival: list[Ages]
    moves: Mapping[tuple[int, int], Ages]  # to other states
    leaves: list[bool]  # whether none stays
    reporting: list[Ages]
    events: list[list[Ages]]  # by state and code


class Chances:
    """Every rate in every cell, as (..., cell, draw). One more cell is for nobody looking.

    They are NaN where a rate is no probability.
    """

    def __init__(self, scheme: Scheme, tracks: Tracks, scope: Scope, draws: int) -> None:
        self.tracks, self.draws, self._scope = tracks, draws, scope
        self._tables: dict[tuple[str, Ages], Array] = {}
        self.survival = self._stacked("survival", scheme.survival)
        if tracks.found.unequal:
            self.survival[:, :-1] **= tracks.lengths[:, None]
        self.reporting = self._stacked("reporting", scheme.reporting)
        self.moves = {pair: self.table("transition", x) for pair, x in scheme.moves.items()}
        for state in {origin for origin, _ in scheme.moves}:
            rest = _rest(sum(x for (origin, _), x in self.moves.items() if origin == state))
            self.moves[state, state] = rest * (not scheme.leaves[state])
        self.events = self._outcomes("detection", scheme.events)
        self.first = None
        if scheme.initial:
            initial = self._stacked("initial", scheme.initial)
            self.first = initial[:, None] * self._outcomes("initial", scheme.shares)
            self.first[:, 0] = 0
        tables = [self.survival, self.reporting, self.events, self.first, *self.moves.values()]
        faults = (np.isnan(x).reshape(-1, draws).any(0) for x in tables if x is not None)
        self.possible = ~np.any(list(faults), 0)

    def table(self, role: str, rate: Ages) -> Array:
        if (role, rate) not in self._tables:
            cells = self.tracks.cells[role]
            table, start = np.zeros((len(cells) + 1, self.draws)), 0
            for age, rows in zip(cells.ages, cells.rows, strict=True):
                if (expr := at_age(rate, age)) != ZERO and len(rows):
                    value = on_rows(self._scope, rows, [expr])(expr)[..., 0, 0]
                    table[start : start + len(rows)] = as_probability(value).T
                start += len(rows)
            self._tables[role, rate] = table
        return self._tables[role, rate]

    def _stacked(self, role: str, rates: list[Ages]) -> Array:
        return np.stack([self.table(role, rate) for rate in rates])

    def _outcomes(self, role: str, rates: list[list[Ages]]) -> Array:
        """(state, outcome, cell, draw), for the living."""
        codes = np.stack([self._stacked(role, own) for own in rates])
        unseen = _rest(codes.sum(1, keepdims=True))
        return np.concatenate([unseen, codes, np.zeros_like(unseen)], 1)


def _rest(total: Any) -> Array:
    rest = as_probability(1 - total)
    return np.where(rest < _ROUNDING, 0, rest)


def flattened(scope: Scope, roots: list[Expr]) -> tuple[tuple[int, ...], dict[Any, Array]]:
    """The shape of a scope's draws, and all that rates by row read from it, on a single axis."""
    leaves = {x: scope(x) for x in row_leaves(roots) if not isinstance(x, RowColumn)}
    shape = np.broadcast_shapes((1,), *(x.shape[:-3] for x in leaves.values()))
    for leaf, x in leaves.items():
        whole = x if x[..., 0, 0, 0].size == 1 else np.broadcast_to(x, shape + x.shape[-3:])
        leaves[leaf] = whole.reshape(-1, *x.shape[-3:])
    return shape, leaves


def batches(
    scheme: Scheme, tracks: Tracks, scope: Scope, draws: int = 0, width: int = 0
) -> Iterator[Chances]:
    """A few draws at a time, to bound the memory. The caller keeps `width` numbers for each."""
    shape, leaves = flattened(scope, list(nodes_in(tuple(scheme))))  # type: ignore[arg-type]
    draws = draws or int(np.prod(shape))
    longest = max(len(tracks), *map(len, tracks.cells.values()))
    size = max(_AT_ONCE // max(longest * len(scheme.survival), width, 1), 8)
    for start in range(0, draws, size):
        part = Scope(scope.frame, {}, some_draws(leaves, slice(start, start + size)))
        yield Chances(scheme, tracks, part, min(size, draws - start))


@dataclass
class Followed:
    """Groups of `n` animals with one past, each at an occasion of its own.

    Chances end in (group, draw). In a simulation each group belongs to one `draw`, and that axis
    has length one.
    """

    animal: np.ndarray  # in the tracks
    draw: np.ndarray | None
    serial: np.ndarray  # among the groups that set out
    n: np.ndarray
    occasion: np.ndarray
    released: np.ndarray  # the occasion at which it was last seen
    code: np.ndarray  # its code then
    earlier_code: np.ndarray  # and the time before, or 0
    trapped: np.ndarray  # whether it was seen when it was last looked for
    alive: Array  # by state
    dead: Array

    def take(self, groups: np.ndarray) -> "Followed":
        leading = np.array_equal(groups, np.arange(len(groups)))  # which needs no copy

        def part(x: Any) -> Any:
            if x is None or x.ndim == 1:
                return x if x is None else x[groups]
            return x[..., : len(groups), :] if leading else x.take(groups, -2)

        return Followed(**{name: part(x) for name, x in vars(self).items()})


class Step(NamedTuple):
    """What became of each group at its occasion. At first capture, `released` is that occasion."""

    groups: Followed
    outcome: np.ndarray
    chance: Array  # of that outcome, given the past
    every: Array | None  # the same for every outcome
    lost: np.ndarray | int = 0  # how many of each group were not released


def follow(chances: Chances, every: bool = False) -> Iterator[Step]:
    """The real histories: all the first captures, then all the next occasions, and so on."""
    tracks = chances.tracks
    groups, start = _marked(chances, np.arange(len(tracks)), None, tracks.n), True
    while len(groups.n):
        outcome = tracks.outcome[groups.animal, groups.occasion]
        groups, found = (groups, None) if start else _survived(chances, groups)
        random = not start or chances.first is not None
        all_ = _predicted(chances, groups, found) if every and random else None
        chance = _condition_on(chances, groups, found, outcome)
        if random:
            yield Step(groups, outcome, chance, all_)
        groups, start = _moved_on(tracks, groups, outcome, True), False


def simulated(
    chances: Chances,
    rng: np.random.Generator,
    singly: bool = False,
    every: bool = False,
) -> Iterator[Step]:
    """New histories, in the draws that are possible. Recaptures are lost as real ones were.

    Unless they go `singly`, like animals stay together until their outcomes part them. Unless
    `every` chance is wanted, animals that die unnoticed are followed no further.
    """
    tracks, draws = chances.tracks, np.flatnonzero(chances.possible)
    animal = np.repeat(np.arange(len(tracks)), tracks.n if singly else tracks.n > 0)
    n = np.ones(len(animal), int) if singly else tracks.n[animal]
    tiled = np.tile(animal, len(draws)), draws.repeat(len(animal)), np.tile(n, len(draws))
    groups, start = _marked(chances, *tiled), True
    while len(groups.n):
        groups, found = (groups, None) if start else _survived(chances, groups)
        outcome, all_ = tracks.outcome[groups.animal, groups.occasion], None
        if not start or chances.first is not None:
            all_ = _predicted(chances, groups, found)
            parents, outcome, n = _drawn(groups.n, all_[..., 0], rng)
            if parents is not None:
                groups, all_ = replace(groups.take(parents), n=n), all_[:, parents]
                found = None if found is None else found[parents]
        chance = _condition_on(chances, groups, found, outcome)
        lost = np.zeros(len(outcome), int)
        if not start and tracks.losses.any():
            caught = np.flatnonzero((outcome > 0) & (outcome < tracks.dead))
            lost[caught] = rng.binomial(groups.n[caught], tracks.losses[groups.occasion[caught]])
        if all_ is not None:
            yield Step(groups, outcome, chance, all_, lost)
        groups = replace(groups, n=groups.n - lost)
        if not every and not start:
            living = groups.alive.sum(0)
            groups.n = _thinned(groups.n, living[:, 0], rng)
            groups.alive, groups.dead = groups.alive / np.maximum(living, 1e-300), 0 * living
        going = (groups.n > 0) & (outcome != tracks.dead)
        groups, start = _moved_on(tracks, groups, outcome, going), False


def _marked(
    chances: Chances, animal: np.ndarray, draw: np.ndarray | None, n: np.ndarray
) -> Followed:
    first, size = chances.tracks.first[animal], len(animal)
    alive = np.zeros((len(chances.survival), size, chances.draws if draw is None else 1))
    none = np.zeros(size, np.int16)
    past = first, first, none, none, none > 0
    return Followed(animal, draw, np.arange(size), n, *past, alive, alive[0])


def _lookup(chances: Chances, groups: Followed, role: str) -> Callable[..., Array]:
    """A function from a table of this role, and perhaps outcomes, to each group's values."""
    cells, at = chances.tracks.cells[role], (groups.animal, groups.occasion)
    cell = cells.at[at]
    if cells.if_just_seen is not None:
        cell = np.where(groups.trapped, cells.if_just_seen[at], cell)
    cell = np.where(cell < 0, len(cells), cell).astype(np.intp)

    def look(table: Array, outcome: np.ndarray | None = None) -> Array:
        index = cell
        if outcome is not None:
            index = cell + outcome.astype(np.intp) * table.shape[-2]
            table = table.reshape(len(table), -1, chances.draws)
        if groups.draw is None:
            return table.take(index, -2)
        flat = table.reshape(*table.shape[:-2], -1, 1)
        return flat.take(index * chances.draws + groups.draw, -2)

    return look


def _survived(chances: Chances, groups: Followed) -> tuple[Followed, Array]:
    """The groups at the end of an interval, and apart from them the chance of being found dead."""
    living = groups.alive * _lookup(chances, groups, "survival")(chances.survival)
    dying = groups.alive - living
    dead, found = groups.dead + dying.sum(0), np.zeros(groups.dead.shape)
    if len(chances.tracks.cells["reporting"]):
        found = (dying * _lookup(chances, groups, "reporting")(chances.reporting)).sum(0)
        dead = np.maximum(dead - found, 0)
    arrived = living
    if chances.moves:
        look, arrived = _lookup(chances, groups, "transition"), living.copy()
        arrived[[origin for origin, to in chances.moves if origin == to]] = 0
        for (origin, to), table in chances.moves.items():
            arrived[to] += living[origin] * look(table)
    return replace(groups, alive=arrived, dead=dead), found


def _predicted(chances: Chances, groups: Followed, found: Array | None) -> Array:
    """(outcome, group, draw). At first capture nothing can have been `found`."""
    if found is None:
        return _lookup(chances, groups, "initial")(chances.first).sum(0)
    every = (groups.alive[:, None] * _lookup(chances, groups, "detection")(chances.events)).sum(0)
    every[0] += groups.dead
    every[-1] = found
    return every


def _condition_on(
    chances: Chances, groups: Followed, found: Array | None, outcome: np.ndarray
) -> Array:
    """The chance of the outcomes. The groups are updated in place."""
    alive, dead = groups.alive, groups.dead
    if found is not None:
        alive = alive * _lookup(chances, groups, "detection")(chances.events, outcome)
        dead = dead * (outcome == 0)[:, None]
        if (recovered := outcome == chances.tracks.dead).any():
            dead[recovered] = found[recovered]
    elif chances.first is not None:
        alive = _lookup(chances, groups, "initial")(chances.first, outcome)
    else:
        alive = alive + (np.arange(1, len(alive) + 1)[:, None] == outcome)[..., None]
    chance = alive.sum(0) + dead
    scale = 1 / (chance + 1e-300)
    alive *= scale
    groups.alive, groups.dead = alive, dead * scale
    return chance


def _moved_on(
    tracks: Tracks, groups: Followed, outcome: np.ndarray, going: np.ndarray | bool
) -> Followed:
    seen = (outcome > 0) & (outcome < tracks.dead)
    later = replace(
        groups,
        occasion=groups.occasion + 1,
        released=np.where(seen, groups.occasion, groups.released),
        code=np.where(seen, outcome, groups.code),
        earlier_code=np.where(seen, groups.code, groups.earlier_code),
        trapped=seen | (groups.trapped & (tracks.found.events[groups.animal, groups.occasion] < 0)),
    )
    return later.take(np.flatnonzero(going & (groups.occasion < tracks.end[groups.animal])))


def _drawn(
    n: np.ndarray, chances: Array, rng: np.random.Generator
) -> tuple[np.ndarray | None, np.ndarray, np.ndarray]:
    """The groups that outcomes part them into: the parent, unless none parts; outcome; size."""
    if n.max() == 1:
        edges = np.cumsum(chances, 0)
        return None, (rng.random(len(n)) * edges[-1] >= edges[:-1]).sum(0), n
    # The last outcome takes up any rounding, so it must be one that is possible.
    order = np.argsort(chances.T, 1)
    shares = np.take_along_axis(chances.T / chances.sum(0)[:, None], order, 1)
    counts = rng.multinomial(n, shares)
    parents, ranks = np.nonzero(counts)
    return parents, order[parents, ranks], counts[parents, ranks]


def _thinned(n: np.ndarray, chance: Array, rng: np.random.Generator) -> np.ndarray:
    if n.max() == 1:
        return n * (rng.random(len(n)) < chance)
    return rng.binomial(n, np.minimum(chance, 1))

"""Marked animals one by one, for rates that differ between them.

Animals are pooled only if they are alike in their histories and in every column that the model
reads, so the cost follows what the model tells apart.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from popssm.data import cells
from popssm.data.covariates import Covariates, Timing, Varying, carried, covariates
from popssm.data.events import NO_EFFORT, UNSEEN, Events, read_events
from popssm.data.histories import Details, Histories
from popssm.data.intervals import elapsed, whole_years
from popssm.data.occasions import AGE, INDIVIDUAL, OCCASION, SINCE, TRAP, AnimalSheet
from popssm.data.records.records import Records
from popssm.data.table import SITE_NAMES, Column, Table, distinct_rows
from popssm.errors import DataError, unknown

__all__ = ["NO_EFFORT", "UNSEEN", "Individuals", "as_item", "read_individuals"]


@dataclass(frozen=True, eq=False)
class _Source:
    """What all the animals of a data set share, whichever are selected."""

    item: Histories | Records
    known: Covariates
    timing: Timing
    table: Table
    varying: Mapping[str, Varying]
    computed: frozenset[str]
    ages: np.ndarray | None  # at marking
    kinds: np.ndarray  # for each row, the first like it, or -1 if it is left out
    ends: np.ndarray  # and the `end` of its real history


@dataclass(frozen=True, eq=False)
class Individuals:
    """`n[i]` animals, like that of the row `origin[i]`, have `events[i]` at the occasions.

    An event is `UNSEEN`, `NO_EFFORT`, or a position among the `codes` counted from 1. `dead` is 1
    in the interval in which an animal was found dead, and may be `NO_EFFORT` too. Interval k runs
    for `lengths[k]` years from occasion k, and both take the rates of `years[k]`. With dead
    recoveries, a last occasion without effort closes the last interval.
    """

    years: np.ndarray
    lengths: np.ndarray
    sampled: np.ndarray  # the occasions with effort for any animal
    reported: np.ndarray  # and the intervals in which any could be found dead
    codes: tuple[str, ...]
    events: np.ndarray
    dead: np.ndarray | None
    lost: np.ndarray
    n: np.ndarray
    origin: np.ndarray
    _source: _Source

    def __len__(self) -> int:
        return len(self.n)

    @property
    def table(self) -> Table:
        return self._source.table

    @property
    def source(self) -> str:
        return self.table.source

    @property
    def unequal(self) -> bool:
        return bool((self.lengths != 1).any())

    @cached_property
    def first(self) -> np.ndarray:
        """The occasion of marking."""
        return (self.events > 0).argmax(axis=1)

    @cached_property
    def last(self) -> np.ndarray:
        """The last occasion at which each was seen alive."""
        return len(self.years) - 1 - (self.events[:, ::-1] > 0).argmax(axis=1)

    @cached_property
    def end(self) -> np.ndarray:
        """The occasion after which nothing more could happen to each."""
        end = np.where(self.lost, self.last, len(self.years) - 1)
        if self.dead is None:
            return end
        return np.where((self.dead > 0).any(axis=1), (self.dead > 0).argmax(axis=1) + 1, end)

    def place(self, animal: int) -> str:
        return self.table.place(int(self.origin[animal]))

    def spelt(self, animal: int) -> str:
        """A history as text, with spaces between the occasions if a code is long."""
        symbols = ["0", *(self.codes or ["1"]), "."]
        words = [symbols[event] for event in self.events[animal].tolist()]
        if self.dead is not None:
            words = [x + "01."[d] for x, d in zip(words, self.dead[animal].tolist(), strict=False)]
        return (" " * (max(map(len, symbols)) > 1)).join(words)

    def take(self, animals: np.ndarray) -> "Individuals":
        arrays = {name: getattr(self, name)[animals] for name in ("events", "lost", "n", "origin")}
        return replace(self, **arrays, dead=None if self.dead is None else self.dead[animals])

    def each(self) -> "Individuals":
        """Every animal by itself, with its own row, in the order of the kinds."""
        kinds, n = self._source.kinds, self._source.known.n
        position = np.full(len(kinds) + 1, -1)
        position[self.origin] = np.arange(len(self))
        kind = position[kinds]
        rows = np.flatnonzero(kind >= 0)
        rows = rows[np.argsort(kind[rows], kind="stable")]
        rows = rows.repeat(n[rows])
        return replace(self.take(kind[rows]), n=np.ones(len(rows), np.int64), origin=rows)

    def intervals(self, seen: int | None = None, whole: bool = False) -> AnimalSheet:
        """Each animal's intervals from its marking to its `end`, or else for the `whole` study."""
        animal, start = self._steps(whole)
        return self.sheet(animal, start, self._seen(animal, start, seen), whole)

    def occasions(self, seen: int | None = None, whole: bool = False) -> AnimalSheet:
        """The occasions that end those intervals. `seen` overrides the data's trap response."""
        animal, start = self._steps(whole)
        return self.sheet(animal, start + 1, self._seen(animal, start, seen), whole)

    def firsts(self) -> AnimalSheet:
        return self.sheet(np.arange(len(self)), self.first)

    def sheet(
        self,
        animal: np.ndarray,
        occasion: np.ndarray,
        seen: np.ndarray | int | None = 0,
        whole: bool = False,
    ) -> AnimalSheet:
        """If `whole`, a covariate keeps its last value once the real animal is dead or lost."""
        source, origin = self._source, self.origin[animal]
        since = (source.timing.time[occasion] - source.timing.time[self.first[animal]]).round(9)
        seen = self._seen(animal, np.maximum(occasion - 1, 0), seen) if seen is None else seen
        computed = {SINCE: since, OCCASION: occasion + 1.0, TRAP: 0 * since + seen}
        if source.ages is not None:
            computed[AGE] = (source.ages[origin] + since).round(9)
        varying = {
            name: carried(x, source.ends) if whole else x for name, x in source.varying.items()
        }
        sites = source.table.find(SITE_NAMES)
        return AnimalSheet(
            source.table,
            source.known.n,
            origin,
            self.years[occasion],
            {name: values for name, values in computed.items() if name in source.computed},
            animal=animal,
            occasion=occasion,
            since=whole_years(since),
            varying={name: (x.table, x.at[origin, occasion]) for name, x in varying.items()},
            site_doubt=source.known.doubts.get(sites.name, "") if sites else "",
        )

    def _steps(self, whole: bool) -> tuple[np.ndarray, np.ndarray]:
        k = np.arange(len(self.lengths))
        within = (k >= self.first[:, None]) & (whole | (k < self.end[:, None]))
        animal, start = np.nonzero(within)
        return animal, start

    def _seen(self, animal: np.ndarray, at: np.ndarray, seen: int | None) -> np.ndarray | int:
        return self.events[animal, at] > 0 if seen is None else seen


def read_individuals(
    item: Histories | Records,
    kind: str,
    where: Mapping[str, object] | None,
    codes: Sequence[str],
    columns: Collection[str],
    yearly: Collection[str],
) -> Individuals:
    """`columns` are the names that the model reads, of which those that are `yearly` may yield."""
    events, known = read_events(item, kind, where, codes), covariates(item)
    own = sorted(known.own(columns, yearly))
    for name in set(columns) - set(own):
        _refuse_unknown(known, name, yearly)
    computed = {name for name in own if known.computes(name)}
    if named := sorted(computed & set(INDIVIDUAL)):
        known = known.apart(named)
    idle = ~events.sampled if kind != "recoveries" else ~events.held
    first = events.marked[known.history]
    timing = Timing(events.years, elapsed(events.lengths), events.held, idle, first)
    table, varying = known.resolved(own, timing)
    ages = known.ages(timing) if AGE in computed else None

    position = np.full(len(events.marked), -1)
    position[events.chosen] = np.arange(len(events.chosen))
    rows = np.flatnonzero((position[known.history] >= 0) & (known.n > 0))
    history = position[known.history[rows]]
    fixed = [table.find([name]) for name in own if name not in varying] + [table.find(SITE_NAMES)]
    keys = [_patterns(events)[history], *(column.codes[rows] for column in fixed if column)]
    keys += [key for x in varying.values() for key in x.table.columns[0].codes[x.at[rows]].T]
    keys += [] if ages is None else [np.unique(ages[rows], return_inverse=True)[1]]
    heads, alike = distinct_rows(keys, len(rows))
    kinds = np.full(len(table), -1)
    kinds[rows], order = rows[heads][alike], np.argsort(heads)
    at = history[heads[order]]
    ends = np.full(len(table), len(events.years))
    found = Individuals(
        *(events.years, events.lengths, events.sampled, events.reported, tuple(codes)),
        events=events.live[at],
        dead=None if events.dead is None else events.dead[at],
        lost=events.lost[at],
        n=np.bincount(alike, known.n[rows]).astype(np.int64)[order],
        origin=rows[heads[order]],
        _source=_Source(
            item, known, timing, table, varying, frozenset(computed), ages, kinds, ends
        ),
    )
    ends[rows] = found.end[np.argsort(order)[alike]]
    return found


def _patterns(events: Events) -> np.ndarray:
    dead = () if events.dead is None else events.dead.T
    return distinct_rows([events.lost, *events.live.T, *dead], len(events.lost))[1]


def _refuse_unknown(known: Covariates, name: str, yearly: Collection[str]) -> None:
    if cells.match(name, list(yearly)) is not None:
        return
    names = [*known.table.names, *known.families, SINCE, TRAP, OCCASION, INDIVIDUAL[0]]
    hint = " A true age needs a column 'age_at_marking' or 'birth_year'." * (name == AGE)
    raise DataError(f"{known.table.source}: {unknown('column', name, names)}{hint}")


def as_item(parts: Sequence[Individuals]) -> Histories:
    """Animals from `each`, with new events, as histories that keep every covariate."""
    like, source = parts[0], parts[0]._source
    item, held = source.item, source.timing.held
    spelt = ["0", *(like.codes or ["1"]), "."]
    live = np.vstack([_dotted(x.events, x.sampled) for x in parts])[:, held] % len(spelt)
    years = item.years if isinstance(item, Histories) else None
    if like.dead is not None:
        dead = np.vstack([_dotted(x.dead, x.reported) for x in parts])[:, held[:-1]]
        if years:
            live, spelt = 3 * live + dead % 3, [x + y for x in spelt for y in "01."]
        else:
            spelt = [*spelt[:-1], *["1"] * ("1" not in spelt), "."]
            live[live == len(like.codes or "1") + 1] = len(spelt) - 1
            dead = np.array([0, spelt.index("1"), len(spelt) - 1])[dead]
            live = np.stack([live, dead], -1).reshape(len(live), -1)
    used, marks = np.unique(live, return_inverse=True)
    table = _kept(parts)
    labels = _group_labels(parts)
    each = np.arange(len(table))
    intervals = tuple(like.lengths.tolist()) if like.unequal else None
    return Histories(
        table.source,
        int(like.years[0]),
        years,
        tuple(spelt[i] for i in used),
        marks.reshape(live.shape).astype(np.min_scalar_type(len(used))),
        n=np.ones(len(table), np.int64),
        lost=np.concatenate([x.lost for x in parts]),
        rows=table.rows,
        groups=labels,
        layout="single" if like.dead is None else "pairs",
        intervals=intervals,
        details=Details(table, each, np.ones(len(table), np.int64)),
    )


def _dotted(events: np.ndarray | None, effort: np.ndarray) -> np.ndarray:
    assert events is not None
    return np.where(effort | (events > 0), events, NO_EFFORT).astype(np.int64)


def _group_labels(parts: Sequence[Individuals]) -> dict[str, np.ndarray]:
    histories = np.concatenate([x._source.known.history[x.origin] for x in parts])
    return {name: labels[histories] for name, labels in parts[0]._source.item.groups.items()}


def _kept(parts: Sequence[Individuals]) -> Table:
    """The animals' own columns, where those that vary in time have one for each occasion."""
    tables = [_own_table(part) for part in parts]
    names = dict.fromkeys(name for table in tables for name in table.names)
    columns = []
    for name in (name for name in names if all(name in table.names for table in tables)):
        pieces = [table.columns[table.names.index(name)] for table in tables]
        texts = np.concatenate([np.array(x.values, object)[x.codes] for x in pieces])
        columns.append(replace(Column.of_texts(name, texts), decimal=pieces[0].decimal))
    rows = np.concatenate([table.rows for table in tables])
    return Table(tables[0].source, tuple(columns), rows, said=None)


def _own_table(part: Individuals) -> Table:
    source = part._source
    known, timing = source.known, source.timing
    columns = {c.name: c.take(part.origin) for c in known.table.others()}
    stems = {known.stem(name) or name for name in source.varying}
    for stem in [*known.changing, *sorted(x for x in stems if not known.table.find([x]))]:
        family = known.families.get(cells.key(stem), {}) if stem not in known.changing else {}
        for name in (stem, *(column.name for column in family.values())):
            columns.pop(name, None)
        table, at = carried(known.over_time(stem, timing, stem), source.ends)
        by_year = len(set(timing.years.tolist())) == len(timing.years) and timing.years[0] >= 1000
        for k in range(len(timing.years)) if by_year else np.flatnonzero(timing.held):
            name = f"{stem}_{timing.years[k] if by_year else timing.held[: k + 1].sum()}"
            columns[name] = replace(table.columns[0].take(at[part.origin, k]), name=name)
    if known.counted_ages is not None:
        columns.pop(known.table.find([AGE]).name)  # type: ignore[union-attr]
        texts = [f"{age:g}" for age in known.counted_ages[part.origin]]
        columns["age_at_marking"] = Column.of_texts("age_at_marking", np.array(texts, object))
    return Table(known.table.source, tuple(columns.values()), known.table.rows[part.origin])

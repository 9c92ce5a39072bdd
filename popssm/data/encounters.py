"""Marked-animal data reduced to releases, and what next became of each.

Given its year, age and state at release, an animal's future does not depend on its past. So a
capture history falls apart into independent pieces, from each release to the next encounter, and
pieces that are alike need only be counted. The cost of a likelihood then does not depend on the
number of animals.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from popssm.data.table import distinct_rows
from popssm.errors import DataError, unknown

if TYPE_CHECKING:
    import pandas as pd

KINDS = ("recaptures", "recoveries", "live_dead", "multistate")
NEVER, ALIVE, DEAD = 0, 1, 2
ARRAYS = ("released", "age", "state", "fate", "year", "to_state", "n")


@dataclass(frozen=True, eq=False)
class Encounters:
    """`n[i]` animals were released in year `released[i]`, and next met with `fate[i]`.

    The fate is 0 (never encountered again; `year` is that of the release), 1 (seen alive in `year`,
    in `to_state`) or 2 (found dead between `year` and the next). `age` counts years since first
    marking. The study runs from `first` to `last`; nobody looked for live animals in the years
    `unsampled`, nor for dead ones in the intervals that start in the years `unreported`.
    """

    first: int
    last: int
    unsampled: frozenset[int]
    unreported: frozenset[int]
    released: np.ndarray
    age: np.ndarray
    state: np.ndarray
    fate: np.ndarray
    year: np.ndarray
    to_state: np.ndarray
    n: np.ndarray
    group: Mapping[str, np.ndarray] | None = None

    def __post_init__(self) -> None:
        # Private, read-only copies keep a `Data` that holds this object a snapshot.
        fields: dict[str, Any] = {a: _frozen(getattr(self, a), np.int64) for a in ARRAYS}
        fields |= {name: int(getattr(self, name)) for name in ("first", "last")}
        for name in ("unsampled", "unreported"):
            fields[name] = frozenset(map(int, getattr(self, name)))
        if self.group is not None:
            fields["group"] = {name: _frozen(labels, str) for name, labels in self.group.items()}
        for name, value in fields.items():
            object.__setattr__(self, name, value)

    def rows(self) -> Iterator[tuple[int, ...]]:
        """Each entry, in the order of `ARRAYS`."""
        return zip(*(getattr(self, name).tolist() for name in ARRAYS), strict=True)

    def take(self, entries: np.ndarray) -> "Encounters":
        """The entries picked by a mask or by position."""
        arrays = {name: getattr(self, name)[entries] for name in ARRAYS}
        group = self.group and {name: labels[entries] for name, labels in self.group.items()}
        return replace(self, **arrays, group=group)

    def marray(self, kind: str, states: Sequence[str] | None = None) -> "pd.DataFrame":
        """The m-array, with ages and groups pooled. States are numbered from 1 unless named."""
        import pandas as pd  # a model must load quickly, and needs this module

        check_kind(kind)
        count = int(max(self.state.max(initial=0), self.to_state.max(initial=0))) + 1
        labels = [str(state) for state in states or range(1, count + 1)]
        labels = labels if kind == "multistate" else [""]
        columns: dict[tuple[int, int, int], str] = {}
        for year in range(self.first, self.last + 1):
            if kind != "recoveries" and year > self.first and year not in self.unsampled:
                for state, label in enumerate(["alive"] if kind == "live_dead" else labels):
                    columns[ALIVE, year, state] = f"{year}:{label}" if label else str(year)
            dead = kind in ("recoveries", "live_dead") and year < self.last
            if dead and year not in self.unreported:
                columns[DEAD, year, 0] = f"{year}:dead" if kind == "live_dead" else str(year)
        position = {outcome: index for index, outcome in enumerate(columns)}
        years = np.arange(self.first, self.last)
        counts = np.zeros((len(years) * len(labels), len(columns) + 1), dtype=np.int64)
        for released, _, state, fate, year, to_state, n in self.rows():
            if (fate != NEVER and (fate, year, to_state) not in position) or state >= len(labels):
                raise DataError(f"An m-array of {kind} cannot hold what was seen in {year}.")
            row = (released - self.first) * len(labels) + state
            counts[row, position.get((fate, year, to_state), -1)] += n
        start, total, never = (
            ("ringing_year", "ringed", "never_recovered")
            if kind == "recoveries"
            else ("release_year", "released", "never_seen")
        )
        margins: dict[str, Any] = {start: years.repeat(len(labels))}
        if kind == "multistate":
            margins["state"] = labels * len(years)
        margins[total] = counts.sum(axis=1)
        body = pd.DataFrame(counts, columns=[*columns.values(), never])
        return pd.concat([pd.DataFrame(margins), body], axis=1)


def _frozen(values: Any, dtype: type) -> np.ndarray:
    array: np.ndarray = np.array(values, dtype=dtype)
    array.flags.writeable = False
    return array


def check_kind(kind: str) -> None:
    if kind not in KINDS:
        raise DataError(unknown("kind of marked-animal data", kind, KINDS))


def pooled(encounters: Encounters) -> Encounters:
    """The entries in order, with like ones summed and those that say nothing dropped."""
    kept = encounters.take((encounters.n > 0) & (encounters.released < encounters.last))
    first, kinds = distinct_rows((getattr(kept, name) for name in ARRAYS[:-1]), len(kept.n))
    return replace(kept.take(first), n=np.bincount(kinds, kept.n, len(first)), group=None)

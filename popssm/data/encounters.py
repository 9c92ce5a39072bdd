"""Marked-animal data reduced to releases, and what next became of each.

Given its year, age and state at release, an animal's future does not depend on its past. So a
capture history falls apart into independent pieces, from each release to the next encounter, and
pieces that are alike need only be counted. The cost of a likelihood then does not depend on the
number of animals.
"""

import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from difflib import SequenceMatcher
from typing import Any

import numpy as np
import pandas as pd

from popssm.data import cells
from popssm.data.sources import as_text
from popssm.data.table import distinct_rows
from popssm.errors import DataError, PopssmWarning, listed, unknown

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

    def take(self, entries: np.ndarray) -> "Encounters":
        """The entries picked by a mask or by position."""
        arrays = {name: getattr(self, name)[entries] for name in ARRAYS}
        group = self.group and {name: labels[entries] for name, labels in self.group.items()}
        return replace(self, **arrays, group=group)

    def marray(self, kind: str, states: Sequence[str] | None = None) -> pd.DataFrame:
        """The m-array, with ages and groups pooled. States are numbered from 1 unless named."""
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
        for released, _, state, fate, year, to_state, n in zip(
            *(getattr(self, name).tolist() for name in ARRAYS), strict=True
        ):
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


def selection(
    groups: Mapping[str, np.ndarray], where: Mapping[str, object] | None, length: int
) -> np.ndarray:
    """Which rows have the wanted value in each of the named group columns."""
    keep = np.ones(length, dtype=bool)
    names = list(groups)
    for name, wanted in (where or {}).items():
        if (index := cells.match(name, names)) is None:
            raise DataError(unknown("group column", name, names))
        codes, values = pd.factorize(groups[names[index]])
        label = _label(as_text(wanted))
        same = np.array([same_label(value, as_text(wanted)) for value in values], dtype=bool)
        if not same.any():
            raise DataError(unknown(name, wanted, sorted(map(str, values))))
        rows = np.bincount(codes)
        for value in values[~same & (rows <= 0.1 * rows[same].sum())]:
            if _is_slip(_label(value), label):
                warnings.warn(
                    f"The animals whose {name} is {value!r} are left out of {wanted!r}. If they "
                    "belong there, correct the data.",
                    PopssmWarning,
                    stacklevel=2,
                )
        keep &= same[codes]
    if where and not keep.any():
        raise DataError(f"No animal has {listed(f'{k}={v}' for k, v in where.items())} together.")
    return keep


def _label(text: str) -> str:
    """What two spellings of one label share: Male and male, or 1 and 1.0."""
    return cells.key(text).removesuffix(".0")


def same_label(one: str, other: str) -> bool:
    return _label(one) in {_label(other), *cells.keys(other)} or _label(other) in cells.keys(one)


def _is_slip(rare: str, label: str) -> bool:
    """Whether a rare label may be a common one, left blank or mistyped."""
    numbered = any(map(str.isdigit, rare + label))
    return not rare or (not numbered and SequenceMatcher(None, rare, label).ratio() > 0.84)


def distinct_labels(labels: np.ndarray) -> list[str]:
    """Each label once, in its commonest spelling, so that no two select the same animals."""
    spellings: dict[str, str] = {}
    for text, _ in Counter(labels.tolist()).most_common():
        spellings.setdefault(_label(text), text)
    return sorted(spellings.values())


def select(
    encounters: Encounters,
    kind: str,
    where: Mapping[str, object] | None,
    states: Sequence[str] | None,
) -> Encounters:
    """Part of ready-made encounters, checked against the kind of model that asks for it."""
    keep = selection(encounters.group or {}, where, len(encounters.n))
    chosen = pooled(encounters.take(keep))
    barred = {"recoveries": ALIVE, "recaptures": DEAD, "multistate": DEAD}.get(kind)
    if barred is not None and (chosen.fate == barred).any():
        found = "seen alive" if barred == ALIVE else "found dead"
        raise DataError(f"It has animals {found}, which {kind} cannot hold. Use LiveDead.")
    allowed = len(states) if kind == "multistate" and states else 1
    if max(chosen.state.max(initial=0), chosen.to_state.max(initial=0)) >= allowed:
        raise DataError(f"It has more states than the model's {allowed}.")
    return chosen

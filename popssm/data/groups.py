"""Groups of marked animals: matching their labels, and selecting rows by them."""

from collections import Counter
from collections.abc import Mapping, Sequence
from difflib import SequenceMatcher

import numpy as np
import pandas as pd

from popssm.data import cells
from popssm.data.encounters import ALIVE, DEAD, Encounters, pooled
from popssm.data.sources import as_text
from popssm.errors import DataError, listed, unknown, warn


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
        label = label_key(as_text(wanted))
        same = np.array([same_label(value, as_text(wanted)) for value in values], dtype=bool)
        if not same.any():
            raise DataError(unknown(name, wanted, sorted(map(str, values))))
        rows = np.bincount(codes)
        for value in values[~same & (rows <= 0.1 * rows[same].sum())]:
            if _is_slip(label_key(value), label):
                warn(
                    f"The animals whose {name} is {value!r} are left out of {wanted!r}. If they "
                    "belong there, correct the data."
                )
        keep &= same[codes]
    if where and not keep.any():
        raise DataError(f"No animal has {listed(f'{k}={v}' for k, v in where.items())} together.")
    return keep


def label_key(text: str) -> str:
    """What two spellings of one label share: Male and male, or 1 and 1.0."""
    return cells.key(text).removesuffix(".0")


def same_label(one: str, other: str) -> bool:
    return label_key(one) in {label_key(other), *cells.keys(other)} or label_key(
        other
    ) in cells.keys(one)


def _is_slip(rare: str, label: str) -> bool:
    """Whether a rare label may be a common one, left blank or mistyped."""
    numbered = any(map(str.isdigit, rare + label))
    return not rare or (not numbered and SequenceMatcher(None, rare, label).ratio() > 0.84)


def distinct_labels(labels: np.ndarray) -> list[str]:
    """Each label once, in its commonest spelling, so that no two select the same animals."""
    spellings: dict[str, str] = {}
    for text, _ in Counter(labels.tolist()).most_common():
        spellings.setdefault(label_key(text), text)
    return sorted(spellings.values())


def column_holding(name: str, groups: Sequence[str], columns: Mapping[str, list[str]]) -> str:
    """The one column whose labels are the groups that the rates of a data set name."""
    fitting = [
        column
        for column, labels in columns.items()
        if len(labels) == len(groups)
        and all(any(same_label(label, group) for label in labels) for group in groups)
    ]
    if len(fitting) != 1:
        found = "; ".join(f"{column} has {listed(labels)}" for column, labels in columns.items())
        raise DataError(
            f"The rates of {name!r} are for the groups {listed(groups)}, so exactly one "
            f"column of its histories must hold just those: {found or 'there are no groups'}."
        )
    return fitting[0]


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

"""Known fates: how many animals were at risk in each step, and how many of those died in it.

They come as a row for each animal, as a row for each step, or as Program MARK's LDLD histories.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from popssm.data import animals, cells, dating
from popssm.data.animals import MAX_GROUPS
from popssm.data.covariates import covariates
from popssm.data.data import Data
from popssm.data.groups import selection
from popssm.data.histories import Histories
from popssm.data.releases import check_layout
from popssm.data.table import STEP_NAMES, YEAR_NAMES, Column, Table, check_span
from popssm.errors import DataError

_DEATHS = ("died", "dead", "death", "deaths")
_ENDS = {
    **{(f"first_{unit}", f"last_{unit}"): unit for unit in ("year", *STEP_NAMES)},
    **dict.fromkeys([("first", "last"), ("entry", "exit")], "step"),
}
_YEARS = ("year", "yr")
_CALENDAR = 1000  # the least number that is taken for a year


@dataclass(frozen=True, eq=False)
class Spells:
    """In row i, `n[i]` animals were followed from step `first[i]` to step `last[i]`.

    `died[i]` of them died in the last. If there is a `year`, steps are numbered within it.
    They are of the row `row[i]` of a table, whose row j is `table_n[j]` animals, the same ones as
    in other rows with its `animal[j]`. `headings` names its columns by role.
    """

    unit: str
    year: np.ndarray | None
    first: np.ndarray
    last: np.ndarray
    n: np.ndarray
    died: np.ndarray
    groups: Mapping[str, np.ndarray]
    whole: bool  # whether rows run from entry to exit, and are not cut into steps
    table: Table
    table_n: np.ndarray
    row: np.ndarray
    animal: np.ndarray
    headings: Mapping[str, str]


def read_spells(data: Data, name: str) -> Spells:
    item = data._item(name)
    if isinstance(item, Histories):
        return _from_histories(item)
    table = data._table(name, "known fates")
    spells = _from_table(table)
    dated = (dating.dated(x, years)[1] for x in data._tables if (years := x.find(YEAR_NAMES)))
    undated = spells.year is None and spells.last.max() < _CALENDAR
    if undated and any(years.min() >= _CALENDAR for years in dated):
        raise table.needs(f"a column 'year', to place each {spells.unit} among the other data")
    return spells


def by_step(spells: Spells, where: Mapping[str, str]) -> tuple[pd.DataFrame, np.ndarray]:
    """A row for each step in which any of the chosen animals was at risk, in order of time.

    With it come the numbers that are known to have entered then.
    """
    keep = selection(spells.groups, where, len(spells.n))
    years = np.zeros(len(keep), int) if spells.year is None else spells.year
    low, size = spells.first.min(), spells.last.max() - spells.first.min() + 2
    labels, row = np.unique(years[keep], return_inverse=True)
    changes, died = np.zeros((2, len(labels), size), dtype=np.int64)
    np.add.at(changes, (row, spells.first[keep] - low), spells.n[keep])
    entered = changes * spells.whole
    np.add.at(changes, (row, spells.last[keep] - low + 1), -spells.n[keep])
    np.add.at(died, (row, spells.last[keep] - low), spells.died[keep])
    at_risk = changes.cumsum(1)
    year, step = held = np.nonzero(at_risk)
    times = (
        {"year": step + low}
        if spells.year is None
        else {"year": labels[year], spells.unit: step + low}
    )
    return pd.DataFrame({**times, "at_risk": at_risk[held], "died": died[held]}), entered[held]


def step_covariate(
    data: Data, name: str, steps: pd.DataFrame, sites: Sequence[str] | None
) -> np.ndarray:
    """A column of the plain tables in each step: by the step's number if it has one, or by year."""
    unit = steps.columns[1] if steps.columns[1] in STEP_NAMES else None
    tables = [x for x in data._tables if unit and x.find([unit]) and x.find([name])]
    if cells.key(name) in STEP_NAMES and not tables and cells.match(name, data.names) is None:
        if unit not in (None, cells.key(name)):
            raise DataError(f"The model uses Column({name!r}), but the steps are by {unit}.")
        return steps[unit or "year"].to_numpy(float)
    rows = [row for table in tables for row in _step_values(table, name, str(unit), steps)]
    if not tables:
        series = data._series(name, sites)
        if series.years is None or (pd.DataFrame(series.values).nunique(axis=1) > 1).any():
            raise DataError(f"{name!r} differs by site, but known fates do not. Pick one with [ ].")
        by_year = pd.DataFrame(series.values, series.years).max(axis=1)
        rows = list(enumerate(by_year.reindex(steps["year"])))
    values = np.full(len(steps), np.nan)
    for position, value in rows:
        if abs(value - values[position]) > 0:
            raise DataError(f"{name!r} has two values for {when(steps)[position]}. Keep one.")
        values[position] = np.fmax(value, values[position])
    for position in np.flatnonzero(np.isnan(values)).tolist():
        raise DataError(
            f"The covariate {name!r} has no value for {when(steps)[position]}, when animals were "
            "at risk. Fill it in."
        )
    return values


def when(steps: pd.DataFrame) -> list[str]:
    """Each step in words."""
    if (unit := steps.columns[1]) not in STEP_NAMES:
        return [str(year) for year in steps["year"]]
    return [f"{unit} {step} of {year}" for year, step in steps[["year", unit]].to_numpy()]


def _step_values(
    table: Table, name: str, unit: str, steps: pd.DataFrame
) -> list[tuple[int, float]]:
    """The positions among the steps that a table's rows stand for, with their values."""
    keys = {}
    if years := table.find(YEAR_NAMES):
        table, keys["year"] = dating.dated(table, years)
    step, column = table.find([unit]), table.find([name])
    assert step and column
    keys[unit] = _whole(table, step)
    given = pd.DataFrame({**keys, "value": table.numbers(column)})
    joined = steps[list(keys)].reset_index().merge(given, on=list(keys))
    return list(zip(joined["index"], joined["value"], strict=True))


def _from_table(table: Table) -> Spells:
    animals.refuse_nests(table)
    died = animals.one_of(table, _DEATHS, "the deaths")
    years, at_risk = table.find(_YEARS), table.find(["at_risk"])
    ends = [(table.find([a]), table.find([b]), unit) for (a, b), unit in _ENDS.items()]
    if at_risk:
        ends = [(x, x, unit) for unit in STEP_NAMES if (x := table.find([unit]))]
        ends = ends or [(years, years, "year")]
    found = [(first, last, unit) for first, last, unit in ends if first and last]
    if not died or len(found) != 1:
        raise table.needs(
            "a column 'died', and either one pair such as 'first_week' and 'last_week', or "
            "'at_risk' with 'year', one column such as 'week', or both, to be known fates"
        )
    (entry, end, unit), number = found[0], at_risk or animals.frequency_column(table)
    years = None if unit == "year" else years
    first, last, deaths = (_whole(table, column) for column in (entry, end, died))
    n = _whole(table, number) if number else np.ones(len(table), int)
    faults = [(last < first, end, f"comes before its {entry.name!r}")]
    faults += [(deaths > n, died, "is more than were at risk")] if at_risk else []
    faults += [] if at_risk else [(deaths > 1, died, "is neither 0, for alive, nor 1")]
    for wrong, column, fault in faults:
        for i in np.flatnonzero(wrong).tolist():
            raise DataError(f"{table.place(i, column)}: {column.text(i)!r} {fault}. Correct it.")
    check_span([first.min(), last.max()], table.source)
    plain = None if number else table.find(animals.IDENTITY_NAMES)
    named = animals.identities(table) if (n == 1).all() and not at_risk else []
    identity = plain or next(iter(named), None)
    others = table.others(entry, end, died, years, number, plain)
    groups = {c.name: np.array(c.texts(), object) for c in others if len(c.values) <= MAX_GROUPS}
    year = _years(table, years) if years else None
    roles = {"first": entry, "last": end, "died": died, "at_risk" if at_risk else "n": number}
    headings = {role: column.name for role, column in roles.items() if column}
    animal = row = np.arange(len(table))
    if identity:
        animal = np.where(identity.blank(), len(table) + row, identity.codes)
    own = table, n, row, animal, headings
    deaths = deaths if at_risk else deaths * n
    spells = Spells(unit, year, first, last, n, deaths, groups, not at_risk, *own)
    if identity:
        _check_animals(table, identity, spells, certain=identity is plain)
    return spells


def _whole(table: Table, column: Column) -> np.ndarray:
    values = table.counts(column)
    for row in np.flatnonzero(np.isnan(values)).tolist():
        raise DataError(f"{table.place(row, column)} is blank, but every row needs a number there.")
    return values.astype(np.int64)


def _years(table: Table, column: Column) -> np.ndarray:
    kept, years = dating.dated(table, column)
    for row in np.flatnonzero(~np.isin(table.rows, kept.rows)).tolist():
        raise DataError(f"{table.place(row, column)}: {column.text(row)!r} is not a year.")
    return years


def _check_animals(table: Table, identity: Column, spells: Spells, certain: bool) -> None:
    """An animal with several rows is at risk once at a time, and dies only in the last.

    A column such as `collar` does not name one for `certain`, as a collar can be used again.
    """
    years = 0 * spells.first if spells.year is None else spells.year
    order = np.lexsort([spells.first, years, identity.codes])
    before, after = order[:-1], order[1:]
    same = (identity.codes[before] == identity.codes[after]) & ~identity.blank()[after]
    overlaps = (years[before] == years[after]) & (spells.first[after] <= spells.last[before])
    for i in np.flatnonzero(same & (overlaps | (spells.died[before] > 0)))[:1]:
        fault = "is already at risk then" if overlaps[i] else "has already died"
        problem = (
            f"{table.place(after[i])}: the animal {identity.text(after[i])!r} {fault}, by row "
            f"{table.rows[before[i]]}."
        )
        if certain:
            raise DataError(f"{problem} Correct one of the two.")
        table.say(f"{problem} They are taken for two animals. If they are one, correct the rows.")


def _from_histories(item: Histories) -> Spells:
    """Each step has two digits: 10 if the animal lived through it, 11 if it died, 00 if unknown."""
    if item.intervals:
        raise DataError(
            f"{item.source} has unequal time intervals, but known fates have equal steps. Give a "
            "table with a row for each animal, and its first and last step."
        )
    paired = not item.years and item.marks.shape[1] % 2 == 0
    if item.dead_only or not paired or not set(item.symbols) <= {"0", "1"}:
        raise DataError(
            f"{item.source} does not hold known fates, which have two digits for each step: 10 "
            "for survived, 11 for died and 00 for not followed."
        )
    check_layout(item, paired=True)
    ones = (np.array(item.symbols) == "1")[item.marks]
    followed, died = ones[:, ::2], ones[:, 1::2]
    after_death = np.cumsum(died, 1) > died
    for wrong in np.flatnonzero(((died & ~followed) | (after_death & followed)).any(1)):
        raise DataError(
            f"{item.source}, row {item.rows[wrong]}: an animal of known fate can die only in a "
            "step in which it is followed, written 11, and is not followed afterwards."
        )
    if not followed.any():
        raise DataError(f"No animal in {item.source} is ever at risk.")
    known = covariates(item)
    row, step = np.nonzero(followed[known.history])
    history, year, n = known.history[row], item.first_year + step, known.n[row]
    groups = {name: x[history] for name, x in item.groups.items()}
    headings = {"first": "first_year", "last": "last_year", "died": "died"}
    own = known.table, known.n, row, np.arange(len(known.n)), headings
    return Spells("year", None, year, year, n, n * died[history, step], groups, False, *own)

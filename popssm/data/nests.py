"""Nests: the days on which each was found, last seen active and last checked, and its fate."""

from dataclasses import dataclass, replace

import numpy as np

from popssm.data import animals, cells, dating
from popssm.data.data import Data
from popssm.data.records.dates import calendar_days
from popssm.data.sheet import Sheet, within_runs
from popssm.data.table import Column, Table
from popssm.errors import DataError

_DAYS = ("first_found", "last_present", "last_checked")
_LONGEST = 1000  # days, past which a date is mistyped


@dataclass(frozen=True, eq=False)
class Nests:
    """A row of the table stands for `n` nests. `year` is None if it gives none."""

    table: Table
    year: np.ndarray | None
    found: np.ndarray
    present: np.ndarray
    checked: np.ndarray
    failed: np.ndarray
    n: np.ndarray
    doubt: str = ""  # about the years and days, if they had to be guessed

    @property
    def end(self) -> np.ndarray:
        """The day after the last on which a nest may have been at risk."""
        return np.where(self.failed, self.checked, self.present)

    def days(self, chosen: np.ndarray, end: np.ndarray, undated: int) -> Sheet:
        """A point for each day of the chosen rows, from the finding up to their `end`."""
        lengths = np.maximum(end - self.found[chosen], 0)
        origin = np.repeat(chosen, lengths)
        since = within_runs(lengths)
        year = np.full(len(origin), undated) if self.year is None else self.year[origin]
        computed = {"day": self.found[origin] + since}
        return Sheet(self.table, self.n, origin, year, computed, self.year is not None)


def read_nests(data: Data, name: str) -> Nests:
    table = data._table(name, "nests")
    *days, fate = headed(table)
    years = None
    if dates := table.find(["year", "yr"]):
        table, years = dating.dated(table, dates)
        *days, fate = headed(table)
    guessed = years is None
    (found, present, checked), years = _days(table, _with_last_checks(table, days, fate), years)
    number = animals.frequency_column(table)
    n = _filled(table, number, table.counts(number)) if number else np.ones(len(table), int)
    failed = _filled(table, fate, table.numbers(fate))
    faults = [
        (present < found, days[1], f"comes before its {days[0].name!r}"),
        (checked < present, days[2], f"comes before its {days[1].name!r}"),
        (checked - found > _LONGEST, days[2], f"is over {_LONGEST} days after the nest was found"),
        ((failed != 0) & (failed != 1), fate, "is neither 0, for a success, nor 1, for a failure"),
        (
            (failed == 1) & (checked == present),
            days[2],
            "is also the last day on which the nest was active, so it cannot have failed",
        ),
    ]
    for wrong, column, fault in faults:
        for row in np.flatnonzero(wrong).tolist():
            hint = ""
            if column is days[2] and (checked > present)[failed == 0].all() and not failed.all():
                hint = f" In {fate.name!r}, 1 must mean that a nest failed, as in Program MARK."
            raise DataError(
                f"{table.place(row, column)}: {column.text(row)!r} {fault}. Correct it.{hint}"
            )
    doubt = ""
    for row in np.flatnonzero((checked > 366) & guessed & (years is not None))[:1]:
        doubt = (
            f"{table.place(row)}: this nest was active over New Year, so its season is split in "
            "two, and the days start again at 1. Name each nest's season in a column 'year'."
        )
    return Nests(table, years, found, present, checked, failed == 1, n, doubt)


def headed(table: Table) -> list[Column]:
    """The three days and the fate, under our headings or Program MARK's."""
    by_letters = {animals.letters(column.name): column for column in reversed(table.others())}
    found = [by_letters.get(animals.letters(name)) for name in _DAYS]
    found.append(animals.one_of(table, ("failed", "fate"), "the fate"))
    if not all(found):
        raise table.needs(
            "the columns 'first_found', 'last_present', 'last_checked' and 'failed', to be nests"
        )
    return [column for column in found if column]


def _with_last_checks(table: Table, days: list[Column], fate: Column) -> list[Column]:
    """A success needs no last check, so a blank there takes its last day active."""
    found, present, checked = days
    needless = checked.blank() & (table.numbers(fate) == 0)
    if needless.any():
        codes = np.where(needless, len(checked.values) + present.codes, checked.codes)
        both = replace(checked, values=(*checked.values, *present.values), codes=codes)
        checked = both.take(np.arange(len(table)))  # which drops the blank
    return [found, present, checked]


def _days(
    table: Table, columns: list[Column], years: np.ndarray | None
) -> tuple[list[np.ndarray], np.ndarray | None]:
    """Days of the season as they are, or dates as days from the start of the nest's year."""
    texts = [x for column in columns for x in column.values if not cells.is_blank(x)]
    if all(map(cells.is_number, texts)):
        return [_filled(table, column, table.numbers(column)) for column in columns], years
    dates = calendar_days(table, columns)
    if years is None:
        years = dates[0].astype("datetime64[Y]").astype(int) + 1970
    start = (years - 1970).astype("datetime64[Y]").astype("datetime64[D]")
    return [(x - start).astype(int) + 1 for x in dates], years


def _filled(table: Table, column: Column, values: np.ndarray) -> np.ndarray:
    for row in np.flatnonzero((values % 1 != 0) | (np.abs(values) > 1e9)).tolist():
        raise DataError(
            f"{table.place(row, column)} has {column.text(row)!r}, but every nest needs a whole "
            "number there."
        )
    return values.astype(np.int64)

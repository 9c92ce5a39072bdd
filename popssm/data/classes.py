"""Counts by class: a column for each class, in a table of their own or among the yearly columns."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from popssm.data import cells
from popssm.data.data import Data
from popssm.data.record_tables import read_sheet
from popssm.data.series import Series
from popssm.data.sheet import Sheet
from popssm.data.table import Column, Table
from popssm.errors import DataError, listed


class ByClass(NamedTuple):
    """`counts` is (row, class), with NaN for blanks. `place` names a row, for a message."""

    sheet: Sheet
    counts: np.ndarray
    place: Callable[[int], str]


def has_own_table(data: Data, name: str) -> bool:
    return cells.match(name, list(data._named)) is not None


def read_classes(
    data: Data, name: str, classes: Sequence[str], sites: Sequence[str] | None
) -> ByClass:
    """From the item of that name if there is one, and otherwise from the yearly tables."""
    if not has_own_table(data, name):
        return _from_series(data, name, classes, sites)
    sheet = read_sheet(data, name)
    columns = [sheet._column(x) for x in classes]
    if len({column.name for column in columns}) < len(columns):
        raise DataError(f"{sheet.table.source}: two of {listed(classes)} mean the same column.")
    counts = np.column_stack([sheet.table.counts(column) for column in columns])
    return ByClass(sheet, counts, sheet.table.place)


def _from_series(
    data: Data, name: str, classes: Sequence[str], sites: Sequence[str] | None
) -> ByClass:
    series: list[Series] = []
    for column in classes:
        try:
            series.append(data._series(column, sites))
        except DataError as error:
            if cells.match(column, data.names) is not None:
                hint = f"If a year has several rows, give their table as Data(..., {name}=...)."
            else:
                hint = f"Or give the counts of {name!r} as Data(..., {name}=...)."
            raise DataError(f"{error} {hint}") from None
        if series[-1].years is None or series[-1].by_site != series[0].by_site:
            raise DataError(
                f"In {name!r}, every class needs a year for each value, and all or none of them a "
                f"site. Check {column!r}."
            )
    years, width = np.unique([y for x in series for y in x.seen]), series[0].values.shape[1]
    laid = np.full((len(years), width, len(classes)), np.nan)
    for k, one in enumerate(series):
        held = ~np.isnan(one.values).all(1)
        laid[np.searchsorted(years, one.seen), :, k] = one.values[held]
    counts = laid.reshape(-1, len(classes))
    year, site = years.repeat(width).astype(int), np.tile(np.arange(width), len(years))

    for row, k in np.argwhere((counts < 0) | (counts % 1 > 0))[:1]:
        raise DataError(
            f"{classes[k]!r} is {counts[row, k]:g} in {year[row]} "
            f"({series[k].where(int(year[row]), int(site[row]))}), but it counts animals. Give "
            "whole numbers and not shares, and leave a missing count blank."
        )
    columns = [Column("year", tuple(f"{x:.0f}" for x in years), np.searchsorted(years, year))]
    columns += [Column("site", tuple(sites or ()), site)] * series[0].by_site
    rows = np.arange(len(year))
    table = Table(series[0].source, tuple(columns), rows + 2, said=None)
    sheet = Sheet(table, np.ones(len(year), int), rows, year)
    return ByClass(sheet, counts, lambda row: series[0].where(int(year[row]), int(site[row])))

"""Covariates of nests and known fates that have a column for each step: cover1, cover2, ..."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from popssm.data.cells import key, match
from popssm.errors import DataError
from popssm.language.expressions import Expr
from popssm.language.node import find
from popssm.observations.tracks import columns_of
from popssm.steps.rows import GapColumn

if TYPE_CHECKING:
    from popssm.data.data import Data
    from popssm.data.sheet import Sheet
    from popssm.data.table import Table


def changes_by_step(data: "Data", table: "Table", name: str) -> bool:
    """A covariate that has that very name comes first."""
    from popssm.data.wide import families

    plain = table.find([name]) or match(name, list(data.names)) is not None
    return not plain and key(name) in families(table.others())


def with_steps(data: "Data", sheet: "Sheet", rate: Expr, step: np.ndarray, carry: bool) -> "Sheet":
    """With those that a rate reads. A simulated life may `carry` on with its last value."""
    from popssm.data.wide import families

    table, computed = sheet.table, dict(sheet.computed)
    for name in columns_of([rate]):
        if name in computed or not changes_by_step(data, table, name):
            continue
        if any(x.name == name for x in find(GapColumn, [rate])):
            raise DataError(
                f"{table.source}: missing= cannot fill {name!r}, which has a column for each step. "
                "Fill in its blanks, and leave missing= out."
            )
        values = np.full(len(sheet), np.nan)
        for number, column in families(table.others())[key(name)].items():
            own = sheet.numbers(column.name)
            due = step >= number if carry else step == number
            values = np.where(due & ~np.isnan(own), own, values)
        for point in np.flatnonzero(np.isnan(values))[:1]:
            raise DataError(
                f"{sheet.place(point)} has no '{name}{step[point]}', and the model needs {name!r} "
                "at every step at risk. Fill it in."
            )
        computed[name] = values
    return replace(sheet, computed=computed)


def carried_on(data: "Data", table: "Table", rates: Sequence[Expr]) -> "Table":
    """A simulated table, with the values that its rates carried into the blanks."""
    from popssm.data.sheet import rewritten
    from popssm.data.wide import families

    filled = {}
    for name in (x for x in columns_of(rates) if changes_by_step(data, table, x)):
        values = np.full(len(table), np.nan)
        for column in families(table.others())[key(name)].values():
            filled[column.name] = values = np.where(column.blank(), values, table.numbers(column))
    return rewritten(table, np.arange(len(table)), filled, table.source) if filled else table

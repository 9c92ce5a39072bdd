"""The mean and the sd of a covariate, over all its values in the data.

They depend on the data alone, so a forecast or a simulation of other years keeps the fit's scale.
"""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from popssm.data import cells
from popssm.errors import DataError
from popssm.language.expressions import Apply, Expr, Pick
from popssm.language.node import find, walk
from popssm.language.operations import ELEMENTWISE, Array
from popssm.numeric.inputs import read_inputs
from popssm.numeric.scope import Frame, Scope
from popssm.steps.cycle import LifeCycle
from popssm.steps.flows import Covariate, Statistic
from popssm.steps.rows import RowColumn, by_row

if TYPE_CHECKING:
    from popssm.data.data import Data


def read_statistics(
    cycle: LifeCycle, data: "Data", fitted: np.ndarray | None, nodes: Iterable[Statistic]
) -> dict[Expr, Array]:
    """`fitted` are the years of a fit to these data, which stand for the column `year`."""
    return {x: np.full((1, 1, 1, 1), _statistic(cycle, data, fitted, x)) for x in nodes}


def _statistic(cycle: LifeCycle, data: "Data", fitted: np.ndarray | None, node: Statistic) -> float:
    frame = (_of_rows if by_row(node.expr) else _frame)(cycle, data, fitted, node)
    scope = Scope(frame, {})
    values = scope(node.expr)
    for part in find(Apply, [node.expr]):
        blank = sum(np.isnan(scope(arg)) for arg in part.args) if part.op in ELEMENTWISE else 1
        if (~np.isfinite(scope(part)) & (blank == 0)).any():
            raise DataError(f"{node!r} cannot be worked out: {part!r} is not always a number.")
    if "pair" in node.expr._dims:
        values = np.broadcast_to(values, (*values.shape[:2], frame.n_sites, frame.n_sites))
        values = values[..., ~np.eye(frame.n_sites, dtype=bool)]
    values = values[~np.isnan(values)]
    if not values.size:
        raise DataError(f"{node!r} cannot be worked out: the data have no value of {node.expr!r}.")
    if node.statistic == "mean":
        return float(values.mean())
    if np.ptp(values) == 0:
        raise DataError(
            f"{node.expr!r} is always {values[0]:g}, so it cannot be standardised, and an effect "
            "of it cannot be estimated."
        )
    return float(values.std(ddof=1))


def _of_rows(cycle: LifeCycle, data: "Data", fitted: np.ndarray | None, node: Statistic) -> Frame:
    """Every record or animal of a data set, once each, whether or not it is selected."""
    if yearly := find(Covariate, [node.expr]):
        raise DataError(f"{node!r} mixes rows with the yearly {yearly[0]!r}. Scale each by itself.")
    columns = find(RowColumn, [node.expr])
    likelihood = cycle.groups(columns[0].of)[0]
    sheet = next(iter(likelihood.rows(likelihood.read(cycle, data))))[1].sheet
    inputs = read_statistics(cycle, data, fitted, find(Statistic, [node.expr]))
    for column in columns:
        inputs[column] = sheet.every_value(column.name, column.label)[None, :, None, None]
    return Frame(cycle, np.arange(inputs[columns[0]].shape[1]), 0, 0, inputs)


def _frame(cycle: LifeCycle, data: "Data", fitted: np.ndarray | None, node: Statistic) -> Frame:
    """Every year, or every step within years, in which the columns have a value."""
    from popssm.data.table import STEP_NAMES

    columns = find(Covariate, [node.expr])
    inputs = read_statistics(cycle, data, fitted, find(Statistic, [node.expr]))
    if rows := data._by_step([x.name for x in columns]):
        inputs |= {x: values[None, :, None, None] for x, values in zip(columns, rows, strict=True)}
        return Frame(cycle, np.arange(len(rows[0])), 0, 0, inputs)
    for name in (x.name for x in columns if x.name in STEP_NAMES):
        if cells.match(name, list(data.names)) is None:
            raise DataError(
                f"{node!r} needs a table with a column {name!r}. To scale the number of a step, "
                f"write numbers of your own, as in (ps.Column({name!r}) - 26) / 15."
            )
    ends = [int(x.key) for x in walk([node.expr]) if isinstance(x, Pick) and x._dim == "year"]
    for column in (x for x in columns if x.name != "year"):
        if (own := data._series(column.name, cycle.sites).years) is not None:
            ends += (own[[0, -1]] + column.lag).tolist()
    if not ends and any(x.name == "year" for x in columns):
        if fitted is None:
            raise DataError(
                f"{node!r} needs the years of the study. Give its data, or data=ps.Data(start=, "
                "end=)."
            )
        ends = fitted[[0, -1]].tolist()
    years = np.arange(min(ends, default=0), max(ends, default=0) + 1)
    return Frame(cycle, years, 0, 0, inputs | read_inputs(cycle, data, years, [node.expr]))

"""`Model.projection_matrix`: the matrix at values that the user gives."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from popssm.data.data import Data, checked_data
from popssm.demography.descent import Descent
from popssm.demography.matrices import Projection
from popssm.demography.step import ExpectedStep
from popssm.demography.years import without_noise
from popssm.errors import ModelError, listed
from popssm.language.expressions import Pick
from popssm.language.node import find, walk
from popssm.language.operations import Array
from popssm.language.parameters import Param, Unknown
from popssm.numeric.problem import year_range
from popssm.numeric.scope import Frame, Scope
from popssm.options import whole_number
from popssm.results.params import filled, require_values, to_values, years_named
from popssm.simulation.simulate import (
    aligned,
    is_given,
    laid_out,
    with_gaps_given,
    with_levels_given,
)
from popssm.steps.cycle import LifeCycle
from popssm.steps.flows import Collapse, Count, Covariate, State
from popssm.steps.gaps import Gaps
from popssm.steps.ranges import is_data


def projection_matrix(
    cycle: LifeCycle, params: Any, abundance: Any, year: int | None, data: Data | None
) -> pd.DataFrame:
    cycle = with_levels_given(cycle, params, data)
    params = {} if params is None else params
    years, position = _years(cycle, params, year, None if data is None else checked_data(data))
    cycle = with_gaps_given(cycle, data, years, position, position + 1)
    step = ExpectedStep(cycle)
    projection = Projection(Descent(step))
    nodes = walk(projection.rates.values(), lambda node: isinstance(node, Unknown))
    yearly = [x.name for x in nodes if isinstance(x, Covariate) and _dated(x, cycle, data)]
    if yearly and year is None:
        raise ModelError(f"The matrix depends on {listed(dict.fromkeys(yearly))}. Give year=.")
    now = (np.arange(len(years)) == position)[:, None]
    uses = [(x, now) for x in nodes if not x._children or isinstance(x, Pick | Collapse)]
    frame, _ = laid_out(cycle, years, 0, len(years) - 1, data, [u for u in uses if is_data(u[0])])
    values = to_values(frame, params)
    _complete(frame, values, [x for x in nodes if isinstance(x, Unknown)], position, year is None)
    states: dict[Count, Array] = {}
    if abundance is not None:
        given = _abundance(cycle, abundance)
        states = {slot: given[slot.stage] for slot in cycle.step if isinstance(slot, State)}
    used = [x for x in nodes if isinstance(x, State)]
    if missing := [x.stage for x in used if np.isnan(states.get(x, np.nan)).any()]:
        raise ModelError(
            f"The rates depend on the abundance of {listed(dict.fromkeys(missing))}. Give it as "
            f"abundance={{{missing[0]!r}: ...}}, or one number for every stage."
        )
    scope = Scope(without_noise(frame, step), values).at(position, states)
    matrix = projection.matrices(projection.evaluated(scope))[0, 0]
    if not np.isfinite(matrix).all():
        raise ModelError("A rate is undefined at these values of the parameters and abundance.")
    labels = [slot.label for slot in projection.layout.slots]
    index = pd.Index(labels, name="stage")
    if cycle.sites:
        index = pd.MultiIndex.from_product([cycle.sites, labels], names=["site", "stage"])
    return pd.DataFrame(matrix, index=index, columns=index)


def _dated(column: Covariate, cycle: LifeCycle, data: Data | None) -> bool:
    if column.name == "year" or data is None:
        return column.name == "year"
    return data._series(column.name, cycle.sites).years is not None


def _years(
    cycle: LifeCycle, params: Any, year: int | None, data: Data | None
) -> tuple[np.ndarray, int]:
    """Years that cover the data, the labels in `params` and `year`, and the position of that."""
    named = [*years_named(cycle, params)]
    named += [int(x.key) for x in find(Pick, cycle.step.values()) if x._dim == "year"]
    if problem := aligned(cycle, data):
        named += problem.years[[0, -1]].tolist()
    elif data is not None and data.start is not None:
        named += [data.start, data.end or data.start]
    if not problem and hasattr(params, "get"):
        lists = [params.get(x.name) for x in cycle.unknowns if "year" in x.by]
        lengths = [len(x) for x in lists if isinstance(x, list | tuple | np.ndarray)]
        start = min(named, default=1)
        named += [year for n in lengths for year in (start, start + n - 1)]
    year = min(named, default=1) if year is None else whole_number(year, "year=")
    years = year_range(min([year, *named]), max([year, *named]))
    return years, year - int(years[0])


def _complete(
    frame: Frame, values: dict[str, Array], unknowns: list[Unknown], position: int, typical: bool
) -> None:
    """Set random effects to zero unless given, and refuse parameters that have no value."""
    missing = []
    for node in unknowns:
        value = values.get(node.name, np.full((1, *frame.shape(node)), np.nan))
        varies = not np.array_equal(value, value[:, :1].repeat(value.shape[1], 1), equal_nan=True)
        if isinstance(node, Gaps):
            values[node.name] = value
            columns = (x for x in frame.cycle.covariates if x.name == node.name)
            for at in np.concatenate([frame.gap_positions(x)[position] for x in columns]):
                if at >= 0 and np.isnan(value.flat[at]):
                    label = f"{node.name}[{frame.cycle.levels[node.name][at]}]"
                    raise ModelError(f"The parameters give no value for {label!r}.")
        elif not isinstance(node, Param):
            values[node.name] = np.nan_to_num(value) * (not (typical and varies))
        elif typical and varies:
            raise ModelError(f"{node.name!r} differs between years. Give year=, or one value.")
        elif value.shape[1] > 1 and node.name in values:
            if np.isnan(value[:, position]).any():
                label = f"{node.name}[{frame.years[position]}]"
                raise ModelError(f"The parameters give no value for {label!r}.")
        elif not is_given(frame, values, node) or np.isnan(value).any():
            missing.append(node)
            values.pop(node.name, None)
    require_values(frame, values, missing)


def _abundance(cycle: LifeCycle, abundance: Any) -> Mapping[str, Array]:
    """A number, a list or a mapping by stage and then by site, or one census of a simulation."""
    coords: dict[str, Any] = {
        "stage": cycle.stages,
        **({"site": cycle.sites} if cycle.sites else {}),
    }
    sizes = filled(abundance, coords, "abundance")
    return {
        stage: np.reshape(x, (1, 1, 1, -1)) for stage, x in zip(cycle.stages, sizes, strict=True)
    }

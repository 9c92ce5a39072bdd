"""The data of a program that may declare more than the model supplies."""

from pathlib import Path
from typing import Any

import numpy as np

from popssm.errors import DataError, listed
from popssm.export.folder import DATA, read_json
from popssm.export.source import Declared, Source
from popssm.numeric.problem import Problem


def added_data(source: Source, known: Source, problem: Problem, path: Path) -> dict[str, Any]:
    """The items that an edit declares, from the data.json beside it or from columns of the data."""
    frame = _frame(problem)
    new = {k: x for k, x in source.data.items() if k not in known.data}
    beside = path.with_name(DATA)
    given = read_json(beside) if new.keys() - frame.keys() and beside.is_file() else {}
    found: dict[str, Any] = {}
    for name, declared in new.items():
        if name in frame:
            found[name] = frame[name]
        elif name in given:
            found[name] = given[name]
            _check_agrees(problem, name, declared, given[name], beside)
        elif name in problem.data.names:
            found[name] = _column(problem, name, declared)
    if missing := [name for name in new if name not in found]:
        raise DataError(
            f"{path} declares {listed(missing)} in its data block, which the model does not "
            f"supply. Give each as a column of the ps.Data, or as an item of {beside}."
        )
    return found


def _frame(problem: Problem) -> dict[str, int]:
    """What a program declares only if it needs it."""
    return {
        "n_years": len(problem.years),
        "n_sites": problem.n_sites,
        "year_zero": int(problem.years[0]) - 1,
    }


def _check_agrees(problem: Problem, name: str, declared: Declared, given: Any, path: Path) -> None:
    try:
        column = _column(problem, name, declared)
    except DataError:
        return
    if np.shape(given) != column.shape or not np.allclose(given, column, rtol=1e-6):
        raise DataError(
            f"{name!r} has some values in {path} and others in the ps.Data. Keep only one of them."
        )


def _column(problem: Problem, name: str, declared: Declared) -> np.ndarray:
    series, dims = problem.data._series(name, problem.cycle.sites), list(declared.dims)
    years = {"n_years": problem.years, "n_years-1": problem.years[:-1]}.get(dims[0] if dims else "")
    by_site = dims[years is not None :] == ["n_sites"]
    suits = len(dims) == (years is not None) + by_site and (by_site or not series.by_site)
    if not suits or (years is None and series.years is not None):
        needed = ["n_years"] * (series.years is not None) + ["n_sites"] * series.by_site
        raise DataError(
            f"To be filled from the column of that name, {name!r} must be declared with the size "
            f"[{', '.join(needed)}]. n_years - 1 will do for n_years."
        )
    values = series.values
    if years is not None and series.years is not None:
        rows = dict(zip(series.years.tolist(), values, strict=True))
        values = np.array([rows.get(year, values[0] * np.nan) for year in years.tolist()])
    shape = 1 if years is None else len(years), problem.n_sites if by_site else 1
    values = np.broadcast_to(values, shape)
    if (blank := np.isnan(values).any(1)).any():
        when = "" if years is None else f" in {listed(years[blank].tolist(), 5)}"
        raise DataError(f"The column {name!r} has blanks{when}, which Stan cannot take.")
    if declared.kind == "int" and (values != values.round()).any():
        raise DataError(f"{name!r} is declared as int, but its column has fractions.")
    values = values.astype(int if declared.kind == "int" else float)
    return values[0 if years is None else slice(None), slice(None) if by_site else 0]

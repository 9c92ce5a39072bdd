"""Which values of a column are gaps that the model uses, and which are observed."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from popssm.errors import DataError
from popssm.language.node import find
from popssm.likelihood import Likelihood, Use
from popssm.numeric.inputs import Needs, on_years, spread_needs
from popssm.numeric.rows import Rows, read_rows
from popssm.steps.cycle import LifeCycle
from popssm.steps.gaps import Filled, Gaps
from popssm.steps.rows import RowColumn, row_leaves

if TYPE_CHECKING:
    from popssm.data.data import Data
    from popssm.data.series import Series


class Cells(NamedTuple):
    """Values of a column, each `n` times over, with what its distribution reads there."""

    rows: Rows
    labels: np.ndarray
    values: np.ndarray
    n: np.ndarray

    def take(self, chosen: np.ndarray) -> "Cells":
        return Cells(self.rows.take(chosen), *(x[chosen] for x in self[1:]))


def with_gaps(
    cycle: LifeCycle, data: "Data", years: np.ndarray, needs: Needs, read: Mapping[Likelihood, Any]
) -> LifeCycle:
    """The life cycle with a level for each gap in the years that it `needs`, or the rows `read`."""
    found = {}
    for name in (x.name for x in cycle.unknowns if isinstance(x, Gaps)):
        if cycle.missing[name].by_row:
            found[name] = _blank_rows(_of_rows(cycle, data, name, read), name)
        else:
            found[name] = _yearly_gaps(cycle, data, name, years, needs)
    return _at_gaps(cycle, found)


def with_gaps_on(
    cycle: LifeCycle, data: "Data", years: np.ndarray, first: int, uses: Iterable[Use]
) -> LifeCycle:
    """For other years than a fit's: with more gaps of the yearly columns that the data hold."""
    from popssm.data.cells import match

    def held(name: str) -> bool:
        names = [name, *(f"{name}_{site}" for site in cycle.sites or ())]
        return any(match(x, data.names) is not None for x in names)

    needs = spread_needs(uses, years, first, cycle.n_sites)
    names = {x.name for x in needs if isinstance(x, Filled) and held(x.name)}
    return _at_gaps(cycle, {x: _yearly_gaps(cycle, data, x, years, needs) for x in names}).settled()


def _at_gaps(cycle: LifeCycle, found: Mapping[str, Cells | None]) -> LifeCycle:
    levels = {name: tuple(x.labels.tolist()) if x else () for name, x in found.items()}
    return cycle.at_gaps(levels, {**cycle.gaps, **{name: x.rows for name, x in found.items() if x}})


def gap_uses(cycle: LifeCycle, years: np.ndarray) -> Iterator[Use]:
    """Where the distribution of each column's gaps is needed, if it differs by year."""
    for name, rows in cycle.gaps.items():
        if not rows.yearly or not rows.sheet.dated:
            continue
        for year in np.setdiff1d(rows.year, years)[:1]:
            raise DataError(
                f"The model needs {name!r} for {year}, where its missing= has no value: it differs "
                f"by year, over {years[0]}-{years[-1]}. Fill that gap in, or start the data later."
            )
        yield cycle.missing[name].law, rows.mask(years)


def observed_cells(cycle: LifeCycle, data: "Data", name: str) -> Cells | None:
    """Every value of a yearly column; or those of the rows that the model uses, blanks and all."""
    if cycle.missing[name].by_row:
        read = {x: x.read(cycle, data) for x in _readers(cycle, name)}
        return _of_rows(cycle, data, name, read)
    series = data._series(name, cycle.sites)
    year, site = np.nonzero(~np.isnan(series.values))
    years = year if series.years is None else series.years[year]
    return _of_series(cycle, data, name, years, site, series.values[year, site])


def _yearly_gaps(
    cycle: LifeCycle, data: "Data", name: str, years: np.ndarray, needs: Needs
) -> Cells | None:
    places: set[tuple[int, int]] = set()
    if known := cycle.gaps.get(name):
        site = known.sheet.sites(cycle.sites)
        places.update(zip(known.year, 0 * known.year if site is None else site, strict=True))
    for filled in (x for x in needs if isinstance(x, Filled) and x.name == name):
        series, lag = data._series(name, cycle.sites), filled.column.lag
        year, site = np.nonzero(np.isnan(on_years(series, years, lag)) & needs[filled])
        labels = (years[year] - lag) * (series.years is not None)
        places.update(zip(labels.tolist(), (site * _by_site(series)).tolist(), strict=True))
    year, site = np.array(sorted(places), int).reshape(-1, 2).T
    return _of_series(cycle, data, name, year, site, np.full(len(year), np.nan))


def _by_site(series: "Series") -> bool:
    return series.values.shape[1] > 1


def _of_series(
    cycle: LifeCycle,
    data: "Data",
    name: str,
    year: np.ndarray,
    site: np.ndarray,
    values: np.ndarray,
) -> Cells | None:
    from popssm.data.sheet import Sheet
    from popssm.data.table import Column, Table

    if not len(year):
        return None
    series, sites, each = data._series(name, cycle.sites), cycle.sites or (), np.arange(len(year))
    dated, by_site = series.years is not None, _by_site(series)
    table = Table(f"the column {name!r}", (Column("site", sites, site),) * by_site, each + 1)
    computed = {"year": year.astype(float)} if dated else {}
    sheet = Sheet(table, 1 + 0 * each, each, year, computed, dated)
    keys = [year.astype(str)] * dated + [np.array(sites or [""])[site]] * (by_site or not dated)
    labels = np.array([",".join(x) for x in zip(*keys, strict=True)], object)
    return Cells(read_rows(cycle, data, sheet, [cycle.missing[name].law]), labels, values, sheet.n)


def _readers(cycle: LifeCycle, name: str) -> list[Likelihood]:
    def reads(likelihood: Likelihood) -> bool:
        return any(x.name == name for x in find(RowColumn, likelihood.expressions()))

    return [x for x in cycle.likelihoods if not x.of_covariate and reads(x)]


def _of_rows(
    cycle: LifeCycle, data: "Data", name: str, read: Mapping[Likelihood, Any]
) -> Cells | None:
    """Each value once, however many points and data sets use it."""
    parts, sources = [], dict[str, None]()
    for roots, rows in (pair for x in _readers(cycle, name) for pair in x.rows(read[x])):
        if not any(isinstance(x, RowColumn) and x.name == name for x in row_leaves(roots)):
            continue
        sheet = rows.unpooled
        sources[sheet.table.source] = None
        sheet = sheet.take(np.unique(sheet.of(name).origin, return_index=True)[1])
        own, law = sheet.of(name), cycle.missing[name].law
        found = read_rows(cycle, data, sheet, [law])
        parts.append(Cells(found, sheet.value_labels(name), sheet.numbers(name), own.n[own.origin]))
    if len(sources) > 1:
        raise DataError(
            f"The column {name!r} has missing=, and is read from both {' and '.join(sources)}. "
            "Give it a different name in each."
        )
    return _joined(parts) if sum(len(x.n) for x in parts) else None


def _blank_rows(cells: Cells | None, name: str) -> Cells | None:
    if cells is None or not np.isnan(cells.values).any():
        return None
    cells = cells.take(np.flatnonzero(np.isnan(cells.values)))
    for point in np.flatnonzero(cells.n > 1)[:1]:
        raise DataError(
            f"{cells.rows.sheet.table.source}, {cells.labels[point]} has no {name!r}, and "
            f"stands for {cells.n[point]:g} alike, each with a value of its own. Give each a row."
        )
    return cells


def _joined(parts: Sequence[Cells]) -> Cells:
    """Without repeats, in the order of the file."""
    from popssm.data.sheet import Factor, Sheet
    from popssm.numeric.levels import in_order

    def each(of: Any) -> np.ndarray:
        return np.concatenate([of(x.rows) for x in parts])

    def factor(by: tuple[str, ...]) -> Factor:
        texts = each(lambda x: np.array(x.factors[by].labels, str)[x.factors[by].codes])
        labels, codes = np.unique(texts, return_inverse=True)
        return Factor(tuple(labels.tolist()), codes)

    first = parts[0].rows
    origin, year = each(lambda x: x.sheet.origin), each(lambda x: x.year)
    rows = replace(
        first,
        sheet=Sheet(first.sheet.table, first.sheet.n, origin, year, dated=first.sheet.dated),
        site=each(lambda x: x.site),
        columns={key: each(lambda x, key=key: x.columns[key]) for key in first.columns},
        factors={by: factor(by) for by in first.factors},
    )
    cells = Cells(rows, *(np.concatenate(x) for x in list(zip(*parts, strict=True))[1:]))
    kept = {label: position for position, label in enumerate(cells.labels)}
    return cells.take(np.array([kept[x] for x in in_order(kept)]))

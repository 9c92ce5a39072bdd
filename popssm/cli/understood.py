"""The data as a model will see them, in full, for `popssm check`."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from popssm.data import cells
from popssm.data.encounters import NEVER, Encounters
from popssm.errors import listed
from popssm.numeric.inputs import on_years
from popssm.numeric.problem import Problem, _label
from popssm.steps.evidence import Marks


def understood(problem: Problem) -> str:
    parts = [_outline(problem), *_surveys(problem), *_covariates(problem)]
    parts += [_marked(marks, found) for marks, found in problem.encounters.items()]
    parts += [*_site_pairs(problem), *_estimates(problem)]
    parts += ["\n".join(f"Note: {note}" for note in omissions(problem))]
    return "\n\n".join(filter(None, parts))


def omissions(problem: Problem) -> Iterator[str]:
    """What was given, or expected, but plays no part in the fit."""
    cycle, data = problem.cycle, problem.data
    for survey, values in problem.observed.items():
        series = data._series(survey.name, cycle.sites)
        assert series.years is not None  # `align` refuses a survey without years
        given = set(series.years[~np.isnan(series.values).all(1)].tolist())
        if outside := given - set(problem.years[~np.isnan(values).all(1)].tolist()):
            yield f"The start or the end leaves out {survey.name!r} for {_runs(sorted(outside))}."
        elif not given:
            yield f"{survey.name!r} has no values."
    sources = [*cycle.surveys, *cycle.covariates, *cycle.site_pairs, *cycle.marks, *cycle.earlier]
    names, used = list(data.names), set()
    for name in {source.name for source in sources}:  # type: ignore[attr-defined]
        by_site = [f"{name}_{site}" for site in cycle.sites or ()]
        wanted = by_site if cells.match(name, names) is None else [name]
        used |= {cells.key(names[i]) for x in wanted if (i := cells.match(x, names)) is not None}
    if unused := [name for name in names if cells.key(name) not in used]:
        yield f"The model does not use {listed(unused)}."


def _outline(problem: Problem) -> str:
    cycle, rows = problem.cycle, {"Years": _runs(problem.years.tolist())}
    if cycle.stages:
        start, end = problem.years[[problem.first, problem.last]]
        rows["Population"] = f"from its initial state in {start} to {end}"
        rows["Stages"] = ", ".join(cycle.stages)
    if cycle.sites:
        rows["Sites"] = ", ".join(cycle.sites)
    return "\n".join(f"{title + ':':<12}{text}" for title, text in rows.items())


def _surveys(problem: Problem) -> Iterator[str]:
    columns, lines = [], []
    for survey, values in problem.observed.items():
        for label, column in _by_site(problem, survey.name, values):
            seen = ~np.isnan(column)
            line = f"{label}: no values"
            if seen.any():
                years = problem.years[seen]
                gaps = sorted(set(range(years[0], years[-1])) - set(years.tolist()))
                line = (
                    f"{label}: {len(years):,} value{'s' * (len(years) > 1)} over "
                    f"{_runs(range(years[0], years[-1] + 1))}, "
                    f"total {_number(column[seen].sum())}, "
                    f"{f'gaps in {_runs(gaps)}' if gaps else 'no gaps'}"
                )
            columns.append((label, column))
            lines.append(f"  {line}")
    if columns:
        yield "\n".join(["Surveys", *lines, "", _yearly_table(problem, columns)])


def _covariates(problem: Problem) -> Iterator[str]:
    """By the years of the file, whatever the lag, and only where the model uses them."""
    cycle = problem.cycle
    for name in dict.fromkeys(x.name for x in cycle.covariates if x.name != "year"):
        series = problem.data._series(name, cycle.sites)
        if series.years is None:
            table = pd.DataFrame(series.values, [name], cycle.sites if series.by_site else [""])
            yield f"Site covariate\n{_text(table)}"
            continue
        uses = [x for x in cycle.covariates if x.name == name]
        years = sorted({year for x in uses for year in problem.years[problem.used(x)] - x.lag})
        span = np.arange(years[0], years[-1] + 1) if years else problem.years
        columns = dict(_by_site(problem, name, on_years(series, span)))
        table = pd.DataFrame(columns, span).loc[years or span].rename_axis(columns="year")
        use = f"used for {_runs(years)}" if years else "used only in named quantities"
        yield f"Covariate {name}, {use}\n{_text(table)}"


def _marked(marks: Marks, found: Encounters) -> str:
    met = found.n[found.fate != NEVER].sum()
    lines = [
        f"{marks.kind.replace('_', '-').capitalize()} {marks.label}",
        f"  {found.n.sum():,} releases and {met:,} encounters over {found.first}-{found.last}",
    ]
    idle = set(range(found.first, found.last)) - set(found.released.tolist())
    for title, years in {
        "no releases": idle,
        "no search for live animals": found.unsampled if marks.kind != "recoveries" else (),
        "no search for dead animals": found.unreported if marks.reporting else (),
    }.items():
        lines += [f"  {title} in {_runs(sorted(years))}"] if years else []
    table = found.marray(marks.kind, marks.states or None)
    return "\n".join([*lines, "", _indented(table.to_string(index=False))])


def _site_pairs(problem: Problem) -> Iterator[str]:
    sites = problem.cycle.sites or ()
    for name in dict.fromkeys(pairs.name for pairs in problem.cycle.site_pairs):
        table = pd.DataFrame(problem.data._site_pairs(name, sites), sites, sites)
        yield f"Site pairs {name}, with a row for each origin\n{_text(table)}"


def _estimates(problem: Problem) -> Iterator[str]:
    for earlier, (mean, cov) in problem.estimates.items():
        se = np.sqrt(np.diag(cov))
        labels = [_label(quantity) or repr(quantity) for quantity in earlier.of]
        table = pd.DataFrame({"estimate": mean, "se": se}, labels)
        strongest = np.abs(cov / np.outer(se, se) - np.eye(len(se))).max()
        links = f"correlations up to {strongest:.3f} in size" if strongest > 1e-9 else "independent"
        yield f"Estimates {earlier.name}, {links}\n{_text(table)}"


def _by_site(problem: Problem, name: str, values: np.ndarray) -> list[tuple[str, np.ndarray]]:
    if values.shape[1] == 1:
        return [(name, values[:, 0])]
    return [(f"{name}[{site}]", values[:, i]) for i, site in enumerate(problem.cycle.sites or ())]


def _yearly_table(problem: Problem, columns: Sequence[tuple[str, np.ndarray]]) -> str:
    labels, values = zip(*columns, strict=True)
    table = pd.DataFrame(np.column_stack(values), problem.years, list(labels))
    known = table.index[table.notna().any(axis=1)]
    return _text(table.loc[known.min() : known.max()].rename_axis(columns="year"))


def _text(table: pd.DataFrame) -> str:
    return _indented(table.map(_number).to_string(line_width=None))


def _indented(text: str) -> str:
    return "\n".join(f"  {line}".rstrip() for line in text.splitlines())


def _number(value: float) -> str:
    """Without separators or rounding, which would hide just the misreads that are looked for."""
    return "-" if np.isnan(value) else f"{value:.12g}"


def _runs(years: Sequence[int]) -> str:
    """Years in order, as in 1984-1990, 1995."""
    runs = np.split(np.asarray(years), np.flatnonzero(np.diff(years) > 1) + 1)
    return ", ".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else f"{run[0]}" for run in runs)

"""The report of a fit: which sections it has, and those that are made of text and tables."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from popssm.checks.identifiability_plots import identifiability_section
from popssm.checks.plots import goodness_of_fit
from popssm.data.encounters import NEVER
from popssm.demography.plots import demographic_analysis
from popssm.document.html import write_html
from popssm.document.markdown import write_markdown
from popssm.document.section import Section
from popssm.errors import ModelError
from popssm.forecast.plots import outlook
from popssm.language.expressions import Named
from popssm.language.node import Node, walk
from popssm.language.parameters import Param, Unknown
from popssm.report.diagram import life_cycle
from popssm.report.exact import exact_model
from popssm.report.marginals import prior_and_posterior, traces
from popssm.report.trajectories import trajectories, yearly_rates
from popssm.results.diagnostics import divergences, problems
from popssm.results.display import cell, detailed_rows, headline
from popssm.results.fit import Fit

_METHODS = {
    "kalman": "A Kalman filter integrated out the states, and Stan sampled the parameters.",
    "latent": "Stan sampled continuous states together with the parameters.",
    "particle": "A particle filter fitted the exact model, with whole animals.",
    "corrected": "Draws from Stan were reweighted to the exact model by a particle filter.",
    "maximum likelihood": "A Kalman filter integrated out the states.",
    "pmmh": "Particle marginal Metropolis-Hastings sampled the exact model, with whole animals.",
}
_CHAIN_STATS: dict[str, tuple[str, Callable[..., Any]]] = {
    "diverging": ("divergences", np.sum),
    "step_size": ("step size", np.mean),
    "n_steps": ("leapfrog steps per draw", np.mean),
    "acceptance_rate": ("acceptance rate", np.mean),
}


def overview(fit: Fit) -> Section:
    section = Section("Overview")
    if found := problems(fit):
        section.warning(" ".join(found))
    stages, sites, problem = fit.model.stages, fit.model.sites, fit._problem
    text = "The model has observations only, and follows no population."
    if stages:
        where = f" at {_counted(len(sites), 'site')}" if sites else ""
        text = (
            f"The model follows {_counted(len(stages), 'stage')}{where} from "
            f"{problem.years[problem.first]} to {problem.years[problem.last]}. "
            f"{_METHODS.get(fit.method, '')}"
        )
        if reason := fit.details.get("reason"):
            text += f" This method was used as {reason}."
    if fit.details.get("prior_only"):
        section.warning("These draws are from the prior alone: the data were not fitted.")
    section.text(text)
    if rows := list(_data_sets(fit)):
        section.table(pd.DataFrame(rows, columns=["data set", "kind", "years", "size"]))
    return section


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _data_sets(fit: Fit) -> Iterator[tuple[str, str, str, str]]:
    problem = fit._problem
    for survey, values in problem.observed.items():
        years = problem.years[~np.isnan(values).all(1)]
        span = f"{years[0]}-{years[-1]}" if len(years) else ""
        kind = f"{type(survey.distribution).__name__} survey"
        yield survey.name, kind, span, _counted(int((~np.isnan(values)).sum()), "value")
    for marks, found in problem.encounters.items():
        met = _counted(int(found.n[found.fate != NEVER].sum()), "encounter")
        size = f"{_counted(int(found.n.sum()), 'release')}, {met}"
        yield marks.label, marks.kind.replace("_", "-"), f"{found.first}-{found.last}", size
    for earlier in problem.estimates:
        yield earlier.name, "earlier estimates", "", _counted(len(earlier.of), "estimate")


def estimates(fit: Fit) -> Section:
    section, detailed = Section("Estimates"), detailed_rows(fit)
    summary = fit._summary.dropna(axis=1, how="all")
    caption = "Posterior means, standard deviations and quantiles."
    if not detailed.all():
        section.table(summary[~detailed], caption=caption)
    if detailed.any():
        title = (
            f"By year{' or site' * bool(fit.model.sites)} ({_counted(int(detailed.sum()), 'row')})"
        )
        section.add(Section(title, summary[detailed], collapsed=not detailed.all()))
    if fit.model.stages:
        summed = not fit._problem.cycle.signed
        totals = fit.states(total=("stage", "site") if summed else "site")
        section.add(Section("Total abundance" if summed else "States", totals, collapsed=True))
    return section


def diagnostics(fit: Fit) -> Section:
    section, summary = Section("Diagnostics"), fit._summary
    if summary["rhat"].notna().any():
        size = summary[["ess_bulk", "ess_tail"]].min(axis=1)
        text = (
            f"The highest R-hat is {summary['rhat'].max():.3f}, for {summary['rhat'].idxmax()}. "
            f"The lowest effective sample size is {size.min():,.0f}, for {size.idxmin()}."
        )
        if "diverging" in fit._sample_stats:
            text += f" {divergences(fit):,} of the {fit._draws:,} draws diverged."
        section.text(text)
    elif not fit._has_chains:
        section.text("These draws were resampled, not drawn as chains, so they have no R-hat.")
    if problems(fit):
        section.warning("This fit may be unreliable: see the overview.")
    if figure := traces(fit):
        caption = "The parameters with the highest R-hat, with a colour for each chain."
        section.figure(figure, caption=caption)
    by_chain = {
        title: reduce(fit._sample_stats[name], axis=1)
        for name, (title, reduce) in _CHAIN_STATS.items()
        if name in fit._sample_stats
    }
    if by_chain:
        section.table(pd.DataFrame(by_chain).rename_axis("chain"))
    if rows := list(_settings(fit.details)):
        table = pd.DataFrame(rows, columns=["setting", "value"])
        section.add(Section("Details of the run", table, collapsed=True))
    return section


def _settings(details: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    for name, value in details.items():
        if name == "versions" and isinstance(value, Mapping):
            yield name, ", ".join(f"{package} {version}" for package, version in value.items())
        elif name != "reason" and isinstance(value, str | int | float):
            yield name, cell(value)


def model(fit: Fit) -> Section:
    section = life_cycle(fit.model)
    rows = []
    for node in walk([fit.model._description]):
        if isinstance(node, Named):
            rows.append((node.name, "", f"= {node.expr!r}"))
        elif isinstance(node, Unknown):
            rows.append((node.name, " and ".join(node.by), f"~ {_prior(node)}"))
    if rows:
        table = pd.DataFrame(sorted(rows, key=lambda row: row[2][0] == "="))
        table = table.set_axis(["name", "by", "prior or formula"], axis=1)
        section.table(table if table["by"].any() else table.drop(columns="by"))
    return section


def _prior(unknown: Unknown) -> str:
    fields = {k: x for k, x in unknown._fields().items() if isinstance(x, Node) and k != "prior"}
    options = [f"{name}={value!r}" for name, value in fields.items()]
    if isinstance(unknown, Param):
        return ", ".join([repr(unknown.prior), *options])
    return f"{type(unknown).__name__}({', '.join(options)})"


def stan_program(fit: Fit) -> Section | None:
    if fit.stan_code is None:
        return None
    title = f"Show all {len(fit.stan_code.splitlines()):,} lines"
    listing = Section(title, collapsed=True).code(fit.stan_code, language="stan")
    return Section("Stan program", listing)


# What follows the overview and the user's own sections, in order. An analysis joins the report
# with one more function here, which returns None for a fit that it does not apply to.
SECTIONS: list[Callable[[Fit], Section | None]] = [
    trajectories,
    yearly_rates,
    estimates,
    demographic_analysis,
    outlook,
    prior_and_posterior,
    identifiability_section,
    goodness_of_fit,
    exact_model,
    diagnostics,
    model,
    stan_program,
]


def report(
    fit: Fit,
    path: str | os.PathLike[str],
    title: str | None,
    sections: Sequence[Section],
    *,
    builders: Sequence[Callable[[Fit], Section | None]] | None = None,
    subtitle: str = "",
) -> Path:
    own = list(sections) if isinstance(sections, Sequence | Iterator) else [sections]
    for section in own:
        if not isinstance(section, Section):
            raise ModelError(f"sections= takes ps.Section objects, not {type(section).__name__}.")
    if (path := Path(path)).is_dir():
        raise ModelError(f"{path} is a folder. Name a file, such as {path / 'report.html'}.")
    if path.suffix.lower() not in (".html", ".htm", ".md"):
        raise ModelError(f"A report is written as .html or .md, so {path.name!r} will not do.")
    parts = [overview(fit), *(section for section in own if not section.appendix)]
    parts += filter(None, (build(fit) for build in builders or SECTIONS))
    parts += (section for section in own if section.appendix)
    opening = headline(fit)[0].upper() + headline(fit)[1:]
    write = write_markdown if path.suffix.lower() == ".md" else write_html
    write(path, title or "Population model", subtitle or opening, parts)
    return path

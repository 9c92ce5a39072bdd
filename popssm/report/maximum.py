"""The report of a maximum-likelihood fit."""

import os
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from popssm.checks.identifiability import identifiability
from popssm.checks.plots import goodness_of_fit
from popssm.demography.plots import demographic_analysis
from popssm.document.section import Section
from popssm.errors import PopssmError
from popssm.forecast.plots import outlook
from popssm.report import sections as shared
from popssm.report.trajectories import trajectories, yearly_rates
from popssm.results.fit import Fit
from popssm.results.maximum import MaximumLikelihood

_DRAWS = 2000


def report(
    result: MaximumLikelihood,
    path: str | os.PathLike[str],
    title: str | None,
    sections: Sequence[Section],
) -> Path:
    fit = result._as_fit(_DRAWS, 0)
    builders = [
        lambda _: _estimates(result),
        trajectories,
        yearly_rates,
        demographic_analysis,
        outlook,
        lambda _: _rank(result),
        goodness_of_fit,
        _search,
        shared.model,
        shared.stan_program,
    ]
    subtitle = f"Maximum likelihood: {result._headline}"
    return shared.report(fit, path, title, sections, builders=builders, subtitle=subtitle)


def _estimates(result: MaximumLikelihood) -> Section:
    section, table, yearly = Section("Estimates"), result.estimates, result._yearly
    section.text(
        "Standard errors are by the delta method, and 95% intervals are normal on the log or logit "
        "scale that each quantity's bounds suggest. Priors gave only the bounds. The plots and the "
        "analyses below are from draws around the estimates, picked by their likelihood."
    )
    if not yearly.all():
        section.table(table[~yearly])
    if yearly.any():
        section.add(Section("By year", table[yearly], collapsed=not yearly.all()))
    if result.model.stages:
        section.add(Section("States, given the estimates", result.states(), collapsed=True))
    return section


def _rank(result: MaximumLikelihood) -> Section:
    try:
        return identifiability(result._problem, 0).section()
    except PopssmError as error:
        return Section("Rank of the model", f"This could not be computed. {error}")


def _search(fit: Fit) -> Section:
    table = pd.DataFrame(shared._settings(fit.details), columns=["setting", "value"])
    return Section("Search", table)

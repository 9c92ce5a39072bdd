"""Leave-future-out scores: how well each of the last years was forecast from those before it.

The model is refitted to the years before the first that is scored. Its draws are reweighted by
each year's data once that year has been scored, and it is refitted whenever the weights grow
unreliable (Bürkner, Gabry and Vehtari 2020).
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import logsumexp

from popssm.checks.fitted import independent_errors
from popssm.checks.one_step import encounters_by_year
from popssm.comparison.loo import Scores
from popssm.data.encounters import NEVER, Encounters
from popssm.engines import Settings
from popssm.errors import ModelError
from popssm.inference.fit import fit_stan
from popssm.inference.particle.fit import fit_particles
from popssm.language.operations import Array
from popssm.numeric.kalman.filtering import kalman_filter
from popssm.numeric.problem import Problem
from popssm.numeric.simulation import Streams, counted
from popssm.numeric.surveys import survey_log_lik
from popssm.results.arviz import psis
from popssm.results.fit import Fit

MAX_K = 0.7
_MOST_YEARS = 8  # by default


def scored_years(problem: Problem, count: Any) -> list[int]:
    """The last years that have data: `count` of them, or a third."""
    years = sorted(set().union(*_observed_years(problem).values()))
    count = min(max(len(years) // 3, 1), _MOST_YEARS) if count is None else counted(count, "years=")
    if count > len(years) - 2:
        raise ModelError(
            f"{count} years cannot be left out of the {len(years)} that have data: at least two "
            "must remain to forecast from."
        )
    return years[-count:]


def _observed_years(problem: Problem) -> dict[str, set[int]]:
    found = {
        survey.name: set(problem.years[~np.isnan(values).all(1)].tolist())
        for survey, values in problem.observed.items()
    }
    for marks, met in problem.encounters.items():
        years = found.setdefault(marks.name, set())
        if met.n.any():
            steps = range(int(met.released[met.n > 0].min()), met.last)
            years |= {t + 1 for t in steps if marks.detection} - met.unsampled
            years |= {t for t in steps if marks.reporting} - met.unreported
    return found


def before(problem: Problem, year: int) -> Problem:
    """The same years and covariates, with nothing observed from `year` on."""
    later = problem.years >= year
    observed = {s: np.where(later[:, None], np.nan, x) for s, x in problem.observed.items()}
    unknown = frozenset(problem.years[later].tolist())

    def cut(met: Encounters) -> Encounters:
        lost = met.year >= year
        return replace(
            met,
            unsampled=met.unsampled | unknown,
            unreported=met.unreported | unknown,
            fate=np.where(lost, NEVER, met.fate),
            year=np.where(lost, met.released, met.year),
            to_state=np.where(lost, 0, met.to_state),
        )

    encounters = {marks: cut(met) for marks, met in problem.encounters.items()}
    return replace(problem, observed=observed, encounters=encounters)


def future_scores(fit: Fit, years: list[int], seed: Any) -> tuple[list[Scores], list[Fit]]:
    """The scores of each data set, and the refits that they took."""
    problem, streams, refits = fit._problem, Streams(seed), list[Fit]()
    observed = _observed_years(problem)
    scores: dict[str, list[tuple[float, float]]] = {name: [] for name in observed}
    log_weights, k = np.zeros(0), -np.inf
    for year in years:
        if refits:
            smoothed, k = psis(log_weights)
        if not refits or k > MAX_K:
            refits.append(_refit(fit, year, int(streams(year).integers(2**31))))
            log_lik = dict(_yearly_log_lik(fit, refits[-1]))
            log_weights, k = np.zeros(refits[-1]._draws), -np.inf
            smoothed = log_weights - np.log(len(log_weights))
        for name in (name for name in observed if year in observed[name]):
            own = log_lik[name][:, year - problem.years[0]]
            scores[name].append((logsumexp(smoothed + own), k))
            log_weights = log_weights + own
    found = []
    for name, pairs in scores.items():
        if pairs:
            elpd, shapes = np.array(pairs).T
            found.append(
                Scores(
                    name,
                    f"one year of {years[0]}-{years[-1]}, forecast a year ahead",
                    elpd,
                    np.ones(len(elpd), int),
                    shapes,
                )
            )
    return found, refits


def _refit(fit: Fit, year: int, seed: int) -> Fit:
    problem, details = before(fit._problem, year), fit.details
    method = details.get("started_from", fit.method)
    if method == "particle":
        options = {x: details.get(x) for x in ("particles", "algorithm", "smoothing", "resampling")}
        return fit_particles(
            fit.model, problem, draws=fit._draws, seed=seed, progress=False, **options
        )
    settings = Settings(chains=fit._chains, draws=fit._draws // fit._chains, seed=seed)
    engine = "embedded" if details.get("engine") == "embedded" else "auto"
    independent = independent_errors(fit)
    return fit_stan(
        fit.model, problem, method, "", engine, settings, independent_errors=independent
    )


def _yearly_log_lik(fit: Fit, refit: Fit) -> Iterator[tuple[str, Array]]:
    """All the data under a refit's draws, as (draw, year), each year given those before.

    Without a Kalman filter, the counts are taken given the refit's states, which are forecasts.
    """
    problem, scope = fit._problem, refit._scope()
    filtered = {}
    if problem.cycle.counts and refit.method == "kalman":
        run = kalman_filter(problem, scope.values, independent=independent_errors(fit))
        failed = np.where(np.isfinite(run.log_lik), 0, -np.inf)[:, None, None, None]
        filtered = {s: np.nan_to_num(x) + failed for s, x in run.pointwise_log_lik.items()}
    for survey in problem.observed:
        own = filtered[survey] if survey in filtered else survey_log_lik(problem, survey, scope)
        yield survey.name, own.sum((-1, -2))
    totals: dict[str, Any] = {}
    for marks in problem.encounters:
        for series in encounters_by_year(problem, marks, scope):
            totals[marks.name] = totals.get(marks.name, 0) + series.log_lik
    yield from ((name, np.where(np.isnan(x), -np.inf, x)) for name, x in totals.items())

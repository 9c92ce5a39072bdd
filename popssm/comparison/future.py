"""Leave-future-out scores: how well each of the last years was forecast from those before it.

The model is refitted to the years before the first that is scored. Its draws are reweighted by
each year's data once that year has been scored, and it is refitted whenever the weights grow
unreliable (Bürkner, Gabry and Vehtari 2020).
"""

from collections import defaultdict
from dataclasses import asdict, replace
from typing import Any

import numpy as np
from scipy.special import logsumexp

from popssm.comparison.loo import Scores
from popssm.comparison.predictive import DRAWS, Filters
from popssm.engines import Settings
from popssm.errors import ModelError
from popssm.inference.fit import prepare
from popssm.inference.particle.options import Options
from popssm.language.operations import Array
from popssm.methods import OFFERED
from popssm.numeric.kalman.filtering import kalman_filter
from popssm.numeric.particles.states import filtered_once
from popssm.numeric.particles.weights import effective_size
from popssm.numeric.problem import Problem
from popssm.numeric.scope import sized
from popssm.numeric.simulation import Streams
from popssm.options import counted
from popssm.results.arviz import psis
from popssm.results.details import ParticleDetails
from popssm.results.posterior import Posterior

MAX_K = 0.7
_LEAST_SHARE = 0.1  # of the draws effective; with fewer, the Pareto k can pass by chance
_MOST_YEARS = 8  # by default


def scored_years(problem: Problem, count: int | None) -> list[int]:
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
    found: dict[str, set[int]] = defaultdict(set)
    for likelihood in problem.cycle.likelihoods:
        found[likelihood.name] |= likelihood.recorded(problem)
    return found


def before(problem: Problem, year: int) -> Problem:
    """The same years and covariates, with nothing observed from `year` on."""
    return replace(problem, observed={x: x.before(problem, year) for x in problem.observed})


def future_scores(
    fit: Posterior, years: list[int], seed: int | None
) -> tuple[list[Scores], list[Posterior]]:
    """The scores of each data set, and the refits that they took."""
    problem, streams, refits = fit.problem, Streams(seed), list[Posterior]()
    observed = _observed_years(problem)
    scores: dict[str, list[tuple[float, float]]] = {name: [] for name in observed}
    log_weights, k, rough = np.zeros(0), -np.inf, False
    for year in years:
        if refits:
            smoothed, k = psis(log_weights)
            spent = effective_size(np.exp(smoothed)) < _LEAST_SHARE * len(smoothed)
        if not refits or k > MAX_K or spent:
            refits.append(_refit(fit, year, int(streams(year).integers(2**31))))
            log_lik, unsure = _yearly_log_lik(problem, refits[-1], streams(year, 1))
            rough |= unsure
            log_weights, k = np.zeros(refits[-1].draws), -np.inf
            smoothed = log_weights - np.log(len(log_weights))
        for name in (name for name in observed if year in observed[name]):
            own = log_lik[name][:, year - problem.years[0]]
            scores[name].append((logsumexp(smoothed + own), k))
            log_weights = log_weights + own
    unit, found = f"one year of {years[0]}-{years[-1]}, forecast a year ahead", []
    for name, pairs in scores.items():
        if pairs:
            elpd, shapes = np.array(pairs).T
            found.append(Scores(name, unit, elpd, np.ones(len(elpd), int), shapes, rough=rough))
    return found, refits


def _refit(fit: Posterior, year: int, seed: int) -> Posterior:
    """A corrected fit is repeated by `auto`, which corrects each refit that needs it."""
    details, options = fit.details, dict[str, Any]()
    corrected = fit.accuracy._corrected or fit.method.name not in OFFERED
    if isinstance(details, ParticleDetails):
        options = asdict(replace(Options.repeating(details), batches=None))
    elif details.independent_errors:
        options = {"independent_errors": True}
    settings = Settings(chains=fit.chains, draws=fit.draws // fit.chains, seed=seed)
    engine = "embedded" if details.engine == "embedded" else "auto"
    name = "auto" if corrected else fit.method.name
    return prepare(before(fit.problem, year), name, engine, settings, options, verify=corrected)()


def _yearly_log_lik(
    problem: Problem, refit: Posterior, rng: np.random.Generator
) -> tuple[dict[str, Array], bool]:
    """All the data under a refit's draws, as (draw, year), each year given those before; and
    whether the counts' densities are an unconfirmed Kalman filter's.

    Where no filter can serve, the counts are taken given the refit's states, which are forecasts.
    """
    scope, filtered, rough = refit.scope(), dict[Any, Array](), False
    if problem.cycle.yearly:
        filters = Filters(refit, problem, -(-refit.draws // DRAWS), rng)
        serves = filters.kalman_serves()
        if not serves and filters.affordable():
            values = sized(scope.values, refit.draws)
            filtered |= filtered_once(problem, values, refit.draws, rng, look_ahead=False).yearly
        elif serves or refit.method.kalman:
            run = kalman_filter(problem, scope.values, independent=refit.details.independent_errors)
            failed = np.where(np.isfinite(run.log_lik), 0, -np.inf)[:, None]
            filtered = {
                s: np.nansum(x, (-1, -2)) + failed for s, x in run.pointwise_log_lik.items()
            }
            for rows in problem.cycle.count_rows:
                summed = sum(filtered[x] for x in rows.stand_ins)
                filtered[rows] = summed + rows.left_over(problem, scope)
            rough = not serves
    totals: dict[str, Array] = {}
    for x in problem.cycle.likelihoods:
        own = filtered[x] if x in filtered else x.yearly_log_lik(problem, scope)
        totals[x.name] = totals.get(x.name, 0) + np.where(np.isnan(own), -np.inf, own)
    return totals, rough

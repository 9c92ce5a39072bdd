"""Leave-one-out cross-validation by Pareto-smoothed importance sampling (Vehtari et al. 2017).

The unit of a survey is one value. A count pins down its own year's state, so leaving it out moves
that state too far for importance sampling. Where the Gaussian form holds, the states are therefore
integrated out exactly, and only the parameters are reweighted. The unit of marked animals is one
release, which is independent of the others given the parameters.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp

from popssm.checks.fitted import independent_errors, is_gaussian
from popssm.language.operations import Array
from popssm.numeric.kalman.forward import forward, on_sites
from popssm.numeric.kalman.matrices import StateLayout, dot, outer, times, transposed
from popssm.numeric.marked import cohorts
from popssm.numeric.problem import Problem
from popssm.numeric.scope import Scope
from popssm.numeric.surveys import earlier_log_lik, survey_log_lik
from popssm.results.arviz import psis
from popssm.results.fit import Fit
from popssm.steps.evidence import Survey
from popssm.steps.linear import gaussian_form

_CHUNK_ENTRIES = 2**22  # of the matrices that are kept for all years


class Scores(NamedTuple):
    """A data set's log predictive densities, in an order that is the same for every model."""

    data_set: str
    unit: str
    elpd: Array
    sizes: np.ndarray  # how many units have each score
    pareto_k: Array
    within: Array | None = None  # the same densities when nothing is left out


def loo_scores(fit: Fit) -> Iterator[Scores]:
    problem, scope, cycle = fit._problem, fit._scope(), fit._problem.cycle
    integrated = {}
    if cycle.counts and is_gaussian(fit):
        integrated = counts_left_out(problem, scope, independent_errors(fit))
    for survey, values in problem.observed.items():
        if survey in integrated:
            log_lik, how = integrated[survey], ", states integrated out"
        else:
            log_lik = survey_log_lik(problem, survey, scope)[:, :, 0]
            how = ", given the states" if survey in cycle.counts else ""
        order = np.argsort(cycle.sites or ()) if values.shape[1] > 1 else [0]
        log_lik = log_lik[..., order][:, ~np.isnan(values[:, order])]
        if log_lik.size:
            unit = "one site's value in a year" if len(order) > 1 else "one year's value"
            yield _scored(survey.name, unit + how, log_lik, np.ones(log_lik.shape[1], int))
    for name in dict.fromkeys(marks.name for marks in cycle.marks):
        if cells := sorted(_cells(problem, name, scope), key=lambda cell: cell[0]):
            _, sizes, chances = zip(*cells, strict=True)
            with np.errstate(divide="ignore"):
                log_lik = np.log(np.stack(np.broadcast_arrays(*chances), 1))
            yield _scored(name, "one release of an animal", log_lik, np.array(sizes))
    for earlier in cycle.earlier:
        log_lik = earlier_log_lik(problem, earlier, scope)[:, None]
        yield _scored(earlier.name, "all the estimates together", log_lik, np.ones(1, int))


def _scored(name: str, unit: str, log_lik: Array, sizes: np.ndarray) -> Scores:
    log_weights, k = psis(-log_lik)
    k = np.where((log_lik == log_lik[0]).all(0), -np.inf, k)  # a constant needs no weights
    within = logsumexp(log_lik, 0) - np.log(len(log_lik))
    return Scores(name, unit, logsumexp(log_weights + log_lik, 0), sizes, k, within)


def _cells(problem: Problem, name: str, scope: Scope) -> Iterator[tuple[Any, int, Array]]:
    """Each cell of the m-arrays that holds animals: its place in the order, its size, its chance.

    Age and group sort last, as some models tell them apart and others do not.
    """
    for marks in (marks for marks in problem.cycle.marks if marks.name == name):
        states = marks.states or ("",)
        for cohort in cohorts(problem, marks, scope):
            for i in np.flatnonzero(cohort.counts):
                fate, year, reached = cohort.outcomes[i].tolist()
                release = cohort.released, states[cohort.state]
                key = *release, fate, year, states[reached] if fate else "", cohort.age, marks.label
                yield key, cohort.counts[i], cohort.probabilities[:, i]


def counts_left_out(problem: Problem, scope: Scope, independent: bool) -> dict[Survey, Array]:
    """The log density of each count given all the others, as (draw, year, site).

    These are the deletion residuals of de Jong (1989), from one backward pass. They are exact for
    a linear model with fixed variances; otherwise the filter's linearisation is kept as it is.
    """
    form = gaussian_form(problem.cycle, independent=independent, pruned=True)
    logged = {m.survey for m in form.measurements if m.logged}
    draws = max(map(len, scope.values.values()), default=1)
    shape = (draws, len(problem.years), problem.n_sites)
    found = {survey: np.full(shape, np.nan) for survey in problem.cycle.counts}
    entries = len(form.slots) ** 2 * problem.n_sites ** (1 + form.joint) * len(problem.years)
    for rows in np.array_split(np.arange(draws), min(draws, 1 + draws * entries // _CHUNK_ENTRIES)):
        values = {name: x[rows] if len(x) > 1 else x for name, x in scope.values.items()}
        layout = StateLayout(form, len(rows), problem.n_sites)
        with np.errstate(all="ignore"):
            record = list(forward(problem, form, layout, Scope(problem, values)))
        later, precision = np.zeros_like(record[0].mean), np.zeros_like(record[0].covariance)
        for census in reversed(record):
            for update in reversed(census.updates):
                slope, shared = update.slope, times(precision, update.gain)
                surprise = update.pull / update.variance - dot(update.gain, later)
                sharpness = 1 / update.variance + dot(update.gain, shared)
                residual = surprise / sharpness + update.innovation - update.pull
                density = (np.log(sharpness / (2 * np.pi)) - sharpness * residual**2) / 2
                found[update.survey][rows, update.year, update.place :: layout.width] = density
                later = later + slope * surprise[..., None]
                precision += outer(slope, sharpness[..., None] * slope - shared)
                precision -= outer(shared, slope)
            later = times(transposed(census.transition), later)
            precision = transposed(census.transition) @ precision @ census.transition
    for survey in logged:
        found[survey] -= np.log(on_sites(problem, survey))
    return found

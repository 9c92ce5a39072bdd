"""Each data set as a run of one-step-ahead predictions, for each draw of the unknowns.

Counts are predicted by a filter. Marked animals are predicted year by year among those still at
large since their last release, so that the years' log-likelihoods add up to the whole.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

from popssm.data.encounters import ALIVE, DEAD
from popssm.language.distribution import Distribution
from popssm.language.operations import TINY, Array
from popssm.numeric import densities
from popssm.numeric.kalman.filtering import kalman_filter
from popssm.numeric.marked import cohorts
from popssm.numeric.particles.filtering import Filter, counts_in
from popssm.numeric.particles.schedule import schedule
from popssm.numeric.particles.swarm import Swarm
from popssm.numeric.particles.weights import normalised
from popssm.numeric.problem import Problem
from popssm.numeric.scope import Scope, Values
from popssm.numeric.surveys import survey_log_lik
from popssm.steps.evidence import Marks, Survey

_FATES = {ALIVE: "seen alive", DEAD: "found dead"}


class Predicted(NamedTuple):
    """One series. `observed` is by year, NaN for a gap; the rest are (draw, year).

    `below` and `above` are the chances of a lower and a higher value, each with half the chance of
    the value itself. `log_lik` is None if it is too noisy to weigh draws by.
    """

    data_set: str
    part: str  # a site or a fate, if the data set has several
    observed: Array
    mean: Array
    below: Array
    above: Array
    log_lik: Array | None


def _by_site(problem: Problem, survey: Survey, *arrays: Any) -> Iterator[Predicted]:
    """Arrays are (draw, year, site), or None."""
    values, sites = problem.observed[survey], problem.cycle.sites
    for site in range(values.shape[1]):
        own: Any = [None if x is None else x[..., site] for x in arrays]
        part = sites[site] if sites and values.shape[1] > 1 else ""
        yield Predicted(survey.name, part, values[:, site], *own)


def _located(law: Distribution, values: Array, scope: Scope) -> list[Array]:
    """The mean of a distribution, and its two tails at some values."""
    args = scope.arguments(law)
    with np.errstate(all="ignore"):
        frozen = law._scipy(stats, *args)
        below, above, mean = frozen.cdf(values), frozen.sf(values), scope(law._moments()[0])
        if law._discrete:
            half = np.exp(densities.log_density(law, values, scope)) / 2
            below, above = np.maximum(below - half, half), above + half
    # With no spread, as once a population has died out, all the chance lies on the mean.
    certain = np.isnan(below) & ~np.isnan(mean)
    side = (np.sign(values - mean) + 1) / 2
    below, above = np.where(certain, side, below), np.where(certain, 1 - side, above)
    return list(np.broadcast_arrays(mean, below, above))


def given_states(problem: Problem, survey: Survey, scope: Scope) -> Iterator[Predicted]:
    """A survey under its own distribution, which is its prediction if it needs no states."""
    located = _located(survey.distribution, problem.observed[survey][None, :, None], scope)
    log_lik = survey_log_lik(problem, survey, scope)
    return _by_site(problem, survey, *(x[:, :, 0] for x in [*located, log_lik]))


def by_kalman(problem: Problem, values: Values, independent: bool) -> Iterator[Predicted]:
    """The counts, from the Kalman filter's innovations."""
    run = kalman_filter(problem, values, independent=independent)
    for survey in problem.cycle.counts:
        error, variance = (
            run.innovations[survey][:, :, 0],
            run.innovation_variances[survey][:, :, 0],
        )
        seen, z = problem.observed[survey], error / np.sqrt(variance)
        mean = seen * np.exp(variance / 2 - error) if survey in run.logged else seen - error
        log_lik = run.pointwise_log_lik[survey][:, :, 0]
        yield from _by_site(problem, survey, mean, special.ndtr(z), special.ndtr(-z), log_lik)


def by_particles(
    problem: Problem, values: Values, shape: tuple[int, int], rng: np.random.Generator
) -> Iterator[Predicted]:
    """The counts, from a bootstrap filter of the exact model for each draw.

    A yearly unknown that only the counts inform is process noise, so it is drawn afresh.
    """
    plan = schedule(problem.cycle)
    held = {unknown.name: values[unknown.name][:, None] for unknown in plan.held}
    swarm = Swarm(problem, plan, held, np.zeros(shape))
    found = {s: np.full((3, shape[0], *x.shape), np.nan) for s, x in problem.observed.items()}
    for year in Filter().years(swarm, rng):
        # The particles have just moved on from equal weights, so they are the prediction.
        log_weights = np.zeros(shape)
        for survey in sorted(counts_in(problem, year), key=lambda survey: not survey.mid_year):
            label = year - survey.mid_year
            scope, seen = (
                swarm.scope(label).at(label, swarm.states),
                problem.observed[survey][label],
            )
            located = np.stack(_located(survey.distribution, seen, scope))[..., 0, 0, :]
            log_lik = survey_log_lik(problem, survey, scope)[..., 0, 0, :]
            for site in np.flatnonzero(~np.isnan(seen)):
                known = np.isfinite(located[..., site]).all(0)
                weights = normalised(np.where(known, log_weights, -np.inf))[0] * known
                weighted = np.where(known, located[..., site], 0) * weights
                with np.errstate(invalid="ignore"):
                    found[survey][:, :, label, site] = weighted.sum(-1) / weights.sum(-1)
                log_weights = log_weights + np.minimum(log_lik[..., site], 700)
        # A filter that could not explain a count carries on as if it were a gap.
        lost = swarm.log_weights.max(-1, keepdims=True) == -np.inf
        swarm.log_weights = np.where(lost, 0.0, swarm.log_weights)
    for survey in problem.cycle.counts:
        yield from _by_site(problem, survey, *found[survey], None)


def encounters_by_year(problem: Problem, marks: Marks, scope: Scope) -> Iterator[Predicted]:
    """The animals seen alive, and those found dead, in each year.

    Their number is a sum of binomials, one for each cohort. It is taken as the binomial with the
    same mean and variance.
    """
    sums: dict[int, Array] = {}  # by fate: the number, its mean, its variance, the log-likelihood
    for cohort in cohorts(problem, marks, scope):
        chances, counts = cohort.probabilities, cohort.counts
        if len(counts) == 1:
            continue
        occasions = cohort.outcomes[:-1, :2]
        starts = np.flatnonzero(np.append(True, (occasions[1:] != occasions[:-1]).any(1)))
        to_come = np.cumsum(chances[:, ::-1], 1)[:, ::-1]
        before = np.maximum(to_come[:, starts], TINY)
        after = to_come[:, np.append(starts[1:], len(counts) - 1)]
        at_large, met = np.cumsum(counts[::-1])[::-1][starts], np.add.reduceat(counts[:-1], starts)
        hazard = np.add.reduceat(chances[:, :-1], starts, axis=1) / before
        log_lik = np.add.reduceat(special.xlogy(counts, chances)[:, :-1], starts, axis=1)
        log_lik += special.xlogy(at_large - met, after) - special.xlogy(at_large, before)
        mean = at_large * hazard
        terms = np.stack(np.broadcast_arrays(met, mean, mean * (1 - hazard), log_lik))
        fates, years = occasions[starts].T
        for fate in np.unique(fates).tolist():
            total = sums.setdefault(fate, np.zeros((4, len(chances), len(problem.years))))
            total[..., years[fates == fate] - problem.years[0]] += terms[..., fates == fate]
    for fate, (met, mean, variance, log_lik) in sorted(sums.items()):
        seen = np.where((mean > 0).any(0) | (met[0] > 0), met[0], np.nan)
        with np.errstate(all="ignore"):
            chance = np.clip(np.nan_to_num(1 - variance / mean), 1e-12, 1)
            size = mean / chance
            below, above = (_split(seen, size, chance) + _split(seen + 1, size, chance)) / 2
        yield Predicted(marks.label, _FATES[fate], seen, mean, below, above, log_lik)


def _split(k: Array, n: Array, p: Array) -> Any:
    """The chances of fewer than k, and of k or more, in a binomial whose n need not be whole."""
    a, b = np.maximum(k, 1), np.maximum(n - k + 1, 1e-12)
    fewer, rest = special.betainc(b, a, 1 - p), special.betainc(a, b, p)
    return np.stack([np.where(k == 0, 0, fewer), np.where(k == 0, 1, rest)])

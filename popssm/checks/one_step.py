"""The counts as one-step-ahead predictions by a filter, for each draw of the unknowns."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from popssm.likelihood import Predicted, TimeSeries
from popssm.methods import KALMAN
from popssm.numeric import densities
from popssm.numeric.kalman.filtering import kalman_filter
from popssm.numeric.particles.filtering import Filter, counts_in
from popssm.numeric.particles.schedule import schedule
from popssm.numeric.particles.swarm import Swarm
from popssm.numeric.particles.weights import normalised
from popssm.numeric.problem import Problem, as_run_by
from popssm.numeric.scope import Values


def by_kalman(problem: Problem, values: Values, independent: bool) -> Iterator[Predicted]:
    """The counts, from the Kalman filter's innovations."""
    problem = as_run_by(problem, KALMAN, independent)
    run = kalman_filter(problem, values, independent=independent)
    for survey in problem.cycle.counts:
        error = run.innovations[survey][:, :, 0]
        variance = run.innovation_variances[survey][:, :, 0]
        seen, z = problem.observed[survey], error / np.sqrt(variance)
        mean = seen * np.exp(variance / 2 - error) if survey in run.logged else seen - error
        log_lik = run.pointwise_log_lik[survey][:, :, 0]
        yield from survey.by_site(problem, mean, special.ndtr(z), special.ndtr(-z), log_lik)


def by_particles(
    problem: Problem, values: Values, shape: tuple[int, int], rng: np.random.Generator
) -> Iterator[Predicted]:
    """The counts, from a bootstrap filter of the exact model for each draw.

    A yearly unknown that only the counts inform is process noise, so it is drawn afresh.
    """
    plan = schedule(problem.cycle)
    held = {unknown.name: values[unknown.name][:, None] for unknown in plan.held}
    swarm = Swarm(problem, plan, held, np.zeros(shape))
    found = {
        s: np.full((3, shape[0], *problem.observed[s].shape), np.nan) for s in problem.cycle.counts
    }
    for year in Filter().years(swarm, rng):
        # The particles have just moved on from equal weights, so they are the prediction.
        log_weights = np.zeros(shape)
        for survey in sorted(counts_in(problem, year), key=lambda survey: not survey.mid_year):
            if not isinstance(survey, TimeSeries):  # rows come after the series of their year
                continue
            label = year - survey.mid_year
            scope = swarm.scope(label).at(label, swarm.states)
            seen = problem.observed[survey][label]
            located = np.stack(densities.located(survey.distribution, seen, scope))[..., 0, 0, :]
            log_lik = survey.log_densities(problem, scope)[..., 0, 0, :]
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
        yield from survey.by_site(problem, *found[survey], None)

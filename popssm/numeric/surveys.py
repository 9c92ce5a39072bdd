"""The likelihood of surveys and of earlier estimates, and replicates of them."""

import numpy as np

from popssm.language.operations import Array
from popssm.numeric import densities
from popssm.numeric.problem import Problem
from popssm.numeric.scope import Scope
from popssm.steps.evidence import Earlier, Survey


def survey_log_lik(problem: Problem, survey: Survey, scope: Scope) -> Array:
    """Each value's log density, by year and site, with zero for blanks.

    A scope of one year gives that year alone. For a mid-year survey labelled t, that is the
    scope at t with the states that came out of the step to t + 1.
    """
    values = problem.observed[survey][:, None, :]
    if scope.year is not None:
        values = values[scope.year, None]
    density = densities.log_density(survey.distribution, values, scope)
    return np.where(np.isnan(values), 0.0, density[..., : values.shape[-1]])


def replicate_survey(
    problem: Problem, survey: Survey, scope: Scope, rng: np.random.Generator, draws: int
) -> Array:
    """New values (draw, year, site or 1), blank where the real ones are."""
    values = problem.observed[survey]
    size = (draws, len(problem.years), 1, problem.n_sites)
    drawn = densities.sample_observed(survey.distribution, scope, rng, size)
    return np.where(np.isnan(values), np.nan, drawn[:, :, 0, : values.shape[-1]])


def estimated(earlier: Earlier, scope: Scope) -> Array:
    """The quantities that were estimated, along a last axis."""
    return np.stack(np.broadcast_arrays(*(scope(x)[..., 0, 0, 0] for x in earlier.of)), -1)


def earlier_log_lik(problem: Problem, earlier: Earlier, scope: Scope) -> Array:
    """The multivariate normal log density of the estimates, for each draw."""
    mean, covariance = problem.estimates[earlier]
    root = np.linalg.cholesky(covariance)
    white = (estimated(earlier, scope) - mean) @ np.linalg.inv(root).T
    constant = np.log(np.diag(root)).sum() + len(mean) * np.log(2 * np.pi) / 2
    return np.nan_to_num(-0.5 * np.square(white).sum(-1) - constant, nan=-np.inf, neginf=-np.inf)

"""The forward pass of the Kalman filter, for many draws at once.

The values seen at a census update the state one at a time, so any pattern of gaps is the same
case and nothing is inverted. Their error variances are all taken at the predicted state, so the
order of linear surveys does not matter.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from popssm.language.distribution import RULES
from popssm.language.operations import TINY, Array
from popssm.numeric.kalman_matrices import Layout, dot, outer, times, transposed
from popssm.numeric.problem import Problem
from popssm.numeric.scope import Scope
from popssm.steps.evidence import Survey
from popssm.steps.linear import GaussianForm, Limits, Measurement

# An update that shrinks a variance by more than this factor is made in Joseph's form.
_SHARP = 1e5


@dataclass(frozen=True)
class Update:
    """One value of a survey in each block. Where it is blank, the slope and gain are zero."""

    survey: Survey
    year: int
    place: int
    seen: np.ndarray  # by block
    slope: Array
    gain: Array
    innovation: Array
    pull: Array  # what the gain multiplies: the innovation, unless that is damped
    variance: Array  # of the innovation
    error_variance: Array
    log_lik: Array


@dataclass(frozen=True)
class Census:
    """The step that led to a census, and the state before and after its updates."""

    transition: Array
    noise_root: Array
    predicted_mean: Array
    predicted_variance: Array
    updates: list[Update]
    mean: Array
    covariance: Array


def forward(problem: Problem, form: GaussianForm, layout: Layout, whole: Scope) -> Iterator[Census]:
    """Each census in turn."""
    size = len(form.slots) * layout.width
    covariance = np.zeros((layout.draws, layout.blocks, size, size))
    step, scope = form.start, whole.at(problem.first)
    for year in range(problem.first, problem.last + 1):
        predicted = layout.vector([scope(mean) for mean in step.mean.values()])
        transition = layout.matrix(scope, list(step.slopes.values()), form.slots)
        root = layout.noise_root(scope, step)
        covariance = transition @ covariance @ transposed(transition) + root @ transposed(root)
        covariance = (covariance + covariance.swapaxes(-1, -2)) / 2
        variance = np.einsum("...ii->...i", covariance).copy()

        mean, updates = predicted.copy(), []
        for label, group in [(year - 1, form.mid_year), (year, form.at_census)]:
            before = whole.at(label, layout.states(mean.copy()))
            for measurement in group if label >= problem.first else ():
                scope = whole.at(label, layout.states(mean.copy()))
                errors = layout.blocked(before(measurement.variance))
                updates += _absorb(problem, measurement, layout, scope, errors, mean, covariance)
        yield Census(transition, root, predicted, variance, updates, mean, covariance)
        step, scope = form.step, whole.at(year, layout.states(mean))


def _absorb(
    problem: Problem,
    measurement: Measurement,
    layout: Layout,
    scope: Scope,
    errors: Array,
    mean: Array,
    covariance: Array,
) -> Iterator[Update]:
    """Update the `mean` and `covariance` in place, with one year of one survey."""
    year, survey = scope.year or 0, measurement.survey
    values = on_sites(problem, survey)[year].reshape(layout.blocks, layout.width)
    if np.isnan(values).all():
        return
    values = np.log(values) if measurement.logged else values
    residuals = values - layout.blocked(scope(measurement.mean))
    slopes = layout.matrix(scope, [measurement.slopes], layout.slots)
    pulls = residuals
    if measurement.damped:
        pulls = _damped(residuals, dot(slopes @ covariance, slopes), errors)
    residuals, shift = np.stack([residuals, pulls]), np.zeros((2, *mean.shape))
    for place, seen in enumerate(~np.isnan(values.T)):
        if not seen.any():
            continue
        slope = np.where(seen[:, None], slopes[..., place, :], 0)
        error = np.where(seen, errors[..., place], 1)
        innovation, pull = both = np.where(seen, residuals[..., place], 0) - dot(slope, shift)
        shared = times(covariance, slope)
        variance = np.maximum(dot(slope, shared), 0) + error
        gain = shared / variance[..., None]
        shift += gain * both[..., None]
        covariance -= outer(gain, shared)
        if (variance > _SHARP * error).any():
            covariance -= outer(times(covariance, slope) - error[..., None] * gain, gain)
        log_lik = -0.5 * (np.log(2 * np.pi * variance) + innovation**2 / variance)
        log_lik = np.where(seen, log_lik - (values[:, place] if measurement.logged else 0), 0)
        yield Update(
            survey, year, place, seen, slope, gain, innovation, pull, variance, error, log_lik
        )
    mean += shift[1]


def _damped(residual: Array, signal: Array, error: Array) -> Array:
    """The log residual r whose update multiplies abundance by exp(k r), not 1 + k r, if r < 0."""
    weight = np.maximum(signal / (signal + error), TINY)
    return np.maximum(residual, 0) + np.expm1(weight * np.minimum(residual, 0)) / weight


def on_sites(problem: Problem, survey: Survey) -> Array:
    """A survey by year and site. One that is not by site stands at the first."""
    values = problem.observed[survey]
    if values.shape[1] == problem.n_sites:
        return values
    return np.pad(values, ((0, 0), (0, problem.n_sites - 1)), constant_values=np.nan)


def possible(problem: Problem, form: GaussianForm, scope: Scope) -> np.ndarray:
    """For each draw, whether its rates and spreads are in range wherever they are used."""
    position = np.arange(len(problem.years))[:, None]
    uses: list[tuple[Limits, np.ndarray]] = [
        (form.start.limits, position == problem.first),
        (form.step.limits, (position >= problem.first) & (position < problem.last)),
        *((m.limits, ~np.isnan(on_sites(problem, m.survey))) for m in form.measurements),
    ]
    valid = np.ones(1, bool)
    for limits, used in uses:
        for quantity, rule in limits:
            if not (kept := RULES[rule](scope(quantity))).all():
                valid = valid & (kept | ~used[:, None, :]).all((-1, -2, -3))
    return valid

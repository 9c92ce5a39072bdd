"""An exhaustive summary: numbers that between them fix the likelihood of this pattern of data.

Every observed value is a cell with a mean and a variance. For a count these are the Kalman
filter's predictions of it, so they hold all that process and observation variances contribute.
"""

import copy
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from popssm.language.distribution import Distribution
from popssm.language.distributions import LogNormal
from popssm.language.operations import Array
from popssm.numeric.kalman.filtering import kalman_filter
from popssm.numeric.marked import cohorts
from popssm.numeric.problem import Problem
from popssm.numeric.scope import Scope, States, Values
from popssm.numeric.simulate import paths
from popssm.numeric.surveys import estimated


class Cells(NamedTuple):
    """Each is (draw, cell), with the counts in the order in which they are filtered."""

    residual: Array  # the value less its mean
    variance: Array


def cells(problem: Problem, values: Values, *, means_only: bool = False) -> Cells:
    """With `means_only`, the population follows its expected path, and ignores the counts."""
    cycle, draws = problem.cycle, max(len(value) for value in values.values())
    parts: list[tuple[Array, Array]] = []
    states: States = {}
    with np.errstate(all="ignore"):
        if cycle.stages and means_only:
            states = _expected_path(problem, values, draws)
        elif cycle.stages:
            states, counts = _filtered(problem, values)
            parts += counts
        scope = Scope(problem, values, states)
        for survey, observed in problem.observed.items():
            law, seen = survey.distribution, ~np.isnan(observed)
            if means_only or not law._stateful:
                shape = (draws, len(problem.years), 1, problem.n_sites)
                mean, variance = (
                    np.broadcast_to(x, shape)[:, :, 0, : seen.shape[1]][:, seen]
                    for x in _moments(law, scope)
                )
                logged = isinstance(law, LogNormal)
                parts.append(((np.log(observed) if logged else observed)[seen] - mean, variance))
        for marks in cycle.marks:
            for cohort in cohorts(problem, marks, scope):
                # The root of a count has the same variance whatever its mean.
                root = 2 * np.sqrt(cohort.probabilities * cohort.counts.sum())
                parts.append((2 * np.sqrt(cohort.counts) - root, np.ones(1)))
        for earlier, (mean, covariance) in problem.estimates.items():
            residual = (mean - estimated(earlier, scope)) / np.sqrt(np.diag(covariance))
            parts.append((residual, np.ones(1)))
        parts += [] if means_only else _shapes(problem, scope)
    laid = [[np.broadcast_to(x, (draws, part[0].shape[-1])) for x in part] for part in parts]
    empty = np.empty((draws, 0))
    return Cells(*(np.hstack([empty, *(part[i] for part in laid)]) for i in (0, 1)))


def _moments(law: Distribution, scope: Scope) -> tuple[Array, Array]:
    if isinstance(law, LogNormal):
        return scope(law.mu), scope(law.sigma) ** 2
    mean, variance = map(scope, law._moments())
    return mean, np.where(variance == 0, 1, variance)  # as of a Poisson count with no effort


def _filtered(problem: Problem, values: Values) -> tuple[States, list[tuple[Array, Array]]]:
    cycle = problem.cycle
    if any(getattr(node, "_stateful", False) for node in cycle.evidence[len(cycle.surveys) :]):
        cycle = copy.copy(cycle)  # the filter takes surveys alone; the rest get its states
        cycle.marks, cycle.earlier = [], []
    found = kalman_filter(replace(problem, cycle=cycle), values)
    parts = []
    for year in range(len(problem.years)):
        for survey in sorted(cycle.counts, key=lambda survey: survey.mid_year):
            seen = ~np.isnan(problem.observed[survey][year])
            innovation, variance = found.innovations[survey], found.innovation_variances[survey]
            parts.append((innovation[:, year, 0, seen], variance[:, year, 0, seen]))
    return found.predicted.mean, parts


def _expected_path(problem: Problem, values: Values, draws: int) -> States:
    cycle, whole = problem.cycle, Scope(problem, values)
    scope, step, yearly = whole.at(problem.first), cycle.start, []
    for year in range(problem.first, problem.last + 1):
        shape = (draws, 1, 1, problem.n_sites)
        yearly.append({slot: np.broadcast_to(scope(x), shape) for slot, x in step.items()})
        scope, step = whole.at(year, yearly[-1]), cycle.step
    return paths(problem, yearly)


def _shapes(problem: Problem, scope: Scope) -> Iterator[tuple[Array, Array]]:
    """The weight of a tail shows in the data, although two moments cannot hold it."""
    cycle = problem.cycle
    laws = [flow.law for flow in cycle.flows if cycle.counts]
    for law in [*laws, *(survey.distribution for survey in cycle.surveys)]:
        if isinstance(law, Distribution) and "df" in law._spread:
            df = scope(law._args[list(law._rules).index("df")])
            yield np.nan_to_num(1 / df).reshape(len(df), -1), np.ones(1)

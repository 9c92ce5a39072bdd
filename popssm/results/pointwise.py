"""Each data set point by point: what was observed, its log-likelihood, and replicates of it.

The unit of the log-likelihood is one value of a survey, given the states; all the marked animals
released in one year; or a whole set of earlier estimates. Blanks are left out.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from popssm.data.encounters import ALIVE, DEAD
from popssm.language.operations import Array
from popssm.numeric.marked import Cohort, cohorts, log_lik_by_release
from popssm.numeric.problem import Problem
from popssm.numeric.scope import Scope
from popssm.numeric.surveys import earlier_log_lik, estimated, replicate_survey, survey_log_lik
from popssm.steps.evidence import Earlier, Marks, Survey


@dataclass(frozen=True)
class Axis:
    kind: str  # what one point is, such as "year" or "cell"
    labels: Sequence[Any]


@dataclass(frozen=True)
class DataSet:
    name: str
    points: Axis
    observed: np.ndarray  # (point,)
    replicated: np.ndarray  # (draw, point)
    units: Axis
    log_lik: Array  # (draw, unit)


def data_sets(
    problem: Problem, scope: Scope, draws: int, rng: np.random.Generator
) -> Iterator[DataSet]:
    """Every data set that holds anything."""
    cycle = problem.cycle
    for survey in cycle.surveys:
        if not np.isnan(problem.observed[survey]).all():
            yield _survey(problem, survey, scope, draws, rng)
    for marks in cycle.marks:
        if problem.encounters[marks].n.any():
            yield _marks(problem, marks, scope, draws, rng)
    for earlier in cycle.earlier:
        yield _earlier(problem, earlier, scope, draws, rng)


def _survey(
    problem: Problem, survey: Survey, scope: Scope, draws: int, rng: np.random.Generator
) -> DataSet:
    values = problem.observed[survey]
    seen, sites = ~np.isnan(values), problem.cycle.sites
    axis = Axis("year", problem.years[seen[:, 0]].tolist())
    if sites and values.shape[1] > 1:
        axis = Axis("point", [f"{problem.years[t]},{sites[s]}" for t, s in np.argwhere(seen)])
    log_lik = _each(survey_log_lik(problem, survey, scope)[:, :, 0][:, seen], draws)
    replicated = replicate_survey(problem, survey, scope, rng, draws)[:, seen]
    return DataSet(survey.name, axis, values[seen], replicated, axis, log_lik)


def _marks(
    problem: Problem, marks: Marks, scope: Scope, draws: int, rng: np.random.Generator
) -> DataSet:
    labels, observed, replicated = [], [], []
    for cohort in cohorts(problem, marks, scope):
        chances = np.nan_to_num(_each(cohort.probabilities, draws))
        chances /= np.maximum(chances.sum(-1, keepdims=True), 1)  # rounding may pass one
        labels += _cell_labels(marks, cohort)
        observed.append(cohort.counts)
        replicated.append(rng.multinomial(cohort.counts.sum(), chances))
    released = np.isin(problem.years, problem.encounters[marks].released)
    return DataSet(
        marks.label,
        Axis("cell", labels),
        np.concatenate(observed),
        np.concatenate(replicated, axis=1),
        Axis("release", problem.years[released].tolist()),
        _each(log_lik_by_release(problem, marks, scope)[:, released], draws),
    )


def _cell_labels(marks: Marks, cohort: Cohort) -> list[str]:
    """Such as "1990,age 0,seen 1992": the year and class of release, then the fate."""
    row = [str(cohort.released), *([f"age {cohort.age}"] if marks.classes > 1 else [])]
    row += marks.states[cohort.state : cohort.state + 1]

    def outcome(fate: int, year: int, state: int) -> list[str]:
        if fate == ALIVE:
            return [f"seen {year}", *marks.states[state : state + 1]]
        return [f"dead {year}" if fate == DEAD else "never"]

    return [",".join(row + outcome(*cell)) for cell in cohort.outcomes.tolist()]


def _earlier(
    problem: Problem, earlier: Earlier, scope: Scope, draws: int, rng: np.random.Generator
) -> DataSet:
    mean, covariance = problem.estimates[earlier]
    errors = rng.standard_normal((draws, len(mean))) @ np.linalg.cholesky(covariance).T
    return DataSet(
        earlier.name,
        Axis("estimate", list(range(len(mean)))),
        mean,
        estimated(earlier, scope) + errors,
        Axis("set", [0]),
        _each(earlier_log_lik(problem, earlier, scope)[:, None], draws),
    )


def _each(array: Array, draws: int) -> Array:
    return np.broadcast_to(array, (draws, array.shape[-1])).copy()

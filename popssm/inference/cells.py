"""An exhaustive summary: numbers that between them fix the likelihood of this pattern of data.

Every observed value is a cell with a mean and a variance. For a count these are the Kalman
filter's predictions of it, so they hold all that process and observation variances contribute.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from popssm.language.compound import Compound
from popssm.language.distribution import Distribution
from popssm.language.operations import Array
from popssm.numeric.kalman.filtering import kalman_filter
from popssm.numeric.problem import Problem
from popssm.numeric.scope import Scope, States, Values, count_draws
from popssm.numeric.simulate import trajectories


class Cells(NamedTuple):
    """Each is (draw, cell), with the counts in the order in which they are filtered."""

    residual: Array  # the value less its mean
    variance: Array


def cells(problem: Problem, values: Values, *, means_only: bool = False) -> Cells:
    """With `means_only`, the population follows its expected path, and ignores the counts."""
    cycle, draws = problem.cycle, count_draws(values)
    parts: list[tuple[Array, Array]] = []
    states: States = {}
    with np.errstate(all="ignore"):
        if cycle.stages and means_only:
            states = trajectories(Scope(problem, values), None, draws)
        elif cycle.stages:
            states, counts = _filtered(problem, values)
            parts += counts
        scope = Scope(problem, values, states)
        for likelihood in cycle.likelihoods:
            if means_only or likelihood not in cycle.counts:
                parts += likelihood.errors(problem, scope)
        parts += _compounds(problem, scope, means_only)
        parts += [] if means_only else _shapes(problem, scope)
    laid = [[np.broadcast_to(x, (draws, part[0].shape[-1])) for x in part] for part in parts]
    empty = np.empty((draws, 0))
    return Cells(*(np.hstack([empty, *(part[i] for part in laid)]) for i in (0, 1)))


def _filtered(problem: Problem, values: Values) -> tuple[States, list[tuple[Array, Array]]]:
    cycle, found = problem.cycle, kalman_filter(problem, values)
    parts = []
    for year in range(len(problem.years)):
        for survey in sorted(cycle.measured, key=lambda survey: survey.mid_year):
            seen = ~np.isnan(survey.values(problem)[year])
            innovation, variance = found.innovations[survey], found.innovation_variances[survey]
            parts.append((innovation[:, year, 0, seen], variance[:, year, 0, seen]))
    # Rows that the filter cannot take still vary with the state, and so tell of its spread.
    mean, spread = found.predicted
    higher = Scope(problem, values, {slot: x + np.sqrt(spread[slot]) for slot, x in mean.items()})
    for rows in (x for x in cycle.count_rows if not x.stand_ins):
        parts += rows.errors(problem, higher)
    return mean, parts


def _compounds(problem: Problem, scope: Scope, means_only: bool) -> Iterator[tuple[Array, Array]]:
    """Observed zeros and modes are as plain as a mean. The n of a binomial is not."""
    for likelihood in problem.cycle.likelihoods:
        if not isinstance(law := getattr(likelihood, "distribution", None), Compound):
            continue
        if not (means_only and law._support[1] is not None and law._support[1]._stateful):
            terms = likelihood.units(problem, scope).log_lik
            yield np.where(np.isfinite(terms), terms, 0), np.ones(1)


def _shapes(problem: Problem, scope: Scope) -> Iterator[tuple[Array, Array]]:
    """Heavy tails, extra zeros and mixing show in the data, though two moments cannot hold them."""
    cycle = problem.cycle
    laws = [flow.law for flow in cycle.flows if cycle.yearly]
    for arg in (arg for law in laws if isinstance(law, Compound) for arg in law._args):
        yield np.nan_to_num(np.arcsinh(scope(arg))).reshape(len(scope(arg)), -1), np.ones(1)
    for law in [*laws, *(survey.distribution for survey in cycle.series)]:
        if isinstance(law, Distribution) and "df" in law._spread:
            df = scope(law._args[list(law._rules).index("df")])
            yield np.nan_to_num(1 / df).reshape(len(df), -1), np.ones(1)

"""Predictive checks: do data replicated from the model look like the real ones?

Each p-value is the share of draws in which a statistic is larger for the replicate. After a fit,
the statistics are discrepancies from what each draw expects. Before one they describe the data
alone, since almost any draw from a vague prior misfits, which is no fault of the prior.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from popssm.checks.findings import Findings, checked_level
from popssm.checks.fitted import require_fitted
from popssm.errors import ModelError
from popssm.language.distributions import LogNormal, StudentT
from popssm.language.operations import TINY, Array
from popssm.numeric.marked import cohorts
from popssm.numeric.problem import Problem
from popssm.numeric.scope import Scope
from popssm.numeric.simulation import Simulation, Streams, check_size, counted
from popssm.numeric.surveys import estimated, replicate_survey
from popssm.results.fit import Fit
from popssm.steps.evidence import Earlier, Marks, Survey

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Statistics = dict[str, Array]  # each (2, draw): for the real data, and for the replicates
# A discrepancy counts against a model only if too large; other statistics may err both ways.
_ONE_SIDED = ("Freeman-Tukey", "chi-square", "largest residual")
_COLUMNS = ["data_set", "statistic", "observed", "replicated", "p_value"]
_FEWEST_PAIRS = 4  # of successive years, for an autocorrelation


@dataclass(frozen=True)
class Replicated:
    """A data set's statistics, and one series of it to look at."""

    name: str
    statistics: Statistics
    shows: str
    years: np.ndarray | None
    observed: Array
    replicates: Array


class Check(Findings):
    """A row for each data set and statistic, with its medians over the draws and its p-value."""

    _caption = "The data among their replicates."
    _alarming = True

    def __init__(self, sets: list[Replicated], level: float, prior: bool, lost: float) -> None:
        self._sets, self._prior, self._lost = sets, prior, lost
        self._title = "Prior predictive checks" if prior else "Predictive checks"
        rows = [
            (one.name, name, *_compared(pair))
            for one in sets
            for name, pair in one.statistics.items()
        ]
        table = pd.DataFrame(rows, columns=_COLUMNS)
        p = table["p_value"].to_numpy(float)
        tail = np.where(table["statistic"].isin(_ONE_SIDED), p, 2 * np.minimum(p, 1 - p))
        super().__init__(table.assign(flagged=tail < level / max(len(table), 1)))

    def plot(self) -> "Figure":
        """Each data set among its replicates, and one statistic: a flagged one, or the first."""
        from popssm.checks.plots import predictive_plot

        return predictive_plot(self._sets, self._table, self._prior)

    def _headline(self) -> str:
        text = (
            f"{self._table['flagged'].sum()} of {len(self._table)} "
            f"{'prior' if self._prior else 'posterior'} predictive p-values are too extreme for "
            "chance."
        )
        if self._lost:
            text += f" {self._lost:.1%} of the draws have impossible rates, and are left out."
        return text


def _compared(pair: Array) -> tuple[float, float, float]:
    real, replicate = pair[:, ~np.isnan(pair).any(0)]
    if not len(real):
        return np.nan, np.nan, np.nan
    return np.median(real), np.median(replicate), (np.sign(replicate - real).mean() + 1) / 2


def check_fit(fit: Fit, draws: int, level: float, seed: Any) -> Check:
    require_fitted(fit)
    level = checked_level(level)
    draws = min(counted(draws, "draws="), fit._draws)
    sets = _replicated(fit._problem, fit._scope(draws), draws, Streams(seed)(), prior=False)
    return Check(sets, level, prior=False, lost=0)


def check_priors(problem: Problem, draws: int, level: float, seed: Any) -> Check:
    level, draws, streams = checked_level(level), counted(draws, "draws="), Streams(seed)
    check_size(problem, draws, "draws")
    run = Simulation(problem, {}, problem.cycle.unknowns, streams, draws).population()
    if run.failed.all():
        raise ModelError(f"No draw from the priors is possible. {run.fault}")

    def possible(arrays: Any) -> dict[Any, Array]:
        return {key: x[~run.failed] if len(x) == draws else x for key, x in arrays.items()}

    scope = Scope(problem, possible(run.values), possible(run.states))
    sets = _replicated(problem, scope, int((~run.failed).sum()), streams(), prior=True)
    return Check(sets, level, prior=True, lost=float(run.failed.mean()))


def _replicated(
    problem: Problem, scope: Scope, draws: int, rng: np.random.Generator, *, prior: bool
) -> list[Replicated]:
    cycle, sets = problem.cycle, []
    with np.errstate(all="ignore"):
        for survey in cycle.surveys:
            if not np.isnan(problem.observed[survey]).all():
                sets.append(_survey(problem, survey, scope, draws, rng, prior))
        for marks in cycle.marks:
            if problem.encounters[marks].n.any():
                sets.append(_marks(problem, marks, scope, draws, rng, prior))
        sets += [_earlier(problem, x, scope, draws, rng, prior) for x in cycle.earlier]
    return sets


def freeman_tukey(counts: Array, expected: Array) -> Array:
    return np.square(np.sqrt(counts) - np.sqrt(expected)).sum(-1)


def _survey(
    problem: Problem,
    survey: Survey,
    scope: Scope,
    draws: int,
    rng: np.random.Generator,
    prior: bool,
) -> Replicated:
    values, law = problem.observed[survey], survey.distribution
    seen = ~np.isnan(values)
    both = np.stack(
        np.broadcast_arrays(values, replicate_survey(problem, survey, scope, rng, draws))
    )
    if prior:
        statistics = _described(both, seen)
    else:
        scaled = np.log(both) if isinstance(law, LogNormal) else both
        moments = law._moments()
        if isinstance(law, LogNormal | StudentT):  # a t distribution may have no variance
            moments = law._args[-2], law._args[-1] ** 2
        mean, variance = (
            np.broadcast_to(scope(x)[:, :, 0, : values.shape[1]], both.shape[1:]) for x in moments
        )
        z = np.where(seen & (scaled != mean), (scaled - mean) / np.sqrt(variance), 0)
        statistics = {"chi-square": np.square(z).sum((-1, -2))}
        if law._discrete:
            statistics = {"Freeman-Tukey": freeman_tukey(both[..., seen], mean[:, seen])}
        statistics["largest residual"] = np.abs(z).max((-1, -2))
        if (seen[1:] & seen[:-1]).sum() >= _FEWEST_PAIRS:
            products = (z[..., 1:, :] * z[..., :-1, :]).sum((-1, -2))
            statistics["autocorrelation"] = products / np.square(z).sum((-1, -2))
    totals = np.where(seen.any(1), np.where(seen, both, 0).sum(-1), np.nan)
    shows = "total of the sites counted" if values.shape[1] > 1 else ""
    return Replicated(survey.name, statistics, shows, problem.years, totals[0, 0], totals[1])


def _described(both: Array, seen: np.ndarray) -> Statistics:
    """The level of a series, and its spread and slope within sites."""
    years = np.where(seen, np.arange(len(seen))[:, None], 0)
    sizes = np.maximum(seen.sum(0), 1)
    years = (years - years.sum(0) / sizes)[seen]
    centred = (both - np.where(seen, both, 0).sum(-2, keepdims=True) / sizes)[..., seen]
    statistics = {"mean": both[..., seen].mean(-1)}
    if years.any():
        statistics["sd"] = np.sqrt(np.square(centred).mean(-1))
        statistics["trend"] = centred @ years / (years @ years)
    return statistics


def _marks(
    problem: Problem, marks: Marks, scope: Scope, draws: int, rng: np.random.Generator, prior: bool
) -> Replicated:
    released, met = np.zeros(len(problem.years)), np.zeros((2, draws, len(problem.years)))
    discrepancy, waited = np.zeros((2, 2, draws))
    for cohort in cohorts(problem, marks, scope):
        chances = np.broadcast_to(cohort.probabilities, (draws, len(cohort.counts)))
        size, possible = cohort.counts.sum(), np.isfinite(chances).all(1, keepdims=True)
        chances = np.where(possible, np.maximum(chances, 0), 1)
        chances /= chances.sum(1, keepdims=True)
        replicate = np.where(possible, rng.multinomial(size, chances), np.nan)
        both = np.stack(np.broadcast_arrays(cohort.counts, replicate))
        discrepancy += freeman_tukey(both, size * chances)
        waited += both @ (cohort.outcomes[:, 1] - cohort.released)
        released[cohort.released - problem.years[0]] += size
        met[..., cohort.released - problem.years[0]] += size - both[..., -1]
    statistics = {"Freeman-Tukey": discrepancy}
    if prior:
        statistics = {"share encountered": met.sum(-1) / released.sum()}
    # An age effect or transients that the model lacks show in how soon animals are met again.
    statistics["years to encounter"] = waited / np.maximum(met.sum(-1), TINY)
    share, shows = met / released, "share encountered, by release year"
    return Replicated(marks.label, statistics, shows, problem.years, share[0, 0], share[1])


def _earlier(
    problem: Problem,
    earlier: Earlier,
    scope: Scope,
    draws: int,
    rng: np.random.Generator,
    prior: bool,
) -> Replicated:
    mean, covariance = problem.estimates[earlier]
    root, truth = np.linalg.cholesky(covariance), estimated(earlier, scope)
    replicate = truth + rng.standard_normal((draws, len(mean))) @ root.T
    both = np.stack(np.broadcast_arrays(mean, replicate))
    statistics = {"chi-square": np.square((both - truth) @ np.linalg.inv(root).T).sum(-1)}
    if prior:
        statistics = {f"estimate {i + 1}": both[..., i] for i in range(len(mean))}
    errors = (replicate - mean) / np.sqrt(np.diag(covariance))
    shows = "standard errors from each estimate"
    return Replicated(earlier.name, statistics, shows, None, np.zeros(len(mean)), errors)

"""The chance of a count given other counts, under the exact model whatever the method of the fit.

Scores can be compared only if they are densities of one kind. A Kalman filter's are those of a
normal distribution, so they serve only where they are found to match the exact ones.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from popssm.checks.fitted import is_gaussian
from popssm.comparison.left_out import blanked
from popssm.errors import ModelError
from popssm.inference.accuracy.rules import why_exact
from popssm.language.operations import Array
from popssm.likelihood import TimeSeries
from popssm.methods import KALMAN
from popssm.numeric.kalman.filtering import kalman_log_lik
from popssm.numeric.particles.guided import Plan, filtered, noise_of, tuned
from popssm.numeric.particles.likelihood import path_cost
from popssm.numeric.particles.weights import normalised
from popssm.numeric.problem import Problem, with_observed
from popssm.numeric.scope import Values, sized
from popssm.results.posterior import Posterior
from popssm.yearly_rows import YearlyRows

DRAWS = 200
_MOST_WORK, _KALMAN_WORK = 2e8, 2e7  # see `path_cost`
_NOISE, _TOO_NOISY = 0.15, 1.0  # variances of a log-likelihood
_SAME = 0.25  # the error in the log-likelihood of all the counts that changes no comparison


def runs_to_leave_out(problem: Problem) -> int:
    """The runs of a filter that leaving out every count takes, with a few to set it up."""
    cycle = problem.cycle
    years = sum(len(survey.years(problem)) for survey in cycle.counts)
    return years * (1 if cycle.sites_apart else cycle.n_sites) + 10


def kalman_without_units(fit: Posterior, rows: YearlyRows, keys: list[tuple]) -> Iterator[Array]:
    """For some units, the log chance by draw of each given all the other data."""
    problem, independent = fit.problem, fit.details.independent_errors
    draws = min(fit.draws, max(int(_KALMAN_WORK / (len(keys) * path_cost(problem))), DRAWS))
    values = sized(fit.scope(draws).values, draws)
    whole = kalman_log_lik(problem, values, independent=independent)
    for key in keys:
        rest = with_observed(problem, {rows: rows.without(problem, key)})
        with np.errstate(invalid="ignore"):
            log_lik = whole - kalman_log_lik(rest, values, independent=independent)
        yield log_lik[np.isfinite(log_lik)]


class Filters:
    """Filters of the exact model at some draws of a fit, if so many `runs` can be afforded."""

    def __init__(
        self,
        fit: Posterior,
        problem: Problem,
        runs: int,
        rng: np.random.Generator,
        draws: int = DRAWS,
    ):
        self.fit, self.problem, self.rng = fit, problem, rng
        self.draws = min(fit.draws, draws)
        self.values: Values = sized(fit.scope(self.draws).values, self.draws)
        self._most = int(min(_MOST_WORK / (runs * self.draws * path_cost(problem)), 1000))
        self._plan: Plan | None = None

    def affordable(self) -> bool:
        if self._plan is None and self._most >= 10:
            plan, noise = tuned(self.problem, self.values, _NOISE, self._most, self.rng)
            self._plan, self._most = replace(plan, paths=0) if noise < _TOO_NOISY else None, 0
        return self._plan is not None

    def _run(self, problem: Problem, times: int = 1) -> Array:
        assert self._plan
        plan = replace(self._plan, particles=times * self._plan.particles)
        return filtered(problem, self.values, self.draws, plan, self.rng).by_group

    def kalman_serves(self) -> bool | None:
        """Whether the Kalman filter's densities are those of the exact model, if that is known."""
        fit, independent = self.fit, self.fit.details.independent_errors
        if fit.cycle.unmeasured:
            return False
        try:
            if why_exact(fit.cycle, KALMAN, independent):
                return True
            normal = kalman_log_lik(self.problem, self.values, independent=independent)
        except ModelError:  # some noise has no variance
            return False
        if not self.affordable():
            return None if is_gaussian(fit) else False
        with np.errstate(invalid="ignore"):
            gaps = self._run(self.problem, 2).sum(1) - normal
        return bool(abs(normalised(np.nan_to_num(gaps, nan=-np.inf, posinf=50))[1]) < _SAME)

    def left_out(self, survey: TimeSeries, cells: np.ndarray) -> Iterator[tuple[int, int, Array]]:
        """`by_draw`, without the draws at which a filter was lost."""
        return ((year, site, x[np.isfinite(x)]) for year, site, x in self.by_draw(survey, cells))

    def without_units(self, rows: YearlyRows, keys: list[tuple]) -> Iterator[Array]:
        """As `kalman_without_units`, under the exact model."""
        whole = self._whole().sum(1)
        for key in keys:
            rest = with_observed(self.problem, {rows: rows.without(self.problem, key)})
            with np.errstate(invalid="ignore"):
                log_lik = whole - self._run(rest).sum(1)
            yield log_lik[np.isfinite(log_lik)]

    def _whole(self) -> Array:
        """The reciprocal of an unbiased estimate is too high, by about the variance of its log."""
        first, second = (self._run(self.problem, 4) for _ in range(2))
        noise = np.array([noise_of(a, b) for a, b in zip(first.T, second.T, strict=True)]) / 2
        return np.logaddexp(first, second) - np.log(2) + noise

    def by_draw(self, survey: TimeSeries, cells: np.ndarray) -> Iterator[tuple[int, int, Array]]:
        """For cells (year, site), the log chance by draw of each count given all the others.

        It is the likelihood with the count over that without. Sites that are filtered apart leave
        out a year together.
        """
        whole, batches = self._whole(), dict[tuple, list]()
        apart = whole.shape[1] > 1
        for year, site in cells:
            batches.setdefault((year, site * (not apart)), []).append(site)
        for (year, _), sites in batches.items():
            without = self._run(blanked(self.problem, survey, year, sites))
            for site in sites:
                group = site * apart
                with np.errstate(invalid="ignore"):
                    log_lik = whole[:, group] - without[:, group]
                yield year, site, log_lik

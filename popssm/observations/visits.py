"""Records that depend on abundance, such as repeated visits, as filters take them.

The total of Poisson counts, and the mean of normal values, say all that the records do of the
state. What is left is their spread about that mean. The spread of binomial counts says a little of
the state too. It is taken as normal, with the variance of the mean count in place of the true one.
"""

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np

from popssm.language.distribution import Distribution
from popssm.language.distributions import Binomial, LogNormal, NegBinomial, Normal, Poisson
from popssm.language.expressions import ONE, Expr, factors, maximum, sqrt
from popssm.language.operations import Array
from popssm.numeric import densities
from popssm.numeric.problem import Problem
from popssm.numeric.rows import Rows, at_rows
from popssm.numeric.scope import Scope
from popssm.observations.recorded import Recorded
from popssm.observations.stand_ins import SummedRows
from popssm.stan.program import Program
from popssm.stan.rows import RowPrinter
from popssm.steps.linear import LEAST_COUNT_VARIANCE
from popssm.steps.ranges import is_data
from popssm.steps.rows import by_row
from popssm.yearly_rows import Cells, Chosen, Present, Remainder, Terms, Totals


class Visits(SummedRows):
    distribution: Distribution
    at_least: str | None

    def holds(self, problem: Problem, position: int) -> bool:
        return int(problem.years[position]) in problem.observed[self].by_year

    def log_densities(self, problem: Problem, scope: Scope) -> Array:
        return self._sums(problem, scope, lambda some: some.log_lik(self.distribution, scope))

    def continuous_log_densities(self, problem: Problem, scope: Scope) -> Array:
        def log_lik(some: Recorded) -> Array:
            values, law = some.values[None, :, None, None], self.distribution
            found = densities.of_continuous(law, values, some.scope(scope))[..., 0, 0]
            return (
                np.where(some.censored, some.log_lik(law, scope), found) if self.at_least else found
            )

        return self._sums(problem, scope, log_lik)

    def _sums(self, problem: Problem, scope: Scope, log_lik: Callable[[Recorded], Array]) -> Array:
        found = problem.observed[self]
        distinct, _, n = found.yearly
        if scope.year is not None:
            year = int(problem.years[scope.year])
            distinct, n = found.by_year.get(year) or (distinct.take(n[:0]), n[:0])
        parts = ((x.rows, log_lik(x) * n[part]) for part, x in distinct.batches(scope.draws))
        return sum((self._laid_out(problem, scope, *part) for part in parts), np.zeros(1))

    def without(self, problem: Problem, key: tuple[Any, ...]) -> Recorded:
        found = problem.observed[self]
        return found.take(np.delete(np.arange(len(found)), key[-1]))

    def moments(self, problem: Problem, scope: Scope) -> Cells:
        found, n = problem.observed[self].by_year[int(problem.years[scope.year])]
        law, values, n = self.distribution, found.values, n * ~found.censored
        residual, variance = found.residuals(law, scope, values)
        variance = np.maximum(variance, LEAST_COUNT_VARIANCE * law._discrete)
        return Cells(residual, variance, n, found.rows.site)

    def present(self, problem: Problem) -> Iterator[Present]:
        law, found = self.distribution, problem.observed[self]
        most = law._support[1]
        if most is not None and most._stateful and not by_row(most):
            seen = self._by_cell(problem, found.rows, found.values, np.maximum)
            yield Present(most, np.where(seen > 0, seen, -np.inf)[:, None], True)
        elif isinstance(law, Poisson | NegBinomial):
            yield from self._some_of(problem, found.rows, found.values, [law.mean])

    def points(self, problem: Problem) -> Rows:
        return problem.observed[self].yearly.distinct.rows

    def stan_terms(
        self, program: Program, stem: str, chosen: Chosen, change: Callable[[Any], Any]
    ) -> Terms:
        from popssm.stan.laws import LawPrinter, law_roots

        def supply(wish: str, of: Callable[[Any], np.ndarray], note: str) -> str:
            return at.supply(wish, lambda p: of(p.observed[self].yearly)[chosen(p)[0]], note)

        def censored(problem: Problem) -> np.ndarray:
            return problem.observed[self].yearly.distinct.censored[chosen(problem)[0]]

        law = change(self.distribution)
        roots = law_roots(law, censored=bool(self.at_least))
        at = RowPrinter(program, stem, lambda p: chosen(p)[1], roots, "pairs")
        values = supply("value", lambda x: x.distinct.values, "as recorded")
        n = supply("rows", lambda x: x.n, "how many rows are alike")
        limits = self.at_least and at.positions("at_least", censored, "those that are lower limits")
        value = LawPrinter(law, lambda x: at(x, spread=True), values, at.size).log_lik(limits)
        terms = Terms(at.take(), f"{n} .* {value}")
        at.finish(f"Each distinct row of {self.name!r}, paired with each case of abundance")
        return terms

    # For the Kalman filter

    @cached_property
    def why_no_stand_ins(self) -> str | None:
        law = self.distribution
        if self.at_least:
            return "some are only lower limits"
        if isinstance(law, Poisson):
            varied = by_row(self._efforts[0])
        elif isinstance(law, Normal | LogNormal | Binomial):
            varied = by_row(law)
            if law._args[1]._stateful:
                return f"their {list(law._rules)[1]} depends on abundance"
        else:
            return f"a {type(law).__name__} has no total that says all that they do"
        return "their distribution differs between the rows of a year" if varied else None

    @cached_property
    def remainder(self) -> Remainder | None:
        law = self.distribution
        if self.why_no_stand_ins or isinstance(law, Poisson):
            return None
        sd = law._args[1]
        if isinstance(law, Binomial):
            sd = sqrt(maximum(self._summed("average") * (1 - law.p), LEAST_COUNT_VARIANCE))
        return Remainder(Normal(0, sd), 1, "the spread of a year's rows about their mean")

    @cached_property
    def _efforts(self) -> tuple[Expr, Expr]:
        """A Poisson mean as what a year's rows share, times what the data give for each."""
        parts = factors(self.distribution._args[0])
        own = [x for x in parts if by_row(x) and is_data(x)]
        return math.prod((x for x in parts if x not in own), start=ONE), math.prod(own, start=ONE)

    def _stand_in_laws(self) -> dict[str, Distribution]:
        law, visits = self.distribution, self._summed("visits")
        if isinstance(law, Poisson):
            return {"total": Poisson(visits * self._efforts[0])}
        if isinstance(law, Binomial):
            return {"total": Binomial(visits * law.n, law.p)}
        return {"mean": type(law)(law._args[0], law._args[1] / sqrt(visits))}  # type: ignore[call-arg]

    def _added_up(self, problem: Problem) -> Totals:
        from scipy.special import gammaln, xlogy

        def added(values: Any) -> Array:
            return self._by_cell(problem, rows, values)

        law, found = self.distribution, problem.observed[self]
        rows, logged = found.rows, isinstance(law, LogNormal)
        y, n = np.log(found.values) if logged else found.values, added(1)
        total, visits = added(y), np.maximum(n, 1)
        mean, repeats = total / visits, np.maximum(n - 1, 0).astype(int)
        squares = added(np.square(y - mean[rows.year - problem.years[0], rows.site]))
        rest, constant = np.sqrt(squares / np.maximum(repeats, 1)), np.log(visits) / 2
        if isinstance(law, Poisson):
            effort = at_rows(Scope(problem, {}), rows, self._efforts[1])[0]
            n = added(effort)
            visits = np.where(n > 0, n, 1)
            constant = added(xlogy(y, effort) - gammaln(y + 1))
            value, constant = total, constant + gammaln(total + 1) - xlogy(total, visits)
        elif isinstance(law, Binomial):  # counts of none have no spread
            value, repeats, constant = total, repeats * (total > 0), constant * (total > 0)
        else:
            value, constant = np.exp(mean) if logged else mean, logged * (mean - total) - constant
        inputs: dict[Expr, Array] = {self._summed("visits"): visits, self._summed("average"): mean}
        return Totals([np.where(n > 0, value, np.nan)], inputs, constant, rest, repeats)

"""Series of yearly totals, which a Kalman filter takes in place of rows."""

from abc import abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from popssm.language.distribution import Distribution
from popssm.language.expressions import Expr, factors
from popssm.language.operations import Array
from popssm.numeric import densities
from popssm.numeric.problem import Problem
from popssm.numeric.rows import Rows
from popssm.numeric.scope import Scope
from popssm.observations.surveys import Survey
from popssm.steps.flows import Covariate, terms_of
from popssm.yearly_rows import Present, Totals, YearlyRows

_totals = WeakKeyDictionary[Any, Totals]()  # by what a likelihood has observed


class Summed(Covariate):
    """A total of the rows in each year and site. No column of the data holds it."""


@dataclass(frozen=True, eq=False)
class StandIn(Survey):
    source: YearlyRows
    position: int

    def values(self, problem: Problem) -> Array:
        return self.source.totals(problem).values[self.position]


class SummedRows(YearlyRows):
    """What is the same for all kinds of rows, once they can be added up."""

    @abstractmethod
    def _stand_in_laws(self) -> dict[str, Distribution]:
        """By a word for each."""

    @abstractmethod
    def _added_up(self, problem: Problem) -> Totals: ...

    @cached_property
    def stand_ins(self) -> list[StandIn]:
        laws = {} if self.why_no_stand_ins else self._stand_in_laws()
        return [
            StandIn(f"{self.name}: {word}", law, self.mid_year, self, position)
            for position, (word, law) in enumerate(laws.items())
        ]

    def totals(self, problem: Problem) -> Totals:
        if (observed := problem.observed[self]) not in _totals:
            _totals[observed] = self._added_up(problem)
        return _totals[observed]

    def left_over(self, problem: Problem, scope: Scope) -> Array:
        found = self.totals(problem)
        terms = found.constant[None]
        if self.remainder:
            law, sign, _ = self.remainder
            density = densities.log_density(law, found.rest[:, None], scope)
            density = density[:, :, 0, : terms.shape[-1]]
            terms = terms + np.where(found.repeats > 0, sign * density, 0) * found.repeats
        return np.where(terms < np.inf, terms, -np.inf).sum(-1)

    def _known_until(self, known: Problem) -> float:
        """The last year that earlier data settle. A filter cannot go back to add a row."""
        passed = [known.years[known.reached] - self.mid_year] * self.stateful
        return max([*self.years(known), *passed], default=-np.inf)

    @property
    def _by_site(self) -> bool:
        return any("site" in x._dims for x in self.expressions())

    def _summed(self, word: str) -> Summed:
        return Summed(f"{self.name}_{word}", 0, self._by_site)

    def _by_cell(self, problem: Problem, rows: Rows, values: Any, how: Any = np.add) -> Array:
        """Values by row, brought together as (year, site or 1)."""
        found = np.zeros((len(problem.years), problem.n_sites if self._by_site else 1))
        how.at(found, (rows.year - problem.years[0], rows.site), values)
        return found

    def _laid_out(self, problem: Problem, scope: Scope, rows: Rows, terms: Array) -> Array:
        """Terms (..., row), added up as (..., year, 1, site) over the years of a scope."""
        years = problem.years if scope.year is None else problem.years[scope.year, None]
        cell = (rows.year - years[0]) * problem.n_sites + rows.site
        order = np.argsort(cell, kind="stable")
        cells, starts = np.unique(cell[order], return_index=True)
        sums = np.zeros((*terms.shape[:-1], len(years) * problem.n_sites))
        sums[..., cells] = np.add.reduceat(terms[..., order], starts, -1)
        return sums.reshape(*terms.shape[:-1], len(years), 1, problem.n_sites)

    def _some_of(
        self, problem: Problem, rows: Rows, seen: Array, means: Iterable[Expr]
    ) -> Iterator[Present]:
        """The numbers of animals that a mean is in proportion to."""
        most = self._by_cell(problem, rows, seen, np.maximum)[:, None]
        yield from (Present(x, most, False) for mean in means for x in factors(mean) if terms_of(x))

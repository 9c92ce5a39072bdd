"""A composition as filters and Stan take it.

Multinomial counts are Poisson counts, each with the mean `total * share`, given that they add up
to the total. The chance of that does not depend on the shares, so a Kalman filter takes one Poisson
count for each class, however sparse. In the same way Dirichlet-multinomial counts are negative
binomial, with the sizes `concentration * share`.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from popssm.errors import listed
from popssm.language.distribution import Distribution
from popssm.language.distributions import NegBinomial, Poisson
from popssm.language.expressions import ZERO, Expr, apply, maximum
from popssm.language.node import find
from popssm.language.operations import TINY, Array
from popssm.numeric.problem import Problem
from popssm.numeric.rows import Rows, on_rows
from popssm.numeric.scope import Scope
from popssm.observations.classified import Classified, Shares
from popssm.observations.stand_ins import SummedRows
from popssm.stan import code
from popssm.stan.program import Program
from popssm.stan.rows import RowPrinter
from popssm.steps.flows import Carried, Count, Local, State
from popssm.steps.linear import LEAST_COUNT_VARIANCE
from popssm.steps.ranges import is_data, unguarded
from popssm.steps.rows import by_row
from popssm.yearly_rows import Cells, Chosen, Present, Remainder, Terms, Totals


class FilteredClasses(SummedRows):
    weights: Mapping[str, Expr]
    concentration: Expr | None
    uneven: bool  # whether the data keep the rows of a year from being added up

    def shares(self, scope: Scope, found: Classified) -> Shares:
        at = on_rows(scope, found.rows)
        weights = np.concatenate(np.broadcast_arrays(*map(at, self.weights.values())), -1)
        shape = None if self.concentration is None else at(self.concentration)[..., 0, :]
        return found.shares(weights[..., 0, :], shape)

    def holds(self, problem: Problem, position: int) -> bool:
        return int(problem.years[position]) in problem.observed[self].by_year

    def log_densities(self, problem: Problem, scope: Scope) -> Array:
        found = problem.observed[self].pooled
        if scope.year is not None:
            year = int(problem.years[scope.year])
            found = problem.observed[self].by_year.get(year) or found.take(found.n[:0])
        terms = found.log_lik(self.shares(scope, found)) * found.n
        return self._laid_out(problem, scope, found.rows, terms)

    def without(self, problem: Problem, key: tuple[Any, ...]) -> Classified:
        found = problem.observed[self]
        return found.take(np.delete(np.arange(len(found)), key[-1]))

    def moments(self, problem: Problem, scope: Scope) -> Cells:
        found = problem.observed[self].by_year[int(problem.years[scope.year])]
        shares, row = self.shares(scope, found), np.nonzero(found.told)[0]
        mean = found.total * shares.chance
        variance = np.maximum(mean * shares.inflation(found.total), LEAST_COUNT_VARIANCE)
        residual, variance = (x[..., found.told] for x in (found.counts - mean, variance))
        return Cells(residual, variance, found.n[row], found.rows.site[row])

    def present(self, problem: Problem) -> Iterator[Present]:
        found = problem.observed[self]
        for weight, counts in zip(self.weights.values(), found.counts.T, strict=True):
            yield from self._some_of(problem, found.rows, counts, [weight])

    @property
    def _shown(self) -> list[str]:
        """Of two classes, one says all."""
        return list(self.weights)[: 1 if len(self.weights) == 2 else None]

    def classes_apart(self) -> dict[str, list[Count]]:
        def own(name: str) -> list[Count]:
            rest = _slots_in(x for other, x in self.weights.items() if other != name)
            return [x for x in _slots_in([self.weights[name]]) if x not in rest]

        return {name: slots for name in self._shown if (slots := own(name))}

    # Stan

    def write_stan(self, program: Program) -> None:
        """The readable program has the rows as they were given."""

        def found(problem: Problem) -> Classified:
            return problem.observed[self] if program.readable else problem.observed[self].pooled

        stem = self.name
        at = RowPrinter(program, stem, lambda p: found(p).rows, self.expressions())
        own = {
            "counts": program.supply(stem, lambda p: found(p).counts),
            "told": program.supply(f"{stem}_told", lambda p: found(p).told * 1.0),
            "coefficient": program.supply(f"{stem}_coefficient", lambda p: found(p).coefficient),
            "weight": program.names.new(f"{stem}_weight"),
        }
        pooled = self.concentration is not None and not program.readable
        alike = pooled and program.supply(f"{stem}_alike", lambda p: found(p).n * 1.0)
        weights, shapes = self._printed(at, lambda x: x)
        shape = shapes and program.names.new(f"{stem}_concentration")
        lines, rates = at.take(), (x for x in self.requirements() if not is_data(x.expr))
        at.finish(f"Composition {stem!r}: its rows")
        program.log_liks[self] = program.names.new(f"{stem}_log_lik")
        program.replicates[self] = program.names.new(f"{stem}_rep")
        program.add(
            "composition.stan.j2",
            label=stem,
            classes=listed(list(self.weights), len(self.weights)),
            width=len(self.weights),
            size=at.size,
            alike=alike,
            lines=lines,
            weights=weights,
            concentration=shape,
            concentrations=shapes,
            guard=shape is not None and any(unguarded(x)[0] for x in rates),
            terms=_terms(own["counts"], own["told"], own["weight"], shape),
            fitted=not (program.integrates and self.stateful),
            log_lik=program.log_liks[self],
            replicate=program.replicates[self],
            **own,
        )

    def points(self, problem: Problem) -> Rows:
        return problem.observed[self].pooled.rows

    def stan_terms(
        self, program: Program, stem: str, chosen: Chosen, change: Callable[[Any], Any]
    ) -> Terms:
        def supply(field: str, note: str, width: int = 0) -> str:
            def values(problem: Problem) -> Array:
                return getattr(problem.observed[self].pooled, field)[chosen(problem)[0]]

            return at.supply(field, values, note, width)

        at = RowPrinter(program, stem, lambda p: chosen(p)[1], change(self.expressions()), "pairs")
        counts = supply("counts", "animals in each class", len(self.weights))
        told = supply("told", "1 for a count, 0 for a blank", len(self.weights))
        coefficient = supply("coefficient", "the log of the multinomial coefficient")
        n = supply("n", "how many rows are alike")
        terms, lines = _terms(counts, told, *self._printed(at, change)), at.take()
        at.finish(f"Each distinct row of {self.name!r}, paired with each case of abundance")
        return Terms(lines, f"{n} .* ({coefficient} + {terms})")

    def _printed(self, at: RowPrinter, change: Callable[[Any], Any]) -> tuple[str, str | None]:
        """The matrix of the weights, and the vector of the concentrations."""
        columns = [at(change(x), name, spread=True) for name, x in self.weights.items()]
        weights = code.listing([x.transposed() for x in columns], code.TABLE).transposed().text
        if self.concentration is None:
            return weights, None
        return weights, at(change(self.concentration), "concentration", spread=True).text

    # For the Kalman filter

    @cached_property
    def why_no_stand_ins(self) -> str | None:
        if any(map(by_row, self.expressions())):
            return "their weights differ between the rows of a year"
        if self.concentration is not None and self.concentration._stateful:
            return "their concentration depends on abundance"
        if self.uneven and self.concentration is not None:
            return "they have a concentration and a year has several, or some have blank classes"
        return "some have blank classes" if self.uneven else None

    def add_up(self, read: Classified) -> bool:
        cells = np.unique(np.stack([read.rows.year, read.rows.site]), axis=1).shape[1]
        return bool(read.told.all()) and (self.concentration is None or cells == len(read))

    @cached_property
    def remainder(self) -> Remainder | None:
        if self.concentration is None or self.why_no_stand_ins:
            return None
        law = NegBinomial(self._summed("total"), self.concentration)
        return Remainder(law, -1, "the total of the classes is given, so its chance is taken out")

    def _stand_in_laws(self) -> dict[str, Distribution]:
        laws: dict[str, Distribution] = {}
        whole = Local(sum(self.weights.values(), ZERO), f"{self.name}_weight")
        for name, weight in self.weights.items():
            mean = self._summed("total") * (share := apply("share", weight, whole))
            if self.concentration is None:
                laws[name] = Poisson(mean)
            else:
                laws[name] = NegBinomial(mean, self.concentration * maximum(share, TINY))
        return laws

    def _added_up(self, problem: Problem) -> Totals:
        from scipy.special import gammaln, xlogy

        found = problem.observed[self]
        counts = np.array([self._by_cell(problem, found.rows, x) for x in found.counts.T])
        total = counts.sum(0)
        constant = self._by_cell(problem, found.rows, found.coefficient) + gammaln(counts + 1).sum(
            0
        )
        if self.concentration is None:
            constant += total - xlogy(total, total)
        else:
            constant[:] = 0
        values = list(np.where(total > 0, counts, np.nan))
        inputs: dict[Expr, Array] = {self._summed("total"): np.maximum(total, 1)}
        return Totals(values, inputs, constant, total, 1 * (total > 0))


def _slots_in(weights: Iterable[Expr]) -> list[Count]:
    return [x for x in find(Count, weights) if isinstance(x, State | Carried)]


def _terms(counts: str, told: str, weights: str, concentration: str | None) -> str:
    if concentration is None:
        return f"composition_log_lik({counts}, {told}, {weights})"
    return f"clustered_composition_log_lik({counts}, {told}, {weights}, {concentration})"

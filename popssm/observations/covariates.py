"""The observed values of a covariate whose `missing=` has parameters, which they inform.

They are part of the density, and of a maximum's log-likelihood. But checks, cross-validation and
simulation take covariates as given, so to those this is no data set: it has no `years`.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from popssm.errors import DataError, plural
from popssm.language.distribution import Distribution, Requirement
from popssm.language.distributions import Normal, StudentT
from popssm.language.expressions import Const
from popssm.language.node import Node, find
from popssm.language.operations import Array
from popssm.language.parameters import Unknown
from popssm.likelihood import Described, Likelihood, Observation, Predicted, Use
from popssm.numeric import densities
from popssm.numeric.gaps import Cells, observed_cells
from popssm.numeric.problem import Problem
from popssm.numeric.rows import Rows, on_rows
from popssm.numeric.scope import Scope
from popssm.stan.laws import LawPrinter, law_roots
from popssm.stan.program import Program
from popssm.stan.rows import RowPrinter
from popssm.steps.cycle import LifeCycle
from popssm.steps.gaps import OfCovariate, missing_laws

if TYPE_CHECKING:
    from popssm.data.data import Data


class ObservedCovariate(OfCovariate):
    def _likelihoods(self, mid_year: bool) -> list[Likelihood]:
        assert self.law is not None
        return [CovariateValues(self.name, self.law)]


def observed_covariates(model: Node) -> list[Observation]:
    """One for each column whose distribution has parameters."""
    laws = missing_laws([model])
    return [ObservedCovariate(name) for name, law in laws.items() if find(Unknown, [law])]


@dataclass(frozen=True, eq=False)
class CovariateValues(Likelihood):
    law: Distribution
    rank, of_covariate = 3, True

    def expressions(self) -> list[Distribution]:
        return [self.law]

    def at_census(self) -> list[Distribution]:
        return [self.law]

    def requirements(self) -> list[Requirement]:
        return self.law._requirements(f"the missing= of {self.name!r}")

    def write_stan(self, program: Program) -> None:
        law, stem = self.law, f"{self.name}_observed"
        roots = law._stan_args() if law._native else law_roots(law)
        at = RowPrinter(program, stem, lambda p: p.observed[self].rows, roots, "values")
        values = program.supply(stem, lambda p: p.observed[self].values)
        if law._native:
            statement = f"{values} ~ {law._stan}({', '.join(at(x).text for x in roots)})"
        else:
            terms = LawPrinter(law, lambda x: at(x, spread=True), values, at.size).log_lik()
            statement = f"target += sum({terms})"
        lines = at.take()
        at.finish(f"The covariate {self.name!r}, where it was observed")
        program.add(
            "covariate.stan.j2",
            label=self.name,
            size=at.size,
            observed=values,
            lines=lines,
            statement=statement,
        )

    def read(self, cycle: LifeCycle, data: "Data") -> Cells:
        cells = observed_cells(cycle, data, self.name)
        if cells is None or np.isnan(cells.values).all():
            raise DataError(
                f"{self.name!r} has no values, from which to estimate the parameters of its "
                "missing=. Give that distribution numbers."
            )
        return cells

    def span(self, read: Cells) -> None:
        return None

    def rows(self, read: Cells) -> list[tuple[Sequence[Node], Rows]]:
        return [([self.law], read.rows)]

    def laid(self, read: Cells, years: np.ndarray, first: int, last: int) -> Cells:
        """A distribution with yearly unknowns has no value outside the years of the model."""
        each = np.arange(len(read.n)).repeat(read.n.astype(int) * ~np.isnan(read.values))
        read = read.take(each)
        if not read.rows.yearly:
            return read
        if not read.rows.sheet.dated:
            return read._replace(rows=read.rows.in_year(int(years[0])))
        return read.take(np.flatnonzero(np.isin(read.rows.year, years)))

    def uses(self, observed: Cells, years: np.ndarray) -> list[Use]:
        return [(self.law, observed.rows.mask(years) if observed.rows.yearly else np.ones(1, bool))]

    def check(self, problem: Problem) -> None:
        cells, (low, high) = problem.observed[self], self.law._support
        outside = cells.values < (low.value if isinstance(low, Const) else -np.inf)
        outside |= cells.values > (high.value if isinstance(high, Const) else np.inf)
        self._refuse(cells, outside)

    def refute(self, problem: Problem, scope: Scope) -> None:
        self._refuse(problem.observed[self], np.all(np.isinf(self._each(problem, scope)), 0))

    def years(self, problem: Problem) -> set[int]:
        return set()

    def facts(self, problem: Problem, known: Problem | None) -> Iterator[tuple[str, float]]:
        for position, value in enumerate(np.sort(problem.observed[self].values), 1):
            yield f"value {position} in order of size", value

    def sample_size(self, problem: Problem) -> int:
        return 0

    def before(self, problem: Problem, year: int) -> Cells:
        cells: Cells = problem.observed[self]
        return cells

    def describe(self, problem: Problem) -> Described:
        import pandas as pd

        cells, gaps = problem.observed[self], len(problem.cycle.levels.get(self.name, ()))
        size = f"{plural(len(cells.values), 'value')}, {plural(gaps, 'gap')} estimated"
        table = (
            pd.Series(cells.values).agg(["mean", "std", "min", "max"]).round(4).to_frame(self.name)
        )
        return Described("covariate", "", size, f"Covariate {self.name}", [size], table.T)

    def log_lik(self, problem: Problem, scope: Scope) -> Array:
        return self._each(problem, scope).sum(-1)

    def predict(self, problem: Problem, scope: Scope) -> list[Predicted]:
        return []

    def errors(self, problem: Problem, scope: Scope) -> Iterator[tuple[Array, Array]]:
        cells = problem.observed[self]
        within, law = on_rows(scope, cells.rows), self.law
        if isinstance(law, StudentT):  # which may have no variance
            law = Normal(law.mean, law.sd)
        mean, variance = (x[..., 0, 0] for x in densities.moments(law, within))
        yield cells.values - mean, variance + 0 * cells.values

    def count_errors(self, problem: Problem, scope: Scope) -> None:
        return None

    def _given(self, *_: Any, **__: Any) -> NoReturn:
        raise AssertionError("A covariate is neither left out nor replicated.")

    units = pointwise = replicate = simulate = _given

    def _each(self, problem: Problem, scope: Scope) -> Array:
        cells = problem.observed[self]
        values = cells.values[None, :, None, None]
        return densities.log_density(self.law, values, on_rows(scope, cells.rows))[..., 0, 0]

    def _refuse(self, cells: Cells, impossible: Any) -> None:
        for point in np.flatnonzero(impossible)[:1]:
            raise DataError(
                f"{self.name}[{cells.labels[point]}] is {cells.values[point]:g}, which its "
                f"missing={self.law!r} cannot give. Correct it, or choose another distribution."
            )

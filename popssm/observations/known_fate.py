"""Known fates: animals, such as those with a radio tag, whose every death is noticed.

Each animal is one Bernoulli trial in each step in which it is followed, so late entry and censoring
only change the number at risk. Binomial coefficients are left out.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from types import MappingProxyType
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from popssm.errors import DataError, ModelError, plural
from popssm.language.distribution import Requirement
from popssm.language.expressions import Apply, Const, Expr, is_op
from popssm.language.node import checked_name, find, substitute, walk
from popssm.language.operations import ELEMENTWISE, Array
from popssm.likelihood import (
    Described,
    Likelihood,
    Observation,
    Pointwise,
    Predicted,
    Replicated,
    Units,
    Use,
)
from popssm.numeric.problem import Problem
from popssm.numeric.scope import Scope
from popssm.numeric.simulation import Simulation
from popssm.observations.animals import (
    Animals,
    Rate,
    Where,
    by_group,
    checked_where,
    each_group,
    one_probability,
)
from popssm.observations.statistics import (
    as_probability,
    binomial_tails,
    freeman_tukey,
    weighted_logs,
)
from popssm.stan.assembly import identifiers
from popssm.stan.code import COLUMN, Code, spread
from popssm.stan.printer import Term, View
from popssm.stan.program import Program
from popssm.steps.cycle import LifeCycle
from popssm.steps.flows import Collapse, Covariate
from popssm.steps.ranges import CONTINUOUS
from popssm.steps.singular import TRACE

if TYPE_CHECKING:
    import pandas as pd

    from popssm.data.data import Data
    from popssm.data.storage import Item

_FATES = ("died", "survived")


class KnownFate(Observation):
    """Animals that are followed until they die or are lost. `survival` is that of one step.

    A step is a year, unless the data number weeks or other steps within each year. Then a yearly
    rate is shared as in `survival=phi ** (1 / 52)`, and a `Column` may differ by step.
    """

    def __init__(self, name: str, *, survival: Rate, where: Where = None) -> None:
        self.name, self.where = checked_name(name, "a data set"), checked_where(name, where)
        self.survival = by_group(name, survival, "survival", one_probability)

    def _likelihoods(self, mid_year: bool) -> Iterator[Likelihood]:
        for group, own in each_group(self.name, {"survival": self.survival}):
            yield Fates(self.name, self.where or {}, group, _by_step(own["survival"]))


class StepColumn(Expr):
    """A covariate with a value for each step of the data."""

    _dims = frozenset({"year"})

    def __init__(self, name: str) -> None:
        self.name = name


def _by_step(rate: Expr) -> Expr:
    """A named expression is reported by year, so the columns inside one stay yearly."""
    if isinstance(rate, Covariate) and not rate.lag and rate.name != "year":
        return StepColumn(rate.name)
    if isinstance(rate, Collapse) and rate.dim == "site":
        return _by_step(rate.expr)
    if is_op(rate, *ELEMENTWISE):
        return rate._map(_by_step)
    return Collapse(rate, "site") if "site" in rate._dims else rate


class Steps(NamedTuple):
    """`table` has the year, any step within it, `at_risk` and `died`."""

    table: "pd.DataFrame"
    entered: np.ndarray  # as far as is known
    covariates: Mapping[Expr, Array] = MappingProxyType({})

    @property
    def year(self) -> np.ndarray:
        return self.table["year"].to_numpy()

    @property
    def unit(self) -> str | None:
        """What a step is called, if it is shorter than a year."""
        return str(self.table.columns[1]) if self.table.shape[1] > 3 else None

    @property
    def times(self) -> list[tuple[int, ...]]:
        return list(map(tuple, self.table.iloc[:, :-2].to_numpy().tolist()))

    @property
    def counts(self) -> np.ndarray:
        """Those that died, and those that survived: (2, step)."""
        at_risk, died = self.table[["at_risk", "died"]].to_numpy().T
        return np.stack([died, at_risk - died])


@dataclass(frozen=True, eq=False)
class Fates(Animals[Steps]):
    survival: Expr

    def expressions(self) -> list[Expr]:
        return [self.survival]

    def covariates(self) -> list[str]:
        return [column.name for column in find(StepColumn, [self.survival])]

    def requirements(self) -> list[Requirement]:
        # Requirements are tried by year. Stan's binomial and `_chances` enforce this one anyway.
        return [] if self.covariates() else super().requirements()

    def write_stan(self, program: Program) -> None:
        def supply(wish: str, of: Callable[[Steps], ArrayLike]) -> str:
            return program.supply(f"{self.label}_{wish}", lambda p: of(p.observed[self]))

        size = program.supply(f"n_{self.label}", lambda p: len(p.observed[self].year))
        year = program.supply(f"{self.label}_year", lambda p: self._positions(p) + 1)
        printer, terms = program.printer(View(size, year, cell=year), inline=True), {}
        for column in find(StepColumn, [self.survival]):
            name = supply(column.name, partial(self._for_stan, column))
            terms[column] = Term(name)
            printer.bound[terms[column]] = Code(name, COLUMN)
        survival = printer(substitute(self.survival, terms), self.label)
        program.log_liks[self] = program.names.new(f"{self.label}_log_lik")
        program.add(
            "known_fate.stan.j2",
            log_lik=program.log_liks[self],
            chances=spread(survival, COLUMN, size),
            label=self.label,
            size=size,
            at_risk=supply("at_risk", lambda steps: steps.counts.sum(0)),
            survived=supply("survived", lambda steps: steps.counts[1]),
            year=year if year in identifiers(survival.text) else None,
            columns=[term.name for term in terms.values()],
            survival=survival,
        )

    def _for_stan(self, column: StepColumn, steps: Steps) -> Array:
        """With a trace for a zero whose logarithm is taken."""
        nodes, values = find(Apply, [self.survival]), steps.covariates[column]
        logged = column in walk(x for x in nodes if x.op in ("log", "logit"))
        jumps = column in walk(x for x in nodes if x.op not in CONTINUOUS)
        return np.where(values == 0, TRACE, values) if logged and not jumps else values

    def columns(self, data: "Data") -> dict[str, list[str]]:
        from popssm.data.groups import distinct_labels
        from popssm.data.known_fates import read_spells

        return {name: distinct_labels(x) for name, x in read_spells(data, self.name).groups.items()}

    def select(self, data: "Data", where: Mapping[str, str]) -> Steps:
        from popssm.data.known_fates import by_step, read_spells

        return Steps(*by_step(read_spells(data, self.name), where))

    def emptied(self, read: Steps) -> Steps:
        return Steps(read.table[:0], read.entered[:0])

    def read(self, cycle: LifeCycle, data: "Data") -> Steps:
        from popssm.data.known_fates import step_covariate

        steps, columns = super().read(cycle, data), find(StepColumn, [self.survival])
        values: dict[Expr, Array] = {
            x: step_covariate(data, x.name, steps.table, cycle.sites) for x in columns
        }
        return steps._replace(covariates=values)

    def span(self, read: Steps) -> tuple[int, int] | None:
        return (int(read.year[0]), int(read.year[-1]) + 1) if len(read.year) else None

    def uses(self, observed: Steps, years: np.ndarray) -> list[Use]:
        return [(self.survival, np.isin(years, observed.year)[:, None])]

    def check(self, problem: Problem) -> None:
        """A yearly rate that is taken for a week's would be badly wrong, and still fit."""
        model, unit = problem.cycle.description, problem.observed[self].unit
        own = [x for x in model.observations if isinstance(x, KnownFate) and x.name == self.name]
        for rate in (x for item in own for x in item._children if not isinstance(x, Const)):
            blocks = [x for x in model.processes if rate in x._children]
            others = [x for x in model.observations if not isinstance(x, KnownFate)]
            yearly = len(blocks) == 1 or any(rate in x._children for x in others)
            if yearly and unit:
                raise DataError(
                    f"The steps of {self.name!r} are by {unit}, but its survival, {rate!r}, is a "
                    "yearly rate elsewhere in the model. With 52 steps in a year, write "
                    f"survival={rate!r} ** (1 / 52). If it is meant for one {unit}, give it a name "
                    "of its own with .named()."
                )

    def refute(self, problem: Problem, scope: Scope) -> None:
        from popssm.data.known_fates import when

        steps = problem.observed[self]
        never = (self._chances(problem, scope) == 0).all(0) & (steps.counts > 0)
        for fate, step in np.argwhere(never):
            raise DataError(
                f"In {self.label!r}, the model gives no chance to an animal that {_FATES[fate]} in "
                f"{when(steps.table)[step]}, but the data have {steps.counts[fate, step]:,}. Look "
                "for a rate fixed at 0 or 1."
            )

    def years(self, problem: Problem) -> set[int]:
        steps = problem.observed[self]
        return set(steps.year[steps.counts.any(0)].tolist())

    def facts(self, problem: Problem, known: Problem | None) -> Iterator[tuple[str, float]]:
        from popssm.data.known_fates import when

        steps = problem.observed[self]
        end = max((known or problem).observed[self].times, default=())
        for time, words, counts in zip(steps.times, when(steps.table), steps.counts.T, strict=True):
            for fate in np.flatnonzero(counts) if time <= end else ():
                yield f"the number that {_FATES[fate]} in {words}", counts[fate]

    def sample_size(self, problem: Problem) -> int:
        return int(problem.observed[self].counts.sum())

    def before(self, problem: Problem, year: int) -> Steps:
        steps = problem.observed[self]
        table = steps.table.copy()
        table.loc[steps.year >= year, ["at_risk", "died"]] = 0
        return steps._replace(table=table)

    def describe(self, problem: Problem) -> Described:
        steps, years = problem.observed[self], self.years(problem)
        ends = f"{min(years)}-{max(years)}" if years else ""
        trials, deaths = plural(steps.counts.sum(), "step"), plural(steps.counts[0].sum(), "death")
        size = f"{trials} at risk, {deaths}"
        notes = [size, *([f"survival is that of one {steps.unit}"] if steps.unit else [])]
        return Described("known fates", ends, size, f"Known fates {self.label}", notes, steps.table)

    def log_lik(self, problem: Problem, scope: Scope) -> Array:
        return self._log_liks(problem, scope).sum(-1)

    def units(self, problem: Problem, scope: Scope) -> Units:
        steps = problem.observed[self]
        held, times = steps.counts > 0, steps.times
        keys = [(*times[step], fate, self.label) for fate, step in np.argwhere(held).tolist()]
        log_lik = weighted_logs(np.ones(1), self._chances(problem, scope)[:, held])
        return Units("one step of an animal", keys, steps.counts[held], log_lik)

    def pointwise(
        self, problem: Problem, scope: Scope, draws: int, rng: np.random.Generator
    ) -> Pointwise:
        steps = problem.observed[self]
        axis = "step", [",".join(map(str, time)) for time in steps.times]
        died = np.nan_to_num(self._deaths(problem, scope, draws, rng)).astype(int)
        return Pointwise(axis, steps.counts[0], died, axis, self._log_liks(problem, scope))

    def replicate(
        self, problem: Problem, scope: Scope, draws: int, rng: np.random.Generator, prior: bool
    ) -> Replicated:
        steps = problem.observed[self]
        at_risk, new = steps.counts.sum(0), self._deaths(problem, scope, draws, rng)
        died = np.stack(np.broadcast_arrays(steps.counts[0], new))
        statistics = {"share that died": died.sum(-1) / at_risk.sum()}
        if not prior:
            expected = at_risk * self._chances(problem, scope)
            deaths = freeman_tukey(died, expected[:, 0])
            survivors = freeman_tukey(at_risk - died, expected[:, 1])
            statistics = {"Freeman-Tukey": deaths + survivors}
        years = None if steps.unit else steps.year
        shows = "share that died" + ", by step" * (years is None)
        return Replicated(statistics, shows, years, died[0, 0] / at_risk, died[1] / at_risk)

    def predict(self, problem: Problem, scope: Scope) -> Iterator[Predicted]:
        counts, chances = problem.observed[self].counts, self._chances(problem, scope)
        terms = counts[0], counts.sum(0) * chances[:, 0], counts.sum(0) * chances.prod(1)
        sums = np.zeros((len(problem.years), 4, len(chances)))
        by_step = np.stack(np.broadcast_arrays(*terms, self._log_liks(problem, scope)))
        np.add.at(sums, self._positions(problem), np.moveaxis(by_step, -1, 0))
        died, mean, variance, log_lik = np.moveaxis(sums, 0, -1)
        seen = np.where(np.isin(problem.years, list(self.years(problem))), died[0], np.nan)
        below, above = binomial_tails(seen, mean, variance)
        yield Predicted(self.label, "died", seen, mean, below, above, log_lik)

    def errors(self, problem: Problem, scope: Scope) -> Iterator[tuple[Array, Array]]:
        counts = problem.observed[self].counts
        roots = 2 * (np.sqrt(counts) - np.sqrt(counts.sum(0) * self._chances(problem, scope)))
        yield roots.reshape(len(roots), -1), np.ones(1)

    def count_errors(self, problem: Problem, scope: Scope) -> tuple[Array, Array]:
        counts, chances = problem.observed[self].counts, self._chances(problem, scope)
        return counts[0] - counts.sum(0) * chances[:, 0], counts.sum(0) * chances.prod(1)

    def simulate(self, problem: Problem, simulation: Simulation) -> "Item":
        """As many animals enter as really did, and the same share of survivors is lost."""
        import pandas as pd

        from popssm.data.sources import read_table

        rng, parts = simulation.streams("fates", self.name), []
        for group in self.groups(problem.cycle):
            whole = group.read(problem.cycle, problem.data)  # with any simulated covariates
            chances = group._chances(replace(problem, observed={group: whole}), simulation.scope)
            if np.isnan(chances).any():
                raise ModelError(f"The survival of {group.label!r} is not always a probability.")
            mortality = dict(zip(whole.times, chances[0, 0], strict=True))
            for labels, real in group.divided(problem):
                at_risk, died = _followed(real, [mortality[t] for t in real.times], rng)
                parts.append(real.table.assign(at_risk=at_risk, died=died, **labels))
        return read_table(pd.concat(parts, ignore_index=True), "the simulated fates")

    def _positions(self, problem: Problem) -> np.ndarray:
        return problem.observed[self].year - problem.years[0]

    def _chances(self, problem: Problem, scope: Scope) -> Array:
        """Of death and of survival, (..., 2, step), with NaN where they are no probabilities."""
        steps, within = problem.observed[self], Scope(problem, {})
        for node in walk([self.survival], lambda node: not find(StepColumn, [node])):
            if isinstance(node, StepColumn):
                within.known[node] = steps.covariates[node][None, :, None, None]
            elif not find(StepColumn, [node]):
                value = scope(node)
                yearly = value.shape[-3] > 1
                within.known[node] = value[..., self._positions(problem), :, :] if yearly else value
        survival = as_probability(within(self.survival)[..., 0, 0]) + np.zeros(len(steps.year))
        return np.stack([1 - survival, survival], -2)

    def _log_liks(self, problem: Problem, scope: Scope) -> Array:
        return weighted_logs(problem.observed[self].counts, self._chances(problem, scope)).sum(-2)

    def _deaths(
        self, problem: Problem, scope: Scope, draws: int, rng: np.random.Generator
    ) -> Array:
        """New deaths (draw, step) among the same animals at risk."""
        at_risk = problem.observed[self].counts.sum(0)
        mortality = self._chances(problem, scope)[:, 0]
        died = rng.binomial(at_risk, np.nan_to_num(mortality), (draws, len(at_risk)))
        return np.where(np.isnan(mortality), np.nan, died)


def _followed(real: Steps, mortality: Sequence[float], rng: np.random.Generator) -> np.ndarray:
    """The numbers at risk and dead in each step, with entries and losses like the real ones."""
    found, alive, really_alive = np.zeros_like(real.counts), 0, 0
    for step, (died, survived) in enumerate(real.counts.T):
        entered = max(real.entered[step], died + survived - really_alive)
        stayed = (died + survived - entered) / really_alive if really_alive else 1
        alive = rng.binomial(alive, stayed) + entered
        found[:, step] = alive, rng.binomial(alive, mortality[step])
        alive, really_alive = alive - found[1, step], survived
    return found

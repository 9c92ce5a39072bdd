"""Marked animals one by one: the chance of each whole history, summed over its hidden states.

In each interval an animal survives at the rate of its state, or else may be found dead. Then it may
move, and may be recorded by a code in the state that it reaches. Any rate may differ between
animals. All is conditional on first capture, and has no multinomial coefficient, so where an
m-array would do, it gives the same number.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import TYPE_CHECKING

import numpy as np

from popssm.errors import DataError, plural, spans, warn
from popssm.language.distribution import PROBABILITY, Requirement
from popssm.language.expressions import ZERO, Expr
from popssm.language.node import Node, find
from popssm.language.operations import Array
from popssm.language.parameters import RandomEffect
from popssm.likelihood import Described, Likelihood, Pointwise, Predicted, Replicated, Units, Use
from popssm.numeric.problem import Problem
from popssm.numeric.rows import Rows
from popssm.numeric.scope import Scope
from popssm.numeric.simulation import Simulation
from popssm.observations import by_animal_checks as checks
from popssm.observations.animals import Animals
from popssm.observations.by_animal_stan import write_forward
from popssm.observations.forward import Chances, Scheme, batches, flattened, follow
from popssm.observations.m_array import CENSORED, Ages, MArray, Rates, at_age, release_facts
from popssm.observations.tracks import LENGTH, ROLES, Tracks, columns_of, read_tracks
from popssm.stan.program import Program
from popssm.steps.cycle import LifeCycle
from popssm.steps.identity import may_pass_one, sums_to_one
from popssm.steps.resolve import varies_by_site
from popssm.steps.rows import RowColumn, with_levels

if TYPE_CHECKING:
    from popssm.data.data import Data
    from popssm.data.individuals import Individuals
    from popssm.data.storage import Item


@dataclass(frozen=True, eq=False)
class ByAnimal(Animals["Individuals"]):
    """`rates` are keyed as for an `MArray`, and its data are `Tracks`.

    Without `codes`, all animals are marked in the first state. With them, the codes are the states,
    unless there are rates ("initial", state). Then ("detection", state, code) is the chance of a
    code, and ("initial", state, code) that chance given a first capture.
    """

    kind: str  # as for `Data._individuals`
    rates: Rates
    states: tuple[str, ...] = ("",)
    codes: tuple[str, ...] = ()

    hides_fates = True

    # The model

    def expressions(self, role: str | None = None) -> list[Expr]:
        return [x for key, ages in self.rates.items() if role in (None, key[0]) for x in ages]

    def at_census(self) -> list[Expr]:
        return self.expressions("detection") + self.expressions("initial")

    def classes(self, role: str) -> int:
        """How many classes of years since marking the rates of a role tell apart."""
        return max((len(x) for key, x in self.rates.items() if key[0] == role), default=0)

    def rate(self, age: int, *key: str) -> Expr:
        return at_age(self.rates.get(key, (ZERO,)), age)

    def roots(self, role: str, age: int) -> list[Expr]:
        return list(dict.fromkeys(self.rate(age, *key) for key in self.rates if key[0] == role))

    def covariates(self) -> list[str]:
        return [x.name for x in find(RowColumn, self.expressions()) if x.name != LENGTH]

    @cached_property
    def scheme(self) -> Scheme:
        def get(*key: str) -> Ages:
            return self.rates.get(key, (ZERO,))

        def by_code(role: str, state: str) -> list[Ages]:
            if hidden:
                return [get(role, state, code) for code in self.codes]
            own = get(role, state)
            return [own if code == state else (ZERO,) for code in self.codes] or [own]

        states, hidden = self.states, bool(self.classes("initial"))
        pairs = ((a, b) for a, b in product(range(len(states)), repeat=2) if a != b)
        moves = {(a, b): get("transition", states[a], states[b]) for a, b in pairs}
        ages = range(self.classes("transition") or 1)
        return Scheme(
            initial=[get("initial", state) for state in states if hidden],
            shares=[by_code("initial", state) for state in states if hidden],
            survival=[get("survival", state) for state in states],
            moves={pair: x for pair, x in moves.items() if set(x) != {ZERO}},
            leaves=[all(sums_to_one(self._moves(age, x)) for age in ages) for x in states],
            reporting=[get("reporting", state) for state in states],
            events=[by_code("detection", state) for state in states],
        )

    @property
    def weighs_first(self) -> bool:
        """Whether the code at first capture is a datum too."""
        return bool(self.scheme.initial) and len(self.codes) > 1

    def requirements(self) -> list[Requirement]:
        return super().requirements() + [x for _, _, x in self._sums()]

    def write_stan(self, program: Program) -> None:
        write_forward(self, program)

    def _moves(self, age: int, state: str) -> list[Expr]:
        return [self.rate(age, "transition", state, to) for to in self.states if to != state]

    def _sums(self) -> Iterator[tuple[str, int, Requirement]]:
        """Chances that exclude one another, with their role and age class."""
        for role, state in product(("transition", "detection"), self.states):
            for age in range(self.classes(role)):
                own = [self.rate(age, role, state, code) for code in self.codes]
                what = f"sum of the events of {state!r}"
                if role == "transition":
                    own, what = self._moves(age, state), f"sum of the transitions from {state!r}"
                if sum(p != ZERO for p in own) > 1 and may_pass_one(own):
                    yield (
                        role,
                        age,
                        Requirement(sum(own, ZERO), PROBABILITY, repr(self.label), what),
                    )

    # The data

    def columns(self, data: "Data") -> dict[str, list[str]]:
        return data._groups(self.name)

    def select(self, data: "Data", where: Mapping[str, str]) -> "Individuals":
        columns = columns_of(self.expressions())
        return data._individuals(self.name, self.kind, where or None, self.codes, columns)

    def emptied(self, read: "Individuals") -> "Individuals":
        return read.take(np.zeros(0, int))

    def read(self, cycle: LifeCycle, data: "Data") -> Tracks:  # type: ignore[override]
        from popssm.data.occasions import INDIVIDUAL

        for rate in (x for x in self.expressions() if varies_by_site(x, lambda _: False)):
            if not data._animal_columns(self.name, INDIVIDUAL):
                raise DataError(
                    f"{rate!r} differs between sites, but the m-array {self.name!r} names none. "
                    "Pick one, as in x['north'], or give capture histories with a column `site`."
                )
        found = self._tracks(cycle, data, super().read(cycle, data))
        # A simulation follows the lost and the dead further, so it may need more of an effect.
        effects = any(isinstance(x, RandomEffect) for x in with_levels(self.expressions()))
        if effects and (found.found.lost.any() or (found.outcome == found.dead).any()):
            return replace(found, design=self._tracks(cycle, data, found.found, design=True))
        return found

    def rows(self, read: Tracks) -> Iterator[tuple[Sequence[Node], Rows]]:
        for role, age, rows in read.parts():
            yield self.roots(role, age), rows
        for role, age, rows in read.design.parts() if read.design else ():
            yield (
                [x for x in with_levels(self.roots(role, age)) if isinstance(x, RandomEffect)],
                rows,
            )

    def span(self, read: Tracks) -> tuple[int, int]:
        """An interval needs the step from its year, even if it ends within that year."""
        return int(read.years[0]), int(max(read.years[-1], read.years[-2] + 1))

    def uses(self, observed: Tracks, years: np.ndarray) -> Iterator[Use]:
        sums = list(self._sums())
        for role, age, rows in observed.parts():
            own = [x.expr for *part, x in sums if part == [role, age]]
            yield from ((x, rows.mask(years)) for x in self.roots(role, age) + own)

    def refute(self, problem: Problem, scope: Scope) -> None:
        tracks = problem.observed[self]
        possible, stops = np.zeros(len(tracks), bool), tracks.first - 1
        for chances in batches(self.scheme, tracks, scope):
            if not chances.possible.any():
                continue
            going = np.tile(chances.possible, (len(tracks), 1))
            stops = np.maximum(stops, tracks.first)
            for groups, _, chance, *_ in follow(chances):
                reached = np.where(going[groups.animal].any(1), groups.occasion, 0)
                stops[groups.animal] = np.maximum(stops[groups.animal], reached)
                going[groups.animal] &= chance > 0
            possible |= going.any(1)
        wrong = np.flatnonzero(~possible & (tracks.n > 0) & (stops >= tracks.first))
        for animal in wrong[np.argsort(tracks.found.origin[wrong])][:1]:
            outcome = tracks.outcome[animal, stops[animal]]
            year = tracks.years[stops[animal] - (outcome == tracks.dead)]
            others = ", or a missing transition or event" * (len(self.states) > 1)
            raise DataError(
                f"In {self.label!r}, the model gives no chance to the history "
                f"{tracks.found.spelt(animal)!r} of {tracks.found.place(animal)}, from {year} on. "
                f"Look for a rate fixed at 0 or 1{others}."
                f"{CENSORED * bool(self.kind == 'live_dead' and not outcome)}"
            )

    def check(self, problem: Problem) -> None:
        """Years inside an interval have rates of their own in a life cycle, which go unused."""
        years = problem.observed[self].years
        yearly = any("year" in x._dims for x in self.expressions("survival"))
        if yearly and problem.cycle.stages and self is problem.cycle.groups(self.name)[0]:
            for k in np.flatnonzero(np.diff(years) > 1)[:1]:
                warn(
                    f"The interval of {self.name!r} from {years[k]} to {years[k + 1]} takes the "
                    f"survival of {years[k]} throughout. To give each year its own, add occasions "
                    "without effort, as dots, and divide the interval among them."
                )

    def years(self, problem: Problem) -> set[int]:
        tracks = problem.observed[self]
        live = tracks.watched("detection") | (tracks.watched("initial") & self.weighs_first)
        dead = tracks.years[:-1][tracks.watched("reporting")[1:]]
        return {*tracks.years[live].tolist(), *dead.tolist()}

    def facts(self, problem: Problem, known: Problem | None) -> Iterator[tuple[str, float]]:
        """Those of the m-array, so that a model that needs no more can be compared with this."""
        tracks = problem.observed[self]
        met = tracks.encounters()
        end = met.first + len((known or problem).observed[self].years) - 1
        codes = self.codes if len(self.codes) > 1 else None
        yield from release_facts(met, end, codes, self is problem.cycle.groups(self.name)[0])
        for animal in np.flatnonzero((tracks.n > 0) & self.weighs_first):
            first = tracks.first[animal]
            code = self.codes[tracks.outcome[animal, first] - 1]
            if (year := met.first + first) <= end:
                yield f"the number whose first code, in {year}, is {code!r}", tracks.n[animal]

    def sample_size(self, problem: Problem) -> int:
        """The releases, as Program MARK has it."""
        tracks = problem.observed[self]
        return int(tracks.n[tracks.releases().animal].sum())

    def before(self, problem: Problem, year: int) -> Tracks:
        return problem.observed[self].before(year)

    def describe(self, problem: Problem) -> Described:
        tracks = problem.observed[self]
        kind = "multistate" if self.codes else self.kind.replace("_", "-")
        kind = "multievent" if self.scheme.initial else kind
        met, table = tracks.encounters(), tracks.table()
        size = [plural(met.n.sum(), "release"), plural(met.n @ (met.fate > 0), "encounter")]
        ends, animals = f"{tracks.years[0]}-{tracks.years[-1]}", plural(tracks.n.sum(), "animal")
        notes = [f"{animals}, with {' and '.join(size)} over {ends}"]
        found = tracks.found
        gaps = {
            "live": self.classes("detection") and tracks.years[1:][~found.sampled[1:]].tolist(),
            "dead": self.classes("reporting") and tracks.years[:-1][~found.reported].tolist(),
        }
        notes += [
            f"no search for {x} animals in {spans(years)}" for x, years in gaps.items() if years
        ]
        notes += ["survival is that of a year, and the intervals differ"] * found.unequal
        heading = f"{kind.capitalize()} {self.label}"
        return Described(kind, ends, ", ".join([animals, *size]), heading, notes, table)

    # Draws

    def each(self, problem: Problem, scope: Scope) -> Array:
        """The log-likelihood of one animal with each history: (..., history)."""
        tracks, shape = problem.observed[self], flattened(scope, self.expressions())[0]
        total, start = np.zeros((int(np.prod(shape)), len(tracks))), 0
        for chances in batches(self.scheme, tracks, scope):
            part = np.zeros((len(tracks), chances.draws))
            for step in follow(chances):
                part[: len(step.outcome)] += _logs(step.chance)  # the longest come first
            part[:, ~chances.possible] = -np.inf
            total[start : (start := start + chances.draws)] = part.T
        return total.reshape(*shape, len(tracks))

    def log_lik(self, problem: Problem, scope: Scope) -> Array:
        n, each = problem.observed[self].n, self.each(problem, scope)
        return each @ n if n.all() else each[..., n > 0] @ n[n > 0]

    def units(self, problem: Problem, scope: Scope) -> Units:
        """Histories sort first, as models tell different animals apart."""
        tracks, names = problem.observed[self], np.array(["", *(self.codes or "1"), "dead"], object)
        held = np.flatnonzero((tracks.n > 0) & (self.weighs_first | (tracks.end > tracks.first)))
        keys = [
            (int(tracks.years[tracks.first[x]]), *names[tracks.outcome[x]], int(tracks.end[x]), row)
            for x, row in zip(held, tracks.found.origin[held].tolist(), strict=True)
        ]
        return Units("one animal", keys, tracks.n[held], self.each(problem, scope)[:, held])

    def units_in_batches(self, problem: Problem, scope: Scope) -> Iterator[Units]:
        return _in_batches(self.units(problem, scope))

    def units_beside(
        self, problem: Problem, scope: Scope, others: Sequence[Likelihood]
    ) -> Iterator[Units]:
        """An m-array knows no animals, so beside one the unit is a release, given all before it."""
        if not any(isinstance(x, MArray) for x in others):
            yield from super().units_beside(problem, scope, others)
            return
        tracks = problem.observed[self]
        met, (animal, occasion, *_) = tracks.encounters(), tracks.releases()
        release = np.full(tracks.outcome.shape, -1)
        release[animal, occasion] = np.arange(len(animal))
        log_lik, start = np.zeros((flattened(scope, self.expressions())[0][0], len(animal))), 0
        for chances in batches(self.scheme, tracks, scope):
            part = np.zeros((len(animal) + 1, chances.draws))
            for groups, _, chance, *_ in follow(chances):
                part[release[groups.animal, groups.released]] += _logs(chance)
            log_lik[start : (start := start + chances.draws)] = part[:-1].T
        names = self.codes if len(self.codes) > 1 else [""]
        keys = [
            (released, names[state], fate, year, names[reached] * bool(fate), age, self.label)
            for released, age, state, fate, year, reached, _ in met.rows()
        ]
        yield from _in_batches(Units("one release of an animal", keys, met.n, log_lik))

    def pointwise(
        self, problem: Problem, scope: Scope, draws: int, rng: np.random.Generator
    ) -> Pointwise:
        """The points are the numbers met again on each occasion; the terms are the histories."""
        tracks, design = problem.observed[self], self._design(problem)
        chances = batches(self.scheme, design, scope, draws)
        points, observed, replicated = checks.met_again(tracks, chances, rng)
        years, rows = tracks.years[tracks.first], tracks.found.table.rows[tracks.found.origin]
        labels = [f"{year},row {row}" for year, row in zip(years, rows, strict=True)]
        if len(set(labels)) < len(labels):  # a row may count the animals of several groups
            labels = [f"{year},history {i}" for i, year in enumerate(years, 1)]
        each = self.each(problem, scope)
        each[:, tracks.n == 0] = 0
        each *= tracks.n
        return Pointwise(("cell", points), observed, replicated, ("history", labels), each)

    def replicate(
        self, problem: Problem, scope: Scope, draws: int, rng: np.random.Generator, prior: bool
    ) -> Replicated:
        both = problem.observed[self], self._design(problem)
        return checks.replicated(self.scheme, *both, problem.years, scope, draws, rng, prior)

    def predict(self, problem: Problem, scope: Scope) -> Iterator[Predicted]:
        return checks.predicted(self.label, self._batches(problem, scope), problem.years)

    def errors(self, problem: Problem, scope: Scope) -> Iterator[tuple[Array, Array]]:
        yield np.vstack([checks.roots(x) for x in self._batches(problem, scope)]), np.ones(1)

    def count_errors(self, problem: Problem, scope: Scope) -> tuple[Array, Array] | None:
        parts = [checks.count_errors(x) for x in self._batches(problem, scope)]
        errors, variances = (np.vstack(x) for x in zip(*parts, strict=True))
        held = (variances > 0).any(0)
        return (errors[:, held], variances[:, held]) if held.any() else None

    def simulate(self, problem: Problem, simulation: Simulation) -> "Item":
        from popssm.observations.by_animal_simulation import simulate_animals

        return simulate_animals(problem, self.name, simulation)

    def _tracks(
        self, cycle: LifeCycle, data: "Data", found: "Individuals", design: bool = False
    ) -> Tracks:
        roots = {x: [self.roots(x, age) for age in range(self.classes(x))] for x in ROLES}
        return read_tracks(cycle, data, found, roots, design)

    def _design(self, problem: Problem) -> Tracks:
        tracks = problem.observed[self]
        return tracks.design or self._tracks(problem.cycle, problem.data, tracks.found, True)

    def _batches(self, problem: Problem, scope: Scope) -> Iterator[Chances]:
        return batches(self.scheme, problem.observed[self], scope)


_BATCH = 500


def _in_batches(units: Units) -> Iterator[Units]:
    for start in range(0, len(units.keys), _BATCH):
        some = slice(start, start + _BATCH)
        yield Units(units.unit, units.keys[some], units.sizes[some], units.log_lik[:, some])


def _logs(chances: Array) -> Array:
    """Minus infinity for NaN."""
    with np.errstate(divide="ignore"):
        return np.log(np.fmax(chances, 0))

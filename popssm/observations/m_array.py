"""Marked animals as an m-array: a multinomial for each release, over what next became of it.

A rate may be a list, with one entry for each year since marking and the last for all later years.
As arrays, rates are (..., class, step): the step from year t uses the detection rate of t + 1.
Multinomial coefficients are left out throughout.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from popssm.data.encounters import ALIVE, DEAD, NEVER, Encounters
from popssm.errors import DataError, plural, spans
from popssm.language.distribution import PROBABILITY, checked
from popssm.language.expressions import ZERO, Apply, Expr, Value
from popssm.language.operations import TINY, Array
from popssm.likelihood import Described, Pointwise, Predicted, Replicated, Units, Use
from popssm.numeric.problem import Problem
from popssm.numeric.scope import Scope
from popssm.numeric.simulation import Simulation
from popssm.observations.animals import Animals
from popssm.observations.statistics import (
    as_probability,
    binomial_tails,
    freeman_tukey,
    weighted_logs,
)
from popssm.stan.program import Program
from popssm.steps.flows import Local

if TYPE_CHECKING:
    from popssm.data.data import Data
    from popssm.data.storage import Item

Ages = tuple[Expr, ...]  # a rate for each year since marking
Rates = Mapping[tuple[str, ...], Ages]
FATES = {ALIVE: "seen alive", DEAD: "found dead"}
CENSORED = (
    " If every death was noticed but some animals were lost, use ps.KnownFate, which reads such "
    "histories and censors those animals."
)
_ROUNDING = 1e-15  # what moves that sum to one may seem to leave


class Cohort(NamedTuple):
    """Animals released alike, and the outcomes open to them, of which the last is "never"."""

    released: int
    age: int
    state: int
    outcomes: np.ndarray  # a row of fate, year and state reached for each outcome
    counts: np.ndarray
    probabilities: Array  # (..., outcome)


def by_age(rate: Value, of: str) -> Ages:
    ages = rate if isinstance(rate, tuple | list) and rate else [rate]
    return tuple(checked(p, PROBABILITY, of) for p in ages)


def at_age(rate: Ages, age: int) -> Expr:
    return rate[min(age, len(rate) - 1)]


def effort(found: Encounters, years: np.ndarray) -> dict[str, np.ndarray]:
    """For each kind of rate, the steps in which a study of marked animals could observe it."""
    starts = years[:-1]
    running = (starts >= found.released.min(initial=found.last)) & (starts < found.last)
    return {
        "survival": running,
        "transition": running,
        "detection": running & ~np.isin(starts + 1, list(found.unsampled)),
        "reporting": running & ~np.isin(starts, list(found.unreported)),
    }


@dataclass(frozen=True, eq=False)
class MArray(Animals[Encounters]):
    """`rates` are keyed by role and state, or for a transition by role, from and to.

    A study without states has the one state "".
    """

    kind: str  # one of the kinds of `Encounters`
    rates: Rates
    states: tuple[str, ...] = ("",)

    @property
    def classes(self) -> int:
        """How many classes of years since marking the rates tell apart."""
        return max(map(len, self.rates.values()))

    def expressions(self, role: str | None = None) -> list[Expr]:
        return [x for key, ages in self.rates.items() if role in (None, key[0]) for x in ages]

    def at_census(self) -> list[Expr]:
        return self.expressions("detection")

    def rate(self, age: int, *key: str) -> Expr:
        """Zero if the study has no such rate."""
        return at_age(self.rates.get(key, (ZERO,)), age)

    def by_state(self) -> tuple[Rates, tuple[str, ...]]:
        """The rates and the states of the same model, for following its animals one by one."""
        return self.rates, self.states

    def named_rate(self, age: int, wish: str, *key: str) -> Expr:
        rate = self.rate(age, *key)
        return Local(rate, f"{self.label}_{wish}") if isinstance(rate, Apply) else rate

    def supply_effort(self, program: Program, role: str, wish: str) -> str:
        return program.supply(
            f"{self.label}_{wish}", lambda p: effort(p.observed[self], p.years)[role].astype(float)
        )

    def supply_releases(self, program: Program) -> dict[str, str]:
        """The names of the years of release, and of the log-likelihood of each."""
        program.log_liks[self] = program.names.new(f"{self.label}_log_lik")
        return {
            "size": program.supply(f"n_{self.label}_releases", lambda p: len(self.releases(p))),
            "released": program.supply(f"{self.label}_year", lambda p: self.releases(p) + 1),
            "log_lik": program.log_liks[self],
        }

    def releases(self, problem: Problem) -> np.ndarray:
        """The positions of the years in which animals were released."""
        return np.flatnonzero(np.isin(problem.years, problem.observed[self].released))

    def columns(self, data: "Data") -> dict[str, list[str]]:
        return data._groups(self.name)

    def select(self, data: "Data", where: Mapping[str, str]) -> Encounters:
        return data._encounters(self.name, self.kind, where or None, self._codes)

    def emptied(self, read: Encounters) -> Encounters:
        return read.take(np.zeros(0, int))

    def span(self, read: Encounters) -> tuple[int, int]:
        return read.first, read.last

    def uses(self, observed: Encounters, years: np.ndarray) -> Iterator[Use]:
        for role, steps in effort(observed, years).items():
            mask = np.insert(steps, 0 if role == "detection" else len(steps), False)
            yield from ((rate, mask[:, None]) for rate in self.expressions(role))

    def refute(self, problem: Problem, scope: Scope) -> None:
        for cohort in self.cohorts(problem, scope):
            chances = cohort.probabilities.reshape(-1, len(cohort.counts))
            never = (chances == 0).any(0) & ~(chances > 0).any(0)  # NaN is a rate out of range
            for cell in np.flatnonzero(never & (cohort.counts > 0)):
                fate = _fate(self._codes, cohort.released, cohort.state, *cohort.outcomes[cell])
                lost = self.kind == "live_dead" and cohort.outcomes[cell, 0] == NEVER
                raise DataError(
                    f"In {self.label!r}, the model gives no chance to an animal {fate}, but the "
                    f"data have {cohort.counts[cell]:,}. Look for a rate fixed at 0 or 1"
                    f"{', or a missing transition' if self._codes else ''}.{CENSORED * bool(lost)}"
                )

    def years(self, problem: Problem) -> set[int]:
        starts, watched = problem.years[:-1], effort(problem.observed[self], problem.years)
        labels = {"detection": starts + 1, "reporting": starts}
        return {int(t) for k, x in labels.items() if self.expressions(k) for t in x[watched[k]]}

    def facts(self, problem: Problem, known: Problem | None) -> Iterator[tuple[str, float]]:
        end, met = (known or problem).observed[self].last, problem.observed[self]
        return release_facts(met, end, self._codes, self is problem.cycle.groups(self.name)[0])

    def sample_size(self, problem: Problem) -> int:
        return int(problem.observed[self].n.sum())

    def before(self, problem: Problem, year: int) -> Encounters:
        met, unknown = problem.observed[self], frozenset(range(year, problem.years[-1] + 1))
        lost = met.year >= year
        return replace(
            met,
            unsampled=met.unsampled | unknown,
            unreported=met.unreported | unknown,
            fate=np.where(lost, NEVER, met.fate),
            year=np.where(lost, met.released, met.year),
            to_state=np.where(lost, 0, met.to_state),
        )

    def describe(self, problem: Problem) -> Described:
        found, kind = problem.observed[self], self.kind.replace("_", "-")
        met = found.n[found.fate != NEVER].sum()
        size = [plural(found.n.sum(), "release"), plural(met, "encounter")]
        gaps = {
            "no releases": set(range(found.first, found.last)) - set(found.released.tolist()),
            "no search for live animals": self.expressions("detection") and found.unsampled,
            "no search for dead animals": self.expressions("reporting") and found.unreported,
        }
        ends, heading = f"{found.first}-{found.last}", f"{kind.capitalize()} {self.label}"
        notes = [f"{' and '.join(size)} over {ends}"]
        notes += [f"{gap} in {spans(sorted(years))}" for gap, years in gaps.items() if years]
        table = found.marray(self.kind, self._codes)
        return Described(kind, ends, ", ".join(size), heading, notes, table)

    def log_lik(self, problem: Problem, scope: Scope) -> Array:
        return self.log_lik_by_release(problem, scope).sum(-1)

    def log_lik_by_release(self, problem: Problem, scope: Scope) -> Array:
        """The log-likelihood of the animals released in each year: (..., year)."""
        total = np.zeros((1, len(problem.years)))
        for cohort in self.cohorts(problem, scope):
            part = weighted_logs(cohort.counts, cohort.probabilities).sum(-1, keepdims=True)
            total = total + np.where(problem.years == cohort.released, part, 0.0)
        return total

    def units(self, problem: Problem, scope: Scope) -> Units:
        """Age and group sort last, as some models tell them apart and others do not."""
        keys, sizes, chances = [], [], []
        for cohort in self.cohorts(problem, scope):
            held, release = cohort.counts > 0, (cohort.released, self.states[cohort.state])
            for fate, year, reached in cohort.outcomes[held].tolist():
                state = self.states[reached] if fate else ""
                keys.append((*release, fate, year, state, cohort.age, self.label))
            sizes.append(cohort.counts[held])
            chances.append(cohort.probabilities[:, held])
        log_lik = weighted_logs(np.ones(1), np.hstack(chances))
        return Units("one release of an animal", keys, np.concatenate(sizes), log_lik)

    def pointwise(
        self, problem: Problem, scope: Scope, draws: int, rng: np.random.Generator
    ) -> Pointwise:
        """A cell's label is the year and class of release, then the fate: 1990,age 0,seen 1992."""
        labels, observed, replicated = [], [], []
        for cohort in self.cohorts(problem, scope):
            age = f"age {cohort.age}" if self.classes > 1 else ""
            row = [str(cohort.released), age, self.states[cohort.state]]
            for fate, year, state in cohort.outcomes.tolist():
                cell = {ALIVE: [f"seen {year}", self.states[state]], DEAD: [f"dead {year}"]}
                labels.append(",".join(filter(None, row + cell.get(fate, ["never"]))))
            observed.append(cohort.counts)
            replicated.append(np.nan_to_num(_replicates(cohort, draws, rng)).astype(int))
        released = self.releases(problem)
        terms = "release", problem.years[released].tolist()
        log_lik = self.log_lik_by_release(problem, scope)[:, released]
        cells = "cell", labels
        return Pointwise(cells, np.hstack(observed), np.hstack(replicated), terms, log_lik)

    def replicate(
        self, problem: Problem, scope: Scope, draws: int, rng: np.random.Generator, prior: bool
    ) -> Replicated:
        released, met = np.zeros(len(problem.years)), np.zeros((2, draws, len(problem.years)))
        discrepancy, waited = np.zeros((2, 2, draws))
        for cohort in self.cohorts(problem, scope):
            both = np.stack(np.broadcast_arrays(cohort.counts, _replicates(cohort, draws, rng)))
            size = cohort.counts.sum()
            discrepancy += freeman_tukey(both, size * np.maximum(cohort.probabilities, 0))
            waited += both @ (cohort.outcomes[:, 1] - cohort.released)
            released[cohort.released - problem.years[0]] += size
            met[..., cohort.released - problem.years[0]] += size - both[..., -1]
        statistics = {"Freeman-Tukey": discrepancy}
        if prior:
            statistics = {"share encountered": met.sum(-1) / released.sum()}
        # An age effect or transients that the model lacks show in how soon animals are met again.
        statistics["years to encounter"] = waited / np.maximum(met.sum(-1), TINY)
        share, shows = met / released, "share encountered, by release year"
        return Replicated(statistics, shows, problem.years, share[0, 0], share[1])

    def predict(self, problem: Problem, scope: Scope) -> Iterator[Predicted]:
        """The animals seen alive, and found dead, among those at large since their last release."""
        from scipy import special

        sums: dict[int, Array] = {}  # by fate: number, mean, variance and log-likelihood
        for cohort in self.cohorts(problem, scope):
            chances, counts = cohort.probabilities, cohort.counts
            if len(counts) == 1:
                continue
            occasions = cohort.outcomes[:-1, :2]
            starts = np.flatnonzero(np.append(True, (occasions[1:] != occasions[:-1]).any(1)))
            to_come = np.cumsum(chances[:, ::-1], 1)[:, ::-1]
            before = np.maximum(to_come[:, starts], TINY)
            after = to_come[:, np.append(starts[1:], len(counts) - 1)]
            at_large = np.cumsum(counts[::-1])[::-1][starts]
            met = np.add.reduceat(counts[:-1], starts)
            hazard = np.add.reduceat(chances[:, :-1], starts, axis=1) / before
            log_lik = np.add.reduceat(special.xlogy(counts, chances)[:, :-1], starts, axis=1)
            log_lik += special.xlogy(at_large - met, after) - special.xlogy(at_large, before)
            mean = at_large * hazard
            terms = np.stack(np.broadcast_arrays(met, mean, mean * (1 - hazard), log_lik))
            fates, years = occasions[starts].T
            for fate in np.unique(fates).tolist():
                total = sums.setdefault(fate, np.zeros((4, len(chances), len(problem.years))))
                total[..., years[fates == fate] - problem.years[0]] += terms[..., fates == fate]
        for fate, (met, mean, variance, log_lik) in sorted(sums.items()):
            seen = np.where((mean > 0).any(0) | (met[0] > 0), met[0], np.nan)
            below, above = binomial_tails(seen, mean, variance)
            yield Predicted(self.label, FATES[fate], seen, mean, below, above, log_lik)

    def errors(self, problem: Problem, scope: Scope) -> Iterator[tuple[Array, Array]]:
        for cohort in self.cohorts(problem, scope):
            # The root of a count has the same variance whatever its mean.
            root = 2 * np.sqrt(cohort.probabilities * cohort.counts.sum())
            yield 2 * np.sqrt(cohort.counts) - root, np.ones(1)

    def count_errors(self, problem: Problem, scope: Scope) -> tuple[Array, Array] | None:
        """Each cell given the cells before it, so that the squares add up to Pearson's statistic.

        Newly marked animals are kept apart from the others, as transients show only in that way.
        """
        cells = []
        for cohort in self.cohorts(problem, scope, classes=max(self.classes, 2)):
            counts, chances = cohort.counts, cohort.probabilities
            to_come = np.maximum(np.cumsum(chances[:, ::-1], 1)[:, ::-1], TINY)
            errors = counts - np.cumsum(counts[::-1])[::-1] * chances / to_come
            variances = counts.sum() * chances * (1 - chances / to_come)
            for cell, (fate, year, reached) in enumerate(cohort.outcomes[:-1].tolist()):
                kind = fate, cohort.state, reached, year - cohort.released
                cells.append((kind, errors[:, cell], variances[:, cell]))
        if not cells:
            return None
        _, every_error, every_variance = zip(*sorted(cells, key=lambda x: x[0]), strict=True)
        return np.stack(every_error, 1), np.stack(every_variance, 1)

    def simulate(self, problem: Problem, simulation: Simulation) -> "Item":
        from popssm.observations.by_animal_simulation import goes_by_animal, simulate_animals
        from popssm.observations.m_array_simulation import simulate_marks

        if goes_by_animal(problem, self.name):
            return simulate_animals(problem, self.name, simulation)
        rng = simulation.streams("marks", self.name)
        return simulate_marks(problem, self.groups(problem.cycle), simulation.scope, rng)

    def values(self, problem: Problem, scope: Scope, *key: str) -> Array:
        """A rate: zero wherever the study was not looking, and NaN where it is no probability."""
        watching, by_class = effort(problem.observed[self], problem.years)[key[0]], []
        for age in range(self.classes):
            value = scope(self.rate(age, *key))[..., 0, 0]
            if value.shape[-1] == len(problem.years):
                value = value[..., 1:] if key[0] == "detection" else value[..., :-1]
            by_class.append(np.where(watching, as_probability(value), 0.0))
        return np.stack(np.broadcast_arrays(*by_class), -2)

    def cohorts(self, problem: Problem, scope: Scope, classes: int = 0) -> Iterator[Cohort]:
        """The rows of the m-array, with the probability of each of their cells.

        The rows may tell more `classes` of years since marking apart than the rates do.
        """

        def by_state(*key: str) -> Array:
            values = (self.values(problem, scope, *key, state) for state in self.states)
            return np.stack(np.broadcast_arrays(*values), -1)

        survival, detection = by_state("survival"), by_state("detection")
        reporting = self.values(problem, scope, "reporting", "")[..., None]
        rows = (by_state("transition", state) for state in self.states)
        staying = np.eye(len(self.states))
        moves = np.where(staying, 0, np.stack(np.broadcast_arrays(*rows), -2))
        rest = as_probability(1 - moves.sum(-1, keepdims=True))
        moves = moves + np.where(rest < _ROUNDING, 0, rest) * staying
        found = problem.observed[self]
        watched = effort(found, problem.years)
        draws = np.broadcast_shapes(*(x.shape[:-3] for x in (survival, detection, reporting)))
        draws = np.broadcast_shapes(draws, moves.shape[:-4])
        states, year_one, oldest = survival.shape[-1], int(problem.years[0]), self.classes - 1
        ages = np.minimum(found.age, max(oldest, classes - 1))
        keys = np.stack([found.released, ages, found.state], 1)
        for released, age, state in np.unique(keys, axis=0).tolist():
            at_large = np.broadcast_to(np.eye(states)[state], (*draws, states))
            unnoticed = np.zeros((*draws, 1))
            outcomes, cells = [], []
            for year in range(released, found.last):
                step = year - year_one
                now = (..., min(age + year - released, oldest), step, slice(None))
                dead = (at_large * (1 - survival[now])).sum(-1, keepdims=True)
                alive = at_large * survival[now]
                at_large = (alive[..., None] * moves[(*now, slice(None))]).sum(-2)
                if self.expressions("reporting") and watched["reporting"][step]:
                    outcomes.append((DEAD, year, 0))
                    cells.append(dead * reporting[now])
                if self.expressions("detection") and watched["detection"][step]:
                    outcomes += [(ALIVE, year + 1, reached) for reached in range(states)]
                    cells.append(at_large * detection[now])
                unnoticed = unnoticed + dead * (1 - reporting[now])
                at_large = at_large * (1 - detection[now])
            outcomes.append((NEVER, released, 0))
            cells.append(unnoticed + at_large.sum(-1, keepdims=True))
            position = {outcome: index for index, outcome in enumerate(outcomes)}
            counts = np.zeros(len(outcomes), dtype=np.int64)
            for i in np.flatnonzero((keys == (released, age, state)).all(1)):
                outcome = found.fate[i], found.year[i], found.to_state[i]
                counts[-1 if found.fate[i] == NEVER else position[outcome]] += found.n[i]
            chances = np.concatenate(cells, -1)
            yield Cohort(released, age, state, np.array(outcomes), counts, chances)

    @property
    def _codes(self) -> tuple[str, ...] | None:
        return self.states if len(self.states) > 1 else None


def release_facts(
    met: Encounters, end: int, codes: Sequence[str] | None, opening: bool
) -> Iterator[tuple[str, float]]:
    """As they stood in the year `end`. Those of the whole study come with its `opening` group."""
    if opening:
        yield "the last year of the study", min(end, met.last)
    for released, _, state, fate, year, reached, n in met.rows():
        if n and released < end:
            fate = fate if year + (fate == DEAD) <= end else NEVER
            yield f"the number {_fate(codes, released, state, fate, year, reached)}", n


def _fate(
    codes: Sequence[str] | None, released: int, state: int, fate: int, year: int, reached: int
) -> str:
    start, end = (f" in state {codes[x]!r}" if codes else "" for x in (state, reached))
    fates = {ALIVE: f"next seen in {year}{end}", DEAD: f"found dead in {year}"}
    return f"released in {released}{start} and {fates.get(fate, 'never met again')}"


def _replicates(cohort: Cohort, draws: int, rng: np.random.Generator) -> Array:
    """New counts (draw, outcome), with NaN under impossible rates."""
    chances = np.broadcast_to(cohort.probabilities, (draws, len(cohort.counts)))
    possible = np.isfinite(chances).all(1, keepdims=True)
    chances = np.where(possible, np.maximum(chances, 0), 1)
    counts = rng.multinomial(cohort.counts.sum(), chances / chances.sum(1, keepdims=True))
    return np.where(possible, counts, np.nan)

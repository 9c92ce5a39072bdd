"""The likelihood of marked animals.

In each year an animal is found dead, is seen alive, survives unseen, or dies unnoticed. So the
log-likelihood is a sum of log rates weighted by five counts for each year and age class, one of
which multiplies chi, the chance of never being encountered again. One backward recursion gives
chi, and the cost is linear in years whatever the number of animals. Multinomial coefficients
are left out throughout.

Rates are arrays (..., class, step): the step from year t uses the detection rate of t + 1.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from popssm.data.encounters import ALIVE, DEAD, NEVER, Encounters, pooled
from popssm.language.distribution import RULES
from popssm.language.expressions import ZERO
from popssm.language.operations import Array
from popssm.language.processes import PROBABILITY
from popssm.numeric.problem import Problem, effort
from popssm.numeric.scope import Scope
from popssm.steps.evidence import Ages, Marks


class Statistics(NamedTuple):
    """Animals by (class, step) that are known to have done each thing."""

    survived: Array
    seen: Array
    missed: Array
    recovered: Array
    last_seen: Array  # released at the start of the step, and never encountered again


class Cohort(NamedTuple):
    """Animals released alike, and the outcomes open to them, of which the last is "never"."""

    released: int
    age: int
    state: int
    outcomes: np.ndarray  # a row of fate, year and state reached for each outcome
    counts: np.ndarray
    probabilities: Array  # (..., outcome)


def statistics(problem: Problem, marks: Marks) -> Statistics:
    found, oldest = problem.encounters[marks], marks.classes - 1
    counts = Statistics(*np.zeros((5, marks.classes, len(problem.years) - 1)))
    step, gap = found.released - problem.years[0], found.year - found.released

    def add(total: Array, which: np.ndarray, later: Any) -> None:
        at = np.minimum(found.age + later, oldest)[which], (step + later)[which]
        np.add.at(total, at, found.n[which])

    add(counts.last_seen, found.fate == NEVER, 0)
    add(counts.seen, found.fate == ALIVE, gap - 1)
    add(counts.recovered, found.fate == DEAD, gap)
    for later in range(gap.max(initial=0)):
        add(counts.survived, gap > later, later)
    return counts._replace(missed=counts.survived - counts.seen)


def _rates(problem: Problem, marks: Marks, scope: Scope, role: str, ages: Ages | None) -> Array:
    """Zero wherever the study was not looking, and NaN where a rate is not a probability."""
    watching, ages = effort(problem.encounters[marks], problem.years)[role], ages or (ZERO,)
    by_class = []
    for age in range(marks.classes):
        value = scope(ages[min(age, len(ages) - 1)])[..., 0, 0]
        if value.shape[-1] == len(problem.years):
            value = value[..., 1:] if role == "detection" else value[..., :-1]
        value = np.where(RULES[PROBABILITY](value), np.clip(value, 0, 1), np.nan)
        by_class.append(np.where(watching, value, 0.0))
    return np.stack(np.broadcast_arrays(*by_class), -2)


def _weighted_logs(counts: Array, probabilities: Array) -> Array:
    with np.errstate(all="ignore"):
        terms = np.where(counts > 0, counts * np.log(probabilities), 0.0)
    return np.where(np.isnan(terms), -np.inf, terms)


def marks_log_lik(problem: Problem, marks: Marks, scope: Scope) -> Array:
    """The log-likelihood of each draw."""
    if marks.states:
        return log_lik_by_release(problem, marks, scope).sum(-1)
    roles = ("survival", "detection", "reporting")
    rates = (_rates(problem, marks, scope, role, getattr(marks, role)) for role in roles)
    survival, detection, reporting = np.broadcast_arrays(*rates)
    recovery, unseen = (1 - survival) * reporting, survival * (1 - detection)
    older = np.minimum(np.arange(1, marks.classes + 1), marks.classes - 1)
    chi = 1 - survival - recovery
    later = np.ones(chi.shape[:-1])
    for step in reversed(range(chi.shape[-1])):
        chi[..., step] += unseen[..., step] * later[..., older]
        later = chi[..., step]
    chances = survival, detection, 1 - detection, recovery, chi
    terms = map(_weighted_logs, statistics(problem, marks), chances)
    return np.sum([term.sum((-1, -2)) for term in terms], axis=0)


def log_lik_by_release(problem: Problem, marks: Marks, scope: Scope) -> Array:
    """The log-likelihood of the animals released in each year: (..., year)."""
    total = np.zeros((1, len(problem.years)))
    for cohort in cohorts(problem, marks, scope):
        part = _weighted_logs(cohort.counts, cohort.probabilities).sum(-1, keepdims=True)
        total = total + np.where(problem.years == cohort.released, part, 0.0)
    return total


def _by_state(problem: Problem, marks: Marks, scope: Scope) -> tuple[Array, ...]:
    """Survival, detection and reporting (..., class, step, state), and the moves between states."""

    def stacked(role: str, rates: list[Ages | None]) -> Array:
        values = (_rates(problem, marks, scope, role, ages) for ages in rates)
        return np.stack(np.broadcast_arrays(*values), -1)

    def each(rate: Any) -> list[Ages | None]:
        return [rate[state] for state in marks.states] if marks.states and rate else [rate]

    rates = [stacked(r, each(getattr(marks, r))) for r in ("survival", "detection", "reporting")]
    if not marks.states:
        return *rates, np.ones((*rates[0].shape[-3:], 1))
    rows = [stacked("transition", marks.moves_from(state)) for state in marks.states]
    moves = np.stack(np.broadcast_arrays(*rows), -2)
    stay = 1 - moves.sum(-1, keepdims=True)
    stay = np.where(RULES[PROBABILITY](stay), np.maximum(stay, 0), np.nan)
    return *rates, moves + stay * np.eye(len(marks.states))


def cohorts(problem: Problem, marks: Marks, scope: Scope) -> Iterator[Cohort]:
    """The rows of the m-array, with the probability of each of their cells."""
    found, watched = problem.encounters[marks], effort(problem.encounters[marks], problem.years)
    survival, detection, reporting, moves = _by_state(problem, marks, scope)
    draws = np.broadcast_shapes(*(x.shape[:-3] for x in (survival, detection, reporting)))
    draws = np.broadcast_shapes(draws, moves.shape[:-4])
    states, year_one, oldest = survival.shape[-1], int(problem.years[0]), marks.classes - 1
    keys = np.stack([found.released, np.minimum(found.age, oldest), found.state], 1)
    for released, age, state in np.unique(keys, axis=0).tolist():
        at_large = np.broadcast_to(np.eye(states)[state], (*draws, states))
        unnoticed = np.zeros((*draws, 1))
        outcomes, cells = [], []
        for year in range(released, found.last):
            step = year - year_one
            now = (..., min(age + year - released, oldest), step, slice(None))
            dead = (at_large * (1 - survival[now])).sum(-1, keepdims=True)
            at_large = ((at_large * survival[now])[..., None] * moves[(*now, slice(None))]).sum(-2)
            if marks.reporting and watched["reporting"][step]:
                outcomes.append((DEAD, year, 0))
                cells.append(dead * reporting[now])
            if marks.detection and watched["detection"][step]:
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
        yield Cohort(released, age, state, np.array(outcomes), counts, np.concatenate(cells, -1))


def replicate_marks(
    problem: Problem, marks: Marks, scope: Scope, rng: np.random.Generator
) -> Encounters:
    """New fates for the same releases, under the first draw of the scope."""
    rows = [np.zeros((0, 7), dtype=np.int64)]
    for cohort in cohorts(problem, marks, scope):
        p = cohort.probabilities.reshape(-1, len(cohort.counts))[0]
        counts = rng.multinomial(cohort.counts.sum(), p / p.sum())
        rows.append(np.column_stack([np.tile(cohort[:3], (len(p), 1)), cohort.outcomes, counts]))
    names = ("released", "age", "state", "fate", "year", "to_state", "n")
    arrays: dict[str, Any] = dict(zip(names, np.concatenate(rows).T, strict=True))
    return pooled(replace(problem.encounters[marks], **arrays, group=None))

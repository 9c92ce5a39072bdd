"""`Fit.conflict`: whether a data set wants a shared quantity to differ from what the rest want.

Let one data set see the quantity shifted by d, and test d = 0 by the score of the marginal
likelihood. That score is the posterior mean of the data set's own slope in d, and its variance is
the posterior mean of the curvature less the posterior variance of the slope (Louis 1982). So the
test needs no refit, and allows for every other parameter, random effect and state.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from popssm.checks.findings import Findings
from popssm.checks.fitted import require_fitted
from popssm.language.node import Node, walk
from popssm.language.operations import Array
from popssm.language.parameters import Param, Unknown
from popssm.likelihood import Likelihood
from popssm.numeric.priors import bounds
from popssm.numeric.problem import Problem
from popssm.numeric.scope import Scope
from popssm.options import checked_level
from popssm.results.posterior import Posterior

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DRAWS, _BATCHES = 2000, 20
_STEP = 1e-3  # of the finite differences: on a log or logit scale, or in posterior SDs
_COLUMNS = ["data_set", "quantity", "shared_with", "z", "p_value"]

Shift = Callable[[float], Scope]


class Conflict(Findings):
    """A row for each data set and each quantity that it shares.

    `z` is positive if the data set wants the quantity higher than the other data and the priors do.
    """

    _title = "Conflict between data sets"
    _caption = "Each data set's pull on what it shares."
    _alarming = True

    def __init__(self, table: pd.DataFrame, level: float) -> None:
        self.limit = float(-special.ndtri(level / 2 / max(len(table), 1)))
        super().__init__(table.assign(flagged=table["z"].abs() > self.limit))

    def plot(self) -> "Figure":
        """Each data set's pull on each shared quantity."""
        from popssm.checks.plots import conflict_plot

        return conflict_plot(self._table, self.limit)

    def _headline(self) -> str:
        if self._table.empty:
            return "The data sets share no quantity, so they cannot conflict."
        return (
            f"In {self._table['flagged'].sum()} of {len(self._table)} tests, a data set pulls a "
            f"shared quantity away from the rest by more than chance allows (z beyond "
            f"±{self.limit:.2f})."
        )


def conflict(fit: Posterior, level: float = 0.05) -> Conflict:
    require_fitted(fit)
    level = checked_level(level)
    problem, scope, rows = fit.problem, fit.scope(_DRAWS), []
    # Resampled draws hold copies, which batches of them would not reveal.
    distinct = None if fit.method.chains else fit.details.ess
    sources = {x: _direct(x.expressions()) for x in problem.likelihoods}
    for source in sources:
        centre = None
        for quantity, others, shift in _splits(problem, scope, source, sources):
            with np.errstate(all="ignore"):
                centre = source.log_lik(problem, scope) if centre is None else centre
                down, up = (source.log_lik(problem, shift(d)) - centre for d in (-_STEP, _STEP))
                z = _score(down, up, distinct)
            if z is not None:
                rows.append(
                    (source.label, quantity, ", ".join(others), z, 2 * special.ndtr(-abs(z)))
                )
    return Conflict(pd.DataFrame(rows, columns=_COLUMNS).astype({"z": float}), level)


def _score(down: Array, up: Array, distinct: float | None) -> float | None:
    """The test statistic, or None if the shift changes nothing.

    The variance is a difference of two Monte Carlo estimates, and near zero if the rest have no
    say. Adding two of its standard errors keeps noise from passing for a conflict.
    """
    kept = np.isfinite(down + up)
    slope, curvature = (up - down)[kept] / 2, -(up + down)[kept]
    if len(slope) < _BATCHES or not slope.any():
        return None
    information = curvature - np.square(slope - slope.mean())

    def error(draws: Array) -> float:
        batches = [batch.mean() for batch in np.array_split(draws, _BATCHES)]
        independent = draws.var() / min(distinct or len(draws), len(draws))
        return np.sqrt(max(np.var(batches, ddof=1) / _BATCHES, independent))

    variance = max(information.mean(), 0) + 2 * error(information) + error(slope) ** 2
    return float(slope.mean() / np.sqrt(variance)) if variance > 0 else None


def _direct(roots: Sequence[Node]) -> list[Unknown]:
    """The unknowns in some expressions, without those that only enter their priors."""
    nodes: list[Node] = walk(roots, lambda node: isinstance(node, Unknown))
    return [node for node in nodes if isinstance(node, Unknown)]


def _splits(
    problem: Problem, scope: Scope, source: Likelihood, sources: Mapping[Likelihood, list[Unknown]]
) -> Iterator[tuple[str, list[str], Shift]]:
    """What a data set shares, with which others, and how to shift it."""
    cycle, others = problem.cycle, [other for other in sources if other is not source]
    in_cycle = _direct([*cycle.start.values(), *cycle.step.values()])

    def informs(other: Likelihood, unknown: Unknown) -> bool:
        return unknown in sources[other] or (other in cycle.counts and unknown in in_cycle)

    for unknown in sources[source]:
        sharing = [other.label for other in others if informs(other, unknown)]
        if sharing and isinstance(unknown, Param):
            for part in range(unknown._parts):
                name = f"{unknown.name}[{part}]" if unknown._parts > 1 else unknown.name
                yield name, sharing, _parameter_shift(scope, unknown, part)
    # A lone count all but fixes the states, so its quarrel with the rates shows in their rows.
    if source in cycle.counts and (
        counts := [other.label for other in others if other in cycle.counts]
    ):
        yield "level of abundance", counts, _abundance_shift(scope, np.ones(1))
        years = np.array(sorted(source.years(problem))) - problem.years[0]
        if len(years) > 2:
            trend = (np.arange(len(problem.years)) - years.mean()) / years.std()
            yield "trend in abundance", counts, _abundance_shift(scope, trend)


def _parameter_shift(scope: Scope, param: Param, part: int) -> Shift:
    """All of a parameter's years and sites move together, on a scale that keeps its bounds."""
    value, (low, high) = scope(param), bounds(param, scope)

    def moved(shifted: Array) -> Scope:
        states = {slot: scope.known[slot] for slot in scope.frame.cycle.step if slot in scope.known}
        return Scope(scope.frame, {**scope.values, param.name: shifted}, states)

    if param._parts > 1:
        own = (np.arange(param._parts) == part)[:, None]
        return lambda d: moved(
            value * np.exp(d * own) / (value * np.exp(d * own)).sum(-2, keepdims=True)
        )
    match [bound is not None for bound in param._bounds]:
        case [True, True]:
            odds = special.logit((value - low) / (high - low))
            return lambda d: moved(low + (high - low) * special.expit(odds + d))
        case [True, False]:
            return lambda d: moved(low + (value - low) * np.exp(d))
        case [False, True]:
            return lambda d: moved(high - (high - value) * np.exp(-d))
    spread = np.sqrt(np.nanmean(value.var(0)))
    return lambda d: moved(value + d * spread)


def _abundance_shift(scope: Scope, by_year: Array) -> Shift:
    """Animals are scaled. A stage that may be negative, such as a log size, is moved along."""
    cycle = scope.frame.cycle

    def shift(d: float) -> Scope:
        by, states = d * by_year[:, None, None], {}
        for slot in cycle.step:
            signed = getattr(slot, "stage", None) in cycle.signed
            states[slot] = scope(slot) + by if signed else scope(slot) * np.exp(by)
        return Scope(scope.frame, scope.values, states)

    return shift

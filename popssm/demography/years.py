"""The years over which growth is averaged.

Each is a fitted year, with its covariates, its yearly parameters and its abundance. Its random
effects and the noise in its flows are drawn afresh, as in a forecast, so that the two are treated
alike. Their scores are spread evenly over a normal distribution, which leaves little to chance.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property, partial
from itertools import count
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from popssm.demography.matrices import during
from popssm.demography.step import ExpectedStep, Noise
from popssm.language.compound import Mixture, Truncated, ZeroInflated
from popssm.language.correlated import Correlated
from popssm.language.distribution import Distribution
from popssm.language.distributions import Beta, Gamma, LogNormal, NegBinomial, Normal, Poisson
from popssm.language.expressions import Expr
from popssm.language.node import Node, find, walk
from popssm.language.operations import Array
from popssm.language.parameters import Param, RandomEffect, is_effect
from popssm.language.trials import BetaBinomial
from popssm.numeric import densities
from popssm.numeric.priors import bounds
from popssm.numeric.scope import Frame, Scope, States, count_draws
from popssm.steps.flows import Flow
from popssm.steps.gaps import Filled

_PAIRS, _LEAST_PAIRS = 50_000, 48  # of years with opposite scores: in all, and for each draw


class Chance(NamedTuple):
    """How a random effect or a `Noise` follows from normal scores, and what that depends on."""

    value: Callable[[Scope, Array], Array]
    inputs: tuple[Expr, ...]


class Nudge(NamedTuple):
    """A small change in every year to some nodes, as a function of their values."""

    nodes: tuple[Expr, ...]
    change: Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class Years:
    """The years at the positions `steps` of a scope. The fitted ones keep their places."""

    scope: Scope
    states: States
    steps: slice
    _drawn: Mapping[Expr, tuple[Chance, Array]] = field(default_factory=dict)

    @property
    def draws(self) -> int:
        return count_draws(self.scope.values, self.states)

    def at(self, states: States) -> "Years":
        """The same years with another abundance."""
        states = {**self.states, **states}
        return Years(
            Scope(self.scope.frame, self.scope.values, states), states, self.steps, self._drawn
        )

    def nudged(self, nudge: Nudge) -> Scope:
        """What does not depend on the nodes is not worked out again."""
        changed: set[Node] = set(nudge.nodes)
        known: dict[Any, Array] = dict(self.states)
        for node in self._nodes:
            inputs = self._drawn[node][0].inputs if node in self._drawn else node._children
            if node in changed or not changed.isdisjoint(inputs):
                changed.add(node)
            elif node in self.scope.known:
                known[node] = self.scope.known[node]
        scope = Scope(self.scope.frame, self.scope.values, known)
        for node in nudge.nodes:
            scope.known[node] = self.scope(node) + nudge.change(self.scope(node))
        for node, (chance, scores) in self._drawn.items():
            if node in changed and node not in nudge.nodes:
                scope.known[node] = _redrawn(node, chance, scores, scope, self.scope)
        return scope

    def mean(self, values: Array) -> Array:
        return np.asarray(during(values, self.steps).mean(1))

    @cached_property
    def _nodes(self) -> list[Expr]:
        """All that has been worked out by the time of the first nudge, inputs first."""
        inputs = [x for chance, _ in self._drawn.values() for x in chance.inputs]
        return walk([*inputs, *self.scope.known])


def without_noise(frame: Frame, step: ExpectedStep) -> Frame:
    ones: dict[Expr, Array] = dict.fromkeys(step.noise, np.ones((1, 1, 1, 1)))
    return Frame(frame.cycle, frame.years, frame.first, frame.last, {**frame.inputs, **ones})


def chances(
    step: ExpectedStep, roots: Iterable[Expr], rates: Iterable[Expr] | None = None
) -> dict[Expr, Chance]:
    """What is drawn afresh under some expressions, each after its own inputs.

    Noise has a mean of one, so an average needs only that of the flows which the `rates` read.
    """
    nodes, found = walk(roots), dict[Expr, Chance]()
    for node in nodes:
        if isinstance(node, RandomEffect) and "year" in node.by:
            mixing = (node._shared, node._weights[-1]) if isinstance(node, Correlated) else ()
            found[node] = Chance(partial(_effect, node), (node.sd, *mixing))
        elif isinstance(node, Param) and node._dims - {"site"} == {"year"} and is_effect(node):
            inputs = (*node.prior._args, *filter(None, node._bounds))
            found[node] = Chance(partial(_from_prior, node), inputs)
    wanted = step.noise if rates is None else {*find(Noise, find(Flow, rates)), *step.bent}
    for noise in sorted((x for x in nodes if x in wanted), key=lambda noise: noise.serial):
        law, logged = step.noise[noise]
        if isinstance(law, Normal if logged else LogNormal):
            found[noise] = Chance(partial(_lognormal, law._args[1]), law._args[1:])
        else:
            found[noise] = Chance(partial(_factor, law, logged), ())
    return found


class Typical:
    """Each fitted year equally often, with scores that are uncorrelated and come in opposites.

    With few draws, every year meets every score. With many, which meets which differs from draw to
    draw, so that the error averages out.
    """

    def __init__(
        self, frame: Frame, drawn: Mapping[Expr, Chance], draws: int, rng: np.random.Generator
    ) -> None:
        steps, widths = np.arange(frame.first, frame.last), [frame.shape(x)[2] for x in drawn]
        least = max(_LEAST_PAIRS, 2 * sum(widths))
        each = -(-max(least, _PAIRS // (max(draws, 10) * frame.n_sites)) // len(steps))
        self._drawn, self._order = drawn, np.repeat(steps, each)
        self.count, self._turns = 2 * len(self._order) if drawn else len(steps), count()
        if drawn:
            # Their opposites are the rest.
            levels = _even_scores(2 * each if each >= least else self.count)[::2]
            scores = rng.standard_normal((len(levels), sum(widths)))
            for _ in range(10):
                scores = levels[scores.argsort(0).argsort(0)]
                values, vectors = np.linalg.eigh(scores.T @ scores / len(scores))
                scores = scores @ (vectors / np.sqrt(values)) @ vectors.T
            self._scores = np.split(scores, np.cumsum(widths)[:-1], axis=1)

    def years(self, fitted: Years) -> Years:
        if not self._drawn:
            return fitted
        turns = np.fromiter(self._turns, int, fitted.draws)
        rows = (turns[:, None] + np.arange(len(self._order))) % len(self._scores[0])
        scores = [np.concatenate([x[rows], -x[rows]], 1)[:, :, None] for x in self._scores]
        return _extended(fitted, np.tile(self._order, 2), self._drawn, scores)


def median_years(fitted: Years, drawn: Mapping[Expr, Chance]) -> Years:
    """The fitted years, with all that is drawn at its median."""
    frame = fitted.scope.frame
    steps = np.arange(frame.first, frame.last)
    scores = [np.zeros((1, len(steps), 1, 1))] * len(drawn)
    return _extended(fitted, steps, drawn, scores) if drawn else fitted


def long_run(
    fitted: Years, order: np.ndarray, drawn: Mapping[Expr, Chance], rng: np.random.Generator
) -> Years:
    """The fitted years in some order, with effects that are as correlated in time as they were."""
    scope, scores = fitted.scope, []
    for node in drawn:
        series = rng.standard_normal((fitted.draws, len(order), 1, scope.frame.shape(node)[2]))
        if isinstance(node, RandomEffect) and node.ar is not None:
            ar = np.broadcast_to(during(scope(node.ar), order), series.shape)
            series[:, 1:] *= np.sqrt(1 - ar[:, 1:] ** 2)
            for year in range(1, len(order)):
                series[:, year] += ar[:, year] * series[:, year - 1]
        np.put_along_axis(series, series.argsort(1), _even_scores(len(order))[:, None, None], 1)
        scores.append(series)
    return _extended(fitted, order, drawn, scores)


def _extended(
    fitted: Years, order: np.ndarray, drawn: Mapping[Expr, Chance], scores: Sequence[Array]
) -> Years:
    """The new years follow the fitted ones, so that a value picked by its year can be found."""
    old, kept = fitted.scope.frame, len(fitted.scope.frame.years)
    positions = np.concatenate([np.arange(kept), order])
    inputs = {key: during(x, positions) for key, x in old.inputs.items()}
    inputs |= {x: during(fitted.scope(x), positions) for x in find(Filled, old.cycle.fitted)}
    values = {key: during(x, positions) for key, x in fitted.scope.values.items()}
    states = {key: during(x, positions) for key, x in fitted.states.items()}
    frame = Frame(old.cycle, old.years[0] + np.arange(len(positions)), old.first, old.last, inputs)
    padded = {}
    for (node, chance), own in zip(drawn.items(), scores, strict=True):
        padded[node] = (
            chance,
            np.pad(own, [(0, 0), (kept, 0), (0, 0), (0, 0)], constant_values=np.nan),
        )
        scope = Scope(frame, values, states)
        value = _redrawn(node, *padded[node], scope, scope)
        if isinstance(node, Noise):
            inputs[node] = value
        else:
            values[node.name] = value  # type: ignore[attr-defined]
    return Years(Scope(frame, values, states), states, slice(kept, None), padded)


def _redrawn(node: Expr, chance: Chance, scores: Array, scope: Scope, before: Scope) -> Array:
    return np.where(np.isnan(scores), before(node), chance.value(scope, scores))


@cache
def _even_scores(size: int) -> Array:
    """Normal quantiles, with their tails stretched to give the normal's variance and kurtosis."""
    plain, stretch = ndtri((np.arange(size) + 0.5) / size), np.linspace(0, 0.05, 101)[:, None]
    tried = plain + stretch * plain**3
    kurtosis = (tried**4).mean(1) / tried.var(1) ** 2
    scores = plain + np.interp(3, kurtosis, stretch[:, 0]) * plain**3
    return np.asarray(scores / scores.std())


def _effect(effect: RandomEffect, scope: Scope, scores: Array) -> Array:
    return effect._centre(scope) + effect._recursion(scope, None)[1] * scores


def _from_prior(param: Param, scope: Scope, scores: Array) -> Array:
    if isinstance(param.prior, Normal) and not param._truncated:
        return scope(param.prior.mean) + scope(param.prior.sd) * scores
    return densities.quantile_between(param.prior, scope, ndtr(scores), *bounds(param, scope))


def _lognormal(sd: Expr, scope: Scope, scores: Array) -> Array:
    return np.exp(scope(sd) * (scores - scope(sd) / 2))


def _factor_of_counts(law: Distribution, scope: Scope, scores: Array) -> Array:
    """What is left of a count's noise when numbers are large: which part of it is drawn."""
    if isinstance(law, Truncated):
        return _factor(law.distribution, False, scope, scores)
    parts: list[tuple[Expr, Distribution]]
    if isinstance(law, ZeroInflated):
        parts = [(law.zero, Poisson(0)), (1 - law.zero, law.distribution)]
    elif isinstance(law, Mixture):
        parts = list(zip(law._shares(), law.distributions, strict=True))
    else:
        return np.ones_like(scores)
    left, drawn = ndtr(scores), np.zeros(1)
    with np.errstate(all="ignore"):
        for share, part in parts:
            own = ndtri(np.clip(left / scope(share), 1e-12, 1 - 1e-12))
            mean = scope(part._mean()) * _factor(part, False, scope, own)
            drawn, left = np.where(left >= 0, mean, drawn), left - scope(share)
        factor = drawn / scope(law._mean())
    return np.where(np.isfinite(factor), factor, 1.0)


def _factor(law: Distribution, logged: bool, scope: Scope, scores: Array) -> Array:
    if law._discrete and not isinstance(law, NegBinomial | BetaBinomial):
        return _factor_of_counts(law, scope, scores)
    if isinstance(law, BetaBinomial):
        law = Beta(law.a, law.b)
    if isinstance(law, NegBinomial):  # a Poisson count whose mean has gamma noise
        law = Gamma(law.size, rate=law.size)
    drawn = densities.quantile_between(law, scope, ndtr(scores), -np.inf if logged else 0, np.inf)
    mean = scope(law._mean())
    factor = np.exp(drawn - mean) if logged else drawn / mean
    return np.where(np.isfinite(factor), factor, 1.0)  # as where there are no animals

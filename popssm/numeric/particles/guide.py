"""What the counts say of each flow before it is drawn, by a Gaussian approximation.

The model is linearised along a path that suits the data, and a backward information filter carries
the later counts to each flow. A particle filter that draws its flows with these hints needs few
particles, however precise the counts (Guarniero, Johansen and Lee 2017). They only steer the
draws, so a poor hint costs precision and biases nothing.

Vectors here are (entry, ..., draw, block) and matrices (entry, entry, draw, block), which keeps
NumPy's inner loops long. States are measured from the path. Noise that multiplies, and the stages
that it feeds, are taken on the log scale, where such models are nearly linear.
"""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from popssm.errors import ModelError
from popssm.language.compound import ZeroInflated
from popssm.language.distribution import Distribution
from popssm.language.distributions import Gamma, InvGamma, LogNormal
from popssm.language.node import walk
from popssm.language.operations import Array
from popssm.numeric.kalman.forward import forward
from popssm.numeric.kalman.matrices import StateLayout
from popssm.numeric.problem import Problem
from popssm.numeric.scope import Scope
from popssm.steps.flows import Count, Flow, Scatter, flows_in, reads_other_sites, terms_of
from popssm.steps.linear import GaussianForm, Step, gaussian_form, measurement
from popssm.yearly_rows import YearlyRows

_FURTHEST = 2.5  # SDs. A count further from the path is an outlier, and is trusted less.
# An error that grows with abundance leaves a long upper tail, which a tight hint would cut off. So
# its variance is widened by this many times its squared CV.
_SKEWED = 6.0
_FEWEST_ANIMALS = 0.3  # on the path, since no animals would have no variance
_NUDGE = 1e-5  # of a state, in proportion
_PANEL = 24  # columns of noise that are taken together
_LARGE = 100  # entries in a matrix


class Hint(NamedTuple):
    """For one flow at one place in a block, given the flows before it."""

    effect: Array  # of one more animal on the next census
    precision: Array  # with which the counts fix the flow
    pull: Array  # towards more animals, if the next census is expected to be on the path
    pushback: Array  # how that pull falls as the expected census rises


class Belief(NamedTuple):
    """The log-likelihood of some counts, as x' pull - x' precision x / 2."""

    precision: Array
    pull: Array

    def log_lik(self, x: Array) -> Array:
        curved = _product(self.precision, x)
        return (x * (self.pull[:, None] - curved / 2)).sum(0)

    def before(self, effects: Array, roots: Array) -> tuple["Belief", list[Hint]]:
        """Back through some columns of noise, each of which blurs the counts for those before it.

        What they take from the precision is kept as a root, and taken off in one product.
        """
        pushbacks, taken = _product(self.precision, effects), _product(self.precision, roots)
        pull, hints = self.pull, list[Hint]()
        for column in reversed(range(effects.shape[1])):
            effect, root, later = effects[:, column], roots[:, column], taken[:, column + 1 :]
            pushback, shared = (
                found[:, column] - np.einsum("ikdb,kdb->idb", later, _dots(later, x))
                for found, x in [(pushbacks, effect), (taken, root)]
            )
            precision = np.maximum((pushback * effect).sum(0), 0)
            hints.append(Hint(effect, precision, (pull * effect).sum(0), pushback.copy()))
            scale = np.sqrt(1 + np.maximum((shared * root).sum(0), 0))
            taken[:, column] = shared / scale
            pull = pull - shared * ((pull * root).sum(0) / scale**2)
        return Belief(self.precision - _product(taken, taken.swapaxes(0, 1)), pull), hints[::-1]


@dataclass
class Year:
    """The hints for the step that ends at one census."""

    path: Array
    ahead: Belief  # about the expected census, before any flow is drawn
    hints: dict[Flow, list[Hint]] = field(default_factory=dict)


class Guide:
    """With `look_ahead`, hints come from all the later counts, and otherwise from the next."""

    def __init__(
        self, problem: Problem, form: GaussianForm, whole: Scope, draws: int, look_ahead: bool
    ) -> None:
        self.problem, self.form, self.whole = problem, form, whole
        self.layout = StateLayout(form, draws, problem.n_sites)
        cycle = problem.cycle
        least = [
            -np.inf if cycle.may_be_negative(s) else _FEWEST_ANIMALS if cycle.whole else 1e-9
            for s in form.slots
        ]
        self._least = np.repeat(least, self.layout.width)[:, None, None]
        logged = [any(map(multiplies, terms_of(cycle.step[slot]))) for slot in form.slots]
        self._logged = np.repeat(logged, self.layout.width)
        # Extra zeros say nothing of abundance, and the other values say far more than moments do.
        self._measurements = [
            measurement(cycle, x.survey, law.distribution, form.slots)
            if isinstance(law := x.survey.distribution, ZeroInflated)
            else x
            for x in form.measurements
        ]
        self._unmeasured = [x for x in cycle.count_rows if not x.stand_ins]
        if not (form.joint or cycle.sites_apart):  # a slope across sites has no place
            self._unmeasured = [
                x for x in self._unmeasured if not reads_other_sites(x.expressions())
            ]
        path = [_leading(census.mean, 1) for census in forward(problem, form, self.layout, whole)]
        path = [np.maximum(np.nan_to_num(x, nan=1, posinf=1, neginf=1), self._least) for x in path]
        for _ in range(3 if self._unmeasured else 1 + any(logged)):
            path = self._followed(self._backward(path, look_ahead=True))
        self.years = self._backward(path, look_ahead)

    def blocked(self, value: Array) -> Array:
        """A value (..., draw, 1, 1, site) as (place, ..., draw, block)."""
        layout, value = self.layout, value[..., 0, 0, :]
        lead = (*value.shape[:-2], layout.draws)
        if value.shape != (*lead, layout.sites):
            value = np.broadcast_to(value, (*lead, layout.sites))
        return value[None] if layout.width == 1 else np.moveaxis(value, -1, 0)[..., None]

    def unblocked(self, value: Array) -> Array:
        by_site = value[0] if self.layout.width == 1 else np.moveaxis(value[..., 0], 0, -1)
        return by_site[..., None, None, :]

    def expected(self, year: int, scope: Scope) -> Array:
        """The mean of a census, from the scope of the step before it, less the path."""
        means = (self.blocked(scope(mean)) for mean in self._step(year).mean.values())
        vector = np.concatenate(np.broadcast_arrays(*_with_particles(means)))
        return self._from_path(vector, self.years[year].path[:, None])

    def _from_path(self, vector: Array, path: Array) -> Array:
        gaps, logged = vector - path, self._logged
        gaps[logged] = path[logged] * np.log(np.maximum(vector[logged] / path[logged], 1e-6))
        return gaps

    def _step(self, year: int) -> Step:
        return self.form.start if year == self.problem.first else self.form.step

    def _states(self, vector: Array) -> dict[Count, Array]:
        return self.layout.states(np.moveaxis(vector, 0, -1))

    def _backward(self, path: list[Array], look_ahead: bool) -> dict[int, Year]:
        first, years = self.problem.first, {}
        nothing = Belief(np.zeros((len(path[0]), *path[0].shape)), np.zeros_like(path[0]))
        later = nothing
        for year in range(self.problem.last, first - 1, -1):
            here, step = path[year - first], self._step(year)
            before = self._states(path[year - first - 1]) if year > first else None
            scope = self.whole.at(max(year - 1, first), before)
            means = np.concatenate([self.blocked(scope(x)) for x in step.mean.values()])
            # One more animal at the expected census is worth this many on the path.
            worth = _finite(np.where(self._logged[:, None, None], here / means, 1))[:, None]
            belief = self._counts(year, here, later)
            years[year] = found = self._hints(step, scope, here, worth, belief)
            if look_ahead and before:
                slopes = worth * self._matrix(scope, step.slopes.values(), self.form.slots)
                precision, pull = found.ahead
                pull = pull - (precision * _finite(self._from_path(means, here))).sum(1)
                precision = _product(slopes.swapaxes(0, 1), _product(precision, slopes))
                later = Belief(precision, (slopes * pull[:, None]).sum(0))
        return years

    def _counts(self, year: int, here: Array, later: Belief) -> Belief:
        """A belief with the counts of a census, and of the step before it, added."""
        (precision, pull), layout, states = later, self.layout, self._states(here)
        for one in self._measurements:
            if (label := year - one.survey.mid_year) < self.problem.first:
                continue
            values = one.survey.on_sites(self.problem)[label]
            if isinstance(one.survey.distribution, ZeroInflated):
                values = np.where(values == 0, np.nan, values)
            if np.isnan(values).all():
                continue
            scope = self.whole.at(label, states)
            values = (np.log(values) if one.logged else values).reshape(layout.blocks, -1)
            mean, variance = (self.blocked(scope(x)) for x in (one.mean, one.variance))
            if (one.variance._stateful or one.damped) and not self._logged.all():
                relative = variance if one.damped else variance / mean**2
                variance = variance * (1 + _SKEWED * relative)
            residual = values.T[:, None] - mean
            variance = np.maximum(variance, (residual / _FURTHEST) ** 2)
            slopes = self._matrix(scope, [one.slopes], self.form.slots)
            weighted = slopes * _finite(1 / variance)[:, None]
            precision = precision + _product(weighted.swapaxes(0, 1), slopes)
            pull = pull + (weighted * _finite(residual)[:, None]).sum(0)
        for rows in self._unmeasured:
            label = year - rows.mid_year
            if label >= self.problem.first and rows.holds(self.problem, label):
                own = self._of_rows(rows, label, here)
                precision, pull = precision + own.precision, pull + own.pull
        return Belief(precision, pull)

    def _of_rows(self, rows: YearlyRows, year: int, here: Array) -> Belief:
        """A year's rows as independent normal values, with slopes by finite differences."""
        layout, read = self.layout, set(walk(rows.expressions(), lambda x: isinstance(x, Count)))
        entries = np.flatnonzero(np.repeat([x in read for x in self.form.slots], layout.width))
        steps = _NUDGE * np.maximum(np.abs(here[entries]), 1)
        nudged = np.repeat(here[:, None], 1 + len(entries), 1)
        nudged[entries, 1 + np.arange(len(entries))] += steps
        states = {s: self.unblocked(nudged[layout.place(i)]) for i, s in enumerate(layout.slots)}
        cells = rows.moments(self.problem, self.whole.at(year, states))
        shape = (1 + len(entries), layout.draws, len(cells.n))
        residuals, variances = (np.broadcast_to(x, shape) for x in cells[:2])
        residual, variance, block = _finite(residuals[0]), variances[0], cells.site // layout.width
        weight = _finite(cells.n / np.maximum(variance, (residual / _FURTHEST) ** 2))
        slopes = _finite((residuals[0] - residuals[1:]) / steps[..., block])
        by_block = 1.0 * np.equal.outer(block, np.arange(layout.blocks))
        precision, pull = np.zeros((len(here), *here.shape)), np.zeros_like(here)
        for entry, slope in zip(entries, slopes * weight, strict=True):
            precision[entry, entries] = (slope * slopes) @ by_block
            pull[entry] = (slope * residual) @ by_block
        if (variances != variance).any() and not self._logged.all():
            told = np.einsum("iidb->idb", precision)[entries] * here[entries] ** 2  # 1 / CV**2
            trust = 1 / (1 + _SKEWED / np.maximum(told.max(0), 1e-9))
            precision, pull = trust * precision, trust * pull
        return Belief(precision, pull)

    def _hints(self, step: Step, scope: Scope, here: Array, worth: Array, belief: Belief) -> Year:
        """Back through the flows of a step."""
        layout = self.layout
        spread = layout.matrix(scope, list(step.spread.values()), list(step.noise))
        effects, roots = (_leading(x, 2) for x in (spread, layout.rooted(scope, step, spread)))
        effects, roots = _finite(worth * effects), _finite(worth * roots)
        for position, flow in enumerate(step.noise):
            if multiplies(flow):
                place = layout.place(position)
                effects[:, place] *= _finite(self.blocked(scope(flow.mean)))
                sd = np.sqrt(self.blocked(outline(flow, flow.law, scope)[1]))
                roots[:, place] = effects[:, place] * _finite(sd)
        found: list[Hint] = []
        for start in reversed(range(0, effects.shape[1], _PANEL)):
            panel = slice(start, start + _PANEL)
            belief, own = belief.before(effects[:, panel], roots[:, panel])
            found = own + found
        hints = {flow: found[layout.place(i)] for i, flow in enumerate(step.noise)}
        return Year(here, belief, hints)

    def _matrix(self, scope: Scope, rows: Iterable[Mapping], columns: Iterable[Count]) -> Array:
        return _finite(_leading(self.layout.matrix(scope, list(rows), list(columns)), 2))

    def _followed(self, years: dict[int, Year]) -> list[Array]:
        """The path on which every flow is where its hint puts it."""
        self.years, first, path = years, self.problem.first, list[Array]()
        for year in range(first, self.problem.last + 1):
            step, before = self._step(year), self._states(path[-1]) if path else None
            expected = self.expected(year, self.whole.at(max(year - 1, first), before))
            scope = self.whole.at(max(year - 1, first), before)
            for flow in flows_in(step.mean.values()):
                law, hinted = flow.law, flow in years[year].hints
                if hinted and isinstance(law, Distribution) and not isinstance(law, Scatter):
                    mean, variance, low, high = map(self.blocked, outline(flow, law, scope))
                    x = np.empty(mean.shape)
                    for place, hint in enumerate(years[year].hints[flow]):
                        move = steered(hint, expected, variance[place])[0][0]
                        x[place] = np.clip(mean[place] + move, low[place], high[place])
                        expected = expected + (hint.effect * (x[place] - mean[place]))[:, None]
                    scope.known[flow] = self.unblocked(np.exp(x) if multiplies(flow) else x)
            found = np.concatenate([self.blocked(scope(x)) for x in step.mean.values()])
            found = np.where(np.isfinite(found), found, years[year].path)
            path.append(np.maximum(found, self._least))
        return path


def guide_for(problem: Problem, whole: Scope, draws: int, look_ahead: bool) -> Guide | None:
    """None if nothing is counted, or if some noise is too heavy-tailed to have a variance."""
    with suppress(ModelError):
        if (form := gaussian_form(problem.cycle, pruned=True, soft=False)).slots:
            return Guide(problem, form, whole, draws, look_ahead)
    return None


def multiplies(count: Count) -> bool:
    return isinstance(count, Flow) and isinstance(count.law, LogNormal | Gamma | InvGamma)


def outline(flow: Flow, law: Any, scope: Scope) -> tuple[Array, Array, Array, Array]:
    """The mean, the variance, the least and the most of a flow, or of its log if it multiplies."""
    mean, variance = scope(flow.mean), scope(flow.variance)
    if multiplies(flow):
        variance, far = np.log1p(variance / mean**2), np.full((1, 1, 1, 1), np.inf)
        return np.log(mean) - variance / 2, variance, -far, far
    low, high = (
        np.full((1, 1, 1, 1), far) if limit is None else scope(limit)
        for limit, far in zip(law._support, (-np.inf, np.inf), strict=True)
    )
    return mean, np.maximum(variance, 0), np.maximum(low, 0) if flow.positive else low, high


def steered(hint: Hint, expected: Array, variance: Array) -> tuple[Array, Array]:
    """How far the counts move a flow's mean, and the variance that they leave it."""
    left = variance / (1 + variance * hint.precision)
    return left * (hint.pull - _dots(expected, hint.pushback)), left


def _product(left: Array, right: Array) -> Array:
    """Of two matrices. Large ones are worth turning round for BLAS."""
    if len(left) * len(right) < _LARGE:
        return np.einsum("ijdb,jkdb->ikdb", left, right)
    a, b = (np.ascontiguousarray(x.transpose(2, 3, 1, 0)) for x in (right, left))
    return (a @ b).transpose(3, 2, 0, 1)


def _dots(columns: Array, vector: Array) -> Array:
    return np.einsum("ikdb,idb->kdb", columns, vector)


def _leading(array: Array, axes: int) -> Array:
    """With the last axes first."""
    return np.ascontiguousarray(np.moveaxis(array, range(-axes, 0), range(axes)))


def _with_particles(vectors: Iterable[Array]) -> list[Array]:
    return [x if x.ndim == 4 else x[:, None] for x in vectors]


def _finite(x: Array) -> Array:
    return np.where(np.isfinite(x), x, 0.0)

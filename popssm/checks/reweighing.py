"""The posterior after a change to some likelihoods, by weighting draws that may first be moved.

Weights alone cannot follow a posterior that moves by more than a standard deviation or two. So the
draws are shifted and stretched, on the unconstrained scale, until their weights are even again
(after Paananen et al. 2021). If both posteriors are normal, that can make the weights equal.
"""

from collections.abc import Callable, Collection, Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from popssm.checks.batching import Search, T, together
from popssm.errors import ModelError
from popssm.language.node import Node, walk
from popssm.language.operations import Array
from popssm.language.parameters import Unknown, is_effect
from popssm.likelihood import Likelihood
from popssm.methods import KALMAN
from popssm.numeric.kalman.filtering import kalman_log_lik
from popssm.numeric.particles.weights import effective_size, normalised
from popssm.numeric.priors import log_prior
from popssm.numeric.problem import Problem, as_run_by
from popssm.numeric.scope import Scope, States, count_draws, some_draws
from popssm.numeric.transforms import Layout
from popssm.results.posterior import Posterior

_ROUNDS = 6  # of moving the draws
_DRAWS_EACH = 10  # for each entry of a stretch, or it is not attempted
_MOST_YEARLY = 1000  # numbers, among which to look for the one that a change bears on
_FAR = 30.0  # a log weight so far below the median counts as no lower

LogLik = Callable[[Scope], Array]


def used_directly(roots: Sequence[Node]) -> list[Unknown]:
    """The unknowns in some expressions, without those that only enter their priors."""
    nodes: list[Node] = walk(roots, lambda node: isinstance(node, Unknown))
    return [node for node in nodes if isinstance(node, Unknown)]


def in_population(problem: Problem) -> list[Unknown]:
    return used_directly([*problem.cycle.start.values(), *problem.cycle.step.values()])


def by_filter(fit: Posterior, problem: Problem | None = None) -> LogLik:
    """The Kalman filter's log-likelihood of all the counts of the fit, or of another problem."""
    independent = fit.details.independent_errors
    run = as_run_by(problem or fit.problem, KALMAN, independent)
    return lambda scope: kalman_log_lik(run, scope.values, independent=independent)


def completed(fit: Posterior, searches: Iterable[Search[T]]) -> list[T]:
    """The results of some searches, which share each run of the fit's Kalman filter."""
    return together(searches, lambda values: by_filter(fit)(Scope(fit.problem, values)))


def can_filter(fit: Posterior) -> bool:
    """Whether a Kalman filter can integrate out the states at nearly every draw."""
    if fit.cycle.unmeasured or not fit.cycle.yearly:
        return not fit.cycle.unmeasured
    try:
        return bool(np.isfinite(by_filter(fit)(fit.scope(100))).mean() > 0.95)
    except ModelError:  # some noise has no variance
        return False


class Move(NamedTuple):
    """On the scale where the draws z have unit covariance, they go to shift + z @ stretch."""

    shift: Array | None = None
    stretch: Array | None = None


class Weighed(NamedTuple):
    scope: Scope
    log_weights: Array
    move: Move

    @property
    def weights(self) -> Array:
        return normalised(self.log_weights)[0]

    @property
    def log_ratio(self) -> float:
        """The log of the evidence after the change, over that before."""
        return float(normalised(self.log_weights)[1])

    @property
    def share(self) -> float:
        """Of the draws that are effective."""
        possible = np.isfinite(self.log_weights).any()
        return float(effective_size(self.weights)) / len(self.log_weights) if possible else 0.0

    @property
    def centred(self) -> Array:
        middle = np.median(self.log_weights[np.isfinite(self.log_weights)])
        logs = np.maximum(self.log_weights, middle - _FAR)
        return logs - logs.mean()


class Draws:
    """Some draws of a fit, whose likelihoods in `changing` came to `before`.

    If `filtered`, a Kalman filter integrates out the states and every unknown may move. Otherwise
    the states stay put, and so must the unknowns that they depend on.
    """

    def __init__(
        self,
        fit: Posterior,
        scope: Scope,
        changing: Collection[Likelihood],
        before: LogLik,
        *,
        filtered: bool,
    ) -> None:
        self.fit, self.scope, problem = fit, scope, fit.problem
        self.count = count_draws(scope.values, states_in(scope))
        self._log_lik = before
        fixed = [] if filtered else in_population(problem)
        self._layout = Layout(problem, [x for x in fit.cycle.unknowns if x not in fixed])
        others = [x for x in problem.likelihoods if x not in changing]
        others += [x for x in fit.cycle.likelihoods if x.of_covariate]
        counts = [x for x in others if filtered and x in fit.cycle.yearly]
        self._others = [x for x in others if x not in counts]
        self._filters = bool(counts)
        self._unmoved: Array | None = None

    def weighed(
        self, after: LogLik, move: Move, enough: Callable[[Weighed], bool]
    ) -> Search[Weighed]:
        """Under the log-likelihood `after`, moving on from `move` until the weights are even."""
        found = yield from self._at(after, move)
        for _ in range(_ROUNDS):
            if not found.share or enough(found) or not self._whitened[0].size:
                break
            tried = yield from self._at(after, self._improved(found))
            if not tried.share or (left := tried.centred.var() / found.centred.var()) >= 1:
                break
            found = tried
            if left > 0.8:
                break
        return found

    def freed(self, after: LogLik) -> Search[Weighed | None]:
        """The same, moving only the yearly unknown that the change bears on most.

        A year's effect may rest on that year's value alone, and spread far without it. Each draw
        is taken from a normal fit of its conditional posterior before to one of that after.
        """
        yearly = self._layout.mask(x for x in self.fit.cycle.unknowns if "year" in x.by)
        places = np.flatnonzero(yearly & (np.ptp(self._points, 0) > 0))
        if not 0 < len(places) <= _MOST_YEARLY:
            return None
        tried = np.tile(self._points.mean(0), (3, len(places), 1))
        tried[:, np.arange(len(places)), places] += np.array([[-1], [0], [1]])
        values = self._layout.constrain(
            tried.reshape(-1, self._layout.size), some_draws(self.scope.values, slice(1))
        )
        probe = Scope(self.fit.problem, values)
        lost = (self._log_lik(probe) - after(probe) + np.zeros(3 * len(places))).reshape(3, -1)
        place = places[np.nan_to_num(np.abs(np.diff(lost, 2, axis=0))).argmax()]
        centre, sd = self._points[:, place].mean(), self._points[:, place].std()

        def densities(x: Array | float) -> Search[tuple[Scope, Array, Array]]:
            points = self._points.copy()
            points[:, place] = centre + sd * x
            scope, rest = yield from self._rest(points)
            return scope, rest + self._log_lik(scope), rest + after(scope)

        around = completed(self.fit, map(densities, (-1, 0, 1)))
        low, middle, high = (np.array(found[1:]) for found in around)
        precision = 2 * middle - low - high
        (was, will), stretch = (high - low) / (2 * precision), np.sqrt(np.divide(*precision))
        # Where a fit fails the draw stays put. That depends only on the coordinates that stay too.
        normal = ((precision > 0) & np.isfinite(precision)).all(0)
        x = (self._points[:, place] - centre) / sd
        scope, _, density = yield from densities(np.where(normal, will + stretch * (x - was), x))
        unmoved = yield from self._rest_before()
        logs = density + np.log(np.where(normal, stretch, 1)) - unmoved - self._before
        return Weighed(scope, np.where(np.isfinite(logs), logs, -np.inf), Move())

    def log_volume(self, scope: Scope, weights: Array) -> float:
        """Of the weighted parameters. Less this, a maximum's evidence is its profile likelihood."""
        own = self._layout.mask(x for x in self.fit.cycle.unknowns if not is_effect(x))
        points, sd = self._unconstrained(scope), self._points.std(0)
        own &= np.ptp(self._points, 0) > 0
        if not own.any():
            return 0.0
        covariance = np.atleast_2d(np.cov((points / sd)[:, own].T, aweights=weights))
        return float(np.log(np.linalg.eigvalsh(covariance).clip(1e-9)).sum() / 2)

    def _at(self, after: LogLik, move: Move) -> Search[Weighed]:
        scope, change = self.scope, np.zeros(1)
        if move.shift is not None:
            z, root = self._whitened
            steps = move.shift + (0 if move.stretch is None else z @ move.stretch - z)
            scope, density = yield from self._rest(self._points + steps @ root)
            volume = 0 if move.stretch is None else np.linalg.slogdet(move.stretch)[1]
            change = density - (yield from self._rest_before()) + volume
        log_weights = after(scope) - self._before + change
        return Weighed(scope, np.where(np.isfinite(log_weights), log_weights, -np.inf), move)

    def _improved(self, found: Weighed) -> Move:
        """To first order, weights change a moment by its covariance with their logarithm."""
        z, logs, (shift, stretch) = self._whitened[0], found.centred, found.move
        draws, size = z.shape
        slope = logs @ z / draws
        step = slope * draws / (draws + size)  # shrunk, as each coordinate adds its own noise
        shift = (0 if shift is None else shift) + (step if stretch is None else step @ stretch)
        if _DRAWS_EACH * size * (size + 1) / 2 <= draws:
            bends, axes = np.linalg.eigh((z.T * (logs - z @ slope)) @ z / draws)
            more = (axes / np.sqrt(1 - bends.clip(-10, 0.75))) @ axes.T
            # A posterior that narrows moves less for the same slope, and one that widens more.
            extra = step @ more @ more - step
            shift = shift + (extra if stretch is None else extra @ stretch)
            stretch = more if stretch is None else more @ stretch
        return Move(shift, stretch)

    @cached_property
    def _before(self) -> Array:
        return self._log_lik(self.scope) + np.zeros(self.count)

    @cached_property
    def _points(self) -> Array:
        return self._unconstrained(self.scope)

    def _unconstrained(self, scope: Scope) -> Array:
        # A value that has rounded to its bound is infinite here, and a year not in use is NaN.
        points = np.nan_to_num(self._layout.unconstrain(scope.values), posinf=36, neginf=-700)
        return np.broadcast_to(points, (self.count, self._layout.size))

    @cached_property
    def _whitened(self) -> tuple[Array, Array]:
        """The draws with unit covariance, and the matrix that takes them back."""
        centred = self._points - self._points.mean(0)
        sd = np.where(np.ptp(centred, 0) > 0, centred.std(0), 0)
        z, sizes, axes = np.linalg.svd(centred / np.where(sd > 0, sd, np.inf), full_matrices=False)
        kept, scale = sizes > 1e-6, np.sqrt(len(z))
        return z[:, kept] * scale, sizes[kept, None] * axes[kept] * sd / scale

    def _rest_before(self) -> Search[Array]:
        if self._unmoved is None:
            self._unmoved = (yield from self._rest(self._points))[1]
        return self._unmoved

    def _rest(self, points: Array) -> Search[tuple[Scope, Array]]:
        """The log density of all that does not change. A maximum has only its effects' priors."""
        problem, layout = self.fit.problem, self._layout
        values, total = layout.constrain_with_jacobian(points, self.scope.values)
        flat = [x for x in problem.cycle.unknowns if not (self.fit.method.priors or is_effect(x))]
        if moved := [x for x in flat if x in layout.slices]:
            own = points[:, layout.mask(moved)]
            total -= Layout(problem, moved).constrain_with_jacobian(own, values)[1]
        scope = Scope(problem, values, states_in(self.scope))
        terms = [
            log_prior(x, scope).sum((1, 2, 3)) for x in problem.cycle.unknowns if x not in flat
        ]
        terms += [x.log_lik(problem, scope) for x in self._others]
        return scope, sum(terms, total) + ((yield values) if self._filters else 0)


def states_in(scope: Scope) -> States:
    """The states that a scope was given."""
    return {slot: scope.known[slot] for slot in scope.frame.cycle.step if slot in scope.known}

"""Chains of the tuned program: where they stand, and the coordinates in which they move."""

from dataclasses import replace
from typing import Any

import numpy as np

from popssm.engines import Density, Draws, Engine, Settings, tuner
from popssm.inference.stan.centring import fitted_guide, standardised
from popssm.inference.stan.metric import Metric, has_settled, learn_metric
from popssm.inference.stan.reading import read_states, read_values
from popssm.inference.stan.warps import fitted_bends, fitted_tails, hidden_plateaus
from popssm.inference.starts import prior_centre, scale_parameters
from popssm.language.distribution import Distribution
from popssm.language.node import find
from popssm.language.operations import Array
from popssm.language.parameters import Param
from popssm.numeric.continuous import pinning, rare_flows
from popssm.numeric.coordinates import Coordinates, Warp
from popssm.numeric.problem import Problem
from popssm.numeric.scope import Scope
from popssm.numeric.transforms import Layout
from popssm.stan.program import Program, without_blanks
from popssm.steps.centring import centred_unknowns

_FEWEST_DRAWS, _FEW_DRAWS, _MOST_DRAWS = 10, 100, 1000  # to learn anything, bends, or more
_MOST_LEVELS = 100  # of a parameter that may be warped, as each is judged against all the others
_VAGUE = 3.0  # the sd of a prior that is wide enough for a plateau
_PINNED = 0.15  # see `pinning`. Below it, following the counts costs more than it saves.


def next_seed(seed: int, stream: int) -> int:
    return int(np.random.SeedSequence([seed, stream]).generate_state(1)[0] >> 1)


class Chains:
    """`points` are in the problem's coordinates, but for the part that the `metric` supplies."""

    points: Array
    metric: Metric
    settled = False  # whether the latest draws changed the metric little

    def __init__(self, program: Program, problem: Problem, prior_only: bool) -> None:
        self.program, self.problem, self.prior_only = program, problem, prior_only
        self.layout = Layout(problem, program.parameters)
        self.tuner = tuner()
        self.centred = centred_unknowns(problem.cycle)
        noisy = [flow.law for flow in problem.cycle.flows if isinstance(flow.law, Distribution)]
        noisy += [survey.distribution for survey in problem.cycle.counts]
        noisy += [
            law for x in problem.cycle.count_rows for law in find(Distribution, x.expressions())
        ]
        self.held = scale_parameters(self.layout, noisy if program.states else [])
        self._plateaus: dict[int, Warp] | None = None

    def use(self, **changes: Any) -> None:
        coordinates = replace(self.problem.coordinates, **changes)
        self.problem = replace(self.problem, coordinates=coordinates)

    def _data(self, coordinates: Coordinates) -> dict[str, Any]:
        problem = replace(self.problem, coordinates=coordinates)
        return self.program.data(problem, prior_only=self.prior_only)

    def density(self) -> Density:
        """Without the warps."""
        now = self.problem.coordinates
        data = self._data(Coordinates(guides=now.guides, follow=now.follow))
        return self.tuner.density(self.program.code, data)

    def sample(self, settings: Settings, engine: Engine | None = None) -> Draws:
        left, right = self.metric.factors()
        settings = replace(
            settings,
            inits=[{self.program.names["raw"]: x} for x in self.metric.packed(self.points)],
            metric="dense" if self.metric.dense else "diag",
            inv_metric=self.metric.for_stan,
            adapt_metric=False,
        )
        data = self._data(replace(self.problem.coordinates, left=left, right=right))
        return (engine or self.tuner).sample(self.program.code, data, settings)

    def with_step_size(self, settings: Settings) -> Settings:
        """Spend the warm-up on one step size for all chains, which is steadier than each one's."""
        if not settings.warmup:
            return settings
        seed = next_seed(settings.seed, 2)
        draws = self.sample(replace(settings, draws=1, thin=1, seed=seed, progress=False))
        self.stand_after(draws)
        step_size = np.exp(np.log(draws.stats["step_size"]).mean())
        return replace(settings, warmup=0, step_size=float(step_size))

    def stand_after(self, draws: Draws) -> None:
        self.points = self._drawn(draws)[1][:, -1]

    def _drawn(self, draws: Draws) -> tuple[Array, Array]:
        """The program's unpacked vectors, and the same before their warps."""
        free, now = np.array(draws.variables[self.program.names["free"]]), self.problem.coordinates
        points = free.copy()
        for i, warp in now.warps.items():
            points[..., i] = warp.inverse(free[..., i])[0]
        return free, points

    def scope(self, draws: Draws) -> Scope:
        values = read_values(self.program, self.problem, draws, self.program.parameters)
        return Scope(self.problem, values, read_states(self.program, self.problem, draws))

    def learn(self, draws: Draws, rough: bool = False, final: bool = False) -> Array:
        """Choose coordinates and a metric from some draws, and give those in the new coordinates.

        `rough` draws may not yet be of the posterior. After `final` ones, no flow turns rare.
        """
        every = max(1, draws.stats["lp"].size // _MOST_DRAWS)
        draws = draws.some(slice((draws.stats["lp"].shape[1] - 1) % every, None, every))
        free, before = self._drawn(draws)
        shape, free = free.shape, free.reshape(-1, self.layout.size)
        self.points, self.settled, problem = before[:, -1], False, self.problem
        if len(np.unique(free[:, 0])) < _FEWEST_DRAWS:
            return before
        scope = self.scope(draws)
        self._centre(free, scope, rough)
        if self.program.states and not (rough or final):
            self._find_rare_flows(scope)
        slopes = self.density()(free)[1]
        usable = np.isfinite(slopes).all(1)
        if usable.sum() < _FEWEST_DRAWS:
            self.problem = problem
            return before
        # A change of step may leave a draw impossible. The last that is not stands in for it.
        known = np.maximum.accumulate(np.where(usable, np.arange(len(free)), usable.argmax()))
        free, slopes = free[known], slopes[known]
        self.use(warps=self._warps(free, slopes, rough))
        for i, warp in self.problem.coordinates.warps.items():
            free[:, i], slopes[:, i] = warp.drawn_in(free[:, i], slopes[:, i])
        ratios = (free.std(0) + 1e-300) / (before.std((0, 1)) + 1e-300)
        ratios *= np.where(((free - free.mean(0)) * before.reshape(free.shape)).sum(0) < 0, -1, 1)
        guess = self.metric.stretched(ratios)
        self.metric = learn_metric(free, slopes, guess)
        self.settled = has_settled(guess, self.metric) and self.problem.rare == problem.rare
        self.points = free.reshape(shape)[:, -1]
        return free.reshape(shape)

    def _find_rare_flows(self, scope: Scope) -> None:
        """A flow that has once been found rare stays so."""
        before, found = self.problem.rare, rare_flows(scope)
        rare = tuple(old or new for old, new in zip(before or found, found, strict=True))
        if any(rare):
            self.problem = replace(self.problem, rare=rare)

    def _warps(self, points: Array, slopes: Array, rough: bool) -> dict[int, Warp]:
        sampled = (x for x in self.problem.cycle.unknowns if x in self.layout.slices)
        own = [x for x in sampled if x not in self.centred and x._parts == 1]
        own = [x for x in own if not x._factors or self.layout.mask([x]).sum() <= _MOST_LEVELS]
        if not rough and self._plateaus is None:
            unbounded = self.layout.mask(x for x in own if not any(x._bounds))
            vague = unbounded & (prior_centre(self.layout, np.random.default_rng(0))[1] > _VAGUE)
            self._plateaus = hidden_plateaus(self.density(), points, vague, self.held)
        tails = (self._plateaus or {}) | fitted_tails(points, slopes, self.layout.mask(own))
        # A bounded parameter is the likelier to be linear on its own scale, so it goes first.
        lasting = sorted((x for x in own if "year" not in x.by), key=lambda x: not any(x._bounds))
        order = [
            i for x in lasting for i in np.r_[self.layout.slices[x]].tolist() if i not in tails
        ]
        if len(points) < _FEW_DRAWS or not order:
            return tails
        return tails | fitted_bends(points, slopes, order, self.problem.coordinates.warps)

    def _centre(self, free: Array, scope: Scope, rough: bool) -> None:
        """Choose what follows the data, and rewrite the points to suit."""
        layout, guides, old = self.layout, {}, self.problem.coordinates.guides
        slopes = self.density()(free)[1] if self.centred else free
        inputs = {node: without_blanks(x) for node, x in self.problem.inputs.items()}
        as_in_stan = Scope(replace(self.problem, inputs=inputs), scope.values)
        for unknown in self.centred:
            found, place = standardised(unknown, layout, as_in_stan), layout.slices[unknown]
            if unknown in old:
                slopes[:, place] /= found.width(old[unknown])
            elif isinstance(unknown, Param):
                slopes[:, place] *= found.sd
            if (guide := fitted_guide(unknown, found, slopes[:, place])) is None:
                free[:, place] = found.z
            else:
                guides[unknown], free[:, place] = guide, found.packed(guide)
        self.use(guides=guides)
        if self.problem.coordinates.follow and not rough and pinning(scope) < _PINNED:
            noise = layout.mask(self.program.noise.values())
            free[:, noise] = layout.unconstrain(scope.values)[:, noise]
            self.use(follow=False)

"""Chains of the tuned program: where they stand, and the coordinates in which they move."""

from dataclasses import replace
from typing import Any

import numpy as np

from popssm.engines import Density, Draws, Engine, Settings, get_engine
from popssm.inference.stan.centring import fitted_guide, standardised
from popssm.inference.stan.metric import Metric, learn_metric
from popssm.inference.stan.reading import read_states, read_values
from popssm.inference.stan.tails import drawn_in, fitted_tails
from popssm.language.operations import Array
from popssm.language.parameters import Param
from popssm.numeric.continuous import pinning
from popssm.numeric.coordinates import Coordinates
from popssm.numeric.problem import Problem
from popssm.numeric.scope import Scope
from popssm.numeric.transforms import Layout
from popssm.stan.program import Program
from popssm.steps.centring import centred_unknowns

_PINNED = 0.15  # see `pinning`. Below it, following the counts costs more than it saves.


class Chains:
    """`points` are in the problem's coordinates, but for the part that the `metric` supplies."""

    points: Array
    metric: Metric

    def __init__(self, program: Program, problem: Problem, prior_only: bool) -> None:
        self.program, self.problem, self.prior_only = program, problem, prior_only
        self.layout = Layout(problem, program.parameters)
        self.tuner = get_engine("embedded")  # whose short runs cost nothing to start
        self.centred = centred_unknowns(problem.cycle)

    def use(self, **changes: Any) -> None:
        coordinates = replace(self.problem.coordinates, **changes)
        self.problem = replace(self.problem, coordinates=coordinates)

    def _data(self, coordinates: Coordinates) -> dict[str, Any]:
        problem = replace(self.problem, coordinates=coordinates)
        return self.program.data(problem, prior_only=self.prior_only, generate=False)

    def density(self) -> Density:
        """With the tails as they are."""
        now = self.problem.coordinates
        data = self._data(Coordinates(guides=now.guides, follow=now.follow))
        return self.tuner.density(self.program.code, data)

    def sample(self, settings: Settings, engine: Engine | None = None) -> Draws:
        left, right = self.metric.factors()
        settings = replace(
            settings,
            inits=[{self.program.names["raw"]: x} for x in self.metric.packed(self.points)],
            metric="dense" if self.metric.dense else "diag",
            inv_metric=self.metric.scales,
            adapt_metric=False,
        )
        data = self._data(replace(self.problem.coordinates, left=left, right=right))
        return (engine or self.tuner).sample(self.program.code, data, settings)

    def scope(self, draws: Draws) -> Scope:
        values = read_values(self.program, self.problem, draws, self.program.parameters)
        return Scope(self.problem, values, read_states(self.program, self.problem, draws))

    def learn(self, draws: Draws, rough: bool) -> Array:
        """Choose coordinates and a metric from some draws. It gives them in the new coordinates."""
        layout, shape = self.layout, (*draws.stats["lp"].shape, self.layout.size)
        free = np.array(draws.variables[self.program.names["free"]]).reshape(-1, layout.size)
        before, old = free.copy(), self.problem.coordinates
        before[:, old.tailed] = drawn_in(free[:, old.tailed], np.zeros(1), old.tails)[0]
        if len(np.unique(free[:, 0])) < 10:
            self.points = before.reshape(shape)[:, -1]
            return before.reshape(shape)
        self._centre(free, self.scope(draws), rough)
        slopes = self.density()(free)[1]
        usable = np.isfinite(slopes).all(1)
        own = (x for x in self.problem.cycle.unknowns if isinstance(x, Param))
        plain = layout.mask(x for x in own if x not in self.centred)
        tailed, tails = fitted_tails(free[usable], slopes[usable], plain)
        self.use(tailed=tailed, tails=tails)
        free[:, tailed], slopes[:, tailed] = drawn_in(free[:, tailed], slopes[:, tailed], tails)
        ratios = (free.std(0) + 1e-300) / (before.std(0) + 1e-300)
        self.metric = learn_metric(free[usable], slopes[usable], self.metric.stretched(ratios))
        self.points = free.reshape(shape)[:, -1]
        return free.reshape(shape)

    def _centre(self, free: Array, scope: Scope, rough: bool) -> None:
        """Choose what follows the data, and rewrite the points to suit."""
        layout, guides = self.layout, {}
        for unknown in self.centred:
            found, place = standardised(unknown, layout, scope), layout.slices[unknown]
            if (guide := fitted_guide(unknown, found)) is None:
                free[:, place] = found.z
            else:
                guides[unknown], free[:, place] = guide, found.packed(guide)
        self.use(guides=guides)
        if self.problem.coordinates.follow and not rough and pinning(scope) < _PINNED:
            noise = layout.mask(x for x in self.program.noise.values() if not any(x._bounds))
            free[:, noise] = layout.unconstrain(scope.values)[:, noise]
            self.use(follow=False)

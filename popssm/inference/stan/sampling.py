"""Running NUTS on a program, and turning Stan's variables back into values and states."""

from dataclasses import replace

import numpy as np
from tqdm.auto import tqdm

from popssm.engines import Draws, Engine, Settings, get_engine
from popssm.engines.protocol import raised_delta
from popssm.errors import EngineError
from popssm.inference.refusals import explain_failure, refute
from popssm.inference.stan.warmup import warm_up
from popssm.inference.starts import find_start, scale_parameters, start_among
from popssm.language.distribution import Distribution
from popssm.language.expressions import Expr
from popssm.language.operations import Array
from popssm.language.parameters import Param, Unknown
from popssm.numeric.continuous import rare_flows
from popssm.numeric.problem import Problem
from popssm.numeric.scope import Scope, Values
from popssm.numeric.transforms import Layout
from popssm.results.diagnostics import FEW_DIVERGENCES
from popssm.stan.program import Program
from popssm.steps.flows import Carried, Count, State

# Shares of draws that shorter steps usually cure. Fewer are worth a second run only if it is quick.
_CURABLE = (0.005, 0.05)
_QUICK = 1e7  # gradients, times their length


class Sampler:
    """Finds the starting points when it is made, and so refuses data that are impossible."""

    def __init__(
        self,
        program: Program,
        problem: Problem,
        settings: Settings,
        prior_only: bool,
        pilot: Values | None = None,
    ) -> None:
        self.program, self.settings, self.prior_only = program, settings, prior_only
        self.tuner = get_engine("embedded")  # whose short runs cost nothing to start
        self._begin(problem, pilot)

    def _begin(self, problem: Problem, pilot: Values | None) -> None:
        program, settings, prior_only = self.program, self.settings, self.prior_only
        self.problem = problem
        self.data = program.data(problem, prior_only=prior_only, generate=False)
        self.layout, rng = Layout(problem, program.parameters), np.random.default_rng(settings.seed)
        self.density = self.tuner.density(program.code, self.data)
        noisy = [flow.law for flow in problem.cycle.flows if isinstance(flow.law, Distribution)]
        noisy += [survey.distribution for survey in problem.cycle.counts]
        held = scale_parameters(self.layout, noisy if program.states else [])
        chains = settings.chains
        start = start_among(self.density, self.layout, pilot, chains) if pilot else None
        start = start or find_start(
            self.density, problem, self.layout, program.noise, held, chains, rng
        )
        if start is None:
            raise EngineError(explain_failure(problem, rng))
        self.start = start
        if not prior_only:
            scope = Scope(problem, self.layout.constrain(start.points))
            refute(problem, scope, problem.cycle.state_free)

    def _rare_flows(self, points: Array) -> tuple[int, ...]:
        """Which flows of a latent program are of few animals, at some points."""
        problem, still = self.problem, Settings(len(points), 1, 0, step_size=1e-9, max_treedepth=1)
        draws = self._sample(self.tuner, still, points)
        values = read_values(self.program, problem, draws, problem.cycle.unknowns)
        return rare_flows(Scope(problem, values, read_states(self.program, problem, draws)))

    def run(self, engine: Engine, raise_delta: bool) -> tuple[Draws, int, float]:
        """The draws, the iterations of warm-up, and the `adapt_delta` that was used."""
        settings, start = self.settings, self.start
        if raise_delta and start.inv_metric.ndim == 1:
            # Short steps cost a large model most, so it gets them only if its warm-up diverges.
            settings = replace(settings, adapt_delta=min(settings.adapt_delta, 0.9))
        if any(x._parts > 1 for x in self.program.parameters) and engine.simplex != "ilr":
            # An older Stan has other coordinates for a simplex, so it must learn its own metric.
            final, points, spent = settings, start.points, settings.warmup
        else:
            hidden = not settings.progress
            with tqdm(total=settings.warmup, desc="warm-up", leave=False, disable=hidden) as bar:
                final, points, spent = warm_up(
                    self._tune,
                    self.density,
                    settings,
                    start.points,
                    start.inv_metric,
                    raise_delta,
                    bar.update,
                )
        if self.program.states and not self.problem.rare and any(rare := self._rare_flows(points)):
            self._begin(replace(self.problem, rare=rare), None)
            return self.run(engine, raise_delta)
        draws = self._sample(engine, final, points)
        quick = draws.stats["n_steps"].sum() * self.layout.size < _QUICK
        least = FEW_DIVERGENCES if quick else _CURABLE[0]
        few = least < draws.stats["diverging"].mean() <= _CURABLE[1]
        delta = raised_delta(final.adapt_delta, 2)
        if raise_delta and few and delta > final.adapt_delta:
            final = replace(final, adapt_delta=delta)
            draws = self._sample(engine, final, points)
        return draws, spent, final.adapt_delta

    def _sample(self, engine: Engine, stage: Settings, points: Array) -> Draws:
        inits = [declared(self.program, self.layout, point) for point in points]
        return engine.sample(self.program.code, self.data, replace(stage, inits=inits))

    def _tune(self, stage: Settings, points: Array) -> tuple[Draws, Array]:
        draws = self._sample(self.tuner, stage, points)
        values = read_values(self.program, self.problem, draws, self.program.parameters)
        return draws, self.layout.unconstrain(values).reshape(stage.chains, stage.draws, -1)


def declared(program: Program, layout: Layout, point: Array) -> dict[str, Array]:
    """A point as starting values, under Stan's names."""
    return {
        program.names[("user", x.name) if isinstance(x, Param) else ("noise", x)]: value
        for x, value in layout.declared(point)
    }


def _laid(draws: Draws, name: str, node: Expr, problem: Problem) -> Array:
    """A Stan variable on the frame's axes, with NaN for a last year that it lacks."""
    years, parts, sites = problem.shape(node)
    count = draws.stats["lp"].size
    value = draws.variables.get(name, np.zeros(0)).reshape(count, -1, sites, parts).swapaxes(2, 3)
    if value.shape[1] == years:
        return np.array(value)
    return np.concatenate([value, np.full((count, 1, parts, sites), np.nan)], 1)


def read_values(
    program: Program, problem: Problem, draws: Draws, unknowns: list[Unknown]
) -> dict[str, Array]:
    return {u.name: _laid(draws, program.names["user", u.name], u, problem) for u in unknowns}


def read_states(program: Program, problem: Problem, draws: Draws) -> dict[Count, Array]:
    states = {}
    for slot, name in program.states.items():
        states[slot] = value = _laid(draws, name, slot, problem)
        value[:, : problem.first] = np.nan
        value[:, problem.last + 1 - isinstance(slot, Carried) :] = np.nan
        if isinstance(slot, State) and slot.stage in problem.cycle.whole:
            np.maximum(value, 0, out=value)  # a difference of flows may round to just below zero
    return states

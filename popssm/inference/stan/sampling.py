"""Running NUTS on a tuned program: its start, its warm-up and its draws."""

from dataclasses import replace

import numpy as np
from tqdm.auto import tqdm

from popssm.engines import Draws, Engine, Settings
from popssm.engines.protocol import raised_delta
from popssm.errors import EngineError
from popssm.inference.refusals import explain_failure, refute
from popssm.inference.stan.chains import Chains
from popssm.inference.stan.metric import Metric
from popssm.inference.stan.warmup import warm_up
from popssm.inference.starts import find_start, scale_parameters, start_among
from popssm.language.distribution import Distribution
from popssm.numeric.continuous import rare_flows
from popssm.numeric.coordinates import Coordinates
from popssm.numeric.problem import Problem
from popssm.numeric.scope import Scope, Values
from popssm.results.diagnostics import FEW_DIVERGENCES
from popssm.stan.program import Program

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
        self._begin(problem, pilot)

    @property
    def problem(self) -> Problem:
        return self.chains.problem

    def _begin(self, problem: Problem, pilot: Values | None) -> None:
        program, count = self.program, self.settings.chains
        self.chains = chains = Chains(program, problem, self.prior_only)
        layout, rng = chains.layout, np.random.default_rng(self.settings.seed)
        noisy = [flow.law for flow in problem.cycle.flows if isinstance(flow.law, Distribution)]
        noisy += [survey.distribution for survey in problem.cycle.counts]
        held = scale_parameters(layout, noisy if program.states else [])
        start = start_among(chains.density(), layout, pilot, count) if pilot else None
        if program.follows and not self.prior_only:
            chains.use(follow=True)
            start = find_start(chains.density(), problem, layout, None, held, count, rng)
            chains.use(follow=start is not None)
        start = start or find_start(
            chains.density(), problem, layout, program.noise, held, count, rng
        )
        if start is None:
            raise EngineError(explain_failure(problem, rng))
        chains.points, chains.metric = start.points, Metric(start.inv_metric)
        if not self.prior_only:
            scope = Scope(problem, layout.constrain(start.points))
            refute(problem, scope, problem.cycle.state_free)

    def _rare_flows(self) -> tuple[int, ...]:
        """Which flows of a latent program are of few animals, where the chains stand."""
        still = Settings(self.settings.chains, 1, 0, step_size=1e-9, max_treedepth=1)
        return rare_flows(self.chains.scope(self.chains.sample(still)))

    def run(self, engine: Engine, raise_delta: bool) -> tuple[Draws, int, float]:
        """The draws, the iterations of warm-up, and the `adapt_delta` that was used."""
        settings, chains = self.settings, self.chains
        if raise_delta and not chains.metric.dense:
            # Short steps cost a large model most, so it gets them only if its warm-up diverges.
            settings = replace(settings, adapt_delta=min(settings.adapt_delta, 0.9))
        hidden = not settings.progress
        with tqdm(total=settings.warmup, desc="warm-up", leave=False, disable=hidden) as bar:
            final, spent = warm_up(
                chains, settings, raise_delta, lambda s, _: bar.update(s.tuning + s.kept)
            )
        if self.program.states and not self.problem.rare and any(rare := self._rare_flows()):
            self._begin(replace(self.problem, rare=rare, coordinates=Coordinates()), None)
            return self.run(engine, raise_delta)
        draws = chains.sample(final, engine)
        quick = draws.stats["n_steps"].sum() * chains.layout.size < _QUICK
        least = FEW_DIVERGENCES if quick else _CURABLE[0]
        few = least < draws.stats["diverging"].mean() <= _CURABLE[1]
        delta = raised_delta(final.adapt_delta, 2)
        if raise_delta and few and delta > final.adapt_delta:
            final = replace(final, adapt_delta=delta)
            draws = chains.sample(final, engine)
        return draws, spent, final.adapt_delta

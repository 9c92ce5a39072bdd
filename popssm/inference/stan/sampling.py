"""Running NUTS on a tuned program: its start, its warm-up and its draws."""

import math
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace

import numpy as np

from popssm.engines import Draws, Engine, Settings
from popssm.engines.protocol import raised_delta
from popssm.errors import EngineError
from popssm.inference.refusals import explain_failure, refute
from popssm.inference.stan.chains import Chains, next_seed
from popssm.inference.stan.metric import Metric
from popssm.inference.stan.outlook import Outlook
from popssm.inference.stan.warmup import Report, WarmUp
from popssm.inference.starts import LARGEST_DENSE, find_start, start_among
from popssm.numeric.problem import Problem
from popssm.numeric.scope import Scope, Values
from popssm.results.diagnostics import FEW_DIVERGENCES
from popssm.stan.program import Program

_CURABLE = 0.05  # a share of divergences that shorter steps usually cure
_CROSSING = 2.2  # posterior sds along a trajectory, which turns at pi
_MOST_WORK = 5e9  # of a run that was not asked for: gradients, times their length


class Sampler:
    """Finds the starting points when it is made, and so refuses data that are impossible."""

    def __init__(
        self,
        program: Program,
        problem: Problem,
        settings: Settings,
        prior_only: bool,
        raise_delta: bool,
        pilot: Values | None = None,
    ) -> None:
        self.chains = _started(Chains(program, problem, prior_only), settings, pilot)
        if raise_delta and not self.chains.metric.dense:
            # Short steps cost a large model most, so it gets them only if its warm-up diverges.
            settings = replace(settings, adapt_delta=min(settings.adapt_delta, 0.9))
        self.warmup, self.outlook = WarmUp(self.chains, settings, raise_delta), Outlook(settings)
        self.settings = settings  # those of the latest run
        self._inherited = 0  # of its draws, from a run in other coordinates

    def warming(self) -> Iterator[Report]:
        """The stages of warm-up that are left."""
        with closing(self.outlook):
            for report in self.warmup:
                self.outlook.update(report)
                yield report

    def run(self, engine: Engine) -> Draws:
        list(self.warming())
        self.settings = self._shortened(
            self.chains.with_step_size(self._shortened(self.warmup.final))
        )
        return self.chains.sample(self.settings, engine)

    def _shortened(self, settings: Settings) -> Settings:
        """With trees no deeper than it takes to cross a posterior of many, well-mixing levels.

        These all turn together, so a tree that ends just short of the turn is doubled, and comes
        back to where it began.
        """
        layout = self.chains.layout
        levels = layout.mask(x for x in layout.slices if x._factors).sum()
        if not (
            self.warmup.brisk
            and settings.step_size
            and levels > max(LARGEST_DENSE, layout.size / 2)
        ):
            return settings
        depth = math.ceil(math.log2(1 + _CROSSING / settings.step_size))
        return replace(settings, max_treedepth=min(depth, self.warmup.final.max_treedepth))

    def affords(self, draws: Draws, times: int) -> bool:
        work = draws.stats["n_steps"].sum() * self.settings.thin * self.chains.layout.size
        return bool(times * work < _MOST_WORK)

    def curable(self, draws: Draws) -> bool:
        """Whether they have divergences that shorter steps should prevent."""
        delta = self.settings.adapt_delta
        few = FEW_DIVERGENCES < draws.stats["diverging"].mean() <= _CURABLE
        return bool(few and self.warmup.raise_delta and raised_delta(delta, 1) > delta)

    def onward(self, engine: Engine, draws: Draws) -> Draws:
        """The draws that follow these."""
        self.chains.stand_after(draws)
        self._inherited = 0
        self.outlook.repeat(self.settings.thin, "Weighting leaves too few effective draws")
        self.settings = replace(self.settings, seed=next_seed(self.settings.seed, 1))
        return self.chains.sample(self.settings, engine)

    def again(self, engine: Engine, draws: Draws, times: int) -> Draws:
        """As many draws from a run so many times as long, in the light of those so far."""
        last, curable = self.settings, self.curable(draws)
        self.chains.learn(draws.some(slice(self._inherited, None)), final=True)
        if curable:  # shorter steps take about twice as long
            self.outlook.repeat(2 * last.thin, "Some draws diverged")
        else:
            self.outlook.repeat((times - 1) * last.thin, "The chains mix slowly")
        delta = raised_delta(last.adapt_delta, 2) if curable else last.adapt_delta
        seed = next_seed(last.seed, 1)
        tuning = replace(last, warmup=self.warmup.final.warmup, adapt_delta=delta, seed=seed)
        tuning = replace(tuning, max_treedepth=self.warmup.final.max_treedepth)
        self.settings = replace(self.chains.with_step_size(tuning), thin=last.thin * times)
        self._inherited = kept = 0 if curable else last.draws // times
        more = self.chains.sample(replace(self.settings, draws=last.draws - kept), engine)

        def joined(old: dict[str, np.ndarray], new: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
            return {name: np.hstack([old[name][:, ::times][:, :kept], new[name]]) for name in new}

        variables, stats = joined(draws.variables, more.variables), joined(draws.stats, more.stats)
        return Draws(variables, stats, more.inv_metric)


def _started(chains: Chains, settings: Settings, pilot: Values | None) -> Chains:
    program, problem, layout, count = chains.program, chains.problem, chains.layout, settings.chains
    held, rng = chains.held, np.random.default_rng(settings.seed)
    start = start_among(chains.density(), layout, pilot, count) if pilot else None
    if program.follows and not chains.prior_only:
        chains.use(follow=True)
        start = find_start(chains.density(), problem, layout, None, held, count, rng)
        chains.use(follow=start is not None)
    start = start or find_start(chains.density(), problem, layout, program.noise, held, count, rng)
    if start is None:
        raise EngineError(explain_failure(problem, rng))
    chains.points, chains.metric = start.points, Metric(start.inv_metric)
    if not chains.prior_only:
        scope = Scope(problem, layout.complete(start.points))
        refute(problem, scope, problem.cycle.state_free)
    return chains

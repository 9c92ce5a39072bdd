"""Warm-up in stages, after each of which the coordinates and the metric are learnt again.

Stan learns each chain's metric from that chain's draws alone. Pooling the chains, and using the
gradients as well as the draws, gives a better one in a fraction of the iterations.
"""

import time
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, count
from typing import NamedTuple

import numpy as np

from popssm.engines import Settings
from popssm.engines.protocol import raised_delta
from popssm.inference.stan.chains import Chains
from popssm.inference.stan.metric import widen_tails
from popssm.language.operations import Array

_FINAL_ITERATIONS = 50
_BRISK = 3.0  # iterations to an effective draw
_SLOWEST = 30.0  # iterations to an effective draw; a short stage cannot measure more


class Stage(NamedTuple):
    tuning: int  # iterations that tune the step size
    kept: int  # draws that the metric is learnt from
    depth: int  # the deepest tree
    rough: bool  # the chains may still be on their way in, so its draws prove nothing


class Report(NamedTuple):
    """How a stage went."""

    stage: Stage
    steps: float  # gradients for each iteration
    seconds: float  # for each iteration of all the chains
    cut_short: bool  # most trees reached their limit
    diverging: float  # a share of the draws
    lag: float  # iterations to an effective draw, for the slowest coordinates


# Gradients teach a dense metric quickly, so short trajectories are enough to begin with.
_OPENING = {
    True: [Stage(10, 10, 5, True), Stage(10, 15, 5, True), Stage(12, 30, 6, True)],
    False: [Stage(15, 15, 6, True), Stage(12, 20, 6, True), Stage(12, 30, 6, True)],
}


def stages(warmup: int, dense: bool) -> Iterator[Stage]:
    """After the opening the stages double in length, and the last takes what is left."""
    left = warmup - final_iterations(warmup)
    doubling = (Stage(20, 60 * 2**number, 8 + number, False) for number in count())
    for stage in chain(_OPENING[dense], doubling):
        left -= stage.tuning
        if left < 10:
            return
        kept = left if left < 2 * stage.kept + stage.tuning else stage.kept
        yield stage._replace(kept=kept)
        left -= kept


def final_iterations(warmup: int) -> int:
    return min(warmup, max(min(_FINAL_ITERATIONS, warmup // 3), 30))


class WarmUp:
    """It runs as it is iterated, so it can be left and taken up again.

    It ends early once the chains agree and the metric has stopped changing. `final` then has the
    settings of the main run.
    """

    def __init__(self, chains: Chains, settings: Settings, raise_delta: bool) -> None:
        self.chains, self.raise_delta = chains, raise_delta
        self.brisk = False  # whether even the slowest coordinates mix well
        step_size, last = 0.5 * chains.layout.size**-0.25, final_iterations(settings.warmup)
        self.final, self.spent = replace(settings, warmup=last, step_size=step_size), last
        self._reports = self._run(list(stages(settings.warmup, chains.metric.dense)))

    def __iter__(self) -> Iterator[Report]:
        return self._reports

    def _run(self, plan: list[Stage]) -> Iterator[Report]:
        chains, visited = self.chains, None
        seeds = np.random.SeedSequence(self.final.seed).generate_state(64)
        for stage, seed in zip(plan, seeds, strict=False):
            delta, depth = self.final.adapt_delta, min(self.final.max_treedepth, stage.depth)
            short = replace(
                self.final,
                warmup=stage.tuning,
                draws=stage.kept,
                seed=int(seed >> 1),
                max_treedepth=depth,
                adapt_delta=min(delta, 0.8) if stage.rough else delta,
                progress=False,
            )
            begun, iterations = time.perf_counter(), stage.tuning + stage.kept
            draws = chains.sample(short)
            seconds, stats = (time.perf_counter() - begun - draws.delay) / iterations, draws.stats
            self.spent += iterations
            visited = chains.learn(draws, rough=stage.rough and stage is not plan[-1])
            self.final = replace(self.final, step_size=float(np.median(stats["step_size"])))
            diverging, ready = float(stats["diverging"].mean()), False
            if self.raise_delta and diverging > 0.001 and not stage.rough:
                self.final = replace(self.final, adapt_delta=raised_delta(delta, 1))
            elif not stage.rough:
                ready = chains.settled and _agree(visited)
            cut_short = bool((stats["tree_depth"] >= depth).mean() > 0.5)
            steps = float(stats["n_steps"].mean())
            lag = _lag(visited)
            self.brisk = not (stage.rough or diverging) and lag < _BRISK
            yield Report(stage, steps, seconds, cut_short, diverging, lag)
            if ready:
                break
        if visited is not None:
            chains.metric = widen_tails(chains.metric, visited.reshape(-1, chains.layout.size))


def _agree(visited: Array) -> bool:
    """Whether the halves of every chain have the same means, by a split R-hat."""
    half = visited.shape[1] // 2
    halves = np.concatenate([visited[:, :half], visited[:, -half:]])
    with np.errstate(all="ignore"):
        between = halves.mean(1).var(0, ddof=1) / halves.var(1, ddof=1).mean(0)
    return bool((between < 0.5).all())


def _lag(visited: Array) -> float:
    """As for an autoregression with the jumps of the three slowest coordinates."""
    with np.errstate(all="ignore"):
        jumps = np.square(np.diff(visited, axis=1)).mean((0, 1)) / visited.var((0, 1))
    jump = np.sort(np.nan_to_num(jumps))[:3].mean()
    return float(np.clip(4 / max(jump, 1e-9) - 1, 1, _SLOWEST))

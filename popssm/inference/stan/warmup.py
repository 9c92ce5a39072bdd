"""Warm-up in stages, after each of which the coordinates and the metric are learnt again.

Stan learns each chain's metric from that chain's draws alone. Pooling the chains, and using the
gradients as well as the draws, gives a better one in a fraction of the iterations.
"""

import os
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import chain, count
from typing import NamedTuple

import numpy as np

from popssm.engines import Draws, Settings
from popssm.engines.protocol import raised_delta
from popssm.inference.stan.chains import Chains
from popssm.inference.stan.metric import has_settled, widen_tails
from popssm.language.operations import Array

_FINAL_ITERATIONS = 80


class Stage(NamedTuple):
    tuning: int  # iterations that tune the step size
    kept: int  # draws that the metric is learnt from
    depth: int  # the deepest tree
    rough: bool  # the chains may still be on their way in, so its draws prove nothing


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


def warm_up(
    chains: Chains, settings: Settings, raise_delta: bool, watch: Callable[[Stage, Draws], object]
) -> tuple[Settings, int]:
    """The settings of the main run, and the iterations spent in all.

    Warm-up ends early once the chains agree and the metric has stopped changing.
    """
    spent, step_size = 0, 0.5 * chains.layout.size**-0.25
    seeds = np.random.SeedSequence(settings.seed).generate_state(64)
    for stage, seed in zip(stages(settings.warmup, chains.metric.dense), seeds, strict=False):
        short = replace(
            settings,
            warmup=stage.tuning,
            draws=stage.kept,
            seed=int(seed >> 1),
            max_treedepth=min(settings.max_treedepth, stage.depth),
            adapt_delta=min(settings.adapt_delta, 0.8) if stage.rough else settings.adapt_delta,
            step_size=step_size,
            progress=False,
        )
        t0 = time.process_time()  # DEBUG
        draws, before = chains.sample(short), chains.metric
        spent += stage.tuning + stage.kept
        step_size = float(np.median(draws.stats["step_size"]))
        t1 = time.process_time()  # DEBUG
        visited = chains.learn(draws, stage.rough)
        if os.environ.get("DBG"): c = chains.problem.coordinates; print(stage, f"d{short.adapt_delta} eps {step_size:.3f} steps {draws.stats['n_steps'].mean():.0f} div {draws.stats['diverging'].mean():.3f} {t1-t0:.1f}+{time.process_time()-t1:.1f}s", "guides", len(c.guides), "tails", len(c.tailed), "follow", c.follow, "rank", len(chains.metric.widths), np.sort(chains.metric.widths)[[0, -1]].round(2) if len(chains.metric.widths) else "", has_settled(before, chains.metric), _agree(visited), flush=True)  # DEBUG
        watch(stage, draws)
        if stage.rough:
            continue
        if raise_delta and draws.stats["diverging"].mean() > 0.001:
            settings = replace(settings, adapt_delta=raised_delta(settings.adapt_delta, 1))
        elif has_settled(before, chains.metric) and _agree(visited):
            break
    final = final_iterations(settings.warmup)
    if spent:
        chains.metric = widen_tails(chains.metric, visited.reshape(-1, chains.layout.size))
    return replace(settings, warmup=final, step_size=step_size), spent + final


def _agree(visited: Array) -> bool:
    """Whether the halves of every chain have the same means, by a split R-hat."""
    half = visited.shape[1] // 2
    halves = np.concatenate([visited[:, :half], visited[:, -half:]])
    with np.errstate(all="ignore"):
        between = halves.mean(1).var(0, ddof=1) / halves.var(1, ddof=1).mean(0)
    return bool((between < 0.5).all())

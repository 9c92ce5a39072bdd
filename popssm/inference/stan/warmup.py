"""Warm-up in stages, with the metric learnt from all chains together.

Stan learns each chain's metric from that chain's draws alone. Pooling the chains, and using the
gradients as well as the draws, gives a better one in a fraction of the iterations: for a normal
posterior the result is exact as soon as there are more draws than parameters.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import chain, count
from typing import Literal, NamedTuple

import numpy as np

from popssm.engines import Density, Draws, Settings
from popssm.engines.protocol import raised_delta
from popssm.language.operations import Array

_FINAL_ITERATIONS = 80


class Stage(NamedTuple):
    tuning: int  # iterations that tune the step size
    kept: int  # draws that the metric is learnt from
    depth: int  # the deepest tree
    rough: bool  # the chains may still be on their way in, so its draws prove nothing


# Gradients teach a dense metric quickly, so short trajectories are enough to begin with.
_OPENING = {
    "dense": [Stage(10, 10, 5, True), Stage(10, 15, 5, True), Stage(12, 30, 6, True)],
    "diag": [Stage(20, 30, 7, True)],
}


def stages(warmup: int, metric: str) -> Iterator[Stage]:
    """After the opening the stages double in length, and the last takes what is left."""
    left = warmup - final_iterations(warmup)
    doubling = (Stage(20, 60 * 2**number, 8 + number, False) for number in count())
    for stage in chain(_OPENING[metric], doubling):
        left -= stage.tuning
        if left < 10:
            return
        kept = left if left < 2 * stage.kept + stage.tuning else stage.kept
        yield stage._replace(kept=kept)
        left -= kept


def final_iterations(warmup: int) -> int:
    return min(warmup, max(min(_FINAL_ITERATIONS, warmup // 3), 30))


def warm_up(
    run: Callable[[Settings, Array], tuple[Draws, Array]],
    density: Density,
    settings: Settings,
    points: Array,
    inv_metric: Array,
    raise_delta: bool,
    advance: Callable[[int], object],
) -> tuple[Settings, Array, int]:
    """The settings and starting points of the main run, and the iterations spent in all.

    `run` samples from given starts, and returns the draws with their unconstrained points.
    Warm-up ends early once the chains agree and the metric has stopped changing.
    """
    spent, step_size = 0, 0.5 * len(inv_metric) ** -0.25
    seeds = np.random.SeedSequence(settings.seed).generate_state(64)
    for stage, seed in zip(stages(settings.warmup, _kind(inv_metric)), seeds, strict=False):
        short = replace(
            settings,
            warmup=stage.tuning,
            draws=stage.kept,
            seed=int(seed >> 1),
            max_treedepth=min(settings.max_treedepth, stage.depth),
            adapt_delta=min(settings.adapt_delta, 0.8) if stage.rough else settings.adapt_delta,
            progress=False,
        )
        draws, visited = run(_with_metric(short, inv_metric, step_size), points)
        spent += stage.tuning + stage.kept
        advance(stage.tuning + stage.kept)
        step_size = float(np.median(draws.stats["step_size"]))
        points = np.where(np.isfinite(visited[:, -1]), visited[:, -1], points)
        learnt = learn_metric(density, visited.reshape(-1, len(inv_metric)), inv_metric)
        settled, inv_metric = _settled(inv_metric, learnt), learnt
        if stage.rough:
            continue
        if raise_delta and draws.stats["diverging"].mean() > 0.001:
            settings = replace(settings, adapt_delta=raised_delta(settings.adapt_delta, 1))
        elif settled and _agree(visited):
            break
    final = final_iterations(settings.warmup)
    if spent:
        inv_metric = widen_tails(inv_metric, visited.reshape(-1, len(inv_metric)))
    settings = _with_metric(replace(settings, warmup=final), inv_metric, step_size)
    return settings, points, spent + final


def _kind(inv_metric: Array) -> Literal["dense", "diag"]:
    return "dense" if inv_metric.ndim == 2 else "diag"


def _with_metric(settings: Settings, inv_metric: Array, step_size: float) -> Settings:
    return replace(
        settings,
        metric=_kind(inv_metric),
        inv_metric=inv_metric,
        step_size=step_size,
        adapt_metric=False,
    )


def learn_metric(density: Density, points: Array, current: Array) -> Array:
    """The covariance S with S Cov(gradients) S = Cov(draws), shrunk towards the current one.

    A diagonal metric is the plain variances, which keep trajectories long enough to cross the
    ridges that it cannot straighten.
    """
    points = points[np.isfinite(points).all(1)]
    if len(np.unique(points[:, 0])) < 10:
        return current
    if current.ndim == 1:
        return (len(points) * points.var(0) + 5 * current) / (len(points) + 5)
    slopes = density(points)[1]
    usable = np.isfinite(slopes).all(1)
    points, slopes = points[usable], slopes[usable]
    points, slopes = points - points.mean(0), slopes - slopes.mean(0)
    # In the units of the current metric, where both covariances should be the identity.
    root = np.linalg.cholesky(current)
    x, g = np.linalg.solve(root, points.T), root.T @ slopes.T
    spread, steepness = (y @ y.T + 5 * np.eye(len(root)) for y in (x, g))
    half, inverse_half = _power(steepness, 0.5), _power(steepness, -0.5)
    learnt = root @ inverse_half @ _power(half @ spread @ half, 0.5) @ inverse_half @ root.T
    return (learnt + learnt.T) / 2


def widen_tails(inv_metric: Array, points: Array) -> Array:
    """Longer strides along each coordinate whose draws spread further than the metric expects.

    That is the mark of a long tail, as on the logit of a survival near one or the log of a small
    SD, and such a coordinate mixes worst. The cap keeps the step size from falling far.
    """
    if inv_metric.ndim == 1:
        return inv_metric
    excess = np.nan_to_num(points.var(0) - 1.4 * np.diag(inv_metric), posinf=0)
    conditional = 1 / np.diag(np.linalg.inv(inv_metric))
    return inv_metric + np.diag(np.clip(excess, 0, 2 * conditional))


def _power(matrix: Array, exponent: float) -> Array:
    roots, axes = np.linalg.eigh(matrix)
    return (axes * np.maximum(roots, roots.max() * 1e-14) ** exponent) @ axes.T


def _settled(old: Array, new: Array) -> bool:
    """Whether the metric has kept its widths: most within a fifth, and all within a factor of 2."""
    ratios = new / old if old.ndim == 1 else np.linalg.eigvals(np.linalg.solve(old, new)).real
    changes = np.abs(np.log(np.maximum(ratios, 1e-300))) / 2
    return bool(np.sqrt(np.mean(changes**2)) < np.log(1.2) and changes.max() < np.log(2))


def _agree(visited: Array) -> bool:
    """Whether the halves of every chain have the same means, by a split R-hat."""
    half = visited.shape[1] // 2
    halves = np.concatenate([visited[:, :half], visited[:, -half:]])
    with np.errstate(all="ignore"):
        between = halves.mean(1).var(0, ddof=1) / halves.var(1, ddof=1).mean(0)
    return bool((between < 0.5).all())

"""Warm-up in stages for a program from a file, as `inference.stan.warmup` does for a tuned one.

Stan's own takes several times as long to learn a dense metric. This one needs the draws on the
unconstrained scale, so it serves only where the declarations show the way there.
"""

import re
from dataclasses import replace

import numpy as np

from popssm.engines import Engine, Settings
from popssm.engines.protocol import raised_delta
from popssm.export.replay import Point, point_at
from popssm.export.source import Declared, Source
from popssm.export.starts import Starts
from popssm.inference.stan.chains import next_seed
from popssm.inference.stan.metric import Metric, learn_metric, widen_tails
from popssm.inference.stan.warmup import final_iterations, stages
from popssm.language.operations import Array
from popssm.numeric.transforms import from_simplex, unbounded
from popssm.results.diagnostics import FEW_DIVERGENCES

_NUMBER = r"-?[\d.]+(?:[eE][-+]?\d+)?"
_LIMITS = re.compile(rf"(?:lower=({_NUMBER}))?,?(?:upper=({_NUMBER}))?")
_SHORTEST = 200  # iterations of warm-up that leave room for the stages


def warmed(found: Starts, main: Engine, settings: Settings, raise_delta: bool) -> Settings | None:
    """The settings of the main run, with its starts and its metric."""
    engine, code, source, data = found.engine, found.code, found.source, found.data
    starts, declared = settings.inits or [], source.parameters.values()
    simplex = "simplex" if engine.simplex == main.simplex == "ilr" else None
    known = all((x.plain and _LIMITS.fullmatch(x.limits)) or x.kind == simplex for x in declared)
    if not (known and any(map(np.size, starts[0].values())) and settings.warmup >= _SHORTEST):
        return None
    density, dense = engine.density(code, data), settings.metric == "dense"
    slopes = density(_unconstrained(source, starts))[1]
    scales = 1 / (1 + np.square(np.nan_to_num(slopes)).mean(0))
    metric, last = Metric(np.diag(scales) if dense else scales), final_iterations(settings.warmup)
    final = replace(settings, warmup=last, adapt_metric=False, inv_metric=metric.scales)
    for number, stage in enumerate(stages(settings.warmup, dense)):
        short = replace(
            final,
            warmup=stage.tuning,
            draws=stage.kept,
            seed=next_seed(settings.seed, 10 + number),
            max_treedepth=min(final.max_treedepth, stage.depth),
            adapt_delta=min(final.adapt_delta, 0.8) if stage.rough else final.adapt_delta,
            progress=False,
        )
        draws = engine.sample(code, data, short)
        visited = [point_at(source, draws, *at) for at in np.ndindex(draws.stats["lp"].shape)]
        points = _unconstrained(source, visited)
        slopes = density(np.nan_to_num(points))[1]
        usable = np.isfinite(points + slopes).all(1)
        if not usable.any():
            return None
        metric = Metric(learn_metric(points[usable], slopes[usable], metric).scales)
        rises = (
            raise_delta and not stage.rough and draws.stats["diverging"].mean() > FEW_DIVERGENCES
        )
        final = replace(
            final,
            inits=visited[stage.kept - 1 :: stage.kept],
            inv_metric=widen_tails(metric, points[usable]).scales,
            step_size=float(np.median(draws.stats["step_size"])),
            adapt_delta=raised_delta(final.adapt_delta, int(rises)),
        )
    return final


def _unconstrained(source: Source, points: list[Point]) -> Array:
    drawn = ((x, np.stack([one[name] for one in points])) for name, x in source.parameters.items())
    with np.errstate(all="ignore"):
        return np.hstack([_free(declared, value) for declared, value in drawn if value.size])


def _free(declared: Declared, value: Array) -> Array:
    """Stan keeps an array row by row, but a matrix column by column."""
    if declared.kind == "simplex":
        value = from_simplex(value[..., None])
    elif limits := _LIMITS.fullmatch(declared.limits):
        value = unbounded(value, *(x and float(x) for x in limits.groups()))
    return (value.swapaxes(-1, -2) if declared.kind == "matrix" else value).reshape(len(value), -1)

"""Points at which the data are possible, where draws from the prior seldom find one.

The parameters are led by how far the data lie outside what they allow. The noise of a latent
program is then read from a particle filter that follows the counts.
"""

from collections.abc import Iterator, Mapping

import numpy as np

from popssm.language.distribution import RANGES
from popssm.language.operations import Array
from popssm.language.parameters import Param
from popssm.numeric.continuous import noise_of
from popssm.numeric.particles.guided import Plan, filtered
from popssm.numeric.problem import Problem
from popssm.numeric.scope import Scope, entry
from popssm.numeric.simulate import trajectories
from popssm.numeric.transforms import Layout
from popssm.steps.flows import START, Flow

_ROUNDS, _KEPT, _OFFSPRING, _TRIED = 12, 20, 15, 40


def reaching(
    problem: Problem,
    layout: Layout,
    noise: Mapping[Flow, Param],
    points: Array,
    spread: Array,
    rng: np.random.Generator,
) -> Iterator[Array]:
    """Batches of points, each nearer to the data than the last."""
    for done in range(_ROUNDS):
        points = points[np.argsort(_shortfall(problem, layout, points), kind="stable")]
        yield points
        if noise:
            tried = points[:_TRIED] if done % 2 else rng.permutation(points)[:_TRIED]
            yield following(problem, layout, noise, tried, 16 * (done + 2), rng)[0]
        parents = points[:_KEPT].repeat(_OFFSPRING, 0)
        strides = spread * np.exp(rng.uniform(-4, 1.5, (len(parents), 1)))
        points = np.vstack([points[:_KEPT], parents + strides * rng.standard_normal(parents.shape)])


def _shortfall(problem: Problem, layout: Layout, points: Array) -> Array:
    """How far rates and data lie outside their ranges, with the population at its mean."""
    values, total = layout.complete(points), np.zeros(len(points))
    with np.errstate(all="ignore"):
        scope = Scope(problem, values, trajectories(Scope(problem, values), None, len(points)))
        gaps = []
        for requirement, years in problem.requirements():
            if requirement.rule in RANGES:
                (low, high), x = RANGES[requirement.rule], scope(requirement.expr)
                gaps.append(np.where(years[:, None, None], np.maximum(low - x, x - high), 0))
        for series in problem.cycle.series:
            seen, (least, most) = problem.observed[series][:, None], series.distribution._support
            gaps += [scope(least) - seen] if least else []
            gaps += [seen - scope(most)] if most else []
        for rows in problem.cycle.count_rows:
            gaps += [x.seen - scope(x.number) for x in rows.present(problem) if x.each_once]
        for gap in gaps:
            total = total + np.log1p(np.nan_to_num(gap).clip(0)).sum((1, 2, 3))
    return total


def following(
    problem: Problem,
    layout: Layout,
    noise: Mapping[Flow, Param],
    points: Array,
    particles: int,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """The points with noise that follows the counts, and the filter's log-likelihood at each."""
    values = layout.complete(points)
    run = filtered(problem, values, len(points), Plan(particles, flows=True, continuous=True), rng)
    scope = Scope(problem, dict(values), run.states | run.flows)
    for flow, param in noise.items():
        with np.errstate(all="ignore"):
            z = noise_of(problem, flow, scope, run.flows[flow])
        z = entry(z, -3, problem.first) if flow.process == START else z
        values[param.name] = np.where(np.isfinite(z), z, values[param.name])
    return np.where(np.isfinite(found := layout.unconstrain(values)), found, points), run.log_lik

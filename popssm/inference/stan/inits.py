"""`fit(inits=)`: starting the chains from values that the user gives."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from popssm.errors import ModelError, listed
from popssm.inference.stan.chains import Chains
from popssm.inference.stan.metric import Metric
from popssm.inference.starts import ever_wider, prior_centre
from popssm.language.node import find
from popssm.language.operations import Array
from popssm.language.parameters import Unknown
from popssm.numeric.priors import draw_unknowns
from popssm.numeric.problem import Problem
from popssm.numeric.scope import Scope, Values
from popssm.numeric.transforms import Layout
from popssm.results.labels import Labels
from popssm.results.params import to_values
from popssm.stan.program import Program

_AROUND = 100


def by_chain(inits: Any, chains: int) -> list[Any]:
    """One mapping for each chain."""
    sets = list(inits) if isinstance(inits, list | tuple) else [inits] * chains
    if not all(hasattr(one, "items") and not hasattr(one, "columns") for one in sets):
        raise ModelError(
            "inits= takes values by name, such as {'phi': 0.8}, or a list with one such mapping "
            f"for each chain, not {inits!r:.60}."
        )
    if len(sets) != chains:
        raise ModelError(f"inits= has {len(sets)} sets of starting values for {chains} chains.")
    return sets


def read_inits(problem: Problem, inits: Any, chains: int) -> list[Values]:
    """For each chain, one draw of some unknowns, with NaN for what is left open."""
    found: list[Values] = []
    for given in by_chain(inits, chains):
        try:
            found.append(values := to_values(problem, given))
        except ModelError as error:
            raise ModelError(f"In inits=: {error}") from None
        # Beside their own parameters, as in a column of a summary, these do no harm.
        keys = [str(key) for key, _ in given.items()]
        for name, node in problem.cycle.named.items():
            parts = [x.name for x in find(Unknown, [node])]
            asked = any(key == name or key.startswith(f"{name}[") for key in keys)
            if asked and not (values.keys() & parts if parts else values):
                raise ModelError(
                    f"In inits=: {name!r} is a named expression, which follows from the "
                    f"parameters. Give values for those: {listed(parts)}."
                )
    return found


def overlaid(layout: Layout, points: Array, given: Values) -> Array:
    """The points, moved to the values given. Any that these put out of range are not finite."""
    points = points.copy()
    for unknown, place in layout.slices.items():
        if (wanted := given.get(unknown.name)) is not None:
            values = layout.constrain(points)
            values[unknown.name] = np.where(np.isnan(wanted), values[unknown.name], wanted)
            points[:, place] = layout.unconstrain(values)[:, place]
    return points


def around(problem: Problem, program: Program, given: Values) -> Values:
    """Draws from the prior given some values, among which to look for a start."""
    drawn = draw_unknowns(problem, np.random.default_rng(0), _AROUND, given, program.parameters)
    return {name: np.broadcast_to(x, (_AROUND, *x.shape[1:])) for name, x in drawn.items()}


def unlearnt(metric: Metric) -> Metric:
    """In place of the metric of those draws, which has no width along the values given."""
    scales = np.full(len(metric.scales), 0.01)
    return Metric(np.diag(scales) if metric.dense else scales)


def start_at(chains: Chains, inits: Sequence[Values], seed: int) -> None:
    """What is left open stays where the search put it, unless the data are then impossible."""
    if not inits:
        return
    layout, density, rng = chains.layout, chains.density(), np.random.default_rng([seed, 7])
    noise = None if chains.problem.coordinates.follow else chains.program.noise

    def possible(points: Array, given: Values) -> Array:
        points = overlaid(layout, points, given)
        if not len(points := points[np.isfinite(points).all(1)]):
            return points
        levels, slopes = density(points)
        best = np.argsort(-levels, kind="stable")
        return points[best[np.isfinite(slopes[best]).all(1)]]

    for chain, given in enumerate(inits):
        found = possible(own := chains.points[chain : chain + 1], given)
        if not len(found):
            others = ever_wider(chains.problem, layout, noise, *prior_centre(layout, rng), rng)
            found = next((x for more in others if len(x := possible(more, given))), found)
        if not len(found):
            raise ModelError(why_impossible(layout, own, given, chain))
        chains.points[chain] = found[0]


def why_impossible(layout: Layout, point: Array, given: Values, chain: int) -> str:
    opening = f"Chain {chain + 1} cannot start from inits="
    point = overlaid(layout, point, given)
    for unknown, place in layout.slices.items():
        if not np.isfinite(point[:, place]).all():
            return f"{opening}: {unknown.name!r} must lie strictly inside its bounds."
    scope = Scope(layout.frame, layout.complete(point))
    assert isinstance(layout.frame, Problem)
    for rule, years in layout.frame.requirements():
        used = years[:, None, None] if "year" in rule.expr._dims else True
        if not rule.expr._stateful and (scope.breaks(rule) & used).any():
            return f"{opening}: {rule.subject} must be {rule.rule}, and is not at these values."
    names = [x for x in Labels(layout.frame).quantities if x in given]
    return f"{opening}: the data are impossible at these values of {listed(names)}."

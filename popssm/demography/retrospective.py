"""The transient life table response experiment: which rates drove the past changes.

After Koons, Iles, Schaub and Caswell (2016), Ecology Letters 19, 1023-1031. The expected growth in
a year is a function of that year's rates and population. To first order about their means over the
years, it is a sum with a term for each, and the chance events of the year add one more. A term's
contribution to the variance of growth is its covariance with the sum.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np

from popssm.demography.matrices import during
from popssm.demography.probes import proportional
from popssm.demography.step import ExpectedStep
from popssm.language.expressions import ZERO, Expr, Named
from popssm.language.node import Node, walk
from popssm.language.operations import Array
from popssm.language.parameters import Unknown
from popssm.numeric.scope import Scope
from popssm.results.labels import giving_way
from popssm.steps.flows import Covariate, State
from popssm.steps.gaps import Filled

STRUCTURE, SIZE, CHANCE = "population structure", "population size", "process noise"
_STEP = 1e-5


def contributions(
    step: ExpectedStep, scope: Scope, weights: Array, realised: Array, own: Collection[str]
) -> Iterator[tuple[str, Array]]:
    """What each driver added to each year's growth: (draw, step), with mean zero over the steps.

    Growth is that of a sum with `weights` by stage and site. A stage that is not its `own`,
    such as its prey, is a driver. The scope has only values and states.
    """
    frame, cycle = scope.frame, scope.frame.cycle
    steps, states = slice(frame.first, frame.last), dict(scope.known)
    outputs = [step.outputs[x] if x.stage in own else ZERO for x in cycle.states]
    nodes = walk(outputs, _is_source)
    fixed = {x: scope(x) for x in nodes if _is_source(x) and "year" not in x._dims}
    drivers: dict[str, list[Expr]] = defaultdict(list)
    for node in nodes:
        if _is_source(node) and "year" in node._dims and not isinstance(node, State):
            drivers[node.name].append(node)
    for state in (x for x in nodes if isinstance(x, State) and x.stage not in own):
        drivers[giving_way(f"abundance of {state.stage}", cycle.named)].append(state)
    shares = [x for x in states if x.stage in own]

    def total(sizes: list[Array]) -> Array:
        counted = (w * x for w, x in zip(weights, sizes, strict=True) if w.any())
        return np.asarray(sum(x.sum(-1, keepdims=True) for x in counted))

    size = during(total([states[state] for state in cycle.states]), steps)
    yearly: dict[Any, Array] = {
        x: during(scope(x), steps) for group in drivers.values() for x in group
    }
    yearly |= {x: during(states[x], steps) / size for x in shares} | {SIZE: size}
    means = {key: x.mean(1, keepdims=True) for key, x in yearly.items()}

    def growth(at: Mapping[Any, Array]) -> Array:
        known = {k: x * at[SIZE] if k in shares else x for k, x in at.items()}
        inner = Scope(frame, scope.values, fixed | known)
        return (total([inner(output) for output in outputs]) / at[SIZE])[:, :, 0, 0]

    groups: dict[str, list[Any]] = dict(drivers)
    groups |= {giving_way(STRUCTURE, drivers): shares, giving_way(SIZE, drivers): [SIZE]}
    for name, keys in groups.items():
        up, down = (
            growth(means | {key: means[key] + change * (yearly[key] - means[key]) for key in keys})
            for change in (_STEP, -_STEP)
        )
        effect = (up - down) / (2 * _STEP)
        yield name, np.broadcast_to(effect, np.broadcast_shapes(effect.shape, realised.shape))
    chance = realised - growth(yearly)
    yield giving_way(CHANCE, drivers), chance - chance.mean(1, keepdims=True)


def _is_source(node: Node) -> bool:
    """Every way that a year can differ from another passes through one outermost source."""
    if isinstance(node, Named):
        return not proportional(node)
    return (
        isinstance(node, Unknown | Covariate | Filled | State)
        or getattr(node, "_dim", "") == "year"
    )

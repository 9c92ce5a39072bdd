"""The exact discrete model, one year at a time, for many draws at once.

Abundance is held as floats, which are exact for whole numbers below 2 ** 53. A draw whose rates
are impossible, such as a survival above one, becomes NaN from then on.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from popssm.language.distribution import Distribution
from popssm.language.distributions import Binomial, LogNormal, Poisson
from popssm.language.expressions import Apply, Expr, is_op
from popssm.language.operations import Array
from popssm.numeric import densities
from popssm.numeric.scope import Frame, Scope, States
from popssm.steps.flows import Carried, Count, Flow, Tally

Draws = int | tuple[int, ...]


def begin(scope: Scope, rng: np.random.Generator, draws: Draws) -> dict[Count, Array]:
    """The initial state."""
    frame = scope.frame
    return _run(scope.at(frame.first), frame.cycle.initial_flows, frame.cycle.start, rng, draws)


def advance(
    scope: Scope, year: int, states: States, rng: np.random.Generator
) -> dict[Count, Array]:
    """The states at the next census, with the `Carried` numbers of the year just passed."""
    cycle, draws = scope.frame.cycle, next(iter(states.values())).shape[:-3]
    return _run(scope.at(year, states), cycle.flows, cycle.step, rng, draws)


def _run(
    scope: Scope,
    flows: Iterable[Flow],
    outputs: Mapping[Count, Expr],
    rng: np.random.Generator,
    draws: Draws,
) -> dict[Count, Array]:
    size = (*np.atleast_1d(draws).tolist(), 1, 1, scope.frame.n_sites)
    for flow in flows:
        scope.known[flow] = draw_flow(flow, scope, rng, size)
    return {slot: np.broadcast_to(scope(value), size) for slot, value in outputs.items()}


def draw_flow(flow: Flow, scope: Scope, rng: np.random.Generator, size: tuple[int, ...]) -> Array:
    """One flow, given those before it in the scope of its year."""
    if not isinstance(flow.law, Distribution):
        drawn = scope(flow.law)
    elif flow.positive:
        drawn = densities.sample_between(flow.law, scope, rng, size, 0, np.inf)
    else:
        drawn = densities.sample(flow.law, scope, rng, size)
    # No animals give none, even if their rate, such as a share of the total, is then undefined.
    if np.isnan(drawn).any() and isinstance(flow.law, Expr | Binomial | Poisson | LogNormal):
        drawn = np.where(np.isnan(drawn) & _from_nothing(flow.mean, scope), 0.0, drawn)
    if flow.whole and is_op(flow.law, "minimum") and isinstance(n := flow.law._children[1], Tally):
        # A block without noise may have left a fraction, which a rounded catch must not exceed.
        return np.minimum(np.rint(drawn), scope(n))
    return np.rint(drawn) if flow.whole else drawn


def _from_nothing(mean: Expr, scope: Scope) -> Any:
    """Where a mean is a multiple of a number of animals that is zero, or a sum of such."""
    if isinstance(mean, Apply) and mean.op in ("add", "multiply", "divide"):
        a, b = (_from_nothing(arg, scope) for arg in mean.args)
        return a & b if mean.op == "add" else a | b if mean.op == "multiply" else a
    return scope(mean) == 0 if isinstance(mean, Tally) else False


def paths(frame: Frame, yearly: Iterable[States], first: int | None = None) -> dict[Count, Array]:
    """The states of successive censuses laid along the frame's years, with NaN outside them."""
    first = frame.first if first is None else first
    laid: dict[Count, Array] = {}
    for year, states in enumerate(yearly, first):
        for slot, value in states.items():
            if slot not in laid:
                laid[slot] = np.full((*value.shape[:-3], *frame.shape(slot)), np.nan)
            label = year - isinstance(slot, Carried)
            if label >= first:
                laid[slot][..., label, :, :] = value[..., 0, :, :]
    return laid


def trajectories(scope: Scope, rng: np.random.Generator, draws: Draws) -> dict[Count, Array]:
    """Whole paths of the population, from its initial state."""
    frame = scope.frame
    if not frame.cycle.stages:
        return {}
    yearly = [begin(scope, rng, draws)]
    for year in range(frame.first, frame.last):
        yearly.append(advance(scope, year, yearly[-1], rng))
    return paths(frame, yearly)

"""`Fit.demography`: matrix analysis of every draw of a fit.

Each draw has a projection matrix for each fitted year, at that year's rates and abundance. The
asymptotic quantities are those of their mean. The stochastic growth rate is that of a long run of
them in random order. The methods are from Caswell (2001), Matrix Population Models.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from popssm.demography.matrices import Projection, proportional
from popssm.demography.result import Demography
from popssm.demography.retrospective import contributions
from popssm.errors import ModelError, listed, warn
from popssm.language.expressions import Expr, Named
from popssm.language.node import walk
from popssm.language.operations import Array
from popssm.language.parameters import Param, Unknown
from popssm.numeric.scope import Scope, States, count_draws, some_draws
from popssm.numeric.simulation import Streams
from popssm.options import counted
from popssm.results.labels import flat_label
from popssm.results.posterior import Posterior
from popssm.results.tables import Names, chosen
from popssm.steps.flows import Local, State

_STEP = 1e-5  # of central differences, relative to the rate
_LONG_RUN = 1000  # years
_BLOCK = 4_000_000  # numbers in the yearly matrices of the draws that are handled together


def demography(
    fit: Posterior, *, stages: Names = None, draws: int = 1000, seed: int | None = 0
) -> Demography:
    """See `Fit.demography`."""
    problem, cycle = fit.problem, fit.cycle
    projection, weights = Projection(cycle), chosen("stage", stages, cycle.stages)
    if problem.last == problem.first:
        raise ModelError("The fit covers a single census, so it has no growth to analyse.")
    whole = fit.scope(counted(draws, "draws="))
    count = count_draws(whole.values, whole.known)
    for state in cycle.states:
        if state.stage in cycle.signed and np.nanmean(whole.known[state] <= 0) > 0.025:
            raise ModelError(
                f"The stage {state.stage!r} falls below zero, so it is not a number of animals, "
                "and has no growth rate."
            )
    if cycle.signed:
        warn(
            f"The model allows {listed(sorted(cycle.signed))} to be negative. These results treat "
            "it as a number of animals, and mean nothing if it is a logarithm."
        )
    steps = problem.last - problem.first
    order = np.tile(np.arange(steps), -(-_LONG_RUN // steps))
    order = Streams(seed)("order").permutation(order)
    size = max(1, _BLOCK // (steps * (len(projection.slots) * problem.n_sites) ** 2))
    parts: dict[Any, list[Array]] = defaultdict(list)
    for start in range(0, count, size):
        scope = _block(whole, slice(start, start + size))
        draws_here = min(size, count - start)
        with np.errstate(all="ignore"):
            for key, value in _analyse(fit, projection, scope, weights, order):
                parts[key].append(np.broadcast_to(value, (draws_here, *value.shape[1:])))
    found = {key: np.concatenate(values) for key, values in parts.items()}

    def group(kind: str) -> dict[str, Array]:
        return {key[1]: x for key, x in found.items() if isinstance(key, tuple) and key[0] == kind}

    return Demography(
        _years=problem.years[problem.first : problem.last],
        _stages=cycle.stages,
        _sites=cycle.sites,
        _slots=tuple(slot.label for slot in projection.slots),
        _matrix=found["matrix"],
        _growth=group("growth"),
        _realised=found["realised"],
        _structure=group("structure"),
        _sensitivity=group("sensitivity"),
        _elasticity=group("elasticity"),
        _effects={key: x for key, x in group("effect").items() if (abs(x) > 1e-8).any()},
        _crowded=any(term._stateful for term in projection.terms),
    )


def _block(scope: Scope, draws: slice) -> Scope:
    """Some of the draws. A Kalman fit's states may stray below zero, where rates mean nothing."""
    known = some_draws(scope.known, draws)
    states: States = {x: np.maximum(n, 0) for x, n in known.items() if isinstance(x, State)}
    return Scope(scope.frame, some_draws(scope.values, draws), states)


def _analyse(
    fit: Posterior, projection: Projection, scope: Scope, weights: Array, order: np.ndarray
) -> Iterator[tuple[Any, Array]]:
    frame, cycle, states = scope.frame, scope.frame.cycle, dict(scope.known)
    steps = slice(frame.first, frame.last)
    yearly = projection.matrices(scope, steps)
    undefined: Any = ~np.isfinite(yearly).all((2, 3))
    if undefined.all(0).any():
        years = frame.years[steps][np.flatnonzero(undefined.all(0))].tolist()
        raise ModelError(f"A rate is undefined in {listed(years)}, so there is no matrix.")
    # A draw that is extinct in some year may have no rates then; it drops out of the summaries.
    lost = np.where(undefined.any(1), np.nan, 1.0)
    yearly = np.where(undefined.any(1)[:, None, None, None], np.eye(yearly.shape[-1]), yearly)
    mean = yearly.mean(1)
    growth, damping, stable, value = eigen_analysis(mean)
    yield "matrix", mean * lost[:, None, None]
    yield ("growth", "asymptotic"), growth * lost
    yield ("growth", "stochastic"), _stochastic_growth(yearly, order, stable, value) * lost
    sizes = np.concatenate(np.broadcast_arrays(*(states[x] for x in cycle.states)), axis=2)
    sizes = sizes[:, frame.first : frame.last + 1]
    total = sizes.sum(3) @ weights
    realised = np.where(total[:, :-1] > 0, total[:, 1:] / total[:, :-1], np.nan)
    yield ("growth", "realised"), (total[:, -1] / total[:, 0]) ** (1 / realised.shape[1])
    yield ("growth", "damping ratio"), damping * lost
    yield "realised", realised

    def by_stage(vector: Array) -> Array:
        return vector.reshape(len(vector), frame.n_sites, -1)[..., : len(cycle.stages)].swapaxes(
            1, 2
        )

    alive = by_stage(stable).sum((1, 2), keepdims=True) * lost[:, None, None]
    yield ("structure", "stable"), by_stage(stable) / alive
    yield ("structure", "realised"), (sizes.sum(1) / sizes.sum((1, 2, 3))[:, None, None])
    yield ("structure", "reproductive value"), by_stage(value) * alive

    def slope(nodes: Sequence[Expr], changes: Sequence[Array]) -> Array:
        """How the growth rate moves as each node moves by its change, in every year."""
        ends = []
        for sign in (1, -1):
            moved = Scope(frame, scope.values, states)
            for node, change in zip(nodes, changes, strict=True):
                moved.known[node] = scope(node) + sign * _STEP * change
            ends.append(projection.matrices(moved, steps, True))
        change = np.einsum("...i,...ij,...j", value, (ends[0] - ends[1])[:, 0], stable) / (
            2 * _STEP
        )
        return np.where(np.abs(change) < 1e-10 * growth, 0.0, change)  # below the rounding error

    for label, nodes, element in _rates(fit, projection):
        rates = [scope(node) for node in nodes]
        during = rates[0][:, steps] if rates[0].shape[1] > 1 else rates[0]
        unit = np.nan_to_num(np.abs(during * element).max((1, 2, 3)))
        unit = np.where(unit > 0, unit, 1)
        sensitivity = slope(nodes, [unit[:, None, None, None] * element] * len(nodes)) / unit
        yield ("sensitivity", label), sensitivity * lost
        if during.shape[1] == 1 and len(nodes) == 1 and element.sum() == 1:
            change = sensitivity * (during * element).sum((1, 2, 3))
        else:
            change = slope(nodes, [rate * element for rate in rates])
        yield ("elasticity", label), change / growth * lost
    for label, effect in contributions(Scope(frame, scope.values, states), weights, realised):
        yield ("effect", label), effect


def eigen_analysis(matrix: Array) -> tuple[Array, Array, Array, Array]:
    """The growth rate, damping ratio, stable structure w and reproductive value v, with v'w = 1.

    The vectors come from inverse iteration just above the dominant root, which keeps them
    non-negative even where that root is repeated, as with identical sites that never mix.
    """
    roots = np.linalg.eigvals(matrix)
    growth, moduli = roots.real.max(-1), np.sort(np.abs(roots), -1)
    second = moduli[:, -2] if matrix.shape[-1] > 1 else np.zeros(len(matrix))
    damping = np.where(second > 1e-6 * moduli[:, -1], moduli[:, -1] / second, np.inf)
    shift = growth + 1e-9 * (1 + np.abs(growth))
    inverse = np.linalg.inv(shift[:, None, None] * np.eye(matrix.shape[-1]) - matrix)
    inverse /= np.abs(inverse).max((1, 2), keepdims=True)
    stable = (inverse @ inverse.sum(2)[..., None])[..., 0]
    value = (inverse.sum(1)[:, None] @ inverse)[:, 0]
    stable /= stable.sum(1, keepdims=True)
    return growth, damping, stable, value / (value * stable).sum(1, keepdims=True)


def _stochastic_growth(yearly: Array, order: np.ndarray, stable: Array, value: Array) -> Array:
    """Each year comes up equally often, which removes most of the Monte Carlo error."""
    if yearly.shape[1] == 1:
        order = order[:1] * 0
    by_year = np.ascontiguousarray(yearly.swapaxes(0, 1))
    structure, log_growth = stable, np.zeros(len(stable))
    for year in order:
        structure = np.einsum("dij,dj->di", by_year[year], structure)
        worth = np.einsum("di,di->d", value, structure)
        log_growth += np.log(np.maximum(worth, 0))
        structure /= np.where(worth > 0, worth, 1)[:, None]
    return np.exp(log_growth / len(order))


def _rates(fit: Posterior, projection: Projection) -> Iterator[tuple[str, list[Expr], Array]]:
    """Each parameter and named rate in the matrix: its label, its nodes, and which element."""
    found: dict[str, list[Expr]] = defaultdict(list)
    quantities = fit.labels.quantities
    for node in walk(projection.terms, lambda node: isinstance(node, Unknown)):
        # A name used at two points of the year is a `Local` at the second.
        again = isinstance(node, Local) and not node.rate and node.label in fit.cycle.named
        if (isinstance(node, Param | Named) or again) and not proportional(node):
            found[node.label if again else node.name].append(node)
    for name in sorted(found, key=lambda name: isinstance(quantities[name].node, Unknown)):
        coords = {dim: keys for dim, keys in quantities[name].coords.items() if dim != "year"}
        if "origin" in coords:
            yield name, found[name], np.ones((1, 1, 1, 1))
            continue
        shape = quantities[name].shape[1:]
        for position, index in enumerate(np.ndindex(*map(len, coords.values()))):
            keys = [labels[i] for labels, i in zip(coords.values(), index, strict=True)]
            element = (np.arange(shape[0] * shape[1]) == position).reshape(1, 1, *shape)
            yield flat_label(name, keys), found[name], element.astype(float)

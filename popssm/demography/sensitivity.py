"""How a quantity responds to each parameter and named rate, by central differences."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from popssm.demography.blocks import of_kind
from popssm.demography.matrices import during
from popssm.demography.probes import proportional
from popssm.demography.years import Chance, Nudge, Years
from popssm.language.expressions import Expr, Named
from popssm.language.node import walk
from popssm.language.operations import Array
from popssm.language.parameters import Param, Unknown
from popssm.results.labels import Labels, flat_label
from popssm.steps.flows import Local
from popssm.steps.gaps import Filled

_STEP = 1e-5  # relative to the rate
Varied = tuple[str, tuple[Expr, ...], Array]  # a label, its nodes, and which element of them


def varied(labels: Labels, roots: Iterable[Expr], drawn: Mapping[Expr, Chance]) -> list[Varied]:
    """Each parameter and named rate under some expressions, or behind their random effects."""
    found: dict[str, list[Expr]] = defaultdict(list)
    quantities, inputs = labels.quantities, [x for one in drawn.values() for x in one.inputs]
    for node in walk([*roots, *inputs], lambda node: isinstance(node, Unknown | Filled)):
        # A name used at two points of the year is a `Local` at the second.
        again = isinstance(node, Local) and not node.rate and node.label in quantities
        if (isinstance(node, Param | Named) or again) and not proportional(node):
            found[node.label if again else node.name].append(node)
    rows: list[Varied] = []
    for name in sorted(found, key=lambda name: isinstance(quantities[name].node, Unknown)):
        coords = {dim: keys for dim, keys in quantities[name].coords.items() if dim != "year"}
        if "origin" in coords:
            rows.append((name, tuple(found[name]), np.ones((1, 1, 1, 1))))
            continue
        shape = quantities[name].shape[1:]
        for position, index in enumerate(np.ndindex(*map(len, coords.values()))):
            keys = [names[i] for names, i in zip(coords.values(), index, strict=True)]
            element = (np.arange(shape[0] * shape[1]) == position).reshape(1, 1, *shape)
            rows.append((flat_label(name, keys), tuple(found[name]), element.astype(float)))
    return rows


def responses(
    rates: Iterable[Varied], years: Years, quantity: Array, nudged: Callable[[Nudge], Array]
) -> Iterator[tuple[tuple[str, str], Array]]:
    """The sensitivity and the elasticity of a quantity to each rate, changed in every year."""

    def slope(nodes: tuple[Expr, ...], added: Array | float, factor: Array | float) -> Array:
        def change(step: float) -> Nudge:
            return Nudge(nodes, lambda value: step * (added + factor * value))

        found = (nudged(change(_STEP)) - nudged(change(-_STEP))) / (2 * _STEP)
        return np.where(np.abs(found) < 1e-10 * quantity, 0.0, found)  # below the rounding error

    for label, nodes, element in rates:
        value = during(years.scope(nodes[0]), years.steps) * element
        unit = np.nan_to_num(np.abs(value).max((1, 2, 3)))
        unit = np.where(unit > 0, unit, 1)
        sensitivity = slope(nodes, unit[:, None, None, None] * element, 0) / unit
        yield ("sensitivity", label), sensitivity
        if value.shape[1] == len(nodes) == element.sum() == 1 and not nodes[0]._stateful:
            yield ("elasticity", label), sensitivity * value.sum((1, 2, 3)) / quantity
        else:
            yield ("elasticity", label), slope(nodes, 0, element) / quantity


def rows_of(found: dict[Any, Array], every: bool) -> tuple[dict[str, Array], dict[str, Array]]:
    """The gathered `responses`. Unless `every` population counts, only the rates that matter."""
    sensitivity, elasticity = of_kind(found, "sensitivity"), of_kind(found, "elasticity")
    rates = [rate for rate, x in sensitivity.items() if every or np.nan_to_num(x).any()]
    return {x: sensitivity[x] for x in rates}, {x: elasticity[x] for x in rates}

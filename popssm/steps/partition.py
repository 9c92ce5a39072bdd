"""Which stages may be alike, in that nothing counted ever depends on how they share their sum.

Each class of stages, each rate and each other use of a number is given a random worth, and the
worths are passed back through the year as derivatives are. Stages that can be merged come out
equal, so those that do not are parted, until no more are. That costs far less than fusing flows.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator
from random import Random
from typing import Any

from popssm.language.distributions import Binomial, Poisson
from popssm.language.expressions import is_op
from popssm.language.node import Node, nodes_in, walk
from popssm.steps.cycle import Year
from popssm.steps.flows import Flow, State, Tally

Partition = list[tuple[str, ...]]
_PRIME = 2**61 - 1


def parted(classes: Iterable[tuple[str, ...]], mark: Callable[[str], Hashable]) -> Partition:
    """Each class divided among the stages that have the same mark."""
    groups: dict[Hashable, list[str]] = defaultdict(list)
    for index, stages in enumerate(classes):
        for stage in stages:
            groups[index, mark(stage)].append(stage)
    return [tuple(stages) for stages in groups.values()]


def refined(classes: Partition, year: Year) -> Partition:
    """The classes, parted wherever the mean of the year or any other use tells stages apart."""
    readers = list(nodes_in((year.observed, year.rates)))
    nodes = walk([*year.closing.values(), *readers])
    place = {node: index for index, node in enumerate(nodes)}
    edges = [
        (place[node], place[child], slope)
        for node in reversed(nodes)
        for child, slope in _slopes(node)
        if getattr(child, "_stateful", False)
    ]
    lags: dict[str, list[int]] = defaultdict(list)
    for node in nodes:
        if isinstance(node, State):
            lags[node.stage].append(place[node])
    closing = {state.stage: place[size] for state, size in year.closing.items()}
    random, worth = Random(0), [0] * len(nodes)

    def mark(stage: str) -> Hashable:
        return frozenset((nodes[i].lag, worth[i]) for i in lags[stage] if worth[i])

    while len(classes) < len(closing):
        worth = [0] * len(nodes)
        for node in readers:
            worth[place[node]] = _worth(node)
        for stages in classes:
            own = random.randrange(_PRIME)
            for stage in stages:
                worth[closing[stage]] += own
        for parent, child, slope in edges:
            worth[child] = (worth[child] + worth[parent] * slope) % _PRIME
        if len(finer := parted(classes, mark)) == len(classes):
            break
        classes = finer
    return classes


def _slopes(node: Any) -> Iterator[tuple[Node, int]]:
    """A slope that is neither plain nor a rate is one that no other node has."""
    if isinstance(node, Tally):
        yield from zip(node.terms, node.weights, strict=True)
    elif isinstance(node, Flow | Poisson) or is_op(node, "add"):
        yield from ((child, 1) for child in node._children)
    elif isinstance(node, Binomial) or is_op(node, "multiply"):
        a, b = node._args if isinstance(node, Binomial) else node.args
        yield from [(a, _worth(b)), (b, _worth(a))]
    elif is_op(node, "divide"):
        a, b = node._children
        yield from [(a, pow(_worth(b), -1, _PRIME)), (b, _worth(node))]
    else:
        yield from ((child, _worth(node) + i) for i, child in enumerate(node._children))


def _worth(node: Node) -> int:
    return int.from_bytes(node._digest) % (_PRIME - 1) + 1

"""Fusing the flows of stages that are summed, with a record from which to draw them again."""

from collections import defaultdict
from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple

from popssm.language.distributions import Poisson
from popssm.language.expressions import ONE, ZERO, Apply, Expr, is_op
from popssm.language.node import Node, nodes_in, rewrite, substitute, walk
from popssm.steps.flows import Count, Flow, Tally, flows_in, tally
from popssm.steps.fuse import Summed, Thinned, family, fused_once
from popssm.steps.ranges import value_range


class Dropped(NamedTuple):
    """A flow that its law alone gives: it moves animals within a sum, or is not random."""

    flow: Flow


Fusion = Summed | Thinned | Dropped


def fused_fully(value: object, flows: Iterable[Flow], signed: bool) -> tuple[Any, list[Fusion]]:
    """As `fused`, and what became of all the `flows`, with the latest change first.

    Flows without noise are summed too, and like terms collected, so that no sum is read in parts.
    """
    history: list[Fusion] = []
    fusion: Summed | Thinned | None = None
    while True:
        value = _collected(value)
        left = flows_in(nodes_in(value))
        serials = {flow.serial for flow in left}
        serials |= {flow.serial for flow in gives(fusion)} if fusion else set()
        dropped = [Dropped(flow) for flow in flows if flow.serial not in serials]
        if isinstance(fusion, Summed) and isinstance(fusion.flows[0].law, Expr):
            dropped, fusion = [*dropped, *map(Dropped, fusion.flows)], None
        history = [*dropped, *([fusion] if fusion else []), *history]
        value, fusion = fused_once(value, lambda flow: _family(flow, signed))
        if fusion is None:
            return value, history
        flows = left


def gives(fusion: Fusion) -> tuple[Flow, ...]:
    """The flows that are drawn when it is undone."""
    if isinstance(fusion, Summed):
        return fusion.flows
    return (fusion.source,) if isinstance(fusion, Thinned) else (fusion.flow,)


def needed(history: list[Fusion], wanted: Iterable[Node]) -> tuple[list[Fusion], set[int]]:
    """The changes to undo for some quantities, and the serials of the fused flows to begin with."""
    serials, kept = {flow.serial for flow in flows_read(wanted)}, list[Fusion]()
    for fusion in reversed(history):
        if own := serials & {flow.serial for flow in gives(fusion)}:
            kept.append(fusion)
            serials -= own
            serials |= {flow.serial for flow in flows_read(inputs(fusion))}
            if not isinstance(fusion, Dropped):
                serials.add(result(fusion).serial)
    return kept[::-1], serials


def inputs(fusion: Fusion) -> list[Node]:
    """What must be known to undo it, beside its `result`."""
    laws: list[Node] = [flow.law for flow in gives(fusion)]
    return [*laws, fusion.flow.law._children[1]] if isinstance(fusion, Thinned) else laws


def result(fusion: Summed | Thinned) -> Flow:
    """The flow whose serial number the fused one has."""
    return fusion.flows[-1] if isinstance(fusion, Summed) else fusion.flow


def flows_read(roots: Iterable[Node]) -> list[Flow]:
    """The flows that some quantities read themselves, and not through other flows."""
    return [x for x in walk(roots, lambda x: isinstance(x, Count)) if isinstance(x, Flow)]


def _family(flow: Flow, signed: bool) -> Hashable:
    """A sum must not hide a mean that could be negative, or flows that are rounded one by one."""
    plain = isinstance(flow.law, Expr)
    if plain or (isinstance(flow.law, Poisson) and _may_be_negative(flow.mean, signed)):
        number, rate = _per_animal(flow.mean)
        return (plain, rate) if number and not flow.whole else None
    return family(flow)


def _may_be_negative(mean: Expr, signed: bool) -> bool:
    # A tally is the size of some stages, and so has the range of any one count.
    sizes = {x: x.terms[0] for x in walk([mean], _is_tally) if _is_tally(x)}
    return bool(value_range(substitute(mean, sizes), None, signed)[0] < 0)


def _is_tally(node: Node) -> bool:
    return isinstance(node, Tally)


def _per_animal(term: Expr) -> tuple[Tally | None, Expr]:
    """A term as a number of animals, if it is in proportion to one, and what multiplies that."""
    if isinstance(term, Tally):
        return term, ONE
    if isinstance(term, Apply) and term.op in ("multiply", "divide"):
        a, b = term.args
        number, rate = _per_animal(a)
        if number:
            return number, rate * b if term.op == "multiply" else rate / b
        number, rate = _per_animal(b)
        if number and term.op == "multiply":
            return number, a * rate
    return None, term


def _collected(value: object) -> Any:
    """With a * f + b * f written as (a + b) * f, for numbers of animals a and b."""

    def rule(node: Any) -> Node:
        if not (is_op(node, "add") and node._stateful):
            return node
        terms, numbers, rest = _terms(node), defaultdict(list), []
        for number, rate in map(_per_animal, terms):
            if number:
                numbers[rate].append(number)
            else:
                rest.append(rate)
        if len(numbers) + len(rest) == len(terms):
            return node
        return sum([*(tally(own) * rate for rate, own in numbers.items()), *rest], ZERO)

    return rewrite(value, rule)


def _terms(x: Any) -> list[Expr]:
    terms, pending = [], [x]
    while pending:
        if is_op(x := pending.pop(), "add"):
            pending += reversed(x.args)
        else:
            terms.append(x)
    return terms

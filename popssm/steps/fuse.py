"""Joining flows where the result has exactly the same distribution, to save latent variables.

- A thinned Poisson is Poisson, and a binomial of a binomial is binomial.
- Poissons that are only ever used as a sum are one Poisson, as are binomials with one p.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

from popssm.language.distributions import Binomial, Poisson
from popssm.language.expressions import ZERO, Expr
from popssm.language.node import nodes_in, rewrite, walk
from popssm.steps.flows import START, Flow, Tally, tally

Uses = dict[Flow, list[tuple[Tally, int]]]


class Summed(NamedTuple):
    """Flows that became one, under the serial number of the last."""

    flows: tuple[Flow, ...]


class Thinned(NamedTuple):
    """A binomial that took over the draw of its own n, the `source`."""

    flow: Flow
    source: Flow


def fused(value: object) -> Any:
    """A structure of expressions, in which every use of a flow is by a tally, with fewer flows."""
    while True:
        value, fusion = fused_once(value, family)
        if fusion is None:
            return value


def fused_once(
    value: object, family: Callable[[Flow], Hashable]
) -> tuple[Any, Summed | Thinned | None]:
    """One step of that, and what it was. Only the flows of one `family` are summed."""
    nodes = walk(nodes_in(value))
    uses: Uses = defaultdict(list)
    for node in nodes:
        if isinstance(node, Tally):
            for term, weight in zip(node.terms, node.weights, strict=True):
                if isinstance(term, Flow) and term.process != START:
                    uses[term].append((node, weight))
    if summed := _summed(uses, family):
        *earlier, last = flows = summed.flows
        changes: dict[int, dict[str, Any]] = {flow.serial: {} for flow in earlier}
        changes[last.serial] = {"law": _joint_law(flows), "title": _joint_title(flows)}
        return _with_laws(value, changes), summed
    readers = Counter(child for node in nodes for child in node._children)
    readers.update(nodes_in(value))
    if thinned := _thinned(uses, readers):
        return _with_laws(value, {thinned.flow.serial: {"law": _thinned_law(*thinned)}}), thinned
    return value, None


def family(flow: Flow) -> Hashable:
    """What the flows that add up to a law of their own kind have in common, if there are any."""
    if isinstance(flow.law, Binomial) and isinstance(flow.law.n, Tally):
        return Binomial, flow.law.p
    return Poisson if isinstance(flow.law, Poisson) else None


def _summed(uses: Uses, family: Callable[[Flow], Hashable]) -> Summed | None:
    together: dict[Hashable, list[Flow]] = defaultdict(list)
    for flow, places in uses.items():
        together[frozenset(places)].append(flow)
    alike: dict[Hashable, list[Flow]] = defaultdict(list)
    for flow, places in uses.items():
        if len(together[key := frozenset(places)]) > 1 and (kind := family(flow)):
            alike[key, kind].append(flow)
    flows = next((flows for flows in alike.values() if len(flows) > 1), None)
    return Summed(tuple(sorted(flows, key=lambda flow: flow.serial))) if flows else None


def _joint_law(flows: tuple[Flow, ...]) -> Any:
    laws: list[Any] = [flow.law for flow in flows]
    if isinstance(laws[0], Binomial):
        return Binomial(tally(law.n for law in laws), laws[0].p)
    mean = sum((flow.mean for flow in flows), ZERO)
    return mean if isinstance(laws[0], Expr) else Poisson(mean)


def _thinned(uses: Uses, readers: Counter[Any]) -> Thinned | None:
    for flow in uses:
        n = flow.law.n if isinstance(flow.law, Binomial) else None
        if not isinstance(n, Tally) or n.weights != (1,) or not isinstance(n.terms[0], Flow):
            continue
        source = n.terms[0]
        # Two flows with equal laws share one node, so each reader up the chain must be alone.
        if len(uses.get(source, ())) != 1 or readers[n] != 1 or readers[flow.law] != 1:
            continue
        if isinstance(source.law, Poisson | Binomial):
            return Thinned(flow, source)
    return None


def _thinned_law(flow: Any, source: Any) -> Poisson | Binomial:
    if isinstance(source.law, Poisson):
        return Poisson(source.law.mean * flow.law.p)
    return Binomial(source.law.n, source.law.p * flow.law.p)


def _with_laws(value: object, changes: dict[int, dict[str, Any]]) -> Any:
    """Flows changed by serial number. An empty change drops the flow from every tally."""

    def rule(node: Expr) -> Expr:
        if isinstance(node, Flow) and changes.get(node.serial):
            return node._replace(**changes[node.serial])
        if isinstance(node, Tally):
            pairs = zip(node.terms, node.weights, strict=True)
            kept = [pair for pair in pairs if changes.get(pair[0].serial) != {}]
            return node if len(kept) == len(node.terms) else Tally(*zip(*kept, strict=True))
        return node

    return rewrite(value, rule)


def _joint_title(flows: tuple[Flow, ...]) -> str:
    titles = list(dict.fromkeys(flow.title for flow in flows))
    if len(titles) == 1:
        return titles[0]
    heads, tails = zip(*(title.rpartition("_")[::2] for title in titles), strict=True)
    if len(set(tails)) == 1:
        return f"{'_and_'.join(heads)}_{tails[0]}" if len(heads) == 2 else f"all_{tails[0]}"
    return f"{heads[0]}_{'_and_'.join(tails)}" if len(set(heads)) == 1 else "_and_".join(titles)

"""Joining flows where the result has exactly the same distribution, to save latent variables.

- A thinned Poisson is Poisson, and a binomial of a binomial is binomial.
- Poissons that are only ever used as a sum are one Poisson, as are binomials with one p.
"""

from collections import Counter, defaultdict
from typing import Any

from popssm.language.distributions import Binomial, Poisson
from popssm.language.expressions import ZERO, Expr
from popssm.language.node import nodes_in, rewrite, walk
from popssm.steps.flows import START, Flow, Tally, tally

Uses = dict[Flow, list[tuple[Tally, int]]]


def fused(value: object) -> Any:
    """A structure of expressions, in which every use of a flow is by a tally, with fewer flows."""
    while True:
        nodes = walk(nodes_in(value))
        uses: Uses = defaultdict(list)
        for node in nodes:
            if isinstance(node, Tally):
                for term, weight in zip(node.terms, node.weights, strict=True):
                    if isinstance(term, Flow) and term.process != START:
                        uses[term].append((node, weight))
        readers = Counter(child for node in nodes for child in node._children)
        readers.update(nodes_in(value))
        changes = _sums(uses) or _thinnings(uses, readers)
        if not changes:
            return value
        value = _with_laws(value, changes)


def _sums(uses: Uses) -> dict[int, dict[str, Any]]:
    alike: dict[Any, list[Flow]] = defaultdict(list)
    for flow, places in uses.items():
        if isinstance(flow.law, Poisson | Binomial):
            alike[frozenset(places), getattr(flow.law, "p", None)].append(flow)
    for flows in alike.values():
        if len(flows) > 1:
            *earlier, last = flows = sorted(flows, key=lambda flow: flow.serial)
            laws: list[Any] = [flow.law for flow in flows]
            if isinstance(last.law, Poisson):
                law: Any = Poisson(sum((law.mean for law in laws), ZERO))
            else:
                law = Binomial(tally(law.n for law in laws), laws[0].p)
            gone: dict[int, dict[str, Any]] = {flow.serial: {} for flow in earlier}
            return gone | {last.serial: {"law": law, "title": _joint_title(flows)}}
    return {}


def _thinnings(uses: Uses, readers: Counter[Any]) -> dict[int, dict[str, Any]]:
    for flow in uses:
        n = flow.law.n if isinstance(flow.law, Binomial) else None
        if not isinstance(n, Tally) or n.weights != (1,) or not isinstance(n.terms[0], Flow):
            continue
        source = n.terms[0]
        # Two flows with equal laws share one node, so each reader up the chain must be alone.
        if len(uses.get(source, ())) != 1 or readers[n] != 1 or readers[flow.law] != 1:
            continue
        p = flow.law.p  # type: ignore[union-attr]
        if isinstance(source.law, Poisson):
            return {flow.serial: {"law": Poisson(source.law.mean * p)}}
        if isinstance(source.law, Binomial):
            return {flow.serial: {"law": Binomial(source.law.n, source.law.p * p)}}
    return {}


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


def _joint_title(flows: list[Flow]) -> str:
    titles = list(dict.fromkeys(flow.title for flow in flows))
    if len(titles) == 1:
        return titles[0]
    heads, tails = zip(*(title.rpartition("_")[::2] for title in titles), strict=True)
    if len(set(tails)) == 1:
        return f"{'_and_'.join(heads)}_{tails[0]}" if len(heads) == 2 else f"all_{tails[0]}"
    return f"{heads[0]}_{'_and_'.join(tails)}" if len(set(heads)) == 1 else "_and_".join(titles)

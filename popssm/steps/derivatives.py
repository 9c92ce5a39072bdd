"""Exact derivatives of a lowered year, as expressions.

A flow counts as its mean plus noise. So the derivative with respect to a state gives the
transition matrix, and that with respect to a flow says how its noise spreads. Evaluate either
with each flow at its mean.
"""

import math
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence, Set
from functools import cache, partial
from typing import Any, NamedTuple

from popssm.language.expressions import (
    ONE,
    ZERO,
    Apply,
    Const,
    Expr,
    Named,
    Pick,
    apply,
    as_expr,
    is_op,
    log,
)
from popssm.language.node import Node, walk
from popssm.steps.flows import Collapse, Count, Flow, Local, Tally, flows_in


class JacobianBlock(NamedTuple):
    """How a quantity at each site moves with an input at each site.

    As a matrix it is diag(`own`) + `cross`, with the quantity's site as the origin and the
    input's as the destination. `cross` is zero unless sites interact.
    """

    own: Expr = ZERO
    cross: Expr = ZERO

    def plus(self, other: "JacobianBlock") -> "JacobianBlock":
        return JacobianBlock(_sum(self.own, other.own), _sum(self.cross, other.cross))

    def times(self, factor: Expr) -> "JacobianBlock":
        def rows(a: Expr, b: Expr) -> Expr:
            return (a.origin if "site" in a._dims else a) * b

        return JacobianBlock(_product(factor, self.own), _product(factor, self.cross, rows))

    def after(self, matrix: Expr) -> "JacobianBlock":
        """The slope of a matrix times the quantity."""
        direct = _product(matrix, self.own, lambda a, b: a * b.destination)
        return JacobianBlock(
            ZERO, _sum(direct, _product(matrix, self.cross, partial(apply, "matmul")))
        )

    def dot(self, other: "JacobianBlock") -> "JacobianBlock":
        """The matrix product."""
        return other.times(self.own).plus(other.after(self.cross))

    def transposed(self) -> "JacobianBlock":
        if is_op(self.cross, "transpose"):
            return JacobianBlock(self.own, *self.cross.args)  # type: ignore[attr-defined]
        return JacobianBlock(self.own, apply("transpose", self.cross))

    def diagonal(self) -> "JacobianBlock":
        return JacobianBlock(self.own + apply("row_sums", apply("diagonal", 1) * self.cross))


Slopes = dict[Any, JacobianBlock]
Link = tuple[Expr, Callable[[JacobianBlock], JacobianBlock]]

WIDE = 5  # a sum of this many terms is long
_FLAT = JacobianBlock()
_SIGNS = {"add": 1, "subtract": -1}

# Each gives the partial derivatives of y = op(a, b).
_PARTIALS: dict[str, Callable[..., tuple[Any, ...]]] = {
    "add": lambda y, a, b: (1, 1),
    "subtract": lambda y, a, b: (1, -1),
    "multiply": lambda y, a, b: (b, a),
    "divide": lambda y, a, b: (1 / b, -(y / b)),
    "share": lambda y, a, b: (apply("share", 1, b), -apply("share", y, b)),
    "power": lambda y, a, b: (b * a ** (b - 1), y * log(a)),
    "negate": lambda y, a: (-1,),
    "square": lambda y, a: (2 * a,),
    "exp": lambda y, a: (y,),
    "expm1": lambda y, a: (y + 1,),
    "log": lambda y, a: (1 / a,),
    "log1p": lambda y, a: (1 / (1 + a),),
    "sqrt": lambda y, a: (0.5 / y,),
    "logit": lambda y, a: (1 / (a * (1 - a)),),
    "inv_logit": lambda y, a: (y * (1 - y),),
    "erfc": lambda y, a: (-2 / math.sqrt(math.pi) * apply("exp", -(a**2)),),
    "maximum": lambda y, a, b: (apply("step", a - b), 1 - apply("step", a - b)),
    "minimum": lambda y, a, b: (1 - apply("step", a - b), apply("step", a - b)),
    "step": lambda y, a: (0,),
    "floor": lambda y, a: (0,),
}


def jacobian(
    outputs: Sequence[Expr],
    inputs: Iterable[Count],
    sites: Sequence[str] | None,
    hold_rates: bool = False,
    titled: bool = False,
) -> list[dict[Count, JacobianBlock]]:
    """For each output, its slope in every input that moves it.

    With `hold_rates`, rates per animal keep their values, as in a projection matrix. If
    `titled`, each link of the chain rule that depends on abundance has a name, as `d_phi_d_adult`.
    """
    return expanded(*factored(outputs, inputs, sites, hold_rates, titled))


def factored(
    outputs: Sequence[Expr],
    inputs: Iterable[Count],
    sites: Sequence[str] | None,
    hold_rates: bool = False,
    titled: bool = False,
) -> tuple[list[Slopes], dict[Expr, Slopes]]:
    """The outputs' slopes with each long sum as one more input, and the slopes of those sums.

    Where n stages each depend on their total, that takes 2 n derivatives in place of n².
    """
    sums = _long_sums(outputs)
    slopes = _Slopes(frozenset(inputs), frozenset(sums), sites or (), hold_rates, titled)
    for flow in flows_in(outputs):  # in order, which keeps the recursion shallow
        slopes.of(flow)
    totals: dict[Expr, Slopes] = {}
    for total in sums:
        (totals[total],) = expanded([slopes.inside(total)], totals)
    return [slopes.of(output) for output in outputs], totals


def expanded(rows: Iterable[Slopes], totals: Mapping[Expr, Slopes]) -> list[Slopes]:
    """By the chain rule, slopes in some sums become slopes in their terms."""
    product, plus, found = cache(JacobianBlock.dot), cache(JacobianBlock.plus), []
    for row in rows:
        own = {key: slope for key, slope in row.items() if key not in totals}
        for key, outer in ((key, slope) for key, slope in row.items() if key in totals):
            if is_long_sum(outer.own):  # or it would be added up again for each term
                outer = outer._replace(own=Local(outer.own, "slope_in_total"))
            for source, inner in totals[key].items():
                own[source] = plus(own.get(source, _FLAT), product(outer, inner))
        found.append({key: slope for key, slope in own.items() if slope != _FLAT})
    return found


def known_as(node: Node) -> str | None:
    """The name that a quantity has, or that follows from what it adds up."""
    if isinstance(node, Named):
        return node.name
    if isinstance(node, Local) and isinstance(node.expr, Named):
        return node.expr.name
    if isinstance(node, Local | Count):
        return node.label
    if isinstance(node, Tally) and node.weights == (1,):
        return node.terms[0].label
    if is_op(node, "row_sums", "total") and (inner := known_as(node._children[0])):
        return f"{inner}_total"
    return None


def summands(expr: Expr) -> list[tuple[Expr, int]]:
    """The terms of a sum, with their weights."""
    if isinstance(expr, Tally):
        return list(zip(expr.terms, expr.weights, strict=True))
    terms = []
    while isinstance(expr, Apply) and expr.op in _SIGNS:
        terms.append((expr.args[1], _SIGNS[expr.op]))
        expr = expr.args[0]
    negative, first = _sign(expr)
    return [(first, -1 if negative else 1), *reversed(terms)]


def signed_terms(expr: Expr, unnamed: bool = False) -> list[tuple[Expr, int]]:
    """The terms of a sum however it is bracketed, and if `unnamed`, through any names too."""
    terms, pending = [], [(expr, 1)]
    while pending:
        node, sign = pending.pop()
        if isinstance(node, Apply) and node.op in _SIGNS:
            pending += [(node.args[1], sign * _SIGNS[node.op]), (node.args[0], sign)]
        elif isinstance(node, Apply) and node.op == "negate":
            pending.append((node.args[0], -sign))
        elif unnamed and isinstance(node, Named | Local):
            pending.append((node.expr, sign))
        else:
            terms.append((node, sign))
    return terms


def is_long_sum(expr: Expr) -> bool:
    return expr._stateful and sum(term._stateful for term, _ in summands(expr)) >= WIDE


def _long_sums(outputs: Sequence[Expr]) -> list[Expr]:
    """Each comes after those within it."""
    nodes = walk(outputs)
    ends = {*outputs, *(x for node in nodes for x in node._children[is_op(node, *_SIGNS) :])}
    sums = [x for x in nodes if isinstance(x, Tally) or (is_op(x, *_SIGNS) and x in ends)]
    return [x for x in sums if "pair" not in x._dims and is_long_sum(x)]


class _Slopes:
    def __init__(
        self,
        inputs: Set[Count],
        sums: Set[Expr],
        sites: Sequence[str],
        hold_rates: bool,
        titled: bool,
    ) -> None:
        self.titled = titled
        self.inputs, self.sites, self.hold_rates = inputs, list(sites), hold_rates
        self.known: dict[Expr, Slopes] = {total: {total: JacobianBlock(ONE)} for total in sums}

    def of(self, node: Expr) -> Slopes:
        if node not in self.known:
            self.known[node] = {
                source: JacobianBlock(
                    self._named(own, node, source, "_within_site" * (cross != ZERO)),
                    self._named(cross, node, source, "_across_sites" * (own != ZERO)),
                )
                for source, (own, cross) in self._chained(node, self._links(node)).items()
            }
        return self.known[node]

    def _named(self, slope: Expr, of: Expr, by: Expr, ending: str) -> Expr:
        if not (self.titled and slope._stateful and (title := known_as(of))):
            return slope
        if not isinstance(_sign(slope)[1], Apply):
            return slope
        return Local(slope, f"d_{title}_d_{known_as(by) or 'total'}{ending}")

    def inside(self, total: Expr) -> Slopes:
        return self._chained(total, [(x, _scaled(as_expr(n))) for x, n in summands(total)])

    def _chained(self, node: Expr, links: list[Link]) -> Slopes:
        total: Slopes = {node: JacobianBlock(ONE)} if node in self.inputs else {}
        for part, chain in links:
            for source, slope in self.of(part).items():
                total[source] = total.get(source, _FLAT).plus(chain(slope))
        return {key: x for key, x in total.items() if x != _FLAT}

    def _links(self, node: Expr) -> list[Link]:
        """The parts of a node, each with the way that its slope carries over."""
        if isinstance(node, Pick | Collapse) and node._stateful:
            site = self.sites.index(str(node.key)) if isinstance(node, Pick) else 0
            return [(node.expr, _through(self._only(site).destination))]
        if isinstance(node, Apply) and node._stateful and node.op not in _PARTIALS:
            if node.op == "total":
                return [(node.args[0], _through(ONE))]
            if node.op == "by_site":
                return [(item, _scaled(self._only(i))) for i, item in enumerate(node.args)]
            return self._sums(node)
        return [(part, _scaled(factor)) for part, factor in self._factors(node)]

    def _factors(self, node: Expr) -> list[tuple[Expr, Expr]]:
        if not node._stateful or (self.hold_rates and isinstance(node, Local) and node.rate):
            return []
        if isinstance(node, Flow):
            return [(node.mean, ONE)]
        if isinstance(node, Named | Local):
            return [(node.expr, ONE)]
        if isinstance(node, Tally):
            return list(zip(node.terms, map(as_expr, node.weights), strict=True))
        if isinstance(node, Apply):
            partials = map(as_expr, _PARTIALS[node.op](node, *node.args))
            return [pair for pair in zip(node.args, partials, strict=True) if pair[0]._stateful]
        return []

    def _sums(self, node: Apply) -> list[Link]:
        """A row or column sum of a matrix whose entries depend on their origin and destination."""
        kept = "origin" if node.op == "row_sums" else "destination"
        links = []
        for (end, part), factor in self._ends(node.args[0]).items():
            negative, size = _sign(factor)
            if end == kept:
                summed = apply(node.op, size)
                links.append((part, _scaled(-summed if negative else summed)))
            else:
                matrix = size if kept == "origin" else apply("transpose", size)
                links.append((part, _through(-matrix if negative else matrix)))
        return links

    def _ends(self, node: Expr) -> dict[tuple[str, Expr], Expr]:
        """The derivative of each entry of a matrix in the site values that it is made from."""
        if not node._stateful:
            return {}
        if "pair" not in node._dims:
            return {("destination", node): ONE}
        if isinstance(node, Apply) and node.op in ("origin", "destination"):
            return {(node.op, node.args[0]): ONE}
        if isinstance(node, Apply) and node.op == "diagonal":
            return {("origin", node.args[0]): apply("diagonal", 1)}
        if isinstance(node, Apply) and node.op == "by_origin":
            return {("destination", row): self._only(i).origin for i, row in enumerate(node.args)}
        total: dict[tuple[str, Expr], Expr] = {}
        for part, factor in self._factors(node):
            for end, inner in self._ends(part).items():
                total[end] = total.get(end, ZERO) + _product(factor, inner)
        return {(end, by): self._named(x, node, by, f"_at_{end}") for (end, by), x in total.items()}

    def _only(self, site: int) -> Expr:
        return as_expr([float(i == site) for i in range(len(self.sites))])


def _sign(x: Expr) -> tuple[bool, Expr]:
    negative = is_op(x, "negate") or (isinstance(x, Const) and x.value < 0)
    return negative, -x if negative else x


def _sum(a: Expr, b: Expr) -> Expr:
    return b + a if is_op(a, "negate") and not is_op(b, "negate") else a + b


def _product(a: Expr, b: Expr, multiply: Callable[[Expr, Expr], Expr] = operator.mul) -> Expr:
    """A product with its sign in front, where a sum will turn it into a subtraction."""
    (first, a), (second, b) = _sign(a), _sign(b)
    return multiply(a, b) if first == second else -multiply(a, b)


def _scaled(factor: Expr) -> Callable[[JacobianBlock], JacobianBlock]:
    return lambda slope: slope.times(factor)


def _through(matrix: Expr) -> Callable[[JacobianBlock], JacobianBlock]:
    return lambda slope: slope.after(matrix)

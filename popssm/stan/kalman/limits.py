"""Checks that the filter's rates are in range, wherever their priors do not guarantee it.

The filter only multiplies by a rate, so it would accept a survival above one without complaint.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from popssm.language.expressions import Apply, Const, Expr, Named, Pick
from popssm.language.node import find, walk
from popssm.language.operations import ELEMENTWISE
from popssm.language.parameters import Unknown
from popssm.stan.code import REAL, Code, call
from popssm.stan.printer import Printer
from popssm.steps.flows import Collapse, Local
from popssm.steps.linear import Limits

Range = tuple[float, float]
_ANY: Range = -math.inf, math.inf
_ALLOWED = {"between 0 and 1": (0, 1), "zero or more": (0, math.inf), "positive": (0, math.inf)}
_RISING = (
    "exp",
    "expm1",
    "log",
    "log1p",
    "sqrt",
    "logit",
    "inv_logit",
    "maximum",
    "minimum",
    "step",
    "add",
)
_REARRANGING = ("origin", "destination", "transpose", "by_site", "by_origin")


class Check(NamedTuple):
    """The least value of a quantity, which must not be below 0, and its most, not above 1."""

    least: Code | None
    most: Code | None


def checks(printer: Printer, limits: Limits) -> list[Check]:
    found = []
    for quantity, rule in limits:
        (low, high), (floor, ceiling) = _range(quantity), _ALLOWED.get(rule, _ANY)
        if (low < floor or high > ceiling) and find(Unknown, [quantity]):
            value = printer(quantity, "rate")
            least, most = (call(f, REAL, value) if value.shape else value for f in ("min", "max"))
            found.append(Check(least if low < floor else None, most if high > ceiling else None))
    return list(dict.fromkeys(found))


def _range(quantity: Expr) -> Range:
    """Bounds on a quantity, by interval arithmetic."""
    known: dict[Any, Range] = {}
    for node in walk([quantity], lambda node: isinstance(node, Unknown)):
        if isinstance(node, Const):
            known[node] = node.value, node.value
        elif isinstance(node, Unknown):
            low, high = (_ANY if bound is None else _range(bound) for bound in node._bounds)
            known[node] = low[0], high[1]
        elif isinstance(node, Named | Local | Pick | Collapse):
            known[node] = known[node.expr]
        elif isinstance(node, Apply):
            with np.errstate(all="ignore"):
                known[node] = _applied(node.op, [known[arg] for arg in node.args])
        else:
            known[node] = _ANY
    return known[quantity]


def _applied(op: str, args: list[Range]) -> Range:
    a, b = args[0], args[-1]
    if op in _REARRANGING:
        return min(arg[0] for arg in args), max(arg[1] for arg in args)
    if op in _RISING:
        # Outside its domain a function gives NaN, which Stan rejects by itself.
        low, high = (float(ELEMENTWISE[op](*np.array(ends))) for ends in zip(*args, strict=True))
        least = 0 if op == "sqrt" else -math.inf
        return least if math.isnan(low) else low, math.inf if math.isnan(high) else high
    if op in ("negate", "subtract"):
        return _applied("add", [(0, 0) if op == "negate" else a, (-b[1], -b[0])])
    if op == "square":
        return 0, _applied("multiply", [a, a])[1]
    if op == "multiply":
        corners = [x * y if x and y else 0 for x in a for y in b]
        return min(corners), max(corners)
    if op in ("divide", "share") and b[0] >= 0 < b[1]:
        return _applied("multiply", [a, (1 / b[1], 1 / b[0] if b[0] else math.inf)])
    if op == "power" and a[0] >= 0:
        return 0, 1 if a[1] <= 1 and b[0] >= 0 else math.inf
    if op == "diagonal":
        return min(a[0], 0), max(a[1], 0)
    return (0, math.inf) if op in ("total", "row_sums", "column_sums") and a[0] >= 0 else _ANY

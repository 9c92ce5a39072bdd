"""The values that an expression can take, from the bounds of its parameters."""

from collections.abc import Iterable
from functools import reduce
from typing import Any

import numpy as np

from popssm.language.expressions import Apply, Expr, Named, Pick
from popssm.language.node import find, walk
from popssm.language.operations import ELEMENTWISE, Array
from popssm.language.parameters import Unknown
from popssm.numeric.scope import Scope
from popssm.steps.flows import Collapse, Count, Flow, Local

Range = tuple[Any, Any]
_ANY: Range = (-np.inf, np.inf)
# Rising functions, with the least and the greatest argument of each.
_RISING = {
    **dict.fromkeys(["exp", "expm1", "inv_logit", "maximum", "minimum", "step", "add"], _ANY),
    **{"log": (0, np.inf), "sqrt": (0, np.inf), "log1p": (-1, np.inf), "logit": (0, 1)},
}


def value_range(expr: Expr, scope: Scope) -> Range:
    """Limits that always hold, but are too wide if a parameter appears twice."""
    ranges: dict[Any, Range] = {}
    with np.errstate(all="ignore"):
        for node in walk([expr], lambda x: isinstance(x, Unknown | Count | Flow)):
            ranges[node] = _range(node, scope, ranges)
    return ranges[expr]


def _range(node: Any, scope: Scope, ranges: dict[Any, Range]) -> Range:
    if isinstance(node, Unknown):
        if node._parts > 1:
            return 0.0, 1.0
        low, high = node._bounds
        return (
            -np.inf if low is None else value_range(low, scope)[0],
            np.inf if high is None else value_range(high, scope)[1],
        )
    if isinstance(node, Count | Flow):
        return _ANY if scope.frame.cycle.signed else (0.0, np.inf)
    if not node._stateful and not find(Unknown, [node]):
        return scope(node), scope(node)
    if isinstance(node, Named | Local):
        return ranges[node.expr]
    if isinstance(node, Pick | Collapse):
        return _widest([ranges[node.expr]])
    if not isinstance(node, Apply):
        return _ANY
    return _applied(node.op, [ranges[arg] for arg in node.args])


def _applied(op: str, args: list[Range]) -> Range:
    (low, high), (other_low, other_high) = args[0], args[-1]
    if op in _RISING:
        ends = ([np.clip(arg[side], *_RISING[op]) for arg in args] for side in (0, 1))
        low, high = (ELEMENTWISE[op](*end) for end in ends)
        return low, high
    if op == "negate":
        return -high, -low
    if op == "subtract":
        return low - other_high, high - other_low
    if op == "multiply":
        return _spanning(np.where((a == 0) | (b == 0), 0, a * b) for a in args[0] for b in args[1])
    if op == "square":
        return np.square(np.clip(0, low, high)), np.maximum(np.square(low), np.square(high))
    if op == "divide" and np.all(other_low >= 0):
        return _applied("multiply", [args[0], (np.divide(1, other_high), np.divide(1, other_low))])
    if op == "power" and np.all(low >= 0):
        return _spanning(np.power(a, b) for a in args[0] for b in args[1])
    if op in ("origin", "destination", "by_site", "by_origin"):
        return _widest(args)
    return (0.0, np.inf) if op == "total" and np.all(low >= 0) else _ANY


def _spanning(corners: Iterable[Array]) -> Range:
    values = list(corners)
    return reduce(np.minimum, values), reduce(np.maximum, values)


def _widest(args: list[Range]) -> Range:
    lows, highs = (np.concatenate([np.ravel(arg[side]) for arg in args]) for side in (0, 1))
    return np.fmin.reduce(lows), np.fmax.reduce(highs)

"""Printed Stan expressions, and the arithmetic on them.

A value by year, or by observation, is a vector. One by site is a row vector, one by both is a
matrix with a row for each year, and so is one by origin and destination.
"""

import math
from dataclasses import dataclass, field
from fractions import Fraction

REAL: frozenset[str] = frozenset()
COLUMN, ROW, PAIR = frozenset({"year"}), frozenset({"site"}), frozenset({"pair"})
TABLE = COLUMN | ROW

SUM, PRODUCT, SIGNED, POWER, ATOM = range(5)  # how tightly an expression holds together

_ROUNDING = 4e-15
_FUNCTIONS = {"maximum": "fmax", "minimum": "fmin", "power": "pow"}


@dataclass(frozen=True)
class Code:
    text: str
    shape: frozenset[str] = REAL
    binding: int = ATOM
    transposes: "Code | None" = field(default=None, compare=False)

    def __str__(self) -> str:
        return self.text

    def tight(self, binding: int = ATOM) -> str:
        """The text, in brackets if it holds together less tightly than `binding`."""
        return self.text if self.binding >= binding else f"({self.text})"

    def as_bound(self) -> str:
        return self.tight(SIGNED)

    def index(self, index: str, shape: frozenset[str]) -> "Code":
        return Code(f"{self.tight()}[{index}]", shape)

    def transposed(self) -> "Code":
        if inner := self.transposes:
            return Code(inner.text, self.shape, inner.binding)
        return Code(f"{self.tight()}'", self.shape, POWER, self)


def number(value: float) -> Code:
    text = str(int(value)) if value == int(value) and abs(value) < 1e9 else repr(value)
    return Code(text, REAL, SIGNED if value < 0 else ATOM)


def tidy(value: float, digits: int = 9) -> float | None:
    """The number of few digits that a value equals but for rounding, if there is one."""
    short = float(f"{value:.{digits}g}")
    near = abs(short - value) <= _ROUNDING * abs(value) and abs(short) != 1  # 1 may be a pole
    return short if near or short == value else None


def as_typed(value: float) -> Code:
    """A number as its author is likely to have written it: 300000, 1.0 / 3 or log(0.3)."""
    if (short := tidy(value)) is not None:
        return number(short)
    ratio = Fraction(value).limit_denominator(400)
    simple = ratio.denominator > 1 and abs(ratio.numerator) < 10_000
    if simple and math.isclose(ratio, value, rel_tol=_ROUNDING):
        return Code(f"{ratio.numerator}.0 / {ratio.denominator}", REAL, PRODUCT)
    if 1e-3 < abs(value) < 30:
        odds = math.exp(value)
        inverses = {"log": odds, "logit": odds / (1 + odds), "sqrt": value * abs(value)}
        for function, inside in inverses.items():
            if inside > 0 and (short := tidy(inside, 6)):
                return call(function, REAL, number(short))
    return number(value)


def call(function: str, shape: frozenset[str], *args: object) -> Code:
    return Code(f"{function}({', '.join(map(str, args))})", shape)


def spread(code: Code, shape: frozenset[str], rows: str) -> Code:
    """A value repeated to fill a larger shape."""
    if code.shape == shape:
        return code
    rows = "n_sites" if shape == PAIR else rows
    if code.shape:
        return call("rep_matrix", shape, code, rows if code.shape == ROW else "n_sites")
    if shape in (COLUMN, ROW):
        function, size = ("rep_vector", rows) if shape == COLUMN else ("rep_row_vector", "n_sites")
        return call(function, shape, code, size)
    return call("rep_matrix", shape, code, rows, "n_sites")


def joint_shape(args: list[Code]) -> frozenset[str]:
    shape = REAL.union(*(arg.shape for arg in args))
    return PAIR if "pair" in shape else shape


def elementwise(op: str, args: list[Code], rows: str) -> Code:
    shape = joint_shape(args)
    a, b = (spread(arg, shape, rows) if arg.shape else arg for arg in (args[0], args[-1]))
    if op == "share":
        op, b = "divide", call("fmax", b.shape, b, "1e-12")
    if op in ("add", "subtract"):
        right = b.tight(ATOM if b.text[0] == "-" else SUM if op == "add" else PRODUCT)
        return Code(f"{a} {'+' if op == 'add' else '-'} {right}", shape, SUM)
    if op in ("multiply", "divide"):
        if op == "divide" and (a.text + b.text).replace("-", "").isdigit():
            a = Code(f"{a}.0", REAL, a.binding)  # not integer division
        dotted = b.shape and (a.shape or op == "divide")
        symbol = "." * bool(dotted) + ("*" if op == "multiply" else "/")
        return Code(f"{a.tight(PRODUCT)} {symbol} {b.tight(POWER)}", shape, PRODUCT)
    if op == "negate":
        return Code(f"-{a.tight(POWER)}", shape, SIGNED)
    if op == "power" and not shape:
        return Code(f"{a.tight()} ^ {b.tight()}", shape, POWER)
    if op == "step":  # Stan's own step() takes only a scalar
        clamped = call("fmin", shape, call("fmax", shape, a, -0.5), 0.5)
        return Code(f"1 + {call('floor', shape, clamped)}", shape, SUM)
    return call(_FUNCTIONS.get(op, op), shape, *(a, b)[: len(args)])


def product(a: Code, b: Code, shape: frozenset[str]) -> Code:
    """A matrix product."""
    return Code(f"{a.tight(PRODUCT)} * {b.tight(POWER)}", shape, PRODUCT)


def listing(items: list[Code], shape: frozenset[str]) -> Code:
    return Code(f"[{', '.join(map(str, items))}]", shape)

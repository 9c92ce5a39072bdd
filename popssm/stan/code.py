"""Printed Stan expressions, and the arithmetic on them.

A value by year, or by observation, is a vector. One by site is a row vector, one by both is a
matrix with a row for each year, and so is one by origin and destination.
"""

from dataclasses import dataclass

REAL: frozenset[str] = frozenset()
COLUMN, ROW, PAIR = frozenset({"year"}), frozenset({"site"}), frozenset({"pair"})
TABLE = COLUMN | ROW

SUM, PRODUCT, SIGNED, POWER, ATOM = range(5)  # how tightly an expression holds together

_FUNCTIONS = {"maximum": "fmax", "minimum": "fmin", "power": "pow"}


@dataclass(frozen=True)
class Code:
    text: str
    shape: frozenset[str] = REAL
    binding: int = ATOM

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
        return Code(f"{self.tight()}'", self.shape, POWER)


def number(value: float) -> Code:
    text = str(int(value)) if value == int(value) and abs(value) < 1e9 else repr(value)
    return Code(text, REAL, SIGNED if value < 0 else ATOM)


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

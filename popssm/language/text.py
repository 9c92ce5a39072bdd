"""Expressions as short formulas, for messages, diagrams and notebooks."""

from popssm.language.expressions import Apply, Column, Const, Expr, Pick

INFIX = {"add": ("+", 1), "subtract": ("-", 1), "multiply": ("*", 2), "divide": ("/", 2)}
_DEEPEST = 8


def formula(expr: Expr, binding: int = 0, depth: int = 0) -> str:
    """Named quantities stand for themselves, and very deep terms are cut short."""
    if isinstance(expr, Const):
        return f"{expr.value:g}"
    if isinstance(expr, Pick):
        return f"{formula(expr.expr, 4, depth)}[{expr.key!r}]"
    if isinstance(expr, Column) and expr.lag:
        return f"{expr.name}[t{-expr.lag:+d}]"
    if not isinstance(expr, Apply):
        return getattr(expr, "name", None) or expr._formula(binding, depth)
    if depth > _DEEPEST:
        return "..."

    def part(index: int, binding: int = 0) -> str:
        return formula(expr.args[index], binding, depth + 1)

    if expr.op in INFIX:
        symbol, own = INFIX[expr.op]
        text = f"{part(0, own)} {symbol} {part(1, own + (symbol in '-/'))}"
    elif expr.op in ("power", "square"):
        text, own = f"{part(0, 4)} ** {part(1, 4) if expr.op == 'power' else 2}", 3
    elif expr.op == "negate":
        text, own = f"-{part(0, 2)}", 2
    elif expr.op in ("origin", "destination", "total"):
        return f"{part(0, 4)}.{expr.op}{'()' * (expr.op == 'total')}"
    else:
        parts = ", ".join(part(index) for index in range(len(expr.args)))
        return f"[{parts}]" if expr.op.startswith("by_") else f"{expr.op}({parts})"
    return f"({text})" if own < binding else text

"""The mean and the standard deviation of a covariate, by which to centre and scale it."""

from popssm.errors import ModelError, unknown
from popssm.language import refusals
from popssm.language.expressions import Column, Expr
from popssm.language.node import Node, rewrite
from popssm.language.text import formula

_STATISTICS = ("mean", "std")


class Summary(Expr):
    """One number from all of a covariate's values in the data. No scenario changes it."""

    _unread = True

    def __init__(self, statistic: str, expr: Expr) -> None:
        if statistic not in _STATISTICS:
            raise ModelError(unknown("statistic", statistic, _STATISTICS))
        self.statistic, self.expr = statistic, expr

    def _formula(self, binding: int, depth: int) -> str:
        return f"{formula(self.expr, 4, depth + 1)}.{self.statistic}()"


def summary(statistic: str, expr: Expr) -> Expr:
    """Of the observed values, whether or not the gaps are estimated."""

    def is_column(node: Node) -> bool:
        return isinstance(node, Column)

    expr = rewrite(expr, lambda x: x._replace(missing=None) if is_column(x) else x, is_column)
    refusals.unless_data(
        expr,
        "be averaged or standardised",
        "Centre it on a number of your own, as in (x - 1200) / 100. For a mean over sites, divide "
        "x.total() by their number.",
    )
    return Summary(statistic, expr)

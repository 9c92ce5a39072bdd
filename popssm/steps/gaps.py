"""Covariates whose gaps are estimated, as `Column(name, missing=distribution)` asks.

The gaps of a column are one unknown, with a level for each gap that the model uses. Only the data
can tell those, so a column that turns out to have none is lowered again, as `complete`.
"""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from popssm.errors import ModelError
from popssm.language.distribution import Distribution, Requirement
from popssm.language.expressions import Column, Expr
from popssm.language.node import Node, find, rewrite, walk
from popssm.language.parameters import Param
from popssm.language.summaries import Summary
from popssm.likelihood import Observation
from popssm.steps.flows import Covariate


class AtGaps(Expr):
    """An argument of a column's distribution, at each of its gaps."""

    _dims = frozenset({"level"})

    def __init__(self, expr: Expr, column: str) -> None:
        self.expr, self.column, self._estimated = expr, column, expr._estimated

    def _formula(self, binding: int, depth: int) -> str:
        return repr(self.expr)


class Gaps(Param):
    """The missing values of a column. Where its `prior` differs between them, it has `AtGaps`."""

    _integrated = True

    def __init__(
        self, name: str, prior: Distribution, lower: Expr | None = None, upper: Expr | None = None
    ) -> None:
        super().__init__(name, prior, by=f"{name}_gap", lower=lower, upper=upper)

    def _requirements(self) -> list[Requirement]:
        return self.prior._requirements(f"the missing= of {self.name!r}")


class Filled(Expr):
    """A yearly covariate, with the estimates in its gaps."""

    def __init__(self, column: Covariate, gaps: Gaps) -> None:
        self.column, self.gaps, self.name = column, gaps, column.name
        self._dims, self._estimated = column._dims, True


class Missing(NamedTuple):
    """How a column's gaps are estimated. It is `by_row` if a data set's own rows hold it."""

    law: Distribution
    by_row: bool
    complete: bool


class OfCovariate(Observation):
    """The observed values of a column, which inform the parameters of its distribution.

    A model adds these for itself. The `law` is filled in when it is lowered.
    """

    _implied = True

    def __init__(self, name: str, law: Distribution | None = None) -> None:
        self.name, self.law = name, law


def missing_laws(roots: Collection[Node]) -> dict[str, Distribution]:
    """The distribution of each column that has one. It holds wherever the column is used."""
    laws: dict[str, Distribution] = {}
    for column in find(Column, roots):
        if (law := column.missing) is not None and laws.setdefault(column.name, law) != law:
            raise ModelError(
                f"The column {column.name!r} has two distributions for its gaps, "
                f"{laws[column.name]!r} and {law!r}. Give missing= once: it holds at every lag, "
                "wherever the column is used."
            )
    for name, law in laws.items():
        parts = walk([law], lambda x: isinstance(x, Summary))
        for other in (x.name for x in parts if isinstance(x, Column) and x.name in laws):
            raise ModelError(
                f"The missing= of {name!r} uses {other!r}, whose own gaps are estimated. It can "
                "use only complete columns. For a covariate that follows its own past, put a "
                "RandomWalk, or a RandomEffect with ar=, in the mean of its distribution."
            )
    return laws


def with_missing(root: Node, laws: Mapping[str, Distribution]) -> Any:
    """With `missing=` on every use of these columns, so that any part of a model has it."""

    def rule(node: Node) -> Node:
        estimated = isinstance(node, Column) and node.name in laws
        return node._replace(missing=laws[node.name]) if estimated else node  # type: ignore[attr-defined]

    return rewrite(root, rule, lambda x: isinstance(x, Column | Summary))


def gaps_of(name: str, law: Distribution) -> Gaps:
    def at_gaps(part: Any) -> Node:
        if isinstance(part, Distribution):
            return part._map(at_gaps)
        return AtGaps(part, name) if part._dims else part

    gaps = Gaps(name, law._map(at_gaps))
    if any(bound is not None and bound._dims for bound in gaps._bounds):
        raise ModelError(f"The limits of the missing= of {name!r} must be the same for every gap.")
    return gaps

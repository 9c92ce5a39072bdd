"""Quantities that differ between the rows of a data set: records, nests or animals.

Such a quantity has the dimension "row" if it reads a column of its own data set, and "level" if it
holds an unknown with a value for each label in a column. It has no value on the frame's years, so
only its likelihood can evaluate it, through `numeric/rows.py` and `stan/rows.py`.
"""

from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from popssm.errors import DataError, ModelError
from popssm.language.conditions import Condition, IsLabel
from popssm.language.distribution import Distribution
from popssm.language.expressions import ZERO, Column, Expr, Named, is_op
from popssm.language.node import Node, find, nodes_in, rewrite, substitute, walk
from popssm.language.operations import ELEMENTWISE
from popssm.language.parameters import SITE_COLUMN, Unknown
from popssm.language.summaries import Summary
from popssm.likelihood import Observation
from popssm.steps.description import Description
from popssm.steps.flows import Local
from popssm.steps.gaps import AtGaps, Missing, missing_laws

if TYPE_CHECKING:
    from popssm.data.data import Data

ROW_DIMS = frozenset({"row", "level"})
OwnColumns = Mapping[Observation, frozenset[str]]
Levels = Mapping[str, tuple[str, ...]]  # the labels of each unknown that has levels, by its name


class RowColumn(Expr):
    """A column of the data set `of`, or with a `label`, 1 where it holds that and 0 elsewhere."""

    _dims = frozenset({"row"})

    def __init__(self, name: str, of: str, label: str | None = None) -> None:
        self.name, self.of, self.label = name, of, label


class GapColumn(RowColumn):
    """A column with `missing=`: its values with 0 in the gaps, or if `blank`, 1 in those alone."""

    def __init__(self, name: str, of: str, blank: bool) -> None:
        super().__init__(name, of)
        self.blank = blank


def by_row(node: Any) -> bool:
    return not ROW_DIMS.isdisjoint(node._dims)


def is_row_leaf(node: Any) -> bool:
    """Whether rows look a node up, and do not work it out from its parts."""
    return isinstance(node, RowColumn | Unknown | AtGaps) or not by_row(node)


def row_leaves(roots: Iterable[Node]) -> list[Expr]:
    """The columns, the unknowns with levels, and the largest parts that need no rows."""
    nodes = walk(roots, lambda x: not isinstance(x, Distribution) and is_row_leaf(x))
    return [x for x in nodes if not isinstance(x, Distribution) and is_row_leaf(x)]


def with_levels(roots: Iterable[Node]) -> list[Unknown]:
    """The unknowns whose level each row chooses."""
    return [x for x in row_leaves(roots) if isinstance(x, Unknown) and by_row(x)]


def logit_terms(rate: Expr) -> tuple[Expr, Expr] | None:
    """Its logit as a term by year and a term by row, if it is the sum of two such."""

    def plain(node: Any) -> Any:
        return plain(node.expr) if by_row(node) and isinstance(node, Named | Local) else node

    def terms(node: Any) -> list[Expr]:
        if not by_row(node) or not is_op(node := plain(node), "add", "subtract"):
            return [node]
        left, right = map(terms, node.args)
        return left + (right if node.op == "add" else [-x for x in right])

    if not by_row(rate) or not is_op(plain(rate), "inv_logit"):
        return None
    found = terms(plain(rate).args[0])
    yearly, own = (sum((x for x in found if by_row(x) == side), ZERO) for side in (False, True))
    return (yearly, own) if "year" in yearly._dims and "year" not in own._dims else None


def with_site_column(description: Description) -> Description:
    """In a model without sites, `by="site"` names a column of the rows, like any other.

    If something without rows uses it too, the model is left to be refused for its lack of sites.
    """
    description = _renamed_by(description, SITE_COLUMN, "site")  # if built from another model
    rowless = [x for x in description.written if not x._takes_rows or x._is_series]
    if description.sites or len(rowless) == len(description.written):
        return description
    roots: list[Node] = [*description.processes, *nodes_in(description.initial), *rowless]
    roots += [x for x in walk([description]) if is_op(x, "total", "origin", "destination")]
    if any("site" in x.by for x in find(Unknown, roots)):
        return description
    return _renamed_by(description, "site", SITE_COLUMN)


def _renamed_by(description: Description, old: str, new: str) -> Description:
    def rule(node: Node) -> Node:
        if isinstance(node, Unknown) and old in node.by:
            return node._replace(by=[*(x for x in node.by if x != old), new])
        return node

    return rewrite(description, rule)


def on_own_rows(node: Node, of: str, columns: Collection[str], model: Description) -> Any:
    """A user's quantity, with these columns taken from the rows of a data set.

    A mean or an sd that the model also takes by year stays yearly, so that a slope has one scale.
    """
    series = [x for x in model.observations if x._is_series]
    yearly = set(find(Summary, [*model.processes, *nodes_in(model.initial), *series]))

    def rule(part: Node) -> Node:
        if isinstance(part, IsLabel):
            return RowColumn(part.column, of, part.label)
        own = isinstance(part, Column) and not part.lag and part.name in columns
        return RowColumn(part.name, of) if own else part  # type: ignore[attr-defined]

    return rewrite(node, rule, lambda part: part in yearly or _is_closed(part))


def own_columns(description: Description, data: "Data | None") -> OwnColumns:
    """The columns that each observation takes from its own rows.

    Only the data can say. Without them, an observation that is always of rows takes those that
    nothing else in the model uses or names. It can read a yearly one by row too, so the program
    is mostly the same with and without the data.
    """
    found, laws = {}, missing_laws([description])
    for item in (x for x in description.observations if x._takes_rows):
        used, own = _columns(item._children, _is_closed), set[str]()
        if item._always_rows and used:
            others = [x for x in description.observations if not x._always_rows]
            kept: list[Node] = [*description.processes, *nodes_in(description.initial), *others]
            kept += [*find(Named, [description]), *(find(Summary, [item]) if data else ())]
            own = used - _columns(kept) - set(laws)  # a yearly gap is one unknown for all rows
        if data is not None and used:
            own |= item._own_columns(data, used)
            if more := _columns((laws[name] for name in own & set(laws)), _is_closed):
                own |= item._own_columns(data, more)
        if own or (data is not None and _needs_rows(item, data, description.sites)):
            found[item] = frozenset(own)
    return found


def _needs_rows(item: Observation, data: "Data", sites: tuple[str, ...] | None) -> bool:
    """Whether it says so, or has a covariate by site that only its rows can choose from."""
    from popssm.data.table import SITE_NAMES

    if item._needs_rows(data):
        return True
    if not sites or item._always_rows or "site" in item._varies:
        return False
    used = _columns(item._children, lambda x: _is_closed(x) or isinstance(x, Summary))
    for name in used:
        with suppress(DataError):  # no yearly series: it is the rows' own, or by week
            if data._series(name, sites).by_site:
                break
    else:
        return False
    return bool(item._own_columns(data, set(SITE_NAMES)))


def missing_columns(
    description: Description, own: OwnColumns, complete: Collection[str]
) -> dict[str, Missing]:
    """Each column with `missing=`, and its distribution as the rows that hold the column read it.

    A yearly column's years stand for rows, so that a lag can reach back before the first census.
    """
    found, laws = {}, missing_laws([description])
    for name in (x.name for x in walk([description]) if isinstance(x, Unknown | Named)):
        if name in laws:
            raise ModelError(
                f"The gaps of the column {name!r} are reported under its name, which a parameter "
                "or a named expression has too. Give that one another."
            )
    for name, law in laws.items():
        if item := next((x for x in own if name in own[x]), None):
            law = on_own_rows(
                law, item._name_among(description.observations), own[item], description
            )
        else:
            summaries = {x: x for x in find(Summary, [law])}
            columns = (x for x in walk([law], _is_closed) if isinstance(x, Column) and not x.lag)
            law = substitute(law, summaries | {x: RowColumn(x.name, name) for x in columns})
        found[name] = Missing(law, item is not None, name in complete)
    return found


def families(nodes: Iterable[Node]) -> dict[str, str]:
    """For each unknown with levels, the first of those that must have the same levels.

    They are those in one prior or in one named expression.
    """
    first: dict[str, str] = {}
    for node in nodes:
        if isinstance(node, Unknown | Named) and "level" in node._dims:
            members = with_levels([node, *node._children])
            heads = {first.setdefault(x.name, x.name) for x in members}
            head = next(name for name in first if name in heads)
            first = {name: head if old in heads else old for name, old in first.items()}
    return first


def _is_closed(node: Node) -> bool:
    """Whether the columns within it stay yearly, as those of a prior or of a pick do."""
    opened = isinstance(node, Distribution | Named | Condition | Summary)
    return not (opened or is_op(node, *ELEMENTWISE))


def _columns(roots: Iterable[Node], stop: Any = lambda node: False) -> set[str]:
    columns = (x for x in walk(roots, stop) if isinstance(x, Column))
    return {x.name for x in columns if not x.lag and x.name != "year"}

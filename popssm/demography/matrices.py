"""Projection matrices: the expected step from one census to the next, per animal.

The matrix A at abundance n gives E[next n] = A n, plus any inflow that does not depend on n. So
rates keep their values however they depend on abundance, and a flow that is given as a number,
such as stock-recruitment or a catch, is divided among the animals that it comes from.
"""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from popssm.data.data import Data, checked_data
from popssm.errors import ModelError, listed, unknown
from popssm.language.expressions import ZERO, Apply, Expr, Named, Pick, apply, is_op
from popssm.language.node import Node, find, rewrite, walk
from popssm.language.operations import Array
from popssm.language.parameters import Param, Unknown
from popssm.numeric.problem import year_range
from popssm.numeric.scope import Frame, Scope
from popssm.options import whole_number
from popssm.results.params import filled, require_values, to_values
from popssm.simulation.simulate import aligned, is_given, laid_out
from popssm.steps.cycle import LifeCycle
from popssm.steps.derivatives import JacobianBlock, jacobian
from popssm.steps.flows import Collapse, Count, Covariate, Flow, Local, Scatter, State, Tally, tally
from popssm.steps.ranges import is_data

_LINEAR = ("add", "subtract", "negate", "total", "by_site")


class Projection:
    """The entries of a life cycle's matrix, as expressions.

    Its `slots` are the stages, then any lagged stages that give rise to animals.
    """

    def __init__(self, cycle: LifeCycle) -> None:
        if not cycle.stages:
            raise ModelError("This model has no stages, so it has no projection matrix.")
        self.n_sites = cycle.n_sites
        slots = [slot for slot in cycle.step if isinstance(slot, State)]
        outputs = rewrite([cycle.step[slot] for slot in slots], _per_animal)
        rows = dict(zip(slots, jacobian(outputs, slots, cycle.sites, hold_rates=True), strict=True))
        sources = {source for state in cycle.states for source in rows[state]}
        lagged = [x for x in slots if x in sources and x.lag]
        self.slots = [
            slot
            for slot in slots
            if not slot.lag or any(x.stage == slot.stage and x.lag >= slot.lag for x in lagged)
        ]
        position: dict[Count, int] = {slot: index for index, slot in enumerate(self.slots)}
        self.entries: dict[tuple[int, int], JacobianBlock] = {
            (position[slot], position[source]): slope
            for slot in self.slots
            for source, slope in rows[slot].items()
        }
        self.terms: list[Expr] = [term for slope in self.entries.values() for term in slope]

    def matrices(self, scope: Scope, years: slice = slice(None), mean: bool = False) -> Array:
        """(draw, year, to, from), site-major. With `mean`, their average over the years."""

        def value(term: Expr) -> Array:
            found = scope(term)
            found = found[:, years] if found.shape[1] > 1 else found
            return found.mean(1, keepdims=True) if mean else found

        sites, size = self.n_sites, len(self.slots)
        blocks = {
            place: value(own) * np.eye(sites) + (0 if cross == ZERO else value(cross))
            for place, (own, cross) in self.entries.items()
        }
        lead = np.broadcast_shapes((1, 1), *(block.shape[:2] for block in blocks.values()))
        matrix = np.zeros((*lead, sites, size, sites, size))
        for (row, column), block in blocks.items():
            matrix[:, :, :, row, :, column] = block
        return matrix.reshape(*lead, sites * size, sites * size)


def proportional(expr: Expr) -> bool:
    """Whether an expression is a number of animals, or a multiple or a sum of such numbers."""
    if not expr._stateful or (isinstance(expr, Local) and expr.rate):
        return False
    if isinstance(expr, Named | Local | Pick | Collapse):
        return proportional(expr.expr)
    if not isinstance(expr, Apply):
        return True
    if expr.op in ("multiply", "divide"):
        a, b = map(proportional, expr.args)
        return a or b if expr.op == "multiply" else a and not b
    return expr.op in _LINEAR and all(proportional(arg) or arg == ZERO for arg in expr.args)


def _per_animal(node: Node) -> Node:
    if not isinstance(node, Flow) or isinstance(node.law, Scatter):
        return node
    return node._replace(law=_linear(node.mean))


def _held(expr: Expr) -> Expr:
    return Local(expr, "rate", rate=True)


def _linear(expr: Expr) -> Expr:
    """The same value, as rates that are held times numbers of animals."""
    if not expr._stateful or isinstance(expr, Tally | Count) or getattr(expr, "rate", False):
        return expr
    if isinstance(expr, Named | Local | Pick | Collapse) or is_op(expr, *_LINEAR):
        return expr._map(_linear)
    if isinstance(expr, Apply) and expr.op in ("multiply", "divide"):
        pairs = [expr.args, expr.args[::-1]] if expr.op == "multiply" else [expr.args]
        for animals, rate in pairs:
            if proportional(animals) or not rate._stateful:
                return apply(expr.op, _linear(animals), _held(rate))
    if isinstance(expr, Apply) and expr.op == "maximum" and expr.args[1] == ZERO:
        return _linear(expr.args[0])  # the floor under a draw
    parts = walk([expr], lambda part: isinstance(part, Tally))
    tallies = [part for part in parts if isinstance(part, Tally)]
    bound = expr.args[1] if isinstance(expr, Apply) and expr.op == "minimum" else None
    animals = bound if isinstance(bound, Tally) else tally(tallies)
    return _held(apply("share", expr, animals)) * animals


def projection_matrix(
    cycle: LifeCycle, params: Any, abundance: Any, year: int | None, data: Data | None
) -> pd.DataFrame:
    projection, params = Projection(cycle), {} if params is None else params
    nodes = walk(projection.terms, lambda node: isinstance(node, Unknown))
    years, position = _years(cycle, params, year, None if data is None else checked_data(data))
    yearly = [x.name for x in nodes if isinstance(x, Covariate) and _dated(x, cycle, data)]
    if yearly and year is None:
        raise ModelError(f"The matrix depends on {listed(dict.fromkeys(yearly))}. Give year=.")
    now = (np.arange(len(years)) == position)[:, None]
    uses = [(x, now) for x in nodes if not x._children or isinstance(x, Pick | Collapse)]
    frame, _ = laid_out(cycle, years, 0, len(years) - 1, data, [u for u in uses if is_data(u[0])])
    values = to_values(frame, params)
    _complete(frame, values, [x for x in nodes if isinstance(x, Unknown)], position, year is None)
    states: dict[Count, Array] = {}
    if abundance is not None:
        given = _abundance(cycle, abundance)
        states = {slot: given[slot.stage] for slot in cycle.step if isinstance(slot, State)}
    used = [x for x in nodes if isinstance(x, State)]
    if missing := [x.stage for x in used if np.isnan(states.get(x, np.nan)).any()]:
        raise ModelError(
            f"The rates depend on the abundance of {listed(dict.fromkeys(missing))}. Give it as "
            f"abundance={{{missing[0]!r}: ...}}, or one number for every stage."
        )
    matrix = projection.matrices(Scope(frame, values).at(position, states))[0, 0]
    if not np.isfinite(matrix).all():
        raise ModelError("A rate is undefined at these values of the parameters and abundance.")
    labels = [slot.label for slot in projection.slots]
    index = pd.Index(labels, name="stage")
    if cycle.sites:
        index = pd.MultiIndex.from_product([cycle.sites, labels], names=["site", "stage"])
    return pd.DataFrame(matrix, index=index, columns=index)


def _dated(column: Covariate, cycle: LifeCycle, data: Data | None) -> bool:
    if column.name == "year" or data is None:
        return column.name == "year"
    return data._series(column.name, cycle.sites).years is not None


def _years(
    cycle: LifeCycle, params: Any, year: int | None, data: Data | None
) -> tuple[np.ndarray, int]:
    """Years that cover the data, the labels in `params` and `year`, and the position of that."""
    named = [*_years_named(cycle, params)]
    named += [int(x.key) for x in find(Pick, cycle.step.values()) if x._dim == "year"]
    if problem := aligned(cycle, data):
        named += problem.years[[0, -1]].tolist()
    elif data is not None and data.start is not None:
        named += [data.start, data.end or data.start]
    if not problem and hasattr(params, "get"):
        lists = [params.get(x.name) for x in cycle.unknowns if "year" in x.by]
        lengths = [len(x) for x in lists if isinstance(x, list | tuple | np.ndarray)]
        start = min(named, default=1)
        named += [year for n in lengths for year in (start, start + n - 1)]
    year = min(named, default=1) if year is None else whole_number(year, "year=")
    years = year_range(min([year, *named]), max([year, *named]))
    return years, year - int(years[0])


def _years_named(cycle: LifeCycle, params: Any) -> Iterator[int]:
    yearly = [x.name for x in cycle.unknowns if "year" in x.by]
    for key, value in params.items() if hasattr(params, "items") else ():
        if key in yearly and hasattr(value, "items"):
            yield from (int(k) for k, _ in value.items() if re.fullmatch(r"-?\d+", str(k)))
        for name in yearly:
            if found := re.match(rf"{re.escape(name)}\[(-?\d+)[],]", str(key)):
                yield int(found[1])


def _complete(
    frame: Frame, values: dict[str, Array], unknowns: list[Unknown], position: int, typical: bool
) -> None:
    """Set random effects to zero unless given, and refuse parameters that have no value."""
    missing = []
    for node in unknowns:
        value = values.get(node.name, np.full((1, *frame.shape(node)), np.nan))
        varies = not np.array_equal(value, value[:, :1].repeat(value.shape[1], 1), equal_nan=True)
        if not isinstance(node, Param):
            values[node.name] = np.nan_to_num(value) * (not (typical and varies))
        elif typical and varies:
            raise ModelError(f"{node.name!r} differs between years. Give year=, or one value.")
        elif value.shape[1] > 1 and node.name in values:
            if np.isnan(value[:, position]).any():
                label = f"{node.name}[{frame.years[position]}]"
                raise ModelError(f"The parameters give no value for {label!r}.")
        elif not is_given(frame, values, node) or np.isnan(value).any():
            missing.append(node)
            values.pop(node.name, None)
    require_values(frame, values, missing)


def _abundance(cycle: LifeCycle, abundance: Any) -> Mapping[str, Array]:
    """A number, a list or a mapping by stage and then by site, or one census of a simulation."""
    coords: dict[str, Any] = {
        "stage": cycle.stages,
        **({"site": cycle.sites} if cycle.sites else {}),
    }
    if hasattr(abundance, "to_series"):
        abundance = abundance.to_series()
    if isinstance(abundance, pd.Series) and abundance.index.nlevels == 2:
        if "stage" not in abundance.index.names:
            raise ModelError(unknown("level of abundance=", "stage", abundance.index.names))
        abundance = abundance.unstack("stage")
    sizes = filled(abundance, coords, "abundance")
    return {
        stage: np.reshape(x, (1, 1, 1, -1)) for stage, x in zip(cycle.stages, sizes, strict=True)
    }

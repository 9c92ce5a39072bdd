"""What only the readable program outputs: `N`, and the named expressions that it has no use for."""

from typing import TYPE_CHECKING, Any

import numpy as np

from popssm.language.expressions import Expr, Pick
from popssm.language.node import Node, find, substitute, walk
from popssm.language.parameters import Unknown
from popssm.stan.code import PAIR, REAL, ROW
from popssm.stan.printer import STEPS, YEARS, Printer, View
from popssm.stan.program import Program, shape_of
from popssm.steps.flows import Carried, Count, Covariate

if TYPE_CHECKING:
    from popssm.numeric.problem import Problem


class AfterwardsPrinter(Printer):
    """Prints a generated quantity, and adds nothing to the work of a gradient."""

    def _is_variable(self, node: Node, view: View) -> bool:
        return self.program.holds(node)


def add_outputs(program: Program) -> None:
    cycle = program.cycle
    if cycle.stages:
        stages = [program.states[state] for state in cycle.states]
        program.add(
            "abundance.stan.j2", name=program.names.of("N", "N", "abundance"), stages=stages
        )
    waiting = {name: x for name, x in cycle.named.items() if not program.holds(x)}
    program.add("named.stan.j2", named=[_named(program, *item) for item in waiting.items()])


def _named(program: Program, name: str, node: Expr) -> dict[str, Any]:
    yearly, stan_name = "year" in node._dims, program.names["user", name]
    rows, shape = program.rows_within(node.expr), shape_of(node)  # type: ignore[attr-defined]
    leaves = walk([node], lambda x: isinstance(x, Count))
    first, last = (program.first, program.last) if node._stateful else ("1", YEARS)
    if any(isinstance(x, Carried) for x in leaves):
        rows, last = STEPS, f"{last} - 1"
    elif rows == STEPS:
        last = STEPS if last == YEARS else f"min({last}, {STEPS})"
    printer = AfterwardsPrinter(program, View(year="t"), inline=True)
    context = {"name": stan_name, "title": name, "yearly": yearly, "rows": rows, "shape": shape}
    if "part" in node._dims:
        printer.view = View(year="t", site="j")
        context["parts"] = [printer(part, name) for part in _parts(node)]
    else:
        context["value"] = printer(node, name, PAIR if shape == PAIR else shape & ROW or REAL)
        if not (yearly and shape == PAIR):
            program.keep(node, stan_name, rows)
    columns = [x for x in leaves if isinstance(x, Covariate)] if yearly else []

    def known(problem: "Problem") -> np.ndarray:
        blank = sum(np.isnan(problem.inputs[x]).any((0, 2, 3)) for x in columns)
        return np.broadcast_to(blank == 0, len(problem.years)).astype(int)

    flags = columns and program.supply(f"{name}_known", known)
    context["twice"] = node in walk(program.cycle.fitted)
    return {**context, "first": first, "last": last, "known": flags}


def _parts(node: Expr) -> list[Expr]:
    """An expression of whole simplexes, as one for each of their parts."""
    wholes = [x for x in find(Unknown, [node]) if "part" in x._dims]
    picks = {x: x for x in find(Pick, [node]) if x._dim == "part"}
    return [
        substitute(node, picks | {whole: Pick(whole, part) for whole in wholes})
        for part in range(wholes[0]._parts)
    ]

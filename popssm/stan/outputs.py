"""What only the readable program outputs: `N`, and the named expressions that it has no use for."""

from typing import TYPE_CHECKING, Any

import numpy as np

from popssm.language.expressions import Expr, Named, Pick
from popssm.language.node import Node, find, rewrite, substitute, walk
from popssm.language.parameters import Unknown
from popssm.stan import levels
from popssm.stan.code import PAIR, REAL, ROW
from popssm.stan.printer import STEPS, YEARS, Printer, Term, View
from popssm.stan.program import Program, shape_of
from popssm.steps.flows import Carried, Count, Covariate
from popssm.steps.rows import is_row_leaf, row_leaves, with_levels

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
    levelled = with_levels([node])
    terms: dict[Node, Node] = {x: Term(x.name, False) for x in levelled}
    plain = [x for x in row_leaves([node]) if x not in terms] if terms else [node.expr]  # type: ignore[attr-defined]
    known_for = [
        *map(program.rows_within, plain),
        *(levels.years_of(program.cycle, x) for x in levelled),
    ]
    rows, shape = STEPS if STEPS in known_for else YEARS, shape_of(node)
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
    elif levelled:
        printer.view = View(year="t", site="j")
        printer.bound |= {terms[x]: levels.element(program, x) for x in levelled}
        one = rewrite(node, lambda x: terms.get(x, _unnamed(x)), is_row_leaf)
        context |= {"shape": node._dims, "levels": levels.count_of(program, levelled[0])}
        context["value"] = printer(one, name)
    else:
        context["value"] = printer(node, name, PAIR if shape == PAIR else shape & ROW or REAL)
        if not (yearly and shape == PAIR):
            program.keep(node, stan_name, rows)
    columns = [x for x in leaves if isinstance(x, Covariate)] if yearly else []

    def known(problem: "Problem") -> np.ndarray:
        gaps = (
            np.isnan(problem.inputs[x][0, :, 0]) & (problem.gap_positions(x) < 0) for x in columns
        )
        blank = sum(x.any(1) for x in gaps)
        return np.broadcast_to(blank == 0, len(problem.years)).astype(int)

    flags = columns and program.supply(f"{name}_known", known)
    context["twice"] = node in walk(program.cycle.fitted)
    return {**context, "first": first, "last": last, "known": flags}


def _unnamed(node: Any) -> Any:
    """A name that holds a term of one level is written out."""
    return node.expr if isinstance(node, Named) and find(Term, [node]) else node


def _parts(node: Expr) -> list[Expr]:
    """An expression of whole simplexes, as one for each of their parts."""
    wholes = [x for x in find(Unknown, [node]) if "part" in x._dims]
    picks = {x: x for x in find(Pick, [node]) if x._dim == "part"}
    return [
        substitute(node, picks | {whole: Pick(whole, part) for whole in wholes})
        for part in range(wholes[0]._parts)
    ]

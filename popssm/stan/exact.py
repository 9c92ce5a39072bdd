"""The population of the `exact` program: the forward algorithm over whole animals.

The program holds the laws of the flows and the surveys. Which cells its tables have depends on the
bounds, and so comes as data: new data and new bounds never recompile.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from popssm.language.distribution import Distribution
from popssm.language.distributions import HalfNormal
from popssm.language.expressions import Expr
from popssm.language.operations import Array
from popssm.likelihood import TimeSeries
from popssm.numeric.problem import Problem
from popssm.numeric.scope import Scope
from popssm.numeric.simulate import as_animals
from popssm.numeric.sums.cells import Cases, Regrouping, Route, Widening, cells_of
from popssm.numeric.sums.forward import given_cases
from popssm.stan.code import COLUMN, REAL, Code
from popssm.stan.exact_paths import add_paths
from popssm.stan.exact_rows import rows_by_case
from popssm.stan.kalman.filtering import range_checks, series_data
from popssm.stan.laws import LawPrinter
from popssm.stan.printer import Printer, View
from popssm.stan.program import Program
from popssm.steps.cycle import among
from popssm.steps.flows import terms_of
from popssm.steps.singular import TRACE
from popssm.steps.sums import Passage, numbers_in, other_dims, passages

# Keeps a rate defined where there are no animals for it to act on.
_NUDGE = 1e-10
_LONGEST = 16  # of the names that many others are made from


@dataclass(frozen=True)
class _Law:
    """A law as Stan, for each case of the numbers that it reads."""

    law: Distribution | Expr
    size: str  # the number of cases
    numbers: list[tuple[str, Expr]]
    args: list[str]  # vectors by case
    names: list[str]  # for those, where they are needed one case at a time
    ends: list[str | None]  # of its support
    halved: bool
    terms: Callable[[str], str] | None = None  # the chances of one value, if Stan lacks the law
    table: Callable[[str, str, bool], str] | None = None  # and of so many


def add_exact(program: Program) -> None:
    passages(program.cycle)  # which refuses what cannot be summed
    sums = _sums(program) if program.cycle.surveyed else {}
    if sums:
        program.add("exact/likelihood.stan.j2", **sums)
    if program.readable:
        add_paths(program, sums)


def _sums(program: Program) -> dict[str, Any]:
    cycle = program.cycle
    opening, step = passages(cycle)
    rates = [x for x in among(cycle.unguarded_rates, step.outputs.values()) if not x.expr._stateful]
    now = program.printer(View(year="t", site="j" if cycle.sites else None), inline=True)
    first = program.first
    return {
        "size": program.supply("n_cells", lambda p: len(cells_of(p).step.to_census.sources)),
        "table": program.names.new("chance"),
        "total": program.names.new("total_chance"),
        "start": _route(program, opening, "first_census", lambda p: cells_of(p).start, first),
        "step": _route(program, step, "next_census", lambda p: cells_of(p).step, "t"),
        "surveys": [_survey(program, survey) for survey in cycle.counts],
        "rows": [rows_by_case(program, rows) for rows in cycle.count_rows],
        "checks": range_checks(now, rates),
    }


def _law(
    program: Program,
    law: Distribution | Expr,
    stem: str,
    year: str,
    get: Callable[[Problem], Cases],
) -> _Law:
    size = program.supply(f"n_{stem}_cases", lambda p: get(p).size)
    if not isinstance(law, Distribution):
        return _Law(law, size, [], [], [], [], False)
    view = View(size, year, "j" if program.cycle.sites else None)
    printer: Printer = program.printer(view, inline=True)
    numbers, nudge = [], _NUDGE if law._native else TRACE
    for number in numbers_in([law]):
        wish = f"{stem}_given_{'_'.join(term.label for term in terms_of(number))}"
        name = program.supply(wish, lambda p, x=number: get(p).numbers[x] + nudge)  # type: ignore[misc]
        printer.bound[number] = Code(name, COLUMN)
        numbers.append((name, number))
    if not law._native:
        return _by_terms(law, size, numbers, lambda arg: printer(arg, stem, COLUMN))
    args = [printer(arg, stem, COLUMN).text for arg in law._stan_args()]
    ends = [None if x is None else _each(printer(x, stem)) for x in law._support]
    roles = ["mean"] * isinstance(law, HalfNormal) + list(law._rules)
    names = [program.names.new(f"{stem}_{role}") for role in roles]
    return _Law(law, size, numbers, args, names, ends, isinstance(law, HalfNormal))


def _by_terms(
    law: Distribution, size: str, numbers: list[tuple[str, Expr]], show: Callable[[Expr], Code]
) -> _Law:
    args = {arg: show(arg) for arg in law._args}  # now, as printing may declare variables

    def terms(value: str) -> str:
        values = f"rep_vector({value}, {size})"
        return f"exp({LawPrinter(law, args.__getitem__, values, size).log_lik()})"

    def table(values: str, count: str, positive: bool) -> str:
        def across(arg: Expr) -> Code:
            return Code(f"to_vector(rep_matrix({args[arg]}, {count}))", COLUMN)

        k = f"to_vector(rep_matrix({values}', {size}))"
        code = LawPrinter(law, across, k, f"{size} * {count}")
        if law._discrete:
            logs = code.log_lik()
        elif positive:
            above = code.log_mass(f"rep_vector(0, {code.size})")
            logs = f"{code.log_mass(f'fmax({k} - 0.5, 0)', f'{k} + 0.5')} - {above}"
        else:
            logs = code.log_mass(f"{k} - 0.5", f"{k} + 0.5")
        return f"to_matrix(exp({logs}), {size}, {count})"

    return _Law(law, size, numbers, [], [], [], False, terms, table)


def _each(value: Code) -> str:
    return value.index("i", REAL).text if value.shape else value.tight()


def _regrouping(
    program: Program, stem: str, get: Callable[[Problem], Regrouping]
) -> dict[str, str]:
    return {
        "size": program.supply(f"n_{stem}_cells", lambda p: len(get(p).sources)),
        "count": program.supply(f"n_{stem}_from", lambda p: get(p).sources.size),
        "sources": program.supply(f"{stem}_from", lambda p: get(p).sources.T.ravel() + 1),
    }


def _route(
    program: Program, passage: Passage, stem: str, get: Callable[[Problem], Route], year: str
) -> dict[str, Any]:
    draws = [
        _draw(program, passage, i, lambda p, i=i: get(p).widenings[i], year)  # type: ignore[misc]
        for i in range(len(passage.draws))
    ]
    return {"draws": draws, "regroup": _regrouping(program, stem, lambda p: get(p).to_census)}


def _draw(
    program: Program, passage: Passage, i: int, get: Callable[[Problem], Widening], year: str
) -> dict[str, Any]:
    draw = passage.draws[i]
    flow = draw.flow
    stem = program.names.new(
        flow.title if len(flow.title) <= _LONGEST else flow.title.split("_")[-1]
    )
    law = _law(program, flow.law, stem, year, lambda p: get(p).cases)

    def amounts(problem: Problem) -> Array:
        """As (year, site, case). A blank lies in a year that does not use it."""
        cases, whole, yearly = get(problem).cases, Scope(problem, {}), []
        for t in range(len(problem.years)):
            scope = given_cases(whole, t, cases)
            found = as_animals(flow, scope, scope(flow.mean))
            yearly.append(np.broadcast_to(found, (cases.size, 1, 1, 1, problem.n_sites)))
        return np.nan_to_num(np.array(yearly)[:, :, 0, 0, 0]).swapaxes(1, 2)

    certain = not isinstance(flow.law, Distribution)
    return {
        "name": stem,
        "flow": flow,
        "owner": program.cycle.owner(flow),
        "summed": draw.summed,
        "law": law,
        "year": year,
        "varies": other_dims(flow.law),
        "amounts": certain and program.supply(f"{stem}_amounts", amounts),
        "regroup": _regrouping(program, stem, lambda p: get(p).regroup),
        "rest": program.supply(f"n_{stem}_rows", lambda p: get(p).rest),
        "count": program.supply(f"n_{stem}_values", lambda p: len(get(p).values)),
        "numbers": program.supply(f"{stem}_values", lambda p: get(p).values),
        "case": draw.summed or program.supply(f"{stem}_case", lambda p: get(p).cases.of_cell + 1),
        "chances": program.names.new(f"{stem}_chances"),
    }


def _survey(program: Program, survey: TimeSeries) -> dict[str, Any]:
    def get(problem: Problem) -> Cases:
        return cells_of(problem).surveys[survey]

    if program.readable:
        own = program.series_names(survey)
        values, seen, by_site = own.values, own.at, bool(own.site)
    else:
        values, seen, by_site = series_data(program, survey, filler=0.0)
    return {
        "survey": survey,
        "name": values,
        "seen": seen,
        "by_site": by_site,
        "law": _law(program, survey.distribution, values, "t", get),
        "case": program.supply(f"{values}_case", lambda p: get(p).of_cell + 1),
        "chances": program.names.new(f"{values}_chances"),
    }

"""Unknowns with levels in Stan. Each is one vector: by site, within that by level, then by year."""

from typing import TYPE_CHECKING, Any

import numpy as np

from popssm.language.expressions import Pick
from popssm.language.parameters import Unknown
from popssm.stan.code import COLUMN, REAL, ROW, TABLE, Code, call
from popssm.stan.printer import STEPS, YEARS

if TYPE_CHECKING:
    from popssm.numeric.problem import Problem
    from popssm.stan.program import Program


def size_of(program: "Program", unknown: Unknown) -> str:
    """The name of its length, which the unknowns of one family and one shape share."""
    key = "size", program.cycle.families[unknown.name], unknown.by, _years_of(program, unknown)
    name = program.names.of(key, f"n_{'_'.join(unknown.by)}", f"n_{unknown.name}")
    if name not in program.suppliers:
        program.suppliers[name] = lambda p: int(np.prod(_lengths(program, p, unknown)))
        program.sizes[name] = f"number of values by {' and '.join(unknown.by)}"
    return name


def flat_position(
    program: "Program", problem: "Problem", unknown: Unknown, level: Any, year: Any, site: Any
) -> np.ndarray:
    """Counted from zero. A year or a site that the unknown does not vary by is passed over."""
    years, levels, _ = _lengths(program, problem, unknown)
    year, site = year * ("year" in unknown.by), site * ("site" in unknown.by)
    return np.asarray((site * levels + level) * years + year)


def picked(program: "Program", pick: Pick) -> tuple[Code, str]:
    """One level, by year and by site if the unknown is, and its number of years."""
    unknown: Any = pick.expr
    shape, rows = pick._dims & TABLE, _years_of(program, unknown) or YEARS

    def positions(problem: "Problem") -> Any:
        years, _, sites = _lengths(program, problem, unknown)
        level = problem.cycle.level_of(pick)
        found = flat_position(
            program, problem, unknown, level, np.arange(years), np.arange(sites)[:, None]
        )
        return found.ravel() + 1 if shape else int(found.item()) + 1

    at = program.supply(f"{unknown.name}_{pick.key}_at", positions)
    lengths = {COLUMN: rows, ROW: "n_sites", TABLE: f"({rows}) * n_sites"}
    kind = f"array[{lengths[shape]}] int<lower=1>" if shape else "int<lower=1>"
    program.add("levels.stan.j2", kind=kind, name=at, note=f"position of {pick!r}")
    value = Code(f"{program.names['user', unknown.name]}[{at}]", COLUMN if shape else REAL)
    if shape == TABLE:
        return call("to_matrix", TABLE, value, rows, "n_sites"), rows
    return (call("to_row_vector", ROW, value) if shape == ROW else value), rows


def _years_of(program: "Program", unknown: Unknown) -> str | None:
    if "year" not in unknown.by:
        return None
    return YEARS if unknown in program.cycle.at_census else STEPS


def _lengths(program: "Program", problem: "Problem", unknown: Unknown) -> tuple[int, int, int]:
    years, levels, sites = problem.shape(unknown)
    return years - (_years_of(program, unknown) == STEPS), levels, sites

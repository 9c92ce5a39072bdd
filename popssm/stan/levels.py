"""Unknowns with levels in Stan. Each is one vector: by site, within that by level, then by year."""

from typing import TYPE_CHECKING, Any

import numpy as np

from popssm.language.expressions import Pick
from popssm.language.parameters import RandomWalk, Unknown
from popssm.stan.code import COLUMN, REAL, ROW, TABLE, Code, call
from popssm.stan.printer import STEPS, YEARS
from popssm.steps.cycle import LifeCycle

if TYPE_CHECKING:
    from popssm.numeric.problem import Problem
    from popssm.stan.program import Program


def size_of(program: "Program", unknown: Unknown) -> str:
    """The name of its length, which the unknowns of one family and one shape share."""
    key = "size", program.cycle.families[unknown.name], unknown.by, years_of(program.cycle, unknown)
    name = program.names.of(key, f"n_{'_'.join(unknown.by)}", f"n_{unknown.name}")
    if name not in program.suppliers:
        program.suppliers[name] = lambda p: int(np.prod(lengths(p, unknown)))
        program.sizes[name] = f"number of values by {' and '.join(unknown.by)}"
    return name


def flat_position(
    problem: "Problem", unknown: Unknown, level: Any, year: Any, site: Any
) -> np.ndarray:
    """Counted from zero. A year or a site that the unknown does not vary by is passed over."""
    years, levels, _ = lengths(problem, unknown)
    year, site = year * ("year" in unknown.by), site * ("site" in unknown.by)
    return np.asarray((site * levels + level) * years + year)


def from_flat(problem: "Problem", unknown: Unknown, draws: np.ndarray) -> np.ndarray:
    """Draws of its vector on the frame's axes, with NaN for a last year that it lacks."""
    years, levels, sites = lengths(problem, unknown)
    laid = np.full((len(draws), *problem.shape(unknown)), np.nan)
    laid[:, :years] = draws.reshape(len(draws), sites, levels, years).transpose(0, 3, 2, 1)
    return laid


def count_of(program: "Program", unknown: Unknown) -> str:
    """The name of its number of levels."""
    if unknown.by == unknown._factors:
        return size_of(program, unknown)
    key, columns = (
        ("size", program.cycle.families[unknown.name], unknown._factors, None),
        unknown._factors,
    )
    name = program.names.of(key, f"n_{'_'.join(columns)}", f"n_{unknown.name}_levels")
    if name not in program.suppliers:
        program.suppliers[name] = lambda p: lengths(p, unknown)[1]
        program.sizes[name] = f"number of values by {' and '.join(columns)}"
    return name


def series_of(program: "Program", unknown: Unknown) -> tuple[str, str]:
    """How many years each of its series has, less a walk's first, and how many series there are."""
    years = STEPS if isinstance(unknown, RandomWalk) else years_of(program.cycle, unknown) or "1"
    return years, count_of(program, unknown) + " * n_sites" * ("site" in unknown.by)


def element(program: "Program", unknown: Unknown) -> Code:
    """Its value in year t, level k and site j."""
    at = f"(j - 1) * {count_of(program, unknown)} + k" if "site" in unknown.by else "k"
    if years := years_of(program.cycle, unknown):
        at = f"({at} - 1) * {years if years == YEARS else f'({years})'} + t"
    return Code(f"{program.names['user', unknown.name]}[{at}]")


def picked(program: "Program", pick: Pick) -> tuple[Code, str]:
    """One level, by year and by site if the unknown is, and its number of years."""
    unknown: Any = pick.expr
    shape, rows = pick._dims & TABLE, years_of(program.cycle, unknown) or YEARS

    def positions(problem: "Problem") -> Any:
        years, _, sites = lengths(problem, unknown)
        level = problem.cycle.level_of(pick)
        found = flat_position(problem, unknown, level, np.arange(years), np.arange(sites)[:, None])
        return found.ravel() + 1 if shape else int(found.item()) + 1

    at = program.names.of(("position", pick), f"{unknown.name}_{pick.key}_at")
    sizes = {COLUMN: rows, ROW: "n_sites", TABLE: f"({rows}) * n_sites"}
    kind = f"array[{sizes[shape]}] int<lower=1>" if shape else "int<lower=1>"
    if at not in program.suppliers:
        program.suppliers[at] = positions
        program.add("levels.stan.j2", kind=kind, name=at, note=f"position of {pick!r}")
    value = Code(f"{program.names['user', unknown.name]}[{at}]", COLUMN if shape else REAL)
    if shape == TABLE:
        return call("to_matrix", TABLE, value, rows, "n_sites"), rows
    return (call("to_row_vector", ROW, value) if shape == ROW else value), rows


def years_of(cycle: LifeCycle, unknown: Unknown) -> str | None:
    if "year" not in unknown.by:
        return None
    return YEARS if unknown in cycle.at_census or isinstance(unknown, RandomWalk) else STEPS


def lengths(problem: "Problem", unknown: Unknown) -> tuple[int, int, int]:
    years, levels, sites = problem.shape(unknown)
    return years - (years_of(problem.cycle, unknown) == STEPS), levels, sites

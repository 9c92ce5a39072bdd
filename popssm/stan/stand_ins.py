"""What a Kalman program needs beside the filter, where yearly totals stand in for rows."""

from collections.abc import Callable
from typing import Any

import numpy as np

from popssm.numeric.problem import Problem
from popssm.stan.assembly import identifiers
from popssm.stan.printer import View
from popssm.stan.program import Program
from popssm.yearly_rows import Remainder, YearlyRows


def add_stand_ins(program: Program, rows: YearlyRows) -> None:
    series = [(x, program.series_names(x)) for x in rows.stand_ins if program.readable]
    rest = rows.remainder and _remainder(program, rows, rows.remainder)
    program.add("stand_ins.stan.j2", label=rows.label, series=series, rest=rest)


def _remainder(program: Program, rows: YearlyRows, remainder: Remainder) -> dict[str, Any]:
    def supply(wish: str, of: Callable[[Problem, np.ndarray, np.ndarray], Any]) -> str:
        def supplier(problem: Problem) -> Any:
            repeats = rows.totals(problem).repeats
            return of(problem, *(x.repeat(repeats[repeats > 0]) for x in np.nonzero(repeats)))

        return program.supply(wish, supplier)

    law, stem = remainder.law, f"{rows.name}_rest"
    kind = int if law._discrete else float
    size = supply(f"n_{stem}", lambda p, t, j: len(t))
    values = supply(stem, lambda p, t, j: rows.totals(p).rest[t, j].astype(kind))
    year = supply(f"{stem}_year", lambda p, t, j: t + 1)
    indexes, site, cell = {year: "position of its year"}, None, year
    if program.cycle.sites:
        site = supply(f"{stem}_site", lambda p, t, j: j + 1)
        cell = supply(f"{stem}_cell", lambda p, t, j: t * p.n_sites + j + 1)
        indexes |= {site: "position of its site", cell: "position in a table of years by sites"}
    printer = program.printer(View(size, year, site, cell), inline=True)
    arguments = ", ".join(printer(x, stem).text for x in law._stan_args())
    indexes = {name: note for name, note in indexes.items() if name in identifiers(arguments)}
    return {"size": size, "values": values, "indexes": indexes, "arguments": arguments} | (
        remainder._asdict()
    )

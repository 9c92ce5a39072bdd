"""Surveys and earlier estimates: their data, their likelihood, and replicates of them."""

from typing import TYPE_CHECKING, Any

import numpy as np

from popssm.language.distributions import Binomial, HalfNormal
from popssm.language.node import walk
from popssm.language.parameters import Unknown
from popssm.stan import code
from popssm.stan.assembly import identifiers
from popssm.stan.code import COLUMN
from popssm.stan.printer import View
from popssm.stan.program import Program
from popssm.steps.evidence import Earlier, Survey
from popssm.steps.flows import Count

if TYPE_CHECKING:
    from popssm.numeric.problem import Problem


def _where(problem: "Problem", survey: Survey) -> tuple[np.ndarray, ...]:
    return np.nonzero(~np.isnan(problem.observed[survey]))


def add_survey(program: Program, survey: Survey) -> None:
    """A survey whose distribution the program can print: any, if it holds the states."""
    law, names = survey.distribution, program.names
    kind = int if law._discrete else float
    name = program.supply(survey.name, lambda p: p.observed[survey][_where(p, survey)].astype(kind))
    size = program.supply(f"n_{name}", lambda p: len(_where(p, survey)[0]))
    year = program.supply(f"{name}_year", lambda p: _where(p, survey)[0] + 1)
    site = None
    if "site" in law._dims:
        site = program.supply(f"{name}_site", lambda p: _where(p, survey)[1] + 1)
    cell = names.new(f"{name}_cell")
    exprs, trials, function = list(law._stan_args()), None, law._stan
    if isinstance(law, Binomial):
        if any(isinstance(node, Unknown | Count) for node in walk([law.n])):
            function = "detections"
        else:
            trials = program.supply(f"{name}_trials", lambda p: _trials(p, survey))
            del exprs[0]
    together = program.printer(View(size, year, site, cell), exprs)
    one = program.printer(View(year=f"{year}[i]", site=site and f"{site}[i]"))
    shape = COLUMN if function == "detections" else None
    args: list[Any] = [together(arg, name, shape) for arg in exprs]
    each: list[Any] = [one(arg, name) for arg in exprs]
    lines, lines_each = together.take(), one.take()
    used = identifiers(" ".join(map(str, [*args, *each, *lines, *lines_each])))
    program.add(
        "survey.stan.j2",
        survey=survey,
        name=name,
        size=size,
        year=year if year in used else None,
        site=site if site in used else None,
        cell=cell if cell in used else None,
        trials=trials,
        function=function,
        halved=isinstance(law, HalfNormal),
        lines=lines,
        args=", ".join(map(str, [trials] * bool(trials) + args)),
        lines_each=lines_each,
        each=[f"{trials}[i]"] * bool(trials) + [str(arg) for arg in each],
        log_lik=names.new(f"{name}_log_lik"),
        replicate=names.new(f"{name}_rep"),
    )


def _trials(problem: "Problem", survey: Survey) -> np.ndarray:
    from popssm.numeric.scope import Scope

    trials = Scope(problem, {})(survey.distribution._args[0])[0, :, 0]
    everywhere = np.broadcast_to(trials, (len(problem.years), problem.n_sites))
    return everywhere[_where(problem, survey)].astype(int)


def add_earlier(program: Program, earlier: Earlier) -> None:
    printer = program.printer(View())
    name = program.supply(earlier.name, lambda p: p.estimates[earlier][0])
    quantities = code.listing([printer(x, name) for x in earlier.of], COLUMN).transposed()
    program.add(
        "estimates.stan.j2",
        title=earlier.name,
        name=name,
        size=len(earlier.of),
        covariance=program.supply(f"{name}_cov", lambda p: p.estimates[earlier][1]),
        root=program.names.new(f"{name}_cholesky"),
        lines=printer.take(),
        quantities=quantities,
    )

"""Refusing observations that no values of the parameters could have produced."""

from typing import Any

import numpy as np

from popssm.data.series import Series
from popssm.errors import DataError
from popssm.language.distribution import RULES
from popssm.language.distributions import Beta, Binomial, Gamma, InvGamma, LogNormal, Normal
from popssm.language.expressions import Apply, Expr
from popssm.language.node import walk
from popssm.language.operations import Array
from popssm.language.parameters import Unknown
from popssm.numeric.ranges import value_range
from popssm.numeric.scope import Frame, Scope
from popssm.steps.evidence import Survey
from popssm.steps.flows import Count
from popssm.steps.resolve import varies_by_site

SIMULATED = "the simulated series"  # its source, in messages and in saved data


def is_data(expr: Expr) -> bool:
    """Whether the data alone fix an expression."""
    return not any(isinstance(node, Unknown | Count) for node in walk([expr]))


def check_survey(frame: Frame, survey: Survey, values: Array, series: Series) -> None:
    law, sites, scope = survey.distribution, frame.cycle.sites, Scope(frame, {})
    kind = type(law).__name__
    if not series.by_site and varies_by_site(law, lambda c: frame.inputs[c].shape[-1] > 1):
        raise DataError(
            f"The model gives {survey.name!r} a value at each site, but the data have one a year. "
            "Give it a `site` column, or observe the sum with .total(), or one site with [ ]."
        )
    if series.by_site and sites and len(sites) > 1 and "site" not in law._dims and law._stateful:
        raise DataError(
            f"{survey.name!r} has a value at each site, but the model gives it one a year."
        )

    def refuse(bad: Any, fault: str) -> None:
        bad = bad & ~np.isnan(values)
        if bad.any():
            position, site = np.argwhere(bad)[0]
            year = int(frame.years[position])
            at = f" at {sites[site]!r}" if sites and series.by_site else ""
            raise DataError(
                f"{survey.name!r} is {values[position, site]:g} in {year}{at} "
                f"({series.where(year, int(site))}), {fault}"
            )

    def known(expr: Expr | None) -> Any:
        if expr is None or not is_data(expr):
            return np.full((1, 1), np.nan)
        return scope(expr)[0, :, 0, : values.shape[1]]

    if isinstance(law, LogNormal | Gamma | InvGamma | Beta):
        advice = "Use a Poisson, NegBinomial or Normal error, or leave the cell blank."
        refuse(values == 0, f"but a {kind} error never gives zero. {advice}")
    if isinstance(law, Beta):
        refuse(values == 1, "but a Beta error never gives one. Use a Binomial for the counts.")
    low, high = map(known, law._support)
    refuse(values < low, f"below the least that its {kind} allows. Correct it or leave it blank.")
    refuse(values > high, f"above the most that its {kind} allows. Correct it or leave it blank.")
    if isinstance(law, Binomial) and not is_data(law.n):
        most = np.max(value_range(law.n, scope)[1])
        refuse(values > most, f"but its n ({law.n!r}) is at most {most:g}. Write Binomial(n, p).")
    if law._discrete:
        advice = "Use a Normal or LogNormal error for estimates and indices."
        refuse(values != np.rint(values), f"but a {kind} needs a whole number. {advice}")
        refuse(values > 2**31 - 1, f"too large for a {kind} in Stan. {advice}")
    # A negative count in field data is a code for a gap, but a normal error can simulate one.
    if isinstance(law, Normal) and _is_abundance(law.mean, frame) and series._source != SIMULATED:
        refuse(values < 0, "but a count cannot be negative. Leave a missing count blank.")
    for arg, (name, rule) in zip(law._args, law._rules.items(), strict=True):
        if is_data(arg):
            rule = "positive" if name in law._spread else rule
            fault = f"but its {name} ({arg!r}) is not {rule} there. Correct that value."
            refuse(~RULES[rule](known(arg)), fault)
            if name == "n":
                refuse(known(arg) % 1 != 0, f"but its n ({arg!r}) is not a whole number there.")
    if law._discrete:
        for factor in _factors(law._moments()[0]):
            fault = f"but {factor!r} is zero there, so none could be seen. Correct one of the two."
            refuse((known(factor) == 0) & (values > 0), fault)


def _factors(expr: Expr) -> list[Expr]:
    if isinstance(expr, Apply) and expr.op == "multiply":
        return [factor for arg in expr.args for factor in _factors(arg)]
    return [expr]


def _is_abundance(mean: Expr, frame: Frame) -> bool:
    """Whether a mean is a number of animals, or a multiple of one."""
    for factor in _factors(mean):
        nodes = walk([factor])
        plain = all(node.op in ("total", "add") for node in nodes if isinstance(node, Apply))
        counts = [node for node in nodes if isinstance(node, Count)]
        offset = any(isinstance(node, Unknown) for node in nodes)
        if counts and plain and not offset and not any(map(frame.cycle.may_be_negative, counts)):
            return True
    return False

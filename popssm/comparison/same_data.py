"""Whether fits are of the same observations. Covariates, groups and files may differ."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from popssm.data.encounters import ALIVE, DEAD
from popssm.errors import DataError, listed
from popssm.numeric.problem import Problem


def require_same_data(problems: Mapping[Any, Problem]) -> None:
    (first, ours), *others = ((name, _observed(x)) for name, x in problems.items())
    for other, theirs in others:
        if why := _difference(ours, theirs):
            raise DataError(
                f"{first!r} and {other!r} were fitted to different data, so their scores cannot "
                f"be compared: {why}."
            )


def _observed(problem: Problem) -> dict[str, dict[str, float]]:
    """Every number that enters the likelihood, by data set and by what it is."""
    found: dict[str, Any] = {}
    sites = problem.cycle.sites
    for survey, values in problem.observed.items():
        at = [f" at {site!r}" for site in sites] if sites and values.shape[1] > 1 else [""]
        found[survey.name] = {
            f"the value for {problem.years[t]}{at[site]}": values[t, site]
            for t, site in np.argwhere(~np.isnan(values))
        }
    for marks, met in problem.encounters.items():
        counts = found.setdefault(marks.name, Counter())
        counts["the last year of the study"] = met.last
        for i in np.flatnonzero(met.n):
            state, reached = (
                f" as {marks.states[x[i]]!r}" if marks.states else ""
                for x in (met.state, met.to_state)
            )
            fates = {ALIVE: f"seen in {met.year[i]}{reached}", DEAD: f"dead in {met.year[i]}"}
            fate = fates.get(met.fate[i], "never met again")
            counts[f"the number released in {met.released[i]}{state} and {fate}"] += met.n[i]
    for earlier, (mean, covariance) in problem.estimates.items():
        order = np.lexsort([np.diag(covariance), mean])
        numbers = np.column_stack([mean[order], covariance[order][:, order]])
        found[earlier.name] = {
            f"covariance {i + 1}, {j}" if j else f"estimate {i + 1} in order of size": x
            for (i, j), x in np.ndenumerate(numbers)
        }
    return {name: numbers for name, numbers in found.items() if numbers}


def _difference(ours: Mapping[str, Any], theirs: Mapping[str, Any]) -> str | None:
    if ours.keys() != theirs.keys():
        return f"one observes {listed(sorted(ours))}, and the other {listed(sorted(theirs))}"
    for name, numbers in ours.items():
        for what in {**numbers, **theirs[name]}:
            pair = [x.get(what, np.nan) for x in (numbers, theirs[name])]
            if not abs(pair[0] - pair[1]) <= 1e-12 * abs(pair[0]):
                a, b = ("absent" if np.isnan(x) else f"{x:.12g}" for x in pair)
                return f"in {name!r}, {what} is {a} in one and {b} in the other"
    return None

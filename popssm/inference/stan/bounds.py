"""The bounds within which `method="exact"` sums: chosen from a pilot, and then verified."""

from dataclasses import replace

import numpy as np

from popssm.errors import DataError
from popssm.language.distribution import Distribution
from popssm.language.expressions import ZERO
from popssm.numeric.particles.guided import Plan, filtered
from popssm.numeric.problem import Problem
from popssm.numeric.scope import Values, count_draws, some_draws
from popssm.numeric.sums.cells import Bounds, check_size
from popssm.numeric.sums.forward import summed_log_lik
from popssm.steps.flows import Carried, Count, Flow
from popssm.steps.sums import bounded_counts, why_not_summed

_DRAWS, _PLAN = 200, Plan(particles=64, paths=8, flows=True)
_TESTED = 24  # draws, beside those at which a parameter is at its extremes
_FEW_SEEN = 25  # animals in a count
MOST_LOST = 0.005  # of the likelihood, at any draw


def bounded(problem: Problem, pilot: Values, rng: np.random.Generator) -> Problem:
    """With bounds that leave nothing out at some draws of the unknowns."""
    if not problem.cycle.surveyed:
        return problem
    rows = np.linspace(0, count_draws(pilot) - 1, _DRAWS).astype(int)
    run = filtered(problem, some_draws(pilot, rows), _DRAWS, _PLAN, rng)
    followed = np.isfinite(run.log_lik).repeat(_PLAN.paths)
    if not followed.any():
        raise DataError(
            "No path of whole animals was found that could have given the counts. Check the "
            "initial state, and any rate that is fixed at 0 or 1."
        )
    bounds: dict[Count, tuple[int, int]] = {}
    for count in bounded_counts(problem.cycle):
        found = (run.states | run.flows)[count][followed]
        # A number from within the year is zero at the first census.
        low = 0 if isinstance(count, Carried) else int(np.nanmin(found))
        bounds[count] = low, int(np.nanmax(found))
    return widened(replace(problem, bounds=_wider(bounds, 0.05)), pilot)


def from_visits(problem: Problem) -> Problem | None:
    """With rough bounds, if visits that no Kalman filter can take see few animals of one stage.

    The forward algorithm is then the quickest method, and needs no other as its pilot. Sampled
    states would press against the largest count of each year.
    """
    cycle = problem.cycle
    rows = (x for x in cycle.count_rows if not x.stand_ins)
    seen = [one.seen.max() for x in rows for one in x.present(problem) if one.each_once]
    if not seen or max(seen) > _FEW_SEEN or len(cycle.surveyed) > 1 or why_not_summed(cycle):
        return None
    rough = dict.fromkeys(bounded_counts(cycle), (0, 2 * int(max(*seen, 0)) + 5))
    return replace(problem, bounds=_wider(rough, 0.05))


def widened(problem: Problem, values: Values) -> Problem:
    """The same problem if its bounds hold at these draws; or else one with wider bounds."""
    if not problem.cycle.surveyed:
        return problem
    flat = [x.reshape(len(x), -1) for x in values.values() if x[0].size <= _TESTED]
    rows = [pick(np.nan_to_num(x), 0) for x in flat for pick in (np.argmin, np.argmax)]
    spaced = np.linspace(0, count_draws(values) - 1, _TESTED).astype(int)
    tested = some_draws(values, np.unique(np.concatenate([spaced, *rows]))[: 4 * _TESTED])
    while True:
        check_size(problem)
        within, beyond = _within_and_beyond(problem, tested)
        if not (beyond > within + MOST_LOST).any():
            return problem
        problem = replace(problem, bounds=_wider(problem.bounds, 0.08))


def with_room(problem: Problem) -> Problem:
    """With bounds to spare, for a run that cannot widen them."""
    return replace(problem, bounds=_wider(problem.bounds, 0.1))


def cuts_off(problem: Problem, values: Values) -> bool:
    """Whether the bounds lose enough of the likelihood, over all the draws, to move a posterior."""
    tested = some_draws(values, np.linspace(0, count_draws(values) - 1, 2 * _TESTED).astype(int))
    within, beyond = _within_and_beyond(problem, tested)
    with np.errstate(invalid="ignore"):
        return bool(np.nan_to_num(beyond - within, posinf=1).mean() > 2 * MOST_LOST)


def _within_and_beyond(problem: Problem, values: Values) -> tuple[np.ndarray, np.ndarray]:
    """The log-likelihood inside the bounds, and inside bounds that go a quarter further."""
    further = replace(problem, bounds=_wider(problem.bounds, 0.25))
    return summed_log_lik(problem, values), summed_log_lik(further, values)


def _wider(bounds: Bounds, share: float) -> Bounds:
    wider = {}
    for count, (low, high) in bounds.items():
        margin = int(np.ceil(share * (high - low + 20)))
        signed = low < 0 or (isinstance(count, Flow) and _may_fall(count))
        wider[count] = low - margin if signed else max(low - margin, 0), high + margin
    return wider


def _may_fall(flow: Flow) -> bool:
    law = flow.law
    return isinstance(law, Distribution) and law._support[0] != ZERO and not flow.positive

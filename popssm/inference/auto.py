"""`method="auto"`: the cheapest method that gives a sound fit.

The form of the model names a first choice. Its warm-up measures the gradients that an effective
draw takes. If the other method should do far better, that is piloted too, and the cheaper goes on.
Costs are counted and not timed, so that a seed always gives the same fit.
"""

from collections.abc import Callable
from contextlib import suppress

from popssm.errors import PopssmError
from popssm.inference.accuracy.verdict import made_right, mendable, unverified
from popssm.inference.stan.fit import StanRun
from popssm.inference.stan.warmup import Report
from popssm.methods import KALMAN, LATENT, Method
from popssm.numeric.problem import Problem
from popssm.results.diagnostics import sampling_problems
from popssm.results.posterior import Posterior
from popssm.steps.choice import far_from_normal
from popssm.steps.costs import gradient_cost, usual_cost

_WORTH_A_PILOT, _WORTH_A_CHANGE = 3.0, 1.5  # ratios of costs
_CHEAP = 2e4  # microseconds for an effective draw, at which the whole fit takes seconds
_STUCK, _DIVERGING = 20, 0.1  # iterations to an effective draw, and a share of them

Prepare = Callable[[Method, str], StanRun]


def mixed(run: StanRun, fit: Posterior) -> Posterior:
    """The fit of a run, which goes on for as long as more draws should cure it."""
    while longer := run.longer(fit):
        fit = longer
    return fit


def best_fit(problem: Problem, first: StanRun, prepare: Prepare, verify: bool) -> Posterior:
    run, spare = _raced(problem, first, prepare, verify)
    best = _finished(run, verify)
    method = LATENT if run.method.kalman else KALMAN
    if not best.accuracy._doubtful or (method.kalman and far_from_normal(problem.cycle)):
        return best
    why = f"the {run.method.name!r} approximation was too rough for these data"
    with suppress(PopssmError):
        spare = spare or prepare(method, why)
        spare.reason = why
        other = _finished(spare, verify)
        if not (other.accuracy._doubtful or sampling_problems(other)):
            return other
    return best


def _finished(run: StanRun, verify: bool) -> Posterior:
    fit = run()
    if not verify:
        return unverified(mixed(run, fit))
    fit = made_right(fit if mendable(fit) else mixed(run, fit))
    # Weights cost some of the effective draws, and new ones may not have been made.
    longer = None if fit.details.redrawn or fit.accuracy._doubtful else run.longer(fit)
    return made_right(longer) if longer else fit


def _raced(
    problem: Problem, first: StanRun, prepare: Prepare, verify: bool
) -> tuple[StanRun, StanRun | None]:
    """The run to go on with, and any other that was begun."""
    cycle, method = problem.cycle, LATENT if first.method.kalman else KALMAN
    # A filter that the form speaks against is a last resort, and only if it will be checked.
    doubted = method.kalman and far_from_normal(cycle) is not None
    if not cycle.counts or cycle.on_paths or first.options.prior_only or (doubted and not verify):
        return first, None
    usual = usual_cost(cycle, method) * len(problem.years)
    for report in first.warming():
        if report.stage.rough:
            continue
        cost, hopeless = _cost(problem, first, report), _is_hopeless(report)
        if hopeless or (not doubted and cost > max(_WORTH_A_PILOT * usual, _CHEAP)):
            break
    else:
        return first, None
    why = f"{first.method.name!r} {'did not mix' if hopeless else 'was slow'} in its warm-up"
    try:
        second = prepare(method, why)
        trial = next((x for x in second.warming() if not x.stage.rough), None)
    except PopssmError:
        return first, None
    if trial and not _is_hopeless(trial):
        if hopeless or _WORTH_A_CHANGE * _cost(problem, second, trial) < cost:
            return second, first
    first.announce()
    return first, second


def _cost(problem: Problem, run: StanRun, report: Report) -> float:
    return report.steps * report.lag * gradient_cost(problem.cycle, run.method) * len(problem.years)


def _is_hopeless(report: Report) -> bool:
    return report.diverging > _DIVERGING or (report.cut_short and report.lag > _STUCK)

"""Finding out why a model gives its data no chance at any value of the parameters."""

import numpy as np

from popssm.data.encounters import ALIVE, DEAD
from popssm.errors import DataError
from popssm.language.distribution import RULES, Distribution
from popssm.language.node import Node
from popssm.language.processes import PROBABILITY
from popssm.numeric.likelihood import log_lik_by_data_set
from popssm.numeric.marked import cohorts, marks_log_lik
from popssm.numeric.priors import draw_unknowns
from popssm.numeric.problem import Problem
from popssm.numeric.scope import Scope
from popssm.numeric.simulate import trajectories
from popssm.numeric.surveys import survey_log_lik
from popssm.steps.evidence import Marks
from popssm.steps.flows import START
from popssm.steps.ledger import title

_DRAWS = 200


def explain_failure(problem: Problem, rng: np.random.Generator) -> str:
    """The first thing that goes wrong in every one of many draws from the prior."""
    cycle, values = problem.cycle, draw_unknowns(problem, rng, _DRAWS)
    scope = Scope(problem, values, trajectories(Scope(problem, values), rng, _DRAWS))
    opening = "No starting values were found at which the data are possible."

    def always(bad: np.ndarray, node: Node) -> int | None:
        years = problem.years[bad.any((-1, -2)).all(0) & problem.used(node)]
        return int(years[0]) if len(years) else None

    rules = [
        (
            arg,
            rule,
            "the initial state" if f.process == START else title(cycle.processes[f.process]),
            f.law,
        )
        for f in [*cycle.initial_flows, *cycle.flows]
        if isinstance(f.law, Distribution)
        for arg, rule in zip(f.law._args, f.law._rules.values(), strict=True)
    ]
    rules += [(x, PROBABILITY, repr(m.label), x) for m in cycle.marks for x in m.rates()]
    faults = [
        (year, f"In {owner}, {arg!r} is never {rule} in {year}.")
        for arg, rule, owner, user in rules
        if (year := always(~RULES[rule](scope(arg)), user)) is not None
    ]
    if faults:
        first = min(faults, key=lambda fault: fault[0])[1]
        return f"{opening} {first} Check its priors and covariates, or bound it with ps.inv_logit."
    for survey in cycle.surveys:
        year = always(np.isinf(survey_log_lik(problem, survey, scope)), survey.distribution)
        if year is not None:
            return (
                f"{opening} The value of {survey.name!r} in {year} has probability zero in every "
                "simulation from the prior. Check that value, the initial state and the priors."
            )
    for name, log_lik in log_lik_by_data_set(problem, scope, stateful=False).items():
        if np.isinf(log_lik).all():
            return (
                f"{opening} {name!r} has probability zero in every draw from the prior. Look for "
                "a rate fixed at 0 or 1 in a year in which the data contradict it."
            )
    return f"{opening} Try narrower priors, and compare model.simulate(None, ...) with the data."


def marks_need_states(problem: Problem) -> bool:
    return any(rate._stateful for marks in problem.cycle.marks for rate in marks.rates())


def check_marks(problem: Problem, scope: Scope | None = None) -> None:
    """Refuse an encounter that has no chance in any draw of the scope, or else of the prior.

    Stan floors a probability to keep its gradients finite, so it would fit the rest regardless.
    """
    if scope is None:
        rng = np.random.default_rng(0)
        values = draw_unknowns(problem, rng, _DRAWS)
        scope = Scope(problem, values, trajectories(Scope(problem, values), rng, _DRAWS))
    for marks in problem.cycle.marks:
        if np.isfinite(marks_log_lik(problem, marks, scope)).any():
            continue
        for cohort in cohorts(problem, marks, scope):
            never = (cohort.probabilities.reshape(-1, len(cohort.counts)) == 0).all(0)
            for cell in np.flatnonzero(never & (cohort.counts > 0)):
                fate, year, reached = cohort.outcomes[cell]
                next_met = {
                    ALIVE: f"next seen in {year}{_in_state(marks, reached)}",
                    DEAD: f"found dead in {year}",
                }.get(fate, "never met again")
                raise DataError(
                    f"In {marks.label!r}, the model gives no chance to an animal released in "
                    f"{cohort.released}{_in_state(marks, cohort.state)} and {next_met}, but the "
                    f"data have {cohort.counts[cell]:,}. Look for a rate fixed at 0 or 1"
                    f"{', or a missing transition' if marks.states else ''}."
                )


def _in_state(marks: Marks, state: int) -> str:
    return f" in state {marks.states[state]!r}" if marks.states else ""

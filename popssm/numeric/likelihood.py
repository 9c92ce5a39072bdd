"""The likelihood of all the data, split by whether it depends on abundance."""

import numpy as np

from popssm.language.operations import Array
from popssm.numeric.marked import marks_log_lik
from popssm.numeric.problem import Problem
from popssm.numeric.scope import Scope
from popssm.numeric.surveys import earlier_log_lik, survey_log_lik


def log_lik_by_data_set(problem: Problem, scope: Scope, stateful: bool) -> dict[str, Array]:
    """Each draw's log-likelihood of the data sets that do, or do not, depend on abundance."""
    cycle, parts = problem.cycle, {}
    for survey in cycle.surveys:
        if survey.distribution._stateful == stateful:
            parts[survey.name] = survey_log_lik(problem, survey, scope).sum((-1, -2, -3))
    for marks in cycle.marks:
        if any(rate._stateful for rate in marks.rates()) == stateful:
            parts[marks.label] = marks_log_lik(problem, marks, scope)
    for earlier in cycle.earlier:
        if any(quantity._stateful for quantity in earlier.of) == stateful:
            parts[earlier.name] = earlier_log_lik(problem, earlier, scope)
    return parts


def log_lik_of_rates(problem: Problem, scope: Scope) -> Array:
    """The log-likelihood of everything that needs no states."""
    return sum(log_lik_by_data_set(problem, scope, stateful=False).values(), np.zeros(1))

"""From a fit of merged stages to one of the model as it was written."""

from dataclasses import replace

import numpy as np

from popssm.numeric.floors import raised_to_floors
from popssm.numeric.problem import MergedProblem
from popssm.numeric.scope import States, Values
from popssm.numeric.split import split
from popssm.results.details import NutsDetails
from popssm.results.labels import Labels
from popssm.results.posterior import Posterior


def unmerged(fit: Posterior) -> Posterior:
    """With every original stage. The same fit always gives the same draws."""
    problem, details = fit.problem, fit.details
    if not isinstance(problem, MergedProblem):
        return fit
    states = split(problem, fit.values, fit.states, np.random.default_rng([details.seed or 0, 5]))
    if not details.prior_only:
        states = raised_to_floors(problem.original, fit.values, states, catches=False)
    if isinstance(details, NutsDetails):
        details = replace(details, merged=[list(x) for x in problem.cycle.members.values()])
    return replace(fit, problem=problem.original, states=states, details=details)


def as_reported(labels: Labels, values: Values, states: States) -> tuple[Labels, States]:
    """The labels and the states that the user will see, for any paths."""
    if not isinstance(problem := labels.frame, MergedProblem):
        return labels, states
    return Labels(problem.original), split(problem, values, states, np.random.default_rng(0))

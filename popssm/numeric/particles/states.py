"""States of the exact model for given draws of the unknowns, by the guided filter."""

from dataclasses import replace

import numpy as np

from popssm.numeric.particles.guided import Run, filtered, tuned
from popssm.numeric.particles.likelihood import path_cost
from popssm.numeric.problem import Problem
from popssm.numeric.scope import Values

_WORK = 2e7  # see `path_cost`


def filtered_once(
    problem: Problem,
    values: Values,
    draws: int,
    rng: np.random.Generator,
    *,
    look_ahead: bool = True,
    noise: float = 0.2,
) -> Run:
    """With as many particles as leave this noise in the log-likelihood, within a limit on work."""
    most = int(np.clip(_WORK / (draws * path_cost(problem)), 16, 2000))
    plan = tuned(problem, values, noise, most, rng, look_ahead=look_ahead)[0]
    return filtered(problem, values, draws, replace(plan, particles=max(plan.particles, 16)), rng)

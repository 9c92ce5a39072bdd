"""Whether a fit's classes are too small for Stan's continuous approximation."""

import numpy as np

from popssm.numeric.problem import Problem
from popssm.numeric.scope import States

FEW = 3.0  # animals; docs/methods/particle.md shows how the error grows below this


def caution(problem: Problem, states: States) -> str | None:
    """A sentence about the smallest class of whole animals, if that is small enough to matter."""
    cycle, least, where = problem.cycle, FEW, None
    for state in cycle.states:
        if state.stage not in cycle.whole or state not in states:
            continue
        # The initial state is the user's own, and a class that never varies is no approximation.
        size = states[state][:, problem.first + 1 : problem.last + 1, 0]
        varies = (size != size[:1]).any(0) if len(size) > 1 else size[0] != 0
        mean = np.where(varies & np.isfinite(size).all(0), size.mean(0), np.inf)
        if mean.size and mean.min() < least:
            year, site = np.unravel_index(mean.argmin(), mean.shape)
            at = f" at {cycle.sites[site]!r}" if cycle.sites else ""
            least = float(mean.min())
            where = f"{state.stage!r}{at} falls to about {max(least, 0):.1f} animals in "
            where += str(problem.years[problem.first + 1 + year])
    return where and (
        f"The class {where}, which is too few for Stan's continuous approximation to be taken on "
        "trust. fit.correct() gives the posterior for whole animals, and shows how far it differs."
    )

"""Whether a fit's classes are too small for Stan's continuous approximation."""

from collections.abc import Iterator

import numpy as np

from popssm.language.distribution import Distribution
from popssm.language.node import find
from popssm.language.operations import Array
from popssm.numeric.problem import Problem
from popssm.numeric.scope import States
from popssm.steps.cycle import LifeCycle
from popssm.steps.flows import Carried, Count, Flow

# Animals in a class, and in all; docs/methods/particle.md shows how the error grows below these.
FEW, FEW_IN_ALL = 3.0, 10.0


def caution(problem: Problem, states: States) -> str | None:
    """A sentence about the smallest group of whole animals, if that is small enough to matter."""
    cycle = problem.cycle

    def later(slot: Count) -> Array:
        """The initial state is the user's own, and so is left out."""
        first = problem.first + 1 - isinstance(slot, Carried)
        return states[slot][:, first : first + problem.last - problem.first, 0]

    groups = [
        (f"class {name}", later(slot), FEW, isinstance(slot, Carried))
        for slot, name in _classes(cycle)
        if slot in states
    ]
    if cycle.states and all(x.stage in cycle.whole and x in states for x in cycle.states):
        total = np.sum(np.broadcast_arrays(*map(later, cycle.states)), 0)
        groups.append(("population", total, FEW_IN_ALL, False))
    found = []
    for name, size, few, within_year in groups:
        # What never varies is no approximation.
        varies = (size != size[:1]).any(0) if len(size) > 1 else size[0] != 0
        mean = np.where(varies & np.isfinite(size).all(0), size.mean(0), np.inf)
        if mean.size and (least := float(mean.min())) < few:
            step, site = np.unravel_index(mean.argmin(), mean.shape)
            at = f" at {cycle.sites[site]!r}" if cycle.sites else ""
            year = problem.years[problem.first + 1 - within_year + step]
            found.append(
                (least, f"{name}{at} falls to about {max(least, 0):.1f} animals in {year}")
            )
    if not found:
        return None
    return (
        f"The {min(found)[1]}, which is too few for Stan's continuous approximation to be taken on "
        "trust. fit.correct() gives the posterior for whole animals, and shows how far it differs."
    )


def _classes(cycle: LifeCycle) -> Iterator[tuple[Count, str]]:
    """The stages of whole animals, and those that a survey counts within the year, as in a bag."""
    yield from ((state, repr(state.stage)) for state in cycle.states if state.stage in cycle.whole)
    for survey in cycle.counts:
        for slot in find(Carried, [survey.distribution]):
            terms = getattr(cycle.step[slot], "terms", ())
            if any(_is_whole(term) for term in terms if isinstance(term, Flow)):
                yield slot, f"that {survey.name!r} counts"


def _is_whole(flow: Flow) -> bool:
    return flow.whole or (isinstance(flow.law, Distribution) and flow.law._discrete)

"""When each unknown is drawn.

A value that is drawn early is thinned by every resampling before it is ever used. So a yearly
unknown waits for its year, unless something needs all of its years at once.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from popssm.language.node import Node, find, walk
from popssm.language.operations import Array
from popssm.language.parameters import Param, RandomEffect, RandomWalk, Unknown
from popssm.numeric import densities
from popssm.numeric.priors import bounds
from popssm.numeric.scope import Scope
from popssm.steps.cycle import LifeCycle
from popssm.steps.evidence import Marks


@dataclass(frozen=True)
class Schedule:
    """The unknowns in groups, each with those that a prior depends on coming first."""

    informed: list[Unknown]  # those of `held` that appear in data which need no states
    held: list[Unknown]  # drawn at the start
    at_census: list[Unknown]  # drawn just before the census of their year
    in_step: list[Unknown]  # drawn after it


def schedule(cycle: LifeCycle, given: Iterable[str] = ()) -> Schedule:
    """The unknowns named in `given` are held, whatever they are."""
    names, on_paths = set(given), path_marks(cycle)
    state_free: list[Node] = [s.distribution for s in cycle.surveys if s not in cycle.counts]
    state_free += [rate for marks in cycle.marks if marks not in on_paths for rate in marks.rates()]
    state_free += [quantity for earlier in cycle.earlier for quantity in earlier.of]
    everything = walk([*cycle.fitted, *cycle.named.values()])
    early = [node for node in everything if getattr(node, "_dim", None) == "year"]
    early += [u for u in cycle.unknowns if "year" not in u.by or u.name in names]
    informed, held = set(find(Unknown, state_free)), set(find(Unknown, [*state_free, *early]))
    counted = cycle.at_census.union(walk(cycle.start.values()))
    waiting = [unknown for unknown in cycle.unknowns if unknown not in held]
    return Schedule(
        informed=[unknown for unknown in cycle.unknowns if unknown in informed],
        held=[unknown for unknown in cycle.unknowns if unknown in held],
        at_census=[unknown for unknown in waiting if unknown in counted],
        in_step=[unknown for unknown in waiting if unknown not in counted],
    )


def path_marks(cycle: LifeCycle) -> list[Marks]:
    """The marked animals whose rates depend on abundance, and so on the whole path."""
    return [marks for marks in cycle.marks if any(rate._stateful for rate in marks.rates())]


def draw_for_year(
    unknown: Any, now: Scope, before: Scope | None, rng: np.random.Generator, size: tuple[int, ...]
) -> Array:
    """One year of an unknown from its prior, given the year `before` unless this is the first."""
    if isinstance(unknown, Param):
        if unknown._truncated:
            return densities.sample_between(unknown.prior, now, rng, size, *bounds(unknown, now))
        return densities.sample(unknown.prior, now, rng, size)
    noise = rng.standard_normal(size)
    if isinstance(unknown, RandomWalk):
        return np.zeros(size) if before is None else before(unknown) + before(unknown.sd) * noise
    if isinstance(unknown, RandomEffect) and unknown.ar is not None and before is not None:
        ar = now(unknown.ar)
        noise = ar * before(unknown) / before(unknown.sd) + np.sqrt(1 - ar**2) * noise
    return now(unknown.sd) * noise

"""When each unknown is drawn.

A value that is drawn early is thinned by every resampling before it is ever used. So a yearly
unknown waits for its year, unless something needs all of its years at once.
"""

from collections.abc import Iterable
from dataclasses import dataclass

from popssm.language.node import find, walk
from popssm.language.parameters import Unknown
from popssm.steps.cycle import LifeCycle


@dataclass(frozen=True)
class Schedule:
    """The unknowns in groups, each with those that a prior depends on coming first."""

    informed: list[Unknown]  # those of `held` that appear in data which need no states
    held: list[Unknown]  # drawn at the start
    at_census: list[Unknown]  # drawn just before the census of their year
    in_step: list[Unknown]  # drawn after it


def schedule(cycle: LifeCycle, given: Iterable[str] = ()) -> Schedule:
    """The unknowns named in `given` are held, whatever they are."""
    names, state_free = set(given), [x for one in cycle.state_free for x in one.expressions()]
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

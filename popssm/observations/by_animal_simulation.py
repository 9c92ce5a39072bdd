"""New histories for the same marked animals, with their own covariates.

Each is marked when it really was, and the same share of each occasion's recaptures is lost.
"""

from dataclasses import replace

import numpy as np

from popssm.data.animals import identities
from popssm.data.covariates import covariates
from popssm.data.histories import Histories
from popssm.data.individuals import Individuals, as_item
from popssm.errors import ModelError
from popssm.numeric.problem import Problem
from popssm.numeric.simulation import Simulation
from popssm.observations.by_animal import ByAnimal
from popssm.observations.forward import Chances, batches, simulated
from popssm.observations.m_array import MArray
from popssm.observations.tracks import Tracks


def goes_by_animal(problem: Problem, name: str) -> bool:
    """Whether some group needs that, or an m-array would drop measurements that others may use."""
    if not all(isinstance(x, MArray) for x in problem.cycle.groups(name)):
        return True
    if not isinstance(item := problem.data._item(name), Histories):
        return False
    table = covariates(item).table
    return any(len(x.values) > 2 and x.holds_numbers() for x in table.others(*identities(table)))


def simulate_animals(problem: Problem, name: str, simulation: Simulation) -> Histories:
    """All the groups of one data set."""
    rng, parts = simulation.streams("marks", name), []
    for group in problem.cycle.groups(name):
        if isinstance(group, MArray):
            marks, design = _by_animal(problem, group)
        else:
            assert isinstance(group, ByAnimal)
            marks, design = group, group._design(problem)
        (chances,) = batches(marks.scheme, design, simulation.scope)
        if not chances.possible.all():
            raise ModelError(f"A rate of {marks.label!r} is not a probability for every animal.")
        parts.append(_anew(chances, rng))
    return as_item(parts)


def _by_animal(problem: Problem, group: MArray) -> tuple[ByAnimal, Tracks]:
    study = group.name, group.where, group.group, group.kind
    marks = ByAnimal(*study, *group.by_state(), group._codes or ())
    found = marks._selected(problem.data, group._selection(problem.cycle, problem.data))
    return marks, marks._tracks(problem.cycle, problem.data, found, design=True)


def _anew(chances: Chances, rng: np.random.Generator) -> Individuals:
    design = chances.tracks
    each, kind = design.found.each(), np.repeat(np.arange(len(design)), design.n)
    marking = np.arange(len(design.years)) == design.first[kind, None]
    outcome, lost = design.outcome[kind] * marking, each.lost & (design.end == design.first)[kind]
    for step in simulated(chances, rng, singly=True):
        outcome[step.groups.serial, step.groups.occasion] = step.outcome
        lost[step.groups.serial[step.lost > 0]] = True
    dead = outcome == design.dead
    found = None if each.dead is None else np.where(each.dead < 0, each.dead, dead[:, 1:])
    events = np.where(each.events < 0, each.events, outcome * ~dead)
    return replace(each, events=events, dead=found, lost=lost)

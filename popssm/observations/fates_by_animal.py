"""Known fates whose survival differs between animals. Those alike in a step are pooled."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from popssm.errors import ModelError
from popssm.likelihood import Units
from popssm.numeric.problem import Problem
from popssm.numeric.rows import at_rows
from popssm.numeric.scope import Scope
from popssm.numeric.simulation import Simulation
from popssm.observations.animals import Animals
from popssm.observations.by_step import carried_on, with_steps
from popssm.observations.fates import Fates, Steps
from popssm.observations.statistics import as_probability, weighted_logs
from popssm.steps.cycle import LifeCycle

if TYPE_CHECKING:
    from popssm.data.data import Data
    from popssm.data.storage import Item


class FatesByAnimal(Fates):
    points = "kinds of animal, over all the steps"

    def select(self, data: "Data", where: Mapping[str, str]) -> Any:
        from popssm.data.known_fates import read_spells
        from popssm.data.trials import Trials

        return Trials.of(read_spells(data, self.name), where)

    def emptied(self, read: Any) -> Any:
        return read.of(read.spells, None)

    def read(self, cycle: LifeCycle, data: "Data") -> Steps:
        trials: Any = Animals.read(self, cycle, data)
        times = trials.times
        sheet = with_steps(data, trials.sheet(), self.survival, trials.step, carry=False)
        rows = self.at(cycle, data, sheet, times)
        first, cell = rows.alike(*times.to_numpy().T)
        counts = {"at_risk": trials.n, "died": trials.died}
        sums = {name: np.bincount(cell, x, len(first)).astype(int) for name, x in counts.items()}
        table = times.iloc[first].reset_index(drop=True).assign(**sums)
        return Steps(table, np.zeros(len(first), int), rows.take(first), (trials, cell))

    def units(self, problem: Problem, scope: Scope) -> Units:
        """In the order of the file, which every model shares."""
        steps = problem.observed[self]
        trials, cell = steps.trials
        counts = np.stack([trials.died, trials.n - trials.died]) * steps.counts.any(0)[cell]
        fate, trial = np.nonzero(counts)
        times, places = steps.times, zip(cell[trial], fate, trials.spell[trial], strict=True)
        keys = [(*times[at], int(end), int(spell)) for at, end, spell in places]
        log_lik = weighted_logs(np.ones(1), self._chances(problem, scope)[:, fate, cell[trial]])
        return Units("one step of an animal", keys, counts[fate, trial], log_lik)

    def simulate(self, problem: Problem, simulation: Simulation) -> "Item":
        """The same animals enter, and are lost when the real ones were."""
        from popssm.data.trials import simulated

        parts, rates = [], []
        for group in self.groups(problem.cycle):
            parts.append(trials := problem.observed[group].trials[0].prolonged())
            sheet = with_steps(
                problem.data, trials.sheet(), group.survival, trials.step, carry=True
            )
            rows = group.at(problem.cycle, problem.data, sheet, trials.times)
            rates.append(as_probability(at_rows(simulation.scope, rows, group.survival)[0]))
            if np.isnan(rates[-1]).any():
                raise ModelError(f"The survival of {group.label!r} is not always a probability.")
        rng = simulation.streams("fates", self.name)
        table = simulated(parts, 1 - np.concatenate(rates), rng, "the simulated fates")
        return carried_on(problem.data, table, [x.survival for x in self.groups(problem.cycle)])

    def _labels(self, steps: Steps) -> list[str]:
        """With the row of the first animal of each kind."""
        sheet = steps.rows.sheet
        rows = sheet.table.rows[sheet.origin]
        return [f"{time},row {row}" for time, row in zip(super()._labels(steps), rows, strict=True)]

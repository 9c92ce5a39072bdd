"""Known fates animal by animal, for rates that differ between them. Each step is a trial."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from popssm.data.groups import selection
from popssm.data.known_fates import Spells
from popssm.data.sheet import Sheet, rewritten, within_runs
from popssm.data.table import Table


@dataclass(frozen=True, eq=False)
class Trials:
    """`n[i]` animals of the spell `spell[i]` were at risk in `step[i]`, and `died[i]` died."""

    spells: Spells
    spell: np.ndarray
    step: np.ndarray
    n: np.ndarray
    died: np.ndarray

    @classmethod
    def of(cls, spells: Spells, where: Mapping[str, str] | None) -> "Trials":
        """Those of the chosen animals, or with None, of no animal."""
        keep = selection(spells.groups, where, len(spells.n)) & (spells.n > 0) & (where is not None)
        spell, step = _steps(spells, np.flatnonzero(keep), spells.last[keep])
        died = spells.died[spell] * (step == spells.last[spell])
        return cls(spells, spell, step, spells.n[spell], died)

    @property
    def times(self) -> pd.DataFrame:
        """The year, and any step within it."""
        if self.spells.year is None:
            return pd.DataFrame({"year": self.step})
        return pd.DataFrame({"year": self.spells.year[self.spell], self.spells.unit: self.step})

    def sheet(self) -> Sheet:
        spells, year = self.spells, self.times["year"].to_numpy()
        return Sheet(spells.table, spells.table_n, spells.row[self.spell], year)

    def prolonged(self) -> "Trials":
        """With the animals that died followed for as long as any others then were."""
        spells = self.spells
        if "at_risk" in spells.headings:
            return self
        chosen = np.unique(self.spell)
        year = np.zeros(len(spells.n), int) if spells.year is None else spells.year
        watched = set(zip(year[self.spell].tolist(), self.step.tolist(), strict=True))
        last = spells.last[chosen]
        for i in np.flatnonzero(spells.died[chosen]):
            while (year[chosen[i]], last[i] + 1) in watched:
                last[i] += 1
        spell, step = _steps(spells, chosen, last)
        return replace(self, spell=spell, step=step, n=spells.n[spell], died=0 * step)


def simulated(
    trials: list[Trials], mortality: np.ndarray, rng: np.random.Generator, source: str
) -> Table:
    """New fates for some trials, in a table that keeps the animals' own columns."""
    spells, names = trials[0].spells, trials[0].spells.headings
    spell, step, n = (
        np.concatenate([getattr(x, k) for x in trials]) for k in ("spell", "step", "n")
    )
    if "at_risk" in names:
        died = rng.binomial(n, mortality)
        return rewritten(spells.table, spells.row[spell], {names["died"]: died}, source)
    trial = np.repeat(np.arange(len(n)), n)
    copy = within_runs(n)
    row, year = spells.row[spell[trial]], 0 if spells.year is None else spells.year[spell[trial]]
    each = pd.DataFrame({"animal": spells.animal[row], "copy": copy, "year": year, "row": row})
    each = each.assign(step=step[trial], died=rng.random(len(trial)) < mortality[trial])
    each = each.sort_values(["animal", "copy", "year", "step"])
    each = each[each.groupby(["animal", "copy"])["died"].cumsum() == each["died"]]
    starts = each[["row", "copy", "step"]].diff().ne([0, 0, 1]).any(axis=1)
    runs = each.groupby(starts.cumsum())
    first, last = runs.first(), runs.last()
    new = {
        "first": first["step"],
        "last": last["step"],
        "died": last["died"],
        "n": 1 + 0 * last["row"],
    }
    columns = {names[role]: x.to_numpy() for role, x in new.items() if role in names}
    return rewritten(spells.table, first["row"].to_numpy(), columns, source)


def _steps(spells: Spells, chosen: np.ndarray, last: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    lengths = last - spells.first[chosen] + 1
    spell = np.repeat(chosen, lengths)
    return spell, spells.first[spell] + within_runs(lengths)

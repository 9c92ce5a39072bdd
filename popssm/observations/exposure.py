"""The days on which nests were at risk, with those that have the same rate taken as one cell."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from popssm.language.operations import Array
from popssm.numeric.rows import Rows

if TYPE_CHECKING:
    from popssm.data.nests import Nests
    from popssm.data.table import Table

_WEEK = 7  # days that a check takes together
_NEARLY_ONE = 1 - 1e-12


@dataclass(frozen=True, eq=False)
class Exposure:
    """Of the `chosen` rows of the nests, each of which counts `n` times.

    Day i, in the order of the rows, belongs to the row in position `nest[i]` and to the cell
    `cell[i]`. It is `known` to have been survived, or else lies between the last two visits.
    """

    nests: "Nests"
    chosen: np.ndarray
    n: np.ndarray
    year: np.ndarray
    cells: Rows
    cell: np.ndarray
    nest: np.ndarray
    day: np.ndarray
    known: np.ndarray
    alone: bool  # whether nothing else gives the model its years

    @classmethod
    def of(cls, nests: "Nests", chosen: np.ndarray, days: Rows, alone: bool) -> "Exposure":
        first, cell = days.alike()
        origin, day = days.sheet.origin, days.sheet.computed["day"]
        year, nest = days.year[np.searchsorted(origin, chosen)], np.searchsorted(chosen, origin)
        known, n = day < nests.present[origin], nests.n[chosen]
        return cls(nests, chosen, n, year, days.take(first), cell, nest, day, known, alone)

    def in_year(self, year: int) -> "Exposure":
        return replace(self, year=np.full(len(self.n), year), cells=self.cells.in_year(year))

    @property
    def failed(self) -> np.ndarray:
        return self.nests.failed[self.chosen]

    @cached_property
    def survived(self) -> Any:
        """The days known to have been survived: a sparse (row, cell)."""
        return self._table(self.known, self.nest, self.cell, (len(self.n), len(self.cells)))

    @cached_property
    def unknown(self) -> Any:
        """The same for the days between the last two visits."""
        return self._table(~self.known, self.nest, self.cell, (len(self.n), len(self.cells)))

    def summed(self, values: Array, days: Any) -> Array:
        """Values (draw, cell), added up over some days of each row."""
        return np.asarray(days @ values.T).T

    def words(self) -> Iterator[str]:
        nests = self.nests
        for row, year in zip(self.chosen, self.year, strict=True):
            when = f" of {year}" * (nests.year is not None)
            fate = f", and failed by day {nests.checked[row]}" * bool(nests.failed[row])
            yield f"found on day {nests.found[row]}{when}, active on day {nests.present[row]}{fate}"

    @property
    def lasted(self) -> Array:
        """The days survived in each cell."""
        return np.asarray(self.n @ self.survived, float)

    def for_stan(self) -> dict[str, Any]:
        """The data of its template. Positions count from one."""
        found = {"lasted": self.lasted, "n_rows": len(self.n), "nests": self.n.astype(float)}
        rows = np.flatnonzero(self.failed)
        found |= {"n_failed": len(rows), "failed": 1.0 * self.n[rows], "failed_row": rows + 1}
        every = np.arange(len(self.n))
        for name, days, own in [("known", self.known, every), ("unknown", ~self.known, rows)]:
            begins = np.append(np.searchsorted(self.nest[days], own), days.sum())
            found |= {f"n_{name}": int(days.sum()), name: self.cell[days] + 1}
            found[f"{name}_from"] = begins + 1
        return found

    # Checks

    @cached_property
    def periods(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The year and the week of each period, and each day's period."""
        keys = np.stack([self.year[self.nest], self.day // _WEEK])
        (year, week), period = np.unique(keys, axis=1, return_inverse=True)
        return year, week, period.ravel()

    def failing(self, daily: Array) -> tuple[Array, Array]:
        """For each unknown day, the chances that its nest reached it, and failed in it."""
        nest, logs = self.nest[~self.known], np.log(np.clip(daily, 1e-300, _NEARLY_ONE))
        own = logs[:, self.cell[~self.known]]
        total = np.cumsum(own, 1)
        left = total[:, np.searchsorted(nest, nest, "right") - 1] - total + own
        whole = left[:, np.searchsorted(nest, nest)]
        with np.errstate(all="ignore"):
            reached = np.exp(whole - left) / -np.expm1(whole)
        return reached * -np.expm1(left), reached * -np.expm1(own)

    def expected(self, daily: Array) -> tuple[Array, Array]:
        """The failures that each row's days at risk should give, and their variance."""
        reached, cell = self.failing(daily)[0], self.cell[~self.known]
        nest, size = self.nest[~self.known], (len(self.n), len(cell))
        by_nest = self._table(np.ones(len(cell), bool), nest, np.arange(len(cell)), size)
        mean, variance = (
            (self.summed(x, self.survived) + self.summed(x[:, cell] * reached, by_nest)) * self.n
            for x in (1 - daily, daily * (1 - daily))
        )
        return mean, variance

    def completed(self, daily: Array, rng: np.random.Generator) -> Array:
        """By draw and period: days at risk, failures, their expected number, and a replicate."""
        found = np.zeros((4, len(daily), len(self.periods[0])))
        keys = np.stack([self.periods[2], self.cell])
        (period, cell), kind = np.unique(keys, axis=1, return_inverse=True)
        kind, weights = kind.ravel(), self.n[self.nest]
        lasted = np.bincount(kind[self.known], weights[self.known], len(cell))
        kind, nest = kind[~self.known], self.nest[~self.known]
        first, last = np.searchsorted(nest, nest), np.searchsorted(nest, nest, "right") - 1
        copies = np.repeat(np.unique(first), self.n[self.failed])
        for draw, rates in enumerate(daily):
            chances = self.failing(rates[None])[1][0]
            total = np.cumsum(chances)
            aim = total[copies] - chances[copies] + rng.random(len(copies))
            day = np.clip(np.searchsorted(total, aim), copies, last[copies])
            died = np.bincount(day, minlength=len(nest))
            reached = np.cumsum(np.bincount(copies, minlength=len(nest)) - died) + died
            at_risk = lasted + np.bincount(kind, reached, len(cell))
            new = rng.binomial(at_risk.astype(int), 1 - rates[cell])
            parts = at_risk, np.bincount(kind, died, len(cell)), at_risk * (1 - rates[cell]), new
            found[:, draw] = [np.bincount(period, x, found.shape[-1]) for x in parts]
        return found

    # Simulation

    def design(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each nest's row, the day on which it would succeed, and the days between its visits.

        One that failed borrows its length from a success that lasted at least as long as it did.
        """
        nests, rows = self.nests, np.repeat(self.chosen, self.n)
        failed, found, end = nests.failed[rows], nests.found[rows], nests.end[rows]
        lengths, gaps = np.sort((end - found)[~failed]), (end - nests.present[rows])[failed]
        shorter = np.searchsorted(lengths, nests.present[rows] - found, "right")
        borrowed = np.append(lengths, 0)[
            rng.integers(shorter, np.maximum(len(lengths), shorter + 1))
        ]
        last = end.max(initial=0)  # no rate is known later
        end = np.where(failed & (borrowed > 0), np.minimum(found + borrowed, last), end)
        return rows, end, rng.choice(gaps if len(gaps) else [1], len(rows))

    @staticmethod
    def _table(chosen: np.ndarray, row: np.ndarray, column: np.ndarray, size: Any) -> Any:
        from scipy.sparse import csr_array

        return csr_array((np.ones(chosen.sum()), (row[chosen], column[chosen])), size)


def revisited(
    nests: "Nests", rows: np.ndarray, end: np.ndarray, gap: np.ndarray, fails: np.ndarray
) -> "Table":
    """The table that visits would give, if each day of these rows `fails` or not."""
    from popssm.data.animals import frequency_column
    from popssm.data.nests import headed
    from popssm.data.sheet import rewritten, within_runs

    found = nests.found[rows]
    lengths = end - found
    starts = np.cumsum(lengths) - lengths
    since = within_runs(lengths)
    lasted = np.minimum(np.minimum.reduceat(np.where(fails, since, len(fails)), starts), lengths)
    failed = lasted < lengths
    present = np.where(failed, found + lasted // gap * gap, end)
    new = [found, present, np.minimum(present + gap, end), failed]
    columns = {column.name: x for column, x in zip(headed(nests.table), new, strict=True)}
    if number := frequency_column(nests.table):
        columns[number.name] = np.ones(len(rows))
    if nests.year is not None:
        dates = nests.table.find(["year", "yr"])
        columns[dates.name if dates else "year"] = nests.year[rows]
    return rewritten(nests.table, rows, columns, "the simulated nests")

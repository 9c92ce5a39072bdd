"""The points of a study of marked animals: one animal, at one occasion or in the next interval."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import cast

import numpy as np

from popssm.data.sheet import Factor, Sheet
from popssm.data.table import Table
from popssm.errors import DataError

SINCE, AGE, OCCASION, TRAP = "time_since_marking", "age", "occasion", "seen_last_time"
INDIVIDUAL = ("individual", "animal")


@dataclass(frozen=True, eq=False, kw_only=True)
class AnimalSheet(Sheet):
    """Point i is of `animal[i]` at `occasion[i]`, `since[i]` whole years after its marking.

    A covariate that is `varying` has a table of its own, with a row for each animal and occasion,
    and the row of each point in it.
    """

    animal: np.ndarray
    occasion: np.ndarray
    since: np.ndarray
    varying: Mapping[str, tuple[Table, np.ndarray]] = field(default_factory=dict)
    site_doubt: str = ""

    def take(self, points: np.ndarray) -> "AnimalSheet":
        return replace(
            cast("AnimalSheet", super().take(points)),
            animal=self.animal[points],
            occasion=self.occasion[points],
            since=self.since[points],
            varying={name: (table, at[points]) for name, (table, at) in self.varying.items()},
        )

    def of(self, name: str) -> Sheet:
        """The same points in the table that holds a column, where each value has its own row."""
        if name not in self.varying:
            return Sheet(self.table, self.n, self.origin, self.year, self.computed)
        table, origin = self.varying[name]
        return _Varying(table, self.n.repeat(len(table) // len(self.table)), origin, self.year)

    def value_labels(self, name: str) -> np.ndarray:
        labels = super().value_labels(name)
        if name not in self.varying:
            return labels
        table, origin = self.varying[name]
        occasion = origin % (len(table) // len(self.table)) + 1
        return labels + np.array([f",occasion {k}" for k in occasion], object)

    def has(self, name: str) -> bool:
        return self.of(name).has(name)

    def place(self, point: int, name: str = "") -> str:
        return self.of(name).place(point, name)

    def heading(self, name: str) -> str:
        return self.of(name).heading(name)

    def numbers(self, name: str) -> np.ndarray:
        return self.of(name).numbers(name)

    def table_numbers(self, name: str) -> np.ndarray:
        return self.of(name).table_numbers(name)

    def every_value(self, name: str, label: str | None) -> np.ndarray:
        return self.of(name).every_value(name, label)

    def factor(self, name: str) -> Factor:
        return self.of(name).factor(name)

    def refuse_blanks(self, name: str, blank: np.ndarray, remedy: str = "") -> None:
        self.of(name).refuse_blanks(name, blank, remedy)

    def sites(self, sites: tuple[str, ...] | None) -> np.ndarray | None:
        if sites and self.site_doubt:
            self.table.say(f"{self.table.source}: {self.site_doubt}")
        return super().sites(sites)


class _Varying(Sheet):
    def place(self, point: int, name: str = "") -> str:
        return self.table.place(int(self.origin[point]))

    def refuse_blanks(self, name: str, blank: np.ndarray, remedy: str = "") -> None:
        remedy = remedy or f"estimate numbers with ps.Column({name!r}, missing=...)"
        for point in np.flatnonzero(blank)[:1]:
            raise DataError(
                f"{self.place(point)}: this animal has no {name!r} for {self.year[point]}. The "
                "model needs one wherever the animal may be alive, whether or not it was seen. "
                f"Fill it in; or use '{name}_at_marking', or '{name}_latest' for the last known "
                f"value; or {remedy}."
            )

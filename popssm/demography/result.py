"""`Demography`: the draws of a matrix analysis, as tidy tables."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from popssm.language.operations import Array
from popssm.results.labels import giving_way
from popssm.results.tables import describe, tidy

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from popssm.document.section import Section

_COLUMNS = list(describe(np.zeros((2, 1))))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Demography:
    """What `Fit.demography` returns. Every table has a posterior mean, sd and quantiles."""

    _years: np.ndarray  # of the steps
    _stages: tuple[str, ...]
    _sites: tuple[str, ...] | None
    _slots: tuple[str, ...]
    _matrix: Array
    _growth: Mapping[str, Array]
    _realised: Array  # (draw, step)
    _structure: Mapping[str, Array]  # (draw, stage, site or 1)
    _sensitivity: Mapping[str, Array]
    _elasticity: Mapping[str, Array]
    _effects: Mapping[str, Array]  # (draw, step)
    _crowded: bool  # whether the matrix depends on abundance

    def growth(self) -> pd.DataFrame:
        """The asymptotic, stochastic and realised growth rates, and the damping ratio.

        The realised rate is the geometric mean over the years. `p_decline` is the probability
        that a rate is below one. A life cycle that has no transients has no damping ratio.
        """
        table = _rows(self._growth, "quantity")
        rates = {
            name: x[np.isfinite(x)] for name, x in self._growth.items() if "damping" not in name
        }
        table["p_decline"] = pd.Series(
            {name: (x < 1).mean() for name, x in rates.items() if len(x)}
        )
        return table

    def yearly_growth(self) -> pd.DataFrame:
        """The realised growth from each year to the next."""
        return _tidy(self._realised, {"year": self._years.tolist()})

    def matrix(self) -> pd.DataFrame:
        """The projection matrix, averaged over the years and the draws."""
        index = pd.Index(self._slots, name="stage")
        if self._sites:
            index = pd.MultiIndex.from_product([self._sites, self._slots], names=["site", "stage"])
        return pd.DataFrame(np.nanmean(self._matrix, 0), index=index, columns=index)

    def stable_structure(self) -> pd.DataFrame:
        """The share of the animals that each stage and site would settle to."""
        return self._by_stage("stable")

    def reproductive_values(self) -> pd.DataFrame:
        """Each animal's worth to future growth, where the mean of a stable population is one."""
        return self._by_stage("reproductive value")

    def sensitivities(self) -> pd.DataFrame:
        """The change in asymptotic growth for a unit added to a rate in every year."""
        return _rows(self._sensitivity, "rate")

    def elasticities(self) -> pd.DataFrame:
        """The relative change in asymptotic growth for a relative change in a rate."""
        return _rows(self._elasticity, "rate")

    def contributions(self) -> pd.DataFrame:
        """What each driver gave to the variance of realised growth between years.

        The last rows are the error of the first-order approximation, and the variance itself.
        `share` is a row's mean as a part of that.
        """
        variance = self._realised.var(1)
        explained = sum(self._effects.values(), np.zeros_like(self._realised))
        parts = {name: (x * explained).mean(1) for name, x in self._effects.items()}
        parts[giving_way("higher-order terms", parts)] = variance - explained.var(1)
        parts[giving_way("total", parts)] = variance
        table = _rows(parts, "driver")
        return table.assign(share=table["mean"] / table["mean"].iloc[-1:].sum())

    def yearly_contributions(self) -> pd.DataFrame:
        """What each driver added to each year's growth, against the mean of the years."""
        effects = np.reshape([*self._effects.values()], (-1, *self._realised.shape))
        coords: dict[str, Any] = {"driver": list(self._effects), "year": self._years.tolist()}
        return _tidy(effects.swapaxes(0, 1), coords)

    def plot(self) -> "Figure":
        """Growth through the years, stable structure, reproductive value and elasticities."""
        from popssm.demography.plots import overview

        return overview(self)

    def plot_contributions(self) -> "Figure":
        """The drivers of past growth: over all the years, and year by year."""
        from popssm.demography.plots import drivers

        return drivers(self)

    def section(self) -> "Section":
        """The analysis as a part of a report."""
        from popssm.demography.plots import section

        return section(self)

    def __repr__(self) -> str:
        head = (
            f"Demography of {self._years[0]}-{self._years[-1] + 1}, in {len(self._matrix):,} draws"
        )
        return f"{head}\n{self.growth().to_string(float_format='{:.4g}'.format, na_rep='')}"

    def _repr_html_(self) -> str:
        return self.section()._repr_html_()

    def _by_stage(self, name: str) -> pd.DataFrame:
        coords = {"stage": self._stages, **({"site": self._sites} if self._sites else {})}
        return _tidy(self._structure[name], coords)


def described(draws: Array) -> dict[str, Array]:
    """`describe`, with each quantity summarised over the draws in which it is defined."""
    flat = draws.reshape(len(draws), -1)
    finite, columns = np.isfinite(flat), describe(flat)
    for column in np.flatnonzero(~finite.all(0)):
        kept = flat[finite[:, column], column]
        for name, value in describe(kept if len(kept) else np.full(1, np.nan)).items():
            columns[name][column] = value
    return columns


def _tidy(draws: Array, coords: Mapping[str, Sequence[Hashable]]) -> pd.DataFrame:
    return (
        tidy(described(draws), coords) if draws.size else pd.DataFrame(columns=[*coords, *_COLUMNS])
    )


def _rows(draws: Mapping[str, Array], title: str) -> pd.DataFrame:
    stacked = np.stack(list(draws.values()), 1) if draws else np.empty((0, 0))
    return _tidy(stacked, {title: list(draws)}).set_index(title)

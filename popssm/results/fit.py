"""`Fit`: a model, its data, and draws from the posterior.

The draws are kept as the back ends use them, and are labelled only when asked for. Methods that
belong to later layers import them on first use.
"""

import os
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from popssm.errors import ModelError, unknown
from popssm.language.operations import Array
from popssm.numeric.problem import Problem
from popssm.numeric.scope import Scope, States, Values
from popssm.results.convergence import convergence
from popssm.results.labels import Labels, count_draws
from popssm.results.tables import describe, states_table

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

    from popssm.checks.conflict import Conflict
    from popssm.checks.overlap import Correlations, Overlap
    from popssm.checks.predictive import Check
    from popssm.checks.residuals import Residuals
    from popssm.checks.sensitivity import PriorSensitivity, Reweighting
    from popssm.data.data import Data
    from popssm.demography.result import Demography
    from popssm.document.section import Section
    from popssm.forecast.result import Forecast
    from popssm.inference.particle.correct import Correction
    from popssm.inference.particle.results import ParticleRun
    from popssm.model import Model

# Methods whose draws are in no meaningful order.
_RESAMPLED = ("particle", "corrected", "maximum likelihood")


class Fit:
    """What `Model.fit` and `load` return.

    It has the `model`, the `data`, the `method` that was used, the `stan_code` if there was any,
    and `details` of the run, such as the engine and the seed.
    """

    model: "Model"
    method: str
    stan_code: str | None
    details: dict[str, Any]
    _problem: Problem
    _values: Values
    _states: States
    _chains: int
    _sample_stats: dict[str, np.ndarray]
    _extras: dict[str, "xr.Dataset"]

    @classmethod
    def _from_draws(
        cls,
        model: "Model",
        problem: Problem,
        values: Values,
        states: States | None,
        *,
        chains: int,
        method: str,
        sample_stats: Mapping[str, np.ndarray] | None = None,
        stan_code: str | None = None,
        details: Mapping[str, Any] | None = None,
        extras: Mapping[str, "xr.Dataset"] | None = None,
    ) -> "Fit":
        """Draws are chain-major along the first axis; `sample_stats` are (chain, draw)."""
        fit = cls()
        fit.model, fit._problem, fit.method, fit.stan_code = model, problem, method, stan_code
        fit._values, fit._states, fit._chains = dict(values), dict(states or {}), chains
        fit._sample_stats = {name: np.asarray(x) for name, x in (sample_stats or {}).items()}
        fit.details, fit._extras = dict(details or {}), dict(extras or {})
        if fit._draws % chains:
            raise ValueError(f"{fit._draws} draws cannot be {chains} chains of equal length.")
        return fit

    @property
    def data(self) -> "Data":
        return self._problem.data

    @cached_property
    def posterior(self) -> "xr.Dataset":
        """Each parameter, each named expression and `N`, by chain and draw."""
        return self._labels.dataset(self._values, self._states, chains=self._chains)

    def summary(self) -> pd.DataFrame:
        """A row for each parameter and named expression, indexed like `phi[1996]`."""
        return self._summary.copy()

    def table(self) -> pd.DataFrame:
        """The draws, chain after chain, with a column for each row of `summary()`."""
        return self._labels.table(self._values, self._states)

    def states(
        self, *, total: str | Sequence[str] | None = None, kind: str = "smoothed"
    ) -> pd.DataFrame:
        """Abundance at each census: a row for each year, stage and site.

        `total` sums over "stage", "site" or both. "smoothed" states are given all the data;
        "filtered" ones, from a Kalman or particle fit, are given the counts up to their year.
        """
        if kind not in ("smoothed", "filtered"):
            raise ModelError(unknown("kind of states", kind, ["smoothed", "filtered"]))
        if not self.model.stages:
            raise ModelError("This model has no stages, so it has no states. See summary().")
        if kind == "filtered":
            from popssm.results.filtered import filtered_states

            return filtered_states(self, total)
        labels = self._labels
        return states_table(labels.abundance(self._states), labels.abundance_coords, total)

    def innovations(self) -> pd.DataFrame:
        """Each count less the Kalman filter's prediction of it, averaged over the draws."""
        from popssm.results.filtered import innovations

        return innovations(self)

    def check(self, *, draws: int = 1000, level: float = 0.05, seed: int | None = 0) -> "Check":
        """Posterior predictive checks of each data set, with Bayesian p-values.

        `level` is the chance that anything is flagged in a sound model.
        """
        from popssm.checks.predictive import check_fit

        return check_fit(self, draws, level, seed)

    def residuals(
        self, *, filter: str = "auto", level: float = 0.05, seed: int | None = 0
    ) -> "Residuals":
        """One-step-ahead residuals of each data set, with outlying years flagged.

        `filter` predicts the counts: "kalman", "particle", or "auto" for the one that suits.
        """
        from popssm.checks.residuals import residuals

        return residuals(self, filter, level, seed)

    def conflict(self, *, level: float = 0.05) -> "Conflict":
        """Whether any data set disagrees with the rest about a quantity that they share."""
        from popssm.checks.conflict import conflict

        return conflict(self, level)

    def prior_overlap(self, *, threshold: float = 0.35) -> "Overlap":
        """The area that each parameter's prior and posterior share, flagged above `threshold`."""
        from popssm.checks.overlap import prior_overlap

        return prior_overlap(self, threshold)

    def correlations(self, *, pairs: int = 10, threshold: float = 0.8) -> "Correlations":
        """The `pairs` of parameters with the strongest rank correlations."""
        from popssm.checks.overlap import correlations

        return correlations(self, pairs, threshold)

    def prior_sensitivity(self, *, threshold: float = 0.1) -> "PriorSensitivity":
        """How each posterior would move if the priors had more weight, without refitting."""
        from popssm.checks.sensitivity import prior_sensitivity

        return prior_sensitivity(self, threshold)

    def reweight(self, priors: Mapping[str, Any], *, threshold: float = 0.25) -> "Reweighting":
        """The posterior under other `priors`, such as {"phi": ps.Beta(2, 2)}, without refitting."""
        from popssm.checks.sensitivity import reweight

        return reweight(self, priors, threshold)

    def to_arviz(self, *, seed: int | None = 0) -> Any:
        """An InferenceData under ArviZ 0.23, and a DataTree under 1.x.

        It holds the posterior, the sampler's statistics, the data, their pointwise log-likelihood,
        and replicates of them, which are drawn with `seed`.
        """
        from popssm.results.arviz import to_arviz

        return to_arviz(self, seed)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the draws, the model and the data to one netCDF file, for `ps.load`."""
        from popssm.results.storage import save

        save(self, path)

    def plot(self) -> "Figure":
        """The surveys with their data, and the stages, through the years."""
        from popssm.report.trajectories import plot

        return plot(self)

    def report(
        self,
        path: str | os.PathLike[str],
        title: str | None = None,
        sections: Sequence["Section"] = (),
    ) -> Path:
        """Write one self-contained HTML page, with any `sections` of your own.

        A path that ends in .md gives Markdown, with the figures in a folder beside it.
        """
        from popssm.report.sections import report

        return report(self, path, title, sections)

    def forecast(
        self,
        years: int,
        *,
        scenarios: Mapping[str, Mapping[str, Any]] | None = None,
        past: Sequence[int] | None = None,
        resample: Sequence[str] = (),
        draws: int | None = None,
        seed: int | None = None,
    ) -> "Forecast":
        """Run each draw on for so many `years` after the last census, by the exact model.

        `scenarios` such as `{"mild": {"frost_days": 5}}` change covariates, parameters, named rates
        or harvests, and share their draws with the baseline. Covariates that the data do not give
        are resampled from the years `past`, by default those of the fit, as are the yearly
        parameters named in `resample`.
        """
        from popssm.forecast.run import forecast

        return forecast(
            self, years, scenarios=scenarios, past=past, resample=resample, draws=draws, seed=seed
        )

    def demography(
        self, *, stages: str | Sequence[str] | None = None, draws: int = 1000, seed: int | None = 0
    ) -> "Demography":
        """Growth rates, stable structure, reproductive values, elasticities and past drivers.

        Realised growth counts the animals in `stages`, by default all. It uses at most `draws`.
        """
        from popssm.demography.analysis import demography

        return demography(self, stages=stages, draws=draws, seed=seed)

    def __repr__(self) -> str:
        from popssm.results.display import as_text

        return as_text(self)

    def _repr_html_(self) -> str:
        from popssm.results.display import as_html

        return as_html(self)

    def correct(
        self,
        method: str = "auto",
        *,
        particles: int | None = None,
        seed: int | None = None,
        threads: int | None = None,
        progress: bool | None = None,
        **options: Any,
    ) -> "Fit":
        """The posterior of the exact model, with whole animals, starting from this Stan fit.

        "importance" weights the draws of a Kalman fit. "pmmh" runs particle marginal
        Metropolis-Hastings, and takes `chains`, `draws` and `warmup`. "auto" is the first for a
        Kalman fit and the second for a latent one. The result's `correction` says how it went.
        """
        from popssm.inference.particle.correct import correct

        return correct(
            self,
            method,
            particles=particles,
            seed=seed,
            threads=threads,
            progress=progress,
            **options,
        )

    @property
    def correction(self) -> "Correction":
        """For the result of `correct`: its diagnostics, and how far each parameter moved."""
        from popssm.inference.particle.correct import correction

        return correction(self)

    @property
    def particle_run(self) -> "ParticleRun":
        """For a particle fit: evidence, filtered means, depletion and Monte Carlo errors."""
        from popssm.inference.particle.results import particle_run

        return particle_run(self)

    def update(
        self,
        data: "Data",
        *,
        seed: int | None = None,
        threads: int | None = None,
        progress: bool | None = None,
    ) -> "Fit":
        """A particle fit carried on through later years. `data` holds the old years and the new."""
        from popssm.inference.particle.update import update

        return update(self, data, seed=seed, threads=threads, progress=progress)

    @cached_property
    def _labels(self) -> Labels:
        return Labels(self._problem)

    @cached_property
    def _summary(self) -> pd.DataFrame:
        labels, draws = self._labels.flat(self._values, self._states)
        mixing = np.full((3, len(labels)), np.nan)
        if self._has_chains:
            mixing = convergence(draws, self._chains)
        elif self.details.get("ess") is not None:
            mixing[:2] = self.details["ess"]
        columns = describe(draws) | dict(zip(("ess_bulk", "ess_tail", "rhat"), mixing, strict=True))
        return pd.DataFrame(columns, index=pd.Index(labels, name="parameter"))

    @property
    def _draws(self) -> int:
        """How many there are, in all chains together."""
        return count_draws(self._values, self._states)

    @property
    def _has_chains(self) -> bool:
        return self.method not in _RESAMPLED

    def _scope(self, most: int | None = None) -> Scope:
        """The scope of all the draws, or of at most so many, evenly spaced."""
        if most is None or most >= self._draws:
            return Scope(self._problem, self._values, self._states)
        kept = np.linspace(0, self._draws - 1, most).astype(int)

        def thinned(arrays: Mapping[Any, Array]) -> dict[Any, Array]:
            return {key: x[kept] if len(x) > 1 else x for key, x in arrays.items()}

        return Scope(self._problem, thinned(self._values), thinned(self._states))

    def __getstate__(self) -> dict[str, Any]:
        cached = ("posterior", "_labels", "_summary", "_problem")
        return {k: v for k, v in vars(self).items() if k not in cached} | {"data": self.data}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._problem = self.model._problem(vars(self).pop("data"))

"""`MaximumLikelihood`: what `Model.maximize` returns."""

import os
import textwrap
from collections.abc import Sequence
from functools import cached_property
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from popssm.engines import Settings
from popssm.errors import ModelError, unknown
from popssm.language.operations import Array
from popssm.numeric.kalman.filtering import draw_states, kalman_log_lik
from popssm.numeric.likelihood import log_lik_of_rates
from popssm.numeric.priors import draw_unknowns
from popssm.numeric.problem import Problem
from popssm.numeric.scope import Scope
from popssm.numeric.transforms import Layout
from popssm.results.delta import Delta, Maximum
from popssm.results.display import formatted
from popssm.results.fit import Fit
from popssm.results.moments import normal_states

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from popssm.checks.conflict import Conflict
    from popssm.checks.predictive import Check
    from popssm.checks.residuals import Residuals
    from popssm.data.data import Data
    from popssm.demography.result import Demography
    from popssm.document.section import Section
    from popssm.forecast.result import Forecast
    from popssm.model import Model

_MOST_ROWS = 30
_FORECAST_DRAWS = 4000
_BATCHES, _MOST_BATCHES = 5, 20  # of proposals, each as large as the number of draws wanted


class MaximumLikelihood:
    """Maximum-likelihood `estimates`, with their `cov`, `loglik`, `n_params` and `aic`.

    `loglik` has all the constants of the surveys' densities, but not the multinomial coefficients
    of marked animals. `n_params` counts what can be estimated, so a confounded pair counts once.
    """

    def __init__(
        self,
        model: "Model",
        problem: Problem,
        maximum: Maximum,
        loglik: float,
        n_params: int,
        stan_code: str,
        details: dict[str, Any],
    ) -> None:
        self.model, self._problem, self._maximum = model, problem, maximum
        self.loglik, self.n_params = loglik, n_params
        self.stan_code, self.details = stan_code, details

    @property
    def data(self) -> "Data":
        return self._problem.data

    @property
    def aic(self) -> float:
        return 2 * (self.n_params - self.loglik)

    @property
    def estimates(self) -> pd.DataFrame:
        """Parameters and named expressions, with standard errors and 95% intervals."""
        delta = self._delta
        lower, upper = delta.intervals(0.95)
        columns = {"estimate": delta.estimate, "se": delta.se, "lower": lower, "upper": upper}
        return pd.DataFrame(columns, index=pd.Index(delta.labels, name="parameter"))

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of the rows of `estimates`."""
        delta = self._delta
        root, known = np.nan_to_num(delta.root), ~np.isnan(delta.se)
        matrix = np.where(known & known[:, None], root.T @ root, np.nan)
        return pd.DataFrame(matrix, pd.Index(delta.labels, name="parameter"), delta.labels)

    def profile(
        self, name: str | Sequence[str] | None = None, *, level: float = 0.95
    ) -> pd.DataFrame:
        """Profile-likelihood intervals: a row for each number named, or for every parameter.

        They suit skewed likelihoods and estimates on a boundary. `name` is that of a parameter or
        a named expression, or a label such as "phi[1983]".
        """
        from popssm.inference.maximum.profile import profile

        return profile(self, name, level)

    def states(
        self, *, total: str | Sequence[str] | None = None, kind: str = "smoothed"
    ) -> pd.DataFrame:
        """Abundance at each census, as `Fit.states` gives it, taking the estimates as known."""
        if kind not in ("smoothed", "filtered"):
            raise ModelError(unknown("kind of states", kind, ["smoothed", "filtered"]))
        if not self.model.stages:
            raise ModelError("This model has no stages, so it has no states. See estimates.")
        smoothed = kind == "smoothed"
        return normal_states(self._problem, self._values, self._independent, smoothed, total)

    def innovations(self) -> pd.DataFrame:
        """Each count less the Kalman filter's prediction of it, at the estimates."""
        if not self._problem.cycle.counts:
            raise ModelError("Innovations come from the Kalman filter, so they need counts.")
        return self._fit(self._values, None, "kalman").innovations()

    def check(self, *, draws: int = 1000, level: float = 0.05, seed: int | None = 0) -> "Check":
        """As `Fit.check`, from draws around the estimates."""
        return self._as_fit(draws, seed).check(draws=draws, level=level, seed=seed)

    def residuals(
        self, *, filter: str = "auto", level: float = 0.05, seed: int | None = 0
    ) -> "Residuals":
        """As `Fit.residuals`, from draws around the estimates."""
        return self._as_fit(500, seed).residuals(filter=filter, level=level, seed=seed)

    def conflict(self, *, level: float = 0.05) -> "Conflict":
        """As `Fit.conflict`, from draws around the estimates."""
        return self._as_fit(2000, 0).conflict(level=level)

    def forecast(
        self, years: int, *, draws: int | None = None, seed: int | None = None, **options: Any
    ) -> "Forecast":
        """As `Fit.forecast`, from draws around the estimates.

        Priors say nothing of later years here, so by default every yearly parameter is resampled.
        """
        fit = self._as_fit(_FORECAST_DRAWS if draws is None else draws, seed)
        return fit.forecast(years, seed=seed, **options)

    def demography(
        self, *, stages: str | Sequence[str] | None = None, draws: int = 1000, seed: int | None = 0
    ) -> "Demography":
        """As `Fit.demography`, from draws around the estimates."""
        return self._as_fit(draws, seed).demography(stages=stages, draws=draws, seed=seed)

    def plot(self) -> "Figure":
        """The surveys with their data, and the stages, through the years."""
        return self._as_fit(1000, 0).plot()

    def report(
        self,
        path: str | os.PathLike[str],
        title: str | None = None,
        sections: Sequence["Section"] = (),
    ) -> Path:
        """Write one self-contained HTML page, or Markdown if the path ends in .md."""
        from popssm.report.maximum import report

        return report(self, path, title, sections)

    def _as_fit(self, draws: int = _FORECAST_DRAWS, seed: int | None = None) -> Fit:
        """Draws around the estimates, each with a path of the states.

        A normal approximation leaves a curved ridge, and its strays would drag the states away from
        the data. So it only proposes, and draws are picked by their likelihood over its density.
        Boundaries and confounded combinations stay put. What no data touch is drawn from its prior.
        """
        settings = Settings(draws=draws, seed=0 if seed is None else seed)
        rng = np.random.default_rng(None if seed is None else [settings.seed, 2])
        points, log_weights = np.empty((0, self._maximum.layout.size)), np.empty(0)
        for batch in range(1, _MOST_BATCHES + 1):
            more, own = self._proposals(settings.draws, rng)
            points, log_weights = np.vstack([points, more]), np.append(log_weights, own)
            if batch >= _BATCHES and len(points) >= settings.draws:
                break
        else:
            raise ModelError(
                "Nearly every draw around the estimates has an impossible rate. Bound the "
                "parameters, or use model.fit(data)."
            )
        # The highest after Gumbel noise are a weighted sample without replacement.
        picked = np.argsort(-log_weights - rng.gumbel(size=len(points)))[: settings.draws]
        values, states = self._maximum.layout.constrain(points[np.sort(picked)]), None
        if self.model.stages:
            states = draw_states(self._problem, values, rng, independent=self._independent)
        return self._fit(values, states, "maximum likelihood")

    def _proposals(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """The normal draws at which the data are possible, and their log weights."""
        maximum, problem = self._maximum, self._problem
        noise = rng.standard_normal((count, len(maximum.axes)))
        points = maximum.point + noise @ maximum.axes
        if not maximum.free.all():
            prior = maximum.layout.unconstrain(draw_unknowns(problem, rng, count))
            points = np.where(maximum.free, points, prior)
        values = maximum.layout.constrain(points)
        log_lik = log_lik_of_rates(problem, Scope(problem, values)) + np.zeros(count)
        if self.model.stages:
            log_lik += kalman_log_lik(problem, values, independent=self._independent)
        possible = np.isfinite(log_lik)
        return points[possible], (log_lik + np.square(noise).sum(1) / 2)[possible]

    def _fit(self, values: Any, states: Any, method: str) -> Fit:
        return Fit._from_draws(
            self.model,
            self._problem,
            values,
            states,
            chains=1,
            method=method,
            stan_code=self.stan_code,
            details=self.details,
        )

    @property
    def _values(self) -> dict[str, Array]:
        """The estimates, as one draw."""
        return self._maximum.layout.constrain(self._maximum.point[None])

    @property
    def _independent(self) -> bool:
        return bool(self.details["independent_errors"])

    @cached_property
    def _delta(self) -> Delta:
        return Delta(self._problem, self._maximum, self._independent)

    @property
    def _yearly(self) -> np.ndarray:
        return np.array(["year" in quantity.coords for quantity in self._delta.quantities])

    @property
    def _headline(self) -> str:
        counted = f"{self.n_params} parameter{'s' * (self.n_params != 1)}"
        return f"log-likelihood {self.loglik:,.3f}, {counted}, AIC {self.aic:,.2f}"

    def _brief(self) -> tuple[pd.DataFrame, list[str]]:
        shown = table = self.estimates.rename_axis(None)
        if len(table) > _MOST_ROWS:
            shown = table[table.index.isin(self._delta.parameters) | ~self._yearly][:_MOST_ROWS]
        hidden = len(table) - len(shown)
        remarks = [f"estimates has {hidden:,} more rows."] if hidden else []
        return formatted(shown), remarks + [f"Warning: {x}" for x in self.details["cautions"]]

    def __repr__(self) -> str:
        table, remarks = self._brief()
        lines = [f"Maximum likelihood: {self._headline}", table.to_string()]
        return "\n".join(lines + [textwrap.fill(remark, 100) for remark in remarks])

    def _repr_html_(self) -> str:
        table, remarks = self._brief()
        parts = [f"<p><strong>Maximum likelihood</strong>: {self._headline}</p>"]
        parts += [table.to_html(border=0), *(f"<p>{escape(x)}</p>" for x in remarks)]
        return "\n".join(["<div>", *parts, "</div>"])

    def __getstate__(self) -> dict[str, Any]:
        state = {k: v for k, v in vars(self).items() if k not in ("_delta", "_problem")}
        maximum = {k: v for k, v in vars(self._maximum).items() if k != "layout"}
        return state | {"data": self.data, "_maximum": maximum}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._problem = self.model._problem(vars(self).pop("data"))
        self._maximum = Maximum(Layout(self._problem), **state["_maximum"])

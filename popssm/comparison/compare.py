"""`compare`: rank fits of the same data, weigh them, and average over them."""

from collections.abc import Hashable, Mapping
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import softmax

from popssm.checks.findings import as_html, as_text
from popssm.checks.fitted import require_fitted
from popssm.comparison.averaging import Weighted, averaged_forecast, averaged_states
from popssm.comparison.future import MAX_K, future_scores, scored_years
from popssm.comparison.loo import Scores, loo_scores
from popssm.comparison.ranking import ranked
from popssm.document.section import Section
from popssm.errors import DataError, ModelError, listed, plural, unknown, warn
from popssm.numeric.facts import difference, facts
from popssm.numeric.problem import Problem
from popssm.numeric.simulation import Streams
from popssm.results.details import Details, ParticleDetails
from popssm.results.diagnostics import doubts
from popssm.results.maximum import Fitted
from popssm.results.posterior import Posterior
from popssm.results.programs import may_differ
from popssm.results.tables import Names

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from popssm.forecast.result import Forecast

# Differences of AIC: that an unmeasured error is unlikely to close, and that nobody would act on.
_SAFE_GAP, _TRIVIAL_GAP = 10.0, 0.05
_TITLES = {
    "aic": "AIC, with Akaike weights",
    "loo": "leave-one-out cross-validation, with stacking weights",
    "future": "leave-future-out cross-validation, with stacking weights",
    "evidence": "evidence, with the models' posterior probabilities as weights",
}


class Comparison:
    """Fits ranked `by` one criterion, the best first. `cautions` are reasons to doubt it."""

    def __init__(
        self,
        fits: Mapping[Hashable, Fitted],
        by: str,
        table: pd.DataFrame,
        parts: pd.DataFrame | None,
        cautions: list[str],
    ) -> None:
        self.by, self.cautions, self._fits, self._parts = by, cautions, fits, parts
        names = pd.Index(list(fits), name="model", tupleize_cols=False)
        self._table = table.set_axis(names).sort_values("delta", kind="stable")

    @property
    def weights(self) -> pd.Series:
        return self._table["weight"].copy()

    def table(self) -> pd.DataFrame:
        """A row for each model. `delta` is how far it falls behind the best."""
        return self._table.copy()

    def by_data_set(self) -> pd.DataFrame:
        """The cross-validation scores of each model on each data set, with their unit."""
        if self._parts is None:
            raise ModelError('Only by="loo" and by="future" score the data sets separately.')
        return self._parts.copy()

    def states(self, *, total: Names = None) -> pd.DataFrame:
        """Abundance averaged over the models, in the years and stages that they share."""
        return averaged_states(self._weighted(), total)

    def forecast(self, years: int, *, seed: int | None = None, **options: Any) -> "Forecast":
        """The models' forecasts, pooled by their weights. The options are `Fit.forecast`'s."""
        return averaged_forecast(self._weighted(), years, seed, options)

    def plot(self) -> "Figure":
        """How far each model falls behind the best, and its weight."""
        from popssm.comparison.plots import comparison_plot

        return comparison_plot(self._table, self._parts, self.by)

    def section(self) -> Section:
        """The comparison as a part of a report: `fit.report(path, sections=[found.section()])`."""
        section = Section("Comparison of models", self._method())
        if self.cautions:
            section.warning(" ".join(self.cautions))
        section.table(self.table(), caption="The best comes first, and delta is the gap to it.")
        section.figure(self.plot(), caption="How far each model falls behind, and its weight.")
        if self._parts is not None:
            section.add(Section("By data set", self.by_data_set(), collapsed=True))
        return section

    def _weighted(self) -> Weighted:
        return {name: (self._fits[name], weight) for name, weight in self.weights.items()}

    def _method(self) -> str:
        text = f"{plural(len(self._table), 'model')} compared by {_TITLES[self.by]}."
        if self._parts is not None:
            for unit, own in self._parts.groupby("unit", sort=False):
                text += f" The unit of {listed(own['data_set'].unique())} is {unit}."
        return text

    def _headline(self) -> str:
        return " ".join([self._method(), *self.cautions])

    def __repr__(self) -> str:
        return as_text(self._headline(), self._table)

    def _repr_html_(self) -> str:
        return as_html(self._headline(), self._table)


def compared(
    fits: Mapping[Hashable, Fitted], by: str, years: int | None, seed: int | None
) -> Comparison:
    for name, fit in fits.items():
        require_fitted(fit, repr(name))
    _require_same_data({name: one.problem for name, one in fits.items()})
    by, parts = _criterion(fits, by), None
    if years is not None and by != "future":
        raise ModelError('years= belongs to by="future".')
    cautions, posteriors = [], {k: x for k, x in fits.items() if isinstance(x, Posterior)}
    if doubtful := [name for name, one in fits.items() if doubts(one)]:
        cautions.append(f"These fits had warnings of their own: {listed(doubtful)}.")
    if edited := [name for name, one in fits.items() if one.details.edited]:
        work = "Refitting and scoring" if by == "future" else "Scoring"
        cautions.append(may_differ(f"{work} {listed(edited)}"))
    if by == "aic":
        columns = ("n_params", "loglik", "aic")
        table = pd.DataFrame([{x: getattr(fit, x) for x in columns} for fit in fits.values()])
        table["delta"] = table["aic"] - table["aic"].min()
        table["weight"] = softmax(-table["delta"] / 2)
        cautions += filter(
            None, [_unsure_ranking(fits, dict(zip(fits, table["aic"], strict=True)))]
        )
    elif by == "evidence":
        table = _evidence([fit.details for fit in fits.values()])
    elif by == "loo":
        streams = Streams(seed)
        scores = {name: list(loo_scores(one, streams())) for name, one in posteriors.items()}
        table, parts = ranked(scores)
        cautions += filter(None, [_unlike(scores)])
        if shaky := [name for name, n in zip(fits, table["unreliable"], strict=True) if n]:
            cautions.append(
                f"The scores of {listed(shaky)} are too hopeful, as some units sway the fit too "
                f'much to be left out by reweighting (Pareto k above {MAX_K}). Try by="future".'
            )
    else:
        scored = scored_years(next(iter(fits.values())).problem, years)
        scores, refits, shaky = {}, [], []
        for name, one in posteriors.items():
            scores[name], made = future_scores(one, scored, seed)
            refits.append(len(made))
            shaky += [name] if any(map(doubts, made)) and name not in doubtful else []
        table, parts = (x.drop(columns="unreliable") for x in ranked(scores))
        cautions += filter(None, [_unlike(scores)])
        table.insert(len(table.columns) - 1, "refits", refits)
        cautions += [f"Some refits had warnings: those of {listed(shaky)}."] if shaky else []
    if len(cautions) > bool(doubtful):  # the fits have given their own warnings already
        warn(" ".join(cautions[bool(doubtful) :]))
    return Comparison(fits, by, table, parts, cautions)


def _criterion(fits: Mapping[Hashable, Fitted], by: str) -> str:
    if by != "auto" and by not in _TITLES:
        raise ModelError(unknown("criterion", by, ["auto", *_TITLES]))
    bayesian = [name for name, one in fits.items() if isinstance(one, Posterior)]
    others = [name for name in fits if name not in bayesian]
    lacking = [name for name, one in fits.items() if not isinstance(one.details, ParticleDetails)]
    if bayesian and others:
        raise ModelError(
            f"Bayesian fits ({listed(bayesian)}) and maximum-likelihood fits ({listed(others)}) "
            "have no score in common. Fit all the models in one way."
        )
    if by == "auto":
        return "aic" if others else "loo" if lacking else "evidence"
    if by == "aic" and bayesian:
        raise ModelError('AIC needs the results of model.maximize. For these fits, use by="loo".')
    if by != "aic" and others:
        raise ModelError(f'by={by!r} needs the results of model.fit. For these, use by="aic".')
    if by == "evidence" and lacking:
        raise ModelError(f'Evidence needs fits by method="particle", unlike {listed(lacking)}.')
    return by


def _unlike(scores: Mapping[Hashable, list[Scores]]) -> str | None:
    rough = [name for name, own in scores.items() if any(one.rough for one in own)]
    if not 0 < len(rough) < len(scores):
        return None
    return (
        f"The counts of {listed(rough)} are scored by a normal approximation that could not be "
        "replaced or confirmed, and the others are not, so the scores may not be comparable. Fit "
        "all the models by one method."
    )


def _unsure_ranking(fits: Mapping[Hashable, Fitted], aic: dict[Hashable, float]) -> str | None:
    """A sentence on the first pair that the errors of their log-likelihoods could reverse."""
    for better, worse in combinations(sorted(fits, key=aic.__getitem__), 2):
        ours, theirs, lead = fits[better].accuracy, fits[worse].accuracy, aic[worse] - aic[better]
        opening = f"The order may be wrong: {better!r} leads {worse!r} by {lead:.1f}, but"
        if ours.loglik_error is None or theirs.loglik_error is None:
            if lead < _SAFE_GAP:
                names = [x for x in (better, worse) if fits[x].accuracy.loglik_error is None]
                return f"{opening} the log-likelihood of {listed(names)} has an unknown error."
            continue
        true = lead + 2 * (theirs.loglik_error - ours.loglik_error)
        doubt = 4 * np.hypot(ours.loglik_mcse or 0, theirs.loglik_mcse or 0)
        if true - doubt < -_TRIVIAL_GAP:
            return f"{opening} under the exact model by {true:.1f}, give or take {doubt:.1f}."
    return None


def _evidence(details: list[Details]) -> pd.DataFrame:
    rows = [
        (x.log_evidence, x.log_evidence_mcse) for x in details if isinstance(x, ParticleDetails)
    ]
    table = pd.DataFrame(rows, columns=["log_evidence", "mcse"], dtype=float)
    best = table["log_evidence"].idxmax()
    table["delta"] = table["log_evidence"][best] - table["log_evidence"]
    table["delta_se"] = np.hypot(table["mcse"], table["mcse"][best]).where(table.index != best, 0)
    return table.assign(weight=softmax(-table["delta"]))


def _require_same_data(problems: Mapping[Hashable, Problem]) -> None:
    (first, ours), *others = ((name, facts(x)) for name, x in problems.items())
    for other, theirs in others:
        if why := difference(ours, theirs):
            raise DataError(
                f"{first!r} and {other!r} were fitted to different data, so their scores cannot "
                f"be compared: {why}."
            )

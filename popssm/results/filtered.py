"""What a filter says of a fit: the states given the counts so far, and the innovations."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from popssm.errors import ModelError
from popssm.language.operations import Array
from popssm.numeric.kalman.filtering import kalman_filter
from popssm.numeric.kalman.forward import forward
from popssm.numeric.kalman.matrices import StateLayout, times
from popssm.numeric.scope import Scope
from popssm.numeric.simulate import paths
from popssm.results.labels import count_draws
from popssm.results.tables import states_table, tidy
from popssm.steps.linear import gaussian_form

if TYPE_CHECKING:
    from popssm.results.fit import Fit

_MOST_DRAWS = 4000
_CHUNK = 200  # draws filtered at a time, as each needs a covariance matrix


def filtered_states(fit: "Fit", total: str | Sequence[str] | None) -> pd.DataFrame:
    if "filtered" in fit._extras:
        (stored,) = fit._extras["filtered"].data_vars.values()
        abundance = stored.to_numpy()
    elif fit.method == "kalman":
        abundance = _filtered_draws(fit)
    else:
        raise ModelError(
            f'A "{fit.method}" fit has no filtered states. Fit the model with method="kalman" or '
            'method="particle".'
        )
    return states_table(abundance, fit._labels.abundance_coords, total)


def _filtered_draws(fit: "Fit") -> Array:
    """A draw from each year's filtering distribution, for each draw of the unknowns.

    Drawing keeps the covariances that a total needs. The seed is fixed, so that a fit always gives
    the same table.
    """
    problem, values, rng = fit._problem, fit._scope(_MOST_DRAWS).values, np.random.default_rng(0)
    form = gaussian_form(problem.cycle, independent=_independent(fit))
    draws, parts = count_draws(values, fit._scope(_MOST_DRAWS).known), []
    for start in range(0, draws, _CHUNK):
        own = {name: x[start : start + _CHUNK] if len(x) > 1 else x for name, x in values.items()}
        layout = StateLayout(form, min(_CHUNK, draws - start), problem.n_sites)
        with np.errstate(all="ignore"):
            yearly = [
                layout.states(census.mean + _noise(census.covariance, rng))
                for census in forward(problem, form, layout, Scope(problem, own))
            ]
        states = paths(problem, yearly)
        for state in problem.cycle.states:
            if state.stage not in problem.cycle.signed:
                np.maximum(states[state], 0, out=states[state])
        parts.append(fit._labels.abundance(states))
    return np.concatenate(parts)


def _noise(covariance: Array, rng: np.random.Generator) -> Array:
    """Found from the correlations, as stages may differ in size by millions."""
    sd = np.sqrt(np.maximum(np.einsum("...ii->...i", covariance), 0))
    correlation = np.nan_to_num(covariance / (sd[..., None] * sd[..., None, :]), posinf=0, neginf=0)
    spread, axes = np.linalg.eigh(correlation)
    return sd * times(axes, np.sqrt(np.maximum(spread, 0)) * rng.standard_normal(sd.shape))


def innovations(fit: "Fit") -> pd.DataFrame:
    problem = fit._problem
    if fit.method != "kalman" or not problem.cycle.counts:
        raise ModelError(
            'Innovations come from the Kalman filter: they need counts, and method="kalman".'
        )
    found = kalman_filter(problem, fit._scope(_MOST_DRAWS).values, independent=_independent(fit))
    tables = []
    for survey, innovation in found.innovations.items():
        observed, variance = problem.observed[survey], found.innovation_variances[survey]
        coords: dict[str, Sequence[object]] = {"survey": [survey.name]}
        coords["year"] = problem.years.tolist()
        if sites := problem.cycle.sites:
            coords["site"] = sites if observed.shape[1] == len(sites) else [None]
        columns = {
            "innovation": innovation.mean(0),
            "sd": np.sqrt(variance.mean(0)),
            "standardised": (innovation / np.sqrt(variance)).mean(0),
        }
        table = tidy({"observed": observed, **columns}, coords)
        tables.append(table.assign(scale="log" if survey in found.logged else "natural"))
    return pd.concat(tables, ignore_index=True)


def _independent(fit: "Fit") -> bool:
    return bool(fit.details.get("independent_errors"))

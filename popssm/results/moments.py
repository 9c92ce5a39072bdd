"""The Kalman filter's exact means and variances of abundance, at one value of the unknowns."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from popssm.numeric.kalman.forward import forward
from popssm.numeric.kalman.matrices import StateLayout
from popssm.numeric.kalman.smoothing import smoothed_covariances, smoothed_means
from popssm.numeric.problem import Problem
from popssm.numeric.scope import Scope, Values
from popssm.results.labels import Labels
from popssm.results.tables import QUANTILES, describe_normal, summed_dims, tidy
from popssm.steps.linear import gaussian_form


def normal_states(
    problem: Problem,
    values: Values,
    independent: bool,
    smoothed: bool,
    total: str | Sequence[str] | None,
) -> pd.DataFrame:
    """The table of `Fit.states`. A total allows for the covariances of its terms."""
    cycle, coords = problem.cycle, Labels(problem).abundance_coords
    dims = summed_dims(coords, total)
    form = gaussian_form(cycle, independent=independent)
    layout = StateLayout(form, 1, problem.n_sites)
    with np.errstate(all="ignore"):
        record = list(forward(problem, form, layout, Scope(problem, values)))
    means = smoothed_means(record) if smoothed else [census.mean for census in record]
    spreads = smoothed_covariances(record) if smoothed else [c.covariance for c in record]

    # Each row of the table is a weighted sum over (block, place) of the filter's state.
    shape = means[0].shape
    places = layout.states(np.arange(means[0].size, dtype=float).reshape(shape))
    weights = np.eye(means[0].size)[np.array([places[s].ravel() for s in cycle.states], int)]
    weights = weights.sum(tuple(("stage", "site").index(dim) for dim in dims))
    weights = weights.reshape(-1, *shape[1:])
    mean = np.einsum("rbi,tbi->tr", weights, np.concatenate(means))
    variance = np.einsum(
        "rbi,tbij,rbj->tr", weights, np.concatenate(spreads), weights, optimize=True
    )

    columns = describe_normal(mean, variance)
    coords["year"] = coords["year"][problem.first : problem.last + 1]
    table = tidy(columns, {dim: keys for dim, keys in coords.items() if dim not in dims})
    animals = ~table["stage"].isin(cycle.signed) if "stage" in table else not cycle.signed
    for name in QUANTILES:
        table[name] = table[name].mask((table[name] < 0) & animals, 0.0)
    return table

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from results.prior_fits import birds, prior_fit

import popssm as ps

DRAWS = 4000


@pytest.fixture(scope="module")
def fit():
    """Two unchanging stages, each Normal(1000, 30), whose sum is counted with an error of 10."""
    model = ps.Model(
        stages=["a", "b"],
        initial=ps.Normal(1000, 30),
        observations=[ps.Observe("count", ps.Normal(ps.N(), 10))],
    )
    data = ps.Data(pd.DataFrame({"year": [2001, 2002, 2003], "count": [2050, None, 2020]}))
    return prior_fit(model, data, draws=DRAWS, method="kalman")


def test_filtered_totals_are_the_conjugate_posterior_so_far(fit):
    variance = 1 / (1 / 1800 + np.array([1, 1, 2]) / 100)
    mean = variance * (2000 / 1800 + np.array([2050, 2050, 4070]) / 100)
    found, error = fit.states(kind="filtered", total="stage"), np.sqrt(variance / DRAWS)
    assert (np.abs(found["mean"] - mean) < 4 * error).all()
    assert (np.abs(found["sd"] - np.sqrt(variance)) < 4 * error / np.sqrt(2)).all()


def test_innovations_skip_the_gap(fit):
    found = fit.innovations()
    assert found["year"].tolist() == [2001, 2003]
    np.testing.assert_allclose(found["innovation"], [50, 20 - 50 * 18 / 19])
    np.testing.assert_allclose(found["sd"] ** 2, [1900, 100 + 1800 / 19])
    np.testing.assert_allclose(found["standardised"], found["innovation"] / found["sd"])


def test_a_particle_fit_brings_its_own_filtered_states():
    draws = np.arange(36.0).reshape(3, 6, 2)
    extras = {"filtered": xr.Dataset({"N": (("draw", "year", "stage"), draws)})}
    found = prior_fit(*birds(), method="particle", extras=extras).states(kind="filtered")
    assert found["mean"].tolist() == list(range(12, 24))

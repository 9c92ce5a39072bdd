"""Starts are found wherever the posterior is, and a second mode does not go unseen."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import popssm as ps


def yearly(values):
    return ps.Data(pd.DataFrame({"year": 2000 + np.arange(len(values)), "y": values}))


@pytest.mark.filterwarnings("ignore::popssm.PopssmWarning")
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    "survey", [ps.Binomial(ps.N(), 0.98), ps.Uniform(ps.N() - 1.5, ps.N() + 1.5)], ids=repr
)
def test_counts_that_prior_paths_never_meet(survey, seed):
    model = ps.Model(
        ["a"],
        initial=ps.Poisson(50),
        processes=[
            ps.Survival({"a": ps.Param("phi", ps.Beta(1, 4))}),
            ps.Recruitment("a", ps.NegBinomial(ps.Param("arrivals", ps.Uniform(0, 4)), 2)),
        ],
        observations=[ps.Observe("y", survey)],
    )
    counts = 50 + np.random.default_rng(1).integers(-1, 2, 20).cumsum()
    short = {"chains": 2, "draws": 5, "warmup": 5, "max_treedepth": 4, "verify": False}
    fit = model.fit(yearly(counts), "latent", engine="embedded", seed=seed, **short)
    assert np.abs(fit.states()["mean"] - counts).max() < 10


def test_a_bound_far_out_in_its_prior():
    model = ps.Model(
        observations=[ps.Observe("y", ps.Uniform(0, ps.Param("top", ps.Exponential(1))))]
    )
    with warnings.catch_warnings(action="ignore"):
        fit = model.fit(yearly([3.0, 40.0, 17.0]), engine="embedded", seed=1, draws=50, warmup=50)
    assert 40 <= fit.table()["top"].min() < 42


@pytest.mark.parametrize("seed", range(8))
def test_a_narrow_mode_far_from_the_centre_is_found(seed):
    """A pulse of uncertain date. A weaker one lies where the prior is centred."""
    years, grid = np.arange(60), np.linspace(0, 60, 6001)

    def pulse(at):
        return np.exp(-((years - at) ** 2) / 8)

    y = 0.6 * pulse(30) + pulse(54) + np.random.default_rng(0).normal(0, 0.1, 60)
    weights = special.softmax(stats.norm.logpdf(y, pulse(grid[:, None]), 0.1).sum(1))
    mean = ps.exp(-((ps.Column("year") - 2000 - ps.Param("at", ps.Uniform(0, 60))) ** 2) / 8)
    model = ps.Model(observations=[ps.Observe("y", ps.Normal(mean, 0.1))])
    fit = model.fit(yearly(y), engine="embedded", seed=seed)
    assert fit.summary().at["at", "mean"] == pytest.approx(weights @ grid, abs=0.05)


@pytest.mark.parametrize("seed", range(4))
def test_two_equal_modes_show_in_rhat(seed):
    model = ps.Model(
        observations=[ps.Observe("y", ps.Normal(ps.Param("x", ps.Normal(1, 5)) ** 2, 1))]
    )
    with pytest.warns(ps.PopssmWarning, match="chains disagree"):
        model.fit(yearly([15.0, 17.0, 16.0]), engine="embedded", seed=seed)

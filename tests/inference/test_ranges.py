"""One rule for the range of a rate, whatever the method and whether or not a block has noise."""

import warnings

import numpy as np
import pandas as pd
import pytest

import popssm as ps

QUICK = {"engine": "embedded", "chains": 2, "draws": 200, "seed": 1}
f = ps.Param("f", ps.Gamma(2, rate=1))


def breeders(rate=f, **options):
    return ps.Model(
        ["adult"],
        initial=ps.Poisson(100),
        processes=[
            ps.Birth({"adult": rate}, into="young", law="binomial", **options),
            ps.Survival({...: 0.4}),
            ps.Ageing("young", "adult"),
        ],
        observations=[ps.Observe("count", ps.Normal(ps.N(), 30))],
    )


def counts(chance):
    expected = 100 * (0.4 * (1 + chance)) ** np.arange(4)
    return ps.Data(pd.DataFrame({"year": range(2001, 2005), "count": expected.round()}))


@pytest.mark.parametrize("stochastic", [True, False])
@pytest.mark.parametrize("method", ["kalman", "latent", "particle"])
def test_data_that_want_a_chance_of_birth_above_one_get_a_warning(method, stochastic):
    options = QUICK | ({"particles": 50_000} if method == "particle" else {})
    with pytest.warns(ps.PopssmWarning, match=r"Birth of 'adult', the rate \(f\) must be between"):
        fit = breeders(stochastic=stochastic).fit(counts(2), method, **options)
    # Only sampled states without noise have nothing that could reject the value.
    assert (fit.posterior["f"].max() <= 1 + 1e-9) == (stochastic or method != "latent")


@pytest.mark.parametrize("stochastic", [True, False])
def test_a_maximum_and_a_simulation_keep_the_same_rule(stochastic):
    model = breeders(stochastic=stochastic)
    with pytest.warns(ps.PopssmWarning):
        assert model.maximize(counts(3.6), engine="embedded").estimates.iloc[0, 0] <= 1 + 1e-6
    with pytest.raises(ps.ModelError, match=r"is 3\.6 in year 1, but must be between 0 and 1"):
        model.simulate({"f": 3.6}, years=3)
    with pytest.warns(ps.PopssmWarning, match="minus infinity"):
        assert model.particle_loglik(counts(3.6), {"f": 3.6}, particles=10) == -np.inf


@pytest.mark.parametrize("method", ["kalman", "latent"])
def test_so_does_a_chance_that_depends_on_abundance(method):
    model = breeders(f / (1 + ps.N() / 1e4), stochastic=False)
    with pytest.warns(ps.PopssmWarning, match="must be between 0 and 1, but is not in 100%"):
        model.fit(counts(3.6), method, **QUICK)


def test_a_chance_that_the_data_keep_in_range_gets_none():
    model = breeders(stochastic=False).replace(
        observations=[ps.Observe("count", ps.Poisson(ps.N()))]
    )
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model.fit(counts(0.4), "particle", particles=20_000, seed=1)


def test_shares_without_noise_cannot_exceed_the_whole():
    p, q = (ps.Param(name, ps.Beta(6, 5)) for name in "pq")
    model = ps.Model(
        ["a", "b", "c"],
        initial=ps.Poisson(100),
        processes=[ps.Transition({"a": {"b": p, "c": q}}, stochastic=False)],
        observations=[ps.Observe("count", ps.Normal(ps.N(), 30))],
    )
    for method in ("kalman", "particle"):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            draws = model.fit(counts(1.5), method, **QUICK).table()
        assert (draws["p"] + draws["q"]).max() <= 1 + 1e-9

"""Maxima with states or effects integrated out, beside quadrature and closed forms."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from accuracy.chains import case_of, chain_of
from scipy import optimize, special, stats

import popssm as ps
from benchmarks import ricker
from benchmarks.truth.trial import as_model

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::popssm.PopssmWarning")
FEW = case_of("binomial", size=3, years=20, immigrants=0.7, error=0.9)


def yearly(values):
    return ps.Data(pd.DataFrame({"year": 2000 + np.arange(len(values)), "y": values}))


def assert_maximum(best, log_lik, start, names):
    """Within 0.1 standard errors, and 0.1 in the log-likelihood, of the maximum of `log_lik`."""
    true = optimize.minimize(lambda x: -log_lik(*x), start, method="Nelder-Mead")
    table = best.estimates.loc[names]
    assert (np.abs(table["estimate"] - true.x) < 0.1 * table["se"]).all()
    assert best.loglik == pytest.approx(-true.fun, abs=0.1)
    assert best.n_params == len(names)


@pytest.mark.parametrize("seed", [0, 1, 4])  # a flat, a usual and a skewed likelihood
def test_a_ricker_model_has_the_maximum_of_a_grid_filter(seed):
    counts = ricker.simulated(seed)
    best = ps.Model.maximize(*ricker.as_model(counts), engine="embedded")
    log_lik, estimates = ricker.grid_maximum(counts)
    table = best.estimates.loc[list(ricker.TRUE)]
    assert (best.method, best.accuracy.status) == ("laplace", "corrected")
    assert best.loglik == pytest.approx(log_lik, abs=0.1)
    assert (np.abs(table["estimate"] - estimates) < 0.15 * table["se"]).all()


def test_a_random_effect_is_integrated_out():
    rng = np.random.default_rng(3)
    alive = rng.binomial(12, special.expit(rng.normal(0.3, 1, 25)))
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)

    def log_lik(mean, sd):
        chances = stats.binom.pmf(alive[:, None], 12, special.expit(mean + sd * nodes))
        return np.log(chances @ weights / weights.sum()).sum()

    effect = ps.RandomEffect("e", ps.Param("sd", ps.HalfNormal(1)))
    phi = ps.inv_logit(ps.Param("mean", ps.Normal(0, 2)) + effect).named("phi")
    model = ps.Model(observations=[ps.Observe("y", ps.Binomial(12, phi))])
    best = model.maximize(yearly(alive), engine="embedded")
    assert_maximum(best, log_lik, [0, 1], ["mean", "sd"])
    assert pickle.loads(pickle.dumps(best)).estimates.equals(best.estimates)
    upper = best.profile("sd").at["sd", "upper"]
    highest = -optimize.minimize_scalar(lambda mean: -log_lik(mean, upper)).fun
    assert best.loglik - highest == pytest.approx(1.92, abs=0.1)
    with pytest.raises(ps.ModelError, match="depends on an effect"):
        best.profile("phi")


def test_a_random_walk_with_normal_errors_is_integrated_exactly():
    rng, steps = np.random.default_rng(1), np.arange(40)
    y = 3 + np.append(0, rng.normal(0, 0.5, 39)).cumsum() + rng.normal(0, 0.4, 40)

    def log_lik(level, walk, error):
        covariance = walk**2 * np.minimum.outer(steps, steps) + error**2 * np.eye(40)
        return stats.multivariate_normal.logpdf(y, np.full(40, level), covariance)

    walk, error = (ps.Param(name, ps.HalfNormal(1)) for name in ("walk", "error"))
    mean = ps.Param("level", ps.Normal(0, 5)) + ps.RandomWalk("w", walk)
    model = ps.Model(observations=[ps.Observe("y", ps.Normal(mean, error))])
    best = model.maximize(yearly(y), engine="embedded")
    names = ["level", "walk", "error"]
    assert_maximum(best, log_lik, [3, 0.5, 0.4], names)
    assert best.loglik == pytest.approx(log_lik(*best.estimates["estimate"][names]), abs=1e-3)


def test_a_hierarchical_parameter_is_integrated_out():
    y = np.random.default_rng(2).negative_binomial(4, 0.4, 40)
    shape, rate = ps.Param("shape", ps.Uniform(0, 50)), ps.Param("rate", ps.Uniform(0, 20))
    mean = ps.Param("mean", ps.Gamma(shape, rate=rate), "year")
    best = ps.Model(observations=[ps.Observe("y", ps.Poisson(mean))]).maximize(
        yearly(y), engine="embedded"
    )
    assert_maximum(
        best, lambda k, r: stats.nbinom.logpmf(y, k, r / (1 + r)).sum(), [4, 1], ["shape", "rate"]
    )


def test_a_few_animals_are_summed_and_a_named_method_tells_its_error():
    def log_lik(phi):
        return chain_of(FEW, survival=phi).filtered()[0]

    model, data = as_model(FEW)
    best = model.maximize(data, engine="embedded")
    assert_maximum(best, log_lik, [0.7], ["survival"])
    assert (best.method, best.accuracy.status) == ("exact", "exact")
    assert (best.states()["q2.5"] >= FEW.counts).all()
    with pytest.warns(ps.PopssmWarning, match="'kalman' approximation is too rough"):
        rough = model.maximize(data, "kalman", engine="embedded")
    error, found = rough.loglik - log_lik(rough.estimates["estimate"].item()), rough.accuracy
    assert found.loglik_error == pytest.approx(error, abs=4 * found.loglik_mcse + 0.02)


def test_aic_says_when_the_errors_could_change_the_order():
    model, data = as_model(FEW)
    with pytest.warns(ps.PopssmWarning):
        rough = model.maximize(data, "kalman", engine="embedded")
    unmeasured = model.maximize(data, "kalman", engine="embedded", verify=False)
    rival = as_model(replace(FEW, rates=FEW.rates | {"immigrants": 0.9}))[0]
    true, worse = (one.maximize(data, "exact", engine="embedded") for one in (model, rival))
    assert rough.loglik < worse.loglik < true.loglik
    assert not ps.compare({"true": true, "worse": worse}).cautions
    for fit, said in [(rough, "under the exact model by -"), (unmeasured, "unknown error")]:
        with pytest.warns(ps.PopssmWarning, match=f"order may be wrong: 'worse' leads.*{said}"):
            ps.compare({"true": fit, "worse": worse})


def test_more_effects_than_memory_can_hold_are_refused():
    rate = ps.exp(ps.Param("mean", ps.Normal(0, 1)) + sum(ps.RandomEffect(x, 0.3) for x in "abc"))
    model = ps.Model(observations=[ps.Observe("count", ps.Poisson(rate))])
    data = ps.Data(pd.DataFrame({"year": np.arange(1500), "count": 1}))
    with pytest.raises(ps.ModelError, match=r"integrate out 4,500 effects.*model\.fit"):
        model.maximize(data, engine="embedded")

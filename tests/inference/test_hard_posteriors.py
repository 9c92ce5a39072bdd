"""Default fits of posteriors with funnels, plateaus and curved ridges, against quadrature.

All the data are simulated.
"""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import popssm as ps
from popssm.methods import KALMAN, LATENT
from popssm.stan.render import render

pytestmark = pytest.mark.filterwarnings("error::popssm.PopssmWarning")


def yearly(**columns):
    frame = pd.DataFrame(columns)
    return ps.Data(frame.assign(year=2000 + frame.index))


def fitted(model, data, method="auto", **options):
    return model.fit(data, method, engine="embedded", seed=1, **options)


def assert_near(draws, grid, log_density):
    """Within four standard errors of 400 draws, the fewest that pass without a warning."""
    weights = special.softmax(log_density)
    mean = (weights * grid).sum()
    sd = np.sqrt((weights * (grid - mean) ** 2).sum())
    assert abs(np.mean(draws) - mean) < 0.2 * sd
    assert np.std(draws) == pytest.approx(sd, rel=0.15)


def steps(fit):
    return fit._record.sample_stats["n_steps"].mean() * fit.details.get("thin", 1)


@pytest.mark.parametrize("error", [0.002, 0.3, 30])
@pytest.mark.parametrize("form", ["effect", "prior", "walk", "autoregression"])
def test_effects_mix_however_well_the_data_pin_them(form, error):
    lags = np.abs(np.subtract.outer(*[np.arange(20)] * 2))
    shapes = {"walk": np.minimum.outer(*[np.arange(20)] * 2), "autoregression": 0.6**lags}
    shape, rng = shapes.get(form, np.eye(20)), np.random.default_rng(1)
    y = rng.multivariate_normal(np.full(20, 3), 0.25 * shape + error**2 * np.eye(20))
    variance = ps.Param("variance", ps.InvGamma(0.001, 0.001))
    mean, sd = ps.Param("mean", ps.Normal(0, 30)), ps.sqrt(variance)
    level = {
        "effect": mean + ps.RandomEffect("e", sd=sd),
        "prior": ps.Param("e", ps.Normal(mean, sd), by="year"),
        "walk": mean + ps.RandomWalk("e", sd=sd),
        "autoregression": mean + ps.RandomEffect("e", sd=sd, ar=0.6),
    }[form]
    fit = fitted(ps.Model([], observations=[ps.Observe("y", ps.Normal(level, error))]), yearly(y=y))
    logs = np.linspace(-10, 10, 200)
    covariances = (np.exp(x) * shape + error**2 * np.eye(20) + 900 for x in logs)
    truth = [
        stats.multivariate_normal.logpdf(
            y, cov=stats.Covariance.from_cholesky(np.linalg.cholesky(x))
        )
        for x in covariances
    ]
    truth = truth + stats.invgamma.logpdf(np.exp(logs), 0.001, scale=0.001) + logs
    assert_near(np.log(fit.posterior["variance"].values), logs, truth)
    assert steps(fit) < 40


@pytest.mark.parametrize("error", [0.003, 0.5])
def test_sampled_states_mix_whether_the_counts_are_precise_or_vague(error):
    rng, years = np.random.default_rng(2), np.arange(25)
    logs = np.log(200) + np.cumsum(0.2 * rng.standard_normal(25))
    y = np.exp(logs + error * rng.standard_normal(25))
    noise = ps.Param("noise", ps.HalfNormal(0.5))
    model = ps.Model(
        ["n"],
        initial=ps.LogNormal(5, 2),
        processes=[ps.Dynamics("n", ps.LogNormal(ps.log(ps.N()), noise))],
        observations=[ps.Observe("y", ps.LogNormal(ps.log(ps.N()), error))],
    )
    fit, grid = fitted(model, yearly(y=y), "latent"), np.linspace(0.001, 1, 300)
    shared = np.minimum.outer(years, years)
    truth = [
        stats.multivariate_normal.logpdf(
            np.log(y) - 5, cov=4 + x**2 * shared + error**2 * np.eye(25)
        )
        for x in grid
    ]
    assert_near(fit.posterior["noise"].values, grid, truth - 2 * grid**2)
    assert steps(fit) < 40


def test_a_plateau_beyond_the_peak_gets_its_share():
    """The rate may be zero, if the background is a little higher than it seems."""
    log_rate, background = ps.Param("log_rate", ps.Normal(0, 30)), ps.Param("b", ps.Normal(0, 1))
    model = ps.Model(
        [], observations=[ps.Observe("y", ps.Normal(ps.exp(log_rate) + background, 0.3))]
    )
    draws = fitted(model, yearly(y=[3.6])).posterior["log_rate"].values
    grid = np.linspace(-150, 4, 30_000)
    truth = stats.norm.logpdf(grid, 0, 30) + stats.norm.logpdf(3.6, np.exp(grid), np.hypot(1, 0.3))
    share = special.softmax(truth)[grid < -3].sum()
    assert 0.05 < share < 0.2
    assert (draws < -3).mean() == pytest.approx(share, abs=0.05)


def test_a_ridge_that_is_curved_on_the_log_scale_is_straightened():
    x = 10 + 0.2 * np.random.default_rng(3).standard_normal(30)
    y = 1 - 0.3 * x + 0.2 * np.random.default_rng(4).standard_normal(30)
    mean = ps.Param("a", ps.Normal(0, 10)) - ps.Param("b", ps.HalfNormal(1)) * ps.Column("x")
    fit = fitted(
        ps.Model([], observations=[ps.Observe("y", ps.Normal(mean, 0.2))]), yearly(x=x, y=y)
    )
    grid = np.linspace(0, 2, 2000)
    truth = stats.multivariate_normal.logpdf(y + grid[:, None] * x, cov=100 + 0.04 * np.eye(30))
    assert_near(fit.posterior["b"].values, grid, truth - grid**2 / 2)


def test_conjugate_rates_are_integrated_out_and_drawn_again():
    size = ps.Param("size", ps.LogNormal(2, 1))
    chance = ps.Param("chance", ps.Beta(size, 2 * size), by="year")
    luck = ps.Param("luck", ps.Gamma(size, scale=0.5), by="year")
    seen, met = np.array([3, 20, np.nan, 9, 14, 1]), np.array([30, 4, 11, 0, 52, 8])
    effort = np.array([3, 2, 2, 0, 5, 1])
    observations = [
        ps.Observe("seen", ps.Binomial(40, chance)),
        ps.Observe("met", ps.Poisson(ps.Column("effort") * luck)),
    ]
    model = ps.Model([], observations=observations)
    assert render(model._cycle, KALMAN, tuned=True).parameters == [size]
    fit = fitted(model, yearly(seen=seen, met=met, effort=effort)).posterior
    k = np.exp(logs := np.linspace(-3, 6, 900))[:, None]
    truth = np.nansum(stats.betabinom.logpmf(seen, 40, k, 2 * k), 1) + stats.norm.logpdf(logs, 2, 1)
    truth += stats.nbinom.logpmf(met, k, 2 / (2 + effort)).sum(1)
    assert_near(np.log(fit["size"].values), logs, truth)
    weights, trials = special.softmax(truth), 40 * np.isfinite(seen)
    means = {
        "chance": (k + np.nan_to_num(seen)) / (3 * k + trials),
        "luck": (k + met) / (2 + effort),
    }
    for name, mean in means.items():
        draws = fit[name].values.reshape(-1, 6)
        near = np.abs(draws.mean(0) - weights @ mean) < 0.1 * draws.std(0)
        assert near[np.isfinite(seen)].all()


def test_a_yearly_chance_of_detection_is_integrated_out_of_the_counts():
    size, y = ps.Param("size", ps.Uniform(30, 200)), np.array([21, 30, 12, 25, 18])
    chance = ps.Param("chance", ps.Beta(6, 14), by="year")
    counts = [ps.Observe("y", ps.Binomial(ps.N(), chance))]
    model = ps.Model(["n"], initial=size, observations=counts)
    assert render(model._cycle, LATENT, tuned=True).parameters == [size]
    fit, grid = fitted(model, yearly(y=y), "latent", verify=False).posterior, np.arange(30, 201)
    truth = stats.betabinom.logpmf(y, grid[:, None], 6, 14).sum(1)
    assert_near(fit["size"].values, grid, truth)
    means = special.softmax(truth) @ ((6 + y) / (20 + grid[:, None]))
    np.testing.assert_allclose(fit["chance"].values.mean((0, 1)), means, atol=0.01)


def test_a_rate_that_is_used_elsewhere_is_sampled():
    chance, other = ps.Param("chance", ps.Beta(2, 2), by="year"), ps.Param("other", ps.Beta(1, 1))
    observations = [
        ps.Observe("a", ps.Binomial(9, chance)),
        ps.Observe("b", ps.Binomial(9, chance * other)),
    ]
    assert not render(ps.Model([], observations=observations)._cycle, KALMAN, tuned=True).nuisances


def test_a_rate_that_the_sites_share_is_sampled():
    chance = ps.Param("chance", ps.Beta(1, ps.Param("k", ps.Gamma(2, rate=1))), by="year")
    model = ps.Model([], sites=["a", "b"], observations=[ps.Observe("y", ps.Binomial(20, chance))])
    assert not render(model._cycle, KALMAN, tuned=True).nuisances


def test_an_initial_state_that_is_cut_off_at_zero_keeps_its_whole_range():
    model = ps.Model(
        ["n"],
        initial=ps.Uniform(-9, 10),
        processes=[ps.Survival({"n": ps.Param("s", ps.Beta(1, 1))})],
        observations=[ps.Observe("y", ps.Normal(ps.N(), 1))],
    )
    first, grid = (
        fitted(model, yearly(y=[7, np.nan]), "latent", verify=False),
        np.linspace(0, 10, 1000),
    )
    assert_near(first.posterior["N"].values[:, :, 0], grid, stats.norm.logpdf(7, grid))


WALK = ps.RandomWalk("walk", sd=ps.Param("sd", ps.HalfNormal(0.3)))
LEVEL, SLOPE = (ps.Param(name, ps.Normal(0, 1)) for name in ("level", "slope"))


def surveyed(mean):
    return ps.Model([], observations=[ps.Observe("y", ps.Poisson(100 * mean))])


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(
    ("model", "years"),
    [
        (surveyed(ps.exp(LEVEL + SLOPE * ps.log(ps.Column("x")) + WALK)), 6),
        (surveyed(ps.Param("luck", ps.Gamma(5, rate=5), by="year") * ps.exp(LEVEL + WALK)), 6),
        (surveyed(ps.exp(LEVEL + WALK)), 1),
        (
            ps.Model(
                ["n"],
                initial=ps.Poisson(100),
                processes=[
                    ps.Survival({"n": ps.inv_logit(LEVEL + SLOPE * ps.Column("x") + WALK)}),
                    ps.Immigration("n", 50),
                ],
                observations=[ps.Observe("y", ps.Poisson(ps.N()))],
            ),
            6,
        ),
    ],
    ids=["log of no effort", "beside a conjugate rate", "one year", "in a step"],
)
def test_an_effect_is_centred_whatever_else_its_predictor_holds(model, years):
    data = yearly(y=[100, 120, np.nan, 90, 130, 110][:years], x=[1, 1.2, 0, 0.9, 1.1, 1][:years])
    fit = fitted(model, data, verify=False)
    assert abs(fit.posterior["level"].mean()) < 1 and fit.summary()["rhat"].max() < 1.01

"""Evidence from Stan fits against closed forms, quadrature and sums. All the data are simulated."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from analysis.checked import from_values, mean_fit, quietly, series
from records import changed
from scipy import special, stats

import popssm as ps
from popssm.comparison import bridge

pytestmark = pytest.mark.filterwarnings("error::popssm.PopssmWarning")
Y = np.random.default_rng(3).normal(1, 1, 14)


@pytest.fixture(params=["plain", "bridge"])
def either_way(request, monkeypatch):
    """Small models need no bridge, so it is forced on them."""
    if request.param == "bridge":
        monkeypatch.setattr(bridge, "_CLOSE", 2)


def agrees(fit, exact, most=0.05, seed=0):
    row = ps.compare({"a": fit}, by="evidence", seed=seed).table().loc["a"]
    assert 0 < row["mcse"] < most
    assert row["log_evidence"] == pytest.approx(exact, abs=4 * row["mcse"])


def grid(prior, size=400):
    return prior.ppf((np.arange(size) + 0.5) / size)


def log_mean(logs):
    return special.logsumexp(logs) - np.log(np.size(logs))


def joint_normal(y, covariance, mean=0):
    return stats.multivariate_normal.logpdf(y, np.full(len(y), mean), covariance)


def mean_evidence(prior_sd):
    return joint_normal(Y, prior_sd**2 + np.eye(len(Y)))


def test_probabilities_follow_the_prior_weights_and_their_errors_are_calibrated(either_way):
    scales, prior = {"tight": 0.5, "vague": 5.0}, {"vague": 9, "tight": 1}
    exact = special.softmax([mean_evidence(scales[x]) + np.log(prior[x]) for x in scales])[0]
    errors = []
    for seed in range(30):
        fits = {}
        for name, sd in scales.items():  # the quantiles of `mean_fit` are better than chance
            fit = mean_fit(Y, sd)._record.values["mu"]
            draws = np.random.default_rng([seed, len(fits)]).normal(fit.mean(), fit.std(), 400)
            fits[name] = changed(mean_fit(Y, sd), values={"mu": draws.reshape(-1, 1, 1, 1)})
        table = ps.compare(fits, by="evidence", prior_weights=prior, seed=seed).table()
        errors.append((table["weight"]["tight"] - exact) / table["weight_mcse"]["tight"])
    assert table["prior"].to_dict() == {"vague": 0.9, "tight": 0.1}
    assert list(table.index) == ["vague", "tight"] and table["delta"]["tight"] == 0
    low, high = stats.chi2.ppf([1e-3, 1 - 1e-3], 30)
    assert low < np.square(errors).sum() < high


def test_truncated_priors_and_bounds_that_depend_on_a_parameter():
    low = ps.Param("low", ps.Normal(0, 2), lower=0.5)
    high = ps.Param("high", ps.Normal(1, 1), lower=low, upper=4 + low)
    model = ps.Model(
        observations=[ps.Observe("a", ps.Normal(low, 1)), ps.Observe("b", ps.LogNormal(high, 1))]
    )
    a, b = Y[:4], np.exp(Y[4:8])
    lows = grid(stats.truncnorm(0.25, np.inf, 0, 2), 2000)[:, None]
    highs = grid(stats.truncnorm(lows - 1, lows + 3, 1, 1), 200)
    log_lik = sum(stats.norm.logpdf(x, lows) for x in a)
    log_lik = log_lik + sum(stats.lognorm.logpdf(x, 1, scale=np.exp(highs)) for x in b)
    agrees(quietly(model, ps.Data(a=series(a), b=series(b)), draws=1000), log_mean(log_lik))


def test_a_simplex_and_a_parameter_that_no_data_touch():
    shares = ps.Param("shares", ps.Dirichlet([2, 1, 3]))
    rate = ps.Param("rate", ps.Gamma(3, rate=0.1), by="year")
    counts = {"a": [7, np.nan, 12], "b": [1, np.nan, 0], "c": [20, np.nan, 9]}
    observed = [ps.Observe(x, ps.Poisson(rate * shares[i])) for i, x in enumerate(counts)]
    data = ps.Data(**{name: series(x) for name, x in counts.items()})
    table, alpha = np.array(list(counts.values()))[:, [0, 2]], np.array([2, 1, 3])
    exact = stats.nbinom.logpmf(table.sum(0), 3, 0.1 / 1.1).sum()
    exact += special.gammaln(table.sum(0) + 1).sum() - special.gammaln(table + 1).sum()
    for sign, x in [(1, alpha + table.sum(1)), (-1, alpha)]:
        exact += sign * (special.gammaln(x).sum() - special.gammaln(x.sum()))
    agrees(quietly(ps.Model(observations=observed), data, draws=1000), exact)


def test_marked_animals_have_no_multinomial_coefficients():
    histories = pd.DataFrame({"ch": ["11", "10"], "n": [30, 12]})
    data = ps.Data(birds=ps.read_histories(histories, first_year=2001))
    phi = ps.Param("phi", ps.Beta(2, 3))
    model = ps.Model(observations=[ps.Recaptures("birds", survival=phi, detection=1)])
    draws = stats.beta.rvs(32, 15, size=2000, random_state=0)
    agrees(from_values(model, data, phi=draws), special.betaln(32, 15) - special.betaln(2, 3))


@pytest.mark.parametrize("years", [12, pytest.param(100, marks=pytest.mark.long)])
def test_autocorrelated_year_effects(years):
    t, rng = np.arange(years), np.random.default_rng(1)
    correlation = 0.6 ** abs(t[:, None] - t)
    y = rng.multivariate_normal(np.ones(years), correlation + 0.25 * np.eye(years))
    effect = ps.RandomEffect("e", sd=ps.Param("sd", ps.HalfNormal(1)), ar=0.6)
    mean = ps.Param("mu", ps.Normal(0, 2)) + effect
    model = ps.Model(observations=[ps.Observe("y", ps.Normal(mean, 0.5))])
    logs = [
        joint_normal(y, 4 + sd**2 * correlation + 0.25 * np.eye(years))
        for sd in grid(stats.halfnorm())
    ]
    fit = quietly(model, ps.Data(y=series(y, 1900 + t)), chains=4, draws=1000)
    agrees(fit, log_mean(logs), most=0.1)


def walk(sd):
    return ps.Model(
        stages=["x"],
        initial=ps.Normal(50, 3),
        processes=[ps.Dynamics("x", ps.Normal(ps.N(), sd))],
        observations=[ps.Observe("y", ps.Normal(ps.N(), 3))],
    )


WALK = np.array([52.0, 49, 53, 58, 61, 57])


def walk_log_lik(sd):
    t = np.arange(len(WALK))
    return joint_normal(WALK, 9 + sd**2 * np.minimum.outer(t, t) + 9 * np.eye(len(t)), 50)


@pytest.mark.parametrize("method", ["kalman", "latent"])
def test_a_random_walk(method, either_way):
    fit = quietly(walk(ps.Param("q", ps.HalfNormal(5))), ps.Data(y=series(WALK)), method=method)
    agrees(fit, log_mean([walk_log_lik(sd) for sd in grid(stats.halfnorm(0, 5))]))


def test_a_model_without_parameters_beside_a_particle_fit():
    data = ps.Data(y=series(WALK))
    fits = {sd: quietly(walk(sd), data, method=x) for sd, x in [(2, "kalman"), (3, "latent")]}
    fits[4] = quietly(walk(4), data, method="particle", particles=20_000)
    for sd, row in ps.compare(fits, by="evidence").table().iterrows():
        assert row["log_evidence"] == pytest.approx(walk_log_lik(sd), abs=5 * row["mcse"] + 1e-9)
        assert row["mcse"] < 0.05


FEW = [3, 1, 0, 0, 2, 5, 1, 0]


def few_animals():
    """With its evidence, by the forward algorithm on a grid."""
    model = ps.Model(
        stages=["adult"],
        initial=ps.Poisson(3),
        processes=[
            ps.Survival({"adult": ps.Param("phi", ps.Beta(2, 2))}),
            ps.Recruitment("adult", ps.Poisson(0.8)),
        ],
        observations=[ps.Observe("y", ps.Binomial(ps.N(), 0.8))],
    )
    n, logs = np.arange(30), []
    for phi in grid(stats.beta(2, 2), 200):
        step = stats.binom.pmf(n, n[:, None], phi) @ stats.poisson.pmf(n - n[:, None], 0.8)
        chances = stats.poisson.pmf(n, 3) * stats.binom.pmf(FEW[0], n, 0.8)
        for count in FEW[1:]:
            chances = chances @ step * stats.binom.pmf(count, n, 0.8)
        logs.append(np.log(chances.sum()))
    return model, log_mean(logs)


@pytest.mark.parametrize(
    "method", ["kalman", pytest.param("latent", marks=pytest.mark.long), "exact", "auto"]
)
def test_it_is_that_of_whole_animals_whatever_the_method(method):
    model, exact = few_animals()
    agrees(quietly(model, ps.Data(y=series(FEW)), method=method), exact)


def test_the_bridge_weights_approximate_draws(monkeypatch):
    monkeypatch.setattr(bridge, "_CLOSE", 2)
    monkeypatch.setattr(bridge, "made_right", lambda fit: fit)
    model, exact = few_animals()
    agrees(quietly(model, ps.Data(y=series(FEW)), method="kalman", draws=1000), exact, most=0.1)


def test_an_approximation_that_cannot_be_removed_is_flagged(monkeypatch):
    monkeypatch.setattr(bridge, "_TOO_NOISY", 0)
    monkeypatch.setattr(bridge, "made_right", lambda fit: fit)
    model, data = few_animals()[0], ps.Data(y=series(FEW))
    with pytest.warns(ps.PopssmWarning, match="'a' is doubtful: it is that of the Kalman"):
        ps.compare({"a": quietly(model, data, method="kalman", verify=False)}, by="evidence")
    with pytest.raises(ps.ModelError, match=r"'a' cannot be found: .* do not follow the counts"):
        ps.compare({"a": quietly(model, data, method="latent", verify=False)}, by="evidence")


def test_smoothed_particles_are_flagged():
    model, data = walk(ps.Param("q", ps.HalfNormal(5))), ps.Data(y=series(WALK))
    fit = quietly(model, data, method="particle", particles=5000, smoothing=0.1)
    with pytest.warns(ps.PopssmWarning, match="kernel smoothing biases it"):
        ps.compare({"a": fit})


def test_mistakes_are_explained():
    fit = mean_fit(Y)
    for prior, message in [
        ([1, 2], "must map each model's name"),
        ({"a": 1}, "no weight to 'b'"),
        ({"a": 1, "b": 1, "c": 1}, "Unknown model 'c'"),
        ({"a": -1, "b": 2}, "a number from 0"),
        ({"a": np.nan, "b": 2}, "a number from 0"),
        ({"a": 0, "b": 0}, "above zero"),
        (pd.Series([1, 2, 3], ["a", "b", "b"]), "two weights to 'b'"),
    ]:
        with pytest.raises(ps.ModelError, match=message):
            ps.compare({"a": fit, "b": fit}, by="evidence", prior_weights=prior)
    edited = changed(fit, details=replace(fit._record.details, edited=True))
    short = changed(fit, values={"mu": fit._record.values["mu"][:20]})
    for wrong, message in [(edited, "edited Stan program"), (short, "at least 40 draws")]:
        with pytest.raises(ps.ModelError, match=message):
            ps.compare({"a": wrong}, by="evidence")
    found = ps.compare({"a": fit, "b": fit}, by="evidence", prior_weights={"a": 0, "b": 2})
    assert found.weights.to_dict() == {"b": 1, "a": 0}

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import popssm as ps

pytestmark = pytest.mark.filterwarnings("ignore::popssm.PopssmWarning")
QUICK = {"engine": "embedded", "chains": 2, "draws": 500, "warmup": 300, "seed": 1}


def table(**columns):
    length = len(next(iter(columns.values())))
    return pd.DataFrame({"year": 2000 + np.arange(length), **columns})


def births_and_deaths(size):
    """Its error cannot be near zero, where sampled states would make a funnel."""
    return ps.Model(
        ["adult"],
        initial=ps.LogNormal(np.log(size), 0.3),
        processes=[
            ps.Birth({"adult": ps.Param("f", ps.LogNormal(-1, 0.5))}, into="chick"),
            ps.Survival({"adult": ps.Param("s", ps.Beta(60, 40))}),
            ps.Ageing("chick", "adult"),
        ],
        observations=[
            ps.Observe("count", ps.Normal(ps.N(), ps.Param("sigma", ps.Gamma(10, scale=size / 50))))
        ],
    )


def assert_mean(row, truth):
    assert abs(row["mean"] - truth) < 4.5 * row["sd"] / np.sqrt(row["ess_bulk"])


def test_conjugate_posteriors_are_exact(engine):
    p, rate = ps.Param("p", ps.Beta(2, 3)), ps.Param("rate", ps.Gamma(2, scale=0.5), by="year")
    model = ps.Model(
        observations=[
            ps.Observe("alive", ps.Binomial(ps.Column("tagged"), p)),
            ps.Observe("chicks", ps.Poisson(rate * ps.Column("tagged"))),
        ]
    )
    data = ps.Data(table(tagged=[10, 20, 5], alive=[7, None, 4], chicks=[30, 10, 0]))
    summary = model.fit(data, **QUICK | {"engine": engine.name, "draws": 2000}).summary()
    exact = {"p": stats.beta(13, 7), "rate[2000]": stats.gamma(32, scale=1 / 12)}
    exact["rate[2002]"] = stats.gamma(2, scale=1 / 7)
    for label, law in exact.items():
        assert_mean(summary.loc[label], law.mean())
        assert summary.loc[label, "sd"] == pytest.approx(law.std(), rel=0.1)


@pytest.mark.parametrize("method", ["latent", "kalman"])
def test_a_linear_gaussian_model_gives_the_exact_states(method):
    model = ps.Model(
        ["level"],
        initial=ps.Normal(0, 2),
        processes=[ps.Dynamics("level", ps.Normal(ps.N() + ps.Param("drift", ps.Normal(0, 1)), 1))],
        observations=[ps.Observe("y", ps.Normal(ps.N(), 0.7))],
    )
    y = np.array([0.3, -1.2, np.nan, -2.5, -4.0])
    t, seen = np.arange(5), ~np.isnan(y)
    prior = 4 + np.outer(t, t) + np.minimum.outer(t, t)
    gain = prior[:, seen] @ np.linalg.inv(prior[np.ix_(seen, seen)] + 0.49 * np.eye(4))
    sd = np.sqrt(np.diag(prior - gain @ prior[seen]))
    states = model.fit(ps.Data(table(y=y)), method, **QUICK | {"draws": 2000}).posterior["N"]
    draws = states.values.reshape(-1, 5)
    assert (np.abs(draws.mean(0) - gain @ y[seen]) < 4.5 * sd / np.sqrt(2000)).all()
    np.testing.assert_allclose(draws.std(0), sd, rtol=0.08)


@pytest.mark.parametrize("method", ["latent", "kalman"])
@pytest.mark.parametrize("size", [5, 5_000_000])
def test_default_starts_suit_any_size_of_population(size, method):
    counts = size * np.array([1.0, 1.2, 0.8, 1.0, 1.4, 1.2, 0.8, 1.2])
    fit = births_and_deaths(size).fit(ps.Data(table(count=counts)), method, **QUICK)
    assert fit.summary()["rhat"].max() < 1.05
    assert fit.states()["mean"].mean() == pytest.approx(counts.mean(), rel=0.15)
    assert (fit.posterior["N"] >= 0).all()


@pytest.mark.parametrize("method", ["latent", "kalman"])
def test_the_same_seed_gives_the_same_draws(method):
    data, short = ps.Data(table(count=[50, 60, 55])), QUICK | {"draws": 30, "warmup": 100}
    fits = [births_and_deaths(50).fit(data, method, **short | {"seed": s}) for s in (4, 4, 5)]
    assert fits[0].posterior.equals(fits[1].posterior)
    assert not fits[0].posterior.equals(fits[2].posterior)


@pytest.mark.parametrize(("n", "p"), [(12, 0.5), (40, 0.1), (40, 0.95), (3000, 0.002)])
def test_latent_steps_have_the_moments_of_the_real_ones(n, p):
    model = ps.Model(
        ["kept", "born", "crowd"],
        initial={"kept": n, ...: 0},
        processes=[
            ps.Birth({"kept": p}, into="born"),
            ps.Survival({"kept": p}),
            ps.Recruitment("crowd", ps.NegBinomial(n, 9)),
        ],
    )
    fit = model.fit(
        ps.Data(start=0, end=1), "latent", **QUICK | {"draws": 8000, "adapt_delta": 0.8}
    )
    draws = fit.posterior["N"].values[:, :, 1].reshape(-1, 3)
    means, variances = np.array([n * p, n * p, n]), np.array([n * p * (1 - p), n * p, n + n**2 / 9])
    squares = (draws - means) ** 2
    assert (np.abs(draws.mean(0) - means) < 4.5 * np.sqrt(variances / 8000)).all()
    assert (np.abs(squares.mean(0) - variances) < 4.5 * squares.std(0) / np.sqrt(5000)).all()
    assert draws.min() >= 0 and draws[:, 0].max() <= n


@pytest.mark.parametrize("pooled", [False, True])
def test_latent_movement_keeps_the_total_and_the_covariance(pooled):
    n, p = np.array([400, 900, 200]), np.array([[0.6, 0.3, 0.1], [0.1, 0.7, 0.2], [0.2, 0.2, 0.6]])
    moves = ps.Movement("bird", probabilities=p, pooled=pooled)
    model = ps.Model(["bird"], sites=list("abc"), initial={"bird": n}, processes=[moves])
    fit = model.fit(ps.Data(start=0, end=1), **QUICK | {"draws": 4000, "adapt_delta": 0.8})
    draws, mean = fit.posterior["N"].values[:, :, 1].reshape(-1, 3), n @ p
    exact = np.diag(mean) - (np.outer(mean, mean) / n.sum() if pooled else p.T @ np.diag(n) @ p)
    np.testing.assert_allclose(draws.sum(1), n.sum())
    np.testing.assert_allclose(draws.mean(0), mean, atol=4.5 * np.sqrt(exact.max() / 4000))
    np.testing.assert_allclose(np.cov(draws.T), exact, atol=4.5 * exact.max() * np.sqrt(2 / 3000))


@pytest.mark.parametrize("method", ["latent", "kalman"])
def test_prior_only_ignores_the_data(method):
    data = ps.Data(table(count=[500, 5, 900]))
    summary = births_and_deaths(50).fit(data, method, prior_only=True, **QUICK).summary()
    assert_mean(summary.loc["s"], 0.6)
    assert_mean(summary.loc["sigma"], 10)


def test_awkward_names_come_back_unchanged(engine):
    names = ["N", "lower", "2+", "é", "a b", "a_b", "x */ y", "EOF", "log_prob", "errno"]
    params = [ps.Param(name, ps.Normal(i, 0.01)) for i, name in enumerate(names)]
    model = ps.Model(
        names,
        initial={name: ps.Normal(p + 10, 0.01) for name, p in zip(names, params, strict=True)},
        observations=[ps.Observe("lower\nbound", ps.Normal(ps.N(), 1))],
    )
    data = ps.Data(table(**{"lower\nbound": [145, 145]}))
    fit = model.fit(data, **QUICK | {"engine": engine.name, "draws": 100})
    np.testing.assert_allclose(fit.summary().loc[names, "mean"], range(10), atol=0.01)
    means = fit.states().groupby("stage")["mean"].mean()
    np.testing.assert_allclose(means[names], np.arange(10) + 10, atol=0.02)


def test_a_model_without_parameters_still_gives_its_states():
    model = ps.Model(
        ["level"],
        initial=ps.Normal(0, 1),
        processes=[ps.Dynamics("level", ps.Normal(ps.N(), 1))],
        observations=[ps.Observe("y", ps.Normal(ps.N(), 1))],
    )
    fit = model.fit(ps.Data(table(y=[2.0, np.nan])), "kalman", **QUICK)
    np.testing.assert_allclose(fit.states()["mean"], [1, 1], atol=4.5 * np.sqrt(1.5 / 1000))


def test_a_rate_that_is_never_possible_is_named_with_its_year():
    survival = ps.Param("s", ps.Beta(50, 50)) * ps.Column("boost")
    model = births_and_deaths(50).replace(
        processes=[ps.Survival({"adult": survival}, name="winter")]
    )
    data = ps.Data(table(count=[50, 30, 20, 9], boost=[1, 1e9, 1, 1]))
    with pytest.raises(ps.EngineError, match=r"'winter'.*never between 0 and 1 in 2001"):
        model.fit(data, "latent", **QUICK)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "kalmann"}, "Did you mean 'kalman'"),
        ({"engine": "jags"}, "'cmdstan', 'embedded'"),
        ({"adapt_detla": 0.9}, "Did you mean 'adapt_delta'"),
        ({"draws": 0}, "draws must be"),
        ({"draws": 10**9}, "GiB"),
        ({"method": "latent", "independent_errors": True}, "option of method='kalman'"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ps.ModelError, match=message):
        births_and_deaths(50).fit(ps.Data(table(count=[50, 60])), **QUICK | options)


def test_a_single_census_is_refused():
    with pytest.raises(ps.DataError, match="2000 alone"):
        births_and_deaths(50).fit(ps.Data(table(count=[50])), **QUICK)


def test_a_short_run_gives_one_warning():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        births_and_deaths(50).fit(ps.Data(table(count=[50, 60])), **QUICK | {"draws": 20})
    assert [warning.category for warning in caught] == [ps.PopssmWarning]


def test_new_data_do_not_change_the_program():
    model = births_and_deaths(50)
    for counts in ([50, 60], [5, None, 7, 9]):
        fit = model.fit(ps.Data(table(count=counts)), **QUICK | {"draws": 10, "warmup": 10})
        assert fit.stan_code == model.stan_code()

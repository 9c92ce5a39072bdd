"""Column(missing=) against linear Gaussian algebra and quadrature. All the data are simulated."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import popssm as ps

FIT = {"engine": "embedded", "chains": 2, "seed": 1, "progress": False}
YEARS = np.arange(1990, 2010)
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(60)
WEIGHTS = WEIGHTS / WEIGHTS.sum()


def weather(gaps=(1994, 1995, 2003)):
    rng = np.random.default_rng(1)
    rain = 5 + 2 * rng.standard_normal(len(YEARS) + 1)
    y = 0.8 * rain[1:] - 0.5 * rain[:-1] + 0.5 * rng.standard_normal(len(YEARS))
    return pd.DataFrame(
        {"year": YEARS, "rain": np.where(np.isin(YEARS, gaps), np.nan, rain[1:]), "y": y}
    )


def regression(mean, sites=None):
    return ps.Model(sites=sites, observations=[ps.Observe("y", ps.Normal(mean, 0.5))])


def fitted_law():
    return ps.Normal(ps.Param("mu", ps.Normal(5, 5)), ps.Param("sd", ps.HalfNormal(5)))


def gaps_in(table):
    return [x for x in table.index if x.startswith(("rain[", "x["))]


def assert_posterior(summary, labels, mean, sd):
    assert (np.abs(summary.loc[labels, "mean"] - mean) < 0.12 * sd).all()
    np.testing.assert_allclose(summary.loc[labels, "sd"], sd, rtol=0.1)


@pytest.mark.parametrize("trend", [0, 0.2])
def test_a_gap_is_one_unknown_at_every_lag_and_observed_values_inform_its_mean(trend):
    table, mu = weather(), ps.Param("mu", ps.Normal(0, 10))
    law = ps.Normal(mu + trend * (ps.Column("year") - 2000), 2)
    model = regression(0.8 * ps.Column("rain", missing=law) - 0.5 * ps.Column("rain", lag=1))
    summary = model.fit(ps.Data(table), **FIT).summary()
    labels = ["rain[1989]", "rain[1994]", "rain[1995]", "rain[2003]"]
    assert gaps_in(summary) == labels
    # Mu and every year's rain are jointly normal. Condition on y and on the rain that is known.
    rain, each = np.append(np.nan, table["rain"]), np.eye(22)
    mean = np.append(0.0, trend * (np.arange(1989, 2010) - 2000))
    prior = 100 + np.diag([0] + [4] * 21)
    seen = np.vstack([0.8 * each[2:] - 0.5 * each[1:-1], each[1:][~np.isnan(rain)]])
    noise = np.diag([0.25] * 20 + [0] * (len(seen) - 20))
    gain = prior @ seen.T @ np.linalg.inv(seen @ prior @ seen.T + noise)
    mean += gain @ (np.append(table["y"], rain[~np.isnan(rain)]) - seen @ mean)
    wanted = np.append(True, np.isnan(rain))
    sd = np.sqrt(np.diag(prior - gain @ seen @ prior)[wanted])
    assert_posterior(summary, ["mu", *labels], mean[wanted], sd)


@pytest.mark.parametrize("gaps", [(1994, 1995, 2003), ()])
def test_a_maximum_integrates_the_gaps_out(gaps):
    table = weather(gaps)
    column = ps.Column("rain", missing=fitted_law())
    found = regression(ps.Param("b", ps.Normal(0, 1)) * column).maximize(
        ps.Data(table), engine="embedded"
    )
    (x, y), lost = table.dropna()[["rain", "y"]].T.values, table["y"][table["rain"].isna()]

    def cost(at):
        b, mu, sd = at
        terms = [(x, mu, sd), (y, b * x, 0.5), (lost, b * mu, np.hypot(b * sd, 0.5))]
        return -sum(stats.norm.logpdf(*term).sum() for term in terms)

    best = optimize.minimize(cost, [0.3, 5, 2])
    assert (found.loglik, found.n_params) == (pytest.approx(-best.fun, abs=1e-4), 3)
    np.testing.assert_allclose(found.estimates["estimate"][["b", "mu", "sd"]], best.x, atol=2e-3)
    assert len(gaps_in(found.estimates)) == len(gaps)


def test_a_positive_gap_has_the_posterior_of_quadrature_on_the_observed_scale():
    table = weather([1994]).assign(y=lambda t: np.arange(len(t)) % 7)
    rain = ps.Column("rain", missing=ps.Gamma(6, rate=1.2))
    model = ps.Model(observations=[ps.Observe("y", ps.Poisson(ps.exp(rain.standardised())))])
    grid = np.arange(0.005, 20, 0.01)
    scaled = (grid - table["rain"].mean()) / table["rain"].std()
    weights = stats.gamma.pdf(grid, 6, scale=1 / 1.2) * stats.poisson.pmf(4, np.exp(scaled))
    mean = np.average(grid, weights=weights)
    sd = np.average((grid - mean) ** 2, weights=weights) ** 0.5
    assert_posterior(model.fit(ps.Data(table), **FIT).summary(), ["rain[1994]"], mean, sd)


def test_gaps_are_by_year_and_site_and_only_where_they_are_used():
    table = pd.DataFrame({"year": [1, 1, 2, 2, 3, 3], "site": ["n", "s"] * 3})
    table = table.assign(rain=[1, np.nan, np.nan, 2, np.nan, 1], y=[1, 3, -2, 2, np.nan, 1])
    areas = pd.DataFrame({"site": ["n", "s"], "x": [np.nan, 0]})
    rain = ps.Column("rain", missing=ps.Normal([0, 1], 0.5))
    model = regression(rain, ["n", "s"])
    summary = model.fit(ps.Data(table), **FIT).summary()
    assert gaps_in(summary) == ["rain[1,s]", "rain[2,n]"]
    assert_posterior(summary, gaps_in(summary), np.array([2, -1]), 0.125**0.5)
    model = regression(ps.Column("x", missing=ps.Normal(0, 0.5)), ["n", "s"])
    summary = model.fit(ps.Data(table, areas), **FIT).summary()
    assert_posterior(summary, ["x[n]"], -1 / 3, (1 / 12) ** 0.5)


def test_two_observations_of_a_record_share_its_gap():
    table = pd.DataFrame(
        {"x": [1, np.nan, 2, np.nan, 2], "w": [0, 1, 0, -1, 0], "y": [1, 2, 2, 2, 2]}
    )
    x = ps.Column("x", missing=ps.Normal(ps.Column("w"), 0.5))
    both = [ps.Observe(name, ps.Normal(x, 0.5), table="broods") for name in "yz"]
    data = ps.Data(broods=table.assign(z=[1, 3, 2, np.nan, 2]))
    summary = ps.Model(observations=both).fit(data, **FIT).summary()
    assert gaps_in(summary) == ["x[row 2]", "x[row 4]"]
    assert_posterior(summary, gaps_in(summary), np.array([2, 0.5]), np.sqrt([1 / 12, 1 / 8]))


def test_each_marked_animal_has_one_gap_and_each_observed_one_counts():
    histories = ["1110", "1010", "1000", "1100", "1111", "1000", "1000", "1101"]
    x, n = np.array([1, 0.5, -1, 0, np.nan, np.nan, -1, 0.3]), [3, 2, 4, 2, 2, 3, 1, 1]
    table = pd.DataFrame({"ch": histories, "freq": n, "x": x})
    data = ps.Data(rings=ps.read_histories(table, first_year=2000))
    law = ps.Normal(ps.Param("mu", ps.Normal(0, 1)), 0.7)
    survival = ps.inv_logit(ps.Column("x", missing=law))
    model = ps.Model(observations=[ps.Recaptures("rings", survival=survival, detection=0.7)])
    found = model.maximize(data, engine="embedded")
    assert len(gaps_in(found.estimates)) == 5

    def chance(history, phi):
        last, never = history.rindex("1"), 1
        for _ in range(3 - last):
            never = 1 - phi + phi * 0.3 * never
        seen = history.count("1") - 1
        return phi**last * 0.7**seen * 0.3 ** (last - seen) * never

    def cost(mu):
        each = [
            WEIGHTS @ chance(history, special.expit(mu + 0.7 * NODES))
            if np.isnan(value)
            else chance(history, special.expit(value)) * stats.norm.pdf(value, mu, 0.7)
            for history, value in zip(histories, x, strict=True)
        ]
        return -np.log(each) @ n

    best = optimize.minimize_scalar(cost)
    assert found.estimates["estimate"]["mu"] == pytest.approx(best.x, abs=0.005)
    assert found.loglik == pytest.approx(-best.fun, abs=0.03)  # Laplace's method is not exact here


def test_a_nest_has_one_gap_for_all_its_days():
    table = pd.DataFrame(
        {"first_found": 1, "last_present": [9, 4, 9, 2], "last_checked": [9, 7, 9, 3]}
    )
    table = table.assign(failed=[0, 1, 0, 1], x=[np.nan, np.nan, 1, 0])
    daily = ps.inv_logit(2 + ps.Column("x", missing=ps.Normal(0, 1)))
    model = ps.Model(observations=[ps.NestSurvival("nests", daily=daily)])
    summary, s = model.fit(ps.Data(nests=table), **FIT).summary(), special.expit(2 + NODES)
    weights = WEIGHTS * np.array([s**8, s**3 * (1 - s**3)])
    mean, square = (weights @ NODES**k / weights.sum(1) for k in (1, 2))
    assert_posterior(summary, ["x[row 1]", "x[row 2]"], mean, np.sqrt(square - mean**2))


def population(column):
    """Linear and Gaussian, on the log scale."""
    growth = ps.Normal(ps.N() + 0.1 * column - 0.5, 0.05)
    return ps.Model(
        ["n"],
        initial=ps.Normal(5, 0.1),
        processes=[ps.Dynamics("n", growth)],
        observations=[ps.Observe("count", ps.Normal(ps.N(), 0.05))],
        log_stages=["n"],
    )


def counts(gaps=(1992, 1994)):
    rain = np.array([5, 7, 2, 6, 8, 4, 5.0])
    table = pd.DataFrame(
        {"year": YEARS[:7], "count": 5 + np.append(0, 0.1 * rain[:-1] - 0.5).cumsum()}
    )
    return table.assign(rain=np.where(table["year"].isin(gaps), np.nan, rain))


@pytest.mark.parametrize("method", ["kalman", "latent", "particle"])
def test_every_method_learns_a_gap_from_the_counts(method):
    table, model = counts(), population(ps.Column("rain", missing=ps.Normal(5, 2)))
    options = {"seed": 1, "progress": False} if method == "particle" else FIT
    summary = model.fit(ps.Data(table), method=method, **options).summary()
    before = np.tri(7, 6, -1)
    design = 0.1 * before[:, [2, 4]]
    errors = table["count"] - 5 - before @ (0.1 * table["rain"].fillna(5)[:6] - 0.5)
    weighed = design.T @ np.linalg.inv(0.01 + 0.0025 * (before @ before.T + np.eye(7)))
    covariance = np.linalg.inv(weighed @ design + np.eye(2) / 4)
    mean, sd = 5 + covariance @ weighed @ errors, np.sqrt(np.diag(covariance))
    assert_posterior(summary, ["rain[1992]", "rain[1994]"], mean, sd)


def test_a_saved_fit_forecasts_from_its_gaps_and_a_scenario_changes_the_column(tmp_path):
    law = ps.Normal(ps.Param("mu", ps.Normal(5, 5)), 2)
    model = population((ps.Column("rain", missing=law) + ps.Column("rain", lag=1)) / 2)
    model.fit(ps.Data(counts([1995])), **FIT).save(tmp_path / "fit.popssm")
    fit = pickle.loads(pickle.dumps(ps.load(tmp_path / "fit.popssm")))
    ahead = fit.forecast(2, scenarios={"wet": {"rain": 15}}, seed=1).draws["N"].sel(stage="n")
    steps, gap = np.log(ahead).diff("year").mean("draw"), fit.summary()["mean"]["rain[1995]"]
    expected = [0.05 * (15 + gap) - 0.5, 1]
    np.testing.assert_allclose(steps.sel(scenario="wet").values[-2:], expected, atol=0.01)


def test_a_simulation_draws_the_gaps_unless_they_are_given():
    model, data = population(ps.Column("rain", missing=fitted_law())), ps.Data(counts())
    params = {"mu": 10, "sd": 3, "rain[1994]": 25}
    run = model.simulate(params, years=range(1990, 1999), data=data, replicates=2000, seed=1)
    steps = run["N"].sel(stage="n").diff("year", label="lower")
    np.testing.assert_allclose(steps.mean("replicate")[[1, 2, 4, 7]], [0.2, 0.5, 2, 0.5], atol=0.02)
    assert steps.std("replicate")[2] == pytest.approx(np.hypot(0.3, 0.05), rel=0.05)
    new = model.simulate_data(params, like=data, seed=1)
    assert gaps_in(new.params) == ["rain[1992]", "rain[1994]"]
    assert model._problem(new).cycle.levels["rain"] == ("1992", "1994")
    whole = model.simulate({}, data=ps.Data(counts(())), seed=1)
    assert "rain" not in whole
    with pytest.raises(ps.ModelError, match="keep the real 'rain'"):
        ps.calibrate(model, data)


@pytest.mark.long
def test_loo_takes_the_covariate_as_given_and_aic_counts_it():
    data, b = ps.Data(weather()), ps.Param("b", ps.Normal(0, 1))
    x = ps.Column("rain")
    models = {
        "none": regression(b),
        "fitted": regression(b * ps.Column("rain", missing=fitted_law())),
        "fixed": regression(b * ps.Column("rain", missing=ps.Normal(x.mean(), x.std()))),
    }
    fits = {name: model.fit(data, **FIT) for name, model in models.items()}
    with pytest.warns(ps.PopssmWarning):  # a gap rests on its own year
        assert set(ps.compare(fits, by="loo").by_data_set()["data_set"]) == {"y"}
    maxima = {name: model.maximize(data, engine="embedded") for name, model in models.items()}
    with pytest.raises(ps.DataError, match="values of 'rain' inform"):
        ps.compare(maxima)
    del maxima["fitted"]
    assert list(ps.compare(maxima).table()["n_params"]) == [1, 1]


def test_what_cannot_be_done_is_refused_with_the_reason():
    rain = ps.Column("rain", missing=ps.Normal(0, 1))
    for build, error, message in [
        (lambda: rain > 0, TypeError, "gaps are estimated"),
        (lambda: regression(rain + (ps.Column("rain") > 0)), ps.ModelError, "gaps are estimated"),
        (lambda: regression(rain + ps.Column("rain") // 1), ps.ModelError, "cannot be rounded"),
        (lambda: ps.Column("x", missing=ps.Poisson(1)), ps.ModelError, "must be continuous"),
        (lambda: ps.Column("x", missing=0), ps.ModelError, "fill them in the table"),
        (lambda: ps.Column("x", missing=ps.Normal(ps.N(), 1)), ps.ModelError, "abundance"),
        (lambda: regression(rain + ps.Column("rain", missing=fitted_law())), ps.ModelError, "two"),
        (lambda: regression(ps.Column("x", missing=ps.Normal(rain, 1))), ps.ModelError, "complete"),
        (lambda: regression(rain.named("rain") * 2), ps.ModelError, "under its name"),
    ]:
        with pytest.raises(error, match=message):
            build()
    with pytest.raises(ps.DataError, match=r"no value for 1994.*missing="):
        regression(ps.Column("rain")).fit(ps.Data(weather()))
    positive = ps.Column("rain", missing=ps.Exponential(ps.Param("rate", ps.HalfNormal(1))))
    with pytest.raises(ps.DataError, match=r"rain\[1990\] is -.*cannot give"):
        regression(positive).fit(ps.Data(weather().eval("rain = -rain")))


@pytest.mark.long
def test_an_update_takes_on_the_first_gap():
    table, model = counts([1994]), population(ps.Column("rain", missing=ps.Normal(5, 2)))
    options = {"seed": 1, "progress": False}
    early = model.fit(ps.Data(table[:4]), method="particle", **options)
    summary = early.update(ps.Data(table), **options).summary()
    exact = model.fit(ps.Data(table), **FIT).summary()
    assert_posterior(summary, ["rain[1994]"], *exact.loc["rain[1994]", ["mean", "sd"]])


def test_a_matrix_and_the_growth_rates_take_the_estimate_of_a_gap():
    rate = (ps.Column("rain", missing=ps.Normal(5, 2)) / 5).named("rate")
    table = counts([1992]).assign(y=[1, 1.4, 0.4, 1.2, 1.6, 0.8, np.nan])
    model = ps.Model(
        ["n"],
        initial=100,
        processes=[ps.Dynamics("n", ps.N() * rate * ps.exp(ps.RandomEffect("e", 0.01)))],
        observations=[ps.Observe("y", ps.Normal(rate, 0.001))],
    )
    data = ps.Data(table, end=1996)
    growth = model.fit(data, **FIT).demography().growth()
    assert growth.loc["stochastic", "mean"] == pytest.approx(stats.gmean(table["y"][:6]), rel=0.002)
    assert model.projection_matrix({"rain[1992]": 3}, year=1992, data=data).iloc[
        0, 0
    ] == pytest.approx(0.6)
    assert model.projection_matrix({}, year=1991, data=data).iloc[0, 0] == pytest.approx(1.4)
    with pytest.raises(ps.ModelError, match=r"no value for 'rain\[1992\]'"):
        model.projection_matrix({}, year=1992, data=data)


@pytest.mark.long
def test_a_truncated_distribution_counts_the_mass_that_it_cuts_off():
    table = weather([1994]).eval("rain = abs(rain - 5)")
    law = ps.Truncated(ps.Normal(ps.Param("mu", ps.Normal(0, 1)), 2), lower=0)
    summary = regression(ps.Column("rain", missing=law)).fit(ps.Data(table), **FIT).summary()
    mu, gap = np.meshgrid(np.arange(-4, 4, 0.02), np.arange(0.01, 8, 0.02))
    log = sum(
        stats.norm.logpdf(x, mu, 2) - stats.norm.logcdf(mu / 2)
        for x in [gap, *table["rain"].dropna()]
    )
    weights = np.exp(log - mu**2 / 2) * stats.norm.pdf(table["y"][4], gap, 0.5)
    mean, square = (
        np.array([np.average(x**k, weights=weights) for x in (mu, gap)]) for k in (1, 2)
    )
    assert_posterior(summary, ["mu", "rain[1994]"], mean, np.sqrt(square - mean**2))

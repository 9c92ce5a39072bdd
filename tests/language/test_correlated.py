"""CorrelatedEffects against the LKJ and multivariate normal distributions, on simulated data."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import popssm as ps
from popssm.numeric.priors import draw_unknowns, log_prior
from popssm.numeric.scope import Frame, Scope

FIT = {"engine": "embedded", "chains": 2, "seed": 1, "progress": False}


def measured(effects, error, means=None):
    means = means or [0] * len(effects)
    pairs = zip(effects, means, strict=True)
    return ps.Model(
        observations=[ps.Observe(f"y_{x.name}", ps.Normal(m + x, error)) for x, m in pairs]
    )


def series(covariance, error, years=25):
    total = covariance + error**2 * np.eye(len(covariance))
    y = np.random.default_rng(3).multivariate_normal(np.zeros(len(total)), total, years)
    table = pd.DataFrame(y, columns=[f"y_{x}" for x in "abc"[: len(total)]])
    return y, ps.Data(table.assign(year=range(2000, 2000 + years)))


def matrices(values, names):
    found = np.tile(np.eye(len(names)), (values["corr_a_b"].size, 1, 1))
    for i, j in zip(*np.triu_indices(len(names), 1), strict=True):
        found[:, i, j] = found[:, j, i] = np.ravel(values[f"corr_{names[i]}_{names[j]}"])
    return found


@pytest.mark.parametrize("eta", [1, 2.5])
def test_the_prior_is_lkj_and_the_effects_are_multivariate_normal(eta):
    sd = np.array([0.5, 1, 2, 3])
    cycle = measured(ps.CorrelatedEffects(list("abcd"), sd=sd, eta=eta), 1)._cycle
    frame = Frame(cycle, np.arange(2), 0, 1, {})
    values = draw_unknowns(frame, np.random.default_rng(1), 4000)
    correlation = matrices(values, "abcd")
    for i, j in zip(*np.triu_indices(4, 1), strict=True):
        marginal = stats.beta(eta + 1, eta + 1, -1, 2)  # eta - 1 + d / 2
        assert stats.kstest(correlation[:, i, j], marginal.cdf).pvalue > 0.001
    each = {x.name: log_prior(x, Scope(frame, values))[:, 0, 0, 0] for x in cycle.unknowns}
    joint = sum(x for name, x in each.items() if name.startswith("corr"))
    assert np.ptp(joint - (eta - 1) * np.linalg.slogdet(correlation)[1]) < 1e-6
    for draw in range(5):
        law = stats.multivariate_normal(cov=correlation[draw] * np.outer(sd, sd))
        expected = law.logpdf([values[x][draw, 0, 0, 0] for x in "abcd"])
        assert sum(each[x][draw] for x in "abcd") == pytest.approx(expected)


@pytest.mark.long
def test_stan_has_the_same_prior():
    model = measured(ps.CorrelatedEffects(list("abcd"), sd=1), 1)
    data = ps.Data(pd.DataFrame({"year": [1, 2], **{f"y_{x}": [0.0, 1] for x in "abcd"}}))
    summary = model.fit(data, prior_only=True, **FIT).summary()
    assert set(summary.index.str.split("[").str[0]) == set(model.parameters)
    assert len(model.parameters) == 4 + 6
    correlations = summary[summary.index.str.startswith("corr")]
    np.testing.assert_allclose(correlations["mean"], 0, atol=0.04)
    np.testing.assert_allclose(correlations["sd"], stats.beta(3, 3, -1, 2).std(), rtol=0.06)


@pytest.mark.parametrize("error", [0.01, 0.4, 3])
def test_the_posterior_is_that_of_quadrature_however_precise_the_data(error):
    y, data = series(np.array([[1, 0.35], [0.35, 0.25]]), error)
    sd = ps.Param("sd", ps.HalfNormal(1))
    fit = measured(ps.CorrelatedEffects(["a", "b"], sd=[1, sd]), error).fit(data, **FIT)
    r, s = np.meshgrid(np.arange(-0.995, 1, 0.01), np.arange(0.005, 4, 0.01))
    va, vb, cab = 1 + error**2, s**2 + error**2, r * s
    (saa, sab), (_, sbb), det = *(y.T @ y), va * vb - cab**2
    log = -(len(y) * np.log(det) + (vb * saa - 2 * cab * sab + va * sbb) / det + s**2) / 2
    weights, summary = np.exp(log - log.max()) * (1 - r**2), fit.summary()
    for name, grid in {"corr_a_b": r, "sd": s}.items():
        mean = np.average(grid, weights=weights)
        spread = np.average((grid - mean) ** 2, weights=weights) ** 0.5
        assert summary.loc[name, "mean"] == pytest.approx(mean, abs=0.12 * spread)
        assert summary.loc[name, "sd"] == pytest.approx(spread, rel=0.1)
    assert summary["ess_bulk"].min() > 400


def test_the_maximum_is_that_of_a_multivariate_normal():
    y, data = series(np.array([[1, 0.5, -0.4], [0.5, 1, 0.1], [-0.4, 0.1, 1]]), 0.3)
    sds = [ps.Param(f"sd_{x}", ps.HalfNormal(1)) for x in "abc"]
    found = measured(ps.CorrelatedEffects(list("abc"), sd=sds), 0.3).maximize(
        data, engine="embedded"
    )
    total = y.T @ y / len(y)
    assert found.loglik == pytest.approx(
        stats.multivariate_normal(cov=total).logpdf(y).sum(), abs=1e-4
    )
    covariance = total - 0.09 * np.eye(3)
    sd, estimates = np.sqrt(np.diag(covariance)), found.estimates["estimate"]
    np.testing.assert_allclose(estimates[["sd_a", "sd_b", "sd_c"]], sd, atol=1e-3)
    np.testing.assert_allclose(
        matrices(estimates, "abc")[0], covariance / np.outer(sd, sd), atol=1e-3
    )


def test_intercepts_and_slopes_by_mother_have_the_exact_maximum():
    rng, x = np.random.default_rng(2), np.array([-1.0, 0, 1, 2])
    design = np.column_stack([np.ones(4), x])
    y = rng.multivariate_normal([0, 0], [[1, 0.3], [0.3, 0.25]], 30) @ design.T
    y += 0.5 * rng.standard_normal(y.shape)
    table = pd.DataFrame({"mother": np.arange(30).repeat(4), "x": np.tile(x, 30), "y": y.ravel()})
    sds = [ps.Param(f"sd_{name}", ps.HalfNormal(1)) for name in "ab"]
    a, b = ps.CorrelatedEffects(["a", "b"], sd=sds, by="mother")
    observed = ps.Observe("y", ps.Normal(a + b * ps.Column("x"), 0.5), table="broods")
    found = ps.Model(observations=[observed]).maximize(ps.Data(broods=table), engine="embedded")

    def cost(at):
        covariance = np.outer(at[:2], at[:2]) * [[1, at[2]], [at[2], 1]]
        law = stats.multivariate_normal(cov=design @ covariance @ design.T + 0.25 * np.eye(4))
        return -law.logpdf(y).sum()

    best = optimize.minimize(cost, [1, 0.5, 0], bounds=[(0.1, 3), (0.1, 3), (-0.99, 0.99)])
    assert found.loglik == pytest.approx(-best.fun, abs=1e-4)
    np.testing.assert_allclose(
        found.estimates["estimate"][["sd_a", "sd_b", "corr_a_b"]], best.x, atol=2e-3
    )


def growing():
    sds = [ps.Param(f"sd_{x}", ps.Uniform(0.29, 0.31)) for x in "ab"]
    a, b = ps.CorrelatedEffects(["a", "b"], sd=sds)
    return ps.Model(
        ["n"],
        initial=1e4,
        processes=[ps.Dynamics("n", ps.N() * ps.exp(a.named("x") + b.named("z")))],
        observations=[ps.Observe(f"y_{x.name}", ps.Normal(x, 0.01)) for x in (a, b)],
    )


def test_a_simulation_takes_correlations_and_effects():
    model, params = growing(), {"sd_a": 0.3, "sd_b": 0.3, "corr_a_b": -0.8}
    run = model.simulate(params, years=4, replicates=3000, seed=1)
    pair = [run[x].values[:, :3].ravel() for x in "ab"]
    np.testing.assert_allclose(np.cov(pair), [[0.09, -0.072], [-0.072, 0.09]], rtol=0.05)
    given = model.simulate(params | {"a": 0.3}, years=4, replicates=3000, seed=1)["b"]
    assert (given.mean(), given.std()) == pytest.approx((-0.24, 0.18), rel=0.03)
    both = model.simulate(params | {"a": 0.1, "b": 0.2}, years=2, seed=1)
    assert both["N"][1].item() == pytest.approx(1e4 * np.exp(0.3))
    with pytest.raises(ps.ModelError, match="'b' is given where 'a' is not"):
        model.simulate(params | {"b": 0.2}, years=3)
    with pytest.raises(ps.ModelError, match="no value for 'corr_a_b'"):
        model.simulate({"sd_a": 0.3, "sd_b": 0.3}, years=3)


def test_an_effect_without_variance_leaves_the_others_theirs():
    effects = ps.CorrelatedEffects(list("abc"), sd=[ps.Param("s", ps.HalfNormal(1)), 1, 1])
    params = {"s": 0, "corr_a_b": 0.8, "corr_a_c": 0.8, "corr_b_c": 0.5}
    run = measured(effects, 1).simulate(params, years=5, replicates=3000, seed=1)
    covariance = np.cov([run[x].values.ravel() for x in "abc"])
    np.testing.assert_allclose(covariance, [[0, 0, 0], [0, 1, 0.5], [0, 0.5, 1]], atol=0.04)
    with pytest.raises(ps.ModelError, match=r"'corr_b_c' is 0, outside its bounds, 0.28 and 1"):
        measured(effects, 1).simulate(params | {"corr_b_c": 0}, years=2)


@pytest.mark.long
def test_forecasts_scenarios_and_growth_keep_the_correlation(tmp_path):
    _, data = series(0.09 * np.array([[1, -0.8], [-0.8, 1]]), 0.01, years=40)
    growing().fit(data, **FIT).save(tmp_path / "fit.popssm")
    fit = pickle.loads(pickle.dumps(ps.load(tmp_path / "fit.popssm")))
    r = fit.summary().loc["corr_a_b", "mean"]
    assert r < -0.6
    scenarios = {"same": {}, "still": {"a": 0}, "apart": {"corr_a_b": 0}}
    ahead = fit.forecast(20, scenarios=scenarios, seed=1).draws
    steps = np.log(ahead["N"].sel(stage="n")).diff("year").var(["draw", "year"])
    np.testing.assert_allclose(
        steps.sel(scenario=list(scenarios)), [0.18 * (1 + r), 0.09, 0.18], rtol=0.08
    )


@pytest.mark.parametrize(
    ("names", "options", "message"),
    [
        (["a"], {"sd": [1]}, "list of 2 to"),
        ("ab", {"sd": [1, 1]}, "list of 2 to"),
        (["a", "a"], {"sd": [1, 1]}, "different names"),
        (["a", "b"], {"sd": [1]}, "one sd for each"),
        (["a", "b"], {"sd": [1, -1]}, "sd of 'b' must be positive"),
        (["a", "b"], {"sd": 1, "eta": 0}, "eta"),
        (["a", "b"], {"sd": 1, "by": None}, "needs by="),
    ],
)
def test_bad_arguments_are_refused(names, options, message):
    with pytest.raises(ps.ModelError, match=message):
        ps.CorrelatedEffects(names, **options)


def test_an_effect_is_found_by_name_or_position():
    effects = ps.CorrelatedEffects(["a", "b"], sd={"b": 2, "a": 1})
    assert effects["b"] is effects[1] is list(effects)[-1]
    assert effects["b"].sd == 2


@pytest.mark.long
def test_stochastic_growth_and_the_retrospective_keep_the_correlation():
    y, data = series(0.09 * np.array([[1, -0.8], [-0.8, 1]]), 0.01, years=40)
    a, b = ps.CorrelatedEffects(["a", "b"], sd=0.3)
    growth = ps.Dynamics("n", ps.N() * (ps.exp(a) + ps.exp(b)) / 2)
    model = measured([a, b], 0.01).replace(stages=["n"], initial=100, processes=[growth])
    fit = model.fit(data, **FIT)
    r, found = fit.summary().loc["corr_a_b", "mean"], fit.demography()

    def expected(r):  # the mean of log cosh((a - b) / 2)
        return stats.norm(0, 0.3 * np.sqrt((1 - r) / 2)).expect(
            lambda x: np.log(np.cosh(x)), lb=-3, ub=3
        )

    assert np.log(found.growth().loc["stochastic", "mean"]) == pytest.approx(expected(r), abs=5e-4)
    assert expected(r) - expected(0) > 0.01
    linear = found.contributions().loc[["a", "b"], "mean"].sum()
    assert linear == pytest.approx(
        y[:-1].mean(1).var(), rel=0.1
    )  # a quarter of that if independent

"""Analyses of posteriors that are known exactly, and drawn without Stan."""

import numpy as np
import pandas as pd
import pytest
import records
from scipy import integrate, stats

import popssm as ps
from popssm.methods import CORRECTED
from popssm.results.details import Details

pytestmark = pytest.mark.filterwarnings("error::popssm.PopssmWarning")
DRAWS = 20_000
NOISE = 4 / np.sqrt(DRAWS)


def fit_of(params, **draws):
    """A fit of any model with these parameters: the analyses read only its priors and draws."""
    total = sum((x[0] if x._parts > 1 else x for x in params), 0).named("total")
    model = ps.Model(observations=[ps.Observe("y", ps.Normal(total, 1))])
    problem = model._problem(ps.Data(pd.DataFrame({"year": [2001], "y": [0.0]})))
    values = {name: x.reshape(len(x), 1, -1, 1) for name, x in draws.items()}
    return records.fit_of(model, problem, values, None, chains=2, method="kalman")


def drawn(law, seed=1):
    return law.rvs(DRAWS, random_state=np.random.default_rng(seed)).squeeze()


def normal_posterior(prior_mean, prior_sd, y=2.0, se=0.5):
    precision = prior_sd**-2 + se**-2
    return stats.norm((prior_mean / prior_sd**2 + y / se**2) / precision, precision**-0.5)


def shared_area(prior, posterior):
    x = np.linspace(*posterior.ppf([1e-7, 1 - 1e-7]), 20_001)
    return integrate.trapezoid(np.minimum(prior.pdf(x), posterior.pdf(x)), x)


@pytest.mark.parametrize(
    ("param", "prior", "posterior"),
    [
        (ps.Param("a", ps.Uniform(0, 1)), stats.uniform(), stats.beta(30, 20)),
        (ps.Param("a", ps.Uniform(0, 1)), stats.uniform(), stats.beta(6, 1)),
        (ps.Param("a", ps.Normal(0, 100)), stats.norm(0, 100), stats.norm(2, 0.5)),
        (ps.Param("a", ps.Gamma(2, rate=1)), stats.gamma(2), stats.gamma(2)),
        (ps.Param("a", ps.Normal(0, 1), lower=1), stats.truncnorm(1, 99), stats.uniform(1, 0.5)),
    ],
)
def test_overlap_is_the_shared_area(param, prior, posterior):
    row = fit_of([param], a=drawn(posterior)).prior_overlap().table().loc["a"]
    exact = shared_area(prior, posterior)
    assert row["overlap"] == pytest.approx(exact, rel=0.05)
    assert row["flagged"] == (exact > 0.35)


def test_overlap_takes_the_marginal_prior_of_a_simplex_and_of_a_hierarchy():
    top = ps.Param("top", ps.Normal(0, 3))
    params = [ps.Param("r", ps.Dirichlet([2, 3, 5])), ps.Param("a", ps.Normal(top, 4))]
    draws = {"r": drawn(stats.dirichlet([20, 10, 10])), "a": drawn(stats.norm(1, 1))}
    overlap = fit_of(params, top=drawn(stats.norm(), 2), **draws).prior_overlap().table()["overlap"]
    exact = shared_area(stats.beta(2, 8), stats.beta(20, 20))
    assert overlap["r[0]"] == pytest.approx(exact, abs=NOISE)
    assert overlap["a"] == pytest.approx(shared_area(stats.norm(0, 5), stats.norm(1)), abs=NOISE)


def test_the_strongest_correlations_come_first():
    matrix = [[1, 0.3, 0], [0.3, 1, -0.9], [0, -0.9, 1]]
    a, b, c = drawn(stats.multivariate_normal(cov=matrix)).T
    params = [ps.Param(name, ps.Normal(0, 9)) for name in ("a", "$b^$", "c")]
    params.append(ps.Param("r", ps.Dirichlet([2, 2])))
    draws = {"a": a, "$b^$": b, "c": np.exp(c), "r": drawn(stats.dirichlet([2, 2]), 2)}
    found = fit_of(params, **draws).correlations(pairs=2)
    table = found.table()
    assert [{*pair} for pair in table.to_numpy()[:, :2]] == [{"$b^$", "c"}, {"a", "$b^$"}]
    spearman = 6 / np.pi * np.arcsin(np.array([-0.9, 0.3]) / 2)
    assert np.allclose(table["correlation"], spearman, atol=NOISE)
    assert list(table["flagged"]) == [True, False]
    assert found.plot()._repr_png_().startswith(b"\x89PNG")


@pytest.fixture(scope="module")
def two():
    params = [ps.Param("tight", ps.Normal(0, 1)), ps.Param("vague", ps.Normal(0, 50))]
    posteriors = normal_posterior(0, 1), normal_posterior(0, 50)
    return fit_of(params, tight=drawn(posteriors[0]), vague=drawn(posteriors[1], 2))


def test_power_scaling_matches_the_conjugate_posterior(two):
    found = two.prior_sensitivity()
    table, own = found.table(), normal_posterior(0, 1)
    weaker, stronger = (normal_posterior(0, power**-0.5) for power in (0.8, 1.25))
    doublings = np.log2(1.25 / 0.8)
    shift = (stronger.mean() - weaker.mean()) / own.std() / doublings
    widening = np.log(stronger.std() / weaker.std()) / doublings
    assert np.allclose(
        table.loc["tight", ["shift", "widening"]].tolist(), [shift, widening], atol=NOISE
    )
    assert list(found.flagged()["prior"].items()) == [("tight", "tight")]
    assert abs(table.loc["vague", "shift"]) < NOISE and found.pareto_k < 0.5


def test_sensitivity_is_traced_to_the_prior_of_another_parameter():
    params = [ps.Param("a", ps.Normal(0, 1)), ps.Param("b", ps.Uniform(-50, 50))]
    a = drawn(stats.norm())  # the data fix only a + b
    found = fit_of(params, a=a, b=3 - a + drawn(stats.norm(0, 0.1), 2)).prior_sensitivity()
    assert found.flagged()["prior"].to_dict() == {"a": "a", "b": "a"}
    assert np.allclose(found.table()["widening"], -np.log(2) / 2, atol=NOISE)


def test_too_few_draws_are_not_taken_for_a_prior_without_weight():
    fit = fit_of([ps.Param("a", ps.Normal(0, 1))], a=drawn(stats.norm()))
    fit = records.changed(fit, method=CORRECTED, details=Details(ess=10))
    found = fit.prior_sensitivity()
    assert found.flagged().empty
    assert "too few effective draws to tell for 'a'" in repr(found)
    assert "No parameter is sensitive" not in repr(found)


def test_reweighting_matches_the_conjugate_posterior(two):
    found, exact = two.reweight({"vague": ps.Normal(1, 0.7)}), normal_posterior(1, 0.7)
    table, error = found.table(), 4 * exact.std() / np.sqrt(found.ess)
    assert np.allclose(
        table.loc["vague", ["mean", "sd"]].tolist(), [exact.mean(), exact.std()], atol=error
    )
    assert table.loc["vague", "q97.5"] == pytest.approx(exact.ppf(0.975), abs=3 * error)
    assert table.loc["total", "mean"] == pytest.approx(table.loc[["tight", "vague"], "mean"].sum())
    assert set(found.flagged().index) == {"vague", "total"} and found.pareto_k < 0.5
    assert found.plot().axes[0].get_title("left") == "vague"


def test_a_prior_that_weights_cannot_reach_gets_a_warning(two):
    with pytest.warns(ps.PopssmWarning, match="Pareto k"):
        assert two.reweight({"tight": ps.Normal(6, 0.5)}).pareto_k > 0.7
    param, wider = ps.Param("a", ps.Uniform(0, 2)), {"a": ps.Uniform(0, 10)}
    with pytest.warns(ps.PopssmWarning, match="'a' reach a bound"):
        fit_of([param], a=drawn(stats.beta(5, 1, scale=2))).reweight(wider)
    assert fit_of([param], a=drawn(stats.beta(50, 50))).reweight(wider).ess == pytest.approx(DRAWS)


def test_the_report_has_each_analysis(two, tmp_path):
    page = two.report(tmp_path / "two.md").read_text(encoding="utf-8")
    for text in (
        "Rank 1 of 2",
        "Overlap with the priors",
        "strongest correlation",
        "priors matters",
    ):
        assert text in page


def test_mistakes(two):
    for call, message in [
        (lambda: two.reweight({"tihgt": ps.Normal(0, 1)}), "Did you mean 'tight'"),
        (lambda: two.reweight({"tight": 3}), "continuous distribution"),
        (lambda: two.reweight(ps.Normal(0, 1)), "by name"),
        (lambda: two.reweight({"tight": ps.Uniform(50, 60)}), "Every draw is impossible"),
        (lambda: two.reweight({"tight": ps.Normal(ps.Param("m", ps.Normal(0, 1)), 1)}), "'m'"),
        (lambda: two.correlations(pairs=0), "pairs="),
        (lambda: two.prior_overlap(threshold=35), "between 0 and 1"),
        (fit_of([ps.Param("a", ps.Normal(0, 1))], a=np.arange(4.0)).prior_overlap, "at least 25"),
    ]:
        with pytest.raises(ps.ModelError, match=message):
            call()

import numpy as np
import pytest
from results.prior_fits import ODD_NAMES, birds, islands, oddly_named, prior_fit, rates_only
from scipy import stats

import popssm as ps
from popssm.results.arviz import psis

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")


def test_pointwise_log_likelihoods_are_those_of_the_observed_points():
    fit = prior_fit(*birds(), sample_stats={"lp": np.ones((2, 100))})
    found, posterior = fit.to_arviz(), fit.posterior
    assert found.sample_stats["lp"].dims == ("chain", "draw")
    assert found.observed_data["count"].count_year.values.tolist() == [2001, 2002, 2004, 2005, 2006]
    np.testing.assert_allclose(
        found.log_likelihood["count"].sel(count_year=2004),
        stats.norm.logpdf(118, posterior.N.sel(year=2004).sum("stage"), posterior.sigma),
    )
    seen = posterior.phi.sel(year=2002) * posterior.p.sel(year=2003)
    np.testing.assert_allclose(
        found.log_likelihood["marked"].sel(marked_release=2002),
        20 * np.log(seen) + 40 * np.log(1 - seen),
    )
    assert found.observed_data["marked"].sel(marked_cell="2002,seen 2003") == 20
    error = found.posterior_predictive["marked"].sel(marked_cell="2002,seen 2003") - 60 * seen
    assert abs(error.mean()) < 4 * np.sqrt(60 / 4 / 200)
    error = found.posterior_predictive["count"].sel(count_year=2004)
    error = (error - posterior.N.sel(year=2004).sum("stage")) / posterior.sigma
    assert stats.kstest(error.values.ravel(), "norm").pvalue > 1e-3


def test_points_by_site_leave_out_the_blanks():
    found = prior_fit(*islands()).to_arviz()
    points = found.log_likelihood["count"].count_point.values.tolist()
    assert len(points) == 11 and "2003,south" in points and "2003,north" not in points


def test_earlier_estimates_are_one_point():
    m = ps.Param("m", ps.Normal(0, 1))
    model = ps.Model(observations=[ps.Estimates("before", of=[m])])
    fit = prior_fit(model, ps.Data(before=ps.read_estimates({"m": 0.5}, se=[2.0])))
    expected = stats.norm.logpdf(0.5, fit.posterior.m, 2)
    np.testing.assert_allclose(fit.to_arviz().log_likelihood["before"][..., 0], expected)


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_arviz_can_use_it():
    import arviz

    fit = prior_fit(*rates_only(), draws=1000)
    found = fit.to_arviz()
    assert float(arviz.rhat(found)["m"]) == pytest.approx(fit.summary().loc["m", "rhat"])
    assert arviz.loo(found, pointwise=True).pareto_k.shape == (6,)


def test_any_name_reaches_arviz():
    found = prior_fit(*oddly_named()).to_arviz()
    group = found.posterior
    names = [x.attrs.get("long_name", name) for name, x in group.data_vars.items()]
    assert sorted(names) == sorted([*ODD_NAMES, "N_"])
    assert all(name in group.data_vars for name in ODD_NAMES if "/" not in name)
    assert len(found.log_likelihood.data_vars) == 1


def test_psis_finds_the_shape_of_a_pareto_tail():
    u = (np.arange(20_000) + 0.5) / 20_000
    shapes = np.array([0.2, 0.9])
    given = -np.log(u)[:, None] * shapes
    smoothed, k = psis(given)
    np.testing.assert_allclose(k, shapes, atol=0.03)  # its prior pulls k towards 0.5
    np.testing.assert_allclose(np.exp(smoothed).sum(0), 1)
    np.testing.assert_allclose(np.diff(smoothed[1000:], axis=0), np.diff(given[1000:], axis=0))
    assert psis(given[:, 1])[1] == k[1]


def test_psis_takes_awkward_weights():
    smoothed, k = psis(np.r_[np.zeros(100), -np.inf, np.nan])
    np.testing.assert_allclose(np.exp(smoothed), [0.01] * 100 + [0, 0])
    assert k == -np.inf
    assert psis(np.log([1.0, 3.0]))[1] == psis(np.full(50, -np.inf))[1] == np.inf
    smoothed, k = psis(-1000.0 * np.arange(200))
    assert k > 1 and np.exp(smoothed).sum() == pytest.approx(1)

"""Year effects and hierarchical priors: their draws and their log density."""

import numpy as np
import pytest
from scipy import stats
from steps.checks import arrays, assert_moments, positive

import popssm as ps
from popssm.numeric.priors import log_prior
from popssm.numeric.scope import Frame, Scope

sd = positive("sd")
T = np.arange(5)
EFFECTS = {
    "independent": (ps.RandomEffect("e", sd=sd), 4 * np.eye(5)),
    "autoregressive": (ps.RandomEffect("e", sd=sd, ar=-0.6), 4 * (-0.6) ** abs(T - T[:, None])),
    "walk": (ps.RandomWalk("e", sd=sd), 4.0 * np.minimum(T, T[:, None])),
    "hierarchical": (ps.Param("e", ps.Normal(0, sd), by="year"), 4 * np.eye(5)),
}


def observed(effect, **options):
    return ps.Model(observations=[ps.Observe("y", ps.Normal(effect, 1))], **options)


@pytest.mark.parametrize("kind", EFFECTS)
def test_draws_have_the_covariance_of_their_kind(kind):
    effect, covariance = EFFECTS[kind]
    draws = observed(effect).simulate({"sd": 2}, years=5, seed=1, replicates=20_000)
    assert_moments(draws.e, np.zeros(5), covariance)


@pytest.mark.parametrize("kind", EFFECTS)
def test_draws_carry_on_from_the_years_that_are_given(kind):
    effect, covariance = EFFECTS[kind]
    params = {"sd": 2, "e": {1: 0, 2: 3}}
    draws = observed(effect).simulate(params, years=5, seed=2, replicates=20_000).e.values
    slope = covariance[2:, 1] / covariance[1, 1]
    assert (draws[:, :2] == [0, 3]).all()
    assert_moments(draws[:, 2:], 3 * slope, covariance[2:, 2:] - np.outer(slope, covariance[1, 2:]))


@pytest.mark.parametrize("kind", EFFECTS)
def test_the_log_density_is_that_of_the_joint_normal(kind):
    effect, covariance = EFFECTS[kind]
    value, free = np.array([0, 1.5, -0.4, 2, 0.3]), slice(int(kind == "walk"), None)
    scope = Scope(Frame(observed(effect)._cycle, T, 0, 4, {}), arrays(sd=2, e=value))
    truth = stats.multivariate_normal(cov=covariance[free, free]).logpdf(value[free])
    assert log_prior(effect, scope).sum() == pytest.approx(truth)


def test_effects_by_year_and_site_are_independent_between_sites():
    effect = ps.RandomEffect("e", sd=[1, 3], by=("year", "site"), ar=0.5)
    draws = observed(effect, sites=["n", "s"]).simulate({}, years=2, seed=3, replicates=20_000)
    assert_moments(draws.e, np.zeros(4), np.kron([[1, 0.5], [0.5, 1]], np.diag([1, 9])))


def test_a_bounded_prior_is_the_truncated_distribution():
    param, truth = ps.Param("e", ps.Normal(1, 2), lower=0, upper=3), stats.truncnorm(-0.5, 1, 1, 2)
    model = observed(param)
    assert_moments(model.simulate(years=1, seed=4, replicates=20_000).e, *truth.stats("mv"))
    for value in (0.7, 3.1):
        scope = Scope(Frame(model._cycle, T, 0, 4, {}), arrays(e=value))
        assert log_prior(param, scope).item() == pytest.approx(truth.logpdf(value))

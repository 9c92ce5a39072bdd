import numpy as np
import pytest
from scipy import stats
from steps.checks import assert_moments, bare_scope

import popssm as ps
from popssm.numeric import densities

CASES = [
    (ps.Normal(-2, 3), stats.norm(-2, 3)),
    (ps.HalfNormal(3), stats.halfnorm(scale=3)),
    (ps.LogNormal(1.2, 0.4), stats.lognorm(0.4, scale=np.exp(1.2))),
    (ps.StudentT(12, 1, 2), stats.t(12, 1, 2)),
    (ps.Gamma(3, rate=2), stats.gamma(3, scale=0.5)),
    (ps.Gamma(0.7, scale=5), stats.gamma(0.7, scale=5)),
    (ps.InvGamma(12, 3), stats.invgamma(12, scale=3)),
    (ps.Exponential(4), stats.expon(scale=0.25)),
    (ps.Beta(2, 5), stats.beta(2, 5)),
    (ps.Uniform(-1, 4), stats.uniform(-1, 5)),
    (ps.Poisson(6.5), stats.poisson(6.5)),
    (ps.Binomial(20, 0.3), stats.binom(20, 0.3)),
    (ps.NegBinomial(6, 2.5), stats.nbinom(2.5, 2.5 / 8.5)),
]
each = pytest.mark.parametrize(("law", "truth"), CASES, ids=[repr(law) for law, _ in CASES])
LEVELS = np.array([0.01, 0.2, 0.5, 0.9, 0.999])


@pytest.fixture
def scope():
    return bare_scope({})


def column(x):
    return np.reshape(x, (-1, 1, 1, 1)).astype(float)


@each
def test_the_log_density_is_scipys(law, truth, scope):
    x = np.append(truth.ppf(LEVELS), [-7, 25])
    expected = truth.logpmf(x) if law._discrete else truth.logpdf(x)
    np.testing.assert_allclose(densities.log_density(law, column(x), scope).ravel(), expected)


@each
def test_the_moments_and_the_tail_areas_are_scipys(law, truth, scope):
    np.testing.assert_allclose([scope(m).item() for m in law._moments()], truth.stats("mv"))
    own, x = law._scipy(stats, *scope.arguments(law)), truth.ppf(LEVELS)
    np.testing.assert_allclose(own.cdf(x).ravel(), truth.cdf(x))


@each
def test_the_sampler_has_those_moments(law, truth, scope):
    draws = densities.sample(law, scope, np.random.default_rng(1), (40_000, 1, 1, 1))
    assert_moments(draws, *truth.stats("mv"))
    assert np.array_equal(draws, np.rint(draws)) == law._discrete


@pytest.mark.parametrize(("law", "truth"), [case for case in CASES if not case[0]._discrete])
def test_the_standardised_form_has_the_same_quantiles(law, truth, scope):
    standard, restore = law._standardised()
    z = standard._scipy(stats, *scope.arguments(standard)).ppf(LEVELS).ravel()
    restored = [scope(restore(ps.exp(0) * value)).item() for value in z]
    np.testing.assert_allclose(restored, truth.ppf(LEVELS))


def test_dirichlet(scope):
    law, truth = ps.Dirichlet([2, 0.5, 4]), stats.dirichlet([2, 0.5, 4])
    draws = densities.sample(law, scope, np.random.default_rng(2), (20_000, 1, 3, 1))
    assert_moments(draws, truth.mean(), truth.cov())
    density = densities.log_density(law, draws[:5], scope).ravel()
    np.testing.assert_allclose(density, truth.logpdf(draws[:5, 0, :, 0].T))


@pytest.mark.parametrize(("low", "high"), [(-1, 0.5), (9, np.inf), (-np.inf, -9)])
def test_truncation_is_exact_even_far_in_a_tail(low, high, scope):
    law, truth = ps.Normal(0, 1), stats.truncnorm(low, high)
    quantiles = densities.quantile_between(law, scope, column(LEVELS), low, high)
    np.testing.assert_allclose(quantiles.ravel(), truth.ppf(LEVELS))
    mass = stats.norm.logpdf(truth.median()) - truth.logpdf(truth.median())
    assert densities.log_mass_between(law, scope, low, high).item() == pytest.approx(mass)


def test_invalid_arguments_spoil_only_their_own_draw():
    p = ps.Param("p", ps.Normal(0, 1))
    law, scope = ps.Binomial(10, p), bare_scope({"p": column([0.5, 1.2, np.nan, 1])})
    draws = densities.sample(law, scope, np.random.default_rng(3), (4, 1, 1, 1)).ravel()
    assert np.isnan(draws).tolist() == [False, True, True, False]
    density = densities.log_density(law, column(10), scope).ravel()
    np.testing.assert_allclose(density, [10 * np.log(0.5), -np.inf, -np.inf, 0], atol=1e-12)


def test_an_error_in_proportion_to_nothing_can_only_give_zero():
    n = ps.Param("n", ps.Exponential(1))
    scope = bare_scope({"n": column(0)})
    density = densities.log_density(ps.Normal(n, 0.1 * n), column([0, 3]), scope)
    assert density.ravel().tolist() == [0, -np.inf]


def test_counts_beyond_the_range_of_integers_are_still_drawn(scope):
    rng = np.random.default_rng(4)
    for law in (ps.Poisson(1e20), ps.Binomial(2e20, 0.5)):
        assert densities.sample(law, scope, rng, (1, 1, 1, 1)).item() == pytest.approx(1e20)

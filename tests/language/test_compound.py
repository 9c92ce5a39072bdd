"""Every distribution's density, tail, moments and draws in NumPy, against SciPy and sums."""

import pickle
from itertools import pairwise

import numpy as np
import pytest
from language.laws import CONTINUOUS, COUNTS, DISCRETE, named
from scipy import integrate, special, stats

import popssm as ps
from popssm.language.tails import beta_odds, gamma_odds
from popssm.numeric import densities
from popssm.numeric.scope import Scope

DRAWS = 4000


@pytest.fixture
def scope():
    return Scope(None, {})


def drawn(law, scope):
    return densities.sample(law, scope, np.random.default_rng(1), (DRAWS, 1, 1, 1)).ravel()


def check_moments(law, scope, mean, variance):
    found = np.ravel(densities.moments(law, scope))
    np.testing.assert_allclose(found, [mean, variance], rtol=1e-6)
    np.testing.assert_allclose(np.ravel([scope(x) for x in law._moments()]), found, rtol=1e-6)


@pytest.mark.parametrize(("law", "chances"), DISCRETE, ids=named)
def test_counts(law, chances, scope):
    k, above = COUNTS[:60], chances[::-1].cumsum()[::-1]
    density, tail = (f(law, k, scope) for f in (densities.log_density, densities.log_at_least))
    np.testing.assert_allclose(np.exp(density).ravel(), chances[:60], rtol=1e-9)
    np.testing.assert_allclose(np.exp(tail).ravel(), above[:60], rtol=1e-9)
    mean = chances @ COUNTS
    check_moments(law, scope, mean, chances @ (COUNTS - mean) ** 2)
    _, below, _ = densities.located(law, k, scope)
    possible = chances[:60] > 0
    expected = (chances.cumsum() - chances / 2)[:60]
    np.testing.assert_allclose(below.ravel()[possible], expected[possible], rtol=1e-9)
    shares = np.bincount(drawn(law, scope).astype(int), minlength=len(COUNTS)) / DRAWS
    assert np.abs(shares.cumsum() - chances.cumsum()).max() < 2 / np.sqrt(DRAWS)
    assert not shares[chances == 0].any()


@pytest.mark.parametrize(("law", "density", "zero", "ends"), CONTINUOUS, ids=named)
def test_continuous_values(law, density, zero, ends, scope):
    def integral(power, start=-np.inf):
        cuts = np.clip([-np.inf, 0, np.inf], max(start, ends[0]), ends[1])
        parts = pairwise(cuts)
        return sum(integrate.quad(lambda x: x**power * density(x), *x)[0] for x in parts)

    values = drawn(law, scope)
    x = np.quantile(values, [0.1, 0.8], method="nearest")
    found = np.exp(densities.log_density(law, x, scope)).ravel()
    np.testing.assert_allclose(found, np.where(x == 0, zero, density(x)), rtol=1e-7)
    above = np.array([integral(0, one) + zero * (one <= 0) for one in x])
    np.testing.assert_allclose(np.exp(densities.log_at_least(law, x, scope)).ravel(), above, 1e-6)
    assert np.abs((values >= x[:, None]).mean(1) - above).max() < 2 / np.sqrt(DRAWS)
    assert abs((values == 0).mean() - zero) < 2 / np.sqrt(DRAWS)
    check_moments(law, scope, mean := integral(1), integral(2) - mean**2)
    if not zero:
        quantiles = densities.quantile_between(law, scope, 1 - above, -np.inf, np.inf)
        np.testing.assert_allclose(quantiles.ravel(), x, rtol=1e-5)


def test_tails_past_where_scipy_underflows():
    k, rest = np.array([400.0]), np.arange(400, 900)
    with np.errstate(all="ignore"):
        found = [gamma_odds(k, 2.0), -gamma_odds(5.0, 5 * k), beta_odds(k, 3.0, np.log(0.1))]
    terms = [
        stats.poisson(2).logpmf(rest),
        stats.poisson(2000).logpmf(np.arange(5)),
        stats.nbinom(3, 1 / 1.1).logpmf(rest),
    ]
    np.testing.assert_allclose(np.ravel(found), [special.logsumexp(x) for x in terms], rtol=1e-10)


def test_beta_binomial_tails_for_many_numbers_of_trials():
    n, x = np.arange(40.0)[:, None], np.array([0.0, 1, 7, 39, 45])
    with np.errstate(all="ignore"):
        odds = ps.BetaBinomial(1, 1, 1)._tail_odds(x, n, np.full(1, 0.7), np.full(1, 2.5))
    chances = stats.betabinom(n[..., None], 0.7, 2.5).pmf(COUNTS)
    for side, kept in [(1, x[:, None] <= COUNTS), (-1, x[:, None] > COUNTS)]:
        np.testing.assert_allclose(special.expit(side * odds), (chances * kept).sum(-1), rtol=1e-9)


def test_a_truncated_count_with_no_mean_is_its_lower_bound(scope):
    law = ps.Truncated(ps.Poisson(0), lower=2)
    assert (drawn(law, scope) == 2).all()
    chances = np.exp(densities.log_density(law, np.arange(4.0), scope)).ravel()
    np.testing.assert_allclose(chances, [0, 0, 1, 0], atol=1e-9)


def test_they_pickle():
    laws = [case[0] for case in [*DISCRETE, *CONTINUOUS]]
    assert pickle.loads(pickle.dumps(laws)) == laws


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ps.Bernoulli(1.2), "p of Bernoulli must be between 0 and 1"),
        (lambda: ps.BetaBinomial(5, 0, 1), "a of BetaBinomial must be positive"),
        (lambda: ps.ZeroInflated(3, zero=0.1), "needs a distribution"),
        (lambda: ps.ZeroInflated(ps.Poisson(1), zero=2), "zero of ZeroInflated must be between"),
        (lambda: ps.Truncated(ps.Poisson(1)), "needs lower=, upper= or both"),
        (lambda: ps.Truncated(ps.Poisson(1), lower=0.5), "must be whole"),
        (lambda: ps.Truncated(ps.Binomial(3, 0.5), lower=4), "no room"),
        (lambda: ps.Truncated(ps.Dirichlet([1, 1]), lower=0.1), "of one value"),
        (lambda: ps.Mixture([ps.Poisson(1), ps.Normal(0, 1)], [0.5, 0.5]), "both counts and"),
        (lambda: ps.Mixture([ps.Poisson(1), ps.Poisson(2)], [0.5, 0.4]), "sum to 1, not 0.9"),
        (lambda: ps.Mixture([ps.Poisson(1), ps.Poisson(2)], 0.5), r"such as \[w, 1 - w\]"),
        (
            lambda: ps.Mixture([ps.Poisson(1)] * 2, ps.Param("w", ps.Dirichlet([1] * 3))),
            "3 weights",
        ),
        (lambda: ps.Param("x", ps.ZeroInflated(ps.Normal(0, 1), zero=0.5)), "exactly zero"),
    ],
)
def test_mistakes(build, message):
    with pytest.raises(ps.ModelError, match=message):
        build()

"""The fast quantiles are SciPy's, in the tails too."""

import numpy as np
from scipy import stats

from popssm.forecast.inversion import binomial_quantile, poisson_quantile

SIZE = 100_000


def test_binomial_quantiles():
    rng = np.random.default_rng(1)
    z, n = rng.uniform(-5.5, 5.5, SIZE), np.floor(10 ** rng.uniform(0, 6, SIZE))
    p = stats.logistic.cdf(rng.normal(0, 3, SIZE))
    assert np.array_equal(binomial_quantile(z, n, p), stats.binom.ppf(stats.norm.cdf(z), n, p))


def test_poisson_quantiles():
    rng = np.random.default_rng(2)
    z, mean = rng.uniform(-5.5, 5.5, SIZE), 10 ** rng.uniform(-3, 4, SIZE)
    assert np.array_equal(poisson_quantile(z, mean), stats.poisson.ppf(stats.norm.cdf(z), mean))


def test_certain_and_huge_counts():
    z = np.array([-7.0, 0.0, 7.0])
    for n, p, count in [(0, 0.3, 0), (9, 0.0, 0), (9, 1.0, 9), (2**62, 1.0, 2**62)]:
        assert binomial_quantile(z, n, p).tolist() == [count] * 3
    assert not poisson_quantile(z, 0.0).any()
    assert np.allclose((poisson_quantile(z, 1e18) - 1e18) / 1e9, z, atol=1e-3)
    assert np.allclose((binomial_quantile(z, 4 * 10**18, 0.5) - 2e18) / 1e9, z, atol=1e-3)

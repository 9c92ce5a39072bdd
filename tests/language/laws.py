"""Distributions to try, each with its chances or its density as SciPy alone would give them."""

import numpy as np
from scipy import integrate, stats

import popssm as ps

COUNTS = np.arange(400.0)


def named(value):
    return repr(value)[:70] if hasattr(value, "_args") else ""


def _cut(chances, lower=0, upper=np.inf):
    kept = np.where((lower <= COUNTS) & (upper >= COUNTS), chances, 0)
    return kept / kept.sum()


def _inflated(chances, zero):
    return zero * (COUNTS == 0) + (1 - zero) * chances


_POISSON, _NEGATIVE = stats.poisson(3.2).pmf(COUNTS), stats.nbinom(1.7, 1.7 / 5.8).pmf(COUNTS)
_BINOMIAL, _BETA = stats.binom(9, 0.35).pmf(COUNTS), stats.betabinom(8, 0.7, 2.5).pmf(COUNTS)
poisson, negative = ps.Poisson(3.2), ps.NegBinomial(4.1, 1.7)
binomial, beta_binomial = ps.Binomial(9, 0.35), ps.BetaBinomial(8, 0.7, 2.5)

DISCRETE = [
    (poisson, _POISSON),
    (negative, _NEGATIVE),
    (binomial, _BINOMIAL),
    (beta_binomial, _BETA),
    (ps.Bernoulli(0.3), stats.bernoulli(0.3).pmf(COUNTS)),
    (ps.ZeroInflated(negative, zero=0.25), _inflated(_NEGATIVE, 0.25)),
    (ps.ZeroInflated(ps.Truncated(poisson, lower=1), zero=0.4), _inflated(_cut(_POISSON, 1), 0.4)),
    (ps.Truncated(negative, lower=1), _cut(_NEGATIVE, 1)),
    (ps.Truncated(binomial, lower=1), _cut(_BINOMIAL, 1)),
    (ps.Truncated(negative, lower=2, upper=6), _cut(_NEGATIVE, 2, 6)),
    (ps.Truncated(binomial, upper=4), _cut(_BINOMIAL, 0, 4)),
    (ps.Truncated(beta_binomial, lower=2), _cut(_BETA, 2)),
    (ps.Truncated(poisson, lower=30), _cut(_POISSON, 30)),
    (ps.Mixture([poisson, binomial], [0.3, 0.7]), 0.3 * _POISSON + 0.7 * _BINOMIAL),
    (
        ps.Truncated(ps.Mixture([ps.ZeroInflated(poisson, 0.2), binomial], [0.3, 0.7]), upper=5),
        _cut(0.3 * _inflated(_POISSON, 0.2) + 0.7 * _BINOMIAL, 0, 5),
    ),
]


def _between(density, lower, upper):
    mass = integrate.quad(density, lower, upper, epsabs=0)[0]
    return lambda x: density(x) * (x >= lower) * (x <= upper) / mass


_SIMPLE = [
    (ps.Normal(0.4, 0.7), stats.norm(0.4, 0.7)),
    (ps.HalfNormal(0.8), stats.halfnorm(0, 0.8)),
    (ps.LogNormal(-0.5, 0.6), stats.lognorm(0.6, scale=np.exp(-0.5))),
    (ps.StudentT(4.5, 0.4, 0.7), stats.t(4.5, 0.4, 0.7)),
    (ps.Gamma(2.5, rate=3.5), stats.gamma(2.5, scale=1 / 3.5)),
    (ps.InvGamma(4.5, 2.2), stats.invgamma(4.5, scale=2.2)),
    (ps.Exponential(1.3), stats.expon(scale=1 / 1.3)),
    (ps.Beta(2.5, 1.5), stats.beta(2.5, 1.5)),
    (ps.Uniform(0.1, 1.4), stats.uniform(0.1, 1.3)),
]
(normal, _NORMAL), (lognormal, _LOGNORMAL), (gamma, _GAMMA) = _SIMPLE[:5:2]

# Each with the density of what is not exactly zero, the chance of zero, and its two ends.
CONTINUOUS = [
    *((law, known.pdf, 0, known.support()) for law, known in _SIMPLE),
    *((ps.Truncated(x, 0.25, 0.9), _between(k.pdf, 0.25, 0.9), 0, (0.25, 0.9)) for x, k in _SIMPLE),
    (ps.Truncated(normal, lower=7), _between(_NORMAL.pdf, 7, np.inf), 0, (7, np.inf)),
    (ps.Truncated(gamma, upper=0.6), _between(_GAMMA.pdf, 0, 0.6), 0, (0, 0.6)),
    (ps.ZeroInflated(lognormal, zero=0.3), lambda x: 0.7 * _LOGNORMAL.pdf(x), 0.3, (0, np.inf)),
    (
        ps.Mixture([normal, ps.ZeroInflated(gamma, zero=0.5)], [0.2, 0.8]),
        lambda x: 0.2 * _NORMAL.pdf(x) + 0.4 * _GAMMA.pdf(x),
        0.4,
        (-np.inf, np.inf),
    ),
    (
        ps.Truncated(ps.ZeroInflated(normal, zero=0.3), upper=0),
        lambda x: 0.7 * _NORMAL.pdf(x) * (x <= 0) / (0.3 + 0.7 * _NORMAL.cdf(0)),
        0.3 / (0.3 + 0.7 * _NORMAL.cdf(0)),
        (-np.inf, 0),
    ),
]

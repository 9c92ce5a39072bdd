"""Monte Carlo comparisons whose tolerances come from standard errors, and small conveniences."""

import numpy as np

import popssm as ps
from popssm.numeric.scope import Frame, Scope

SIGMAS = 4.5  # a sound comparison fails about once in 150,000


def assert_mean(draws, expected):
    draws = np.asarray(draws, float)
    error = draws.std(0, ddof=1) / np.sqrt(len(draws))
    gap = np.abs(draws.mean(0) - expected)
    assert np.all(gap <= SIGMAS * error + 1e-9), f"{draws.mean(0)} is not {expected} +- {error}"


def assert_moments(draws, mean, covariance):
    """Draws (draw,) or (draw, variable) have this mean and this variance or covariance."""
    draws = np.asarray(draws, float).reshape(len(draws), -1)
    assert_mean(draws, np.ravel(mean))
    centred = draws - np.ravel(mean)
    assert_mean(centred[:, :, None] * centred[:, None, :], np.atleast_2d(covariance))


def multinomial_covariance(n, p):
    return n * (np.diag(p) - np.outer(p, p))


def probability(name, **options):
    return ps.Param(name, ps.Uniform(0, 1), **options)


def positive(name, **options):
    return ps.Param(name, ps.Exponential(1), **options)


def arrays(**values):
    """Numbers and yearly lists in the layout of the NumPy back end."""
    return {name: np.reshape(value, (1, -1, 1, 1)).astype(float) for name, value in values.items()}


def bare_scope(values=None):
    """A scope for expressions that need neither data nor abundance."""
    return Scope(Frame(ps.Model(["a"], initial=1)._cycle, np.arange(1), 0, 0, {}), values or {})

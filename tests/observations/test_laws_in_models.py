"""The compound distributions as surveys, noise and priors, against sums that use SciPy alone."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import popssm as ps
from popssm.engines import get_engine
from popssm.numeric.kalman.filtering import kalman_log_lik
from popssm.numeric.particles.guided import Plan, filtered
from popssm.numeric.priors import log_prior
from popssm.numeric.scope import Scope
from popssm.numeric.transforms import Layout
from popssm.results.saved_model import from_json, to_json
from popssm.steps.sums import bounded_counts

N, n = ps.N(), np.arange(70.0)
z = ps.Param("z", ps.Beta(2, 2))
COUNTS, POINTS = [3, 0, 5, 2], np.array([[-0.9], [0.4]])


def yearly(values, **columns):
    return ps.Data(pd.DataFrame({"year": 2000 + np.arange(len(values)), "y": values, **columns}))


def model_of(survey=None, start=None, recruits=None):
    return ps.Model(
        ["adult"],
        initial=start or ps.Poisson(6),
        processes=[ps.Survival({"adult": 0.6}), ps.Recruitment("adult", recruits or ps.Poisson(3))],
        observations=[ps.Observe("y", survey or ps.Poisson(N * z))],
    )


def forward(seen, start=None, recruits=None):
    """`seen(y)` is a likelihood by number of animals; `recruits` is (survivors, recruits)."""
    start = stats.poisson(6).pmf(n) if start is None else start
    recruits = np.broadcast_to(stats.poisson(3).pmf(n) if recruits is None else recruits, (70, 70))
    added = np.array([np.r_[np.zeros(i), row[: 70 - i]] for i, row in enumerate(recruits)])
    chances = start * seen(COUNTS[0])
    for y in COUNTS[1:]:
        chances = chances @ stats.binom(n[:, None], 0.6).pmf(n) @ added * seen(y)
    return np.log(chances.sum())


def stan_log_lik(model, problem, method):
    program, engine = model._program(method, False, problem.cycle), get_engine("embedded")
    with_data, without = (
        engine.density(program.code, program.data(problem, prior_only=x))(POINTS)[0]
        for x in (False, True)
    )
    return with_data - without


def scaled(chances):
    return chances / chances.sum(-1, keepdims=True)


def inflated(y, z, chance):
    return z * (y == 0) + (1 - z) * chance


def poisson(z):
    return lambda y: stats.poisson(n * z).pmf(y)


def index(y, z):
    return np.r_[y == 0, inflated(y, z, stats.lognorm(2, scale=n[1:]).pdf(y))]


CASES = {
    "zero-inflated binomial": (
        model_of(ps.ZeroInflated(ps.Binomial(N, 0.5), zero=z)),
        lambda z: forward(lambda y: inflated(y, z, stats.binom(n, 0.5).pmf(y))),
    ),
    "beta-binomial": (
        model_of(ps.BetaBinomial(N, 4 * z, 0.8)),
        lambda z: forward(lambda y: stats.betabinom(n, 4 * z, 0.8).pmf(y)),
    ),
    "capped": (
        model_of(ps.Truncated(ps.Poisson(N * z), upper=5)),
        lambda z: forward(lambda y: poisson(z)(y) / stats.poisson(n * z).cdf(5)),
    ),
    "zero-inflated normal": (
        model_of(ps.ZeroInflated(ps.Truncated(ps.Normal(N, 4), lower=0), zero=z)),
        lambda z: forward(
            lambda y: inflated(y, z, (y > 0) * stats.norm(n, 4).pdf(y) / stats.norm.cdf(n / 4))
        ),
    ),
    "index that may die out": (
        model_of(ps.ZeroInflated(ps.LogNormal(ps.log(N), 2), zero=z), ps.Poisson(1)),
        lambda z: forward(lambda y: index(y, z), stats.poisson(1).pmf(n)),
    ),
    "failed years": (
        model_of(
            start=ps.Truncated(ps.Poisson(6), lower=4, upper=9),
            recruits=ps.ZeroInflated(ps.Poisson(1 + N / 3), zero=z),
        ),
        lambda z: forward(
            poisson(z),
            scaled(stats.poisson(6).pmf(n) * (n >= 4) * (n <= 9)),
            inflated(n, z, stats.poisson(1 + n[:, None] / 3).pmf(n)),
        ),
    ),
    "rounded start": (
        model_of(start=ps.Truncated(ps.Normal(6, 3), lower=2, upper=9)),
        lambda z: forward(
            poisson(z), np.diff(stats.truncnorm(-4 / 3, 1, 6, 3).cdf(np.arange(71) - 0.5))
        ),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_every_method_has_the_likelihood_of_a_sum(name):
    (model, known), data = CASES[name], yearly(COUNTS)
    values = 1 / (1 + np.exp(-POINTS[:, 0]))
    truth = [known(x) for x in values]
    problem = model._problem(data)
    at = Layout(problem).constrain(POINTS)
    summed = replace(problem, bounds=dict.fromkeys(bounded_counts(problem.cycle), (0, 45)))
    np.testing.assert_allclose(stan_log_lik(model, summed, "exact"), truth, atol=1e-7)
    found = model.particle_loglik(data, {"z": values[0]}, particles=20_000, seed=1)
    assert found == pytest.approx(truth[0], abs=0.05)
    matched = kalman_log_lik(problem, at)
    assert np.ptp(stan_log_lik(model, problem, "kalman") - matched) < 1e-7
    assert from_json(to_json(model._description)) == model._description


@pytest.mark.long
def test_particles_follow_precise_counts_between_extra_zeros():
    model = model_of(
        ps.ZeroInflated(ps.Poisson(N), zero=z), ps.Poisson(5000), ps.NegBinomial(2000, 20)
    )
    data = model.simulate_data({"z": 0.3}, like=yearly([1] * 20), seed=1)
    values, rng = {"z": np.full((20, 1, 1, 1), 0.3)}, np.random.default_rng(0)
    found = filtered(model._problem(data), values, 20, Plan(particles=100), rng).log_lik
    assert np.std(found) < 0.3


def test_a_truncated_prior_is_a_bounded_one():
    prior = ps.Truncated(ps.Normal(0, 1), lower=0)
    assert ps.Param("x", prior, upper=2) == ps.Param("x", ps.Normal(0, 1), lower=0, upper=2)


def test_a_mixture_as_a_prior_by_year_with_a_bound():
    mixture = ps.Mixture([ps.Normal(1, 0.5), ps.Gamma(9, rate=3)], [z, 1 - z])
    x = ps.Param("x", mixture, by="year", lower=0.5)
    model, data = ps.Model(observations=[ps.Observe("y", ps.Poisson(x))]), yearly(COUNTS)
    problem, points = model._problem(data), np.random.default_rng(0).normal(size=(3, 5))
    w, values = 1 / (1 + np.exp(-points[:, :1])), 0.5 + np.exp(points[:, 1:])
    parts = stats.norm(1, 0.5), stats.gamma(9, scale=1 / 3)
    density = w * parts[0].pdf(values) + (1 - w) * parts[1].pdf(values)
    truth = np.log(density / (w * parts[0].sf(0.5) + (1 - w) * parts[1].sf(0.5))).sum(1)
    scope = Scope(problem, Layout(problem).constrain(points))
    np.testing.assert_allclose(log_prior(problem.cycle.unknowns[1], scope).sum((1, 2, 3)), truth)
    given = model.stan_data(data, prior_only=True)
    found = get_engine("embedded").density(model.stan_code(), given)(points)[0]
    others = 2 * np.log(w * (1 - w))[:, 0] + points[:, 1:].sum(1)  # z's prior, and the Jacobian
    assert np.ptp(found - others - truth) < 1e-9


effort = ps.Column("effort")


@pytest.mark.parametrize(
    ("law", "value", "fault"),
    [
        (ps.Bernoulli(z), 2, "above the most that its Bernoulli allows"),
        (ps.BetaBinomial(5, z, 1), 6, "above the most"),
        (ps.Truncated(ps.Poisson(z), lower=1), 0, "below the least that its Truncated allows"),
        (ps.ZeroInflated(ps.Truncated(ps.Poisson(z), upper=4), zero=z), 5, "above the most"),
        (ps.ZeroInflated(ps.Poisson(z), zero=z), 0.5, "a Poisson needs a whole number"),
        (ps.ZeroInflated(ps.Poisson(z * effort), zero=z), 2, "effort is zero there"),
        (ps.ZeroInflated(ps.Poisson(z), zero=1 - effort), 2, "chance of a zero .* is 1 there"),
        (ps.Mixture([ps.Binomial(2, z), ps.Binomial(4, z)], [0.5, 0.5]), 5, "no part of its"),
        (ps.Truncated(ps.Gamma(2, rate=z), upper=3), 0, "use ZeroInflated"),
    ],
)
def test_an_impossible_value_is_named(law, value, fault):
    model = ps.Model(observations=[ps.Observe("y", law)])
    with pytest.raises(ps.DataError, match=f"'y' is {value} in 2001.*{fault}"):
        model.stan_data(yearly([1, value, 1], effort=[1, 0, 1]))


def test_what_has_no_formula_is_refused():
    capped = model_of(recruits=ps.Truncated(ps.Poisson(N * z), upper=4))
    with pytest.raises(ps.ModelError, match="needs a formula for the mean"):
        capped.projection_matrix({"z": 0.5}, abundance={"adult": 5})
    with pytest.raises(ps.ModelError, match="Inflate a count"):
        model_of(recruits=ps.ZeroInflated(ps.LogNormal(1, 1), zero=z))

import numpy as np
import pandas as pd
import pytest
from particle import tiny_population as tiny
from scipy import stats

import popssm as ps
from popssm.numeric.kalman.filtering import kalman_log_lik
from popssm.numeric.particles.likelihood import enough_particles, estimate


def agrees(model, data, params, truth, particles=4000):
    """The mean of independent estimates is within four standard errors, which are small."""
    runs = [model.particle_loglik(data, params, particles=particles, seed=s) for s in range(16)]
    ratios = np.exp(np.array(runs) - truth)
    assert stats.sem(ratios) < 0.03
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios)


def exact(moves, counts=tiny.COUNTS):
    return np.log(tiny.forward_backward(moves, counts)[0][-1].sum())


def test_even_three_particles_are_unbiased_and_give_paths_given_the_counts():
    draws, problem = 200_000, tiny.model()._problem(tiny.data())
    values = {"phi": np.full((draws, 1, 1, 1), 0.6)}
    found = estimate(problem, values, draws, 3, np.random.default_rng(1))
    both = tiny.forward_backward(tiny.transitions([0.6]))[1]
    ratios = np.exp(found.log_lik) / both[0].sum()
    assert (ratios == 0).mean() > 0.3  # the mean is right in spite of many total losses
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios) < 0.06
    (sizes,) = found.paths.states.values()
    weighted = ratios[:, None] * (sizes[:, :, 0, 0] - both @ tiny.SIZES / both[0].sum())
    assert (abs(weighted.mean(0)) < 4 * stats.sem(weighted)).all()


def test_marked_animals_and_estimates_are_included():
    rings = ps.Recaptures("rings", survival=tiny.PHI, detection=1)
    model = tiny.model(tiny.PHI, rings, ps.Estimates("earlier", of=[tiny.PHI]))
    earlier = pd.DataFrame({"parameter": ["phi"], "estimate": [0.5], "se": [0.2]})
    data = tiny.data(rings=tiny.marray([10, 8], [6, 3]), earlier=earlier)
    rest = 9 * np.log(0.6) + 9 * np.log(0.4) + stats.norm.logpdf(0.5, 0.6, 0.2)
    agrees(model, data, {"phi": 0.6}, exact(tiny.transitions([0.6])) + rest)


def test_a_yearly_parameter_is_integrated_out_unless_it_is_given():
    model = tiny.model(ps.Param("phi", ps.Beta(2, 2), by="year", lower=0.3))
    prior = stats.beta.pdf(tiny.GRID, 2, 2) * (tiny.GRID > 0.3)
    mixed = np.tensordot(prior / prior.sum(), tiny.transitions(tiny.GRID[:, None]), 1)
    agrees(model, tiny.data(), {}, exact(mixed))
    agrees(model, tiny.data(), {"phi": 0.9}, exact(tiny.transitions([0.9])), 20_000)


def test_a_mid_year_survey_counts_the_survivors():
    model = tiny.model().replace(
        observations=[ps.Observe("count", ps.Binomial(ps.N(), 0.8), after="survival")]
    )
    counts, mass = [2, 1, 3], stats.poisson.pmf(tiny.SIZES, 4)
    for count in counts:
        mass = mass @ tiny.transitions([0.6], 0) * stats.binom.pmf(count, tiny.SIZES, 0.8)
        mass = mass @ tiny.transitions([1.0])
    agrees(model, tiny.data(counts), {"phi": 0.6}, np.log(mass.sum()))


def test_independent_sites_add_their_log_likelihoods():
    survival = ps.Survival({"adult": ps.Param("phi", ps.Beta(2, 2), by="site")})
    model = tiny.model().replace(sites=["a", "b"], processes=[survival, ps.Immigration("adult", 1)])
    a, b = [3, 2, np.nan, 2], [4, np.nan, 3, 3]
    data = ps.Data(count=pd.DataFrame({"year": range(2000, 2004), "a": a, "b": b}))
    truth = exact(tiny.transitions([0.4]), a) + exact(tiny.transitions([0.7]), b)
    agrees(model, data, {"phi": [0.4, 0.7]}, truth)


def linear(extra=0):
    return ps.Model(
        stages=["x"],
        initial=ps.Normal(0, 1),
        processes=[ps.Dynamics("x", ps.Normal(ps.Param("b", ps.Normal(0, 1)) * ps.N(), 0.5))],
        observations=[ps.Observe("count", ps.Normal(ps.N() + 0.3 + extra, 0.7))],
    )


SERIES, STEPS = [0.4, -0.9, 0.1, 1.3, 0.8, 1.9, 0.2], np.arange(7)
LAGS, EARLIER = abs(STEPS - STEPS[:, None]), np.minimum(STEPS, STEPS[:, None])
COVARIANCE = 0.8**LAGS * (0.64**EARLIER + 0.25 * (1 - 0.64**EARLIER) / 0.36) + 0.49 * np.eye(7)


def test_a_linear_gaussian_model_agrees_with_the_kalman_filter():
    problem = linear()._problem(tiny.data(SERIES))
    (kalman,) = kalman_log_lik(problem, {"b": np.full((1, 1, 1, 1), 0.8)})
    assert kalman == pytest.approx(stats.multivariate_normal([0.3] * 7, COVARIANCE).logpdf(SERIES))
    agrees(linear(), tiny.data(SERIES), {"b": 0.8}, kalman)


@pytest.mark.parametrize(
    ("effect", "covariance"),
    [
        (ps.RandomEffect("e", sd=0.9, ar=-0.7), 0.81 * (-0.7) ** LAGS),
        (ps.RandomWalk("e", sd=0.9), 0.81 * EARLIER),
    ],
)
def test_effects_drawn_year_by_year_keep_their_correlation(effect, covariance):
    truth = stats.multivariate_normal([0.3] * 7, COVARIANCE + covariance).logpdf(SERIES)
    agrees(linear(effect), tiny.data(SERIES), {"b": 0.8}, truth)


def test_a_count_after_certain_extinction_is_impossible_and_names_its_year():
    model = tiny.model(arrivals=0).replace(
        observations=[ps.Observe("count", ps.Binomial(ps.N(), 1))]
    )
    with pytest.warns(ps.PopssmWarning, match="'count' = 2 in 2003") as caught:
        assert model.particle_loglik(tiny.data([3, 1, 0, 2, 1]), {"phi": 0.5}, seed=1) == -np.inf
    assert caught[0].filename == __file__
    with pytest.raises(ps.DataError, match=r"minus infinity.*2003"):
        model.fit(tiny.data([3, 1, 0, 2, 1]), "particle", particles=2000, seed=1)


@pytest.mark.parametrize(
    "law",
    [
        ps.Poisson(ps.N()),
        ps.NegBinomial(ps.N(), 5),
        ps.Normal(ps.N(), 0.1 * ps.N()),
        ps.LogNormal(ps.log(ps.N()), 0.1),
        ps.Gamma(10, rate=10 / ps.N()),
    ],
    ids=lambda law: type(law).__name__,
)
def test_no_law_of_the_counts_gives_nan_for_an_empty_population(law):
    model = tiny.model(0, arrivals=0).replace(observations=[ps.Observe("count", law)])
    with pytest.warns(ps.PopssmWarning, match="'count' = 2 in 2002"):
        assert model.particle_loglik(tiny.data([3, np.nan, 2]), {}, seed=1) == -np.inf


def test_movement_between_sites_matches_a_sum_over_every_division_of_the_animals():
    model = tiny.model().replace(
        sites=["a", "b"], initial=3, processes=[ps.Movement("adult", odds=0.5)]
    )
    a, b, here = [3, 1, 4], [2, 4, 1], np.arange(7)
    moves = np.array(
        [
            np.convolve(*(stats.binom.pmf(here, m, p) for m, p in [(n, 2 / 3), (6 - n, 1 / 3)]))[:7]
            for n in here
        ]
    )
    mass = np.eye(7)[3]
    for x, y in zip(a, b, strict=True):
        mass = (mass * stats.binom.pmf(x, here, 0.8) * stats.binom.pmf(y, 6 - here, 0.8)) @ moves
    data = ps.Data(count=pd.DataFrame({"year": range(2000, 2003), "a": a, "b": b}))
    agrees(model, data, {}, np.log(mass.sum()))


def test_a_lagged_rate_matches_a_sum_over_pairs_of_sizes():
    counts, sizes = [4, 3, 1, 2], tiny.SIZES
    moves = tiny.transitions(1 / (1 + 0.3 * sizes[:, None]))  # (size a year before, from, to)
    mass = np.diag(stats.poisson.pmf(sizes, 4) * stats.binom.pmf(counts[0], sizes, 0.8))
    for count in counts[1:]:
        mass = np.einsum("hi,hij->ij", mass, moves) * stats.binom.pmf(count, sizes, 0.8)
    agrees(tiny.model(1 / (1 + 0.3 * ps.N(lag=1))), tiny.data(counts), {}, np.log(mass.sum()))


def test_impossible_rates_give_minus_infinity_even_in_a_year_without_a_count():
    model = tiny.model(tiny.PHI * (ps.Column("year") - 1999))
    with pytest.warns(ps.PopssmWarning, match="reaches 2002"):
        assert model.particle_loglik(tiny.data(), {"phi": 0.6}, seed=1) == -np.inf


def test_a_missing_parameter_is_named():
    with pytest.raises(ps.ModelError, match="no value for 'phi'"):
        tiny.model().particle_loglik(tiny.data(), {})


def test_the_chosen_number_of_particles_gives_about_the_variance_asked_for():
    problem, rng = tiny.model()._problem(tiny.data()), np.random.default_rng(2)
    values = {"phi": np.full((500, 1, 1, 1), 0.6)}
    particles = enough_particles(problem, values, 500, 0.05, 10_000, rng)
    # The trial's 48 pairs give the variance to 20%.
    assert 0.05 / 2 < estimate(problem, values, 500, particles, rng).log_lik.var() < 0.05 * 2

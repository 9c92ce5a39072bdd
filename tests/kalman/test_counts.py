"""Surveys that are not normal, populations near zero, and impossible parameters."""

import numpy as np
import pytest
from kalman.populations import birds, gompertz, point, simulated, with_counts
from scipy import stats

import popssm as ps
from popssm.numeric.kalman.filtering import draw_states, kalman_filter, kalman_log_lik, smoothed
from popssm.numeric.priors import draw_unknowns

N, anything = ps.N(), ps.Normal(0, 10)


def one_stage(law, initial=None, processes=()):
    return ps.Model(
        ["n"],
        initial=initial or ps.Normal(50, 6),
        processes=processes,
        observations=[ps.Observe("count", law)],
    )


@pytest.mark.parametrize(
    ("law", "slope", "variance"),
    [
        (ps.Normal(2 * N, 5), 2, 25),
        (ps.Binomial(N, 0.8), 0.8, 8),
        (ps.Gamma(25, scale=N / 25), 1, 100),
        (ps.StudentT(4, N, 3), 1, 18),
    ],
)
def test_a_survey_is_a_normal_with_its_moments(law, slope, variance):
    expected = stats.norm.logpdf(42, 50 * slope, np.sqrt(36 * slope**2 + variance))
    assert kalman_log_lik(with_counts(one_stage(law), [42]), {}) == pytest.approx([expected])


@pytest.mark.parametrize("rate", [0.001, 0.05, 0.8])
@pytest.mark.parametrize("count", [0, 3, 42])
def test_a_poisson_count_of_a_gamma_size_is_exact(rate, count):
    model = one_stage(ps.Poisson(rate * N), ps.Gamma(4, rate=0.08))
    problem = with_counts(model, [count])
    expected = stats.nbinom.logpmf(count, 4, 0.08 / (0.08 + rate))
    assert kalman_log_lik(problem, {}) == pytest.approx([expected], rel=1e-4)


def test_a_first_count_settles_a_vague_start_as_closely_as_it_should():
    """Under a flat prior the size has the mean 45 and the variance 45."""
    problem = with_counts(one_stage(ps.Poisson(N), ps.Uniform(0, 1000)), [44])
    (mean,), (variance,) = (x.values() for x in kalman_filter(problem, {}).filtered)
    assert (mean.item(), variance.item()) == pytest.approx((45, 45), rel=0.05)


@pytest.mark.parametrize("count", [30, 42, 50, 70])
def test_an_error_in_proportion_is_nearer_the_exact_density_than_a_normal(count):
    sizes = np.linspace(1, 250, 5000)
    joint = stats.gamma.pdf(sizes, 16, scale=50 / 16) * stats.norm.pdf(count, sizes, 0.2 * sizes)
    exact, normal = np.log(np.trapezoid(joint, sizes)), stats.norm.logpdf(count, 50, 256.25**0.5)
    model = one_stage(ps.Normal(N, 0.2 * N), ps.Gamma(16, scale=50 / 16))
    found = kalman_log_lik(with_counts(model, [count]), {}).item()
    assert abs(found - exact) < max(abs(normal - exact) / 2, 0.02)


def test_a_lognormal_survey_of_a_log_size_is_exact():
    counts = np.array([0.4, 0.2, 0.3])
    mean = [-1, -1, -1]
    loadings = np.array([[0.5, 0, 0], [0.25, 0.2, 0], [0.125, 0.1, 0.2]])
    covariance = loadings @ loadings.T + 0.01 * np.eye(3)
    exact = (
        stats.multivariate_normal.logpdf(np.log(counts), mean, covariance) - np.log(counts).sum()
    )
    found = kalman_log_lik(with_counts(gompertz(), counts), point(survival=0.5, spread=0.1))
    assert found == pytest.approx([exact])


def test_a_lognormal_survey_of_animals_is_close_to_the_exact_likelihood():
    rng, sizes = np.random.default_rng(2), np.arange(1, 900)
    model = one_stage(
        ps.LogNormal(ps.log(N), 0.3), ps.Poisson(400), [ps.Dynamics("n", ps.Poisson(N))]
    )
    counts = 400 * np.exp(0.3 * rng.standard_normal(12))
    chance, exact = stats.poisson.pmf(sizes, 400), 0
    step = stats.poisson.pmf(sizes, sizes[:, None])
    for count in counts:
        chance = chance * stats.lognorm.pdf(count, 0.3, scale=sizes)
        chance, exact = chance / chance.sum() @ step, exact + np.log(chance.sum())
    assert kalman_log_lik(with_counts(model, counts), {}) == pytest.approx([exact], abs=0.1)


def test_a_crash_under_a_precise_lognormal_survey_stays_above_zero():
    model = one_stage(ps.LogNormal(ps.log(N), 1e-4), ps.Normal(1000, 500))
    (mean,) = kalman_filter(with_counts(model, [10]), {}).filtered.mean.values()
    assert mean.item() == pytest.approx(10, rel=1e-5)


@pytest.mark.parametrize(("scale", "independent"), [(1, False), (1, True), (1e5, False)])
def test_demographic_noise_is_taken_at_the_filtered_state(scale, independent):
    counts = scale * np.array([95.0, 120, np.nan, 101, 88])
    model = ps.Model(
        ["young", "adult"],
        initial=ps.Normal(100 * scale, 1e4),
        processes=[
            ps.Survival({"young": 0.4, "adult": 0.7}),
            ps.Ageing("young", "adult"),
            ps.Birth({"adult": 0.8}, into="young"),
        ],
        observations=[ps.Observe("count", ps.Normal(ps.N("adult"), 9 * scale))],
    )
    mean, covariance, expected = np.full(2, 100.0 * scale), 1e8 * np.eye(2), 0
    slopes = np.outer([0.8, 1], [0.4, 0.7])
    for count in counts:
        if not np.isnan(count):
            variance = covariance[1, 1] + (9 * scale) ** 2
            expected += stats.norm.logpdf(count, mean[1], np.sqrt(variance))
            mean = mean + covariance[1] * (count - mean[1]) / variance
            covariance = covariance - np.outer(covariance[1], covariance[1]) / variance
        noise = np.outer([0.8, 1], [0.8, 1]) * (mean @ [0.24, 0.21])
        mean = slopes @ mean
        noise[0, 0] += mean[0]
        covariance = slopes @ covariance @ slopes.T + (noise * np.eye(2) if independent else noise)
    found = kalman_log_lik(with_counts(model, counts), {}, independent=independent)
    assert found == pytest.approx([expected], abs=1e-7)


def test_a_negative_mean_adds_no_noise_and_no_animals_are_drawn_below_zero():
    model = one_stage(
        ps.Normal(N + ps.Param("offset", anything), 1), ps.Normal(2, 5), [ps.Survival({"n": 0.5})]
    )
    problem = with_counts(model, [-3, 0])
    result, (slot,) = kalman_filter(problem, point(offset=0)), problem.cycle.states
    assert result.filtered.mean[slot][0, 0].item() < 0
    assert result.predicted.variance[slot][0, 1].item() == pytest.approx(0.25 * 25 / 26)
    drawn = draw_states(problem, point(offset=np.zeros(500)), np.random.default_rng(0))
    assert drawn[slot].min() == 0


def test_raising_a_stage_to_zero_keeps_a_well_counted_total():
    model = ps.Model(
        ["a", "b", "c"],
        initial=ps.Uniform(0, 50),
        processes=[ps.Survival({...: 0.5})],
        observations=[ps.Observe("count", ps.Normal(N, ps.Param("sd", anything)))],
    )
    values, rng = point(sd=np.full(2000, 0.5)), np.random.default_rng(0)
    drawn = np.array(list(draw_states(with_counts(model, [30, 15]), values, rng).values()))
    assert drawn.min() == 0 and (drawn == 0).mean() > 0.1
    total = drawn.sum(0)[:, 0]
    assert total.mean() == pytest.approx(30, abs=0.05)
    assert total.std() == pytest.approx(0.5, rel=0.06)


def test_a_log_size_may_be_drawn_below_zero():
    problem = simulated(gompertz())
    drawn = draw_states(problem, point(survival=0.7, spread=0.1), np.random.default_rng(0))
    assert drawn[problem.cycle.states[0]].max() < 0


@pytest.mark.parametrize(
    "wrong", [{"s": 1.2}, {"s": -0.1}, {"f": -0.5}, {"sd": -1}, {"sd": np.nan}, {"f": 1e200}]
)
def test_impossible_parameters_spoil_only_their_own_draw(wrong):
    s, f, sd = (ps.Param(name, anything) for name in ("s", "f", "sd"))
    processes = [ps.Survival({"n": s}), ps.Birth({"n": f}, into="n")]
    problem = with_counts(one_stage(ps.Normal(N, sd), processes=processes), [50, 52, 47])
    good = {"s": 0.6, "f": 0.7, "sd": 3}
    values = point(**{name: [value, wrong.get(name, value)] for name, value in good.items()})
    expected = [kalman_log_lik(problem, point(**good)).item(), -np.inf]
    assert np.isfinite(expected[0])
    assert kalman_log_lik(problem, values) == pytest.approx(expected)
    assert kalman_filter(problem, values).log_lik == pytest.approx(expected)
    drawn = draw_states(problem, values, np.random.default_rng(0))
    for (path,) in (drawn.values(), smoothed(problem, values).variance.values()):
        assert np.isfinite(path[0]).all()
        assert np.isnan(path[1]).all()


def test_chunks_change_nothing(monkeypatch):
    problem = simulated(birds())
    values = draw_unknowns(problem, np.random.default_rng(0), 7) | point(spread=0.1)
    whole = kalman_filter(problem, values)
    monkeypatch.setattr("popssm.numeric.kalman.filtering._CHUNK_BYTES", 5000)
    parts = kalman_filter(problem, values)
    assert parts.log_lik == pytest.approx(whole.log_lik)
    for slot, mean in whole.filtered.mean.items():
        assert parts.filtered.mean[slot] == pytest.approx(mean)


def test_a_population_without_counts_follows_its_prior():
    model = ps.Model(["n"], initial=100, processes=[ps.Survival({"n": 0.5})])
    problem = model._problem(ps.Data(start=2001, end=2003))
    assert kalman_log_lik(problem, {}) == [0]
    (variance,) = smoothed(problem, {}).variance.values()
    assert variance.ravel() == pytest.approx([0, 25, 18.75])

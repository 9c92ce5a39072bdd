"""The filter and the smoother against the joint Gaussian of all states and all data."""

import numpy as np
import pytest
from kalman.gaussian import YEARS, random_model

from popssm.numeric.kalman import filtering as kalman
from popssm.numeric.kalman.filtering import draw_states, kalman_filter, kalman_log_lik, smoothed
from popssm.numeric.kalman.forward import forward
from popssm.numeric.kalman.matrices import StateLayout
from popssm.numeric.kalman.smoothing import smoothed_covariances
from popssm.numeric.scope import Scope
from popssm.steps.linear import gaussian_form

SHAPES = [(1, 0, False), (2, 0, False), (3, 0, False), (2, 2, False), (2, 3, True), (1, 2, True)]


@pytest.fixture(params=[(seed, *shape) for seed in range(3) for shape in SHAPES], ids=str)
def case(request):
    seed, n_stages, n_sites, mixing = request.param
    joint = random_model(seed, n_stages=n_stages, n_sites=n_sites, mixing=mixing)
    return joint, joint.model._problem(joint.data)


def test_the_likelihood_is_the_joint_density(case):
    joint, problem = case
    assert kalman_log_lik(problem, {}) == pytest.approx([joint.log_lik()], abs=1e-9)
    result = kalman_filter(problem, {})
    assert sum(map(np.nansum, result.pointwise_log_lik.values())) == pytest.approx(
        joint.log_lik(), abs=1e-9
    )


def test_innovations_are_whitened_data(case):
    joint, problem = case
    result, (rows, y) = kalman_filter(problem, {}), joint.seen()
    distance = (y - rows[:, 0]) @ np.linalg.solve(rows[:, 1:] @ rows[:, 1:].T, y - rows[:, 0])
    squares = [
        np.nansum(v**2 / result.innovation_variances[s]) for s, v in result.innovations.items()
    ]
    assert sum(squares) == pytest.approx(distance)
    for survey, innovation in result.innovations.items():
        assert (np.isnan(innovation[0, :, 0]) == np.isnan(joint.values[survey.name])).all()


def test_predicted_and_filtered_states_use_only_the_past(case):
    joint, problem = case
    result, slot, t = kalman_filter(problem, {}), problem.cycle.states[0], 3
    for moments, keep in [
        (result.predicted, lambda name, year: year < t - (name == "summer")),
        (result.filtered, lambda name, year: year <= t - (name == "summer")),
    ]:
        mean, covariance = joint.given(joint.states[slot.stage][t], keep)
        assert moments.mean[slot][0, t, 0] == pytest.approx(mean)
        assert moments.variance[slot][0, t, 0] == pytest.approx(np.diag(covariance))


def assert_smoothed(joint, problem, **tolerance):
    result = smoothed(problem, {})
    for slot in problem.cycle.states:
        mean, covariance = joint.given(joint.states[slot.stage])
        assert result.mean[slot].ravel() == pytest.approx(mean, **tolerance)
        assert result.variance[slot].ravel() == pytest.approx(np.diag(covariance), **tolerance)


def test_the_smoother_is_the_conditional_distribution(case):
    assert_smoothed(*case, abs=1e-8)


def test_smoothed_covariances_between_stages_and_sites():
    joint = random_model(4, n_stages=2, n_sites=3, mixing=True)
    problem = joint.model._problem(joint.data)
    form = gaussian_form(problem.cycle)
    record = list(forward(problem, form, StateLayout(form, 1, 3), Scope(problem, {})))
    for t, found in enumerate(smoothed_covariances(record)):
        _, covariance = joint.given(np.array([rows[t] for rows in joint.states.values()]))
        assert found[0, 0, :6, :6] == pytest.approx(covariance, abs=1e-8)


@pytest.mark.parametrize(("n_stages", "n_sites", "mixing"), SHAPES)
def test_an_initial_variance_of_1e8(n_stages, n_sites, mixing):
    joint = random_model(5, n_stages=n_stages, n_sites=n_sites, mixing=mixing, initial_sd=1e4)
    problem = joint.model._problem(joint.data)
    rows, y = joint.seen()
    root = np.linalg.qr(rows[:, 1:].T, mode="r").T  # as the covariance itself would lose digits
    white = np.linalg.solve(root, y - rows[:, 0])
    exact = -(white @ white + np.log(2 * np.pi * np.diag(root) ** 2).sum()) / 2
    assert kalman_log_lik(problem, {}) == pytest.approx([exact], abs=1e-5)
    assert_smoothed(joint, problem, abs=1e-5, rel=1e-5)


@pytest.mark.parametrize(
    ("n_sites", "mixing", "initial_sd"),
    [(0, False, 2), (2, False, 2), (2, True, 2), (0, False, 1e4)],
)
def test_draws_have_the_joint_moments_of_all_years(n_sites, mixing, initial_sd, monkeypatch):
    monkeypatch.setattr(kalman, "_CHUNK_BYTES", 2**23)
    joint = random_model(6, n_stages=2, n_sites=n_sites, mixing=mixing, initial_sd=initial_sd)
    problem, n = joint.model._problem(joint.data), 10_000
    states = draw_states(problem, {"unused": np.zeros((n, 1, 1, 1))}, np.random.default_rng(0))
    draws = np.hstack([states[slot].reshape(n, -1) for slot in problem.cycle.states])
    mean, covariance = joint.given(np.array(list(joint.states.values())))
    variance = np.diag(covariance)
    assert (np.abs(draws.mean(0) - mean) < 4.5 * np.sqrt(variance / n)).all()
    error = np.sqrt((np.outer(variance, variance) + covariance**2) / n)
    assert (np.abs(np.cov(draws.T) - covariance) < 4.5 * error).all()


def test_draws_of_lags_and_mid_year_numbers_agree_with_the_stages():
    joint = random_model(7, n_stages=2)
    problem = joint.model._problem(joint.data)
    drawn = draw_states(problem, {"unused": np.zeros((5, 1, 1, 1))}, np.random.default_rng(0))
    states = {slot.label: path[:, :, 0, 0] for slot, path in drawn.items()}
    earlier = np.maximum(np.arange(YEARS) - 2, 0)
    assert states["s1_lag2"] == pytest.approx(states["s1"][:, earlier])
    assert states["N_for_summer"][:, :-1] == pytest.approx(
        states["s0"][:, 1:] + states["s1"][:, :-1]
    )
    assert np.isnan(states["N_for_summer"][:, -1]).all()

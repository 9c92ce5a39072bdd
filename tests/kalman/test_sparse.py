"""The sparse filter against full matrices, and its Stan program against NumPy."""

import re

import numpy as np
import pytest
from kalman.long_lives import LONG_LIVES, aged, names
from kalman.populations import simulated, with_counts
from kalman.test_kalman_program import assert_same, stan_log_lik

import popssm as ps
from popssm.engines import get_engine
from popssm.methods import KALMAN
from popssm.numeric.kalman.matrices import StateLayout, times, transposed
from popssm.numeric.kalman.smoothing import raised_to_zero
from popssm.numeric.kalman.sparse import SparseTangents
from popssm.numeric.kalman.tangents import Tangents
from popssm.numeric.priors import draw_unknowns
from popssm.numeric.scope import Frame, Scope
from popssm.stan.render import render
from popssm.steps.linear import gaussian_form
from popssm.steps.sparse import sparse_step


def both(name, independent=False, draws=2):
    """Sparse and full tangents for one draw of the unknowns, and some states."""
    cycle, rng = LONG_LIVES[name]._cycle, np.random.default_rng(0)
    form, frame = (
        gaussian_form(cycle, independent=independent),
        Frame(cycle, np.arange(3), 0, 2, {}),
    )
    given = (
        form,
        StateLayout(form, draws, frame.n_sites),
        Scope(frame, draw_unknowns(frame, rng, 1)),
    )
    state = rng.uniform(-5, 200, (draws, frame.n_sites, len(form.slots)))
    return SparseTangents(*given, sparse_step(form)), Tangents(*given), state


@pytest.mark.parametrize("independent", [False, True])
@pytest.mark.parametrize("name", LONG_LIVES)
def test_a_sparse_step_is_the_full_one(name, independent):
    sparse, full, state = both(name, independent)
    (mean, found), (true_mean, expected) = sparse.step(1, state), full.step(1, state)
    root = np.random.default_rng(1).standard_normal(expected.slopes.shape)
    covariance = root @ transposed(root)
    pairs = [
        (mean, true_mean),
        (found.slopes, expected.slopes),
        [x.noise_root @ transposed(x.noise_root) for x in (found, expected)],
        (found.predicted(covariance), expected.predicted(covariance)),
        (found.back(state), expected.back(state)),
    ]
    for one in full.form.measurements:
        pairs += zip(sparse.survey(one, 1, state), full.survey(one, 1, state), strict=True)
        pairs.append((sparse.error(one, 1, state), full.error(one, 1, state)))
    for ours, theirs in pairs:
        np.testing.assert_allclose(ours, theirs, rtol=1e-10, atol=1e-10)

    standard = np.random.default_rng(2).standard_normal(found.noise_root[..., 0, :].shape)
    np.testing.assert_allclose(
        found.simulated(state, np.random.default_rng(2)),
        times(expected.slopes, state) + times(found.noise_root, standard),
        atol=1e-10,
    )


@pytest.mark.parametrize("name", ["crowded births", "crowded twice", "sexes"])
def test_slopes_through_long_sums_are_finite_differences(name):
    _, full, state = both(name, draws=1)
    slopes = full.step(1, state)[1].slopes
    nudge = 1e-4 * np.random.default_rng(1).standard_normal(state.shape)
    difference = (full.step(1, state + nudge)[0] - full.step(1, state - nudge)[0]) / 2
    np.testing.assert_allclose(times(slopes, nudge), difference, atol=1e-11)


@pytest.mark.parametrize("size", [1, 0.03])
def test_a_catch_in_proportion_is_the_catch_stage_by_stage(size):
    _, ours, state = both("a known catch")
    own = Tangents(gaussian_form(ours.whole.frame.cycle, soft=False), ours.layout, ours.whole)
    (mean, found), (true_mean, expected) = (x.step(1, size * np.abs(state)) for x in (ours, own))
    assert (mean[..., 3] == 0).all() == (size < 1)  # the stock runs out
    np.testing.assert_allclose(mean, true_mean, atol=1e-10)
    np.testing.assert_allclose(found.slopes, expected.slopes, atol=1e-10)


@pytest.mark.parametrize("name", LONG_LIVES)
def test_stan_is_numpy(name):
    assert_same(simulated(LONG_LIVES[name], years=6), get_engine("embedded"))
    code = re.sub(r"//.*", "", render(LONG_LIVES[name]._cycle, KALMAN).code)
    declared = re.findall(r"(?:real|int|\]) (\w+)(?: =|;)", code)
    assert "source" in declared
    assert [name for name in declared if len(re.findall(rf"\b{name}\b", code)) < 2] == []


@pytest.mark.parametrize("name", ["births to the survivors", "crowded survival"])
def test_stan_is_numpy_with_independent_errors(name):
    assert_same(simulated(LONG_LIVES[name], years=6), get_engine("embedded"), independent=True)


def test_cmdstan_is_numpy(cmdstan):
    assert_same(simulated(LONG_LIVES["crowded survival"]), get_engine("cmdstan"))


def test_a_rate_out_of_range_at_one_age_is_rejected():
    slope, ages = ps.Param("slope", ps.Normal(0, 0.1)), names("age", 9)
    for level in (0.9, 0.9 - 1e-6 * ps.Column("year")):
        rates = {age: level - slope * i for i, age in enumerate(ages)}
        model = aged(processes=[ps.Survival(rates), ps.Ageing(*ages)])
        problem = with_counts(model, [500, 450, 400])
        points = np.array([[x, -2.3] for x in (0.11, 0.12, -0.012, -0.014)])
        with np.errstate(invalid="ignore"):
            found, _ = stan_log_lik(problem, get_engine("embedded"), points)
        assert np.isfinite(found).tolist() == [True, False, True, False]


@pytest.mark.parametrize("crowded", ["survival", "births"])
def test_more_ages_need_no_more_code(crowded):
    few, many = (render(aged(n, crowded=crowded)._cycle, KALMAN).code for n in (12, 20))
    assert few.count("[") == many.count("[")


def test_raising_many_stages_to_zero_keeps_a_total_that_is_known():
    size = 80
    rng, covariance = np.random.default_rng(0), np.eye(size) - 1 / size
    state = 0.5 + rng.standard_normal((50, 1, size)) @ covariance
    raised = raised_to_zero(state, np.tile(covariance, (50, 1, 1, 1)), np.ones(size, bool))
    assert state.min() < -1 and raised.min() == 0
    assert raised.sum(-1) == pytest.approx(state.sum(-1), rel=1e-8)

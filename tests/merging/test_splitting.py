"""The stages that are drawn from their sums, against those of the model as it was written."""

import numpy as np
import pytest
from kalman.populations import point, simulated
from merging.mergeable import MERGING, aged, random_model
from steps.checks import SIGMAS, assert_moments

import popssm as ps
from popssm.numeric import shares
from popssm.numeric.given_sum import given_sum
from popssm.numeric.kalman.filtering import draw_states
from popssm.numeric.problem import on_cycle
from popssm.numeric.scope import Frame, Scope
from popssm.numeric.simulate import draw_flow, trajectories
from popssm.numeric.split import split
from popssm.steps.merge import merged

DRAWS = 4000
VALUES = point(s=[0.7] * DRAWS, f=0.6, g=0.3)


def columns(states):
    table = np.concatenate([states[slot].reshape(DRAWS, -1) for slot in states], 1)
    return table[:, ~np.isnan(table).all(0)]


def assert_alike(ours, theirs):
    """Two samples agree in every mean, variance and covariance."""
    assert np.isfinite(ours).all()
    found = []
    for x in (ours, theirs):
        centred = np.column_stack([np.ones(len(x)), x - theirs.mean(0)])
        mean = centred.T @ centred / len(x)
        found.append((mean, ((centred**2).T @ centred**2 / len(x) - mean**2) / len(x)))
    (a, a_error), (b, b_error) = found
    gaps = np.abs(a - b) / np.sqrt(a_error + b_error + 1e-12)
    assert gaps.max() < SIGMAS + 1  # a few thousand comparisons each time


def simulated_both_ways(model, years=4):
    rng, problem = np.random.default_rng(1), simulated(model, years=years, blanks=1)
    together = on_cycle(problem, merged(model._cycle))
    direct, sums = (trajectories(Scope(x, VALUES), rng, DRAWS) for x in (problem, together))
    return split(together, VALUES, sums, rng), direct, sums


@pytest.mark.parametrize("name", MERGING)
def test_simulated_sums_split_into_the_original_model(name):
    model = MERGING[name](size=4)
    ours, direct, sums = simulated_both_ways(model)
    assert list(ours) == list(direct)
    assert_alike(columns(ours), columns(direct))
    assert name == "without noise" or not (columns(ours) % 1).any()
    cycle, stages = merged(model._cycle), {x.stage: ours[x] for x in model._cycle.states}
    for state in cycle.states:
        members = cycle.members.get(state.stage, [state.stage])
        np.testing.assert_allclose(sum(stages[x] for x in members), sums[state], atol=1e-9)


@pytest.mark.parametrize("seed", [x for x in range(30) if merged(random_model(x)._cycle)])
def test_random_models_split_into_themselves(seed):
    ours, direct, _ = simulated_both_ways(random_model(seed), years=3)
    assert_alike(columns(ours), columns(direct))
    assert (columns(direct) % 1).any() or not (columns(ours) % 1).any()


@pytest.mark.parametrize("name", ["ages", "origins", "colonies", "within the year"])
def test_continuous_sums_split_as_the_whole_smoother_draws(name):
    """The smoother's variances are those at its filtered means, so the counts are not far off."""
    rng, problem = np.random.default_rng(2), simulated(MERGING[name](size=900), years=5)
    together = on_cycle(problem, merged(problem.cycle))
    ours = split(together, VALUES, draw_states(together, VALUES, rng), rng)
    whole = draw_states(problem, VALUES, rng)
    assert_alike(columns(ours), columns({slot: whole[slot] for slot in ours}))


def test_rare_stages_keep_their_spread_when_the_sums_are_continuous():
    rng, model = np.random.default_rng(3), aged(initial={"a1": 90, "a2": 90, ...: ps.Poisson(0.2)})
    problem = simulated(model, years=3)
    together = on_cycle(problem, merged(model._cycle))
    direct, sums = (trajectories(Scope(x, VALUES), rng, DRAWS) for x in (problem, together))
    blurred = {slot: x + rng.uniform(-0.5, 0.5, x.shape) for slot, x in sums.items()}
    for state in together.cycle.states:
        blurred[state][:, 0] = sums[state][:, 0]
    ours, oldest = split(together, VALUES, blurred, rng), model._cycle.states[-1]
    assert_alike(ours[oldest][:, :, 0, 0], direct[oldest][:, :, 0, 0])


@pytest.mark.parametrize("total", [3.7, 41.2, 60.0, 75.0, 0.0])
def test_continuous_survivors_add_up_and_stay_in_range(total):
    sizes = np.tile([[0.3], [9.6], [50.1], [0.0]], DRAWS)
    with np.errstate(all="ignore"):
        drawn = shares.survivors(sizes, np.full(DRAWS, total), np.random.default_rng(4))
    np.testing.assert_allclose(drawn.sum(0), total)
    assert (drawn >= 0).all()
    assert (drawn <= sizes * max(total / 60, 1) + 1e-9).all()


@pytest.mark.parametrize("scale", [1e7, 1e11])
def test_many_survivors_are_hypergeometric(scale):
    sizes, total = scale * np.array([2, 5, 3]), 6 * scale
    with np.errstate(all="ignore"):
        drawn = shares.survivors(
            np.tile(sizes[:, None], DRAWS), np.full(DRAWS, total), np.random.default_rng(5)
        )
    p = sizes / sizes.sum()
    assert_moments(drawn.T, total * p, total * 0.4 * (np.diag(p) - np.outer(p, p)))


@pytest.mark.parametrize("whole", [True, False])
@pytest.mark.parametrize(
    ("laws", "total"),
    [
        ([ps.Uniform(0.5, 30), ps.Uniform(0.5, 30), ps.Uniform(5, 9)], 52),
        ([ps.Normal(2, 5), ps.HalfNormal(9), ps.Exponential(0.2)], 7),
        ([ps.LogNormal(2, 1), ps.LogNormal(1, 1), ps.LogNormal(2, 0.3)], 45),
        ([ps.LogNormal(3, 1), ps.LogNormal(2, 1), *[ps.Uniform(0, 4)] * 8], 70),
    ],
)
def test_initial_states_given_their_sum_match_rejection_sampling(laws, total, whole):
    rng, stages = np.random.default_rng(6), list("abcdefghij"[: len(laws)])
    initial = dict(zip(stages, laws, strict=True))
    cycle = ps.Model(stages, initial=initial, processes=[ps.Ageing(*stages)])._cycle
    scope, flows = Scope(Frame(cycle, np.arange(1), 0, 0, {}), {}), cycle.initial_flows
    free = np.array([draw_flow(x, scope, rng, (200_000, 1, 1, 1)).ravel() for x in flows]).T
    free = np.rint(free) if whole else free
    kept = free[np.abs(free.sum(1) - total) < 0.25]
    with np.errstate(all="ignore"):
        ours = given_sum(flows, scope, np.full((DRAWS, 1, 1, 1), float(total)), whole, rng)
    ours = np.reshape(ours, (-1, DRAWS)).T
    np.testing.assert_allclose(ours.sum(1), total)
    assert_alike(ours, kept)

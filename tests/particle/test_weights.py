import numpy as np
import pytest
from scipy import stats

from popssm.numeric.particles import weights as w
from popssm.numeric.particles.batches import jackknife, pooled_evidence
from popssm.numeric.particles.moves import Scores, Student

WEIGHTS = np.array([0, 0.5, 0.013, 0, 0.287, 0.2, 0])


@pytest.mark.parametrize("name", w.RESAMPLERS)
def test_resampling_is_unbiased_and_never_copies_a_weightless_particle(name):
    copies = w.RESAMPLERS[name](np.random.default_rng(1), np.tile(WEIGHTS, (4000, 1)), 7)
    assert (copies.sum(1) == 7).all()
    assert (copies >= np.floor(7 * WEIGHTS)).all()
    assert (abs(copies.mean(0) - 7 * WEIGHTS) <= 4 * copies.std(0) / np.sqrt(4000)).all()


def test_weights_survive_overflow_and_total_loss():
    weights, log_mean = w.normalised(np.array([[1000, 1000 + np.log(3)], [-np.inf, -np.inf]]))
    np.testing.assert_allclose(weights, [[0.25, 0.75], [0.5, 0.5]])
    np.testing.assert_allclose(log_mean, [1000 + np.log(2), -np.inf])


def test_rejection_control_drops_most_particles_but_keeps_their_total_weight():
    rng = np.random.default_rng(2)
    logs = rng.normal(0, 2, 100_000)
    cutoff = np.quantile(logs, 0.95)
    kept, raised = w.rejection_control(rng, logs, cutoff)
    chance = np.exp(np.minimum(logs - cutoff, 0))
    error = np.exp(cutoff) * np.sqrt(np.sum(chance * (1 - chance)))
    assert len(kept) < 20_000
    assert abs(np.exp(raised).sum() - np.exp(logs).sum()) < 4 * error


def test_a_balanced_half_is_fair_and_much_closer_than_a_random_one():
    rng = np.random.default_rng(3)
    features = rng.standard_normal((4000, 5))
    half = w.balanced_half(rng, features)
    assert len(set(half)) == 2000
    assert abs(features[half].mean(0) - features.mean(0)).max() < 0.2 / np.sqrt(4000)
    skewed = rng.exponential(size=(6, 2))
    taken = np.bincount(np.concatenate([w.balanced_half(rng, skewed) for _ in range(1000)]))
    assert abs(taken - 500).max() < 4 * np.sqrt(250)


def test_the_jackknife_of_equal_batches_is_the_standard_error_of_their_mean():
    means = np.random.default_rng(4).normal(size=(9, 2))
    np.testing.assert_allclose(jackknife(means, np.ones(9)), stats.sem(means))
    assert np.isinf(jackknife(means, np.eye(9)[0])).all()
    assert pooled_evidence(np.array([0, -np.inf])) == (pytest.approx(np.log(0.5)), np.inf)


def test_the_proposal_has_the_right_density_and_its_step_leaves_it_unchanged():
    rng, root = np.random.default_rng(5), np.array([[2, 0], [1, 0.5]])
    shape, truth = (
        Student(np.array([1, -3]), root),
        stats.multivariate_t([1, -3], root @ root.T, 10),
    )
    points = shape.sample(rng, 20_000)
    np.testing.assert_allclose(shape.log_density(points), truth.logpdf(points))
    for _ in range(5):
        points = shape.step(rng, points, np.full(len(points), 0.6))
    assert stats.kstest((points[:, 0] - 1) / 2, stats.t(10).cdf).pvalue > 0.001


def test_scores_straighten_a_skewed_sample_and_have_the_right_jacobian():
    rng = np.random.default_rng(6)
    points = np.column_stack([np.log(rng.exponential(size=5000)), rng.random(5000) < 0.3])
    scores = Scores(points)
    assert abs(stats.skew(scores.of(points)[:, 0])) < 0.2 < -stats.skew(points[:, 0]) / 4
    anywhere = rng.normal(0, 3, (50, 2))
    found, jacobian = scores.points(anywhere)
    np.testing.assert_allclose(scores.of(found), anywhere)
    slopes = (scores.points(anywhere + 1e-6)[0] - found) / 1e-6
    np.testing.assert_allclose(np.log(slopes).sum(1), jacobian, atol=1e-5)

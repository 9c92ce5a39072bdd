import numpy as np
import pytest

import popssm as ps
from case_studies.seals.model import model as seals
from popssm.inference import warmup
from popssm.steps.method import choose_method


@pytest.mark.parametrize("iterations", [0, 1, 29, 60, 100, 149, 150, 400, 1000, 5000])
@pytest.mark.parametrize("metric", ["dense", "diag"])
def test_warm_up_keeps_to_its_budget(iterations, metric):
    spent = sum(stage.tuning + stage.kept for stage in warmup.stages(iterations, metric))
    spent += warmup.final_iterations(iterations)
    assert iterations - 30 <= spent <= iterations


def test_the_metric_of_a_normal_is_learnt_from_draws_that_are_not_yet_spread_out():
    rng = np.random.default_rng(1)
    root = rng.standard_normal((6, 6)) + 2 * np.eye(6)
    covariance = root @ root.T

    def density(points):
        return None, -np.linalg.solve(covariance, points.T).T

    lopsided = rng.standard_normal((40_000, 6)) @ root.T * [1, 3, 1, 0.5, 1, 2]
    learnt = warmup.learn_metric(density, lopsided, np.eye(6))
    np.testing.assert_allclose(learnt, covariance, atol=0.01 * covariance.max())


def test_only_a_long_tail_is_widened_and_not_so_far_as_to_stall_the_rest():
    rng = np.random.default_rng(1)
    metric = np.array([[1, 0, 0], [0, 1, 0.99], [0, 0.99, 1]])
    points = rng.multivariate_normal(np.zeros(3), metric, 5000)
    np.testing.assert_array_equal(warmup.widen_tails(metric, points), metric)
    added = warmup.widen_tails(metric, points * [1.5, 1.5, 1]) - metric
    np.testing.assert_allclose(added, np.diag([0.85, 2 * (1 - 0.99**2), 0]), rtol=0.1)


def counted(error, *processes, initial=None):
    return ps.Model(
        ["adult"],
        initial=initial or ps.Normal(50, 5),
        processes=processes or [ps.Survival({"adult": 0.9})],
        observations=[ps.Observe("count", error)],
    )


@pytest.mark.parametrize(
    ("model", "method", "reason"),
    [
        (counted(ps.Poisson(ps.N())), "kalman", "close to normal"),
        (counted(ps.LogNormal(ps.log(ps.N()), 1)), "latent", "'count' is LogNormal"),
        (seals, "latent", "28 states"),
        (counted(ps.Poisson(ps.N()), initial=ps.LogNormal(4, 1)), "latent", "initial state"),
        (
            counted(ps.Poisson(ps.N()), ps.Dynamics("adult", ps.Gamma(3, scale=ps.N()))),
            "latent",
            "Gamma",
        ),
        (
            counted(ps.LogNormal(ps.N(), 1), ps.Dynamics("adult", ps.Normal(ps.N(), 1))),
            "kalman",
            "normal",
        ),
        (
            counted(ps.Poisson(ps.N()), ps.Dynamics("adult", ps.Normal(ps.N() ** 2, 1))),
            "latent",
            "nonlinear",
        ),
    ],
)
def test_auto_gives_its_reason(model, method, reason):
    chosen, why = choose_method(model._cycle, "auto")
    assert chosen == method and reason in why

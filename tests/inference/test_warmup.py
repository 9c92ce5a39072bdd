import numpy as np
import pytest

import popssm as ps
from popssm.inference import warmup
from popssm.steps.method import choose_method


@pytest.mark.parametrize("iterations", [0, 1, 29, 60, 100, 149, 150, 400, 1000, 5000])
def test_warm_up_keeps_to_its_budget(iterations):
    stages = list(warmup.stages(iterations))
    spent = sum(stages) + 20 * len(stages) + warmup.final_iterations(iterations)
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

import numpy as np
import pytest

import popssm as ps
from case_studies.seals.model import model as seals
from popssm.engines import get_engine
from popssm.engines.protocol import raised_delta
from popssm.inference.stan import warmup
from popssm.inference.stan.metric import Metric, learn_metric, widen_tails
from popssm.steps.choice import choose_method


@pytest.mark.parametrize("iterations", [0, 1, 29, 60, 100, 149, 150, 400, 1000, 5000])
@pytest.mark.parametrize("dense", [True, False])
def test_warm_up_keeps_to_its_budget(iterations, dense):
    spent = sum(stage.tuning + stage.kept for stage in warmup.stages(iterations, dense))
    spent += warmup.final_iterations(iterations)
    assert iterations - 30 <= spent <= iterations


def test_the_metric_of_a_normal_is_learnt_from_draws_that_are_not_yet_spread_out():
    rng = np.random.default_rng(1)
    root = rng.standard_normal((6, 6)) + 2 * np.eye(6)
    covariance = root @ root.T

    lopsided = rng.standard_normal((40_000, 6)) @ root.T * [1, 3, 1, 0.5, 1, 2]
    slopes = -np.linalg.solve(covariance, lopsided.T).T
    learnt = learn_metric(lopsided, slopes, Metric(np.eye(6))).scales
    np.testing.assert_allclose(learnt, covariance, atol=0.01 * covariance.max())


def test_a_large_metric_straightens_its_ridges_from_fewer_draws_than_parameters():
    rng, size = np.random.default_rng(1), 400
    axes, scales = np.linalg.qr(rng.standard_normal((size, 3)))[0], rng.lognormal(0, 2, size)
    root = scales[:, None] * (np.eye(size) + axes * [-0.99, -0.9, 7] @ axes.T)
    noise = rng.standard_normal((250, size))
    metric = learn_metric(noise @ root.T, -noise @ np.linalg.inv(root), Metric(scales**2))
    widths = np.linalg.svd(metric.packed(root.T) / np.sqrt(metric.for_stan), compute_uv=False)
    assert np.linalg.cond(root / scales[:, None]) > 700 and widths.max() / widths.min() < 10
    left, right = metric.factors()
    packed = metric.packed(noise)
    np.testing.assert_allclose(packed + packed @ right.T @ left.T, noise, atol=1e-6)


def test_only_a_long_tail_is_widened_and_not_so_far_as_to_stall_the_rest():
    rng = np.random.default_rng(1)
    metric = np.array([[1, 0, 0], [0, 1, 0.99], [0, 0.99, 1]])
    points = rng.multivariate_normal(np.zeros(3), metric, 5000)
    np.testing.assert_array_equal(widen_tails(Metric(metric), points).scales, metric)
    added = widen_tails(Metric(metric), points * [1.5, 1.5, 1]).scales - metric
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
        (counted(ps.Poisson(ps.N())), "kalman", "nearly normal forms"),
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
    assert chosen.name == method and reason in why


@pytest.mark.filterwarnings("ignore::popssm.PopssmWarning")
@pytest.mark.parametrize(
    ("planted", "given", "deltas"),
    [(0, None, [0.95]), (10, None, [0.95, 0.99]), (10, 0.95, [0.95]), (200, None, [0.95])],
)
def test_a_sample_with_a_few_divergences_is_drawn_again(monkeypatch, planted, given, deltas):
    kind, seen = type(get_engine("embedded")), []
    sample = kind.sample

    def diverging_at_first(self, code, data, settings):
        draws = sample(self, code, data, settings)
        if settings.draws == 1001:
            draws.stats["diverging"][0, : 0 if seen else planted] = True
            seen.append(settings.adapt_delta)
        return draws

    monkeypatch.setattr(kind, "sample", diverging_at_first)
    survival = ps.Survival({"adult": ps.Param("s", ps.Beta(60, 40))})
    model = ps.Model(["adult"], initial=1000, processes=[survival])
    options = {"engine": "embedded", "chains": 1, "draws": 1001, "seed": 1, "adapt_delta": given}
    fit = model.fit(ps.Data(start=0, end=1), "latent", **options)
    assert seen == deltas
    assert fit.details["adapt_delta"] == deltas[-1]
    assert fit._record.sample_stats["diverging"].sum() == (planted if len(deltas) == 1 else 0)


def test_the_target_acceptance_climbs_one_ladder():
    assert [raised_delta(0.8, rungs) for rungs in (1, 2, 9)] == [0.9, 0.95, 0.99]
    assert raised_delta(0.99, 1) == 0.99 and raised_delta(0.99, 1, most=1) == 0.999
    assert raised_delta(0.9999, 1, most=1) == 0.9999

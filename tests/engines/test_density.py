import gc

import numpy as np
import psutil
import pytest
from engines.tiny import CODE, COVARIANCE, DATA, MEAN
from scipy.linalg import helmert
from scipy.special import expit, softmax

from popssm import EngineError
from popssm.engines import get_engine


def exact(point, simplex):
    """The tiny program's density, with Jacobians and without constants."""
    residual, log_rate, free = point[:2] - MEAN, point[2], point[3:]
    if simplex == "ilr":
        share, constant = softmax(free @ helmert(3)), np.log(3) / 2
    else:
        first, second = expit(free - np.log([2, 1]))
        share, constant = np.array([first, (1 - first) * second, (1 - first) * (1 - second)]), 0
    normal = -residual @ np.linalg.solve(COVARIANCE, residual) / 2
    return normal + 3 * log_rate - 2 * np.exp(log_rate) + np.log(share) @ [2, 3, 5] + constant


@pytest.mark.parametrize("n", [0, 1, 5, 12])
def test_density_and_gradient_are_exact(engine, n):
    density = engine.density(CODE, DATA)
    points = np.random.default_rng(n).normal(size=(n, 5))
    lp, gradient = density(points)
    assert (lp.shape, gradient.shape) == ((n,), (n, 5))
    for point, value, slope in zip(points, lp, gradient, strict=True):
        assert value == pytest.approx(exact(point, density.simplex), rel=1e-13)
        differences = [
            exact(point + step, density.simplex) - exact(point - step, density.simplex)
            for step in 1e-5 * np.eye(5)
        ]
        assert slope == pytest.approx(np.array(differences) / 2e-5, abs=1e-7)


def test_rejected_points_leave_the_others_alone(engine):
    density = engine.density(CODE, DATA | {"highest": 3})
    points = np.random.default_rng(1).uniform(-1, 1, size=(10, 5))
    points[[0, 3, 4, 9], 0] = 4
    points[6, 1], points[7, 2] = np.nan, 1e4
    rejected = np.isin(range(10), [0, 3, 4, 6, 7, 9])
    lp, gradient = density(points)
    assert (lp[rejected] == -np.inf).all()
    assert np.isnan(gradient[rejected]).all()
    assert lp[~rejected] == pytest.approx([exact(p, density.simplex) for p in points[~rejected]])
    assert np.isfinite(gradient[~rejected]).all()


def test_bad_data_and_bad_points_are_errors(engine):
    with pytest.raises(EngineError, match="lowest is 9"):
        engine.density(CODE, DATA | {"lowest": 9})
    with pytest.raises(EngineError, match=r"\(n, 5\), not \(2, 4\)"):
        engine.density(CODE, DATA)(np.zeros((2, 4)))


def test_a_batch_may_be_larger_than_a_pipe(engine):
    points = np.random.default_rng(2).normal(size=(20_000, 5))
    density = engine.density(CODE, DATA)
    assert np.array_equal(density(points)[1][-3:], density(points[-3:])[1])


def test_one_process_serves_a_density_and_is_replaced_if_it_dies(cmdstan):
    def started():
        return set(psutil.Process().children()) - before

    before, point = set(psutil.Process().children()), np.zeros((1, 5))
    density = get_engine("cmdstan").density(CODE, DATA)
    (server,) = started()
    first = density(point)[0]
    assert started() == {server}
    server.kill()
    with pytest.raises(EngineError, match="stopped"):
        density(point)
    assert density(point)[0] == first
    del density
    gc.collect()
    assert not started()

"""Random runs of blocks, against their moments propagated one matrix at a time."""

import numpy as np
import pytest
from steps.checks import assert_moments, multinomial_covariance, probability

import popssm as ps

STAGES, SITES = ["a", "b", "c"], ["n", "s"]
# Few rates, so that blocks often share one, which is when flows are fused.
RATES = {"p": 0.45, "q": 0.3}


def random_block(rng):
    """A block, its matrix (site-major), and the covariance that it adds at given mean sizes."""
    i, j, k = rng.permutation(3)
    name, kind = rng.choice(list(RATES)), rng.integers(7)
    rate, p, matrix = probability(name), RATES[name], np.eye(3)
    one, other, third = (STAGES[x] for x in (i, j, k))
    if kind == 0:
        block, matrix[[i, j], [i, j]] = ps.Survival({(one, other): rate}), p
    elif kind == 1:
        block, matrix[i, i] = ps.Harvest(one, rate=rate), 1 - p
    elif kind == 2:
        block, matrix[[i, j], i] = ps.Ageing(one, other), [0, 1]
    elif kind == 3:
        block = ps.Transition({one: {other: rate, third: 0.2}})
        matrix[[i, j, k], i] = [0.8 - p, p, 0.2]
    elif kind == 4:
        mixing = np.kron([[-p, p], [p, -p]], np.diag(matrix[i]))
        block, matrix = ps.Movement(one, probabilities=rate), np.eye(6) + mixing
    else:
        block = ps.Birth({(one, other): rate}, third, "poisson" if kind == 5 else "binomial")
        matrix[k, [i, j]] = p
    matrix = matrix if len(matrix) == 6 else np.kron(np.eye(2), matrix)

    def noise(mean):
        if kind < 5:
            return sum(map(multinomial_covariance, mean, matrix.T))
        return np.diag(matrix @ mean - mean) * (1 if kind == 5 else 1 - p)

    return block, matrix, noise


@pytest.mark.parametrize("seed", range(25))
def test_the_matrix_and_the_simulated_moments(seed):
    rng = np.random.default_rng(seed)
    blocks = [random_block(rng) for _ in range(6)]
    mean, covariance, product = np.array([90.0, 60, 40, 30, 80, 50]), np.zeros((6, 6)), np.eye(6)
    initial = dict(zip(STAGES, mean.reshape(2, 3).T, strict=True))
    model = ps.Model(STAGES, sites=SITES, initial=initial, processes=[x[0] for x in blocks])
    for _, matrix, noise in blocks:
        covariance = matrix @ covariance @ matrix.T + noise(mean)
        mean, product = matrix @ mean, matrix @ product
    params = {name: RATES[name] for name in model.parameters}
    np.testing.assert_allclose(model.projection_matrix(params), product, atol=1e-12)
    sizes = model.simulate(params, years=2, seed=seed, replicates=10_000).N.sel(year=2)
    assert_moments(sizes.transpose("replicate", "site", "stage"), mean, covariance)

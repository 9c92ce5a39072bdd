"""Many effects with levels, integrated out by `maximize`.

The figures are lme4 1.1-31's, for `broods()` written to a CSV file and read as d:

    k <- glmerControl("bobyqa", tolPwrss = 1e-12)
    glmer(young ~ x + (1 | mother) + (1 | wood), d, poisson, control = k)
    glmer(cbind(hatched, 6 - hatched) ~ x + (1 | mother) + (1 | father), d, binomial, control = k)
    glmer(bred ~ x + (1 | mother), d, binomial, nAGQ = 40, control = k)
"""

import numpy as np
import pytest
from levels.mixed_models import broods, mixed
from scipy import sparse

import popssm as ps
from popssm.inference.maximum.pattern import Pattern, find_links
from popssm.numeric.elimination import Eliminated

DATA = ps.Data(broods=broods())
QUICK = {"engine": "embedded", "starts": 1, "seed": 1}
pytestmark = pytest.mark.filterwarnings("error::popssm.PopssmWarning")


def assert_agrees(best, estimates, errors, loglik):
    found = best.estimates.loc[list(estimates)]
    assert ((found["estimate"] - list(estimates.values())).abs() < 0.05 * found["se"]).all()
    assert found["se"][:2].tolist() == pytest.approx(errors, rel=0.02)
    assert best.loglik == pytest.approx(loglik, abs=0.01)


def test_a_nested_poisson_model_is_that_of_lme4():
    best = mixed("young", "mother", "wood").maximize(DATA, **QUICK)
    estimates = {"a": 0.85361, "b": 0.20596, "sd_mother": 0.38787, "sd_wood": 0.22197}
    assert_agrees(best, estimates, [0.03697, 0.02021], -2306.72266)
    assert best.accuracy.status == "checked"
    assert "sd_wood" in repr(best) and "mother_effect[" not in repr(best)


@pytest.mark.long
def test_a_crossed_binomial_model_is_that_of_lme4():
    best = mixed("hatched", "mother", "father").maximize(DATA, verify=False, **QUICK)
    estimates = {"a": 0.33131, "b": 0.49051, "sd_mother": 0.73042, "sd_father": 0.52343}
    assert_agrees(best, estimates, [0.07099, 0.03287], -1998.11248)


@pytest.mark.long
def test_a_rough_approximation_is_said_or_else_corrected_to_quadrature():
    model = mixed("bred", "mother")
    with pytest.warns(ps.PopssmWarning, match="'laplace' approximation is too rough"):
        model.maximize(DATA, method="laplace", **QUICK)
    best = model.maximize(DATA, **QUICK)
    assert best.accuracy.status == "corrected"
    estimates = {"a": 0.01473, "b": 0.51987, "sd_mother": 2.00858}
    assert_agrees(best, estimates, [0.13423, 0.09056], -725.69166)


def test_spreads_that_only_add_up_are_confounded():
    rows = broods(600, 200).assign(ring=lambda x: 1000 - x["mother"])
    data = ps.Data(broods=rows)
    assert mixed("young", "mother", "ring").identifiability(data).rank == 3
    assert mixed("young", "mother", "father").identifiability(data).rank == 4


def crossed_precision(rng):
    size, rows = 330, np.arange(600)
    columns = [rng.integers(*ends, 600) for ends in [(0, 250), (250, 325), (325, 330)]]
    design = sum(sparse.csr_array((rng.random(600), (rows, x)), (600, size)) for x in columns)
    return sparse.csr_array(design.T @ design + sparse.identity(size))


def test_elimination_gives_what_dense_algebra_does():
    matrix = crossed_precision(np.random.default_rng(0))
    found, dense = Eliminated(matrix), matrix.toarray()
    inverse, basis = np.linalg.inv(dense), found.moves(np.eye(len(dense)))
    assert found.log_det == pytest.approx(np.linalg.slogdet(dense)[1])
    assert np.allclose(basis.T @ basis, inverse) and np.allclose(found.solve(dense), np.eye(330))
    assert np.allclose(found.covariance().toarray()[dense != 0], inverse[dense != 0])


def test_a_few_gradients_give_the_whole_hessian():
    rng = np.random.default_rng(0)
    matrix, widths = crossed_precision(rng), rng.uniform(0.5, 2, 330)
    pattern = Pattern(find_links(lambda moves: moves @ matrix, widths, rng))
    moves = pattern.moves(widths)
    assert pattern.linked.nnz == matrix.nnz and len(moves) < 40
    assert np.allclose(pattern.matrix(moves @ matrix, widths).toarray(), matrix.toarray())
    trace = (moves @ matrix * pattern.partners(matrix, widths)).sum()
    assert trace == pytest.approx(np.square(matrix.data).sum())

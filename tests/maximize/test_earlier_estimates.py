"""`Estimates` from each source, through to a maximum."""

import numpy as np
import pandas as pd
import pytest
from maximize.closed_form import SIZES, maximize, normal_sample, yearly
from scipy import stats

import popssm as ps

MEAN, COV = np.array([1.0, -2.0]), np.array([[0.25, 0.1], [0.1, 0.16]])
A, B = (ps.Param(name, ps.Normal(0, 100)) for name in "ab")


def pooled(source):
    """The estimates, and one more observation of a: 3, with an error of 1."""
    observations = [ps.Estimates("earlier", of=[A, B]), ps.Observe("y", ps.Normal(A, 1))]
    return maximize(observations, ps.Data(yearly(y=[3.0]), earlier=source), starts=1)


def check(found, mean, cov):
    precision = np.linalg.inv(cov)
    joint = np.linalg.inv(precision + np.diag([1, 0]))
    best = joint @ (precision @ mean + [3, 0])
    assert np.allclose(found.estimates.loc[["a", "b"], "estimate"], best)
    assert np.allclose(found.cov.loc[["a", "b"], ["a", "b"]], joint)
    loglik = stats.multivariate_normal.logpdf(mean, best, cov) + stats.norm.logpdf(3, best[0])
    assert found.loglik == pytest.approx(loglik)


def test_from_a_mean_and_a_covariance():
    check(pooled(ps.read_estimates(MEAN, cov=COV)), MEAN, COV)


def test_from_standard_errors_in_another_order():
    source = ps.read_estimates({"b": -2, "a": 1}, se={"a": 0.5, "b": 0.4})
    check(pooled(source), MEAN, np.diag(np.diag(COV)))


def test_from_a_file(tmp_path):
    table = {"parameter": ["a", "b"], "estimate": MEAN, "cov_1": COV[0], "cov_2": COV[1]}
    pd.DataFrame(table).to_csv(tmp_path / "earlier.csv", index=False)
    check(pooled(tmp_path / "earlier.csv"), MEAN, COV)


def regression():
    x = np.arange(len(SIZES)) / 4
    model = ps.Model(observations=[ps.Observe("size", ps.Normal(A + B * ps.Column("x"), 2))])
    return model, ps.Data(yearly(size=SIZES, x=x)), np.column_stack([np.ones_like(x), x])


def test_from_a_maximum():
    model, data, design = regression()
    cov = 4 * np.linalg.inv(design.T @ design)
    check(pooled(model.maximize(data, engine="embedded")), cov @ design.T @ SIZES / 4, cov)


def test_from_a_bayesian_fit():
    model, data, _ = regression()
    fit = model.fit(data, engine="embedded", chains=2, seed=1)
    draws = fit.table()[["a", "b"]]
    check(pooled(fit), draws.mean().to_numpy(), draws.cov().to_numpy())


def test_parameters_may_share_a_name_with_the_dimensions_of_a_fit():
    of = [ps.Param(name, ps.Normal(0, 100)) for name in ("chain", "draw")]
    model = ps.Model(observations=[ps.Estimates("earlier", of=of)])
    data = ps.Data(earlier=ps.read_estimates(MEAN, cov=COV))
    fit = model.fit(data, engine="embedded", chains=2, seed=1)
    again = model.maximize(ps.Data(earlier=fit), engine="embedded", starts=1)
    assert np.allclose(again.estimates["estimate"], fit.summary()["mean"])


def test_named_expressions_bring_their_covariance():
    earlier = normal_sample()
    of = [A.named("cv"), B.named("variance")]
    found = maximize([ps.Estimates("earlier", of=of)], ps.Data(earlier=earlier), starts=1)
    names = ["cv", "variance"]
    assert np.allclose(found.cov.loc[names, names], earlier.cov.loc[names, names])
    with pytest.raises(ps.DataError, match=r"combination of 'sigma', 'variance'"):
        maximize([ps.Estimates("e", of=[A.named("sigma"), of[1]])], ps.Data(e=earlier))


@pytest.mark.parametrize("suffix", ["out", "vcv"])
def test_from_program_mark(shared, suffix):
    reference = pd.read_csv(shared / "reference/dipper_mark_covariance.csv")
    path = shared / "data/mark/dipper_phidot_pdot.vcv"
    source = path if suffix == "vcv" else ps.read_estimates(path.with_suffix(".out"), cov=path)
    check(pooled(source), reference["estimate"], reference[["cov_1", "cov_2"]].to_numpy())

import struct
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from popssm import Data, DataError, PopssmWarning, read_estimates

NAMES, MEAN, SE = ["phi", "p"], np.array([0.25, 2.0]), np.array([0.1, 0.3])
COV = np.array([[0.01, -0.006], [-0.006, 0.09]])
LABELLED = pd.DataFrame(COV, NAMES, NAMES)
OUT = """\
          LOGIT Link Function Parameters of { constant }
 Parameter      Beta        Standard Error   Lower        Upper
    1:phi       0.2500000   0.1000000        0.0540000    0.4460000
    2:p         2.0000000   0.3000000        1.4120000    2.5880000

          Real Function Parameters of { constant }
    1:phi       0.5621765   0.2461341E-01    0.5134967    0.6096878
    2:p         0.8807971   0.0314981        0.8040812    0.9300853
"""


def select(item, labels=NAMES):
    return Data(earlier=item)._estimates("earlier", labels)


def assert_moments(item, cov=COV):
    found = select(item, NAMES[::-1])
    assert_allclose(found[0], MEAN[::-1])
    assert_allclose(found[1], cov[::-1, ::-1])


def vcv(mean=MEAN):
    records = [(b"BETA PAR", mean), (b"BETA SE ", SE), (b"ROW    1", COV[0]), (b"ROW    2", COV[1])]
    return b"".join(struct.pack("<i8s2di", 24, tag, *values, 24) for tag, values in records)


def test_a_mean_and_a_covariance_are_aligned_by_label(write):
    mean = dict(zip(NAMES, MEAN, strict=True))
    assert_moments(read_estimates(mean, cov=COV))
    assert_moments(read_estimates(pd.Series(mean), cov=LABELLED.iloc[::-1, ::-1]))
    assert_moments(read_estimates(mean, cov=write(LABELLED.iloc[::-1].to_csv())))
    assert_moments(read_estimates(mean, se={"p": 0.3, "phi": 0.1}), np.diag(SE**2))


def test_unnamed_estimates_are_taken_in_order():
    mean, cov = select(read_estimates(MEAN, cov=COV), ["survival", None])
    assert_allclose(mean, MEAN)
    assert_allclose(cov, COV)


@pytest.mark.parametrize(
    ("text", "cov"),
    [
        ("parameter,estimate,se\nphi,0.25,0.1\np,2,0.3\n", np.diag(SE**2)),
        ('"","Estimate","Std. Error"\n"phi",0.25,0.1\n"p",2,0.3\n', np.diag(SE**2)),
        ("parameter,estimate,cov_1,cov_2\nphi,0.25,0.01,-0.006\np,2,-0.006,0.09\n", COV),
        ("parameter;estimate;p;phi\nphi;0,25;;0,01\np;2;0,09;-0,006\n", COV),
        ("parameter,estimate,se,phi,p\nphi,0.25,0.1,1,-0.2\np,2,0.3,-0.2,1\n", COV),
    ],
)
def test_tables(write, text, cov):
    assert_moments(write(text), cov)


def test_a_maximum_likelihood_result():
    table = pd.DataFrame({"estimate": [*MEAN, 7], "se": [*SE, 2]}, [*NAMES, "derived"])
    result = SimpleNamespace(estimates=table, cov=LABELLED.iloc[::-1, ::-1])
    assert_moments(result)
    assert select(result, ["derived"])[1].item() == 4
    with pytest.raises(DataError, match=r"covariances of .*'derived'.* are missing"):
        select(result, ["phi", "derived"])


def test_a_bayesian_fit():
    # Four draws whose sample covariance is exactly COV.
    unit = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]]) * np.sqrt(3 / 4)
    draws = pd.DataFrame(MEAN + unit @ np.linalg.cholesky(COV).T, columns=NAMES)
    fit = SimpleNamespace(table=lambda: draws.assign(fixed=0.1, twice=2 * draws["p"]))
    assert_moments(fit)
    assert_moments(read_estimates(fit))
    with pytest.raises(DataError, match="'fixed' has no positive variance"):
        select(fit, ["phi", "fixed"])
    with pytest.raises(DataError, match="combination of 'p', 'twice' has"):
        select(fit, ["phi", "p", "twice"])


def test_program_mark(write):
    listing = write(OUT.replace("\n", "\r\n"), "run.out")
    with pytest.warns(PopssmWarning, match="taken as independent"):
        assert_moments(listing, np.diag(SE**2))
    with pytest.warns(PopssmWarning):
        mean, cov = select(read_estimates(listing, scale="real"))
    assert_allclose([mean[0], cov[0, 0]], [0.5621765, 0.02461341**2])
    assert_moments(read_estimates(listing, cov=write(vcv(), "other.vcv")))
    assert_moments(write(vcv(), "run.vcv"))
    assert_moments(listing)


@pytest.mark.parametrize(
    ("out", "binary", "message"),
    [
        (OUT, vcv(MEAN + 0.01), "different beta estimates"),
        (OUT, vcv()[:-9], "does not hold the whole covariance"),
        (OUT + OUT, vcv(), "several models"),
        (OUT[:230], vcv(), "row 4.*not a whole estimate"),
        ("ERROR", vcv(), "has no table headed"),
    ],
    ids=["other run", "cut vcv", "two models", "cut listing", "failed run"],
)
def test_damaged_mark_output(write, out, binary, message):
    write(binary, "run.vcv")
    with pytest.raises(DataError, match=message):
        read_estimates(write(out, "run.out"))


def test_a_covariance_that_is_not_positive_definite_names_those_involved():
    item = read_estimates({"a": 0, "b": 0, "c": 0}, cov=[[1, 0, 1.2], [0, 1, 0], [1.2, 0, 1]])
    with pytest.raises(DataError, match=r"'earlier'.*not positive definite.* of 'a', 'c' has"):
        select(item, ["a", "b", "c"])
    assert_allclose(select(item, ["a", "b"])[1], np.eye(2))


@pytest.mark.parametrize(
    ("options", "labels", "message"),
    [
        ({}, NAMES, "give `cov` or `se`"),
        ({"cov": COV, "se": SE}, NAMES, "not both"),
        ({"se": [0.1, -0.3]}, NAMES, "is negative"),
        ({"se": [0.1, 0]}, NAMES, "'p' has no positive variance"),
        ({"se": [0.1]}, NAMES, "shaped"),
        ({"se": {"phi": 1, "q": 1}}, NAMES, "nothing for 'p'"),
        ({"cov": [[1, 0.5], [0, 1]]}, NAMES, "not symmetric"),
        ({"cov": COV}, ["p", "survival"], "neither by name nor by position"),
        ({"cov": COV}, [None], "neither by name nor by position"),
        ({"cov": COV, "scale": "real"}, NAMES, "only to Program MARK"),
    ],
)
def test_refusals(options, labels, message):
    with pytest.raises(DataError, match=message):
        select(read_estimates({"phi": 0.25, "p": 2}, **options), labels)

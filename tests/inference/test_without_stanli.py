"""CmdStan alone: it also finds the starts, warms up, runs the pilots and climbs to a maximum."""

import pandas as pd
import pytest
from maximize.closed_form import broods
from particle import tiny_population as tiny

import popssm as ps
from popssm.engines import get_engine

pytestmark = pytest.mark.filterwarnings("ignore::popssm.PopssmWarning")


def test_an_exact_fit_with_its_pilot(cmdstan, no_stanli):
    with pytest.raises(ps.EngineError, match="could not be loaded"):
        get_engine("embedded")
    fit = tiny.model().fit(tiny.data(), "exact", seed=1)
    tiny.Truth().check(fit, fit.summary().at["phi", "ess_bulk"])
    assert fit.details["engine"] == "cmdstan"


def test_a_default_fit_and_its_correction(cmdstan, no_stanli):
    fit = tiny.model().fit(tiny.data(), seed=1).correct(seed=1)
    tiny.Truth().check(fit, fit.summary().at["phi", "ess_bulk"])


def test_a_laplace_maximum_and_its_profile(cmdstan, request):
    effect = ps.RandomEffect("year_effect", sd=ps.Param("sd", ps.HalfNormal(1)))
    rate = ps.inv_logit(ps.Param("mean", ps.Normal(0, 2)) + effect)

    def found():
        best = broods(rate, [4, 15, 9, 18, 7, 12, 3, 11], engine="auto", verify=False)
        return best, best.profile(["mean", "sd"])

    embedded, interval = found()
    request.getfixturevalue("no_stanli")
    alone, same = found()
    assert (embedded.details["engine"], alone.details["engine"]) == ("embedded", "cmdstan")
    assert alone.loglik == pytest.approx(embedded.loglik, abs=1e-6)
    pd.testing.assert_frame_equal(alone.estimates, embedded.estimates, rtol=1e-4)
    pd.testing.assert_frame_equal(same, interval, rtol=1e-4)

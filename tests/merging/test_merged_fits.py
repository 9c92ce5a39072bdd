"""A merged fit is, to its user, a fit of the model as it was written."""

import numpy as np
import pandas as pd
import pytest
from kalman.populations import simulated
from merging.mergeable import AGES, GROWN, aged

import popssm as ps
from popssm.engines import get_engine
from popssm.methods import KALMAN
from popssm.numeric.priors import draw_unknowns
from popssm.numeric.problem import as_run_by
from popssm.numeric.transforms import Layout
from popssm.stan.render import render

MODEL = aged(derived=[(ps.N("a6") / ps.N()).named("old")])
DATA = simulated(MODEL, years=6, blanks=0).data
SHORT = {"engine": "embedded", "chains": 2, "draws": 500, "warmup": 300, "seed": 1}
pytestmark = pytest.mark.filterwarnings("ignore:The (chains disagree|effective sample)")


@pytest.fixture(scope="module")
def written():
    """Stan's fit of all six stages."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("popssm.numeric.problem.as_fitted", lambda cycle, *_: cycle)
        return MODEL.fit(DATA, "kalman", verify=False, **SHORT)


@pytest.fixture(scope="module", params=["kalman", "latent"])
def fit(request):
    return MODEL.fit(DATA, request.param, **SHORT)


def assert_same(fit, written):
    for ours, theirs in [(fit.states(), written.states()), (fit.summary(), written.summary())]:
        assert list(ours.index) == list(theirs.index)
        # About 4.5 standard errors of a difference, with 400 effective draws in each.
        assert (np.abs(ours["mean"] - theirs["mean"]) < 0.32 * theirs["sd"]).all()
        np.testing.assert_allclose(ours["sd"], theirs["sd"], rtol=0.22)


def test_it_has_every_stage_and_named_quantity(fit, written):
    assert fit.details["merged"] == [list(GROWN)]
    assert "merged" not in written.details
    assert fit.stan_code == MODEL.stan_code(fit.method)
    assert fit.accuracy.status == "checked"
    assert list(fit.posterior.stage) == AGES
    assert_same(fit, written)


def test_it_is_saved_corrected_and_carried_on(fit, written, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = ps.load(tmp_path / "fit.nc")
    assert loaded.posterior.equals(fit.posterior)
    exact = loaded.correct("importance", particles=20)
    assert not (exact.posterior.N % 1).any()
    assert list(exact.correction.shifts.index) == list(written.summary().index)
    assert_same(exact, written)
    assert exact.forecast(2, draws=50, seed=1) is not None


def test_chains_of_the_exact_model_have_every_stage(fit):
    with pytest.warns(ps.PopssmWarning):  # they are far too short
        exact = fit.correct("pmmh", chains=4, draws=6, warmup=9, particles=50)
    assert list(exact.posterior.stage) == AGES
    assert not (exact.posterior.N % 1).any()


def test_innovations_are_those_of_the_whole_filter(written):
    merged = written.innovations()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("popssm.numeric.problem.as_fitted", lambda cycle, *_: cycle)
        pd.testing.assert_frame_equal(merged, written.innovations())


def test_the_readable_filter_keeps_every_stage_and_has_the_merged_density():
    problem, engine = MODEL._problem(DATA), get_engine("embedded")
    together = as_run_by(problem, KALMAN)
    assert len(together.cycle.stages) < len(MODEL.stages)
    assert all(f"N_{stage};" in MODEL.stan_code("kalman") for stage in MODEL.stages)
    fast, layout = render(together.cycle, KALMAN), Layout(problem)
    points = layout.unconstrain(draw_unknowns(problem, np.random.default_rng(0), 4))
    shown = engine.density(MODEL.stan_code("kalman"), MODEL.stan_data(DATA, "kalman"))(points)[0]
    run = engine.density(fast.code, fast.data(together, prior_only=False))(points)[0]
    np.testing.assert_allclose(np.diff(shown), np.diff(run), rtol=1e-6)


def test_levels_and_gaps_of_records_outlast_the_merging():
    size = ps.Param("size", ps.Gamma(2, rate=1), by="habitat")
    mean = size * ps.exp(ps.Column("cover", missing=ps.Normal(0, 0.01)))
    broods = ps.Observe("young", ps.Poisson(mean), table="broods")
    model = MODEL.replace(observations=[*MODEL.observations, broods])
    rows = {"habitat": ["wood", "farm"] * 50, "young": [6, 1] * 50, "cover": [None] + [0.0] * 99}
    data = DATA.replace(broods=pd.DataFrame(rows))
    assert as_run_by(model._problem(data), KALMAN).cycle.members
    means = model.fit(data, "kalman", verify=False, **SHORT).summary()["mean"]
    assert means[["size[farm]", "size[wood]"]].tolist() == pytest.approx([52 / 51, 302 / 51], 0.02)

"""Rows that depend on abundance, in what is done with a fit."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import popssm as ps
from popssm.comparison.predictive import kalman_without_units
from popssm.engines import get_engine
from popssm.methods import KALMAN
from popssm.stan.render import render

pytestmark = [pytest.mark.filterwarnings("ignore::popssm.PopssmWarning")]
QUICK = {"engine": "embedded", "chains": 2, "draws": 150, "warmup": 150, "seed": 1, "verify": False}
YEARS, P = np.arange(2001, 2009), ps.Param("p", ps.Beta(2, 2))
HERDS = ps.Composition("herds", {"young": ps.N("young"), "old": ps.N("old")}, after="winter")


def steady(*observations):
    """About 100 young and 200 old, of which 80 and 160 outlive the winter."""
    steps = [
        ps.Survival({"young": 0.8, "old": 0.8}, name="winter"),
        ps.Immigration("young", 20),
        ps.Immigration("old", 40),
    ]
    initial = {"young": ps.Poisson(100), "old": ps.Poisson(200)}
    return ps.Model(["young", "old"], initial=initial, processes=steps, observations=observations)


@pytest.fixture(scope="module")
def at_odds():
    """The herds have too few young, and the visits rise while the counts do not."""
    visits = ps.Observe("seen", ps.Binomial(ps.N("old"), P), table="visits", after="winter")
    counts = [ps.Observe(x, ps.Poisson(ps.N(x))) for x in ("young", "old")]
    data = ps.Data(
        pd.DataFrame({"year": YEARS, "young": 100, "old": 200}),
        herds=pd.DataFrame({"year": YEARS, "young": 20, "old": 80}),
        visits=pd.DataFrame({"year": YEARS, "seen": 59 + 6 * np.arange(8)}).loc[[*range(8)] * 3],
    )
    return steady(HERDS, visits, *counts).fit(data, **QUICK)


def test_numbers_within_the_year_that_only_rows_read_are_saved(at_odds, tmp_path):
    at_odds.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(
        ps.load(tmp_path / "fit.nc").check().table(), at_odds.check().table()
    )


def test_rows_can_conflict_with_counts(at_odds):
    z = at_odds.conflict().table().set_index(["data_set", "quantity"])["z"]
    assert z["herds", "share of young"] < -4 and z["seen", "trend in abundance"] > 3
    assert abs(z["seen", "level of abundance"]) < 2  # which the chance of being seen takes up


def test_the_plot_has_each_years_share(at_odds):
    record = at_odds._record
    (rows,) = record.cycle.groups("herds")
    ((title, seen, mean, _),) = rows.yearly_means(
        record.problem, record.scope(), np.random.default_rng(1)
    )
    assert title == "share of young" and np.isnan(seen[-1])
    np.testing.assert_allclose(seen[:-1], 0.2)
    assert 0.2 < mean[:, :-1].mean() < 1 / 3


def test_a_survey_may_be_named_after_a_class():
    table = pd.DataFrame({"year": YEARS, "young": 20, "old": 40, "herds_young": 45, "other": 45})

    def density(name):
        count = ps.Observe(name, ps.Poisson(P * ps.N("young")), after="winter")
        first = ps.Observe("old", ps.Poisson(P * ps.N("old")), after="winter")
        problem = steady(first, HERDS, count)._problem(ps.Data(table))
        program = render(problem.cycle, KALMAN)
        data = program.data(problem, prior_only=False)
        return get_engine("embedded").density(program.code, data)(np.eye(1))[0]

    assert density("herds_young") == pytest.approx(density("other"))


def test_a_row_left_out_of_a_normal_model_has_its_conditional_density():
    walk = ps.Dynamics("x", ps.Normal(ps.N(), 0.5))
    visits = ps.Observe("y", ps.LogNormal(ps.N(), P), table="visits")
    model = ps.Model(["x"], initial=ps.Normal(0, 1), processes=[walk], observations=[visits])
    assert model.log_stages == ("x",)
    steps, y = np.array([0, 0, 1, 2, 2, 2]), np.array([0.3, -0.2, 1.0, 0.4, 0.9, 0.1])
    data = ps.Data(visits=pd.DataFrame({"year": 2001 + steps, "y": np.exp(y)}))
    record = model.fit(data, "kalman", **QUICK)._record
    (rows,), sd = record.cycle.count_rows, record.values["p"].reshape(-1, 1, 1)
    precision = np.linalg.inv(1 + 0.25 * np.minimum.outer(steps, steps) + sd**2 * np.eye(6))
    own = precision.diagonal(0, 1, 2)
    truth = stats.norm.logpdf(precision @ y / own, 0, own**-0.5) - y
    keys = rows.units(record.problem, record.scope()).keys
    for key, log_lik in zip(keys, kalman_without_units(record, rows, keys), strict=True):
        np.testing.assert_allclose(log_lik, truth[:, key[-1]], atol=1e-7)


def test_the_exact_method_refuses_a_visit_of_infinite_density():
    visits = ps.Observe("seen", ps.Normal(ps.N("old"), P * ps.N("old")), table="visits")
    with pytest.raises(ps.ModelError, match="density is infinite"):
        steady(visits).fit(ps.Data(visits=pd.DataFrame({"year": YEARS, "seen": 0})), "exact")

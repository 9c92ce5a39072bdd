"""Unknowns with levels in results, simulations, forecasts, exports and updates."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from export.runs import edit
from levels.by_sex import COUNTS, DATA, FATES, QUICK, YEARLY, model
from scipy import stats

import popssm as ps
from popssm.engines import tuner
from popssm.inference.stan.chains import Chains
from popssm.methods import METHODS
from popssm.numeric.priors import log_prior
from popssm.numeric.scope import Scope
from popssm.results.diagnostics import sampling_problems
from popssm.results.posterior import Posterior
from popssm.stan.render import render

pytestmark = pytest.mark.filterwarnings("ignore:The (chains|effective|particles)")
PHI = ps.Param("phi", ps.Beta(1, 1), by="sex")


@pytest.fixture(scope="module")
def fit():
    return YEARLY.fit(DATA, method="kalman", verify=False, **QUICK)


def test_each_label_has_the_posterior_of_its_own_rows(fit):
    means = fit.summary()["mean"]
    for row in FATES.itertuples():
        assert means[f"phi[{row.year},{row.sex}]"] == pytest.approx(row.alive / 200, abs=0.025)
    assert fit.posterior["phi"].dims == ("chain", "draw", "year", "sex")


def test_levels_are_read_from_params_without_data(fit):
    means = fit.summary()["mean"]
    run = YEARLY.simulate(means, years=range(2001, 2006), seed=1)
    assert run["logit"].sel(year=2002, sex="male") == means["logit[2002,male]"]
    matrix = model(PHI).projection_matrix({"phi": {"male": 0.2, "female": 0.6}})
    assert matrix.iloc[0, 0] == pytest.approx(0.6)
    with pytest.raises(ps.ModelError, match="Did you mean 'female'"):
        model(PHI).simulate({"phi": {"male": 0.2, "femal": 0.6}}, data=DATA)


@pytest.mark.parametrize("change", [{"phi": 0}, {"phi": {"female": 0}}, {"phi[female]": 0}])
def test_a_scenario_changes_a_picked_level(fit, change):
    ahead = fit.forecast(1, draws=2000, scenarios={"none live": change}, seed=1).states()
    assert ahead["mean"].iloc[-1] == pytest.approx(15, abs=0.3)  # the recruits alone


def test_a_change_to_a_level_that_the_population_lacks_is_refused(fit):
    with pytest.raises(ps.ModelError, match="uses 'phi' only at 'female'"):
        fit.forecast(1, scenarios={"idle": {"phi": {"male": 0}}})


def test_a_name_that_differs_by_row_says_why_it_is_not_reported():
    size = (PHI * ps.Column("marked")).named("expected")
    by_row = ps.Model(observations=[ps.Observe("alive", ps.Poisson(size), table="fates")])
    best = by_row.maximize(DATA, engine="embedded", starts=1)
    assert "'expected' is not reported" in repr(best)
    with pytest.raises(ps.ModelError, match="differs from row to row"):
        best.profile("expected")


@pytest.mark.long
def test_an_edited_program_gives_named_levels_under_their_labels(tmp_path):
    YEARLY.export(DATA, tmp_path, method="kalman")
    edit(tmp_path / "model.stan", "normal(0, 2)", "normal(0, 3)")
    found = YEARLY.fit(DATA, stan_file=tmp_path / "model.stan", **QUICK).posterior
    assert np.allclose(found["phi"], 1 / (1 + np.exp(-found["logit"])), equal_nan=True)
    assert found["phi"].sel(sex="male").mean() == pytest.approx(0.3, abs=0.04)
    labels = pd.read_csv(tmp_path / "labels.csv").set_index("label")["stan"]
    assert labels[["logit[2002,female]", "phi[2002,male]"]].tolist() == ["logit[2]", "phi[2,2]"]


@pytest.mark.long
def test_an_update_takes_in_a_new_level():
    first = model(PHI).fit(DATA, method="particle", particles=20_000, seed=1)
    new = pd.DataFrame({"year": [2005], "sex": "calf", "marked": 10, "alive": 1})
    counts = pd.concat([COUNTS, pd.DataFrame({"year": [2006], "count": 50})])
    means = first.update(ps.Data(counts, fates=pd.concat([FATES, new]))).summary()["mean"]
    males = FATES.query("sex == 'male'")["alive"].sum()
    assert means["phi[calf]"] == pytest.approx(2 / 12, abs=0.03)
    assert means["phi[male]"] == pytest.approx((males + 1) / 802, abs=0.005)


_SD = ps.Param("sd", ps.HalfNormal(1))
_RATES = {
    "ar": ps.inv_logit(ps.RandomEffect("e", _SD, by=("year", "sex"), ar=0.7)),
    "walk": ps.inv_logit(ps.RandomWalk("e", _SD, by=("year", "sex"))),
    "truncated": ps.Param("e", ps.Normal(0.5, _SD), by="sex", lower=0, upper=1),
    "bound": ps.Param("e", ps.Beta(2, 2), upper=PHI["male"]) * PHI,
}


@pytest.mark.parametrize("name", _RATES)
def test_stan_has_the_density_that_numpy_has(name):
    law = ps.Binomial(ps.Column("marked"), _RATES[name])
    problem = ps.Model(observations=[ps.Observe("alive", law, table="fates")])._problem(DATA)
    program = render(problem.cycle, METHODS["kalman"], False, tuned=True)
    layout = Chains(program, problem, False).layout
    points = np.random.default_rng(0).normal(0, 0.5, (5, layout.size))
    values, total = layout.constrain_with_jacobian(points)
    scope = Scope(problem, values)
    total += problem.log_lik_of_rates(scope)
    total += sum(log_prior(x, scope).sum((1, 2, 3)) for x in problem.cycle.unknowns)
    found = tuner().density(program.code, program.data(problem, prior_only=False))(points)[0]
    assert np.ptp(found - total) < 1e-7


def test_a_few_of_many_levels_may_miss_the_limits_but_not_by_far():
    effect = ps.RandomEffect("e", sd=1, by="ring")
    rows = ps.Data(broods=pd.DataFrame({"ring": range(200), "young": 1}))
    law = ps.Poisson(ps.exp(effect))
    problem = ps.Model(observations=[ps.Observe("young", law, table="broods")])._problem(rows)
    noise = stats.norm.rvs(size=(2, 1000, 1, 200, 1), random_state=0)
    sound = Posterior(
        problem, {"e": noise.reshape(2000, 1, 200, 1)}, {}, METHODS["kalman"], chains=2
    )

    def with_shift(levels, shift):
        moved = noise.copy()
        moved[0, :, :, :levels] += shift
        return replace(sound, values={"e": moved.reshape(2000, 1, 200, 1)})

    slight = with_shift(2, 0.33)
    assert slight.summary["rhat"].max() > 1.01 and not sampling_problems(slight)
    assert sampling_problems(with_shift(60, 0.33)) and sampling_problems(with_shift(1, 1))

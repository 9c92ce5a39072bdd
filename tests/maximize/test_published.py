"""Published maxima, and the identifiability of the models behind them."""

import numpy as np
import pandas as pd
import pytest

import popssm as ps

pytestmark = pytest.mark.filterwarnings("error::popssm.PopssmWarning")
UNIT, VAGUE = ps.Uniform(0, 1), ps.Normal(0, 10)


@pytest.fixture(scope="module")
def dipper(shared):
    histories = ps.read_histories(shared / "data/dipper/capture_histories.csv", first_year=1981)
    flood = pd.DataFrame({"year": range(1981, 1987), "flood": [0, 1, 1, 0, 0, 0]})
    published = pd.read_csv(shared / "reference/dipper_published.csv", index_col=[0, 1])
    return ps.Data(flood, dipper=histories), published


def cjs(survival, detection):
    return ps.Model(observations=[ps.Recaptures("dipper", survival=survival, detection=detection)])


def test_the_constant_dipper_model_is_that_of_program_mark(dipper, shared):
    data, published = dipper
    rates = [ps.inv_logit(ps.Param(f"logit_{x}", VAGUE)).named(x) for x in ("phi", "p")]
    found, mark = cjs(*rates).maximize(data, engine="embedded"), published.loc["phi(.)p(.)"]
    rows = ["phi", "p"], ["estimate", "se"]
    assert np.allclose(found.estimates.loc[rows], mark.loc[rows], atol=1e-6, rtol=0)
    assert -2 * found.loglik == pytest.approx(666.83766, abs=1e-5)
    betas = pd.read_csv(shared / "reference/dipper_mark_covariance.csv")
    names = ["logit_phi", "logit_p"]
    assert np.allclose(found.cov.loc[names, names], betas[["cov_1", "cov_2"]], rtol=1e-4)
    assert np.allclose(found.estimates.loc[names], betas.iloc[:, 1:5], atol=1e-4)


def agrees(found, published, n_params):
    """To the digits printed. The paper's standard errors are from a numerical Hessian."""
    assert -2 * found.loglik == pytest.approx(published.loc["minus2loglik", "estimate"], abs=5e-3)
    assert found.n_params == n_params
    table = found.estimates.rename(index=lambda x: x.replace("[", "_").rstrip("]"))
    rows = published.index.drop("minus2loglik"), ["estimate", "se"]
    assert np.allclose(table.loc[rows], published.loc[rows], atol=[5e-4, 1e-3], rtol=0)


def test_the_dipper_by_year_and_by_flood(dipper):
    data, published = dipper
    phi, p = ps.Param("phi", UNIT, by="year"), ps.Param("p", UNIT)
    both = cjs(phi, ps.Param("p", UNIT, by="year"))
    with pytest.warns(ps.PopssmWarning, match=r"'phi\[1986\]', 'p\[1987\]' are confounded"):
        agrees(both.maximize(data, engine="embedded"), published.loc["phi(t)p(t)"], 11)
    agrees(cjs(phi, p).maximize(data, engine="embedded"), published.loc["phi(t)p(.)"], 7)
    flood = ps.Column("flood")
    phi = ps.Param("phi_flood", UNIT) * flood + ps.Param("phi_normal", UNIT) * (1 - flood)
    agrees(cjs(phi, p).maximize(data, engine="embedded"), published.loc["phi(flood)p(.)"], 3)

    rank = both.identifiability(data)
    assert (rank.rank, rank.n_params, rank.confounded) == (11, 12, [["phi[1986]", "p[1987]"]])


def test_the_nile(shared):
    q, h = (ps.sqrt(ps.Param(name, ps.HalfNormal(1e4))) for name in "qh")
    model = ps.Model(
        ["level"],
        initial=ps.Normal(0, 1e4),
        processes=[ps.Dynamics("level", ps.Normal(ps.N("level"), q))],
        observations=[ps.Observe("flow", ps.Normal(ps.N("level"), h))],
    )
    found = model.maximize(ps.Data(shared / "data/nile/flow.csv"), engine="embedded")
    assert list(found.estimates.loc[["h", "q"], "estimate"]) == pytest.approx([15099, 1469], 5e-3)


def line(name, slope, x):
    return ps.Param(f"{name}_intercept", VAGUE) + ps.Param(f"{name}_{slope}", VAGUE) * x


S1, SA = (ps.inv_logit(line(x, "frost", ps.Column("frost_days") - 11.08)) for x in ("s1", "sa"))
REPORTING = ps.inv_logit(line("reporting", "time", (ps.Column("year") - 1980) / 17))
PRODUCTIVITY = ps.exp(line("productivity", "time", (ps.Column("year") - 1981.5) / 16.5))
RINGS = ps.Recoveries("rings", survival=[S1, SA], reporting=REPORTING)
INDEX = ps.Observe("index", ps.Normal(ps.N("adult"), ps.Param("sigma", ps.HalfNormal(500))))


def lapwing(observations, s1=S1, sa=SA, productivity=PRODUCTIVITY):
    sizes = {"yearling": "log_n1_initial", "adult": "log_na_initial"}
    return ps.Model(
        ["yearling", "adult"],
        initial={stage: ps.exp(ps.Param(name, ps.Normal(6, 2))) for stage, name in sizes.items()},
        processes=[
            ps.Birth({"adult": productivity}, into="chick"),
            ps.Survival({"chick": s1, ...: sa}),
            ps.Ageing("chick", "yearling", "adult"),
        ],
        observations=observations,
    )


def lapwing_data(shared, **more):
    folder = shared / "data/lapwing"
    tables = folder / "index.csv", folder / "frost_days.csv"
    return ps.Data(*tables, rings=folder / "recoveries.csv", **more)


@pytest.fixture(scope="module")
def exact(shared):
    return lapwing([INDEX, RINGS]).maximize(lapwing_data(shared), engine="embedded")


def test_the_lapwing(exact, shared):
    published = pd.read_csv(shared / "reference/lapwing_published.csv", index_col=[0, 1])
    published = published.loc["kalman_mle_initial"]
    ours = exact.estimates.loc[published.index]
    assert (abs(ours["estimate"] - published["estimate"]) < 0.1 * published["se"]).all()
    # Three decimals give the slopes' errors one figure, so compare with what may have been rounded.
    nearest = ours["se"].clip(published["se"] - 5e-4, published["se"] + 5e-4)
    assert np.allclose(ours["se"], nearest, rtol=0.05, atol=0)
    assert (exact.loglik, exact.n_params) == (pytest.approx(-7379.148, abs=1e-3), 11)


def test_the_normal_approximation_of_the_recoveries(exact, shared):
    alone = ps.Model(observations=[RINGS]).maximize(lapwing_data(shared), engine="embedded")
    earlier = ps.Estimates("ringing", of=[ps.Param(x, VAGUE) for x in alone.estimates.index])
    data = lapwing_data(shared, ringing=alone)
    moved = lapwing([INDEX, earlier]).maximize(data, engine="embedded").estimates - exact.estimates
    assert len(moved) == 11
    assert (moved["estimate"].abs() < 0.25 * exact.estimates["se"].loc[moved.index]).all()


def test_the_identifiability_of_the_lapwing(shared):
    data = lapwing_data(shared)
    full = lapwing([INDEX, RINGS]).identifiability(data)
    assert (full.rank, full.n_params, full.confounded) == (11, 11, [])
    rates = ps.Param("s1", UNIT), ps.Param("sa", UNIT), ps.Param("productivity", ps.HalfNormal(1))
    alone = lapwing([INDEX], *rates).identifiability(data)
    assert (alone.rank, alone.n_params, alone.confounded) == (5, 6, [["productivity", "s1"]])

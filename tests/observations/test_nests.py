"""Nest survival against a sum over the days of failure, closed forms, and the mallard."""

import numpy as np
import pandas as pd
import pytest
from observations.published import assert_published
from scipy.special import expit

import popssm as ps

S = ps.Param("S", ps.Beta(1, 1))
a, b, c = (ps.Param(name, ps.Normal(0, 3)) for name in "abc")
DAYS = ["first_found", "last_present", "last_checked"]
# Invented.
NESTS = pd.DataFrame(
    [(1, 9, 9, 0), (4, 7, 12, 1), (4, 4, 6, 1), (10, 21, 23, 0), (2, 5, 6, 1), (4, 7, 12, 1)],
    columns=[*DAYS, "failed"],
).assign(cover=[0.5, 0.1, 0.3, 0.9, 0.2, 0.1], year=2001, habitat=list("wfwfwf"))
SEASONAL = ps.inv_logit(a + b * ps.Column("cover") + c * ps.Column("day"))
VALUES = {"a": 1.5, "b": 2.0, "c": -0.05}


def nests(daily, **options):
    return ps.Model(observations=[ps.NestSurvival("nests", daily=daily, **options)])


def best(model, table):
    return model.maximize(ps.Data(nests=table), engine="embedded", starts=2)


def by_brute_force(table, daily):
    total = 0
    for nest in table.itertuples():

        def lasts(until, nest=nest):
            return np.prod([daily(nest, day) for day in range(nest.first_found, until)])

        days = range(nest.last_present, nest.last_checked)
        fails = sum(lasts(day) * (1 - daily(nest, day)) for day in days)
        total += np.log(fails if nest.failed else lasts(nest.last_present))
    return total


def seasonal(nest, day):
    return expit(1.5 + 2 * nest.cover - 0.05 * day)


def test_every_form_of_the_data_gives_the_sum_over_the_days_of_failure(tmp_path):
    mark = dict(zip(NESTS, ["FirstFound", "LastPresent", "LastChecked", "Fate"], strict=False))
    NESTS.rename(columns=mark).to_excel(tmp_path / "nests.xlsx", index=False)
    lines = [f"/* {x[0]} */ {x[1]} {x[2]} {x[3]} {x[4]} 1 {x[5]};" for x in NESTS.itertuples()]
    sections = ["Nest Survival Group=1;", *lines[:2], "Nest Survival Group=2;", *lines[2:]]
    (tmp_path / "nests.inp").write_text("\n".join(sections))
    dates = {x: pd.Timestamp("2000-12-31") + pd.to_timedelta(NESTS[x], "D") for x in DAYS}
    for table in [
        NESTS,
        NESTS.drop(columns="year"),
        NESTS[:-1].assign(Freq=[1, 2, 1, 1, 1]),
        NESTS.drop(columns="year").assign(**dates),
        NESTS.assign(**{name: x.dt.strftime("%d/%m/%Y") for name, x in dates.items()}),
        tmp_path / "nests.xlsx",
        ps.read_inp(tmp_path / "nests.inp", first_year=2001, covariates=["cover"]),
    ]:
        found = nests(SEASONAL).particle_loglik(ps.Data(nests=table), VALUES, particles=2)
        assert found == pytest.approx(by_brute_force(NESTS, seasonal))


def test_daily_visits_give_mayfields_estimate():
    daily = NESTS.assign(last_checked=NESTS["last_present"] + NESTS["failed"])
    found = best(nests(S), daily).estimates.loc["S", ["estimate", "se"]]
    assert found.tolist() == pytest.approx([28 / 32, np.sqrt(28 * 4 / 32**3)], abs=1e-5)


def test_groups_levels_and_comparisons_are_one_model():
    wood, level = ps.Column("habitat") == "w", ps.Param("level", ps.Normal(0, 3), by="habitat")
    rates = [
        ({"w": ps.inv_logit(a), "f": ps.inv_logit(b)}, {"a": 1, "b": 2}),
        (ps.inv_logit(level), {"level": {"w": 1, "f": 2}}),
        (ps.inv_logit(b - a * wood), {"a": 1, "b": 2}),
    ]
    expected = by_brute_force(NESTS, lambda nest, day: expit(1 + (nest.habitat == "f")))
    for rate, values in rates:
        found = nests(rate).particle_loglik(ps.Data(nests=NESTS), values, particles=2)
        assert found == pytest.approx(expected)


def test_simulated_nests_find_the_truth():
    like = ps.Data(nests=NESTS.assign(n=1500))
    data = nests(SEASONAL).simulate_data(VALUES, like=like, seed=1)
    estimates = nests(SEASONAL).maximize(data, engine="embedded", starts=2).estimates
    assert (abs(estimates["estimate"] - list(VALUES.values())) < 4 * estimates["se"]).all()


def test_a_daily_rate_is_not_taken_for_a_yearly_one():
    model = ps.Model(
        ["adult"],
        initial=ps.Poisson(50),
        processes=[ps.Survival({"adult": S}), ps.Immigration("adult", 10)],
        observations=nests(S).observations,
    )
    with pytest.raises(ps.ModelError, match=r"one day.*S \*\* 35"):
        model.stan_data(ps.Data(nests=NESTS))


def changed(**cells):
    table = NESTS.astype(object)
    for column, value in cells.items():
        table.loc[2, column] = value
    return table


@pytest.mark.parametrize(
    ("daily", "table", "message"),
    [
        (S, changed(last_present=3), "row 3, column 'last_present': '3' comes before"),
        (S, changed(last_checked=3), "row 3, column 'last_checked': '3' comes before"),
        (S, changed(last_checked=4), "row 3.*cannot have failed"),
        (S, NESTS.assign(failed=1 - NESTS["failed"]), "1 must mean that a nest failed"),
        (S, changed(failed=2), "row 3, column 'failed': '2' is neither 0"),
        (S, changed(first_found=None), "row 3, column 'first_found'.*needs a whole number"),
        (S, changed(first_found="2001-05-03"), "neither a day of the season"),
        (S, NESTS.drop(columns="failed"), "needs the columns 'first_found'"),
        (SEASONAL, changed(cover=None), "row 3, column 'cover' has no 'cover'"),
        (S * ps.Column("habitat"), NESTS, "holds text.*by='habitat'"),
        (ps.Param("S", ps.Beta(1, 1), by="year"), NESTS.drop(columns="year"), "column 'year'"),
        (ps.maximum(S, 1), NESTS, "no chance to the nest of .*row 2"),
    ],
)
def test_bad_nests_are_refused_by_row(daily, table, message):
    with pytest.raises(ps.DataError, match=message):
        nests(daily).fit(ps.Data(nests=table), engine="embedded", seed=1)


def test_the_mallard(shared):
    column, table = ps.Column, shared / "data" / "mallard_nests" / "nests.csv"
    terms = {x: column("habitat") == x for x in ("planted", "roadside", "wetland")}
    terms |= {"intercept": 1, "nest_age": column("age_day1") + column("day") - 1}
    terms |= {x: column(x) for x in ("ppn_grass", "robel")}
    references = pd.read_csv(shared / "reference" / "mallard_nests_mle.csv")
    for _, reference in references.query("parameter != 'daily_survival'").groupby("model"):
        logit = sum(ps.Param(x, ps.Normal(0, 3)) * terms[x] for x in reference["parameter"])
        assert_published(best(nests(ps.inv_logit(logit)), table), reference)


def test_a_covariate_may_have_a_column_for_each_day():
    table = NESTS.assign(**{f"x{day}": 2 * NESTS["cover"] - 0.05 * day for day in range(1, 22)})
    table["last_checked"] = table["last_checked"].where(
        table["failed"] == 1
    )  # a success needs none
    found = best(nests(ps.inv_logit(a + ps.Column("x"))), table)
    shift = found.estimates.loc["a", "estimate"]
    expected = by_brute_force(NESTS, lambda nest, day: expit(shift + 2 * nest.cover - 0.05 * day))
    assert found.loglik == pytest.approx(expected)
    with pytest.raises(ps.DataError, match="row 4 has no 'x20'"):
        best(found.model, table.drop(columns="x20"))


def test_a_season_that_is_split_at_new_year_draws_a_warning():
    dates = {x: pd.Timestamp("2001-12-24") + pd.to_timedelta(NESTS[x], "D") for x in DAYS}
    with pytest.warns(ps.PopssmWarning, match="active over New Year"):
        nests(SEASONAL).stan_data(ps.Data(nests=NESTS.assign(**dates).drop(columns="year")))

"""Tables of records, against SciPy's densities row by row. All the data are simulated."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import popssm as ps
from popssm.cli.understood import understood
from popssm.comparison.loo import loo_scores
from popssm.engines import get_engine
from popssm.numeric.scope import Scope
from popssm.numeric.simulation import Simulation, Streams
from popssm.numeric.transforms import Layout
from popssm.observations import recorded
from popssm.results.params import to_values

a, b = ps.Param("a", ps.Normal(1, 1)), ps.Param("b", ps.Normal(0, 1))
age = ps.Column("age")
AT = {"a": 0.7, "b": 0.2}
YEARLY = pd.DataFrame({"year": [2001, 2002, 2003], "rain": [0.5, -1, 2], "period": list("xxy")})
SITES = pd.DataFrame({"site": ["n", "s"], "area": [2.0, 3.0], "habitat": ["wood", "fen"]})


def broods(n=60, seed=1):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"year": rng.integers(2001, 2004, n), "site": rng.choice(["n", "s"], n)})
    table = table.assign(age=rng.integers(1, 4, n), eggs=rng.integers(4, 7, n))
    return table.assign(young=rng.binomial(table.eggs, 0.6), limit=rng.random(n) < 0.3)


def of(law, column="young", sites=None, **options):
    return ps.Model(sites=sites, observations=[ps.Observe(column, law, table="broods", **options)])


def log_lik(model, data, params=AT):
    problem = model._problem(data)
    return problem.log_lik_of_rates(Scope(problem, to_values(problem, params))).item()


def stan_less_numpy(model, data, points):
    problem, program = model._problem(data), model._program("auto", False)
    with_data, without = (
        get_engine("embedded").density(program.code, program.data(problem, prior_only=x))(points)[0]
        for x in (False, True)
    )
    return with_data - without, problem.log_lik_of_rates(
        Scope(problem, Layout(problem).constrain(points))
    )


LINE = a + b * age
LAWS = {
    "Poisson": (ps.Poisson(ps.exp(LINE)), lambda x, t: stats.poisson(np.exp(x))),
    "Binomial": (
        ps.Binomial(ps.Column("eggs"), ps.inv_logit(LINE)),
        lambda x, t: stats.binom(t.eggs, stats.logistic.cdf(x)),
    ),
    "NegBinomial": (
        ps.NegBinomial(ps.exp(LINE), 3),
        lambda x, t: stats.nbinom(3, 3 / (3 + np.exp(x))),
    ),
    "Normal": (ps.Normal(LINE, age), lambda x, t: stats.norm(x, t.age)),
}


@pytest.mark.parametrize("at_least", [None, "limit"])
@pytest.mark.parametrize(("law", "exact"), LAWS.values(), ids=LAWS)
def test_the_likelihood_is_the_sum_over_the_rows(law, exact, at_least):
    table = broods()
    model, data = of(law, at_least=at_least), ps.Data(broods=table)
    rows, y = exact(0.7 + 0.2 * table.age, table), table.young
    each, tails = (
        (rows.logpmf(y), rows.logsf(y - 1)) if law._discrete else (rows.logpdf(y), rows.logsf(y))
    )
    expected = np.where(table.limit & bool(at_least), tails, each).sum()
    assert log_lik(model, data) == pytest.approx(expected)
    stan, numpy = stan_less_numpy(model, data, np.random.default_rng(1).normal(0, 0.4, (4, 2)))
    assert np.ptp(stan - numpy) < 1e-7  # Stan drops constants


def test_a_rate_out_of_range_in_one_row_has_no_chance():
    data, points = ps.Data(broods=broods()), np.array([[0.1, 0.1], [0.1, 0.35], [0.5, -0.2]])
    for law in (ps.Binomial(ps.Column("eggs"), LINE), ps.ZeroInflated(ps.Poisson(3), zero=LINE)):
        for found in stan_less_numpy(of(law), data, points):
            assert np.isfinite(found).tolist() == [True, False, False]


@pytest.mark.parametrize("sites", [None, ["s", "n"]])
def test_covariates_come_from_the_row_and_then_from_its_year_and_its_site(sites):
    table = broods()
    level = ps.Param("level", ps.Normal(0, 1), by="period")
    wooded = ps.Column("habitat") == "wood"
    mean = ps.Column("area") * ps.exp(level + a * wooded + b * ps.Column("rain") * age)
    data = ps.Data(YEARLY.assign(age=9), SITES, broods=table)
    joined = table.merge(YEARLY).merge(SITES)
    line = joined.period.map({"x": 0.1, "y": -0.3}) + 0.7 * (joined.habitat == "wood")
    exact = stats.poisson(joined.area * np.exp(line + 0.2 * joined.rain * joined.age))
    found = log_lik(of(ps.Poisson(mean), sites=sites), data, AT | {"level": {"x": 0.1, "y": -0.3}})
    assert found == pytest.approx(exact.logpmf(joined.young).sum())


def test_a_covariate_that_the_model_also_scales_by_year_keeps_that_scale():
    table, rain = broods().merge(YEARLY), ps.Column("rain").standardised()
    observed = [
        ps.Observe("young", ps.Poisson(ps.exp(a + b * rain)), table="broods"),
        ps.Observe("index", ps.Normal(b * rain, 1)),
    ]
    data = ps.Data(YEARLY.assign(index=np.nan), broods=table)
    scaled = (table.rain - YEARLY.rain.mean()) / YEARLY.rain.std()
    exact = stats.poisson(np.exp(0.7 + 0.2 * scaled)).logpmf(table.young).sum()
    assert log_lik(ps.Model(observations=observed), data) == pytest.approx(exact)


def test_like_rows_are_pooled_and_blank_responses_are_skipped():
    table = pd.concat([broods()] * 50, ignore_index=True)
    table.loc[7, ["young", "age"]] = np.nan
    model = of(LAWS["Poisson"][0])
    problem, program = model._problem(ps.Data(broods=table)), model._program("auto", False)
    assert program.data(problem, prior_only=False)["n_young"] == 3
    assert "2,999 records" in understood(problem) and "1 row with no 'young'" in understood(problem)


def test_a_table_without_years_is_a_plain_regression():
    table = broods().drop(columns="year").assign(history="mown", date=130)
    best = of(ps.Poisson(ps.exp(a))).maximize(ps.Data(broods=table), engine="embedded")
    assert best.estimates.estimate["a"] == pytest.approx(np.log(table.young.mean()), abs=1e-5)
    assert best.estimates.se["a"] == pytest.approx(table.young.sum() ** -0.5, rel=1e-3)
    assert best.loglik == pytest.approx(stats.poisson(table.young.mean()).logpmf(table.young).sum())


@pytest.mark.parametrize(
    "yearly",
    [ps.Column("rain"), ps.Column("year"), ps.RandomEffect("e", 1), ps.Column("period") == "x"],
)
def test_a_table_without_years_takes_nothing_yearly(yearly):
    data = ps.Data(YEARLY, broods=broods().drop(columns="year"))
    with pytest.raises(ps.DataError, match="needs a column 'year'"):
        of(ps.Normal(a + yearly, 1))._problem(data)


def test_a_row_of_totals_is_no_record():
    table = pd.DataFrame({"nest": ["a", "b", "Total"], "young": [1, 2, 3]})
    with pytest.warns(ps.PopssmWarning, match="summary of the others"):
        found = log_lik(of(ps.Poisson(ps.exp(a))), ps.Data(broods=table), {"a": 0})
    assert found == pytest.approx(stats.poisson(1).logpmf([1, 2]).sum())


def test_a_date_gives_the_year():
    table, model = broods(), of(ps.Normal(a + b * ps.Column("rain"), 1))
    dated = table.assign(date=[f"{year}-05-17" for year in table.year]).drop(columns="year")
    assert log_lik(model, ps.Data(YEARLY, broods=dated)) == log_lik(
        model, ps.Data(YEARLY, broods=table)
    )


@pytest.mark.parametrize(
    ("column", "value", "fault"),
    [
        ("young", 9, "above the most"),
        ("young", -1, "below the least"),
        ("young", 1.5, "whole number"),
        ("young", "two", "not a number"),
        ("eggs", 5.5, "not a whole number"),
        ("eggs", None, "has no 'eggs'"),
        ("limit", 2, "lower limit"),
        ("limit", None, "is blank"),
        ("year", 2004, "'rain' has no value for 2004"),
    ],
)
def test_a_bad_row_is_named_by_file_and_row(tmp_path, column, value, fault):
    table = broods().astype({"limit": int}).astype(object)
    table.loc[5, column] = value
    table.to_csv(tmp_path / "broods.csv", index=False)
    law = ps.Binomial(ps.Column("eggs"), ps.inv_logit(a * ps.Column("rain")))
    with pytest.raises(ps.DataError, match=r"broods\.csv, row 7\b") as error:
        of(law, at_least="limit")._problem(ps.Data(YEARLY, broods=tmp_path / "broods.csv"))
    assert fault in str(error.value)


def test_records_without_table_are_pointed_to_it():
    model = ps.Model(observations=[ps.Observe("young", ps.Poisson(ps.exp(a)))])
    table = broods().drop(columns="site")
    for data in (ps.Data(table), ps.Data(broods=table), ps.Data(young=table[["year", "young"]])):
        with pytest.raises(ps.DataError, match="table="):
            model._problem(data)
    with pytest.raises(ps.ModelError, match="needs table="):
        ps.Observe("young", ps.Poisson(1), at_least="limit")


def test_no_column_is_a_frequency_and_one_that_seems_to_be_is_warned_of():
    tally, model = pd.DataFrame({"young": [0, 1, 2], "n": [5, 9, 4]}), of(ps.Poisson(ps.exp(a)))
    with pytest.warns(ps.PopssmWarning, match="each row is taken for one record"):
        found = log_lik(model, ps.Data(broods=tally), {"a": 0})
    assert found == pytest.approx(stats.poisson(1).logpmf([0, 1, 2]).sum())
    of(ps.Binomial(ps.Column("n"), ps.inv_logit(a)))._problem(ps.Data(broods=tally))
    model._problem(ps.Data(broods=broods().rename(columns={"eggs": "n"})))


def test_visits_count_the_animals_of_their_year_site_and_moment():
    seen = ps.Observe("young", ps.Binomial(ps.N(), ps.inv_logit(LINE)), "survival", table="broods")
    cycle = {"processes": [ps.Survival({"adult": 0.5}, stochastic=False)], "observations": [seen]}
    table, model = (
        broods(),
        ps.Model(["adult"], sites=["n", "s"], initial={"adult": [64, 96]}, **cycle),
    )
    problem = model._problem(ps.Data(broods=table))
    run = Simulation(problem, to_values(problem, AT), [], Streams(1), 1).population()
    present = table.site.map({"n": 64, "s": 96}) / 2 ** (table.year - 2000)
    exact = stats.binom(present, stats.logistic.cdf(0.7 + 0.2 * table.age)).logpmf(table.young)
    (records,) = problem.likelihoods
    assert records.log_lik(problem, run.scope) == pytest.approx([exact.sum()])
    with pytest.warns(ps.PopssmWarning, match="a count of the same animals"):
        ps.Model(["adult"], initial=64, **cycle)._problem(ps.Data(broods=table))


def test_columns_of_one_name_are_told_apart_and_simulated_in_order():
    laid = ps.Observe("eggs", ps.Poisson(ps.exp(a)), table="broods")
    observed = [
        ps.Observe("young", ps.Binomial(ps.Column("eggs"), 1), table="broods"),
        laid,
        ps.Observe("young", ps.Poisson(100), table="late"),
        ps.Observe("young", ps.Poisson(10_000)),
    ]
    table = broods().assign(young=lambda t: t.eggs.where(t.index != 3))
    data = ps.Data(YEARLY.assign(young=1), broods=table, late=broods())
    model = ps.Model(observations=observed)
    problem = model._problem(model.simulate_data({"a": 2.5}, like=data, seed=1))
    new = {x.name: found for x, found in problem.observed.items()}
    assert new["broods.young"].values.tolist() == np.delete(new["eggs"].values, 3).tolist()
    means = [new["eggs"].values.mean(), new["late.young"].values.mean(), new["young"].mean()]
    assert means == pytest.approx([np.exp(2.5), 100, 10_000], rel=0.1)
    with pytest.raises(ps.ModelError, match="'eggs' is observed twice"):
        ps.Model(observations=[laid, ps.Observe("eggs", ps.Poisson(2), table="broods")])


def test_a_simulation_gives_a_value_for_each_row():
    table = broods()
    run = of(LAWS["Poisson"][0]).simulate(AT, data=ps.Data(broods=table), replicates=2000, seed=1)
    assert run["young"].mean("replicate").values == pytest.approx(
        np.exp(0.7 + 0.2 * table.age), rel=0.08
    )


@pytest.mark.parametrize("name", ["Poisson", "Normal"])
def test_the_value_behind_a_limit_is_drawn_from_its_tail(name):
    law, exact = LAWS[name]
    data = ps.Data(broods=pd.DataFrame({"young": [5], "age": 2, "limit": 1}))
    problem = of(law, at_least="limit")._problem(data)
    ((records, found),), rng = problem.observed.items(), np.random.default_rng(1)
    drawn = found.completed(records.distribution, Scope(problem, to_values(problem, AT)), 4000, rng)
    mean = exact(1.1, pd.Series({"age": 2})).expect(lambda x: x, lb=5, conditional=True)
    assert drawn.min() >= 5 and drawn.mean() == pytest.approx(mean, abs=4 * drawn.std() / 4000**0.5)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::popssm.PopssmWarning")
def test_checks_find_excess_zeros_and_batches_change_no_score(monkeypatch):
    table = broods(300).assign(young=lambda t: t.young * (t.index % 3 > 0))
    options = {"engine": "embedded", "chains": 2, "draws": 200, "seed": 1}
    fit = of(LAWS["Poisson"][0]).fit(ps.Data(broods=table), **options)
    assert {"zeros", "dispersion"} <= set(fit.check().flagged()["statistic"])
    (whole,) = loo_scores(fit._record, np.random.default_rng(0))
    residuals = fit.residuals().table()
    monkeypatch.setattr(recorded, "_CELLS", 2000)
    (batched,) = loo_scores(fit._record, np.random.default_rng(0))
    assert len(whole.elpd) == 300 and batched.elpd == pytest.approx(whole.elpd)
    pd.testing.assert_frame_equal(fit.residuals().table(), residuals)


def test_c_hat_is_pearsons_chi_square_over_its_degrees_of_freedom():
    young = np.random.default_rng(1).negative_binomial(1, 0.5, 80)
    data = ps.Data(broods=pd.DataFrame({"young": np.sort(young)}))
    best = of(ps.Poisson(ps.exp(a))).maximize(data, engine="embedded")
    assert best.c_hat() == pytest.approx(young.var(ddof=1) / young.mean(), rel=1e-3)


def test_a_site_column_groups_records_like_any_other_in_a_model_without_sites():
    table = pd.DataFrame({"Site": list("aabbb"), "eggs": [1, 3, 4, 6, 8]})
    rate = ps.Param("rate", ps.Gamma(1, rate=0.1), by="site")
    model = ps.Model(observations=[ps.Observe("eggs", ps.Poisson(rate), table="nests")])
    for one in (model, model.replace(sites=["a", "b"])):
        found = one.maximize(ps.Data(nests=table), engine="embedded", starts=1).estimates
        assert found.estimate.to_dict() == pytest.approx({"rate[a]": 2, "rate[b]": 6}, rel=1e-4)
    with pytest.raises(ps.ModelError, match="'rate' is by site, but the model has none"):
        model.replace(observations=[*model.observations, ps.Observe("count", ps.Poisson(rate))])


def test_codes_that_differ_only_in_case_are_not_merged_in_silence():
    rate = ps.Param("rate", ps.Gamma(1, rate=0.1), by="bird")
    model = ps.Model(observations=[ps.Observe("eggs", ps.Poisson(rate), table="nests")])
    codes = ["RB", "RB", "Rb", "GW", "GY", "WY", "YB", "YG"]
    with pytest.warns(ps.PopssmWarning, match="'Rb' is taken for 'RB'"):
        model.stan_data(ps.Data(nests=pd.DataFrame({"bird": codes, "eggs": 3})))


def test_extra_zeros_are_told_from_the_mean_without_a_caution():
    rate, zero = ps.Param("rate", ps.Gamma(2, rate=0.5)), ps.Param("zero", ps.Beta(1, 1))
    law = ps.ZeroInflated(ps.Poisson(rate), zero=zero)
    model = ps.Model(observations=[ps.Observe("young", law, table="nests")])
    found = model.identifiability(ps.Data(nests=pd.DataFrame({"young": [0, 0, 3, 4, 5]})))
    assert found.rank == 2 and "variances" not in repr(found).replace("means and variances", "")


def test_the_values_of_a_column_with_gaps_do_not_count_twice_in_silence():
    law = ps.Normal(ps.Param("mean", ps.Normal(0, 1)), 1)
    eggs = ps.Observe("eggs", ps.Poisson(ps.exp(ps.Column("x", missing=law))), table="nests")
    table = pd.DataFrame({"year": [2001, 2002, 2003] * 2, "x": [1, None, 2] * 2, "eggs": 3})
    with pytest.warns(ps.PopssmWarning, match="'x' has one value a year"):
        ps.Model(observations=[eggs]).stan_code(data=ps.Data(nests=table))
    twice = ps.Model(observations=[eggs, ps.Observe("x", law, table="nests")])
    with pytest.raises(ps.ModelError, match="'x' is observed twice"):
        twice.stan_data(ps.Data(nests=table))

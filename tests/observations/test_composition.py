"""Compositions: their probabilities, their files, and the predictions of rows."""

import numpy as np
import pandas as pd
import pytest
from observations.test_rows_in_filters import (
    VISITS,
    at_points,
    herds,
    large_herds,
    stan_log_lik,
    summed_by_hand,
    windy_visits,
)
from scipy import stats

import popssm as ps
from popssm.checks.one_step import of_rows
from popssm.comparison.predictive import Filters
from popssm.methods import KALMAN
from popssm.numeric.omissions import omissions
from popssm.numeric.scope import Scope
from popssm.observations.classified import beta_binomial_tails
from popssm.results.params import to_values
from popssm.stan.render import readable, render

pytestmark = [pytest.mark.filterwarnings("ignore::popssm.PopssmWarning")]
a, b = ps.Param("a", ps.Beta(2, 2)), ps.Param("b", ps.Beta(2, 2))
FATES = pd.DataFrame(
    {
        "year": [2001, 2001, 2001, 2002, 2003, 2004, 2005],
        "lived": [5, 5, 0, 7, 0, 3, 4],
        "shot": [2, 2, 1, np.nan, 0, 0, np.nan],
        "died": [1, 1, 6, 2, 0, 4, np.nan],
        "open": [1, 1, 1, 1, 1, 0, 1],
    }
)


def fates(concentration=None):
    weights = {"lived": a, "shot": b * ps.Column("open"), "died": 0.3}
    return ps.Model(observations=[ps.Composition("fates", weights, concentration)])


@pytest.mark.parametrize("concentration", [None, 4.0, 1e9])
def test_it_has_the_textbook_probability(concentration):
    """With like rows, a blank class, a class without weight, and rows that say nothing."""

    def by_hand(a, b):
        total = 0.0
        for row in FATES.itertuples():
            counts, weights = np.array(row[2:5]), np.array([a, b * row.open, 0.3])
            kept = ~np.isnan(counts) & (weights > 0)
            y, shares = counts[kept].astype(int), weights[kept] / weights.sum()
            if y.sum() and concentration == 4:
                total += stats.dirichlet_multinomial.logpmf(y, 4 * shares, y.sum())
            elif y.sum():
                total += stats.multinomial.logpmf(y, y.sum(), shares / shares.sum())
        return total

    problem = fates(concentration)._problem(ps.Data(fates=FATES))
    values, points = at_points(problem)
    truth = [by_hand(**point) for point in points]
    np.testing.assert_allclose(problem.log_lik_of_rates(Scope(problem, values)), truth, atol=1e-5)
    for form in (render, readable):
        np.testing.assert_allclose(stan_log_lik(problem, KALMAN, form), truth, atol=1e-5)
    assert any("blank class in 2 rows" in note for note in omissions(problem))


def test_the_yearly_tables_serve_as_its_own_table_does(tmp_path):
    table = FATES[2:].reset_index(drop=True)
    table[["year", "lived", "open"]].to_csv(tmp_path / "one.csv", index=False)
    table[["year", "shot", "died"]][::-1].to_excel(tmp_path / "two.xlsx", index=False)
    found = []
    for data in (ps.Data(tmp_path / "one.csv", tmp_path / "two.xlsx"), ps.Data(fates=table)):
        problem = fates()._problem(data)
        found.append(problem.log_lik_of_rates(Scope(problem, at_points(problem)[0])))
        assert not any("does not use" in note for note in omissions(problem))
        new = fates().simulate_data({"a": 0.5, "b": 0.5}, like=data, seed=1)
        (real,), (drawn,) = (x.observed.values() for x in (problem, fates()._problem(new)))
        assert (real.total == drawn.total).all() and (real.told == drawn.told).all()
        assert (real.counts != drawn.counts).any()
    np.testing.assert_allclose(*found)


@pytest.mark.parametrize("own_table", [True, False])
@pytest.mark.parametrize(
    ("column", "value", "fault"),
    [("died", 0.4, "whole number"), ("died", -1, "counts animals"), ("shot", 2, "zero there")],
)
def test_a_bad_row_is_named_by_file_and_row(tmp_path, own_table, column, value, fault):
    table = FATES[2:].astype({"died": float})
    table.loc[5, column] = value
    table.to_csv(path := tmp_path / "fates.csv", index=False)
    with pytest.raises(ps.DataError, match=r"fates\.csv, row 5\b") as error:
        fates().fit(ps.Data(fates=path) if own_table else ps.Data(path), engine="embedded")
    assert fault in str(error.value)


def test_simulated_rows_have_the_moments_of_a_dirichlet_multinomial():
    design = pd.DataFrame({"year": 1, "lived": [20] * 20_000, "shot": 0, "died": 0, "open": 1})
    new = fates(4).simulate_data({"a": 0.5, "b": 0.2}, like=ps.Data(fates=design), seed=1)
    (drawn,) = fates(4)._problem(new).observed.values()
    law = stats.dirichlet_multinomial(4 * np.array([0.5, 0.2, 0.3]), 20)
    np.testing.assert_allclose(drawn.counts.mean(0), law.mean(), rtol=0.03)
    np.testing.assert_allclose(np.cov(drawn.counts.T), law.cov(), rtol=0.06)


@pytest.mark.parametrize("seen", [0, 3, 17, 20])
def test_the_tails_of_a_class_are_beta_binomial(seen):
    law = stats.betabinom(20, 1.5, 4)
    below, above = beta_binomial_tails(seen, 20, np.array([law.mean()]), np.array([law.var()]))
    half = law.pmf(seen) / 2
    np.testing.assert_allclose([*below, *above], [law.cdf(seen) - half, law.sf(seen) + half])


def test_it_sets_the_years_and_keeps_within_a_given_end():
    table = pd.DataFrame({"year": [2003, 2005, 2008, 2009], "calves": [1, 2, 1, 0], "cows": 0})
    for after, end, years in [(None, None, 2008), ("survival", None, 2009), (None, 2006, 2006)]:
        problem = herds(after=after)._problem(ps.Data(herds=table, end=end))
        assert problem.years[[problem.first, problem.last]].tolist() == [2003, years]
    assert "The start or the end leaves out 'herds' for 2008." in omissions(problem)


@pytest.mark.long
@pytest.mark.parametrize("kalman", [True, False])
def test_its_residuals_are_standard_normal_a_year_ahead(kalman):
    """The samples are large enough to pin the states, given which they would be too small."""
    model, point = large_herds(), {"p": 0.5, "phi": 0.65}
    design = pd.DataFrame({"year": np.arange(60), "calves": 100_000, "cows": 0})
    problem = model._problem(model.simulate_data(point, like=ps.Data(herds=design), seed=1))
    values = {name: x.repeat(50, 0) for name, x in to_values(problem, point).items()}
    (found,) = of_rows(problem, values, kalman, False, np.random.default_rng(1))
    z = stats.norm.ppf(found.below.mean(0))
    assert abs(z.mean()) < 3 / 60**0.5 and abs(z.std() - 1) < 3 / 120**0.5


def test_an_update_refuses_rows_for_a_year_that_its_filter_has_passed():
    model = herds()
    model = model.replace(observations=[*model.observations, ps.Observe("n", ps.Poisson(ps.N()))])
    counts = pd.DataFrame({"year": [1, 2, 3, 4], "n": 3})
    table = pd.DataFrame({"year": [1, 3], "calves": 1, "cows": 2})
    fit = model.fit(ps.Data(counts, herds=table[:1]), "particle", particles=2000, seed=1)
    with pytest.raises(ps.DataError, match="in 'herds'"):
        fit.update(ps.Data(counts, herds=table))
    later = fit.update(ps.Data(counts, herds=table.assign(year=[1, 5])))
    assert later.states()["year"].max() == 5


@pytest.mark.long
def test_a_default_fit_of_few_animals_and_its_loo_match_sums_on_a_grid(monkeypatch):
    model, data = windy_visits()
    fit = model.fit(data, engine="embedded", chains=2, seed=1)
    assert (fit.method, fit.accuracy.status) == ("exact", "exact")
    grid = (np.arange(12) + 0.5) / 12

    def posterior():
        prior = np.outer(*[stats.beta.pdf(grid, 2, 2)] * 2)
        return prior * np.exp([[summed_by_hand(p, phi) for phi in grid] for p in grid])

    whole = posterior()
    for name, axis in [("p", 1), ("phi", 0)]:
        mean, sd = fit.summary().loc[name, ["mean", "sd"]]
        assert mean == pytest.approx(whole.sum(axis) @ grid / whole.sum(), abs=0.12 * sd)

    record = fit._record
    (rows,) = record.cycle.count_rows
    filters = Filters(record, record.problem, 10, np.random.default_rng(1), 2000)
    assert filters.affordable()
    (log_lik,) = filters.without_units(rows, [rows.units(record.problem, record.scope()).keys[7]])
    monkeypatch.setattr("observations.test_rows_in_filters.VISITS", VISITS.drop(7))
    truth = np.log(whole.sum() / posterior().sum())
    assert -np.log(np.exp(-log_lik).mean()) == pytest.approx(truth, abs=0.1)

import pickle

import numpy as np
import pandas as pd
import pytest
from results.prior_fits import ODD_NAMES, YEARS, birds, islands, oddly_named, prior_fit, rates_only

import popssm as ps
from popssm.results.tables import write_csv


def years_of(fit, name):
    labels = [x for x in fit.summary().index if x.startswith(f"{name}[")]
    in_posterior = fit.posterior[name].dropna("year").year.values.tolist()
    assert labels == [f"{name}[{year}]" for year in in_posterior]
    return in_posterior


def test_a_yearly_quantity_is_given_only_where_it_means_something():
    fit = prior_fit(*birds())
    assert fit.posterior.year.values.tolist() == YEARS
    assert years_of(fit, "phi") == YEARS[:-1]  # the steps
    assert years_of(fit, "p") == [2002, 2003]  # the occasions of recapture
    assert years_of(fit, "hatched") == YEARS[:-1]  # from within the year
    assert years_of(fit, "f") == YEARS  # a function of the census
    assert years_of(fit, "twice") == YEARS  # only reported


def test_named_expressions_hold_their_formula():
    posterior = prior_fit(*birds()).posterior
    before = posterior.N.sel(year=2003).sum("stage")
    np.testing.assert_allclose(posterior.f.sel(year=2004), posterior.f0 / (1 + 1e-4 * before))
    assert (posterior.twice.sel(year=2002) == 4004).all()


def test_dimensions_are_those_that_a_quantity_really_has():
    fit = prior_fit(*islands())
    assert {name: x.dims[2:] for name, x in fit.posterior.items()} == {
        "quality": ("site",),
        "r": ("r_part",),
        "wobble": ("year", "site"),
        "weather": ("year",),
        "room": ("site",),
        "pull": ("origin", "destination"),
        "N": ("year", "stage", "site"),
    }
    table, posterior = fit.table(), fit.posterior
    assert list(table.columns) == list(fit.summary().index)
    np.testing.assert_allclose(table["pull[north,south]"], table["r[0]"] * table["quality[south]"])
    np.testing.assert_allclose(table["room[south]"], np.log(11))
    assert fit.summary().loc["room[south]", "sd"] == 0
    chosen = posterior.wobble.sel(year=2002, site="south")
    np.testing.assert_array_equal(table["wobble[2002,south]"], chosen.values.ravel())


def test_any_name_comes_back_and_ours_give_way():
    fit = prior_fit(*oddly_named())
    assert list(fit.summary().index) == ODD_NAMES
    for k, name in enumerate(ODD_NAMES):
        assert fit.posterior[name].dims == ("chain_", "draw")
        assert k < fit.posterior[name].min() < fit.posterior[name].max() < k + 1
    assert fit.posterior["N_"].dims == ("chain_", "draw", "year_", "stage")
    assert list(fit.states().columns[:2]) == ["year", "stage"]


def test_summary_agrees_with_pandas():
    fit = prior_fit(*birds())
    summary, table = fit.summary(), fit.table()
    assert " ".join(summary.columns) == "mean sd q2.5 q50 q97.5 ess_bulk ess_tail rhat"
    expected = [table.mean(), table.std(), *(table.quantile(p) for p in (0.025, 0.5, 0.975))]
    np.testing.assert_allclose(summary.iloc[:, :5], np.transpose(expected))
    summary.loc["f0", "mean"] = -1
    assert fit.summary().loc["f0", "mean"] > 0


def test_states_are_summed_draw_by_draw():
    fit = prior_fit(*islands())
    assert list(fit.states().columns[:4]) == ["year", "stage", "site", "mean"]
    row = fit.states().set_index(["year", "site"]).loc[2003, "south"]
    assert row["mean"] == pytest.approx(fit.posterior.N.sel(year=2003, site="south").mean())
    total = fit.states(total=("stage", "site"))
    expected = fit.posterior.N.sum(["stage", "site"]).std(["chain", "draw"], ddof=1)
    assert total["year"].tolist() == YEARS
    np.testing.assert_allclose(total["sd"], expected)


def test_states_that_do_not_exist_are_refused():
    fit = prior_fit(*birds())
    with pytest.raises(ps.ModelError, match="Unknown value of total= 'stages'"):
        fit.states(total="stages")
    with pytest.raises(ps.ModelError, match="Unknown value of total= True"):
        fit.states(total=True)
    with pytest.raises(ps.ModelError, match="Did you mean 'filtered'"):
        fit.states(kind="filter")
    with pytest.raises(ps.ModelError, match="need counts"):
        prior_fit(*rates_only()).innovations()
    with pytest.raises(ps.ModelError, match="no stages"):
        prior_fit(*rates_only()).states()


def test_a_fit_pickles():
    fit = prior_fit(*birds())
    assert pickle.loads(pickle.dumps(fit)).posterior.identical(fit.posterior)


def test_a_fit_shows_itself_briefly_and_safely():
    text = repr(prior_fit(*islands(list("abcdef"))))
    assert text.startswith("Fit: latent method, 2 chains of 100 draws, 2001-2006")
    assert "quality[f]" in text and "more rows" in text and len(text.splitlines()) < 40
    html = prior_fit(*oddly_named())._repr_html_()
    assert "&lt;b&gt;" in html and "<b>" not in html


def test_csv_disarms_formulas_and_nothing_else(tmp_path):
    ordinary = ["phi[1996,north]", "2+", "é", 'a "b"', "x\ry"]
    formulas = ["=1+1", "+a", "-a", "@a", "\ta", " =a"]
    table = pd.DataFrame({"mean": -0.1 / 3, "=note": "=x"}, index=ordinary + formulas)
    write_csv(table, tmp_path / "summary.csv")
    back = pd.read_csv(tmp_path / "summary.csv", index_col=0)
    assert list(back.index) == ordinary + [f"'{text}" for text in formulas]
    assert np.allclose(back["mean"], -0.1 / 3, 1e-14, 0) and (back["'=note"] == "'=x").all()

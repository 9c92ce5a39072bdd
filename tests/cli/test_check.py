"""`popssm check` shows what a fit would use. All the data here are invented."""

import pytest

MARKED = """\
import popssm as ps
phi, p = (ps.Param(name, ps.Beta(1, 1)) for name in ("phi", "p"))
model = ps.Model(observations=[ps.Recaptures("birds", survival=phi, detection=p)])
"""
SITES = """\
import popssm as ps
phi = ps.inv_logit(ps.Param("b", ps.Normal(0, 1)) * ps.Column("frost", lag=1) + ps.Column("area"))
model = ps.Model(
    stages=["adult"], sites=["north", "south"], initial=ps.Normal(100, 10),
    processes=[ps.Survival({"adult": phi}), ps.Movement("adult", odds=1 / ps.SitePairs("km"))],
    observations=[ps.Observe("count", ps.Poisson(ps.N()))],
)
"""


def rows(text):
    return [" ".join(line.split()) for line in text.splitlines()]


def write(folder, **files):
    for name, text in files.items():
        (folder / name.replace("_", ".")).write_text(text)


def test_years_gaps_totals_and_values(popssm):
    done = popssm("check model.py counts.csv")
    assert done.status == 0
    assert {
        "Years: 2000-2005",
        "count: 4 values over 2000-2005, total 410.5, gaps in 2002-2003",
        "2003 -",
        "2005 107.5",
        "Note: The model does not use 'notes'.",
        "No errors found.",
    } <= set(rows(done.out))


def test_counts_left_out_are_named(popssm):
    out = popssm("check model.py --start 2001 counts.csv --end 2004").out
    assert "leaves out 'count' for 2000, 2005." in out
    assert "total 202," in out


def test_files_may_follow_options_and_hold_an_equals_sign(popssm, folder):
    (folder / "v=2.csv").write_text("year,count\n2006,90\n")
    assert "total 500.5" in popssm("check model.py counts.csv --start 2000 v=2.csv").out


def test_sites_covariates_and_pairs(popssm, folder):
    write(
        folder,
        model_py=SITES,
        counts_csv="year,Count North,count_south,frost\n1999,,,7\n2000,90,80,3.5\n2001,70,,2\n"
        "2002,50,40,9\n",
        areas_csv="site,area\nsouth,2\nnorth,1.5\n",
        km_csv="from,to,km\nnorth,south,12\nsouth,north,30\n",
    )
    done = popssm("check model.py counts.csv areas.csv km=km.csv spare=km.csv")
    assert {
        "Sites: north, south",
        "count[north]: 3 values over 2000-2002, total 210, no gaps",
        "count[south]: 2 values over 2000-2002, total 120, gaps in 2001",
        "Covariate frost, used for 1999-2000",
        "1999 7",
        "area 1.5 2",
        "north 0 12",
        "south 30 0",
        "Note: The model does not use 'spare'.",
    } <= set(rows(done.out))


def test_histories_and_their_marray_are_understood_alike(popssm, folder):
    write(
        folder,
        model_py=MARKED,
        histories_csv="history,n\n110,3\n101,2\n100,5\n011,1\n",
        marray_csv="release_year,released,1982,1983\n1981,10,3,2\n1982,4,,1\n",
        birds_inp="110 3;\n101 2;\n100 5;\n011 1;\n",
    )
    out = popssm("check model.py birds=marray.csv").out
    assert {"14 releases and 6 encounters over 1981-1983", "1981 10 3 2 5"} <= set(rows(out))
    assert popssm("check model.py birds=histories.csv@1981").out == out
    assert popssm("check model.py birds=birds.inp@1981").out == out
    undated = popssm("check model.py birds=histories.csv")
    assert undated.status == 1
    assert "@" in undated.err


def test_estimates(popssm, folder):
    model = MARKED.replace(
        'Recaptures("birds", survival=phi, detection=p)', 'Estimates("e", of=[phi, p])'
    )
    write(folder, model_py=model, e_csv="parameter,estimate,se\np,0.9,0.03\nphi,0.56,0.025\n")
    assert {"Estimates e, independent", "phi 0.56 0.025"} <= set(
        rows(popssm("check model.py e=e.csv").out)
    )


@pytest.mark.parametrize(
    ("counts", "expected"),
    [
        ("year,count\n2000,1\n2000,2\n2001,3\n", "2000"),
        ("year,count\n2000,1\n2001,lots\n", "row 3"),
        ("year,cuont\n2000,1\n2001,3\n", "Did you mean 'cuont'?"),
        ("year,count\n2000,1\n2001,3\n20002,3\n", "20002"),
    ],
)
def test_bad_data_fail(popssm, folder, counts, expected):
    write(folder, counts_csv=counts)
    done = popssm("check model.py counts.csv")
    assert done.status == 1
    assert expected in done.err
    assert "No errors" not in done.out


def test_impossible_data_fail(popssm, folder):
    marray = "release_year,released,1982,1983\n1981,57,60,1\n1982,4,,1\n"
    write(folder, model_py=MARKED, marray_csv=marray)
    done = popssm("check model.py birds=marray.csv")
    assert done.status == 1
    assert all(part in done.err for part in ("'birds'", "1981", "57"))


@pytest.mark.filterwarnings("always")
def test_a_warning_is_given_once(popssm, folder):
    write(folder, model_py=MARKED, histories_csv="history\n110\n000\n")
    assert popssm("check model.py birds=histories.csv@1981").err.count("no capture") == 1


FIXED = MARKED.replace("survival=phi, detection=p", "survival=0.5, detection=0.5")
BINOMIAL = """\
import popssm as ps
births = ps.Birth({"adult": ps.Param("f", ps.Uniform(2, 3))}, into="adult", law="binomial")
count = ps.Observe("count", ps.Normal(ps.N(), 5))
model = ps.Model(["adult"], initial=ps.Normal(100, 10), processes=[births], observations=[count])
"""
RINGS = "birds=histories.csv@2000"


@pytest.mark.parametrize(
    ("model", "arguments", "cause"),
    [
        (MARKED.replace("detection=p", "detection=1"), RINGS, "no chance"),
        (FIXED, RINGS, "nothing to estimate"),
        (BINOMIAL, "counts.csv", "between 0 and 1"),
        (None, "counts.csv --end 2000", "never runs"),
        (None, "counts.csv --start 1000", "Nothing is observed between"),
        (None, "counts.csv --start 1000 --method particle", "Nothing is observed between"),
        (None, "counts.csv --method particle --independent-errors", "independent_errors"),
    ],
    ids=["detection", "fixed", "births", "year", "gap", "gaps", "option"],
)
def test_it_refuses_what_a_fit_would_refuse(popssm, folder, model, arguments, cause):
    write(folder, histories_csv="history\n101\n110\n", **({"model_py": model} if model else {}))
    checked = popssm(f"check model.py {arguments}")
    fitted = popssm(f"fit model.py {arguments} --out results --engine embedded")
    assert checked.status == fitted.status == 1
    assert cause in checked.err and checked.err.splitlines()[-1] == fitted.err.splitlines()[-1]

"""What `model.export` writes, and what it leaves alone."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from export.runs import BIRDS, COIN, TOSSES, counts, edit, sample, written

import popssm as ps
from popssm.cli import main
from popssm.export.source import Declared, Source

pytestmark = pytest.mark.filterwarnings("ignore::popssm.PopssmWarning")


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_the_program_and_its_data_are_the_models_own(birds):
    assert (birds / "model.stan").read_text(encoding="utf-8") == BIRDS.stan_code("kalman")
    data, own = json.loads((birds / "data.json").read_text()), BIRDS.stan_data(counts(), "kalman")
    assert data == {name: np.asarray(x).tolist() for name, x in own.items()}
    starts = [json.loads(path.read_text()) for path in birds.glob("inits*.json")]
    assert len({start["level"] for start in starts}) >= 4
    assert all(0.4 < f < 1 for start in starts for f in start["f"])
    assert "popssm" not in (birds / "run.py").read_text() + (birds / "run.R").read_text()


def test_the_table_of_labels_leads_to_the_numbers_that_a_fit_reports(birds, draws):
    fit = ps.from_stan(birds, written(draws, birds / "output", digits=17), verify=False)
    table = pd.read_csv(birds / "labels.csv", dtype={"year": "Int64"})
    assert set(table["stage"].dropna()) == {"young", "'=adult"}  # no formula for a spreadsheet
    reported, arviz = fit.table(), fit.to_arviz()
    own = table["kind"].isin(["parameter", "named expression"])
    assert table["label"][own].tolist() == list(reported)
    assert (table["kind"] == "log-likelihood").sum() == 14
    for row in table[table["kind"] != "replicate"].itertuples():
        name, _, index = row.stan.rstrip("]").partition("[")
        stans = draws.variables[name][(..., *(int(i) - 1 for i in index.split(",") if i))]
        if row.kind == "abundance":
            ours = fit.posterior["N"].sel(year=row.year, stage=row.stage.lstrip("'"), site=row.site)
        elif row.kind == "log-likelihood":
            ours = arviz.log_likelihood["count"].sel(count_point=f"{row.year},{row.site}")
        else:
            ours = reported[row.label]
        np.testing.assert_allclose(np.ravel(ours), stans.ravel(), err_msg=row.stan)


def test_a_seed_gives_the_same_folder_and_edits_are_never_lost(coin, tmp_path):
    before = contents(coin)
    assert contents(COIN.export(TOSSES, tmp_path / "a" / "new folder")) == before
    (coin / "notes.txt").write_text("mine")
    COIN.export(TOSSES, coin, seed=1)
    assert contents(coin)["inits.json"] != before["inits.json"]
    edit(coin / "model.stan", "model {", "model {  // mine")
    edited = contents(coin)
    with pytest.raises(ps.ModelError, match=r"would replace 'model\.stan',"):
        COIN.export(TOSSES, coin)
    assert contents(coin) == edited
    COIN.export(TOSSES, coin, overwrite=True)
    assert contents(coin) == before | {"notes.txt": b"mine"}


def test_a_strangers_file_is_kept_and_a_failure_leaves_nothing_half_done(coin, monkeypatch):
    (other := coin.parent / "other").mkdir()
    (other / "README.md").write_text("mine")
    with pytest.raises(ps.ModelError, match=r"README\.md"):
        COIN.export(TOSSES, other)
    with pytest.raises(ps.ModelError, match="not a folder"):
        COIN.export(TOSSES, other / "README.md" / "stan")
    with pytest.raises(ps.ModelError, match="no Stan program"):
        COIN.export(TOSSES, other / "stan", "particle")
    before, write = contents(coin), Path.write_bytes

    def until_full(path, content):
        if path.name == "popssm.json":
            raise OSError(28, "No space left on device")
        return write(path, content)

    monkeypatch.setattr(Path, "write_bytes", until_full)
    for folder in (coin, other / "stan"):
        with pytest.raises(ps.PopssmError, match="No space left"):
            COIN.export(TOSSES, folder, seed=1)
    assert contents(coin) == before and contents(other) == {"README.md": b"mine"}


FEW = ps.Model(
    ["adult"],
    initial=ps.Poisson(3),
    processes=[ps.Survival({"adult": ps.Param("φ", ps.Beta(2, 2))}), ps.Immigration("adult", 0.8)],
    observations=[ps.Observe("count", ps.Binomial(ps.N(), 0.9))],
)
HANDFUL = ps.Data(pd.DataFrame({"year": range(2001, 2009), "count": [3, 1, 0, 0, 2, 1, 0, 1]}))


def test_a_rough_approximation_is_said_to_stay_uncorrected(tmp_path):
    with pytest.warns(ps.PopssmWarning, match="too rough.*not corrected"):
        FEW.export(HANDFUL, tmp_path, "kalman")
    assert "doubtful" in (tmp_path / "README.md").read_text(encoding="utf-8")


@pytest.mark.parametrize("method", ["latent", "exact"])
def test_what_the_pilot_found_comes_back_with_the_run(method, tmp_path, monkeypatch):
    monkeypatch.setattr("popssm.inference.accuracy.verdict.measure", lambda *_, **__: "Too slow.")
    FEW.export(HANDFUL, tmp_path, method)
    fit = ps.from_stan(tmp_path, written(sample(tmp_path, 20), tmp_path / "output"))
    assert fit.method == method and not fit.details["cautions"]
    if method == "latent":
        assert any(fit.details["rare"])
    else:
        assert fit.accuracy.status == "exact" and fit.details["bounds"]["adult"][1] > 5
        assert (fit.posterior["N"] % 1 == 0).all()


def test_the_command(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("coin.py").write_text("from export.runs import COIN as model")
    Path("tosses.csv").write_text("year,heads,tosses\n2001,3,10\n2002,4,10\n")
    command = ["export", "coin.py", "tosses.csv", "--out", "stan"]
    assert main([*command, "--prior-only"]) == 0
    assert json.loads(Path("stan/data.json").read_text())["prior_only"] == 1
    edit(Path("stan/model.stan"), "beta(2, 2)", "beta(3, 2)")
    assert main(command) == 1 and "--overwrite" in capsys.readouterr().err
    assert main(["fit", *command[1:]]) == 1 and "holds an export" in capsys.readouterr().err
    assert main([*command, "--overwrite"]) == 0
    assert Path("stan/model.stan").read_text() == COIN.stan_code()


def test_declarations_are_found_among_comments_strings_and_statements():
    source = Source("""
        functions { real f(real x) { real y = x; return y; } }  /* parameters { real no; } */
        parameters { array[n_years - 1, 2] vector<lower=fmin(a, b)>[3] u, v; }  // real no;
        generated quantities {
          array[2] int w = {1, 2}, z;
          for (i in 1:2) { real no = 1; print("} real no; //"); }
          tuple(real, int) pair;
        }""")
    assert list(source.outputs) == ["u", "v", "w", "z", "pair"]
    assert source.parameters["v"] == Declared("vector", "lower=fmin(a,b)", ("n_years-1", "2", "3"))
    assert "generated" not in source.before("generated quantities")

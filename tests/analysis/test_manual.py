"""The manual's pages on analyses run, and show what they say."""

import shutil
import sys

import pytest
from docs.manual import EXAMPLE, blocks, run

from popssm.engines import get_engine


@pytest.fixture(autouse=True)
def in_the_example(tmp_path, monkeypatch):
    # So that no C++ is compiled.
    monkeypatch.setattr("popssm.engines.choice._cmdstan", lambda: get_engine("embedded"))
    # Reports have tests of their own, and would take most of the time here.
    monkeypatch.setattr("popssm.report.writing.report", lambda *args, **options: None)
    monkeypatch.chdir(shutil.copytree(EXAMPLE, tmp_path / "example"))
    monkeypatch.syspath_prepend(tmp_path / "example")
    yield
    sys.modules.pop("model", None)


def test_estimates_stand_in_for_the_rings():
    names = run("docs/maximum_likelihood.md")
    data = names["data"].replace(ringing=names["ringing"])
    exact, near = names["best"].estimates, names["approximate"].maximize(data).estimates
    assert ((near - exact)["estimate"].abs() / exact["se"]).max() < 0.25


@pytest.mark.long
def test_the_checks_find_what_was_planted(capsys):
    names, printed = run("docs/checking.md"), capsys.readouterr().out
    assert all(line in printed for line in blocks("docs/checking.md", "text")[0].splitlines())
    worst = names["outliers"].flagged().nlargest(1, "residual")
    assert worst[["data_set", "year"]].values.tolist() == [["count", 2015]]
    (moving,) = names["influence"].table().nlargest(1, "shift").itertuples()
    assert (moving.data_set, moving.year, moving.parameter) == ("count", 2015, "slope")
    assert moving.shift == pytest.approx(0.70, abs=0.12)  # as a refit without that count gives
    pulls = names["conflict"].flagged().query("quantity == 'intercept'").set_index("data_set")["z"]
    assert pulls["rings"] < 0 < pulls["elsewhere"]


@pytest.mark.long
def test_the_true_model_wins():
    assert run("docs/comparing.md")["comparison"].table().index[0] == "frost"


def test_scenarios_move_the_population_their_way():
    gain = run("docs/forecasting.md")["forecast"].compare().query("year == 2040")
    assert gain.query("mean > 0")["scenario"].tolist() == ["nest boxes"]


def test_the_contributions_sum_to_their_total():
    shares = run("docs/demography.md")["demography"].contributions()["share"]
    assert shares.drop("total").sum() == pytest.approx(1)

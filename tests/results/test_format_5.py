"""Results saved in format version 5, or exported in version 2, open in every release."""

import json
from pathlib import Path

import h5py
import pandas as pd
import pytest

import popssm as ps
from popssm.export.folder import read_folder
from popssm.numeric import levels

FOLDER = Path(__file__).with_name("format_5")


def assert_as_saved(name):
    found = ps.load(FOLDER / f"{name}.nc")
    table = found.summary()[["mean", "sd"]] if name == "fit" else found.estimates
    saved = pd.read_csv(FOLDER / f"{name}.csv", index_col=0)
    pd.testing.assert_frame_equal(table.loc[saved.index], saved, rtol=1e-4)


@pytest.mark.parametrize("name", ["fit", "maximum"])
def test_it_opens_with_the_same_numbers(name):
    with h5py.File(FOLDER / f"{name}.nc") as file:
        assert file.attrs["format_version"] == 5
    assert_as_saved(name)


def test_another_order_of_labels_changes_nothing(monkeypatch):
    monkeypatch.setattr(levels, "_natural", lambda label: [-ord(x) for x in label])
    assert_as_saved("fit")
    assert read_folder(FOLDER).problem.cycle.levels == {"logit": ("female", "male")}


def test_only_what_older_releases_cannot_read_gets_the_new_version(tmp_path):
    ps.load(FOLDER / "fit.nc").save(tmp_path / "again.nc")
    with h5py.File(tmp_path / "again.nc") as file:
        assert file.attrs["format_version"] == 5
    assert json.loads((FOLDER / "popssm.json").read_text())["format_version"] == 2
    ps.load(FOLDER.with_name("format_4") / "effects.nc").save(tmp_path / "old.nc")
    with h5py.File(tmp_path / "old.nc") as file:
        assert file.attrs["format_version"] == 4 and "effect_precision" not in file["maximum"]
        assert b"table" not in file["model"][:].tobytes()


def test_an_older_result_keeps_a_yearly_covariate_that_its_animals_have_too(tmp_path, monkeypatch):
    birds = {"history": ["1101", "1000", "0111", "0100", "1110"], "rain": [1, 2, 3, 4, 4.5]}
    weather = pd.DataFrame({"year": [2001, 2002, 2003], "rain": [0.5, 2, 1]})  # both invented
    data = ps.Data(weather, birds=ps.read_histories(birds, first_year=2001))
    phi = ps.Param("phi", ps.Beta(1, 1)) ** ps.Column("rain")
    model = ps.Model(observations=[ps.Recaptures("birds", survival=phi, detection=0.7)])
    with monkeypatch.context() as older:
        older.setattr(ps.Recaptures, "_own_columns", lambda *_: set())
        found = model.maximize(data, engine="embedded", starts=1)
        found.save(tmp_path / "old.nc")
    pd.testing.assert_frame_equal(ps.load(tmp_path / "old.nc").profile("phi"), found.profile("phi"))

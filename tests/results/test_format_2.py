"""Fits saved in format version 2 open, whole, in every release."""

from pathlib import Path

import pandas as pd
import pytest
from results.format_2.models import FITS, few

import popssm as ps

FOLDER = Path(__file__).with_name("format_2")


@pytest.mark.parametrize("name", FITS)
def test_the_draws_and_their_accuracy_are_as_they_were_saved(name, tmp_path):
    fit = ps.load(FOLDER / f"{name}.nc")
    assert fit.model == few and (fit.method, fit.accuracy.status) == FITS[name]
    for part, table in [("summary", fit.summary()), ("states", fit.states())]:
        saved = pd.read_csv(FOLDER / f"{name}_{part}.csv")
        found = table.reset_index()[saved.columns]
        pd.testing.assert_frame_equal(found, saved, check_dtype=False, rtol=1e-6)
    assert len(fit.forecast(2, seed=1).states()) and len(fit.states(kind="filtered")) == 8
    fit.save(tmp_path / "again.nc")
    assert ps.load(tmp_path / "again.nc").accuracy == fit.accuracy


def test_a_fit_keeps_what_its_method_found():
    auto, exact, kalman = (ps.load(FOLDER / f"{name}.nc") for name in FITS)
    assert auto.correction.reliable and list(auto.correction.shifts.index) == ["φ"]
    assert exact.details["bounds"]["adult"][1] >= exact.posterior["N"].max()
    assert kalman.accuracy.shift > 0.2 and "too rough" in repr(kalman)

"""The fit of an edited program, saved in format version 3, opens whole in every release."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import popssm as ps

FOLDER = Path(__file__).with_name("format_3")


def test_the_edit_and_its_output_are_as_they_were_saved(tmp_path):
    fit = ps.load(FOLDER / "edited.nc")
    saved = pd.read_csv(FOLDER / "edited_summary.csv", index_col=0)
    pd.testing.assert_frame_equal(fit.summary(), saved, rtol=1e-6)
    p = fit.posterior["p"]
    np.testing.assert_allclose(fit.posterior["odds"], 2 * p / (1 - p))  # twice the model's
    np.testing.assert_allclose(fit.posterior["both"].sel(both_dim_0=2), 1 - p)
    assert "beta(60, 10)" in fit.stan_code and fit.accuracy.status == "unchecked"
    assert fit.to_arviz().log_likelihood["heads"].shape == (2, 10, 4)
    with pytest.warns(ps.PopssmWarning, match="the two may differ"):
        fit.check()
    fit.save(tmp_path / "again.nc")
    with xr.open_dataset(tmp_path / "again.nc", engine="h5netcdf") as root:
        assert root.attrs["format_version"] == 3

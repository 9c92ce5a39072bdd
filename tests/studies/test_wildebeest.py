"""The wildebeest model and its scenarios against the recursion written out by hand."""

import numpy as np
import pandas as pd
import pytest

import popssm as ps
from case_studies.wildebeest import study
from case_studies.wildebeest.model import model


def test_the_catch_is_taken_before_growth_that_rain_limits():
    rain, catch = [0.5, 2, 1], [0.1, 0, 0.3]
    data = ps.Data(pd.DataFrame({"year": [1, 2, 3], "rain": rain, "catch_millions": catch}))
    params = {"r": 0.2, "crowding": 0.1, "sigma": 1e-9}
    run = model.replace(initial=1.0, observations=[]).simulate(params, years=range(1, 5), data=data)
    herd = [1.0]
    for wet, taken in zip(rain, catch, strict=True):
        herd.append((herd[-1] - taken) * np.exp(0.2 - 0.1 * herd[-1] / wet))
    assert run["N"].values.ravel() == pytest.approx(herd)


@pytest.mark.filterwarnings("ignore::popssm.PopssmWarning")
def test_a_fit_recovers_the_simulated_herd_and_risk_grows_with_the_catch():
    data = study.simulated_data(1)
    fit = model.fit(data, engine="embedded", chains=2, draws=500, seed=1)
    herd = fit.states()
    assert (np.abs(herd["mean"] - data.truth["N"].values.ravel()) < 4 * herd["sd"]).all()
    assert (herd["sd"] < 0.2 * herd["mean"]).all()

    forecast = fit.forecast(study.YEARS, scenarios=study.SCENARIOS, seed=1)
    risk = forecast.summary(study.THRESHOLD)["risk"]
    assert risk[["no catch", "baseline", "80,000 a year", "120,000 a year"]].is_monotonic_increasing
    assert risk["no catch"] < 0.05 < risk["120,000 a year"]

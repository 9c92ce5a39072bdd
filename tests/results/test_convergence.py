import subprocess
import sys
import warnings

import numpy as np
import pytest
import xarray as xr
from results.prior_fits import prior_fit, rates_only

import popssm as ps
from popssm.results.convergence import convergence
from popssm.results.diagnostics import warn_if_unreliable


def autoregression(rng, chains, draws, rho):
    x = rng.standard_normal((chains, draws))
    for t in range(1, draws):
        x[:, t] += rho * x[:, t - 1]
    return x


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize(("chains", "draws"), [(4, 500), (2, 101), (3, 12)])
def test_agrees_with_arviz(chains, draws):
    import arviz

    rng = np.random.default_rng(2)
    columns = [autoregression(rng, chains, draws, rho) for rho in (-0.6, 0, 0.5, 0.99)]
    columns += [
        rng.poisson(3, (chains, draws)).astype(float),  # ties
        rng.standard_cauchy((chains, draws)),
        columns[1] + np.arange(chains)[:, None],  # chains in different places
        columns[1] * (1 + 3 * np.arange(chains)[:, None]),  # and of different widths
    ]
    stacked = np.stack(columns, -1)
    dataset = xr.Dataset({"x": (("chain", "draw", "column"), stacked)})
    tail = arviz.ess(dataset, method="tail", prob=(0.05, 0.95))
    expected = [arviz.ess(dataset, method="bulk").x, tail.x, arviz.rhat(dataset).x]
    np.testing.assert_allclose(convergence(stacked.reshape(-1, len(columns)), chains), expected)


def test_constants_and_tiny_runs_have_no_diagnostics():
    draws = np.random.default_rng(0).random((40, 3))
    draws[:, 0], draws[3, 1] = 7, np.inf
    assert np.isnan(convergence(draws, 2)).all(0).tolist() == [True, True, False]
    assert np.isnan(convergence(draws[:6], 2)).all()


def test_a_stan_fit_and_its_summary_import_nothing_slow():
    code = (
        "import sys, popssm.fit, popssm.inference.fit, popssm.results.display;"
        "print([m for m in ('arviz', 'scipy.stats', 'xarray', 'matplotlib') if m in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


@pytest.mark.parametrize("method", ["particle", "corrected"])
def test_resampled_draws_get_no_rhat(method):
    summary = prior_fit(*rates_only(), method=method, details={"ess": 37}).summary()
    assert summary["rhat"].isna().all() and (summary["ess_bulk"] == 37).all()


def test_a_sound_fit_gives_no_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warn_if_unreliable(prior_fit(*rates_only(), draws=4000, chains=4)._record)


def test_all_problems_make_one_warning_at_the_callers_line():
    diverging = np.arange(200).reshape(2, 100) < 3
    details = {"adapt_delta": 0.95, "warmup": 700, "cautions": ["Mind the gap."]}
    fit = prior_fit(*rates_only(), sample_stats={"diverging": diverging}, details=details)
    fit._record.values["m"][:100] += 3
    with pytest.warns(ps.PopssmWarning) as caught:
        warn_if_unreliable(fit._record)
    (warning,) = caught
    assert warning.filename == __file__
    for words in ["3 of 200", "R-hat", "for m", "effective", "adapt_delta=0.99", "warmup=1400"]:
        assert words in str(warning.message)
    assert str(warning.message).endswith("Mind the gap.")

"""Predictive scores are those of the exact model, whichever method made the fit."""

from dataclasses import replace

import numpy as np
import pytest
from accuracy.chains import case_of, chain_of
from scipy import special, stats

import popssm as ps
from benchmarks.truth.trial import as_model

pytestmark = pytest.mark.filterwarnings("ignore::popssm.PopssmWarning")

PRIOR = stats.beta(28, 12)
GRID = PRIOR.ppf((np.arange(24) + 0.5) / 24)
CASES = {
    "sparse": case_of("sparse", 40, 15, {"survival": PRIOR}, immigrants=12, error=0.02),
    "precise": case_of("binomial", 10, 15, {"survival": PRIOR}, error=0.85),
}


def log_evidence(case, blanks):
    counts = case.counts.copy()
    counts[blanks] = np.nan
    case = replace(case, counts=counts)
    return special.logsumexp([chain_of(case, survival=phi).filtered()[0] for phi in GRID])


@pytest.mark.long
@pytest.mark.parametrize("name", CASES)
def test_every_method_has_the_true_scores(name):
    case = CASES[name]
    model, data = as_model(case)
    options = {"engine": "embedded", "seed": 1, "draws": 400, "adapt_delta": 0.85}
    fits = {x: model.fit(data, x, **options) for x in ("auto", "kalman", "latent")}
    whole = log_evidence(case, [])
    left_out = sum(whole - log_evidence(case, [year]) for year in range(15))
    assert ps.compare(fits).table()["elpd"].tolist() == pytest.approx([left_out] * 3, abs=0.4)
    ahead = ps.compare(fits, by="future", years=3).table()["elpd"]
    assert ahead.tolist() == pytest.approx([whole - log_evidence(case, [12, 13, 14])] * 3, abs=0.2)

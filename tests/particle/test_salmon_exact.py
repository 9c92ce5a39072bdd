"""Both salmon models, at the default settings, against posteriors from 12 million particles."""

import pandas as pd
import pytest

from case_studies.salmon import hallock_fisher, model


@pytest.mark.parametrize(
    ("name", "salmon", "log_evidence"),
    [("life_history", model.model, -215.63), ("hallock_fisher", hallock_fisher.model, -215.39)],
    ids=["life history", "Hallock-Fisher"],
)
@pytest.mark.long
def test_means_and_evidence(name, salmon, log_evidence, shared):
    exact = pd.read_csv(shared / "reference" / f"salmon_{name}_exact.csv", index_col=0)
    fit = salmon.fit(model.load_data(), "particle", seed=1)
    errors = (fit.summary()["mean"][exact.index] - exact["mean"]) / exact["sd"]
    assert (errors.abs() < 0.05).all()
    assert fit.particle_run.log_evidence == pytest.approx(log_evidence, abs=0.1)

import pytest


def assert_published(found, reference):
    """A maximum against one model's rows of a reference file, whose names it must use."""
    own = found.estimates.loc[reference["parameter"]]
    assert -2 * found.loglik == pytest.approx(reference["minus2logL"].iloc[0], abs=0.01)
    assert (abs(own["estimate"].to_numpy() - reference["estimate"]) < 0.02 * reference["se"]).all()
    assert own["se"].tolist() == pytest.approx(reference["se"].tolist(), rel=0.02)

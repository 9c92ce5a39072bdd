"""`fit(inits=)`, and the programs that a fit records."""

import numpy as np
import pandas as pd
import pytest

import popssm as ps

pytestmark = pytest.mark.filterwarnings("ignore::popssm.PopssmWarning")
SHORT = {"engine": "embedded", "draws": 20, "warmup": 60, "seed": 1, "verify": False}
root, sd = ps.Param("root", ps.Normal(0, 5)), ps.Param("sd", ps.Uniform(0.05, 0.3))
TWO_MODES = ps.Model(observations=[ps.Observe("y", ps.Normal((root**2).named("square"), sd))])
DATA = ps.Data(pd.DataFrame({"year": range(2001, 2007), "y": [9.1, 8.9, 9, 9.2, 8.8, 9]}))


@pytest.mark.parametrize("signs", [(1, 1, 1), (-1, -1, -1), (-1, 1, -1)])
def test_each_chain_stays_in_the_mode_where_it_is_started(signs):
    inits = [{"root": 2.9 * sign} for sign in signs]
    fit = TWO_MODES.fit(DATA, chains=3, inits=inits if len(set(signs)) > 1 else inits[0], **SHORT)
    np.testing.assert_allclose(fit.posterior["root"].mean("draw"), 3 * np.array(signs), atol=0.1)


@pytest.mark.parametrize(
    ("inits", "message"),
    [
        ({"roots": 1}, "Did you mean 'root'"),
        ({"root": [1, 2]}, "single number"),
        ({"sd": 2}, "outside its bounds"),
        ({"sd": 0.3}, "strictly inside"),
        ({"square": 9}, "named expression.*'root'"),
        ([{"root": 1}], "1 sets of starting values for 4 chains"),
        (0.5, "takes values by name"),
    ],
)
def test_bad_starting_values_are_refused(inits, message):
    with pytest.raises(ps.ModelError, match=message):
        TWO_MODES.fit(DATA, inits=inits, **SHORT)


def test_impossible_values_are_refused_and_so_are_particles():
    model = ps.Model(observations=[ps.Observe("y", ps.Normal(9, root))])
    with pytest.raises(ps.ModelError, match=r"Chain 1 cannot start.*must be"):
        model.fit(DATA, inits={"root": -1}, **SHORT)
    with pytest.raises(ps.ModelError, match="no chains to start"):
        model.fit(DATA, "particle", inits={"root": 1})


def test_a_start_that_the_search_cannot_find_may_be_given():
    far = ps.Param("far", ps.StudentT(3, 0, 1))
    model = ps.Model(observations=[ps.Observe("y", ps.Normal(9, ps.step(far - 700)))])
    with pytest.raises(ps.EngineError, match="No starting values"):
        model.fit(DATA, **SHORT)
    assert model.fit(DATA, inits={"far": 800}, **SHORT).summary().loc["far", "mean"] > 700


def test_a_fit_records_the_readable_program_and_the_one_that_ran(tmp_path):
    fit = TWO_MODES.fit(DATA, **SHORT)
    fit.save(tmp_path / "fit.nc")
    back = ps.load(tmp_path / "fit.nc")
    assert back.stan_code == fit.stan_code == TWO_MODES.stan_code(fit.method)
    assert back.sampled_code == fit.sampled_code != fit.stan_code
    assert "parameters {" in fit.sampled_code

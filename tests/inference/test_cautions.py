"""A fit whose chains mix well still warns when the model cannot be the one that was meant."""

import numpy as np
import pandas as pd
import pytest

import popssm as ps

pytestmark = pytest.mark.filterwarnings("ignore::popssm.PopssmWarning")
QUICK = {"engine": "embedded", "chains": 1, "draws": 200, "warmup": 150, "seed": 1}
STEADY = np.array([100, 95, 99, 90, 104, 110, 100, 98, 95, 101])
phi, f = ps.Param("phi", ps.Beta(6, 4)), ps.Param("f", ps.Gamma(8, rate=20))


def data(counts):
    return ps.Data(pd.DataFrame({"year": 2000 + np.arange(len(counts)), "count": counts}))


def birds(births=f, error=10):
    return ps.Model(
        ["adult"],
        initial=ps.Poisson(100),
        processes=[ps.Survival({"adult": phi}), ps.Birth({"adult": births}, into="adult")],
        observations=[ps.Observe("count", ps.Normal(ps.N(), error))],
    )


def cautions(model, counts):
    return " ".join(model.fit(data(counts), **QUICK).details["cautions"])


def test_a_sound_model_has_no_caution():
    effect = ps.RandomEffect("e", sd=ps.Param("sd", ps.Normal(0, 0.5), lower=0))
    assert cautions(birds(f * ps.exp(effect)), STEADY) == ""


def test_a_count_far_from_the_initial_state_is_named_with_its_distance():
    # Its prediction has mean 100 and variance 100 + 10 ** 2, whatever the parameters.
    distance = (1000 - 100) / np.sqrt(200)
    with pytest.warns(
        ps.PopssmWarning, match=f"'count' in 2000 lies {distance:.0f} or more .* above"
    ):
        birds().fit(data([1000, 900, 950]), **QUICK)


def test_a_negative_sd_of_a_random_effect_is_reported():
    effect = ps.RandomEffect("e", sd=ps.Param("sd", ps.Normal(0, 0.5)))
    fit = birds(f * ps.exp(effect)).fit(data(STEADY), **QUICK)
    share = float((fit.posterior["sd"] <= 0).mean())
    assert f"sd must be positive, but is not in {share:.0%}" in fit.details["cautions"][0]


def test_survival_above_one_without_noise_is_reported():
    survival = ps.Survival({"adult": ps.Param("s", ps.Uniform(0, 2))}, stochastic=False)
    found = cautions(birds().replace(processes=[survival]), 100 * 1.25 ** np.arange(10))
    assert "the rate (s) must be between 0 and 1, but is not in 100% of the draws" in found
    assert "In Survival of 'adult'" in found


def test_divergences_at_a_limit_name_the_parameter():
    found = cautions(birds(error=ps.Param("sigma", ps.Normal(0, 10))), STEADY)
    assert "the sd (sigma) must be zero or more, and the draws run into that limit" in found


def test_a_count_above_all_that_n_can_be_is_refused():
    swapped = ps.Observe("count", ps.Binomial(phi, ps.N() / 2))
    with pytest.raises(ps.DataError, match=r"its n \(phi\) is at most 1\."):
        birds().replace(observations=[swapped]).stan_data(data(STEADY))


def test_a_stage_may_hold_the_probability_of_a_binomial():
    assert ps.Binomial(ps.Column("tested") + 1, ps.N()).p == ps.Binomial(50, ps.N()).p == ps.N()


@pytest.mark.parametrize("run", [lambda m, d: m.fit(d, **QUICK), lambda m, d: m.maximize(d)])
def test_a_move_that_the_model_forbids_is_refused_by_name(run):
    table = pd.DataFrame({"history": ["AA0", "A00", "BA0", "B0B", "0AB"], "n": [9, 8, 7, 6, 2]})
    moves = ps.Multistate(
        "m", states="AB", survival=phi, detection=0.5, transition={"B": {"A": 0.3}}
    )
    words = "released in 2001 in state 'A' and next seen in 2002 in state 'B', but the data have 2"
    with pytest.raises(ps.DataError, match=words):
        run(ps.Model(observations=[moves]), ps.Data(m=ps.read_histories(table, first_year=2000)))


def test_a_recapture_in_a_year_without_detection_is_refused():
    table = pd.DataFrame({"history": ["110", "101", "100"], "n": [3, 8, 7]})
    detection = 0.5 * ps.step(ps.Column("year") - 2002)
    model = ps.Model(observations=[ps.Recaptures("m", survival=phi, detection=detection)])
    with pytest.raises(ps.DataError, match="2000 and next seen in 2001, but the data have 3"):
        model.fit(ps.Data(m=ps.read_histories(table, first_year=2000)), **QUICK)


def test_a_maximum_warns_of_counts_that_it_cannot_follow():
    model = birds(births=0.1)
    with pytest.warns(ps.PopssmWarning, match="cannot follow the counts"):
        model.maximize(data(np.round(100 * 1.5 ** np.arange(10))), engine="embedded")


@pytest.mark.parametrize("span", [{"start": 200}, {"end": 3999}])
def test_a_mistyped_first_or_last_year_is_refused(span):
    with pytest.raises(ps.DataError, match="Nothing is observed between"):
        birds().fit(data(STEADY).replace(**span), **QUICK)

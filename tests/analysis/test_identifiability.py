"""Ranks that are known by algebra. The data are invented, as only their pattern matters."""

import numpy as np
import pandas as pd
import pytest

import popssm as ps

UNIT, VAGUE = ps.Uniform(0, 1), ps.Normal(0, 10)
YEARS = np.arange(2001, 2013)
COUNTS = [100, 112, 104, 121, 117, 135, 128, 131, 150, 144, 139, 160]


def unit(name, by=None):
    return ps.Param(name, UNIT, by=by)


def positive(name):
    return ps.Param(name, ps.HalfNormal(1))


def data(occasions=6, recoveries=False, counts=COUNTS):
    marray = {"release_year": YEARS[: occasions - 1], "released": 100}
    for step, year in enumerate(YEARS[: occasions - 1]):
        marray[str(year + (not recoveries))] = 3 * (np.arange(occasions - 1) <= step)
    series = pd.DataFrame({"year": YEARS, "count": counts, "x": np.sin(YEARS)})
    return ps.Data(series, marked=pd.DataFrame(marray))


def verdict(found):
    return found.rank, found.n_params, sorted(map(sorted, found.confounded))


def recaptures(survival, detection, **more):
    observations = [ps.Recaptures("marked", survival=survival, detection=detection)]
    return ps.Model(observations=observations, **more)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("occasions", [3, 12])
def test_the_last_survival_and_recapture_are_confounded(occasions, seed):
    phi, p, last = unit("phi", "year"), unit("p", "year"), int(YEARS[occasions - 1])
    derived = [(phi[last - 1] * p[last]).named("product"), (phi[last - 1] + p[last]).named("sum")]
    found = recaptures(phi, p, derived=derived).identifiability(data(occasions), seed=seed)
    size = 2 * occasions - 2
    assert verdict(found) == (size - 1, size, [[f"p[{last}]", f"phi[{last - 1}]"]])
    assert set(found.flagged().index) == {f"p[{last}]", f"phi[{last - 1}]", "sum"}
    assert found.table().loc["product", "status"] == "estimable"
    assert f"Rank {size - 1} of {size}" in repr(found)


def test_a_trend_in_uncentred_years_separates_them():
    trend = ps.inv_logit(ps.Param("a", VAGUE) + ps.Param("b", VAGUE) * ps.Column("year"))
    assert verdict(recaptures(trend, unit("p", "year")).identifiability(data())) == (7, 7, [])


def test_ringing_only_the_young_leaves_one_constraint_wanting():
    def rank(*survival, reporting):
        rings = ps.Recoveries("marked", survival=list(survival), reporting=reporting)
        return verdict(ps.Model(observations=[rings]).identifiability(data(recoveries=True)))

    assert rank(unit("s1"), unit("sa"), reporting=unit("r")) == (3, 3, [])
    by_age = rank(unit("s1"), unit("sa"), reporting=[unit("r1"), unit("ra")])
    assert by_age == (3, 4, [["r1", "ra", "s1"]])


def population(processes, *more, stages=("adult",), error=None):
    error = error or ps.Normal(ps.N("adult"), ps.Param("sigma", ps.HalfNormal(20)))
    observations = [ps.Observe("count", error), *more]
    return ps.Model(
        stages, initial=ps.Normal(100, 20), processes=processes, observations=observations
    )


@pytest.mark.parametrize("seed", range(3))
def test_counts_alone_confound_first_year_survival_with_productivity(seed):
    s1, sa = unit("s1"), unit("sa")
    processes = [
        ps.Birth({"adult": positive("f")}, into="chick"),
        ps.Survival({"chick": s1, ...: sa}),
        ps.Ageing("chick", "yearling", "adult"),
    ]

    def rank(*more):
        model = population(processes, *more, stages=["yearling", "adult"])
        return verdict(model.identifiability(data(recoveries=True), seed=seed))

    assert rank() == (3, 4, [["f", "s1"]])
    assert rank(ps.Recoveries("marked", survival=[s1, sa], reporting=unit("r"))) == (5, 5, [])


def test_rates_that_only_the_noise_tells_apart():
    def found(stochastic):
        gains = ps.Immigration("adult", positive("f") * ps.N(at="start"), stochastic=stochastic)
        losses = ps.Survival({"adult": unit("phi")}, stochastic=stochastic)
        return population([losses, gains]).identifiability(data())

    assert verdict(found(False)) == (2, 3, [["f", "phi"]])
    weak = "only through variances"
    assert found(True).table()["status"].to_dict() == {"phi": weak, "f": weak, "sigma": "estimable"}


def test_separate_sets_and_parameters_without_data():
    a, b, c, d, e = map(positive, "abcde")
    law = ps.Normal(a * b + (c + d + e) * ps.Column("x"), 1)
    model = ps.Model(observations=[ps.Observe("count", law)], derived=[unit("spare").named("idle")])
    found = model.identifiability(data())
    assert verdict(found) == (2, 6, [["a", "b"], ["c", "d", "e"]])
    assert list(found.table().loc[["spare", "idle"], "status"]) == ["no data"] * 2
    assert "'c', 'd', 'e' are confounded: fix or constrain 2" in repr(found)
    assert "rank 2 of 6" in found.plot().axes[0].get_title("left")


def test_a_gap_in_the_counts_confounds_the_rates_on_either_side():
    growth = ps.Param("growth", ps.LogNormal(0, 0.2), by="year")
    step = ps.Dynamics("adult", ps.LogNormal(ps.log(growth * ps.N("adult")), 0.1))
    model = population([step], error=ps.Normal(ps.N("adult"), 5))
    gappy = data(counts=[*COUNTS[:4], None, *COUNTS[5:]])
    assert verdict(model.identifiability(data())) == (11, 11, [])
    assert verdict(model.identifiability(gappy)) == (10, 11, [["growth[2004]", "growth[2005]"]])


def test_random_effects_count_by_their_spread():
    def effect(name, **options):
        return ps.RandomEffect(name, sd=positive(f"sd_{name}"), **options)

    def survey(mean):
        law = ps.Normal(120 + 10 * mean, 10 * positive("sigma"))
        return verdict(ps.Model(observations=[ps.Observe("count", law)]).identifiability(data()))

    a, b = (ps.Param(name, ps.Normal(0, 1)) for name in "ab")
    both = recaptures(ps.inv_logit(a + effect("u")), ps.inv_logit(b + effect("v")))
    assert verdict(both.identifiability(data())) == (4, 4, [])
    twice = recaptures(ps.inv_logit(a + effect("u") + effect("v")), unit("p"))
    assert verdict(twice.identifiability(data())) == (3, 4, [["sd_u", "sd_v"]])
    assert survey(a + effect("u")) == (2, 3, [["sd_u", "sigma"]])
    assert survey(ps.Param("u", ps.Normal(a, positive("sd_u")), by="year")) == survey(
        a + effect("u")
    )
    assert survey(a + effect("u", ar=unit("rho"))) == (4, 4, [])
    assert survey(a + ps.RandomWalk("u", sd=positive("sd_u"))) == (3, 3, [])


def test_earlier_estimates_simplexes_and_tails():
    shares, df = ps.Param("shares", ps.Dirichlet([2, 2, 2])), ps.Param("df", ps.Uniform(3, 30))
    model = ps.Model(
        observations=[
            ps.Estimates("earlier", of=[shares[0]]),
            ps.Observe("count", ps.StudentT(df, 120, positive("scale"))),
        ]
    )
    series = pd.DataFrame({"year": YEARS, "count": COUNTS})
    found = model.identifiability(ps.Data(series, earlier=ps.read_estimates([0.3], se=[0.1])))
    assert verdict(found) == (3, 4, [["shares[1]", "shares[2]"]])


def test_marked_animals_whose_survival_depends_on_abundance():
    phi = unit("phi") / (1 + positive("crowding") * ps.N(at="start") / 100)
    processes = [ps.Survival({"adult": phi}), ps.Immigration("adult", 80 * positive("arrivals"))]
    marks = ps.Recaptures("marked", survival=phi, detection=unit("p") * unit("effort"))
    assert verdict(population(processes, marks).identifiability(data())) == (
        5,
        6,
        [["effort", "p"]],
    )


def test_a_model_without_parameters_is_refused():
    with pytest.raises(ps.ModelError, match="no parameters"):
        recaptures(0.5, 0.5).identifiability(data())

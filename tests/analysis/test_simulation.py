import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from steps.checks import arrays, assert_mean, assert_moments, positive, probability

import popssm as ps
from popssm.data.encounters import ALIVE, DEAD
from popssm.numeric.scope import Scope

phi, f, sigma, p = probability("phi"), positive("f"), positive("sigma"), probability("p")
count = ps.Observe("count", ps.Normal(ps.N(), sigma))
PARAMS = {"phi": 0.6, "f": 0.5, "sigma": 3}


def build(survival=phi, *more, **options):
    processes = [ps.Birth({"a": f}, into="a"), ps.Survival({"a": survival}, name="winter"), *more]
    options = {"initial": 50, "observations": [count]} | options
    return ps.Model(["a"], processes=processes, **options)


def table(first=2001, **columns):
    frame = pd.DataFrame(columns)
    return frame.assign(year=first + frame.index)


def test_the_layout_of_the_result():
    total = ps.Observe("total", ps.Poisson(ps.N().total()))
    model = build((phi * 1.1).named("s"), sites=["n", "s"], observations=[count, total])
    one = model.simulate(PARAMS, years=3, seed=1)
    assert one.N.dims == ("year", "stage", "site") and one.year.values.tolist() == [1, 2, 3]
    assert (one["count"].dims, one.total.dims, one.s.item()) == (("year", "site"), ("year",), 0.66)
    many = model.simulate(PARAMS, years=range(1990, 1994), seed=1, replicates=5)
    assert many.N.shape == (5, 4, 1, 2) and many.N.dims[0] == "replicate" and many.year[0] == 1990
    assert model.simulate(PARAMS, years=2, data=ps.Data(start=1985)).year[1] == 1986
    xr.testing.assert_identical(one, model.simulate(PARAMS, years=3, seed=1))
    assert not one.equals(model.simulate(PARAMS, years=3, seed=2))


def test_a_series_is_left_out_unless_its_parameters_and_covariates_are_given():
    broods = ps.Observe("young", ps.Poisson(ps.Column("nests") * f))
    model, rates = build(observations=[count, broods]), {"phi": 0.6, "f": 0.5}
    assert set(model.simulate(rates, years=2)) == {"N", "phi", "f"}
    data = ps.Data(table(nests=[40, np.nan]), start=2001)
    young = model.simulate(rates, years=2, data=data, seed=1, replicates=5_000).young
    assert_moments(young.sel(year=2001), 20, 20)
    assert young.sel(year=2002).isnull().all()


def test_names_never_hide_each_other():
    model = build(phi.named("N"), derived=[ps.N().named("count"), f.named("year")])
    result = model.simulate(PARAMS, years=2, seed=1)
    assert result.N.item() == 0.6 and result["count"].values[0] == result.N_.values[0, 0] == 50
    assert result.count_observed.dims == ("year_",)


def test_without_parameters_all_are_drawn_from_the_prior():
    result = build().simulate(years=2, seed=1, replicates=20_000)
    assert_mean(result.N.sel(year=2), 50 * 2 * 0.5)
    with pytest.warns(ps.PopssmWarning, match="of 100 draws from the prior end in NaN"):
        some = build(2 * phi).simulate(years=2, seed=1, replicates=100)
    assert (some.N.sel(year=2, stage="a").isnull() == (some.phi > 0.5)).all()


rain = ps.Column("rain")
WET = ps.Data(table(rain=[0.5, 0.9, 1.2, 0.1]), start=2001)
REFUSED = [
    (build(), {"sigma": 1}, {}, "no value for 'f', 'phi'"),
    (build(ps.inv_logit(ps.RandomWalk("w", sd=p))), {"f": 1}, {}, "no value for 'p'"),
    (build(probability("q", by="year")), {"f": 1, "q": {1: 0.5}}, {}, r"'q\[2\]', 'q\[3\]'"),
    (build(), PARAMS | {"phy": 1}, {}, "'phy'. Did you mean 'phi'"),
    (build(rain), {"f": 1}, {}, "needs 'rain'. Give data="),
    (build(rain), {"f": 1}, {"data": WET.replace(start=2000)}, "'rain' has no value for 2000"),
    (build(rain), {"f": 1}, {"data": WET}, r"'winter' of 'a'.* 1.2 in year 2003, .* 0 and 1"),
    (
        build(0.5, ps.Harvest("a", rate=rain, stochastic=False)),
        {"f": 1},
        {"data": WET},
        r"Harvest .* 1.2 in year 2003",
    ),
    (
        build(ps.N() / [900, 10], sites=["n", "s"]),
        {"f": 1},
        {},
        r"Survival 'winter'.* in year 1 at 's', but must be between 0 and 1",
    ),
    (
        build(
            1, ps.Transition({"a": {"x": rain, "y": 0.4}}), ps.Survival({...: 0.9, "x": 0, "y": 0})
        ),
        {"f": 1},
        {"data": WET},
        "Transition of 'a', the sum of the probabilities .* is 1.3 in year 2002",
    ),
    (
        build(observations=[ps.Observe("seen", ps.Binomial(ps.N(), rain))]),
        {"f": 1, "phi": 0.5},
        {"data": WET},
        r"In 'seen', the p \(rain\) is 1.2 in year 2003",
    ),
    (build(), PARAMS, {"years": None}, "Give years="),
    (build(), PARAMS, {"years": 0}, "years= must be at least 1"),
    (build(), PARAMS, {"years": 2.5}, "whole number"),
    (build(), PARAMS, {"years": [1990, 1995]}, "consecutive"),
    (build(), PARAMS, {"years": 10**9}, "2,000"),
    (build(), PARAMS, {"replicates": 10**12}, "GiB"),
    (build(), PARAMS, {"seed": -1}, "seed="),
    (build(), PARAMS, {"data": table(rain=[1])}, r"ps\.Data"),
]


@pytest.mark.parametrize(("model", "params", "options", "message"), REFUSED)
def test_what_cannot_be_simulated_is_explained(model, params, options, message):
    with pytest.raises(ps.PopssmError, match=message):
        model.simulate(params, **{"years": 4, "seed": 1} | options)


def test_new_data_keep_the_gaps_and_covariates_and_know_their_truth():
    model = build(
        phi * rain, sites=["n", "s"], observations=[ps.Observe("count", ps.Normal(ps.N(), 1e-6))]
    )
    counts = table(n=[9, np.nan, 7, np.nan], s=[np.nan, 4, 3, np.nan])
    like = ps.Data(table(rain=[0.9, 0.8, 0.7]), count=counts)
    new = pickle.loads(pickle.dumps(model.simulate_data({"phi": 0.9, "f": 0.5}, like=like, seed=1)))
    truth = new.truth.N.sel(stage="a").values + 0 * counts[["n", "s"]].values
    np.testing.assert_allclose(new._series("count", model.sites).values, truth, atol=1e-4)
    assert (
        new.truth.year.values.tolist() == model._problem(new).years.tolist() == [*range(2001, 2005)]
    )
    assert new.params.to_dict() == {"phi": 0.9, "f": 0.5}
    assert new._series("rain").values.ravel().tolist() == [0.9, 0.8, 0.7]
    assert like._series("count", model.sites).values[0, 0] == 9


def test_a_series_may_be_named_like_an_option_of_the_data():
    model = ps.Model(observations=[ps.Observe("end", ps.Normal(f, 1e-6))])
    data = model.simulate_data({"f": 3}, like=ps.Data(table(end=[1.0, 2.0])), seed=1)
    np.testing.assert_allclose(data._series("end").values, 3, rtol=1e-4)


def test_a_simulated_count_below_zero_can_be_fitted_and_saved():
    model, like = build(), ps.Data(table(count=[5] * 20))
    new = model.simulate_data(PARAMS | {"sigma": 500}, like=like, seed=1)
    (observed,) = model._problem(ps.Data._from_json(new._to_json())).observed.values()
    assert observed.min() < 0


def test_a_series_that_is_anothers_covariate_is_simulated_first():
    hatched = ps.Observe("hatched", ps.Binomial(ps.Column("eggs"), 1))
    model = ps.Model(observations=[hatched, ps.Observe("eggs", ps.Poisson(f))])
    new = model.simulate_data({"f": 30}, like=ps.Data(table(eggs=[2, 3], hatched=[2, 3])), seed=1)
    assert new._series("eggs").values.min() > 3
    assert np.array_equal(new._series("hatched").values, new._series("eggs").values)


def test_new_estimates_scatter_about_the_truth_with_the_old_covariance():
    model, cov = (
        ps.Model(observations=[ps.Estimates("old", of=[phi, f])]),
        [[0.04, 0.05], [0.05, 0.09]],
    )
    like = ps.Data(old=ps.read_estimates({"phi": 0.1, "f": 0.2}, cov=cov))
    news = [model.simulate_data({"phi": 0.6, "f": 2}, like=like, seed=seed) for seed in range(200)]
    assert_moments([new._estimates("old", ["phi", "f"])[0] for new in news], [0.6, 2], cov)


def histories(**rows):
    frame = pd.DataFrame(rows).assign(n=lambda frame: frame.n * 20_000)
    return ps.Data(marks=ps.read_histories(frame, first_year=2001))


def assert_share(part, whole, chance):
    assert abs(part / whole - chance) < 4.5 * np.sqrt(chance * (1 - chance) / whole)


def test_recaptured_animals_are_released_again_but_for_the_share_lost():
    like = histories(history=["1100", "1100", "1011", "0100"], n=[1, 3, 1, 2], lost=[1, 0, 0, 0])
    model = ps.Model(observations=[ps.Recaptures("marks", survival=[0.3, phi], detection=0.5)])
    new = model.simulate_data({"phi": 0.8}, like=like, seed=1)._encounters("marks", "recaptures")

    def total(**wanted):
        return new.n[np.all([getattr(new, k) == v for k, v in wanted.items()], 0)].sum()

    assert [total(age=0, released=year) for year in (2001, 2002, 2003)] == [100_000, 40_000, 0]
    assert_share(total(fate=ALIVE, year=2002), 100_000, 0.15)
    assert_share(total(age=1, released=2002), total(fate=ALIVE, year=2002), 0.75)
    assert_share(total(age=1, released=2002, year=2003), total(age=1, released=2002), 0.4)
    assert total(released=2003) == total(fate=ALIVE, year=2003)
    assert total(age=1, released=2003) == total(age=0, released=2002, year=2003)


@pytest.mark.parametrize("survival", [[phi], [0.3, phi]], ids=["adults", "juveniles"])
def test_an_m_array_keeps_its_newly_marked_animals(survival):
    rows = [[2001, 500, 20, 5, 475], [2002, 70, 0, 10, 60]]
    like = pd.DataFrame(rows, columns=["release_year", "released", "2002", "2003", "never_seen"])
    model = ps.Model(observations=[ps.Recaptures("marks", survival=survival, detection=0.9)])
    new = model.simulate_data({"phi": 0.8}, like=ps.Data(marks=like), seed=1)
    marray = new._encounters("marks", "recaptures").marray("recaptures")
    assert marray["2002"][0] > 100
    assert marray.released.tolist() == [500, 50 + marray["2002"][0] if len(survival) == 1 else 70]


MARKED = {
    "groups": (
        ps.Recaptures("marks", survival={"f": phi, "m": [0.3, 0.7]}, detection=p),
        {"history": ["11.1", "10.1", "01.1"], "sex": list("fmm"), "wood": list("xyx")},
    ),
    "recoveries": (
        ps.Recoveries("marks", survival=[0.4, phi], reporting=p),
        {"history": ["100001", "001000", "000011"]},
    ),
    "live and dead": (
        ps.LiveDead("marks", survival=phi, detection=[0.2, p], reporting=0.3),
        {"history": ["101001", "001010", "100100"]},
    ),
    "multistate": (
        ps.Multistate(
            "marks",
            states="AB",
            survival={"A": phi, "B": 0.9},
            detection=0.5,
            transition={"A": {"B": p}},
        ),
        {"history": ["AB0A", "0BB0", "A0A0"]},
    ),
}


@pytest.mark.parametrize("kind", MARKED)
def test_the_likelihood_of_simulated_marks_peaks_at_the_truth(kind):
    observation, rows = MARKED[kind]
    model, like, truth = (
        ps.Model(observations=[observation]),
        histories(**rows, n=1),
        {"phi": 0.6, "p": 0.35},
    )
    new = ps.Data._from_json(model.simulate_data(truth, like=like, seed=1)._to_json())
    problem, h = model._problem(new), 1e-4
    for name, value in truth.items():
        scopes = (Scope(problem, arrays(**truth | {name: value + d})) for d in (-h, 0, h))
        low, middle, high = (problem.log_lik_of_rates(scope).item() for scope in scopes)
        score, information = (high - low) / (2 * h), (2 * middle - low - high) / h**2
        assert information > 1e4 and abs(score) < 4.5 * np.sqrt(information)
    assert new._groups("marks") == like._groups("marks")
    for marks, found in problem.observed.items():
        real = model._problem(like).observed[marks]
        assert (found.unsampled, found.n[found.age == 0].sum()) == (
            real.unsampled,
            real.n[real.age == 0].sum(),
        )
        assert (found.fate == DEAD).any() == bool(marks.expressions("reporting"))


def test_a_count_of_a_fractional_stage_is_whole_and_unbiased():
    model = ps.Model(
        ["n"],
        initial=21,
        processes=[ps.Survival({"n": 0.5}, stochastic=False)],
        observations=[ps.Observe("seen", ps.Binomial(ps.N(), 0.6))],
    )
    seen = model.simulate({}, years=2, replicates=20_000, seed=1)["seen"].values[:, 1]
    assert (seen % 1 == 0).all()
    assert seen.mean() == pytest.approx(10.5 * 0.6, abs=4 * seen.std() / np.sqrt(len(seen)))

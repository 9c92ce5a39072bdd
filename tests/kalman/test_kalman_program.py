"""The Stan program against NumPy, in each of the ways that the filter is written."""

import re

import numpy as np
import pandas as pd
import pytest
from kalman.gaussian import random_model
from kalman.populations import (
    SITES,
    birds,
    colonies,
    deer,
    dispersing,
    fecundity,
    gompertz,
    simulated,
    spread,
    survival,
    with_counts,
)

import popssm as ps
from popssm.engines import get_engine
from popssm.files import bundled
from popssm.methods import KALMAN
from popssm.numeric.kalman.filtering import kalman_log_lik
from popssm.numeric.priors import draw_unknowns
from popssm.numeric.scope import Scope
from popssm.numeric.transforms import Layout
from popssm.stan.render import render

adults = ps.N("adult")
logged = ps.LogNormal(ps.log(adults), spread)
several = [
    ps.Observe("count", ps.Poisson(adults)),
    ps.Observe("all", ps.Poisson(ps.N())),
    ps.Observe("spring", ps.Poisson(adults * fecundity), after="winter"),
    ps.Observe("again", ps.Binomial(adults, survival), after="winter"),
]
swapping = [ps.Transition({"young": "adult", "adult": "young"}), ps.Survival({"young": survival})]
MODELS = {
    "one stage": gompertz(),
    "two stages": birds(),
    "lognormal": birds(law=logged),
    "several surveys": birds(observations=several),
    "stages that swap": birds(processes=swapping),
    "abundance in the spread alone": birds(law=ps.Normal(400, spread * adults)),
    "vague start": birds(initial=ps.Normal(400, 1e4)),
    "start from parameters": birds(initial={"young": 100 * fecundity, "adult": ps.Poisson(400)}),
    "small sites": birds(SITES),
    "small sites, lognormal": birds(SITES, logged),
    "small sites, several surveys": birds(SITES, observations=several),
    "a total in the spread": birds(
        SITES,
        observations=[
            ps.Observe("count", ps.Normal(adults, spread * adults.total())),
            *several[2:],
        ],
    ),
    "a total survey's spread": birds(SITES, ps.Normal(1200, spread * adults.total())),
    "a share of the total": birds(SITES, ps.Normal(adults / adults.total(), spread / 10)),
    "one site surveyed": birds(SITES, ps.Poisson(adults["east"])),
    "matrix": deer(),
    "larger sites": deer(SITES),
    "matrix at each site": deer(SITES, lag=8),
    "fixed movement": colonies(crowding=False),
    "movement alone": birds(SITES, processes=[ps.Movement(..., odds=fecundity / 10)]),
    "movement": colonies(),
    "pooled movement": colonies(pooled=True),
    "movement, lognormal": colonies(law=logged),
    "young that disperse": dispersing(),
    "one stage that disperses": dispersing(["adult"]),
    "dispersal, overdispersed counts": dispersing(law=ps.NegBinomial(adults * [1, 2, 0.5], 30)),
    "dispersal, normal counts": dispersing(["adult"], ps.Normal(fecundity * ps.N(), 200 * spread)),
    "dispersal, few animals": dispersing(["adult"], initial=ps.Gamma(0.3, scale=5)),
    "recruits that move": birds(
        SITES,
        processes=[
            *birds().processes,
            ps.Immigration("young", 20),
            ps.Movement("young", odds=fecundity / 10),
        ],
    ),
    "movement, vague start": colonies(crowding=False).replace(initial=ps.Normal(300, 1e4)),
}


def stan_log_lik(problem, engine, points, independent=False):
    program = render(problem.cycle, KALMAN, independent)
    posterior, prior = (
        engine.density(program.code, program.data(problem, prior_only=only))(points)
        for only in (False, True)
    )
    return posterior[0] - prior[0], posterior[1] - prior[1]


def assert_same(problem, engine, independent=False):
    def log_lik(points):
        values = layout.constrain(points)
        counts = kalman_log_lik(problem, values, independent=independent)
        return counts + problem.log_lik_of_rates(Scope(problem, values))

    rng, layout = np.random.default_rng(0), Layout(problem)
    points = layout.unconstrain(draw_unknowns(problem, rng, 4))
    found, gradient = stan_log_lik(problem, engine, points, independent)
    expected, nudge = log_lik(points), rng.standard_normal(layout.size)
    assert np.isfinite(expected).all()
    assert found - found[0] == pytest.approx(expected - expected[0], abs=1e-6)
    slope = (log_lik(points + 1e-4 * nudge) - log_lik(points - 1e-4 * nudge)) / 2e-4
    assert gradient @ nudge == pytest.approx(slope, rel=1e-4, abs=1e-3)


@pytest.mark.parametrize("name", MODELS)
def test_stan_is_numpy(name):
    assert_same(simulated(MODELS[name]), get_engine("embedded"))


@pytest.mark.parametrize("name", ["two stages", "small sites", "matrix", "pooled movement"])
def test_stan_is_numpy_with_independent_errors(name):
    assert_same(simulated(MODELS[name]), get_engine("embedded"), independent=True)


@pytest.mark.parametrize(
    "name", ["small sites, lognormal", "movement, lognormal", "young that disperse"]
)
def test_cmdstan_is_numpy(name, cmdstan):
    assert_same(simulated(MODELS[name]), get_engine("cmdstan"))


@pytest.mark.parametrize(("n_sites", "mixing"), [(0, False), (2, False), (2, True)])
def test_lags_covariates_and_a_window_of_years(n_sites, mixing):
    joint = random_model(1, n_stages=2, n_sites=n_sites, mixing=mixing)
    noise = ps.Recruitment("s1", ps.Normal(0, 5 * spread))
    nests = ps.Observe("nests", ps.Normal(fecundity, 1))
    model = joint.model.replace(
        processes=[*joint.model.processes, noise], observations=[*joint.model.observations, nests]
    )
    longer = pd.DataFrame({"year": [1998, 2010], "nests": [1.2, 0.9]})
    data = ps.Data(*joint.tables, longer, start=2001, end=2006, **joint.named)
    assert_same(model._problem(data), get_engine("embedded"))


@pytest.mark.parametrize("movement", [[], [ps.Movement("adult", odds=[[0, 0.1, 0]] * 3)]])
def test_an_empty_site_that_is_never_surveyed(movement):
    start = {"young": 0, "adult": ps.Poisson([400, 300, 0])}
    model = birds(SITES, logged, initial=start, processes=[*birds().processes, *movement])
    counts = {"year": [2001, 2002], "north": [410, 300], "east": [280, 240], "south": np.nan}
    assert_same(model._problem(ps.Data(count=pd.DataFrame(counts))), get_engine("embedded"))


def test_names_that_the_filter_uses_are_free_for_users():
    for stages in (["state", "cov"], ["state", "cov", "slopes", "t"]):
        rate = ps.Param("count_variance", ps.Beta(80, 20))
        model = ps.Model(
            stages,
            initial=ps.Poisson(100),
            processes=[ps.Survival({...: rate}), ps.Ageing(*stages)],
            observations=[ps.Observe("count", ps.Poisson(ps.N().named("count_gain")))],
        )
        assert_same(with_counts(model, [300, 250, 190]), get_engine("embedded"))


def test_a_rate_out_of_range_is_rejected():
    rate, sd = ps.Param("rate", ps.Normal(0.5, 1)), ps.Param("sd", ps.Normal(5, 5))
    model = birds(law=ps.Normal(adults, sd), processes=[ps.Survival({"adult": rate})])
    problem, points = with_counts(model, [400, 350]), [[0.9, 5], [1.1, 5], [-0.1, 5], [0.9, -5]]
    with np.errstate(invalid="ignore"):
        found, _ = stan_log_lik(problem, get_engine("embedded"), np.array(points))
    assert np.isfinite(found).tolist() == [True, False, False, False]


def test_the_rising_factorial_is_right_for_any_shape():
    function = (bundled("stan_templates") / "functions" / "log_rising.stan").read_text()
    code = f"""functions {{ {function} }} data {{ real n; }} parameters {{ real u; }}
        model {{ target += sum(log_rising([exp(u)]', [n]')); }}"""
    points = np.linspace(-20, 35, 56)[:, None]
    for n in (0, 1, 3, 40, 5000):
        found, gradient = get_engine("embedded").density(code, {"n": n})(points)
        terms = np.exp(points) + np.arange(n)
        assert found == pytest.approx(np.log(terms).sum(1), abs=1e-7)
        assert gradient[:, 0] == pytest.approx((np.exp(points) / terms).sum(1), abs=1e-7)


def test_rates_that_their_priors_keep_in_range_are_not_checked():
    for name in ("two stages", "movement", "lognormal", "young that disperse"):
        assert "reject" not in MODELS[name].stan_code("kalman")


@pytest.mark.parametrize("name", MODELS)
def test_nothing_is_declared_and_left_unused(name):
    code = re.sub(r"//.*", "", render(MODELS[name]._cycle, KALMAN).code)
    declared = re.findall(r"(?:real|int|\]) (\w+)(?: =|;)", code)
    assert [name for name in declared if len(re.findall(rf"\b{name}\b", code)) < 2] == []

"""`method="exact"` beside a forward algorithm that shares no code with it."""

from dataclasses import replace

import numpy as np
import pytest
from accuracy.chains import at_sites, at_truth, case_of, chain_of
from particle import tiny_population as tiny

import popssm as ps
from benchmarks.truth.cases import random_case
from benchmarks.truth.trial import as_model
from popssm.inference.maximum.likelihood import PlainLikelihood, program_of
from popssm.inference.stan.bounds import MOST_LOST, bounded, widened
from popssm.methods import SUMMED
from popssm.numeric.sums.forward import summed_log_lik
from popssm.numeric.transforms import Layout
from popssm.results.params import to_values


def assert_stan_agrees(case, engine):
    problem, values = at_truth(case)
    lower = {"survival": 0.98 * case.rates["survival"]}
    both = {x: np.concatenate([v, v * 0 + lower.get(x, v)]) for x, v in values.items()}
    problem = bounded(problem, both, np.random.default_rng(0))
    exact = [chain_of(case, **rates).filtered()[0] for rates in ({}, lower)]
    found = summed_log_lik(problem, both)
    assert found == pytest.approx(exact, abs=2 * MOST_LOST)
    likelihood = PlainLikelihood(problem, *program_of(problem, SUMMED, False), engine)
    stan = likelihood(Layout(problem).unconstrain(both))[0]
    assert np.diff(stan) == pytest.approx(np.diff(found), abs=1e-6)


@pytest.mark.parametrize("seed", [*range(14), 22, 28])
def test_the_program_sums_to_the_true_likelihood(seed):
    assert_stan_agrees(random_case(seed), ps.engines.get_engine("embedded"))


def test_it_does_so_on_either_engine_with_two_stages(engine):
    assert_stan_agrees(random_case(2), engine)


def test_the_posterior_is_that_of_whole_animals(engine):
    fit = tiny.model().fit(tiny.data(), "exact", engine=engine.name, seed=1)
    tiny.Truth().check(fit, fit.summary().at["phi", "ess_bulk"])
    assert (fit.method, fit.accuracy.status) == ("exact", "exact")
    assert fit.posterior["N"].max() <= fit.details["bounds"]["adult"][1] < 30


def test_bounds_that_cut_off_likelihood_are_widened():
    case = case_of("sparse", size=30, immigrants=9)
    problem, values = at_truth(case)
    wide = bounded(problem, values, np.random.default_rng(0))
    cut = replace(
        wide, bounds={x: (low, (low + high) // 2) for x, (low, high) in wide.bounds.items()}
    )
    exact = chain_of(case).filtered()[0]
    assert summed_log_lik(cut, values) < exact - 1
    assert summed_log_lik(widened(cut, values), values) == pytest.approx(exact, abs=2 * MOST_LOST)


def test_sites_are_summed_apart():
    case = case_of("binomial", error=0.8)
    rows = np.random.default_rng(2).poisson(8, (20, 12)).astype(float)
    best = ps.Model.maximize(*at_sites(case, rows), "exact", engine="embedded")
    phi = best.estimates.at["survival", "estimate"]
    exact = sum(chain_of(replace(case, counts=row), survival=phi).filtered()[0] for row in rows)
    assert best.loglik == pytest.approx(exact, abs=2 * MOST_LOST)


def test_a_bag_is_summed_with_the_census():
    hunt = ps.Harvest("adult", rate=0.3)
    model = tiny.model().replace(
        processes=[hunt, *tiny.model().processes],
        observations=[ps.Observe("count", ps.Binomial(hunt.take, 0.8))],
    )
    data, params = tiny.data([1, 2, 0, 1]), {"phi": 0.6}
    problem = model._problem(data)
    values = to_values(problem, params)
    found = summed_log_lik(bounded(problem, values, np.random.default_rng(0)), values)
    assert found == pytest.approx(
        model.particle_loglik(data, params, particles=10**6, seed=1), abs=0.02
    )


def test_a_model_that_cannot_be_summed_is_told_why():
    model, data = as_model(case_of("poisson", size=10**5, immigrants=3 * 10**4))
    with pytest.raises(ps.ModelError, match=r'too many states.*method="auto"'):
        model.fit(data, "exact", engine="embedded", seed=1)
    biomass = [ps.Dynamics("adult", ps.LogNormal(ps.log(ps.N() * tiny.PHI), 0.1))]
    moving = [*model.processes, ps.Movement("adult", probabilities=[[0.9, 0.1], [0.1, 0.9]])]
    for changes, why in [
        ({"processes": biomass}, "continuous amounts"),
        ({"processes": moving, "sites": ["a", "b"]}, "sites interact"),
    ]:
        with pytest.raises(ps.ModelError, match=why):
            model.replace(**changes).stan_code("exact")

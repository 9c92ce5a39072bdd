"""The filter that every check rests on is unbiased, whatever its hints."""

from dataclasses import replace

import numpy as np
import pytest
from accuracy.chains import at_sites, at_truth, case_of, chain_of
from scipy import special

from benchmarks.truth.cases import random_case
from popssm.engines import Settings, get_engine
from popssm.inference.stan.reading import read_states, read_values
from popssm.methods import LATENT
from popssm.numeric.continuous import latent_law
from popssm.numeric.particles.guided import Plan, filtered
from popssm.numeric.scope import Scope, sized
from popssm.results.labels import Labels
from popssm.results.params import to_values
from popssm.stan.render import render

RUNS = 400


def run(problem, values, plan):
    return filtered(problem, sized(values, RUNS), RUNS, plan, np.random.default_rng(1))


def assert_unbiased(log_lik, exact):
    ratios = np.exp(log_lik - exact)
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / np.sqrt(RUNS) < 0.25


@pytest.mark.parametrize("seed", range(28))  # each survey twice, with one stage or two
def test_the_likelihood_and_the_states_are_those_of_the_forward_algorithm(seed):
    case = random_case(seed)
    chain, (problem, values) = chain_of(case), at_truth(case)
    exact, yearly = chain.filtered()
    found = run(problem, values, Plan(100))
    assert_unbiased(found.log_lik, exact)
    first, second, _ = chain.moments(yearly).reshape(3, -1)
    weights = special.softmax(found.log_lik)
    sizes = Labels(problem).abundance(found.states).reshape(RUNS, -1)
    error = np.sqrt((second - first**2 + 0.01) * (weights @ weights))
    assert (np.abs(weights @ np.nan_to_num(sizes) - first) < 4.5 * error).all()


def test_hints_repay_precise_counts():
    problem, values = at_truth(case_of("normal", size=200, immigrants=60, error=0.005))
    guided, plain = (run(problem, values, Plan(50, guided=x)).log_lik.var() for x in (True, False))
    assert guided < plain / 20


def test_sites_that_do_not_interact_are_filtered_apart():
    case, rng = case_of("binomial", error=0.8), np.random.default_rng(2)
    rows = rng.poisson(8, (30, 12)).astype(float)
    model, data = at_sites(case, rows)
    problem = model._problem(data)
    found = run(problem, to_values(problem, {"survival": 0.7}), Plan(60))
    for site, row in enumerate(rows[:5]):
        assert_unbiased(found.by_group[:, site], chain_of(replace(case, counts=row)).filtered()[0])
    sizes = Labels(problem).abundance(found.states)[:, -1, 0]
    assert sizes.sum(1).var() == pytest.approx(sizes.var(0).sum(), rel=0.25)


def test_the_continuous_steps_that_are_filtered_are_those_that_stan_samples():
    problem = at_truth(case_of("poisson", size=30, years=2, survival=0.97, immigrants=0.4))[0]
    for rare in [(), (-1, 1)]:
        problem, program = replace(problem, rare=rare), render(problem.cycle, LATENT)
        data = program.data(problem, prior_only=True)
        draws = get_engine("embedded").sample(program.code, data, Settings(1, 50, 100, seed=1))
        values = read_values(program, problem, draws, program.parameters)
        states = read_states(program, problem, draws)
        (slot,) = states
        scope = Scope(problem, values).at(0, {slot: states[slot][:, :1]})
        steps = [
            latent_law(problem, flow).amount(
                scope(program.noise[flow]), *scope.arguments(latent_law(problem, flow))
            )
            for flow in problem.cycle.flows
        ]
        assert sum(steps).ravel() == pytest.approx(states[slot][:, 1].ravel(), rel=1e-8)

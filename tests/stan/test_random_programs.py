"""Every generated program compiles, and its density is the one that NumPy works out."""

import re

import numpy as np
import pytest
from scipy import special
from stan.life_cycles import random_case

from popssm.engines import Settings, get_engine
from popssm.inference.stan.reading import declared, read_states, read_values
from popssm.inference.starts import prior_centre
from popssm.methods import METHODS
from popssm.numeric.kalman import matrices as kalman_matrices
from popssm.numeric.kalman.filtering import kalman_log_lik
from popssm.numeric.kalman.forward import forward
from popssm.numeric.priors import log_prior
from popssm.numeric.scope import Scope
from popssm.numeric.simulate import paths
from popssm.numeric.transforms import Layout
from popssm.stan.assembly import identifiers
from popssm.stan.latent import _Noise
from popssm.stan.printer import Call, Term
from popssm.stan.program import Program
from popssm.stan.render import render
from popssm.stan.unknowns import add_unknowns
from popssm.steps.linear import gaussian_form


def positive_step(mean, variance, z):
    v = np.log1p((variance + 1e-18) / (mean**2 + 1e-18))
    return mean * np.exp(np.sqrt(v) * z - v / 2)


def binomial_step(n, p, z):
    h = special.ndtri(p)
    h2 = h**2 + 1e-6
    r = np.log1p(2 * np.pi * h2 * np.exp(h2) * p * (1 - p) / (n + 1e-9)) / h2
    v = r + r**2 + r**3
    return n * special.ndtr(h * np.sqrt(1 + v) + np.sqrt(v) * z)


STEPS = {
    "binomial_step": binomial_step,
    "probit": special.ndtri,
    "probit_spread": lambda p: p,  # Stan's is checked through the step's result
    "shared_binomial_step": lambda n, h, p, z: binomial_step(n, p, z),
    "poisson_step": lambda mean, z: positive_step(mean, mean, z),
    "positive_step": positive_step,
    # No flow is marked as rare.
    "binomial_draw": lambda n, p, z, rare: binomial_step(n, p, z),
    "shared_binomial_draw": lambda n, p, h, spread, z, rare: binomial_step(n, p, z),
    "poisson_draw": lambda mean, z, rare: positive_step(mean, mean, z),
    "count_draw": lambda mean, variance, z, rare: positive_step(mean, variance, z),
}


class LatentScope(Scope):
    def _compute(self, node):
        if isinstance(node, Term):
            return np.zeros((1, 1, 1, 1))
        if isinstance(node, Call) and not self._is_leaf(node):
            return STEPS[node.function](*(self.known[arg] for arg in node.args))
        return super()._compute(node)


def latent_states(problem, values, draws):
    cycle, program = problem.cycle, Program(problem.cycle, "latent")
    add_unknowns(program)
    noise, whole, yearly = _Noise(program), LatentScope(problem, values), [{}]
    recipes = {flow: noise.value(flow) for flow in [*cycle.initial_flows, *cycle.flows]}
    rounds = [(problem.first, cycle.initial_flows, cycle.start)]
    rounds += [(t, cycle.flows, cycle.step) for t in range(problem.first, problem.last)]
    size = (draws, 1, 1, problem.n_sites)
    for year, flows, outputs in rounds:
        scope = LatentScope(problem, values, yearly[-1])
        scope.year, scope._parent = year, whole
        for flow in flows:
            scope.known[flow] = np.broadcast_to(scope(recipes[flow]), size)
        yearly.append({slot: np.broadcast_to(scope(x), size) for slot, x in outputs.items()})
    return paths(problem, yearly[1:])


def case(seed, method="latent"):
    model, data = random_case(seed)
    problem, program = model._problem(data), render(model._cycle, METHODS[method])
    layout, rng = Layout(problem, program.parameters), np.random.default_rng(seed)
    centre, spread = prior_centre(layout, rng)
    points = centre + 0.5 * spread * rng.standard_normal((4, layout.size))
    return problem, program, layout, points


@pytest.mark.parametrize("seed", range(40))
def test_the_latent_density_is_that_of_numpy(seed):
    problem, program, layout, points = case(seed)
    values, jacobian = layout.constrain_with_jacobian(points)
    np.testing.assert_allclose(layout.unconstrain(values), points, atol=1e-8)
    scope = Scope(problem, values, latent_states(problem, values, len(points)))
    prior = jacobian + sum(log_prior(u, scope).sum((1, 2, 3)) for u in program.parameters)
    parts = [x.log_lik(problem, scope) for x in problem.cycle.likelihoods]
    for prior_only, expected in [(True, prior), (False, prior + sum(parts))]:
        data = program.data(problem, prior_only=prior_only)
        lp, gradient = get_engine("embedded").density(program.code, data)(points)
        assert np.isfinite(lp).all() and np.isfinite(gradient).all()
        np.testing.assert_allclose(lp - lp[0], expected - expected[0], rtol=1e-6, atol=1e-5)


@pytest.mark.parametrize("seed", range(12))
def test_saved_states_are_those_of_numpy(seed):
    problem, program, layout, points = case(seed)
    inits = [declared(program, layout, points[0])]
    data = program.data(problem, prior_only=False)
    settings = Settings(chains=1, draws=3, warmup=0, step_size=1e-9, max_treedepth=1, inits=inits)
    draws = get_engine("embedded").sample(program.code, data, settings)
    values = read_values(program, problem, draws, program.parameters)
    np.testing.assert_allclose(layout.unconstrain(values)[0], points[0], atol=1e-4)
    states = latent_states(problem, values, 3)
    for slot, saved in read_states(program, problem, draws).items():
        np.testing.assert_allclose(saved, states[slot], rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("method", ["latent", "kalman"])
@pytest.mark.parametrize("seed", range(40))
def test_nothing_is_declared_and_then_unused(seed, method):
    program = render(random_case(seed)[0]._cycle, METHODS[method])
    code, results = program.code, {program.names["user", u.name] for u in program.parameters}
    bare = re.sub(r"//.*", "", code)
    names = re.findall(
        r"(?:real|int|vector|matrix)(?:<[^;]*?>)?(?:\[[^;=]*?\])? (\w+)(?: =|;|\()", bare
    )
    assert set(names) <= identifiers(code) and len(names) > 10
    assert {name for name in names if len(re.findall(rf"\b{name}\b", bare)) < 2} <= results


@pytest.mark.parametrize("seed", range(40))
def test_the_kalman_density_is_that_of_numpy(seed):
    problem, program, layout, points = case(seed, "kalman")
    values, jacobian = layout.constrain_with_jacobian(points)
    scope = Scope(problem, values)
    expected = jacobian + sum(log_prior(u, scope).sum((1, 2, 3)) for u in program.parameters)
    expected = expected + problem.log_lik_of_rates(scope) + kalman_log_lik(problem, values)
    data = program.data(problem, prior_only=False)
    lp, gradient = get_engine("embedded").density(program.code, data)(points)
    kept = np.isfinite(expected)
    assert np.array_equal(np.isfinite(lp), kept) and np.isfinite(gradient[kept]).all()
    # The counts are arbitrary, and may drag the mean below zero, where a rate has no logarithm.
    assert (kept | goes_negative(problem, values, len(points))).all()
    lp, expected = lp[kept], expected[kept]
    np.testing.assert_allclose(lp - lp[:1], expected - expected[:1], rtol=1e-6, atol=1e-5)


def goes_negative(problem, values, draws):
    form = gaussian_form(problem.cycle, pruned=True)
    layout = kalman_matrices.StateLayout(form, draws, problem.n_sites)
    with np.errstate(all="ignore"):
        record = forward(problem, form, layout, Scope(problem, values)) if form.slots else []
        return np.any([(census.mean < 0).any((1, 2)) for census in record], axis=0)


@pytest.mark.parametrize(
    ("seed", "method"), [(0, "latent"), (1, "latent"), (2, "kalman"), (3, "kalman")]
)
def test_both_engines_give_the_same_density(cmdstan, seed, method):
    problem, program, _, points = case(seed, method)
    data = program.data(problem, prior_only=False)
    densities = [get_engine(name).density(program.code, data) for name in ("embedded", "cmdstan")]
    if densities[0].simplex != densities[1].simplex and "simplex" in program.code:
        pytest.skip("This CmdStan has other coordinates for a simplex.")
    for ours, theirs in zip(*(density(points) for density in densities), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-7, atol=1e-7)

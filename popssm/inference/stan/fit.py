"""A fit by NUTS, of a program that integrates the states out or samples them."""

import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from popssm.engines import Settings, get_engine
from popssm.errors import ModelError
from popssm.inference.cautions import of_draws
from popssm.inference.refusals import NOTHING_TO_ESTIMATE, check_steps, refute
from popssm.inference.stan.bounds import bounded, widened
from popssm.inference.stan.reading import read_states, read_values
from popssm.inference.stan.sampling import Sampler
from popssm.methods import Method
from popssm.numeric.floors import raised_to_floors
from popssm.numeric.kalman.filtering import draw_states
from popssm.numeric.problem import Problem
from popssm.numeric.scope import Scope, Values, sized
from popssm.numeric.simulate import trajectories
from popssm.numeric.sums.forward import summed_states
from popssm.options import known_options
from popssm.results.details import NutsDetails
from popssm.results.posterior import Posterior
from popssm.stan.render import render
from popssm.steps.choice import choose_method


@dataclass(frozen=True)
class StanOptions:
    adapt_delta: float | None = None  # None lets it be raised as needed
    max_treedepth: int = 10
    prior_only: bool = False
    independent_errors: bool = False


def prepare_stan(
    problem: Problem,
    method: Method,
    reason: str,
    engine_name: str,
    settings: Settings,
    given: Mapping[str, Any],
) -> Callable[[], Posterior]:
    options = known_options(StanOptions, given, f"method={method.name!r}")
    cycle, engine, count = problem.cycle, get_engine(engine_name), settings.chains * settings.draws
    prior_only, independent = bool(options.prior_only), bool(options.independent_errors)
    check_steps(problem)
    plain = render(cycle, method, independent)
    program = render(cycle, method, independent, tuned=True)
    if not program.parameters and (program.states or not cycle.stages):
        raise ModelError(NOTHING_TO_ESTIMATE)
    delta = method.adapt_delta if options.adapt_delta is None else options.adapt_delta
    settings = replace(settings, adapt_delta=delta, max_treedepth=options.max_treedepth)
    if settings.progress:
        print(f"Fitting by {method.name!r}, as {reason}. Engine: {engine.name}.", file=sys.stderr)
    summing, pilot = method.sums and bool(cycle.surveyed), None
    if summing:
        problem, pilot = piloted(problem, settings.seed)

    def sampler(problem: Problem, pilot: Values | None) -> Sampler | None:
        near = None if prior_only else pilot
        return Sampler(program, problem, settings, prior_only, near) if program.parameters else None

    def run(problem: Problem, chains: Sampler | None) -> Posterior:
        details = NutsDetails(
            reason=reason,
            engine=engine.name,
            versions=engine.versions(),
            seed=settings.seed,
            prior_only=prior_only,
            independent_errors=independent,
        )
        values, states, stats = {}, {}, {}
        if chains:
            draws, spent, delta = chains.run(engine, raise_delta=options.adapt_delta is None)
            values, stats = read_values(program, problem, draws, cycle.unknowns), draws.stats
            states = read_states(program, problem, draws)
            details = replace(details, warmup=spent, warmup_allowed=settings.warmup)
            details = replace(details, rare=list(chains.problem.rare) or None)
            details = replace(details, adapt_delta=delta, max_treedepth=settings.max_treedepth)
        if summing and not prior_only and (wider := widened(problem, values)) is not problem:
            return run(wider, sampler(wider, values))
        if summing:
            bounds = {slot.label: list(problem.bounds[slot]) for slot in cycle.surveyed}
            details = replace(details, bounds=bounds)
        rng = np.random.default_rng([settings.seed, 1])
        if program.states:
            if not prior_only:  # a binomial count allows up to one animal less than itself
                states = raised_to_floors(problem, values, states, catches=False)
        elif prior_only or not cycle.stages or not (method.kalman or summing):
            states = trajectories(Scope(problem, values), rng, count)
        elif summing:
            states = summed_states(problem, sized(values, count), rng)
        else:
            states = draw_states(problem, sized(values, count), rng, independent=independent)
        fit = Posterior(
            problem, values, states, method, details, settings.chains, stats, plain.code
        )
        if not prior_only:
            refute(problem, fit.scope(10), cycle.on_paths)
            details.cautions.extend(of_draws(fit))
        return fit

    return partial(run, problem, sampler(problem, pilot))


def piloted(problem: Problem, seed: int) -> tuple[Problem, Values]:
    """With bounds for the forward algorithm, and the draws of the short fit that chose them."""
    _refuse_spikes(problem)
    method, reason = choose_method(problem.cycle)
    pilot: Values = {}
    if problem.cycle.unknowns:
        short = Settings(chains=4, draws=150, warmup=300, seed=seed, adapt_delta=0.8)
        pilot = prepare_stan(
            problem, method, reason, "embedded", short, {"adapt_delta": 0.85}
        )().values
    return bounded(problem, pilot, np.random.default_rng([seed, 4])), pilot


def _refuse_spikes(problem: Problem) -> None:
    for survey in problem.cycle.counts:
        law = survey.distribution
        roles = zip(law._args, law._rules, strict=True)
        shrinks = any(arg._stateful for arg, role in roles if role in law._spread)
        if shrinks and not law._discrete and (problem.observed[survey] == 0).any():
            raise ModelError(
                f"{survey.name!r} has a zero, whose density is infinite if its error shrinks to "
                'nothing with the animals. For method="exact", add a constant to that error.'
            )

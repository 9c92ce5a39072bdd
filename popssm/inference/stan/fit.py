"""A fit by NUTS, of a program that integrates the states out or samples them."""

import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from popssm.engines import Settings, get_engine
from popssm.errors import ModelError
from popssm.inference.cautions import of_draws
from popssm.inference.refusals import NOTHING_TO_ESTIMATE, check_steps, refute
from popssm.inference.stan.sampling import Sampler, read_states, read_values
from popssm.methods import Method
from popssm.numeric.kalman.filtering import draw_states
from popssm.numeric.problem import Problem
from popssm.numeric.scope import Scope, sized
from popssm.numeric.simulate import trajectories
from popssm.options import known_options
from popssm.results.details import NutsDetails
from popssm.results.posterior import Posterior
from popssm.stan.render import render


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
    program = render(cycle, method, independent)
    if not program.parameters and not (method.kalman and cycle.stages):
        raise ModelError(NOTHING_TO_ESTIMATE)
    delta = method.adapt_delta if options.adapt_delta is None else options.adapt_delta
    settings = replace(settings, adapt_delta=delta, max_treedepth=options.max_treedepth)
    if settings.progress:
        print(f"Fitting by {method.name!r}, as {reason}. Engine: {engine.name}.", file=sys.stderr)
    sampler = Sampler(program, problem, settings, prior_only) if program.parameters else None

    def run() -> Posterior:
        details = NutsDetails(
            reason=reason,
            engine=engine.name,
            versions=engine.versions(),
            seed=settings.seed,
            prior_only=prior_only,
            independent_errors=independent,
        )
        values, states, stats = {}, {}, {}
        if sampler:
            draws, spent, delta = sampler.run(engine, raise_delta=options.adapt_delta is None)
            values, stats = read_values(program, problem, draws, cycle.unknowns), draws.stats
            states = read_states(program, problem, draws)
            details = replace(details, warmup=spent, warmup_allowed=settings.warmup)
            details = replace(details, adapt_delta=delta, max_treedepth=settings.max_treedepth)
        rng = np.random.default_rng([settings.seed, 1])
        if method.kalman and (prior_only or not cycle.stages):
            states = trajectories(Scope(problem, values), rng, count)
        elif method.kalman:
            states = draw_states(problem, sized(values, count), rng, independent=independent)
        fit = Posterior(
            problem, values, states, method, details, settings.chains, stats, program.code
        )
        if not prior_only:
            refute(problem, fit.scope(10), cycle.on_paths)
            details.cautions.extend(of_draws(fit))
        return fit

    return run

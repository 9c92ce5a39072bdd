"""`Model.fit`: from a model and its data to a `Fit`."""

import secrets
import sys
from dataclasses import replace
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from popssm.data.data import Data
from popssm.engines import Settings, get_engine
from popssm.errors import DataError, ModelError, unknown
from popssm.inference.impossible import check_marks, marks_need_states
from popssm.inference.stan.sampling import read_states, read_values, run_nuts
from popssm.limits import LONGEST_GAP, MAX_DRAW_BYTES
from popssm.numeric.problem import Problem
from popssm.numeric.scope import Scope
from popssm.numeric.simulate import trajectories
from popssm.results.diagnostics import warn_if_unreliable
from popssm.results.fit import Fit
from popssm.stan.render import render
from popssm.steps.method import choose_method

if TYPE_CHECKING:
    from popssm.model import Model

_STAN_OPTIONS = ("adapt_delta", "max_treedepth", "prior_only", "independent_errors")
# Sampled states make funnels with the size of the observation error, which need short steps.
_FIRST_DELTA = {"kalman": 0.8, "latent": 0.95}


def fit(
    model: "Model",
    data: Data,
    *,
    method: str,
    engine: str,
    chains: int,
    draws: int,
    warmup: int,
    seed: int | None,
    progress: bool | None,
    **options: Any,
) -> Fit:
    if options.get("independent_errors") and method == "auto":
        method = "kalman"
    method, reason = choose_method(model._cycle, method)
    seed = secrets.randbits(31) if seed is None else seed
    progress = watched() if progress is None else bool(progress)
    settings = Settings(chains=chains, draws=draws, warmup=warmup, seed=seed, progress=progress)
    problem = model._problem(data)
    check_size(problem, settings.chains * settings.draws)
    if method == "particle":
        from popssm.inference.particle.fit import fit_particles

        return fit_particles(
            model, problem, draws=chains * draws, seed=seed, progress=progress, **options
        )
    for name in options.keys() - set(_STAN_OPTIONS):
        raise ModelError(unknown(f"option of method={method!r}", name, _STAN_OPTIONS))
    result = fit_stan(model, problem, method, reason, engine, settings, **options)
    if not result.details["prior_only"] and marks_need_states(problem):
        check_marks(problem, result._scope(10))
    warn_if_unreliable(result)
    return result


def fit_stan(
    model: "Model",
    problem: Problem,
    method: str,
    reason: str,
    engine_name: str,
    settings: Settings,
    adapt_delta: float | None = None,
    max_treedepth: int = 10,
    prior_only: bool = False,
    independent_errors: bool = False,
) -> Fit:
    cycle, engine = problem.cycle, get_engine(engine_name)
    check_years(problem)
    program = render(cycle, method, bool(independent_errors))
    settings = replace(
        settings,
        adapt_delta=_FIRST_DELTA[method] if adapt_delta is None else adapt_delta,
        max_treedepth=max_treedepth,
    )
    if settings.progress:
        print(f"Fitting by {method!r}, as {reason}. Engine: {engine.name}.", file=sys.stderr)
    values, stats, count = {}, None, settings.chains * settings.draws
    details: dict[str, Any] = {
        "reason": reason,
        "engine": engine.name,
        "versions": engine.versions(),
        "seed": settings.seed,
        "prior_only": bool(prior_only),
        "independent_errors": bool(independent_errors),
    }
    if program.parameters:
        run = run_nuts(
            program,
            problem,
            engine,
            settings,
            prior_only=prior_only,
            raise_delta=adapt_delta is None,
        )
        values, stats = read_values(program, problem, run.draws, cycle.unknowns), run.draws.stats
        details |= {"warmup": run.warmup, "adapt_delta": run.adapt_delta}
        details |= {"warmup_allowed": settings.warmup, "max_treedepth": settings.max_treedepth}
    elif method == "latent" or not cycle.stages:
        raise ModelError("The model has nothing to estimate: no parameter and no random state.")
    rng = np.random.default_rng([settings.seed, 1])
    if program.states:
        states = read_states(program, problem, run.draws)
    elif prior_only or not cycle.stages:
        states = trajectories(Scope(problem, values), rng, count)
    else:
        from popssm.numeric.kalman.filtering import draw_states

        # With no parameters, a placeholder tells the smoother how many draws are wanted.
        sized = values or {"": np.zeros((count, 1, 1, 1))}
        states = draw_states(problem, sized, rng, independent=bool(independent_errors))
    if not prior_only:
        from popssm.inference.cautions import far_from_counts, out_of_range
        from popssm.inference.small_counts import caution

        diverged = stats is not None and bool(stats["diverging"].any())
        found = [out_of_range(problem, values, diverged)]
        if method == "kalman":
            found.append(far_from_counts(problem, values, bool(independent_errors)))
        details["cautions"] = [text for text in [*found, caution(problem, states)] if text]
    return Fit._from_draws(
        model,
        problem,
        values,
        states,
        chains=settings.chains,
        method=method,
        sample_stats=stats,
        stan_code=program.code,
        details=details,
    )


def check_years(problem: Problem) -> None:
    anchors = {problem.years[0], problem.years[-1]}
    for values in problem.observed.values():
        anchors.update(problem.years[~np.isnan(values).all(1)])
    for found in problem.encounters.values():
        anchors.update(range(found.first, found.last + 1))
    for before, after in pairwise(sorted(anchors)):
        if after - before >= LONGEST_GAP:
            raise DataError(
                f"Nothing is observed between {before} and {after}. Look for a mistyped year, in "
                "the data or in start, end or first_year, and write each with all four digits."
            )
    if problem.first == problem.last and problem.cycle.stages:
        year = problem.years[problem.first]
        raise DataError(
            f"The population is followed in {year} alone, so its life cycle never runs. "
            f"Give more years, or Data(start={year - 1}) or Data(end={year + 1})."
        )


def check_size(problem: Problem, draws: int) -> None:
    cycle = problem.cycle
    saved = [*cycle.unknowns, *cycle.named.values(), *cycle.step, *cycle.flows]
    size = 8 * draws * sum(int(np.prod(problem.shape(node))) for node in saved)
    if size > MAX_DRAW_BYTES:
        raise ModelError(
            f"{draws:,} draws would take {size / 2**30:,.0f} GiB; the limit is "
            f"{MAX_DRAW_BYTES / 2**30:.0f} GiB. Ask for fewer draws, or model fewer years or sites."
        )


def watched() -> bool:
    """Whether a person is likely to see progress bars."""
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())

"""The exact likelihood of a fit's draws over the approximate one, with paths from each model."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from popssm.language.operations import Array
from popssm.numeric.kalman.filtering import draw_states, kalman_log_lik
from popssm.numeric.particles.guided import Plan, filtered
from popssm.numeric.scope import States, Values, sized, some_draws
from popssm.results.posterior import Posterior


@dataclass(frozen=True)
class Ratios:
    """`exact` and `approximate` hold `Plan.paths` paths for each draw, side by side."""

    log_weights: Array
    exact: States
    approximate: States


def ratios(
    fit: Posterior,
    rows: np.ndarray,
    plan: Plan,
    rng: np.random.Generator,
    threads: int | None = None,
    advance: Callable[[int], object] = lambda draws: None,
) -> Ratios:
    """A latent fit has no likelihood of its own, so a second filter runs its continuous model."""
    problem, values = fit.problem, some_draws(fit.values, rows)
    exact = filtered(problem, values, len(rows), plan, rng, threads, advance)
    if fit.method.kalman:
        independent, states = fit.details.independent_errors, {}
        log_lik = kalman_log_lik(problem, values, independent=independent)
        if plan.paths > 1:
            many = repeated(values, len(rows), plan.paths)
            states = draw_states(problem, many, rng, independent=independent)
    else:
        problem = replace(problem, rare=tuple(getattr(fit.details, "rare", None) or ()))
        run = filtered(problem, values, len(rows), replace(plan, continuous=True), rng, threads)
        log_lik, states = run.log_lik, run.states
    with np.errstate(invalid="ignore"):
        log_weights = np.where(np.isfinite(log_lik), exact.log_lik - log_lik, -np.inf)
    return Ratios(log_weights, exact.states, states)


def repeated(values: Values, draws: int, times: int) -> Values:
    return sized(some_draws(values, np.arange(draws).repeat(times)), draws * times)

"""`Model.fit`: from a model and its data to a posterior."""

from collections.abc import Callable, Mapping
from typing import Any

from popssm.engines import Settings
from popssm.inference.refusals import check_draws, check_years
from popssm.inference.stan.fit import prepare_stan
from popssm.numeric.problem import Problem
from popssm.results.posterior import Posterior
from popssm.steps.choice import choose_method


def prepare(
    problem: Problem, name: str, engine: str, settings: Settings, options: Mapping[str, Any]
) -> Callable[[], Posterior]:
    """Refuse all that can be refused without sampling, and give the function that samples.

    `popssm check` stops here, so nothing is to be refused anywhere else before the first draw.
    """
    method, reason = choose_method(problem.cycle, name, bool(options.get("independent_errors")))
    check_draws(problem, settings.chains * settings.draws)
    check_years(problem)
    if method.stan:
        return prepare_stan(problem, method, reason, engine, settings, options)
    from popssm.inference.particle.fit import prepare_particles  # slow to load

    return prepare_particles(problem, settings, options)

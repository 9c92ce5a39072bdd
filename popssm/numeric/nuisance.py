"""Drawing the rates that were integrated out, from their exact law given everything else."""

from collections.abc import Mapping

import numpy as np

from popssm.language.operations import Array
from popssm.likelihood import TimeSeries
from popssm.numeric.problem import Problem
from popssm.numeric.scope import Scope, States, Values, count_draws
from popssm.numeric.transforms import Layout
from popssm.steps.nuisance import Nuisance

_LEAST = 1e-300  # a tiny shape rounds its draws onto the ends of their range


def drawn_rates(
    problem: Problem,
    nuisances: Mapping[TimeSeries, Nuisance],
    values: Values,
    states: States,
    rng: np.random.Generator,
    prior_only: bool,
) -> dict[str, Array]:
    scope, drawn = Scope(problem, values, states), {}
    for survey, one in nuisances.items():
        shape = count_draws(values, states), *problem.shape(one.rate)
        seen, observed = np.full(shape[1:], np.nan), problem.observed[survey]
        seen[:, 0, : observed.shape[1]] = np.nan if prior_only else observed
        against = np.maximum(scope(one.size) - one.chance * seen, 0)
        a, b = (
            np.broadcast_to(scope(prior) + np.where(np.isnan(seen), 0, gain), shape)
            for prior, gain in ((one.a, seen), (one.b, against))
        )
        rate = np.full(shape, np.nan)
        held = np.zeros(shape, bool)
        held[:, Layout(problem, [one.rate]).years(one.rate)] = True
        held &= (a > 0) & (b > 0)
        a, b = a[held], b[held]
        rate[held] = np.minimum(rng.beta(a, b), 1 - 1e-16) if one.chance else rng.gamma(a) / b
        drawn[one.rate.name] = np.maximum(rate, _LEAST)
    return drawn

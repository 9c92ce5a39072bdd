"""Leave-one-out cross-validation by Pareto-smoothed importance sampling (Vehtari et al. 2017).

Each likelihood says what its units are. A count pins down its own year's state, so leaving it out
moves that state too far for importance sampling. Where the Gaussian form holds, the states are
therefore integrated out exactly, and only the parameters are reweighted.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp

from popssm.checks.fitted import is_gaussian
from popssm.language.operations import Array
from popssm.likelihood import Units
from popssm.numeric.kalman.filtering import counts_left_out
from popssm.results.arviz import psis
from popssm.results.posterior import Posterior


class Scores(NamedTuple):
    """A data set's log predictive densities, in an order that is the same for every model."""

    data_set: str
    unit: str
    elpd: Array
    sizes: np.ndarray  # how many units have each score
    pareto_k: Array
    within: Array | None = None  # the same densities when nothing is left out


def loo_scores(fit: Posterior) -> Iterator[Scores]:
    problem, scope, cycle = fit.problem, fit.scope(), fit.cycle
    integrated: Mapping[Any, Array] = {}
    if cycle.counts and is_gaussian(fit):
        integrated = counts_left_out(problem, scope.values, fit.details.independent_errors)
    data_sets: dict[str, list[Units]] = defaultdict(list)
    for likelihood in problem.likelihoods:
        units = likelihood.units(problem, scope)
        if likelihood in integrated:
            log_lik = integrated[likelihood][:, :, 0][:, ~np.isnan(problem.observed[likelihood])]
            units = units._replace(unit=f"{units.unit}, states integrated out", log_lik=log_lik)
        elif likelihood in cycle.counts:
            units = units._replace(unit=f"{units.unit}, given the states")
        data_sets[likelihood.name].append(units)
    for name, groups in data_sets.items():
        keys = [key for units in groups for key in units.keys]
        order = sorted(range(len(keys)), key=keys.__getitem__)
        log_lik = np.hstack([units.log_lik + np.zeros((fit.draws, 1)) for units in groups])
        sizes = np.concatenate([units.sizes for units in groups])
        yield _scored(name, groups[0].unit, log_lik[:, order], sizes[order])


def _scored(name: str, unit: str, log_lik: Array, sizes: np.ndarray) -> Scores:
    log_weights, k = psis(-log_lik)
    k = np.where((log_lik == log_lik[0]).all(0), -np.inf, k)  # a constant needs no weights
    within = logsumexp(log_lik, 0) - np.log(len(log_lik))
    return Scores(name, unit, logsumexp(log_weights + log_lik, 0), sizes, k, within)

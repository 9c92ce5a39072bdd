"""Fits made straight from draws, so that no sampler runs."""

from dataclasses import replace

import popssm as ps
from popssm.methods import METHODS
from popssm.results.details import NutsDetails
from popssm.results.posterior import Posterior


def fit_of(model, problem, values, states, method, chains=1, details=None, **more):
    """Whatever the method, the details are those of NUTS."""
    method, details = METHODS[method], NutsDetails(**details or {})
    return ps.Fit._of(
        model, Posterior(problem, values, states or {}, method, details, chains, **more)
    )


def changed(fit, **changes):
    return ps.Fit._of(fit.model, replace(fit._record, **changes))


def around(best, draws, seed):
    """Draws around a maximum, as a fit."""
    return ps.Fit._of(best.model, best._draws(draws, seed))

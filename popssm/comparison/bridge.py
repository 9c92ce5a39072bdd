"""The evidence of the exact model from any fit's draws, by bridge sampling (Meng and Wong 1996).

With p the prior times the likelihood, q a proposal and a any function, the evidence is the mean
of p a under q, over the mean of q a under the posterior. Stan's own density drops constants, so p
is worked out in NumPy, on the unconstrained scale.

A particle filter's estimate may stand for the likelihood in p, as it is unbiased, so long as `a`
comes from another run of the filter. The draws of an approximate fit are weighted to the exact
posterior.

Where q is close to p, `a` is 1 / q. That is plain importance sampling, which does not rest on the
fit's draws being right.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from popssm.comparison.proposal import Proposal
from popssm.errors import ModelError
from popssm.inference.accuracy.ratios import ratios
from popssm.inference.accuracy.rules import why_exact
from popssm.inference.accuracy.verdict import made_right
from popssm.language.operations import Array
from popssm.methods import KALMAN
from popssm.numeric.kalman.filtering import kalman_log_lik
from popssm.numeric.particles.guided import Plan, filtered, tuned
from popssm.numeric.particles.initial import unconstrained_posterior
from popssm.numeric.particles.likelihood import path_cost
from popssm.numeric.particles.weights import choose, effective_size, normalised
from popssm.numeric.scope import Values, sized
from popssm.numeric.transforms import Layout
from popssm.results.convergence import convergence
from popssm.results.merging import as_run
from popssm.results.posterior import Posterior

_FEWEST_DRAWS = 40
_CLOSE = 0.1  # the effective share of its draws from which a proposal needs no bridge
_TO_RESHAPE = 100  # effective draws for each unknown
_ROUND, _SMALL_ROUND, _MOST_ROUNDS = 2000, 400, 16  # of proposals
_PRECISE, _ENOUGH = 0.02, 0.06  # Monte Carlo errors: to aim for, and to settle for if work is dear
_NOISE, _TOO_NOISY = 0.4, 3.0  # variances of a log-likelihood
_USUAL_WORK, _MOST_WORK, _MOST_PARTICLES = 1e7, 2e8, 2000  # see `path_cost`


class Evidence(NamedTuple):
    log_evidence: float
    mcse: float
    doubt: str | None = None


class _Likelihood(NamedTuple):
    """Of the data that depend on abundance."""

    at: Callable[[Values, int], Array]
    plan: Plan | None = None  # of the filter, if it takes one
    doubt: str | None = None


class _Target:
    """The exact model's prior times its likelihood, on the unconstrained scale."""

    def __init__(self, fit: Posterior, rng: np.random.Generator) -> None:
        self.problem, self.layout = fit.problem, Layout(fit.problem)
        self.likelihood, self.plan, self.doubt = _likelihood(fit, rng)
        self.cost = self.plan.particles * path_cost(self.problem) if self.plan else 0
        self.work = 0

    def __call__(self, points: Array) -> Array:
        rest = unconstrained_posterior(self.problem, self.layout, points)[1]
        if len(possible := np.flatnonzero(np.isfinite(rest))):
            values = self.layout.constrain(points[possible])
            rest[possible] += self.likelihood(values, len(possible))
        self.work += self.cost * len(points)
        return rest

    def over(self, proposal: Proposal, points: Array) -> Array:
        gaps = self(points) - proposal.log_density(points)
        return np.where(np.isfinite(gaps), gaps, -np.inf)


@np.errstate(all="ignore")  # proposals stray where the data are impossible
def bridged(fit: Posterior, rng: np.random.Generator) -> Evidence:
    fit = as_run(fit)
    if fit.method.stan and (fit.accuracy._doubtful or fit.accuracy.shift is None):
        fit = made_right(fit)  # as its draws might be a poor guide
    target = _Target(fit, rng)
    if not (size := target.layout.size):
        return Evidence(*_plain(target(np.empty((_ROUND, 0)))), target.doubt)
    if fit.draws < _FEWEST_DRAWS:
        raise ModelError(f"it takes at least {_FEWEST_DRAWS} draws, and the fit has {fit.draws}.")

    # Early draws shape the proposal and later ones test it, as the same draws would flatter it.
    known = np.nan_to_num(target.layout.unconstrain(fit.values), posinf=37, neginf=-37)
    early, late = np.array_split(np.arange(fit.draws).reshape(fit.chains, -1), 2, axis=1)
    count = np.clip(_USUAL_WORK / (4 * target.cost + 1), _SMALL_ROUND, _ROUND)
    count, proposal = int(min(count, 2 * fit.draws)), Proposal(known[early.ravel()], rng)
    pilot = proposal.sample(rng, count)
    weights, log_mean = normalised(target.over(proposal, pilot))
    if log_mean == -np.inf:
        raise ModelError("the data are impossible almost everywhere near its draws.")

    estimate: Callable[[Array], tuple[float, float]] = _plain
    effective, runs = effective_size(weights), 1
    if effective < _CLOSE * count:
        rows = late[:, :: -(-late.size // count)] if target.cost else late
        held, weights = target.over(proposal, known[rows.ravel()]), np.ones(rows.size) / rows.size
        if target.plan and fit.method.continuous and not fit.accuracy._whole:
            weights = normalised(ratios(fit, rows.ravel(), target.plan, rng).log_weights)[0]
        estimate = partial(_bridge, held=held, weights=weights, chains=fit.chains)
        runs = 2 if target.plan else 1
    elif effective > _TO_RESHAPE * size:  # the pilot reaches tails that the fit's draws may lack
        proposal = Proposal(pilot[choose(rng, weights, count)], rng)

    proposed = np.empty((runs, 0))
    for _ in range(_MOST_ROUNDS):
        points = proposal.sample(rng, count)
        proposed = np.hstack([proposed, [target.over(proposal, points) for _ in range(runs)]])
        log_evidence, mcse = estimate(proposed)
        wanted = _PRECISE if target.work < _USUAL_WORK else _ENOUGH
        if (mcse < wanted and proposed.size > count) or target.work > _MOST_WORK:
            break
    return Evidence(log_evidence, mcse, target.doubt)


def _likelihood(fit: Posterior, rng: np.random.Generator) -> _Likelihood:
    problem, cycle = fit.problem, fit.cycle

    def kalman(independent: bool) -> Callable[[Values, int], Array]:
        return lambda values, n: kalman_log_lik(problem, sized(values, n), independent=independent)

    if not cycle.yearly and not cycle.on_paths:
        return _Likelihood(lambda values, n: np.zeros(n))
    if fit.method.kalman and why_exact(cycle, KALMAN, fit.details.independent_errors):
        return _Likelihood(kalman(False))
    most = int(np.clip(_MOST_WORK // (5 * _SMALL_ROUND * path_cost(problem)), 10, _MOST_PARTICLES))
    found, noise = tuned(problem, sized(fit.values, fit.draws), _NOISE, most, rng)
    plan = replace(found, paths=0)
    if noise < _TOO_NOISY:
        return _Likelihood(lambda x, n: filtered(problem, sized(x, n), n, plan, rng).log_lik, plan)
    why = f"{plan.particles:,} particles do not follow the counts under the exact model"
    if not fit.method.kalman or fit.accuracy._corrected:
        raise ModelError(f'{why}. Use by="loo".')
    doubt = f"it is that of the Kalman approximation, whose error is unknown, as {why}."
    return _Likelihood(kalman(fit.details.independent_errors), None, doubt)


def _plain(log_weights: Array) -> tuple[float, float]:
    """The log evidence by importance sampling, and its Monte Carlo error."""
    weights, log_mean = normalised(log_weights.ravel())
    return float(log_mean), float(weights.std() * len(weights) ** 0.5)


def _bridge(proposed: Array, held: Array, weights: Array, chains: int) -> tuple[float, float]:
    """The log evidence, and its Monte Carlo error (Frühwirth-Schnatter 2004).

    The first two arguments are log p - log q: by run and proposal, and by draw.
    """
    size = float(effective_size(weights)) * _efficiency(held, chains)
    odds, log_evidence = np.log(size / proposed.shape[1]), float(normalised(proposed.ravel())[1])
    for _ in range(200):
        above = proposed - log_evidence
        top = np.exp(above - np.logaddexp(odds + above[::-1], 0)).mean(0)
        bottom = np.exp(-np.logaddexp(odds + held - log_evidence, 0))
        step = float(np.log(top.mean() / (weights @ bottom)))
        log_evidence += step
        if abs(step) < 1e-6:
            break
    parts = weights * (bottom / (weights @ bottom) - 1)
    variance = np.var(top / top.mean()) / len(top) + parts @ parts / _efficiency(parts, chains)
    return log_evidence, float(np.sqrt(variance))


def _efficiency(draws: Array, chains: int) -> float:
    """The share of them that is effective, for their autocorrelation."""
    size = convergence(np.nan_to_num(draws, neginf=-1e6)[:, None], chains)[0, 0]
    return float(np.fmin(size / len(draws), 1))

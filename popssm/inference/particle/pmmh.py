"""Particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein 2010).

A Metropolis chain that uses an unbiased estimate in place of the likelihood, and keeps that
estimate until it moves, has the exact posterior as its target. Many chains run side by side, as
one filter over all of them costs NumPy little more than one. They start at draws of an earlier
fit, whose shape also gives the first proposal; warm-up then refits it to the chains themselves.
They move on the normal scores of that fit's draws, on which a skewed posterior is about symmetric.
"""

import sys
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from tqdm import trange

from popssm.inference.particle.options import whole
from popssm.inference.refusals import check_draws
from popssm.language.operations import Array
from popssm.methods import PMMH
from popssm.numeric.particles.initial import unconstrained_posterior
from popssm.numeric.particles.likelihood import estimate, path_bytes, path_cost
from popssm.numeric.particles.moves import Scores, Strides, Student, accept
from popssm.numeric.particles.swarm import Paths
from popssm.numeric.problem import Problem
from popssm.numeric.scope import Values
from popssm.numeric.transforms import Layout
from popssm.results.details import CorrectionDetails
from popssm.results.diagnostics import problems
from popssm.results.posterior import Posterior

OPTIONS = ("chains", "draws", "warmup")
_STARTS = 10  # tries at a start that the exact model allows, for each chain
_MOST_DRAWS, _MOST_WORK, _MOST_BYTES = 8000, 3e9, 2**28  # of open-ended chains; see `path_cost`


@dataclass(frozen=True)
class Lengths:
    chains: int = 16
    draws: int = 1000
    warmup: int = 200
    open_ended: bool = True  # the user set no number of draws, so the chains may go on to mix

    @classmethod
    def checked(cls, problem: Problem, given: Mapping[str, Any]) -> "Lengths":
        found = {name: whole(name, x, int(name != "warmup"), 10**7) for name, x in given.items()}
        chosen = {name: x for name, x in found.items() if x is not None}
        lengths = cls(**chosen, open_ended="draws" not in chosen)
        check_draws(problem, lengths.filters)
        return lengths

    @property
    def filters(self) -> int:
        return self.chains * (self.warmup + self.draws)

    def most_draws(self, problem: Problem, particles: int) -> int:
        if not self.open_ended:
            return self.draws
        affordable = _MOST_WORK // (particles * path_cost(problem))
        return int(
            min(_MOST_DRAWS, min(affordable, _MOST_BYTES // path_bytes(problem)) // self.chains)
        )


def sample(
    fit: Posterior,
    values: Values,
    details: CorrectionDetails,
    lengths: Lengths,
    rng: np.random.Generator,
    threads: int | None,
    progress: bool,
) -> Posterior | None:
    """The chains as a fit, or None if the exact model allows none of the starting points tried."""
    problem, chains, layout = fit.problem, lengths.chains, Layout(fit.problem)
    known = np.nan_to_num(layout.unconstrain(values), posinf=37, neginf=-37)
    scores, particles = Scores(known), details.particles
    known = scores.of(known)

    def evaluate(position: Array) -> tuple[Array, Paths]:
        """The estimated log posterior of some scores, and a path."""
        points, jacobian = scores.points(position)
        at = layout.constrain(points)
        counts = estimate(problem, at, len(points), particles, rng, threads)
        rest = unconstrained_posterior(problem, layout, points)[1]
        return jacobian + rest + counts.log_lik, counts.paths

    points = known[rng.integers(len(known), size=_STARTS * chains)]
    target, paths = evaluate(points)
    if not len(allowed := np.flatnonzero(np.isfinite(target))):
        return None
    rows = np.resize(allowed, chains)
    points, target, paths = points[rows], target[rows], paths.take(rows)

    shape, tuning = Student.fitted(known), Strides()

    def step() -> tuple[Array, np.ndarray]:
        """Move the chains in place. Gives the strides tried, and which were accepted."""
        strides = tuning.draw(rng, chains)
        proposed = shape.step(rng, points, strides)
        new_target, new_paths = evaluate(proposed)
        moved = accept(
            rng, new_target - shape.log_density(proposed), target - shape.log_density(points)
        )
        points[moved], target[moved] = proposed[moved], new_target[moved]
        for current, new in zip(paths.arrays(), new_paths.arrays(), strict=True):
            current[moved] = new[moved]
        return strides, moved

    visited = []
    for done in trange(1, lengths.warmup + 1, desc="Tuning", file=sys.stderr, disable=not progress):
        tuning.learn(*step())
        visited.append(points.copy())
        if done in (lengths.warmup // 3, 2 * lengths.warmup // 3):
            shape = _refitted(known, np.array(visited[len(visited) // 3 :]))
            tuning = Strides()

    kept: list[Paths] = []
    accepted: list[np.ndarray] = []
    draws, most = lengths.draws, lengths.most_draws(problem, particles)
    while True:
        for _ in trange(draws - len(kept), desc="Sampling", file=sys.stderr, disable=not progress):
            accepted.append(step()[1])
            kept.append(paths.take(np.arange(chains)))
        result = _as_fit(problem, kept, accepted, replace(details, warmup=lengths.warmup))
        if not problems(result) or 2 * draws > most:
            return result
        draws *= 2


def _as_fit(
    problem: Problem, kept: list[Paths], accepted: list[np.ndarray], details: CorrectionDetails
) -> Posterior:
    moved = np.array(accepted).T
    paths = Paths.joined(kept).take(np.arange(moved.size).reshape(moved.T.shape).T.ravel())
    fit = Posterior(problem, *paths, PMMH, details, len(moved), {"accepted": moved})
    size = fit.summary["ess_bulk"].min()
    details = replace(details, effective_size=float(size if size > 0 else moved.sum()))
    details = replace(details, acceptance=float(moved.mean()), reliable=not problems(fit))
    return replace(fit, details=details)


def _refitted(known: Array, visited: Array) -> Student:
    """A shape between the earlier fit's and that of the chains (step, chain, coordinate).

    The chains count for more, the further they have travelled for the number of coordinates.
    """
    size = known.shape[1]
    points = visited.reshape(visited.shape[0] * visited.shape[1], size)
    jumps = np.square(np.diff(visited, axis=0)).sum((0, 1)) / (4 * points.var(0) + 1e-300)
    effective = visited.shape[1] + jumps.sum() / max(size, 1)
    trust = effective / (effective + 20 * size)
    weights = np.repeat([(1 - trust) / len(known), trust / len(points)], [len(known), len(points)])
    return Student.fitted(np.concatenate([known, points]), weights)

"""The log-likelihood of the parameters, from a Stan program that lacks their priors."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from popssm.engines import Engine
from popssm.language.operations import Array
from popssm.language.parameters import is_effect
from popssm.methods import Method
from popssm.numeric.problem import Problem
from popssm.stan.assembly import assemble
from popssm.stan.program import Program
from popssm.stan.render import render

_TRUSTED = 4.0  # standard errors, over which a measured slope is taken to hold


class Likelihood(Protocol):
    code: str

    def __call__(self, points: Array) -> tuple[Array, Array]:
        """Log-likelihoods less a constant (n,), and gradients (n, k), at points (n, k)."""

    def touched(self, points: Array) -> np.ndarray:
        """Which coordinates move the likelihood at any of these points."""

    def screened(self, points: Array, rng: np.random.Generator) -> Array:
        """Enough of the log-likelihoods to tell where a search should begin."""


def program_of(problem: Problem, method: Method, independent: bool) -> tuple[Program, str]:
    """With its code, which has no priors but those of what is integrated out.

    The far tails of the others would swamp the likelihood.
    """
    assert method.program
    program = render(problem.cycle, method.program, independent)
    return program, assemble(program, flat=[x for x in problem.cycle.unknowns if not is_effect(x)])


@dataclass(frozen=True)
class Tilted:
    """A likelihood less the slope of its measured error, which levels off far from the `centre`.

    `tilt` has that centre, the slopes by axis, and then the rows that measure along those axes.
    """

    plain: Likelihood
    tilt: Array

    @classmethod
    def of(cls, plain: Likelihood, centre: Array, axes: Array, slopes: Array) -> "Tilted":
        padded = np.pad(slopes, (0, len(centre) - len(slopes)))
        return cls(plain, np.vstack([centre, padded, np.linalg.pinv(axes).T]))

    def __call__(self, points: Array) -> tuple[Array, Array]:
        centre, slopes, rulers = self.tilt[0], self.tilt[1, : len(self.tilt) - 2], self.tilt[2:]
        along = np.tanh((points - centre) @ rulers.T / _TRUSTED)
        log_lik, gradient = self.plain(points)
        return log_lik - _TRUSTED * along @ slopes, gradient - ((1 - along**2) * slopes) @ rulers


class PlainLikelihood:
    """The program's density with the data, less that without them, which is the Jacobian."""

    def __init__(self, problem: Problem, program: Program, code: str, engine: Engine) -> None:
        self.code = code
        self._posterior, self._prior = (
            engine.density(code, program.data(problem, prior_only=only, generate=False))
            for only in (False, True)
        )

    def __call__(self, points: Array) -> tuple[Array, Array]:
        (log_density, slope), (prior, prior_slope) = self._posterior(points), self._prior(points)
        with np.errstate(invalid="ignore"):
            log_density, slope = log_density - prior, slope - prior_slope
        possible = np.isfinite(log_density) & np.isfinite(slope).all(1)
        return np.where(possible, log_density, -np.inf), slope

    def screened(self, points: Array, rng: np.random.Generator) -> Array:
        return self(points)[0]

    def touched(self, points: Array) -> np.ndarray:
        slope, prior_slope = self._posterior(points)[1], self._prior(points)[1]
        return (np.abs(slope - prior_slope) > 1e-13 * np.abs(prior_slope)).any(0)

"""A short fit of the model, which finds what a readable program needs before it can run well."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from popssm.engines import Settings, tuner
from popssm.engines.protocol import raised_delta
from popssm.export.replay import Point
from popssm.inference.stan.bounds import with_room
from popssm.inference.stan.fit import StanRun
from popssm.inference.stan.reading import declared
from popssm.language.operations import Array
from popssm.methods import Method
from popssm.numeric.problem import Problem, as_run_by
from popssm.numeric.transforms import Layout
from popssm.results.posterior import Posterior
from popssm.stan.program import Program

_CHAINS, _DRAWS, _WARMUP = 4, 100, 500
_MOST_DENSE = 200  # parameters, for Stan's own warm-up to learn all their covariances


@dataclass(frozen=True)
class Pilot:
    fit: Posterior  # on the life cycle that it ran
    problem: Problem  # the user's, with the rare flows and the bounds that were found
    program: Program
    layout: Layout
    points: Array  # (draw, parameter), on the program's unconstrained scale
    adapt_delta: float

    def spaced(self, count: int) -> Array:
        """Points far apart: the last of each chain, and then earlier ones."""
        rows = [(i % _CHAINS + 1) * _DRAWS - 1 - 7 * (i // _CHAINS) for i in range(count)]
        return self.points[np.mod(rows, len(self.points))]

    def start(self, point: Array) -> Point:
        return declared(self.program, self.layout, point)


def metric_for(parameters: int, warmup: int) -> Literal["diag", "dense"]:
    return "dense" if 1 < parameters <= min(_MOST_DENSE, warmup // 5) else "diag"


def run_pilot(
    problem: Problem, program: Program, method: Method, options: dict[str, bool], seed: int
) -> Pilot:
    """The fast program has other coordinates, so its draws are carried over as values."""
    # Only a filter may merge stages here, as noise and bounds belong to the stages as written.
    independent = options["independent_errors"]
    fitted = as_run_by(problem, method, independent) if method.kalman else problem
    short = Settings(_CHAINS, _DRAWS, _WARMUP, seed)
    run = StanRun(fitted, method, "", tuner(), short, options)
    fit = run()
    if run.summing:
        problem = with_room(run.problem)
    elif run.sampler and not method.kalman:
        problem = replace(problem, rare=run.sampler.chains.problem.rare)
    layout = Layout(problem, program.parameters)
    points = np.nan_to_num(layout.unconstrain({**fit.values, **run.noise()}), posinf=30, neginf=-30)
    delta = run.sampler.settings.adapt_delta if run.sampler else 0
    # The readable program lacks the coordinates that keep the fast one from diverging.
    delta = raised_delta(max(delta, method.adapt_delta), 1)
    return Pilot(fit, problem, program, layout, points, delta)

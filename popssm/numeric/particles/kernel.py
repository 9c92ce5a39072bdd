"""Kernel smoothing of the unknowns that particles hold for life (Liu and West 2001).

Resampling copies some values and loses the rest. Smoothing draws each value towards the mean and,
after resampling, adds just enough noise to restore the covariance. Copies then differ again, at
the price of a bias towards a normal shape on the unconstrained scale.
"""

import numpy as np

from popssm.language.operations import Array
from popssm.numeric.particles.moves import Student
from popssm.numeric.particles.swarm import Swarm
from popssm.numeric.particles.weights import normalised
from popssm.numeric.transforms import Layout

_FAR = 1e100


class Kernel:
    """Smooths one swarm of one population. Each value moves by `amount` of its way to the mean."""

    _shrunk: Array
    _shape: Student

    def __init__(self, layout: Layout, amount: float) -> None:
        self.layout, self.kept = layout, 1 - amount

    def shrink(self, swarm: Swarm) -> None:
        points = self.layout.unconstrain({name: value[0] for name, value in swarm.held.items()})
        # A value that has rounded to its bound is infinite here, and a year not in use is NaN.
        points = np.nan_to_num(points, posinf=37, neginf=-745).clip(-_FAR, _FAR)
        self._shape = Student.fitted(points, normalised(swarm.log_weights[0])[0])
        self._shrunk = self.kept * points + (1 - self.kept) * self._shape.centre
        self._hold(swarm, self._shrunk)

    def scatter(self, swarm: Swarm, parents: np.ndarray, rng: np.random.Generator) -> None:
        noise = np.sqrt(1 - self.kept**2) * self._shape.noise(rng, len(parents))
        self._hold(swarm, self._shrunk[parents] + noise)

    def _hold(self, swarm: Swarm, points: Array) -> None:
        swarm.held = {name: value[None] for name, value in self.layout.constrain(points).items()}

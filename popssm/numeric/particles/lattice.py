"""Noise that is spread evenly over the particles, in the manner of Gerber and Chopin (2015).

Particles are sorted by size, and neighbours get very different noise, so that together they cover
what could happen far better than independent draws. A random shift leaves each one's noise
uniform, which keeps the likelihood unbiased.
"""

from typing import Any

import numpy as np
from scipy.special import ndtri

from popssm.language.operations import Array

# Irrational steps whose multiples stay well apart, alone and in combination.
_STEPS = np.array([(1 + 5**0.5) / 2, *np.sqrt([2, 3, 7, 11, 13, 17, 19, 23, 29, 31, 37])])


class Lattice:
    """Stands in for a generator, for the draws of one year. Their first axis is the particle."""

    def __init__(self, rng: np.random.Generator) -> None:
        self.rng, self._calls = rng, 0

    def random(self, size: tuple[int, ...]) -> Array:
        self._calls += 1
        if self._calls > len(_STEPS):
            return self.rng.random(size)
        points = np.arange(size[0]) * _STEPS[self._calls - 1] % 1
        shifted = points.reshape(-1, *[1] * (len(size) - 1)) + self.rng.random(size[1:])
        return shifted - (shifted >= 1)

    def standard_normal(self, size: tuple[int, ...]) -> Array:
        return ndtri(self.random(size))

    def __getattr__(self, name: str) -> Any:
        return getattr(self.rng, name)

"""A Gaussian form made linear at a state: its next step, and its surveys."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from popssm.language.operations import Array
from popssm.numeric.kalman.matrices import StateLayout, times, transposed
from popssm.numeric.scope import Scope
from popssm.steps.linear import GaussianForm, Measurement, Step


class Transition(Protocol):
    """The slopes A of a step, and its noise, whose covariance is Q."""

    @property
    def slopes(self) -> Array: ...

    @property
    def noise_root(self) -> Array:
        """A matrix B with B B' = Q."""

    def predicted(self, covariance: Array) -> Array:
        """A P A' + Q."""

    def simulated(self, error: Array, rng: np.random.Generator) -> Array:
        """A x, plus a draw of the noise."""

    def back(self, vector: Array) -> Array:
        """A' x."""


@dataclass(frozen=True)
class FullTransition:
    slopes: Array
    noise_root: Array

    def predicted(self, covariance: Array) -> Array:
        slopes, root = self.slopes, self.noise_root
        covariance = slopes @ covariance @ transposed(slopes) + root @ transposed(root)
        return (covariance + covariance.swapaxes(-1, -2)) / 2

    def simulated(self, error: Array, rng: np.random.Generator) -> Array:
        noise = rng.standard_normal((*error.shape[:-1], self.noise_root.shape[-1]))
        return times(self.slopes, error) + times(self.noise_root, noise)

    def back(self, vector: Array) -> Array:
        return times(self.slopes.swapaxes(-1, -2), vector)


class Tangents:
    """Works out each entry of each matrix by itself."""

    def __init__(self, form: GaussianForm, layout: StateLayout, whole: Scope) -> None:
        self.form, self.layout, self.whole = form, layout, whole

    def start(self, year: int) -> tuple[Array, Transition]:
        return self._full(self.form.start, self.whole.at(year))

    def step(self, year: int, state: Array) -> tuple[Array, Transition]:
        """The next mean, and the way there."""
        return self._full(self.form.step, self._at(year, state))

    def survey(self, measurement: Measurement, year: int, state: Array) -> tuple[Array, Array]:
        """The expected value and its slopes, for each place in a block."""
        scope, layout = self._at(year, state), self.layout
        slopes = layout.matrix(scope, [measurement.slopes], layout.slots)
        return layout.blocked(scope(measurement.mean)), slopes

    def error(self, measurement: Measurement, year: int, state: Array) -> Array:
        return self.layout.blocked(self._at(year, state)(measurement.variance))

    def _at(self, year: int, state: Array) -> Scope:
        return self.whole.at(year, self.layout.states(state))

    def _full(self, step: Step, scope: Scope) -> tuple[Array, Transition]:
        layout = self.layout
        mean = layout.vector([scope(mean) for mean in step.mean.values()])
        slopes = layout.matrix(scope, list(step.slopes.values()), layout.slots)
        return mean, FullTransition(slopes, layout.noise_root(scope, step))

"""The coordinates in which the tuned program is sampled. They change its speed, not its density."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from popssm.language.operations import Array
from popssm.language.parameters import Unknown


class Warp(NamedTuple):
    """x = a + b f(u). Each kind's `inverse` gives u, dx / du, and the slope of the log of that."""

    a: float
    b: float

    def inverse(self, x: Array) -> tuple[Array, Array, Array]:
        raise NotImplementedError

    def drawn_in(self, points: Array, slopes: Array) -> tuple[Array, Array]:
        """The u of some points, and the slopes of the log density in u."""
        u, stretch, bias = self.inverse(points)
        return u, slopes * stretch + bias


class Tail(Warp):
    """f is sinh."""

    def inverse(self, x: Array) -> tuple[Array, Array, Array]:
        u = np.arcsinh((x - self.a) / self.b)
        return u, self.b * np.cosh(u), np.tanh(u)


class Bend(Warp):
    """f is log(log(1 + exp(u))), and b is 1 or -1."""

    def inverse(self, x: Array) -> tuple[Array, Array, Array]:
        ramp = np.exp(np.clip((x - self.a) * self.b, -700, 700))
        rise = -np.expm1(-ramp)
        return ramp + np.log(rise), self.b * rise / ramp, 1 - rise - rise / ramp


@dataclass(frozen=True, eq=False)
class Coordinates:
    """From the sampler's vector to the model, in the order in which they act.

    By default they are Stan's unconstrained scale for the plain program.
    """

    # The vector gains `left @ right` times itself.
    left: Array = field(default_factory=lambda: np.zeros((0, 0)))
    right: Array = field(default_factory=lambda: np.zeros((0, 0)))
    warps: Mapping[int, Warp] = field(default_factory=dict)  # by position
    guides: Mapping[Unknown, Array] = field(default_factory=dict)  # as in centred_lp.stan
    follow: bool = False  # whether a latent program's noise is moved towards the counts

    def of_kind(self, kind: type[Warp]) -> dict[int, Warp]:
        return {position: warp for position, warp in self.warps.items() if isinstance(warp, kind)}

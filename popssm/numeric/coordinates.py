"""The coordinates in which the tuned program is sampled. They change its speed, not its density."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from popssm.language.operations import Array
from popssm.language.parameters import Unknown


@dataclass(frozen=True, eq=False)
class Coordinates:
    """From the sampler's vector to the model, in the order in which they act.

    By default they are Stan's unconstrained scale for the plain program.
    """

    # The vector gains `left @ right` times itself.
    left: Array = field(default_factory=lambda: np.zeros((0, 0)))
    right: Array = field(default_factory=lambda: np.zeros((0, 0)))
    # At these positions, u becomes a + b sinh(u), with a row of a and b for each.
    tailed: np.ndarray = field(default_factory=lambda: np.zeros(0, int))
    tails: Array = field(default_factory=lambda: np.zeros((0, 2)))
    guides: Mapping[Unknown, Array] = field(default_factory=dict)  # as in centred_lp.stan
    follow: bool = False  # whether a latent program's noise is moved towards the counts

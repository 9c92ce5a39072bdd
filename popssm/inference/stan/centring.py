"""How far each effect is centred, from draws of the warm-up.

Given its sd and its anchor, an effect is taken to have a normal likelihood. Its slope at the draws
then lies on a line, whose steepness says how well the data pin it down, value by value.
"""

from typing import NamedTuple

import numpy as np

from popssm.language.distributions import LogNormal
from popssm.language.operations import Array
from popssm.language.parameters import Effect, Param, Unknown
from popssm.numeric.priors import effect_residuals
from popssm.numeric.scope import Scope, count_draws
from popssm.numeric.transforms import Layout
from popssm.steps.centring import centred_unknowns

# The precision that the data give an effect, over that of its prior.
_FELT, _PINNED = 0.25, 0.5


class Standardised(NamedTuple):
    """The values of an effect, (draw, position)."""

    z: Array
    sd: Array
    carried: Array  # from the year before
    anchor: Array

    def packed(self, guide: Array) -> Array:
        """The inverse of centred_lp.stan."""
        width = self.width(guide)
        slope = guide[0] - guide[1] * self.carried - guide[2] * self.anchor
        return self.z / width - width * self.sd * slope

    def width(self, guide: Array) -> Array:
        return 1 / np.sqrt(1 + self.sd**2 * guide[1])


def standardised(unknown: Unknown, layout: Layout, scope: Scope) -> Standardised:
    sd, anchor = map(scope, centred_unknowns(layout.frame.cycle)[unknown])
    value = scope(unknown)
    with np.errstate(all="ignore"):
        if isinstance(unknown, Effect):
            residual, sd = effect_residuals(unknown, scope)
            parts = residual / sd, sd, value - residual, anchor
        else:
            assert isinstance(unknown, Param)
            value = np.log(value) if isinstance(unknown.prior, LogNormal) else value
            parts = (value - anchor) / sd, sd, np.zeros(1), anchor
    draws = count_draws(scope.values)
    return Standardised(*(layout.flat(unknown, x, draws) for x in parts))


def fitted_guide(unknown: Unknown, draws: Standardised, slopes: Array) -> Array | None:
    """The guide of centred_lp.stan, or None for an effect that the data leave to its prior.

    `slopes` are those of the log density in each z.
    """
    variance, hierarchical = draws.sd**2, not isinstance(unknown, Effect)
    if not (hierarchical or np.isfinite(draws.anchor).all()):  # as for the log of no effort
        return None
    with np.errstate(all="ignore"):
        score, effect = (slopes + draws.z) / draws.sd, draws.carried + draws.sd * draws.z
        # Other terms of the predictor, such as one of abundance, may undo the anchor's moves.
        anchored, alone = (_line(x, score, variance) for x in (effect + draws.anchor, effect))
        usual, large = np.quantile(variance, [0.5, 0.9], 0)
        # Weak data may let the anchor run off to where the line no longer holds.
        coupled = usual * anchored.precision > _PINNED
        coupled &= hierarchical or np.nansum((alone.misfit - anchored.misfit)[coupled]) >= 0
        if hierarchical:  # its mean moves it whatever the data say
            alone = anchored._replace(
                pull=anchored.pull - anchored.precision * draws.anchor.mean(0)
            )
        guide = np.where(coupled, [*anchored[:2], anchored.precision], [*alone[:2], 0 * usual])
        kept = np.isfinite(guide).all(0) & (large * guide[1] > _FELT)
    return np.where(kept, guide, 0) if hierarchical or kept.any() else None


class _Line(NamedTuple):
    pull: Array
    precision: Array
    misfit: Array


def _line(level: Array, score: Array, weights: Array) -> _Line:
    """By weighted least squares, the score as pull - precision * level."""
    weights = weights / (weights + np.median(weights, 0))  # a large sd counts for no more
    weights /= weights.sum(0)
    centre, mean = (weights * level).sum(0), (weights * score).sum(0)
    level, score = level - centre, score - mean
    spread = (weights * level**2).sum(0)
    precision = np.maximum(-(weights * level * score).sum(0) / spread, 0)
    misfit = (weights * (score + precision * level) ** 2).sum(0)
    return _Line(mean + precision * centre, precision, np.log(misfit + 1e-300))

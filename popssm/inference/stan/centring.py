"""How far each effect is centred, from draws of the warm-up.

Given its sd and its anchor, an effect is taken to have a normal likelihood. The precision that
fits the draws best says how well the data pin it down, value by value.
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

_MOST_DRAWS = 400
_LEAST_GAIN = 0.02  # in log density for each draw, or the effect is as good as free
_STRIDES = 4, 2, 1.4


class Standardised(NamedTuple):
    """The values of an effect, (draw, position)."""

    z: Array
    sd: Array
    carried: Array  # from the year before
    anchor: Array

    def packed(self, guide: Array) -> Array:
        """The inverse of centred_lp.stan."""
        width = 1 / np.sqrt(1 + self.sd**2 * guide[1])
        slope = guide[0] - guide[1] * self.carried - guide[2] * self.anchor
        return self.z / width - width * self.sd * slope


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
    return Standardised(*(np.nan_to_num(layout.flat(unknown, x, draws)) for x in parts))


def fitted_guide(unknown: Unknown, draws: Standardised) -> Array | None:
    """The guide of centred_lp.stan, or None for an effect that the data leave to its prior."""
    rows = np.linspace(0, len(draws.z) - 1, min(len(draws.z), _MOST_DRAWS)).astype(int)
    draws = Standardised(*(x[rows] for x in draws))
    # Other terms of the predictor, such as one of abundance, may undo the anchor's moves.
    doubtful = isinstance(unknown, Effect) and np.ptp(draws.anchor, 0).any()
    with np.errstate(all="ignore"):
        fits = [_fitted(draws, coupling) for coupling in ([1, 0] if doubtful else [1])]
    guide, gain = max(fits, key=lambda fit: fit[1].sum())
    guide[:, ~(gain > _LEAST_GAIN)] = 0
    pinned = gain.max(initial=0) > 5 * _LEAST_GAIN or gain.mean() > _LEAST_GAIN
    return guide if pinned or not isinstance(unknown, Effect) else None


def _fitted(draws: Standardised, coupling: float) -> tuple[Array, Array]:
    """The guide, and how much likelier it makes a draw than the prior alone does."""
    z, sd, level = draws.z, draws.sd, draws.carried + coupling * draws.anchor
    variance, mean_level = sd**2, level.mean(0)
    level = level - mean_level

    def profile(precision: Array) -> tuple[Array, Array]:
        steep = 1 + variance * precision
        left = z + sd * precision * level / steep
        pull = (left * sd).sum(0) / (variance / steep).sum(0)
        gain = np.log(steep) - steep * (left - sd * pull / steep) ** 2 + z**2
        return pull, np.nan_to_num(gain.mean(0) / 2, nan=-np.inf)

    # The log-likelihood is concave in the precision, so a shrinking search finds its peak.
    prior = 1 / np.median(variance, 0)
    precision = np.maximum(1 / (sd * z + level).var(0) - prior, 0.25 * prior)
    best = profile(precision)[1]
    for stride in _STRIDES:
        for trial in (precision * stride, precision / stride):
            gain = profile(trial)[1]
            precision, best = np.where(gain > best, trial, precision), np.maximum(gain, best)
    precision = np.where(profile(0 * precision)[1] > best, 0, precision)
    pull, gain = profile(precision)
    guide = np.array([pull + precision * mean_level, precision, coupling * precision])
    usable = np.isfinite(guide).all(0) & np.isfinite(gain)
    return np.where(usable, guide, 0), np.where(usable, gain, 0)

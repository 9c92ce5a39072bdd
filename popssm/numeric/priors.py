"""The unknowns' own distributions: drawing from them, and their log density."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from popssm.language.distributions import normal_log_density
from popssm.language.operations import Array
from popssm.language.parameters import Param, RandomEffect, RandomWalk, Unknown
from popssm.numeric import densities
from popssm.numeric.scope import Frame, Scope, Values

Effect = RandomEffect | RandomWalk


def bounds(unknown: Unknown, scope: Scope) -> tuple[Any, Any]:
    low, high = unknown._bounds
    return -np.inf if low is None else scope(low), np.inf if high is None else scope(high)


def draw_unknowns(
    frame: Frame,
    rng: np.random.Generator,
    draws: int,
    given: Values | None = None,
    unknowns: Iterable[Unknown] | None = None,
) -> dict[str, Array]:
    """Draws from the prior. Values in `given` are kept, and its NaNs are drawn given the rest.

    So a yearly effect that is padded with NaN carries on from its last value.
    """
    values = dict(given or {})
    for unknown in frame.cycle.unknowns if unknowns is None else unknowns:
        kept = values.get(unknown.name, np.full((1, 1, 1, 1), np.nan))
        if not np.isnan(kept).any():
            continue
        scope, size = Scope(frame, values), (draws, *frame.shape(unknown))
        if isinstance(unknown, Effect):
            drawn = effect_from_noise(unknown, scope, rng.standard_normal(size), kept)
        elif isinstance(unknown, Param) and unknown._truncated:
            limits = bounds(unknown, scope)
            drawn = densities.sample_between(unknown.prior, scope, rng, size, *limits)
        else:
            drawn = densities.sample(unknown.prior, scope, rng, size)  # type: ignore[attr-defined]
        values[unknown.name] = np.where(np.isnan(kept), drawn, kept)
    return values


def _recursion(effect: Effect, scope: Scope, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """Each year's effect is `carry` times the last, plus noise with standard deviation `sd`."""
    sd, carry = np.array(np.broadcast_to(scope(effect.sd), shape)), np.zeros(shape)
    if isinstance(effect, RandomWalk):
        carry[..., 1:, :, :] = 1
        sd[..., 1:, :, :] = sd[..., :-1, :, :].copy()  # the step labelled t leads to t + 1
        sd[..., 0, :, :] = 0
    elif effect.ar is not None:
        ar = np.broadcast_to(scope(effect.ar), shape)[..., 1:, :, :]
        carry[..., 1:, :, :] = ar * sd[..., 1:, :, :] / sd[..., :-1, :, :]
        sd[..., 1:, :, :] *= np.sqrt(1 - ar**2)
    return carry, sd


def effect_from_noise(effect: Effect, scope: Scope, noise: Array, kept: Any = np.nan) -> Array:
    """A random effect or walk from standard normal noise, passing through the values `kept`."""
    carry, sd = _recursion(effect, scope, noise.shape)
    value = np.where(np.isnan(kept), sd * noise, kept)
    carry = np.where(np.isnan(kept), carry, 0)
    for t in range(1, noise.shape[-3]):
        value[..., t, :, :] += carry[..., t, :, :] * value[..., t - 1, :, :]
    return value


def effect_residuals(effect: Effect, scope: Scope) -> tuple[Array, Array]:
    """What each year adds to a random effect or walk, and the standard deviation of that."""
    value = scope(effect)
    shape = np.broadcast_shapes(value.shape, scope(effect.sd).shape)
    carry, sd = _recursion(effect, scope, shape)
    return value - np.where(carry == 0, 0, carry * np.roll(value, 1, axis=-3)), sd


def log_prior(unknown: Unknown, scope: Scope) -> Array:
    """The log density of each value, given those it depends on. A NaN value adds nothing."""
    value = scope(unknown)
    with np.errstate(all="ignore"):
        if isinstance(unknown, Effect):
            residual, sd = effect_residuals(unknown, scope)
            density = np.where(sd == 0, 0, normal_log_density(residual, 0, sd))
        else:
            prior = unknown.prior  # type: ignore[attr-defined]
            density = densities.log_density(prior, value, scope)
            if isinstance(unknown, Param) and unknown._truncated:
                low, high = bounds(unknown, scope)
                density = density - densities.log_mass_between(prior, scope, low, high)
                density = np.where((value >= low) & (value <= high), density, -np.inf)
    return np.where(np.isnan(value).any(-2, keepdims=True), 0.0, density)

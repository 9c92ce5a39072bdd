"""The unknowns' own distributions: drawing from them, and their log density."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from popssm.errors import ModelError
from popssm.language.correlated import Correlated
from popssm.language.distribution import Size
from popssm.language.distributions import normal_log_density
from popssm.language.operations import Array
from popssm.language.parameters import Effect, Evaluate, Param, Unknown
from popssm.numeric import densities
from popssm.numeric.scope import Frame, Scope, Values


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
            _check_order(frame, unknown, np.isnan(kept), values)
            drawn = effect_from_noise(unknown, scope, rng.standard_normal(size), kept)
        else:
            drawn = draw_for_year(unknown, scope, None, rng, size)
        values[unknown.name] = np.where(np.isnan(kept), drawn, kept)
    return values


def _check_order(frame: Frame, effect: Effect, blank: np.ndarray, values: Values) -> None:
    """A correlated effect is drawn given the earlier ones, and knows nothing of the later."""
    for later in (x for x in frame.cycle.unknowns if isinstance(x, Correlated)):
        if effect in later._earlier and (blank & ~np.isnan(values.get(later.name, np.nan))).any():
            raise ModelError(
                f"{later.name!r} is given where {effect.name!r} is not, but the two are "
                f"correlated. Give both, or put {later.name!r} first in CorrelatedEffects."
            )


def draw_for_year(
    unknown: Unknown, now: Scope, before: Scope | None, rng: np.random.Generator, size: Size
) -> Array:
    """An unknown from its prior, given the year `before` unless this is the first."""
    if isinstance(unknown, Effect):
        carry, sd = unknown._recursion(now, before)
        carried = carry * before(unknown) if before and np.any(carry) else 0
        return unknown._centre(now) + carried + sd * rng.standard_normal(size)
    assert isinstance(unknown, Param)
    if unknown._truncated:
        return densities.quantile_between(
            unknown.prior, now, rng.random(size), *bounds(unknown, now)
        )
    return densities.sample(unknown.prior, now, rng, size)


def _recursion(effect: Effect, scope: Scope, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """The carry and the sd of the noise, in every year."""

    def during(years: slice) -> Evaluate:
        return lambda expr: np.broadcast_to(scope(expr), shape)[..., years, :, :]

    carry, sd = np.zeros(shape), np.zeros(shape)
    for years, before in [(slice(1), None), (slice(1, None), during(slice(-1)))]:
        carry[..., years, :, :], sd[..., years, :, :] = effect._recursion(during(years), before)
    return carry, sd


def effect_from_noise(
    effect: Effect, scope: Scope, noise: Array, kept: Array | float = np.nan
) -> Array:
    """A random effect or walk from standard normal noise, passing through the values `kept`."""
    carry, sd = _recursion(effect, scope, noise.shape)
    value = np.where(np.isnan(kept), effect._centre(scope) + sd * noise, kept)
    carry = np.where(np.isnan(kept), carry, 0)
    for t in range(1, noise.shape[-3]):
        value[..., t, :, :] += carry[..., t, :, :] * value[..., t - 1, :, :]
    return value


def effect_residuals(effect: Effect, scope: Scope) -> tuple[Array, Array]:
    """What each year adds to a random effect or walk, and the standard deviation of that."""
    value = scope(effect) - effect._centre(scope)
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
        elif isinstance(unknown, Param):
            prior = unknown.prior
            density = densities.log_density(prior, value, scope)
            if unknown._truncated:
                low, high = bounds(unknown, scope)
                density = density - densities.log_mass_between(prior, scope, low, high)
                density = np.where((value >= low) & (value <= high), density, -np.inf)
    blank = np.isnan(value)
    return np.where(blank.any(-2, keepdims=True) if unknown._parts > 1 else blank, 0.0, density)

"""`Fit.correct`: from Stan's continuous approximation to the exact model of whole animals.

The two models differ only in the likelihood of the counts. So weighting each draw of a Kalman fit
by a particle filter's likelihood over the Kalman filter's gives the exact posterior (Vihola, Helske
and Franks 2020), and the same filter supplies a path of whole animals to go with the draw.
"""

import json
import sys
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from tqdm import tqdm

from popssm.errors import DataError, ModelError, unknown
from popssm.inference.particle import pmmh
from popssm.inference.particle.options import (
    check_particles,
    chosen_seed,
    one_of,
    particle_count,
    thread_count,
)
from popssm.methods import CORRECTED, PMMH, Method
from popssm.numeric.kalman.filtering import kalman_log_lik
from popssm.numeric.particles.likelihood import (
    enough_particles,
    estimate,
    explain_loss,
    path_cost,
    run_at,
)
from popssm.numeric.particles.swarm import taken
from popssm.numeric.particles.weights import choose, effective_size, normalised
from popssm.numeric.scope import Values
from popssm.options import shows_progress
from popssm.results.arviz import psis
from popssm.results.details import CorrectionDetails
from popssm.results.posterior import Posterior

# The variance of the log-likelihood to aim for. Noise alone leaves exp(-variance) of the weighted
# draws effective; for a chain, about one is the best trade of mixing against work.
_VARIANCE = {CORRECTED: 0.25, PMMH: 0.8}
_MOST_WORK = {CORRECTED: 6e8, PMMH: 1.5e9}  # see `path_cost`
_FREE_PARTICLES = 1600  # in all chains; fewer would save little beside Python's own overhead
_CORRECTIONS = {"auto": None, "importance": CORRECTED, "pmmh": PMMH}
_MOST_K, _FEWEST_EFFECTIVE, _LEAST_SHARE = 0.7, 100, 0.1


@dataclass(frozen=True)
class Correction:
    """How a fit was carried over to the exact model.

    `effective_size` and `pareto_k` describe the importance weights; a chain has `acceptance`
    instead, and the least effective size in its summary. `shifts` has a row for each row of
    `summary()`: its `approximate` and `exact` means, and the `shift` in exact posterior SDs.
    """

    method: str
    particles: int
    reliable: bool
    effective_size: float
    pareto_k: float | None
    acceptance: float | None
    shifts: pd.DataFrame

    def __repr__(self) -> str:
        check = "" if self.pareto_k is None else f", Pareto k {self.pareto_k:.2f}"
        check += "" if self.acceptance is None else f", acceptance {self.acceptance:.0%}"
        text = f"Corrected by {self.method} with {self.particles:,} particles: effective size "
        text += f"{self.effective_size:,.0f}{check}."
        if len(moved := self.shifts["shift"].dropna()):
            most = moved.abs().idxmax()
            text += f" The largest shift is {moved[most]:+.2f} SD, in {most}."
        return text + ("" if self.reliable else " It is not reliable.")


def correction(fit: Posterior) -> Correction:
    if not isinstance(details := fit.details, CorrectionDetails):
        raise ModelError("Only the result of fit.correct() has this.")
    saved = fit.extras["shifts"]
    shifts = pd.DataFrame(
        {name: saved[name].values for name in ("approximate", "exact", "shift")},
        index=pd.Index(json.loads(saved.attrs["labels"]), name="parameter"),
    )
    return Correction(
        "pmmh" if fit.method.chains else "importance",
        details.particles,
        details.reliable,
        details.effective_size,
        details.pareto_k,
        details.acceptance,
        shifts,
    )


def correct(
    fit: Posterior,
    method: str,
    particles: int | None,
    seed: int | None,
    threads: int | None,
    progress: bool | None,
    options: Mapping[str, Any],
) -> Posterior:
    chosen = _method(fit, method)
    threads, progress = thread_count(threads), shows_progress(progress)
    allowed = pmmh.OPTIONS if chosen.chains else ()
    for name in options.keys() - set(allowed):
        common = ["particles", "seed", "threads", "progress", *allowed]
        raise ModelError(unknown(f"option of correct() for a {chosen.title} fit", name, common))
    lengths = pmmh.Lengths.checked(fit.problem, options) if chosen.chains else None
    # A seeded fit gives a reproducible correction, from a stream of its own.
    seed = chosen_seed(fit.details.seed if seed is None else seed)
    rng, problem, draws = np.random.default_rng([seed, 2]), fit.problem, fit.draws
    values = {name: np.broadcast_to(x, (draws, *x.shape[1:])) for name, x in fit.values.items()}
    if (particles := particle_count(particles)) is None:
        filters = lengths.filters if lengths else draws
        most = int(min(_MOST_WORK[chosen] / (filters * path_cost(problem)), 20_000))
        particles = enough_particles(problem, values, draws, _VARIANCE[chosen], most, rng, threads)
        if lengths:
            particles = max(particles, min(_FREE_PARTICLES // lengths.chains, most))
    check_particles(problem, particles)
    details = CorrectionDetails(seed=seed, particles=particles, started_from=fit.method.name)
    if lengths:
        result = pmmh.sample(fit, values, details, lengths, rng, threads, progress)
    else:
        result = _reweighted(fit, values, details, rng, threads, progress)
    if result is None:
        why = explain_loss(run_at(problem, taken(values, [0]), (1, particles), rng))
        raise DataError(f"The exact model gives the data no chance at the draws of this fit. {why}")
    return replace(result, extras={"shifts": _shifts(fit, result)})


def _method(fit: Posterior, name: str) -> Method:
    asked = _CORRECTIONS[one_of("method", name, tuple(_CORRECTIONS))]
    if not fit.cycle.stages:
        raise ModelError("This model has no stages, so its fit is already exact.")
    if fit.details.prior_only:
        raise ModelError("This fit ignored the data (prior_only), so there is nothing to correct.")
    if fit.method.kalman:
        return asked or CORRECTED
    if asked is CORRECTED:
        raise ModelError(
            f"Only the draws of a 'kalman' fit can be weighted; this one is {fit.method.name!r}. "
            'Use fit.correct(method="pmmh").'
        )
    if not (fit.method.stan or asked):
        raise ModelError(
            f"A {fit.method.name!r} fit is already of the exact model. To run chains from it, use "
            'fit.correct(method="pmmh").'
        )
    return PMMH


def _reweighted(
    fit: Posterior,
    values: Values,
    details: CorrectionDetails,
    rng: np.random.Generator,
    threads: int | None,
    progress: bool,
) -> Posterior | None:
    problem, draws, particles = fit.problem, fit.draws, details.particles
    with tqdm(desc="Correcting", total=draws, file=sys.stderr, disable=not progress) as bar:
        exact = estimate(problem, values, draws, particles, rng, threads, bar.update)
    approximate = kalman_log_lik(problem, values, independent=fit.details.independent_errors)
    possible = np.isfinite(exact.log_lik) & np.isfinite(approximate)
    if not possible.any():
        return None
    log_weights = np.full(draws, -np.inf)
    with np.errstate(invalid="ignore"):
        ratios = (exact.log_lik - approximate)[possible]
    log_weights[possible], k = psis(ratios)
    weights = normalised(log_weights)[0]
    size, k = float(effective_size(weights)), float(k)
    least = max(min(_FEWEST_EFFECTIVE, draws / 2), _LEAST_SHARE * draws)
    reliable = size >= least and not k > _MOST_K
    mixing = fit.summary["ess_bulk"].min() / draws
    details = replace(details, effective_size=size, pareto_k=k if np.isfinite(k) else None)
    details = replace(details, reliable=reliable, ess=size * (float(mixing) if mixing < 1 else 1))
    if not reliable:
        details.cautions.append(
            f"The correction cannot be trusted: its weights leave {size:,.0f} of {draws:,} draws "
            f"effective (at least {least:,.0f} are needed), with a Pareto k of {k:.2f} (at most "
            f"{_MOST_K}). The exact posterior is too far from the approximate one, or "
            f'{particles:,} particles are too few. Use fit.correct(method="pmmh") on the Stan fit.'
        )
    # Systematic resampling keeps the order, so each chain still comes from about one of Stan's.
    paths = exact.paths.take(choose(rng, weights, draws))
    return Posterior(problem, *paths, CORRECTED, details, fit.chains)


def _shifts(before: Posterior, after: Posterior) -> xr.Dataset:
    old, new = before.table(), after.table()
    approximate, exact, sd = old.mean().reindex(new.columns), new.mean(), new.std()
    shift = (exact - approximate) / sd.where(sd > 1e-9 * exact.abs())
    columns = {"approximate": approximate, "exact": exact, "shift": shift}
    return xr.Dataset(
        {name: ("row", column.to_numpy(float)) for name, column in columns.items()},
        attrs={"labels": json.dumps(list(new.columns))},
    )

"""`Fit.correct`: from Stan's continuous approximation to the exact model of whole animals.

The two models differ only in the likelihood of the counts. So weighting each draw of a Kalman fit
by a particle filter's likelihood over the Kalman filter's gives the exact posterior (Vihola, Helske
and Franks 2020), and the same filter supplies a path of whole animals to go with the draw.
"""

import json
import sys
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from tqdm import tqdm

from popssm.errors import DataError, ModelError, unknown
from popssm.inference.fit import watched
from popssm.inference.particle import pmmh
from popssm.inference.particle.options import (
    check_memory,
    chosen_seed,
    one_of,
    particle_count,
    thread_count,
)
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
from popssm.results.arviz import psis
from popssm.results.diagnostics import warn_if_unreliable
from popssm.results.fit import Fit

# The variance of the log-likelihood to aim for. Noise alone leaves exp(-variance) of the weighted
# draws effective; for a chain, about one is the best trade of mixing against work.
_VARIANCE = {"importance": 0.25, "pmmh": 0.8}
_MOST_WORK = {"importance": 6e8, "pmmh": 1.5e9}  # see `path_cost`
_FREE_PARTICLES = 1600  # in all chains; fewer would save little beside Python's own overhead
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


def correction(fit: Fit) -> Correction:
    if "shifts" not in fit._extras:
        raise ModelError("Only the result of fit.correct() has this.")
    saved, details = fit._extras["shifts"], fit.details
    shifts = pd.DataFrame(
        {name: saved[name].values for name in ("approximate", "exact", "shift")},
        index=pd.Index(json.loads(saved.attrs["labels"]), name="parameter"),
    )
    return Correction(
        "pmmh" if fit.method == "pmmh" else "importance",
        details["particles"],
        details["reliable"],
        details["effective_size"],
        details.get("pareto_k"),
        details.get("acceptance"),
        shifts,
    )


def correct(
    fit: Fit,
    method: str,
    *,
    particles: int | None,
    seed: int | None,
    threads: int | None,
    progress: bool | None,
    **options: Any,
) -> Fit:
    method, threads = _method(fit, method), thread_count(threads)
    progress = watched() if progress is None else progress
    allowed = pmmh.OPTIONS if method == "pmmh" else ()
    for name in options.keys() - set(allowed):
        common = ["particles", "seed", "threads", "progress", *allowed]
        raise ModelError(unknown(f"option of correct(method={method!r})", name, common))
    lengths = pmmh.Lengths.checked(fit._problem, options) if method == "pmmh" else None
    # A seeded fit gives a reproducible correction, from a stream of its own.
    seed = chosen_seed(fit.details.get("seed") if seed is None else seed)
    rng, problem, draws = np.random.default_rng([seed, 2]), fit._problem, fit._draws
    values = {name: np.broadcast_to(x, (draws, *x.shape[1:])) for name, x in fit._values.items()}
    if (particles := particle_count(particles)) is None:
        filters = lengths.filters if lengths else draws
        most = int(min(_MOST_WORK[method] / (filters * path_cost(problem)), 20_000))
        particles = enough_particles(problem, values, draws, _VARIANCE[method], most, rng, threads)
        if lengths:
            particles = max(particles, min(_FREE_PARTICLES // lengths.chains, most))
    check_memory(problem, particles)
    details = {"seed": seed, "particles": particles, "started_from": fit.method}
    if lengths:
        result = pmmh.sample(fit, values, particles, lengths, rng, threads, progress)
    else:
        result = _reweighted(fit, values, particles, rng, threads, progress)
    if result is None:
        why = explain_loss(run_at(problem, taken(values, [0]), (1, particles), rng))
        raise DataError(f"The exact model gives the data no chance at the draws of this fit. {why}")
    result.details |= details
    result._extras["shifts"] = _shifts(fit, result)
    warn_if_unreliable(result)
    return result


def _method(fit: Fit, method: str) -> str:
    one_of("method", method, ("auto", "importance", "pmmh"))
    if not fit.model.stages:
        raise ModelError("This model has no stages, so its fit is already exact.")
    if fit.details.get("prior_only"):
        raise ModelError("This fit ignored the data (prior_only), so there is nothing to correct.")
    if fit.method == "kalman":
        return "importance" if method == "auto" else method
    if method == "importance":
        raise ModelError(
            f"Only the draws of a 'kalman' fit can be weighted; this one is {fit.method!r}. "
            'Use fit.correct(method="pmmh").'
        )
    if fit.method != "latent" and method == "auto":
        raise ModelError(
            f"A {fit.method!r} fit is already of the exact model. To run chains from it, use "
            'fit.correct(method="pmmh").'
        )
    return "pmmh"


def _reweighted(
    fit: Fit,
    values: Values,
    particles: int,
    rng: np.random.Generator,
    threads: int | None,
    progress: bool,
) -> Fit | None:
    problem, draws = fit._problem, fit._draws
    with tqdm(desc="Correcting", total=draws, file=sys.stderr, disable=not progress) as bar:
        exact = estimate(problem, values, draws, particles, rng, threads, bar.update)
    independent = bool(fit.details.get("independent_errors"))
    approximate = kalman_log_lik(problem, values, independent=independent)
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
    mixing = fit._summary["ess_bulk"].min() / draws
    details: dict[str, Any] = {
        "effective_size": size,
        "pareto_k": k if np.isfinite(k) else None,
        "reliable": reliable,
        "ess": size * (float(mixing) if mixing < 1 else 1),
    }
    if not reliable:
        details["cautions"] = [
            f"The correction cannot be trusted: its weights leave {size:,.0f} of {draws:,} draws "
            f"effective (at least {least:,.0f} are needed), with a Pareto k of {k:.2f} (at most "
            f"{_MOST_K}). The exact posterior is too far from the approximate one, or "
            f'{particles:,} particles are too few. Use fit.correct(method="pmmh") on the Stan fit.'
        ]
    # Systematic resampling keeps the order, so each chain still comes from about one of Stan's.
    paths = exact.paths.take(choose(rng, weights, draws))
    return Fit._from_draws(
        fit.model, problem, *paths, chains=fit._chains, method="corrected", details=details
    )


def _shifts(before: Fit, after: Fit) -> xr.Dataset:
    old, new = before.table(), after.table()
    approximate, exact, sd = old.mean().reindex(new.columns), new.mean(), new.std()
    shift = (exact - approximate) / sd.where(sd > 1e-9 * exact.abs())
    columns = {"approximate": approximate, "exact": exact, "shift": shift}
    return xr.Dataset(
        {name: ("row", column.to_numpy(float)) for name, column in columns.items()},
        attrs={"labels": json.dumps(list(new.columns))},
    )

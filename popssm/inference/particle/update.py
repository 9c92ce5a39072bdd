"""`Fit.update`: a particle fit carries on from where it stopped."""

from collections import Counter
from dataclasses import fields
from functools import partial
from typing import NoReturn

import numpy as np

from popssm.data.data import Data
from popssm.data.encounters import ARRAYS, DEAD, NEVER, Encounters
from popssm.errors import DataError, ModelError
from popssm.inference.fit import watched
from popssm.inference.particle.fit import Runner
from popssm.inference.particle.options import Options, chosen_seed
from popssm.inference.particle.results import pooled_fit, saved_particles
from popssm.language.operations import Array
from popssm.numeric.likelihood import log_lik_of_rates
from popssm.numeric.marked import marks_log_lik
from popssm.numeric.particles.filtering import counts_in
from popssm.numeric.particles.schedule import path_marks, schedule
from popssm.numeric.particles.swarm import Paths, Swarm
from popssm.numeric.particles.weights import choose
from popssm.numeric.priors import draw_unknowns
from popssm.numeric.problem import Problem
from popssm.numeric.scope import Scope
from popssm.results.diagnostics import warn_if_unreliable
from popssm.results.fit import Fit
from popssm.steps.flows import Covariate

_MOST_COPIES = 50  # of a saved particle; more would add nothing


def update(
    fit: Fit, data: Data, *, seed: int | None, threads: int | None, progress: bool | None
) -> Fit:
    if fit.method != "particle":
        raise ModelError(
            f"Only a fit by method='particle' can be updated; this one is {fit.method!r}. "
            "Fit the model to the new data instead."
        )
    old, new, seed = (
        fit._problem,
        fit.model._problem(data),
        chosen_seed(fit.details["seed"] if seed is None else seed),
    )
    reached = _reached(old)
    _check_past(old, new, reached)
    given = {field.name: fit.details.get(field.name) for field in fields(Options)}
    options = Options.checked(given | {"threads": threads})
    paths, batch, ancestor = saved_particles(fit)
    batches, plan = fit.details["batches"], schedule(new.cycle)
    size = max(2, min(fit.details["particles"], _MOST_COPIES * len(batch)) // batches)
    # The new likelihood of marked animals covers the old years too, so the old one is taken out.
    scope = Scope(old, *paths)
    counted = log_lik_of_rates(old, scope) + np.zeros(len(batch))
    counted += sum(marks_log_lik(old, marks, scope) for marks in path_marks(old.cycle))

    def source(number: int, rng: np.random.Generator) -> Swarm:
        """An old batch goes on from its own particles, so the batches stay independent."""
        own = np.flatnonzero(batch == number)
        with np.errstate(divide="ignore"):
            evidence = fit.details["log_evidence"] + np.log(len(own) * batches / len(batch))
        own = own[np.argsort(ancestor[own], kind="stable")] if len(own) else np.zeros(1, int)
        rows = own[choose(rng, np.full(len(own), 1 / len(own)), size)]
        longer = _lengthened(new, paths.take(rows))
        with np.errstate(all="ignore"):
            longer.values.update(draw_unknowns(new, rng, size, longer.values, plan.held))
        log_weights = evidence + log_lik_of_rates(new, Scope(new, longer.values)) - counted[rows]
        swarm = Swarm.resumed(new, plan, longer, log_weights, reached)
        swarm.ancestors = ancestor[rows]
        return swarm

    rng = np.random.default_rng([seed, len(new.years)])  # not the stream of the first fit
    progress = watched() if progress is None else progress
    runner = Runner(new, options, fit._draws, size, size * batches, progress)
    runner.run([partial(source, number) for number in range(batches)], rng)
    details = fit.details | {"update_seeds": [*fit.details.get("update_seeds", []), seed]}
    result = pooled_fit(fit.model, runner.finished(), fit._draws, details, rng, (fit, reached))
    warn_if_unreliable(result)
    return result


def _reached(problem: Problem) -> int:
    """The position of the last census that any data bear on. Later states were only forecasts."""
    years = [t for t in range(problem.first, problem.last + 1) if counts_in(problem, t)]
    years += [problem.encounters[m].last - problem.years[0] for m in path_marks(problem.cycle)]
    return int(max(years, default=problem.first))


def _lengthened(problem: Problem, paths: Paths) -> Paths:
    def padded(x: Array, years: int) -> Array:
        return np.pad(x, [(0, 0), (0, years - x.shape[1]), (0, 0), (0, 0)], constant_values=np.nan)

    unknowns = problem.cycle.unknowns
    return Paths(
        {u.name: padded(paths.values[u.name], problem.shape(u)[0]) for u in unknowns},
        {slot: padded(x, len(problem.years)) for slot, x in paths.states.items()},
    )


def _refuse(what: str) -> NoReturn:
    raise DataError(
        f"update() takes the same data with later years added, but {what}. "
        "To change the past, fit the model again."
    )


def _check_past(old: Problem, new: Problem, reached: int) -> None:
    span = len(old.years)
    starts = [(int(p.years[0]), int(p.years[p.first])) for p in (old, new)]
    if starts[0] != starts[1] or len(new.years) < span or new.last < reached:
        _refuse(f"these do not cover {old.years[0]}-{old.years[-1]} from the same start")

    def compare(name: str, before: Array, after: Array, fixed: np.ndarray, lag: int = 0) -> None:
        same = (before == after[:span]) | (np.isnan(before) & np.isnan(after[:span]))
        if (differs := (~same & fixed).any(1)).any():
            _refuse(f"{name!r} differs in {old.years[differs.argmax()] - lag}")

    for survey, values in old.observed.items():
        end = np.flatnonzero(~np.isnan(values).all(1)).max(initial=-1)
        end = reached - survey.mid_year if survey in old.cycle.counts else end
        compare(survey.name, values, new.observed[survey], np.arange(span)[:, None] <= end)
    for node, values in old.inputs.items():
        if isinstance(node, Covariate) and node in old.needs:
            after = new.inputs[node][0, :, 0]
            compare(node.name, values[0, :, 0], after, old.needs[node], node.lag)
    for pairs in old.cycle.site_pairs:
        if not np.array_equal(old.inputs[pairs], new.inputs[pairs], equal_nan=True):
            _refuse(f"{pairs.name!r} differs")
    for earlier, estimates in old.estimates.items():
        if not all(map(np.array_equal, estimates, new.estimates[earlier])):
            _refuse(f"{earlier.name!r} differs")
    for marks, found in old.encounters.items():
        was, now = _known_by(found, found.last), _known_by(new.encounters[marks], found.last)
        if years := [key[0] for key in (was - now) + (now - was)]:
            _refuse(f"the animals of {marks.name!r} released in {min(years)} differ")


def _known_by(found: Encounters, end: int) -> Counter[tuple[int, ...]]:
    """The fates as they stood in the year `end`."""
    fates: Counter[tuple[int, ...]] = Counter()
    for row in zip(*(getattr(found, name).tolist() for name in ARRAYS), strict=True):
        released, age, state, fate, year, to_state, n = row
        met = fate != NEVER and year + (fate == DEAD) <= end
        if released < end:
            fates[(released, age, state, *((fate, year, to_state) if met else ()))] += n
    return fates

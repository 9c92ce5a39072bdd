"""`Model.maximize`: maximum likelihood, with the states integrated out by the Kalman filter."""

from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
from scipy.linalg import null_space

from popssm.engines import get_engine
from popssm.errors import EngineError, ModelError, listed, warn
from popssm.inference.cautions import far_from_counts, out_of_range
from popssm.inference.maximum.boundaries import LEVEL, Edges, bounded_coordinates, settle
from popssm.inference.maximum.surface import LogLikelihood, Quadratic, Surface
from popssm.inference.redundancy import is_effect, redundancy
from popssm.inference.refusals import check_steps, check_years, explain_failure, prior_scope, refute
from popssm.inference.starts import candidates, climb, prior_centre
from popssm.language.operations import Array
from popssm.numeric.kalman.filtering import kalman_log_lik
from popssm.numeric.problem import Problem
from popssm.numeric.scope import Scope
from popssm.numeric.transforms import Layout
from popssm.options import checked_seed
from popssm.results.delta import Maximum
from popssm.results.details import SearchDetails
from popssm.results.maximum import MaximumFit
from popssm.results.params import to_values
from popssm.steps.cycle import LifeCycle

_MOST_STARTS = 1000
_CONVERGED = 1e-4  # the most log-likelihood that may seem left to gain
# Eigenvalues of the information, scaled to a unit diagonal: zero, and low enough to look into.
_SINGULAR, _SUSPECT = 1e-7, 1e-4


def maximize(
    problem: Problem, engine: str, starts: Any, seed: int | None, independent: bool
) -> MaximumFit:
    _check_model(problem.cycle)
    chosen, rng = get_engine(engine), np.random.default_rng(checked_seed(seed))
    check_years(problem)
    check_steps(problem)
    independent = independent and bool(problem.cycle.stages)
    layout = Layout(problem)

    # The search takes thousands of single gradients, and CmdStan starts a process for each batch.
    likelihood = LogLikelihood(problem, get_engine("embedded"), independent)
    surface, points = _starting_points(likelihood, layout, problem, starts, rng)
    climbed = (climb(likelihood, point, surface.reach, surface.free) for point in points)
    found = [settle(surface, layout, point) for point in climbed]
    top, edges = _best(found)
    agreeing = sum(abs(other.log_density - top.log_density) < 1e-3 for other, _ in found)
    if chosen.simplex != "ilr" and any(unknown._parts > 1 for unknown in layout.slices):
        chosen = get_engine("embedded")  # an older Stan has other coordinates for a simplex
    if chosen.name != "embedded":
        own = replace(surface, log_densities=LogLikelihood(problem, chosen, independent))
        top = own.ascend(top.point, top.widths)

    maximum, n_params, confounded = _maximum(problem, layout, surface, top, edges)
    values = layout.constrain(top.point[None])
    loglik = problem.log_lik_of_rates(Scope(problem, values))
    if problem.cycle.counts:
        loglik = loglik + kalman_log_lik(problem, values, independent=independent)
    details = SearchDetails(
        engine=chosen.name,
        versions=chosen.versions(),
        seed=checked_seed(seed),
        independent_errors=independent,
        starts=len(found),
        starts_at_maximum=agreeing,
        converged=_converged(top),
    )
    result = MaximumFit(problem, maximum, float(loglik[0]), n_params, likelihood.code, details)
    if result.loglik == -np.inf:
        refute(problem, prior_scope(problem, np.random.default_rng(0)), problem.cycle.state_free)
    doubts = [
        out_of_range(problem, values, {}, False),
        far_from_counts(problem, values, independent),
    ]
    details.cautions.extend([*_cautions(result, confounded), *filter(None, doubts)])
    if details.cautions:
        warn(" ".join(details.cautions))
    return result


def _check_model(cycle: LifeCycle) -> None:
    if effects := [unknown.name for unknown in cycle.unknowns if is_effect(unknown)]:
        raise ModelError(
            f"maximize cannot integrate out random effects, random walks or hierarchical "
            f"parameters, and this model has {listed(effects)}. Use model.fit(data), or put in "
            "their place a covariate, or a Param by year or site whose prior is fixed."
        )
    if not cycle.unknowns or not cycle.evidence:
        lacking = "observations" if cycle.unknowns else "parameters"
        raise ModelError(f"The model has no {lacking}, so there is nothing to maximize.")


def _starting_points(
    likelihood: LogLikelihood,
    layout: Layout,
    problem: Problem,
    starts: Any,
    rng: np.random.Generator,
) -> tuple[Surface, Array]:
    """The user's points, or the prior's centre and the best of some points scattered around it."""
    counted = isinstance(starts, Integral) and not isinstance(starts, bool)
    given = list(starts) if isinstance(starts, list | tuple) else [starts]
    if not (1 <= starts <= _MOST_STARTS if counted else given and all(map(_is_mapping, given))):
        raise ModelError(
            f"starts must be a whole number from 1 to {_MOST_STARTS:,}, or starting values such "
            f"as {{'phi': 0.5}}, or a list of those, not {starts!r}."
        )
    centre, spread = prior_centre(layout, rng)
    own = [] if counted else [_point(layout, centre, params) for params in given]
    wide = centre + spread * rng.standard_normal((4 * starts if counted else 0, len(centre)))
    for count in (40, 2000):
        points = np.array([*own, *candidates(centre, spread, rng, count), *wide])
        log_densities = likelihood(points)[0]
        for number in np.flatnonzero(np.isinf(log_densities[: len(own)])):
            raise ModelError(
                f"The data are impossible at the starting values {given[number]!r}, or one of "
                "those lies on a bound. Start further inside."
            )
        if (possible := np.isfinite(log_densities)).any():
            break
    else:
        raise EngineError(explain_failure(problem, rng))
    points, log_densities = points[possible], log_densities[possible]
    free, bounded = likelihood.touched(points[:40]), bounded_coordinates(layout)
    if not free.any():
        raise ModelError("No parameter changes the likelihood of these data.")
    points[:, ~free] = points[0, ~free]
    chosen = _promising(likelihood, points, log_densities, starts) if counted else range(len(own))
    return Surface(likelihood, free, bounded, np.maximum(spread, 1)), points[list(chosen)]


def _promising(
    likelihood: LogLikelihood, points: Array, log_densities: Array, count: int
) -> list[int]:
    """The first point and the highest, which may all be on one hill, and some across a valley."""
    order = np.argsort(-log_densities)[: 4 * count + 40]
    best, shares = points[order[0]], np.array([0.25, 0.5, 0.75])[:, None, None]
    between = (best + shares * (points[order] - best)).reshape(-1, len(best))
    lowest = likelihood(between)[0].reshape(len(shares), -1).min(0)
    across = order[lowest < log_densities[order] - LEVEL][: count // 3]
    return list(dict.fromkeys([0, order[0], *across, *order]))[:count]


def _is_mapping(params: Any) -> bool:
    return hasattr(params, "items")


def _point(layout: Layout, centre: Array, params: Any) -> Array:
    values = layout.constrain(centre[None])
    for name, value in to_values(layout.frame, params).items():
        values[name] = np.where(np.isnan(value), values[name], value)
    return layout.unconstrain(values)[0]


def _converged(top: Quadratic) -> bool:
    return bool(top.gain < _CONVERGED and np.linalg.eigvalsh(top.information)[0] > -_SUSPECT)


def _best(found: list[tuple[Quadratic, Edges]]) -> tuple[Quadratic, Edges]:
    """The highest true maximum, since a likelihood may also grow for ever as an error shrinks."""
    found = [one for one in found if _converged(one[0])] or found
    highest = max(top.log_density for top, _ in found)
    tied = [one for one in found if one[0].log_density > highest - LEVEL]
    return min(tied, key=lambda one: len(one[1].outward))


def _maximum(
    problem: Problem, layout: Layout, surface: Surface, top: Quadratic, edges: Edges
) -> tuple[Maximum, int, list[list[str]]]:
    """The directions around a maximum, the number of estimable parameters, and confounded sets."""
    size = len(top.widths)
    basis = np.eye(size)
    if len(edges.outward):
        basis = null_space(edges.outward[:, surface.free] / top.widths)
    information = basis.T @ top.information @ basis
    scale = np.maximum(np.abs(np.diag(information)), 1e-4) ** -0.5
    roots, axes = np.linalg.eigh(information * np.outer(scale, scale))
    moves = np.zeros((len(roots), layout.size))
    moves[:, surface.free] = ((basis * scale) @ axes).T * top.widths

    flat, n_params, sets = roots < _SINGULAR, size, []
    if len(edges.outward) or (roots < _SUSPECT).any():
        # The Hessian cannot tell a confounded parameter from one that happens to be on a boundary.
        structure = redundancy(problem, near=top.point)
        n_params, sets = min(size, structure.rank), structure.sets
        flat |= (roots < _SUSPECT) & (np.arange(len(roots)) < size - n_params - len(edges.outward))
    axes = moves[~flat] / np.sqrt(roots[~flat])[:, None]
    maximum = Maximum(layout, top.point, surface.free, surface.reach, axes, moves[flat], *edges)
    return maximum, n_params, sets


def _cautions(result: MaximumFit, confounded: list[list[str]]) -> list[str]:
    found, details, delta = [], result.details, result.delta

    def parameters(status: str) -> list[str]:
        rows = zip(delta.labels, delta.status, strict=True)
        return [label for label, own in rows if own == status and label in delta.parameters]

    if not details.converged:
        found.append(
            "The search did not reach a maximum. The likelihood may grow without limit, or be "
            "highest where a rate leaves its range: bound the parameters, or give other starts=."
        )
    elif details.starts_at_maximum == 1 and details.starts > 2:
        found.append(
            f"Only one of {details.starts} starts reached this maximum, so there may be a "
            f"higher one. Try starts={min(5 * details.starts, _MOST_STARTS)}."
        )
    if names := parameters("boundary"):
        found.append(
            f"The estimate of {listed(names)} is on a boundary, where it has no standard error, "
            "and the other errors take it as known. profile() gives an interval."
        )
    flat = parameters("flat")
    for names in confounded:
        if set(names) & set(flat):
            found.append(
                f"The Hessian is singular: {listed(names)} are confounded, so their estimates are "
                "one of many that fit equally well, and have no standard errors."
            )
    if names := [x for x in flat if not any(x in names for names in confounded)]:
        found.append(
            f"The Hessian is singular in {listed(names)}, which have no standard errors: the data "
            "are too sparse for them, or a rate that they set is on a boundary."
        )
    if names := parameters("no data"):
        found.append(f"No data bear on {listed(names)}, so there is no estimate.")
    return found

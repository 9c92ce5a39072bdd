"""Where to start the chains, and a first guess at the posterior's shape.

Stan's default starts, between -2 and 2, suit neither five animals nor five million. Here the
search begins near the prior's centre, climbs to a mode, and measures the curvature there.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from popssm.inference.reach import reaching
from popssm.language.distribution import Distribution
from popssm.language.node import Node, find
from popssm.language.operations import Array
from popssm.language.parameters import Param, Unknown
from popssm.numeric.priors import draw_unknowns
from popssm.numeric.problem import Problem
from popssm.numeric.scope import Values
from popssm.numeric.transforms import Layout
from popssm.steps.flows import Flow

# Log densities (n,) and gradients (n, k) at points (n, k).
LogDensity = Callable[[Array], tuple[Array, Array]]

LARGEST_DENSE = 200  # parameters; past this a dense metric costs more than it saves
_CLIMBS, _WIDE_CLIMBS = 3, (6, 18)
_STEEPEST = 1e140
_VAGUE = 10.0  # a spread of logs or logits
_NEAR_BEST = 8.0  # modes within this log density of the best also get chains


@dataclass(frozen=True)
class Start:
    points: Array  # one for each chain
    inv_metric: Array  # a matrix, or its diagonal for a large model


def prior_centre(layout: Layout, rng: np.random.Generator) -> tuple[Array, Array]:
    """The prior's median and spread on the unconstrained scale."""
    points, vague = _prior_points(layout, rng, 101)
    low, centre, high = np.quantile(points, [0.25, 0.5, 0.75], axis=0)
    spread = np.maximum(high - low, 1e-12) / 1.35
    centre[vague | (np.abs(centre) < 0.4 * spread)] = 0  # within the error of the median
    return centre, np.where(vague, _VAGUE, spread)


def _prior_points(layout: Layout, rng: np.random.Generator, count: int) -> tuple[Array, np.ndarray]:
    """Draws from the prior, and the coordinates whose own priors were too vague to draw from.

    InvGamma(0.001, 0.001) overflows half the time, which would spoil all that depends on it.
    """
    values: dict[str, Array] = {}
    vague = np.zeros(layout.size, bool)
    for unknown, place in layout.slices.items():
        with np.errstate(all="ignore"):
            values = draw_unknowns(layout.frame, rng, count, values, [unknown])
        if unknown._bounds == (None, None):
            continue
        own = Layout(layout.frame, [unknown])
        points = np.clip(np.nan_to_num(own.unconstrain(values)), -1e30, 1e30)
        vague[place] = np.ptp(np.quantile(points, [0.25, 0.75], axis=0), axis=0) > 1.35 * _VAGUE
        if vague[place].any():
            points = np.where(vague[place], 2 * rng.standard_normal(points.shape), points)
            values[unknown.name] = own.constrain(points, values)[unknown.name]
    return np.clip(np.nan_to_num(layout.unconstrain(values)), -1e30, 1e30), vague


def candidates(centre: Array, spread: Array, rng: np.random.Generator, count: int) -> Array:
    """The centre, then points ever further from it, and some as Stan would pick them."""
    reach = np.geomspace(0.02, 1.5, count)[:, None]
    narrow = np.where(np.arange(count)[:, None] % 2, spread, np.minimum(spread, 1))
    points = centre + reach * narrow * rng.standard_normal((count, len(centre)))
    points[0], points[3::8] = centre, rng.uniform(-1, 1, points[3::8].shape)
    return points


def find_start(
    density: LogDensity,
    problem: Problem,
    layout: Layout,
    noise: Mapping[Flow, Param] | None,
    held: np.ndarray,
    chains: int,
    rng: np.random.Generator,
) -> Start | None:
    """Starts around the best modes found, or None if no point has a finite density."""
    centre, spread = prior_centre(layout, rng)
    for points in ever_wider(problem, layout, noise, centre, spread, rng):
        log_densities = _log_densities(density, points)
        if np.isfinite(log_densities).any():
            break
    else:
        return None
    best = [i for i in np.argsort(-log_densities)[: _CLIMBS - 1] if np.isfinite(log_densities[i])]
    best += [0] * bool(np.isfinite(log_densities[0]) and 0 not in best)
    groups = _groups(layout)
    tops = [climb(density, points[i], spread, ~held, groups=groups) for i in best]
    modes = _best_first(density, np.array(tops))
    inv_metric = _laplace(density, modes[0], spread, held, groups)
    if len(others := _other_modes(density, layout, modes[0], inv_metric, spread, held, rng)):
        # The chains are shared out among the distinct ones first.
        modes = _best_first(density, np.vstack([modes[0], others]))
        inv_metric = _laplace(density, modes[0], spread, held, groups)
    starts = [_near(density, modes[i % len(modes)], inv_metric, rng) for i in range(chains)]
    return Start(np.array(starts), inv_metric)


def start_among(density: LogDensity, layout: Layout, pilot: Values, chains: int) -> Start | None:
    """Starts from the draws of an approximate fit."""
    points = np.nan_to_num(layout.unconstrain(pilot), posinf=30, neginf=-30)
    tried = points[np.linspace(0, len(points) - 1, 5 * chains).astype(int)]
    if not len(tried := tried[np.isfinite(_log_densities(density, tried))]):
        return None
    variance = points.var(0) + 1e-12
    covariance = 0.9 * np.atleast_2d(np.cov(points.T)) + 0.1 * np.diag(variance)
    chosen = tried[np.linspace(0, len(tried) - 1, chains).astype(int)]
    return Start(chosen, covariance if layout.size <= LARGEST_DENSE else variance)


def ever_wider(
    problem: Problem,
    layout: Layout,
    noise: Mapping[Flow, Param] | None,
    centre: Array,
    spread: Array,
    rng: np.random.Generator,
) -> Iterator[Array]:
    """Batches of points to try in turn, until the data are possible at one."""
    yield candidates(centre, spread, rng, 40)
    if noise is not None:  # or else the program moves its noise itself
        far = candidates(centre, spread, rng, 1000)
        yield from reaching(problem, layout, noise, far, spread, rng)


def _best_first(density: LogDensity, modes: Array) -> Array:
    log_densities = _log_densities(density, modes)
    order = np.argsort(-log_densities)
    return modes[order[log_densities[order] > log_densities.max() - _NEAR_BEST]]


def _other_modes(
    density: LogDensity,
    layout: Layout,
    mode: Array,
    inv_metric: Array,
    spread: Array,
    held: np.ndarray,
    rng: np.random.Generator,
) -> Array:
    """Hills that a valley parts from a mode, from climbs that begin all over the priors.

    A few show whether the surface is rugged, and only then are more made.
    """
    unknowns = layout.frame.cycle.unknowns
    wide = layout.mask(x for x in unknowns if isinstance(x, Param) and "year" not in x.by) & ~held
    if not wide.any() or layout.size > LARGEST_DENSE:
        return np.empty((0, layout.size))
    prior = np.sort(_prior_points(layout, rng, 400)[0], axis=0)
    prior = prior.clip(prior[200] - 2.5 * spread, prior[200] + 2.5 * spread)
    found, widths = [mode], np.sqrt(inv_metric.diagonal())

    def is_known(point: Array) -> bool:
        return any((np.abs(point - other) < widths)[~held].all() for other in found)

    for count in _WIDE_CLIMBS:
        # A Latin hypercube: each parameter starts once in every slice of its prior.
        slices = np.tile(
            ((np.arange(count) + 0.5) * len(prior) / count).astype(int), (len(mode), 1)
        )
        starts = np.take_along_axis(prior, rng.permuted(slices, axis=1).T, 0)
        starts = np.where(wide, starts, mode)
        for start in starts[np.isfinite(_log_densities(density, starts))]:
            top = climb(density, start, spread, ~held, arrived=is_known)
            if all(_parted(density, top, other, widths) for other in found):
                found.append(top)
        if len(found) == 1:
            break
    return np.array(found[1:]).reshape(-1, layout.size)


def _parted(density: LogDensity, a: Array, b: Array, widths: Array) -> bool:
    if (np.abs(a - b) < widths).all():
        return False
    levels = _log_densities(density, a + np.linspace(0, 1, 9)[:, None] * (b - a))
    return bool(levels.min() < min(levels[0], levels[-1]) - 1)


def scale_parameters(layout: Layout, laws: list[Distribution]) -> np.ndarray:
    """A mask of the parameters that set the spread of these laws, or of other unknowns.

    The joint density can grow without limit as one of them shrinks, so they do not climb.
    """
    roots: list[Node] = []
    for unknown in layout.slices:
        if isinstance(unknown, Param):
            laws = [*laws, unknown.prior]
        else:
            roots += unknown._children
    for law in laws:
        roots += [
            arg for arg, name in zip(law._args, law._rules, strict=False) if name in law._spread
        ]
    return layout.mask(find(Unknown, roots))


def is_usable(slopes: Array) -> np.ndarray:
    """A steeper slope comes of a chance of zero that Stan has floored, and its square overflows."""
    return np.asarray((np.abs(slopes) < _STEEPEST).all(-1))


def _log_densities(density: LogDensity, points: Array) -> Array:
    log_densities, slopes = density(points)
    return np.where(is_usable(slopes), log_densities, -np.inf)


def climb(
    density: LogDensity,
    point: Array,
    spread: Array,
    free: np.ndarray,
    rounds: int = 3,
    arrived: Callable[[Array], bool] = lambda point: False,
    widths: Array | None = None,
    groups: np.ndarray | None = None,
) -> Array:
    """L-BFGS on the free coordinates, in units of `widths` or of the curvature at each restart."""
    from scipy.optimize import minimize

    point = point.copy()

    def moved(x: Array, scale: Array) -> Array:
        trial = point.copy()
        trial[free] += scale * x
        return trial

    def descent(x: Array, scale: Array) -> tuple[float, Array]:
        (log_density,), (slope,) = density(moved(x, scale)[None])
        if not (np.isfinite(log_density) and is_usable(slope)):
            return 1e6, np.zeros_like(x)
        # On a log scale when far off, since an exploding population gives densities like -1e50.
        excess = (level - log_density) / width
        return width * np.arcsinh(excess), -scale * slope[free] / np.hypot(1, excess)

    def stop(x: Array) -> None:
        if arrived(moved(x, scale)):
            raise StopIteration

    for _ in range(rounds if free.any() else 0):
        log_density = density(point[None])[0][0]
        level, width = (0.0 if log_density < -1e6 else log_density), 1e3
        scale = (_widths(density, point, spread, groups) if widths is None else widths)[free]
        if log_density < -1e6:
            scale = np.minimum(scale * np.sqrt(-log_density / width), spread[free])
        options = {"maxiter": 150, "ftol": 1e-7}
        found = minimize(
            descent, 0 * scale, (scale,), "L-BFGS-B", jac=True, callback=stop, options=options
        )
        point[free] += scale * found.x
        if arrived(point) or density(point[None])[0][0] - log_density < 0.5:
            break
    return point


def _groups(layout: Layout) -> np.ndarray:
    """A number for each coordinate. Many levels share one, as each has its own records."""
    groups = np.arange(layout.size)
    for unknown, place in layout.slices.items():
        if unknown._factors and place.stop - place.start > LARGEST_DENSE:
            groups[place] = place.start
    return np.unique(groups, return_inverse=True)[1]


def _widths(density: LogDensity, point: Array, spread: Array, groups: np.ndarray | None) -> Array:
    """How far each coordinate can move alone before the density falls off."""
    steps, each = 1e-5 * spread, np.arange(len(point))
    groups = each if groups is None else groups
    if (count := groups.max(initial=-1) + 1) > 10 * LARGEST_DENSE:
        return spread
    with np.errstate(all="ignore"):
        slopes = density(np.vstack([point, point + steps * (groups == each[:count, None])]))[1]
        curvature = np.nan_to_num(np.abs(slopes[1 + groups, each] - slopes[0]) / steps)
    return 1 / np.sqrt(np.maximum(curvature, spread**-2.0))


def _laplace(
    density: LogDensity, mode: Array, spread: Array, held: np.ndarray, groups: np.ndarray
) -> Array:
    widths = _widths(density, mode, spread, groups)
    widths[held] = np.minimum(widths[held], 0.5)
    if len(mode) > LARGEST_DENSE:
        return widths**2
    steps = np.diag(1e-2 * widths)
    with np.errstate(all="ignore"):
        hessian = (density(mode - steps)[1] - density(mode + steps)[1]) * widths / 2e-2
    hessian = np.nan_to_num(hessian + hessian.T, posinf=0, neginf=0) / 2
    hessian[held] = hessian[:, held] = 0
    np.fill_diagonal(hessian, 1)
    roots, axes = np.linalg.eigh(hessian)
    # No direction may be wider than the prior.
    floor = np.square(axes.T) @ np.square(widths / spread) / 2
    return (axes / np.maximum(np.abs(roots), floor)) @ axes.T * np.outer(widths, widths)


def _near(density: LogDensity, mode: Array, inv_metric: Array, rng: np.random.Generator) -> Array:
    """A draw from the normal approximation, pulled in until its density is believable."""
    noise = rng.standard_normal(len(mode))
    shift = (
        np.linalg.cholesky(inv_metric) @ noise if inv_metric.ndim == 2 else noise * inv_metric**0.5
    )
    points = mode + np.append(1.5 * 0.6 ** np.arange(12), 0)[:, None] * shift
    log_densities = _log_densities(density, points)
    return points[np.argmax(log_densities >= log_densities[-1] - 2 * len(mode) - 10)]

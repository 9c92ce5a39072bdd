"""The sampler's guess at the posterior's covariance, from draws and the gradients at them.

For a normal posterior, the S with S Cov(gradients) S = Cov(draws) is the covariance itself, as
soon as there are more draws than parameters.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from popssm.language.operations import Array

_PRIOR_DRAWS = 5  # the weight of the last guess
_SEARCHED, _MOST_RANK, _MOST_DRAWS = 60, 48, 600
_STANDS_OUT = 3.0  # a ratio of variances


@dataclass(frozen=True, eq=False)
class Metric:
    """A matrix; or for a large model, variances and a few axes that are wider or narrower."""

    scales: Array
    axes: Array = field(default_factory=lambda: np.zeros((0, 0)))  # rows, in units of the sds
    widths: Array = field(default_factory=lambda: np.zeros(0))
    strides: Array | float = 1.0  # multiply the variances, once the axes are straightened

    @property
    def for_stan(self) -> Array:
        return self.scales * self.strides

    @property
    def dense(self) -> bool:
        return self.scales.ndim == 2

    def factors(self) -> tuple[Array, Array]:
        """Stan has no such metric, so the program adds left @ right @ x to its vector x."""
        if not len(self.widths):
            return np.zeros((len(self.scales), 0)), np.zeros((0, len(self.scales)))
        sd = np.sqrt(self.scales)
        return (self.axes * sd).T * (self.widths - 1), self.axes / sd

    def packed(self, points: Array) -> Array:
        """The vectors that the program turns into some points."""
        left, right = self.factors()
        return points - (points @ right.T / self.widths) @ left.T

    def stretched(self, ratios: Array) -> "Metric":
        """For coordinates whose units have changed."""
        factor = np.outer(ratios, ratios) if self.dense else ratios**2
        return replace(self, scales=self.scales * factor)


def learn_metric(points: Array, slopes: Array, current: Metric) -> Metric:
    """Shrunk a little towards the current one.

    A large model keeps the plain variances, with which trajectories are long enough to cross the
    ridges that its few axes do not straighten.
    """
    points, slopes = points - points.mean(0), slopes - slopes.mean(0)
    if current.dense:
        root = np.linalg.cholesky(current.scales)
        learnt = root @ _balanced(np.linalg.solve(root, points.T), root.T @ slopes.T) @ root.T
        return Metric((learnt + learnt.T) / 2)
    variances = np.square(points).sum(0) + _PRIOR_DRAWS * current.scales
    variances /= len(points) + _PRIOR_DRAWS
    rows = np.linspace(0, len(points) - 1, min(len(points), _MOST_DRAWS)).astype(int)
    x, g = points[rows] / np.sqrt(variances), slopes[rows] * np.sqrt(variances)
    basis = np.linalg.qr(np.hstack([_main_axes(x), _main_axes(g)]))[0].T
    ratios, axes = np.linalg.eigh(_balanced(basis @ x.T, basis @ g.T))
    size = np.abs(np.log(np.maximum(ratios, 1e-300)))
    kept = [i for i in np.argsort(-size)[:_MOST_RANK] if size[i] > np.log(_STANDS_OUT)]
    metric = Metric(variances, axes[:, kept].T @ basis, np.sqrt(ratios[kept]))
    strides = (metric.packed(points).var(0) + 1e-300) / (points.var(0) + 1e-300)
    return replace(metric, strides=strides)


def _main_axes(rows: Array) -> Array:
    return rows.T @ np.linalg.eigh(rows @ rows.T)[1][:, -min(_SEARCHED, len(rows) // 4) :]


def _balanced(x: Array, g: Array) -> Array:
    """From draws and gradients in columns, in units where both should be standard."""
    spread, steepness = (y @ y.T + _PRIOR_DRAWS * np.eye(len(y)) for y in (x, g))
    half, inverse_half = _power(steepness, 0.5), _power(steepness, -0.5)
    return inverse_half @ _power(half @ spread @ half, 0.5) @ inverse_half


def _power(matrix: Array, exponent: float) -> Array:
    roots, axes = np.linalg.eigh(matrix)
    return (axes * np.maximum(roots, roots.max() * 1e-14) ** exponent) @ axes.T


def widen_tails(metric: Metric, points: Array) -> Metric:
    """Longer strides along each coordinate whose draws spread further than the metric expects.

    That is the mark of a long tail, as on the logit of a survival near one or the log of a small
    SD, and such a coordinate mixes worst. The cap keeps the step size from falling far.
    """
    if not metric.dense:
        return metric
    excess = np.nan_to_num(points.var(0) - 1.4 * np.diag(metric.scales), posinf=0)
    conditional = 1 / np.diag(np.linalg.inv(metric.scales))
    return Metric(metric.scales + np.diag(np.clip(excess, 0, 2 * conditional)))


def has_settled(old: Metric, new: Metric) -> bool:
    """Whether the metric has kept its widths: most within a fifth, and all within a factor of 2."""
    if old.dense:
        ratios = np.linalg.eigvals(np.linalg.solve(old.scales, new.scales)).real
    else:
        ratios = new.scales / old.scales
    changes = np.abs(np.log(np.maximum(ratios, 1e-300))) / 2
    return bool(np.sqrt(np.mean(changes**2)) < np.log(1.2) and changes.max() < np.log(2))

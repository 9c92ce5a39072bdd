"""Records against what a model expects of them: replicates, and residuals by year.

The value behind a lower limit is drawn from the tail above it, so that the records are complete
(Gelman et al. 2005). Everything is summed over a few rows at a time.
"""

from collections import defaultdict
from collections.abc import Callable

import numpy as np

from popssm.language.distribution import Distribution
from popssm.language.operations import Array
from popssm.likelihood import Replicated
from popssm.numeric import densities
from popssm.numeric.scope import Scope
from popssm.observations.recorded import Recorded, on_scale
from popssm.observations.statistics import binomial_tails

_MOST_BINS = 25
_AMPLE = 100.0  # a variance at which no cell is pooled with its neighbours


def replicated(
    law: Distribution,
    found: Recorded,
    scope: Scope,
    draws: int,
    rng: np.random.Generator,
    prior: bool,
) -> Replicated:
    """The picture is a histogram. Under the `prior`, limits are not filled in but imposed."""
    edges, years = _edges(found.values, law._discrete), np.array(found.years)
    sums: dict[str, Array] = defaultdict(lambda: np.zeros(1))
    for _, some in found.batches(2 * draws):
        real, new = some.values, some.drawn(law, scope, draws, rng)
        shown = np.where(some.censored, np.minimum(new, real), new) if prior else new
        real = real if prior else some.completed(law, scope, draws, rng)
        both = np.stack(np.broadcast_arrays(real, shown))
        centred = both - found.values.mean()
        parts = {"first": centred.sum(-1), "second": np.square(centred).sum(-1)}
        parts |= {"zeros": (both == 0).sum(-1), "bins": _histograms(both, edges)}
        if not prior:
            residual, variance = some.residuals(law, scope, both)
            z = np.where(residual == 0, 0, residual / np.sqrt(variance))
            within = np.equal.outer(some.rows.year, years).astype(float)
            parts |= {"z2": np.square(z).sum(-1), "z3": (z * z * z).sum(-1)}
            parts |= {"by year": residual @ within, "variances": variance @ within}
            parts["varied"] = (variance > 0).sum(-1)
            sums["largest"] = np.maximum(sums["largest"], np.abs(z).max(-1))
        sums |= {name: sums[name] + part for name, part in parts.items()}
    n, binary = len(found), _is_binary(law, found, scope)
    if prior:
        mean = sums["first"] / n
        statistics = {"mean": mean + found.values.mean()}
        if n > 1 and not binary:
            statistics["sd"] = np.sqrt(np.maximum(sums["second"] / n - mean**2, 0))
    else:
        totals = np.where(sums["by year"] == 0, 0, sums["by year"] ** 2 / sums["variances"])
        statistics = {"yearly totals" if len(years) > 1 else "total": totals.sum(-1)}
        if not binary:
            statistics["dispersion"] = sums["z2"] / np.maximum(sums["varied"], 1)
        statistics["largest residual"] = sums["largest"]
        if not law._discrete:
            statistics["skewness"] = sums["z3"] / n
    if (law._discrete or law._atom) and not binary and sums["zeros"].any():
        statistics["zeros"] = np.where(np.isnan(sums["first"]), np.nan, sums["zeros"] / n)
    bins = np.where(np.isnan(sums["first"])[..., None], np.nan, sums["bins"])
    observed = _histograms(found.values, edges)
    if found.censored.any() and not prior and np.isfinite(bins[0]).any():
        observed = np.nanmedian(bins[0], 0)
    middles = (edges[:-1] + edges[1:]) / 2
    return Replicated(statistics, "records by value", None, observed, bins[1], middles)


def by_year(law: Distribution, found: Recorded, scope: Scope, years: np.ndarray) -> list[Array]:
    """Each year's mean value, what each draw expects of it, and the chances of less and of more.

    Counts are judged by their total, and other values by the sum of their normal scores.
    """
    from scipy import special

    def parts(some: Recorded) -> list[Array]:
        values = some.completed(law, scope, scope.draws, rng)
        if law._discrete:
            residual, variance = some.residuals(law, scope, values)
            return [values, values - residual, residual, variance]
        at = densities.located(law, values[..., None, None], some.scope(scope))
        mean, below, above = (x[..., 0, 0] for x in at)
        tail = np.maximum(np.minimum(below, above), np.finfo(float).tiny)
        return [values, mean, np.sign(above - below) * special.ndtri(tail), np.ones(1)]

    rng = np.random.default_rng(0)
    (total, mean, score, variance), n = _yearly_sums(found, scope.draws, years, parts)
    with np.errstate(all="ignore"):
        z = score / np.sqrt(variance)
        tails = _count_tails(total, mean, variance) if law._discrete else special.ndtr([z, -z])
    return [total.mean(0) / n, mean / n, *tails]


def yearly_means(
    law: Distribution, found: Recorded, scope: Scope, years: np.ndarray, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """Those of the records, by year; and by draw too, those expected and those of replicates."""

    def parts(some: Recorded) -> list[Array]:
        real, new = (f(law, scope, scope.draws, rng) for f in (some.completed, some.drawn))
        return [real, densities.mean_of(law, some.scope(scope))[..., 0, 0], new]

    sums, n = _yearly_sums(found, scope.draws, years, parts)
    real, expected, new = sums / n
    return real.mean(0), expected, new


def _yearly_sums(
    found: Recorded, draws: int, years: np.ndarray, parts: Callable[[Recorded], list[Array]]
) -> tuple[Array, Array]:
    """Sums (part, draw, year), and the number of rows in each year, with NaN for none."""
    sums = np.zeros(1)
    for _, some in found.batches(4 * draws):
        values = np.stack(np.broadcast_arrays(*parts(some)))
        sums = sums + np.stack([values[..., some.rows.year == x].sum(-1) for x in years], -1)
    n = np.bincount(found.rows.year - years[0], minlength=len(years))
    return sums, np.where(n > 0, n, np.nan)


def pooled_errors(law: Distribution, found: Recorded, scope: Scope) -> tuple[Array, Array]:
    """The sums of the errors and of their variances, over the rows that have one distribution."""
    pooled = found.by_rate(np.zeros(len(found)), found.rows.year)
    distinct, kind, n = pooled
    values = on_scale(law, found.values)
    residual, variance = distinct.residuals(law, scope, distinct.values)
    return n * residual + pooled.totals(values - on_scale(law, distinct.values)[kind]), n * variance


def count_errors(law: Distribution, found: Recorded, scope: Scope) -> tuple[Array, Array]:
    """Each row is a cell, as in Pearson's statistic. Rows of 0 and 1 show a spread only in sums.

    The order of the file plays no part, as it may follow the values.
    """
    if _is_binary(law, found, scope):
        return pooled_errors(law, found, scope)
    residual, variance = found.residuals(law, scope, found.values)
    varied = variance[0] > 0
    errors = residual[:, varied] * np.sqrt(_AMPLE / variance[0, varied])
    return errors, np.full((1, varied.sum()), _AMPLE)


def _count_tails(total: Array, mean: Array, variance: Array) -> Array:
    """Those of the binomial or the negative binomial that has these moments."""
    from scipy.special import betainc

    p, size = mean / variance, mean**2 / (variance - mean)

    def split(k: Array) -> Array:
        """The chances of fewer than k, and of k or more."""
        less, more = betainc(size, np.maximum(k, 1), p), betainc(np.maximum(k, 1), size, 1 - p)
        return np.stack([np.where(k == 0, 0, less), np.where(k == 0, 1, more)])

    wide = (split(total) + split(total + 1)) / 2
    return np.where(p < 1 - 1e-9, wide, binomial_tails(total, mean, variance))


def _is_binary(law: Distribution, found: Recorded, scope: Scope) -> bool:
    """Whether only 0 and 1 can occur, so that the mean says everything."""
    top = law._support[1]
    return law._discrete and top is not None and bool((found.known(top, scope) <= 1).all())


def _edges(values: Array, discrete: bool) -> Array:
    """Of bins that cover the records. Counts have bins of whole numbers, from near zero if near."""
    low, high = values.min(), values.max()
    if not discrete:
        bins = int(np.clip(np.sqrt(len(values)), 3, _MOST_BINS))
        return np.linspace(low, high, bins + 1) if high > low else low + np.array([-0.5, 0.5])
    low = 0 if low <= max(high - low, 3) else low - 1
    width = np.ceil((high + 2 - low) / _MOST_BINS)
    return np.arange(low, high + 1 + width + (high > 1), width) - 0.5


def _histograms(values: Array, edges: Array) -> Array:
    """Along the last axis. Values beyond the edges are in no bin."""
    size, lines = len(edges) + 1, values.reshape(-1, values.shape[-1])
    bins = np.searchsorted(edges, lines) + (lines == edges[0])
    counts = np.bincount(
        (bins + size * np.arange(len(lines))[:, None]).ravel(), None, size * len(lines)
    )
    return counts.reshape(*values.shape[:-1], size)[..., 1:-1].astype(float)

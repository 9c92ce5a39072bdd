"""The exact posterior of a case, by simulating from the prior. It uses nothing of popssm's.

It serves where the counts say little. Abundance then has a long tail, which the forward algorithm
would cut off at any bound that it can afford.
"""

import numpy as np
from scipy import special

from benchmarks.truth.cases import Case, stepped, survey_law

_BATCH, _LEAST_SHARE, _EFFECTIVE = 100_000, 0.02, 50_000
_MOST = 10**12  # animals, which keeps a runaway population within NumPy's integers


def simulated_posterior(case: Case) -> dict[str, np.ndarray] | None:
    """As `forward.posterior`, or None if too few simulated populations suit the counts."""
    rng, sums, squares = np.random.default_rng([case.seed, 79]), 0.0, 0.0
    log_weights, values = _batch(case, rng)
    if not np.isfinite(top := log_weights.max()):
        return None
    first = special.softmax(log_weights)
    if (effective := 1 / (first @ first)) < _LEAST_SHARE * _BATCH:
        return None
    for batch in range(int(np.ceil(_EFFECTIVE / effective))):
        if batch:
            log_weights, values = _batch(case, rng)
        weights = np.exp(log_weights - top)
        sums += np.vstack([np.ones(_BATCH), values]) @ weights
        squares += values**2 @ weights
    total, *rest = np.asarray(sums)
    mean = np.array(rest) / total
    moments = np.array([mean, np.sqrt(np.maximum(squares / total - mean**2, 0))])
    found = dict(zip(case.priors, moments.T, strict=False))
    return found | {"N": moments[:, len(case.priors) :].reshape(2, -1, case.stages)}


def _batch(case: Case, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Log weights, and a row for each parameter and then for each year and stage."""
    drawn = {name: prior.rvs(_BATCH, random_state=rng) for name, prior in case.priors.items()}
    rates, shape = case.rates | drawn, (case.stages, _BATCH)
    sizes = [rng.poisson(case.size * np.c_[list(case.shares)], shape)]
    if case.vague:
        sizes = [np.rint(rng.uniform(0, case.vague_limit, shape)).astype(int)]
    for catch in case.catch[:-1]:
        sizes.append(np.minimum(stepped(case, rates, sizes[-1], catch, rng), _MOST))
    log_weights = np.zeros(_BATCH)
    for count, own in zip(case.counts, sizes, strict=True):
        if not np.isnan(count):
            law = survey_law(case, own[-1] if case.adults_only else own.sum(0), rates["error"])
            log_weights += law.logpmf(count) if hasattr(law.dist, "pmf") else law.logpdf(count)
    return log_weights, np.vstack([*drawn.values(), *sizes])

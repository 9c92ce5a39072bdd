"""The exact posterior of a case, by the forward-backward algorithm. It uses nothing of popssm's.

The parameters are integrated by importance sampling on scrambled Sobol points, which are added
until two independent halves agree.
"""

from functools import lru_cache

import numpy as np
from scipy import fft, optimize, special, stats

from benchmarks.truth.cases import Case, survey_law

CERTAIN = 0.05  # an SD, in animals, below which a number is known, and errors are in this unit
_TAILS, _AGREE, _AT_BOUND = 5, 0.04, 1e-4  # degrees of freedom; posterior SDs; a probability


@lru_cache(maxsize=8)
def _ways(size: int) -> np.ndarray:
    n, k = np.ogrid[:size, :size]
    with np.errstate(divide="ignore"):
        return np.log(special.comb(n, k))


def _thinned(size: int, p: float) -> np.ndarray:
    """The chance that k of n remain, as [n, k]."""
    n, k = np.ogrid[:size, :size]
    return np.exp(_ways(size) + special.xlogy(k, p) + special.xlog1py(np.maximum(n - k, 0), -p))


def _poisson(k: np.ndarray, mean: np.ndarray | float) -> np.ndarray:
    return np.exp(special.xlogy(k, mean) - mean - special.gammaln(k + 1))


def _root(points: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return np.linalg.cholesky(np.atleast_2d(np.cov(points.T, aweights=weights)))


class Chain:
    """The hidden Markov chain over (young, adults). Sums of numbers are products of transforms."""

    def __init__(self, case: Case, most: tuple[int, int]) -> None:
        self.case, self.error = case, np.nan
        self.young, self.adults = (np.arange(n + 1) for n in most)
        self.length = fft.next_fast_len(2 * len(self.adults) + int(case.catch.max()), real=True)
        before = 2 * len(self.adults) if case.hunted else len(self.adults)
        self.hunt = _thinned(before, 1 - case.hunted)[:, : len(self.adults)]
        self.grown = _thinned(len(self.young), case.rates["young"])
        self.grow = self._waves(self.grown)
        parts = [np.ones(1)]
        for n, share in zip([self.young, self.adults][-case.stages :], case.shares, strict=True):
            flat = stats.uniform(0, case.vague_limit)  # rounded to whole animals
            rounded = flat.cdf(n + 0.5) - flat.cdf(n - 0.5)
            parts.append(rounded if case.vague else _poisson(n, case.size * share))
        self.start = np.outer(*parts[-2:])

    def _waves(self, chances: np.ndarray) -> np.ndarray:
        return fft.rfft(chances, self.length)

    def set(self, rates: dict[str, float]) -> None:
        case, adults = self.case, self.adults
        mean = adults * rates["fecundity"] / (1 + case.crowding * adults)
        self.kept = self._waves(_thinned(len(adults), rates["survival"]))
        self.kept *= self._waves(_poisson(adults, rates["immigrants"]))
        if case.stages == 1:
            self.kept *= self._waves(_poisson(adults, mean[:, None]))
        self.born = _poisson(self.young[:, None], mean * (case.stages == 2))
        if rates["error"] != self.error:
            counted = adults + self.young[:, None] * (not case.adults_only)
            law = survey_law(case, np.arange(counted.max() + 1), rates["error"])
            seen, blank = np.nan_to_num(case.counts)[:, None], np.isnan(case.counts)[:, None]
            chances = law.pmf(seen) if hasattr(law.dist, "pmf") else law.pdf(seen)
            self.seen = np.where(blank, 1, np.nan_to_num(chances))[:, counted]
            self.error = rates["error"]

    def forward(self, p: np.ndarray, year: int) -> np.ndarray:
        p = fft.irfft(self.born @ (p.T @ self.grow * self.kept), self.length)
        p = np.where(p > 1e-14 * p.max(), p, 0)  # the rest is rounding error
        catch = int(self.case.catch[year])
        left = p[:, catch : catch + len(self.hunt)].copy()
        left[:, 0] += p[:, :catch].sum(1)
        return left @ self.hunt if self.case.hunted else left

    def backward(self, b: np.ndarray, year: int) -> np.ndarray:
        b, catch = b @ self.hunt.T if self.case.hunted else b, int(self.case.catch[year])
        waves = self._waves(np.hstack([b[:, :1].repeat(catch, 1), b]))
        b = fft.irfft(self.born.T @ waves * self.kept.conj(), self.length)[:, : len(self.young)]
        return np.maximum(self.grown @ b.T, 0)

    def filtered(self) -> tuple[float, list[np.ndarray]]:
        log_lik, yearly = 0.0, list[np.ndarray]()
        for year, seen in enumerate(self.seen):
            p = seen * (self.forward(yearly[-1], year - 1) if year else self.start)
            if not p.sum() > 0:
                return -np.inf, []
            log_lik += np.log(p.sum())
            yearly.append(p / p.sum())
        return log_lik, yearly

    def moments(self, yearly: list[np.ndarray]) -> np.ndarray:
        """Each stage's first two moments and its mass at the bound, as (3, year, stage)."""
        found, b = np.zeros((3, len(yearly), 2)), np.ones_like(yearly[0])
        for year in reversed(range(len(yearly))):
            p = yearly[year] * b / (yearly[year] * b).sum()
            for stage, (n, own) in enumerate([(self.young, p.sum(1)), (self.adults, p.sum(0))]):
                found[:, year, stage] = own @ n, own @ n**2, own[-1]
            b = self.backward(b * self.seen[year] / b.max(), year - 1) if year else b
        return found[..., -self.case.stages :]


def posterior(case: Case) -> dict[str, np.ndarray]:
    """The mean and SD of each parameter, and of abundance as (2, year, stage)."""
    most = [(case.stages - 1) * (case.size + 12), int(1.8 * case.size + case.catch.max() + 20)]
    while True:
        found = _Integral(case, Chain(case, (most[0], max(most))))
        at_bounds = found.adapt()
        if at_bounds.max() < _AT_BOUND:
            return found.finish()
        for stage, mass in zip(range(2 - case.stages, 2), at_bounds, strict=True):
            most[stage] = int(most[stage] * 1.5) if mass >= _AT_BOUND else most[stage]


class _Integral:
    def __init__(self, case: Case, chain: Chain) -> None:
        self.case, self.chain, self.rng = case, chain, np.random.default_rng(case.seed)
        self.priors = list(case.priors.values())
        self.kernels: list[tuple[np.ndarray, np.ndarray]] = []  # further parts of the proposal

    def _log_lik(self, x: np.ndarray) -> tuple[float, list[np.ndarray]]:
        self.chain.set(self.case.rates | dict(zip(self.case.priors, x, strict=True)))
        return self.chain.filtered()

    def _log_prior(self, x: np.ndarray) -> np.ndarray:
        return np.sum([p.logpdf(own) for p, own in zip(self.priors, x.T, strict=True)], axis=0)

    def _batch(self, power: int) -> list[np.ndarray]:
        """Log weights, points and the moments of abundance, for 2 ** power points."""
        uniform = stats.qmc.Sobol(len(self.centre), seed=self.rng).random_base2(power)
        parts = [(self.centre, self.root), *self.kernels]
        noise = stats.t.ppf(uniform, _TAILS).reshape(len(parts), -1, len(self.centre))
        points = np.vstack([at + z @ root.T for (at, root), z in zip(parts, noise, strict=True)])
        proposed = [
            stats.t.logpdf(np.linalg.solve(root, (points - at).T), _TAILS).sum(0)
            - np.log(np.diag(root)).sum()
            for at, root in parts
        ]
        levels = self._log_prior(points) - special.logsumexp(proposed, axis=0)
        levels -= np.log(np.diag(self.root)).sum()  # a constant, which keeps them near `top`
        rows = []
        for level, x in zip(levels, points, strict=True):
            log_lik, yearly = self._log_lik(x) if level > -np.inf else (0, [])
            if yearly and level + log_lik > self.top - 25:
                rows.append((level + log_lik, x, self.chain.moments(yearly)))
        return [np.array(column) for column in zip(*rows, strict=True)]

    def adapt(self) -> np.ndarray:
        """Fit the proposal, and give the posterior mass at each stage's bound."""

        def descent(x: np.ndarray) -> float:
            prior = self._log_prior(x)
            return -max(prior + self._log_lik(x)[0], -1e4) if prior > -np.inf else 1e5

        start = np.array([self.case.rates[name] for name in self.case.priors])
        found = optimize.minimize(descent, start, method="Nelder-Mead", options={"maxfev": 40})
        self.centre, self.top = found.x, -found.fun
        self.root = np.diag([prior.std() for prior in self.priors]) / 2
        for _ in range(12):
            levels, points, moments = self._batch(6)
            weights = flat = special.softmax(levels)
            while 1 / (flat @ flat) < min(10, len(flat) / 2):
                flat = special.softmax(levels := 0.8 * levels)
            self.centre = flat @ points
            self.root = 1.1 * _root(points, flat)
            if 1 / (weights @ weights) > 20:
                break
        return np.tensordot(weights, moments, 1)[2].max(0)

    def finish(self) -> dict[str, np.ndarray]:
        halves: list[list[list[np.ndarray]]] = [[], []]
        for power in (7, 7, 8, 9, 10):
            for half in halves:
                half.append(self._batch(power))
            whole, first, second = (self._summary(x) for x in (halves[0] + halves[1], *halves))
            units = {k: np.maximum(x[1], CERTAIN * (k == "N")) for k, x in whole.items()}
            gap = max((abs(first[k] - second[k]) / units[k]).max() for k in whole)
            if gap < _AGREE:
                break
        if gap >= _AGREE and not self.kernels:
            self._spread_out(halves[0] + halves[1])
            return self.finish()
        return whole | {"disagreement": np.array(gap)}

    def _spread_out(self, batches: list[list[np.ndarray]]) -> None:
        """One t cannot follow a curved ridge or a long tail, so add small ones along it."""
        levels, points, _ = (np.concatenate(x) for x in zip(*batches, strict=True))
        weights = special.softmax(levels)
        self.centre = weights @ points
        self.root = 2 * _root(points, weights)
        rows = np.searchsorted(weights.cumsum(), (np.arange(31) + 0.5) / 31)
        self.kernels = [(points[row], self.root / 4) for row in rows]

    def _summary(self, batches: list[list[np.ndarray]]) -> dict[str, np.ndarray]:
        levels, points, moments = (np.concatenate(x) for x in zip(*batches, strict=True))
        weights = special.softmax(levels)
        mean, (first, second, _) = weights @ points, np.tensordot(weights, moments, 1)
        sd = np.sqrt(weights @ (points - mean) ** 2)
        found = {name: np.array([mean[i], sd[i]]) for i, name in enumerate(self.case.priors)}
        return found | {"N": np.array([first, np.sqrt(np.maximum(second - first**2, 0))])}

"""Random small populations with simulated counts, described in plain numbers.

Nothing here imports popssm. A year goes: breeding, survival, ageing, immigration, harvest. With two
stages, the young of the year become the first stage, and its survivors join the adults.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import stats

SURVEYS = (
    *("poisson", "sparse", "binomial", "negbinomial", "normal", "normal_cv", "lognormal"),
    *("student_t", "gamma", "inv_gamma", "exponential", "half_normal", "uniform", "beta"),
)


@dataclass(frozen=True)
class Case:
    seed: int
    stages: int
    size: int  # the typical number of animals
    rates: dict[str, float]  # true values
    priors: dict[str, Any]  # of the rates that are estimated, from scipy.stats
    survey: str
    adults_only: bool
    vague: bool  # the initial state is uniform up to several times the size
    crowding: float  # births for each adult are fecundity / (1 + crowding * adults)
    catch: np.ndarray  # a known number of adults, taken in each year
    hunted: float  # the chance that each adult is taken
    counts: np.ndarray = field(default_factory=lambda: np.zeros(0))

    @property
    def shares(self) -> list[float]:
        return [1.0] if self.stages == 1 else [0.25, 0.75]

    @property
    def vague_limit(self) -> int:
        return (4 if self.stages == 1 else 2) * self.size

    def describe(self) -> str:
        traits = {"vague": self.vague, "crowded": self.crowding, "hunted": self.hunted}
        traits["catch"] = self.catch.max()
        words = [f"{self.stages} stage", f"{self.size} animals", self.survey]
        return ", ".join([*words, *(x for x in traits if traits[x]), "/".join(self.priors)])


def survey_law(case: Case, n: np.ndarray, error: Any) -> Any:
    """The distribution of a count of n animals. `error` is a detection or a relative spread."""
    some, sd = np.maximum(n, 1e-9), error * case.size
    share = (n + 1) / (n + 1 + case.size)
    return {
        "poisson": lambda: stats.poisson(n),
        "sparse": lambda: stats.poisson(error * n),
        "binomial": lambda: stats.binom(n, error),
        "negbinomial": lambda: stats.nbinom(error**-2, 1 / (1 + n * error**2)),
        "normal": lambda: stats.norm(n, sd),
        "normal_cv": lambda: stats.norm(some, error * some),
        "lognormal": lambda: stats.lognorm(error, scale=some),
        "student_t": lambda: stats.t(4, n, sd),
        "gamma": lambda: stats.gamma(error**-2, scale=some * error**2),
        "inv_gamma": lambda: stats.invgamma(2 + error**-2, scale=some * (1 + error**-2)),
        "exponential": lambda: stats.expon(scale=n + 1),
        "half_normal": lambda: stats.halfnorm(scale=n + 1),
        "uniform": lambda: stats.uniform(n - 3 * sd, 6 * sd),
        "beta": lambda: stats.beta(share * error**-2, (1 - share) * error**-2),
    }[case.survey]()


def random_case(seed: int) -> Case:
    rng = np.random.default_rng([seed, 77])
    while True:
        case = _design(seed, rng)
        sizes = _simulated(case, rng)
        counted = sizes[:, -1] if case.adults_only else sizes.sum(1)
        counts = survey_law(case, counted, case.rates["error"]).rvs(random_state=rng).astype(float)
        counts[1:-1][rng.random(len(counts) - 2) < 0.08] = np.nan
        in_range = counted.min() >= 2 and sizes.sum(1).max() <= 1.6 * case.size + 10
        if in_range and not (counts < 0).any():
            return replace(case, counts=counts)


def _design(seed: int, rng: np.random.Generator) -> Case:
    stages, survey = 1 + (seed % 3 == 2), SURVEYS[seed % len(SURVEYS)]
    most = 201 if stages == 1 else 61  # the sum over two stages grows with the cube of the size
    size = int(5 * (most / 5) ** np.random.default_rng([seed, 78]).random())
    years, harvest = int(rng.integers(12, 26)), rng.choice(["none", "none", "rate", "number"])
    survival = rng.uniform(0.93, 0.99) if rng.random() < 0.15 else rng.uniform(0.5, 0.9)
    taken = rng.uniform(0.05, 0.3) * (harvest != "none")
    catch = rng.poisson(taken * survival * size * (harvest == "number"), years).astype(float)
    loss = 1 / (1 - taken) - survival
    from_outside = rng.choice([0, 0.3, 1] if stages == 1 else [0, 0.3])
    crowding = rng.uniform(0.5, 2) / size * (from_outside < 1 and rng.random() < 0.45)
    young = rng.uniform(0.4, 0.8) if stages == 2 else 1.0
    rates = {
        "survival": survival,
        "young": young,
        "fecundity": (1 - from_outside) * loss * (1 + crowding * size) / young,
        "immigrants": from_outside * loss * size,
        "error": rng.uniform(0.04, 0.3),
    }
    rates["error"] = {"sparse": min(rng.uniform(0.5, 4) / size, 0.9)}.get(survey, rates["error"])
    rates["error"] = rng.uniform(0.2, 0.97) if survey == "binomial" else rates["error"]
    weight = rng.choice([0, 10, 40])
    priors = {"survival": stats.beta(1 + weight * survival, 1 + weight * (1 - survival))}
    gain = "immigrants" if from_outside == 1 else "fecundity"
    priors[gain] = stats.uniform(0, round(3 * rates[gain] + 0.5, 1))
    if survey in ("binomial", "sparse") and rng.random() < 0.5:
        priors["error"] = stats.beta(30 * rates["error"] + 1, 30 * (1 - rates["error"]) + 1)
    elif survey in ("normal", "lognormal", "student_t", "normal_cv") and rng.random() < 0.6:
        priors["error"] = stats.uniform(0.02, 0.6)
    adults_only, vague = stages == 2 and rng.random() < 0.5, rng.random() < 0.3
    hunted = taken * (harvest == "rate")
    return Case(
        seed, stages, size, rates, priors, survey, adults_only, vague, crowding, catch, hunted
    )


def stepped(
    case: Case, rates: dict[str, Any], sizes: np.ndarray, catch: float, rng: np.random.Generator
) -> np.ndarray:
    """Next year's numbers, as (stage, ...)."""
    adults = sizes[-1]
    born = rng.poisson(adults * rates["fecundity"] / (1 + case.crowding * adults))
    grown = born if case.stages == 1 else rng.binomial(sizes[0], rates["young"])
    adults = rng.binomial(adults, rates["survival"]) + grown
    adults += rng.poisson(rates["immigrants"], np.shape(adults))
    adults = rng.binomial(np.maximum(adults - int(catch), 0), 1 - case.hunted)
    return np.array([born, adults][-case.stages :])


def _simulated(case: Case, rng: np.random.Generator) -> np.ndarray:
    sizes = [rng.poisson(case.size * np.array(case.shares))]
    for catch in case.catch[:-1]:
        sizes.append(stepped(case, case.rates, sizes[-1], catch, rng))
    return np.array(sizes)

"""A case written as a popssm model, fitted, and set beside its exact posterior."""

import time
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

import popssm as ps
from benchmarks.truth.cases import Case
from benchmarks.truth.forward import CERTAIN

SHIFT, SPREAD, CLOSE = 0.25, 0.2, 0.1
# The least SD, in animals, of which SPREAD can be told. Where a number is nearly certain, even
# 2,000 independent draws of the truth give its SD with a standard error of 1 / (2 √2000) = 0.011.
RESOLVED = 0.2


def as_model(case: Case) -> tuple[ps.Model, ps.Data]:
    rate: dict[str, Any] = dict(case.rates)
    for name, prior in case.priors.items():
        law = ps.Beta(*prior.args) if prior.dist.name == "beta" else ps.Uniform(*prior.support())
        rate[name] = ps.Param(name, law)
    stages = ["young", "adult"][-case.stages :]
    fecundity = rate["fecundity"] / (1 + case.crowding * ps.N("adult"))
    processes: list[Any] = [ps.Birth({"adult": fecundity}, into="born")]
    if case.stages == 1:
        processes += [ps.Survival({"adult": rate["survival"]}), ps.Transition({"born": "adult"})]
    else:
        processes += [ps.Survival({"young": rate["young"], "adult": rate["survival"]})]
        processes += [ps.Ageing("born", "young", "adult")]
    processes += [ps.Immigration("adult", rate["immigrants"])] if case.rates["immigrants"] else []
    processes += [ps.Harvest("adult", number=ps.Column("catch"))] if case.catch.any() else []
    processes += [ps.Harvest("adult", rate=case.hunted)] if case.hunted else []
    initial = {
        stage: ps.Uniform(0, case.vague_limit) if case.vague else ps.Poisson(case.size * share)
        for stage, share in zip(stages, case.shares, strict=True)
    }
    survey = _survey(case, ps.N("adult") if case.adults_only else ps.N(), rate["error"])
    model = ps.Model(
        stages, initial=initial, processes=processes, observations=[ps.Observe("count", survey)]
    )
    years = 2000 + np.arange(len(case.counts))
    return model, ps.Data(pd.DataFrame({"year": years, "count": case.counts, "catch": case.catch}))


def _survey(case: Case, n: Any, error: Any) -> Any:
    sd, share = error * case.size, (n + 1) / (n + 1 + case.size)
    return {
        "poisson": lambda: ps.Poisson(n),
        "sparse": lambda: ps.Poisson(error * n),
        "binomial": lambda: ps.Binomial(n, error),
        "negbinomial": lambda: ps.NegBinomial(n, error**-2),
        "normal": lambda: ps.Normal(n, sd),
        "normal_cv": lambda: ps.Normal(n, error * n),
        "lognormal": lambda: ps.LogNormal(ps.log(n), error),
        "student_t": lambda: ps.StudentT(4, n, sd),
        "gamma": lambda: ps.Gamma(error**-2, scale=n * error**2),
        "inv_gamma": lambda: ps.InvGamma(2 + error**-2, n * (1 + error**-2)),
        "exponential": lambda: ps.Exponential(1 / (n + 1)),
        "half_normal": lambda: ps.HalfNormal(n + 1),
        "uniform": lambda: ps.Uniform(n - 3 * sd, n + 3 * sd),
        "beta": lambda: ps.Beta(share * error**-2, (1 - share) * error**-2),
    }[case.survey]()


@dataclass(frozen=True)
class Outcome:
    """The worst errors, of the parameters and then of abundance."""

    shifts: tuple[float, float]  # in exact posterior SDs
    spreads: tuple[float, float]  # relative errors of the SDs
    warnings: list[str]
    method: str
    status: str
    claimed: float | None  # `accuracy.shift`
    seconds: float

    @property
    def off(self) -> bool:
        return max(self.shifts) > SHIFT or max(self.spreads) > SPREAD


def trial(case: Case, truth: dict[str, np.ndarray], **options: Any) -> Outcome:
    model, data = as_model(case)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        began = time.process_time()
        fit = model.fit(data, seed=case.seed, engine="embedded", **options)
        seconds = time.process_time() - began
    exact = np.array([truth[name] for name in case.priors]).T
    rates = fit.summary().loc[list(case.priors), ["mean", "sd"]].to_numpy().T
    states = fit.states()[["mean", "sd"]].to_numpy().T
    sizes = truth["N"].reshape(2, -1)
    errors = [_errors(rates, exact, [0, 0]), _errors(states, sizes, [CERTAIN, RESOLVED])]
    shifts, spreads = zip(*errors, strict=True)
    said, accuracy = [str(x.message) for x in caught], fit.accuracy
    return Outcome(shifts, spreads, said, fit.method, accuracy.status, accuracy.shift, seconds)


def _errors(found: np.ndarray, exact: np.ndarray, least: list[float]) -> tuple[float, float]:
    shift, spread = np.abs(found - exact) / np.maximum(exact[1], np.c_[least])
    return float(shift.max()), float(spread.max())

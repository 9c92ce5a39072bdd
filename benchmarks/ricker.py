"""The maximum likelihood of a Ricker model with negative-binomial counts: popssm, TMB and a grid.

    python -m benchmarks.ricker [--series 12] [--rscript PATH]

The counts are simulated. The grid filter shares no code with popssm, and is the truth. TMB needs an
Rscript that has that package, such as conda-forge's r-tmb. CPU times leave out imports, and the
compilation of TMB's template.
"""

import argparse
import os
import shutil
import tempfile
import time
import warnings
from importlib import import_module
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # idle threads would count as CPU time

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

import popssm as ps
from benchmarks.measure import cold, run_command, table

TRUE = {"r": 1.2, "K": 200.0, "s": 0.45}
YEARS, SIZE, FIRST_SD = 40, 5, 0.4

_TEMPLATE = """
#include <TMB.hpp>
template <class Type> Type objective_function<Type>::operator()() {
  DATA_VECTOR(y);
  PARAMETER(r); PARAMETER(log_K); PARAMETER(log_s); PARAMETER_VECTOR(x);
  vector<Type> N = exp(x), mean = x + r * (1 - N / exp(log_K));
  int steps = y.size() - 1;
  Type log_lik = dnorm(x(0), log(Type(200)), Type(0.4), true);
  for (int t = 0; t < steps; t++) log_lik += dnorm(x(t + 1), mean(t), exp(log_s), true);
  for (int t = 0; t <= steps; t++) log_lik += dnbinom2(y(t), N(t), N(t) + N(t) * N(t) / 5, true);
  return -log_lik;
}
"""
_SCRIPT = """
library(TMB)
setwd(commandArgs(TRUE)[1])
invisible(compile("ricker.cpp"))
dyn.load(dynlib("ricker"))
for (y in asplit(as.matrix(read.table("counts.txt")), 1)) {
  start <- list(r = 1, log_K = log(mean(y)), log_s = -1, x = log(c(y) + 1))
  spent <- system.time({
    objective <- MakeADFun(list(y = c(y)), start, random = "x", DLL = "ricker", silent = TRUE)
    best <- nlminb(objective$par, objective$fn, objective$gr)
    sdreport(objective)
  })
  cat("\\nfound", -best$objective, sum(spent[1:2]), "\\n")
}
"""


def simulated(seed: int) -> np.ndarray:
    rng = np.random.default_rng([seed, 40])
    sizes = [200 * rng.lognormal(0, FIRST_SD)]
    for noise in rng.normal(0, TRUE["s"], YEARS - 1):
        sizes.append(sizes[-1] * np.exp(TRUE["r"] * (1 - sizes[-1] / TRUE["K"]) + noise))
    return rng.negative_binomial(SIZE, SIZE / (SIZE + np.array(sizes)))


def as_model(counts: np.ndarray) -> tuple[ps.Model, ps.Data]:
    r, capacity = ps.Param("r", ps.Uniform(0, 3)), ps.Param("K", ps.Uniform(0, 1000))
    mean = ps.log(ps.N()) + r * (1 - ps.N() / capacity)
    model = ps.Model(
        stages=["all"],
        initial=ps.LogNormal(np.log(200), FIRST_SD),
        processes=[ps.Dynamics("all", ps.LogNormal(mean, ps.Param("s", ps.Uniform(0, 3))))],
        observations=[ps.Observe("count", ps.NegBinomial(ps.N(), SIZE))],
    )
    return model, ps.Data(pd.DataFrame({"year": 2000 + np.arange(len(counts)), "count": counts}))


def grid_maximum(counts: np.ndarray) -> tuple[float, np.ndarray]:
    """The log-likelihood and the estimates, by a filter on 300 points of log abundance."""
    x, width = np.linspace(-2, 9, 300, retstep=True)
    seen = stats.nbinom.pmf(counts[:, None], SIZE, SIZE / (SIZE + np.exp(x)))

    def descent(logs: np.ndarray) -> float:
        r, capacity, s = np.exp(logs)
        step = stats.norm.pdf(x, (x + r * (1 - np.exp(x) / capacity))[:, None], s) * width
        chances, total = stats.norm.pdf(x, np.log(200), FIRST_SD) * width, 0.0
        for row in seen:
            total += np.log(chances @ row)
            chances = (chances * row / (chances @ row)) @ step
        return -total

    found = optimize.minimize(descent, np.log(list(TRUE.values())))
    return -found.fun, np.exp(found.x)


def noiseless_maximum(counts: np.ndarray) -> float:
    """The highest log-likelihood at s = 0, which no grid resolves. Only the first year varies."""
    first, width = np.linspace(2, 9, 1000, retstep=True)

    def descent(logs: np.ndarray) -> float:
        (r, capacity), x = np.exp(logs), first
        log_lik = stats.norm.logpdf(x, np.log(200), FIRST_SD) + np.log(width)
        for count in counts:
            log_lik = log_lik + stats.nbinom.logpmf(count, SIZE, SIZE / (SIZE + np.exp(x)))
            x = x + r * (1 - np.exp(x) / capacity)
        return -special.logsumexp(log_lik)

    starts = np.log([[r, counts.mean()] for r in (0.5, 1.2, 2.1)])
    return -min(optimize.minimize(descent, x, method="Nelder-Mead").fun for x in starts)


def with_popssm(seed: int, method: str) -> dict[str, float]:
    import_module("popssm.inference.maximum.fit")

    warnings.filterwarnings("ignore", ".*on a boundary")
    model, data = as_model(simulated(seed))
    start = time.process_time()
    best = model.maximize(data, method, engine="embedded", verify=method == "auto")
    return {"loglik": best.loglik, "cpu": time.process_time() - start}


def with_tmb(series: list[np.ndarray], rscript: str) -> list[dict[str, float]]:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "ricker.cpp").write_text(_TEMPLATE)
        Path(folder, "ricker.R").write_text(_SCRIPT)
        np.savetxt(Path(folder, "counts.txt"), series, "%d")
        lines = run_command([rscript, f"{folder}/ricker.R", folder]).output.splitlines()
    found = [line.split() for line in lines if line.startswith("found ")]
    return [{"loglik": float(loglik), "cpu": float(cpu)} for _, loglik, cpu in found]


def main() -> None:
    parser = argparse.ArgumentParser(description=(__doc__ or "").splitlines()[0])
    parser.add_argument("--series", type=int, default=12)
    parser.add_argument("--rscript", default=shutil.which("Rscript"))
    given = parser.parse_args()
    seeds = range(given.series)
    series = [simulated(seed) for seed in seeds]
    exact = np.array([max(grid_maximum(x)[0], noiseless_maximum(x)) for x in series])
    runs = {
        name: [cold(with_popssm, seed, method) for seed in seeds]
        for name, method in [("popssm", "auto"), ("Laplace", "laplace"), ("Kalman", "kalman")]
    }
    if given.rscript:
        runs["TMB"] = with_tmb(series, given.rscript)
    rows = []
    for name, found in runs.items():
        errors, cpu = np.array([x["loglik"] for x in found]) - exact, [x["cpu"] for x in found]
        each = " ".join(f"{error:+.2f}" for error in errors)
        rows.append([name, each, f"{np.median(cpu):.2f}", f"{max(cpu):.2f}"])
    print(table(["fit", "log-likelihood less the grid's", "median CPU, s", "most"], rows))


if __name__ == "__main__":
    main()

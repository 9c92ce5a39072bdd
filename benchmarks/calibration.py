"""Calibration of the default method on 200 simulated integrated models.

    python benchmarks/calibration.py [FOLDER]

With a folder, an interrupted run resumes. It fails unless each parameter's 90% interval covers the
truth in 84% to 96% of the simulations, which is 2.8 binomial standard errors either way.
"""

import math
import sys

import numpy as np
import pandas as pd

import popssm as ps

SIMULATIONS, SEED = 200, 1
YEARS = np.arange(2001, 2016)


def songbird() -> ps.Model:
    """About 100 pairs that are counted, ringed as chicks and as adults, and watched at the nest."""
    phi_j, phi_a = ps.Param("phi_j", ps.Beta(60, 140)), ps.Param("phi_a", ps.Beta(110, 90))
    fecundity = ps.Param("fecundity", ps.LogNormal(math.log(3), 0.08))
    p, sigma = ps.Param("p", ps.Beta(6, 4)), ps.Param("sigma", ps.LogNormal(math.log(10), 0.4))
    return ps.Model(
        stages=["yearling", "adult"],
        initial={"yearling": ps.Poisson(45), "adult": ps.Poisson(55)},
        processes=[
            ps.Birth({...: fecundity / 2}, into="chick"),
            ps.Survival({"chick": phi_j, ...: phi_a}),
            ps.Ageing("chick", "yearling", "adult"),
        ],
        observations=[
            ps.Observe("count", ps.Normal(ps.N(), sigma)),
            ps.Observe("fledglings", ps.Poisson(ps.Column("broods") * fecundity)),
            ps.Recaptures("chicks", survival=[phi_j, phi_a], detection=p),
            ps.Recaptures("adults", survival=phi_a, detection=p),
        ],
    )


def design() -> ps.Data:
    """Only the effort matters: every observation here is replaced by a simulated one."""

    def marked(each_year: int) -> pd.DataFrame:
        table = {"release_year": YEARS[:-1], "released": each_year}
        return pd.DataFrame(table | {str(year): 0 for year in YEARS[1:]})

    annual = pd.DataFrame({"year": YEARS, "count": 100, "broods": 30, "fledglings": 90})
    return ps.Data(annual, chicks=marked(100), adults=marked(30))


def main(folder: str | None = None) -> int:
    result = ps.calibrate(
        songbird(), design(), simulations=SIMULATIONS, seed=SEED, folder=folder, engine="embedded"
    )
    by_parameter = result.runs.groupby("parameter")
    print(result, end="\n\nPosterior SD as a share of the prior's:\n")
    print((by_parameter["sd"].mean() / by_parameter["truth"].std()).round(2).to_string())
    return int(bool(result.failures) or not result.table()["coverage"].between(0.84, 0.96).all())


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))

"""The cost of simulated brood records with a mother effect, and how it grows with their number.

    python -m benchmarks.records [--records 10000] [--mothers 500 3000] [--only fit maximize]

Every run has default settings and a fresh process, so its time includes the imports.
"""

import argparse
import os
from typing import Any

from benchmarks.measure import cold, cpu_seconds, table

LAWS = ("Poisson", "zero-inflated")
TRUTH = {"f": 3.0, "b": 0.2, "sd": 0.4, "success": 0.75}


def measured(how: str, law: str, records: int, mothers: int) -> dict[str, Any]:
    import numpy as np
    import pandas as pd

    import popssm as ps

    rng = np.random.default_rng(1)
    mother, age = rng.integers(mothers, size=records), rng.normal(size=records).round(3)
    quality = rng.normal(0, TRUTH["sd"], mothers)[mother]
    fledged = rng.poisson(TRUTH["f"] * np.exp(TRUTH["b"] * age + quality))
    fledged *= (rng.random(records) < TRUTH["success"]) | (law == "Poisson")
    year = rng.integers(2001, 2021, records)
    broods = pd.DataFrame({"year": year, "mother": mother, "age": age, "fledged": fledged})

    effect = ps.RandomEffect("quality", sd=ps.Param("sd", ps.HalfNormal(1)), by="mother")
    slope = ps.Param("b", ps.Normal(0, 1)) * ps.Column("age")
    young: Any = ps.Poisson(ps.Param("f", ps.Gamma(2, rate=0.5)) * ps.exp(slope + effect))
    if law != "Poisson":
        young = ps.ZeroInflated(young, zero=1 - ps.Param("success", ps.Beta(1, 1)))
    model = ps.Model(observations=[ps.Observe("fledged", young, table="broods")])
    result = getattr(model, how)(ps.Data(broods=broods), seed=1)
    found = result.summary() if how == "fit" else result.estimates
    own = found[found.index.isin(TRUTH)]
    errors = (own.iloc[:, 0] - pd.Series(TRUTH)) / own.iloc[:, 1]
    return {
        "cpu": cpu_seconds(),
        "ess": f"{own['ess_bulk'].min():,.0f}" if how == "fit" else "",
        "error": errors.abs().max(),
        "warned": "Warning" in repr(result),
    }


def report(hows: list[str], records: int, mothers: list[int]) -> str:
    """The largest runs are set beside runs of a tenth of the records and of the mothers."""
    rows = []
    for how, law, count in ((x, y, z) for x in hows for y in LAWS for z in mothers):
        run, growth = cold(measured, how, law, records, count), ""
        if count == max(mothers):
            small = cold(measured, how, law, records // 10, count // 10)
            growth = ", ".join(f"{run[key] / small[key]:.1f}" for key in ("cpu", "peak"))
        cost = [f"{run['cpu']:.1f}", f"{run['peak']:,.0f}", growth]
        worth = [run["ess"], f"{run['error']:.1f}", "yes" if run["warned"] else "no"]
        rows.append([how, law, f"{count:,}", *cost, *worth])
    header = [f"{records:,} records", "law", "mothers", "CPU, s", "peak, MB", "growth for tenfold"]
    return table([*header, "least ESS", "largest error, SDs", "warned"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=(__doc__ or "").splitlines()[0])
    parser.add_argument("--records", type=int, default=10_000)
    parser.add_argument("--mothers", nargs="+", type=int, default=[500, 3000])
    parser.add_argument(
        "--only", nargs="+", choices=["fit", "maximize"], default=["fit", "maximize"]
    )
    options = parser.parse_args()
    os.environ["OMP_NUM_THREADS"] = "1"  # idle BLAS threads spin, and would count as CPU time
    print(report(options.only, options.records, options.mothers))


if __name__ == "__main__":
    main()

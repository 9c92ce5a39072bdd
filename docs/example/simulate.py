"""Write the simulated data of the example: `python docs/example/simulate.py [FOLDER]`.

It uses NumPy and pandas alone, so that the truth does not depend on popssm.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

TRUTH = {"intercept": 0.2, "slope": -0.4, "phi_young": 0.22, "fecundity": 4.0, "p": 0.6}
YEARS = np.arange(2001, 2021)
NEWLY_RINGED = 30  # adults a year


def counts(rng: np.random.Generator, phi_adult: np.ndarray) -> pd.DataFrame:
    females = [200]
    for phi in phi_adult[:-1]:
        daughters = rng.poisson(females[-1] * TRUTH["fecundity"] / 2)
        females.append(rng.binomial(daughters, TRUTH["phi_young"]) + rng.binomial(females[-1], phi))
    table = pd.DataFrame({"year": YEARS, "count": rng.poisson(females)}, dtype="Int64")
    table.loc[table["year"] == 2010, "count"] = pd.NA  # a year without a census
    return table


def broods(rng: np.random.Generator) -> pd.DataFrame:
    visited = rng.integers(15, 30, len(YEARS))
    fledglings = rng.poisson(visited * TRUTH["fecundity"])
    return pd.DataFrame({"year": YEARS, "broods": visited, "fledglings": fledglings})


def m_array(rng: np.random.Generator, phi_adult: np.ndarray) -> pd.DataFrame:
    """A bird that is caught again is released again, and so joins that year's row."""
    rows, caught = [], np.zeros(len(YEARS), int)
    for first, year in enumerate(YEARS[:-1]):
        at_large = NEWLY_RINGED + caught[first]
        row = {"release_year": year, "released": at_large}
        for later in range(first + 1, len(YEARS)):
            alive = rng.binomial(at_large, phi_adult[later - 1])
            row[str(YEARS[later])] = seen = rng.binomial(alive, TRUTH["p"])
            caught[later] += seen
            at_large = alive - seen
        rows.append(row)
    return pd.DataFrame(rows, dtype="Int64")


def main(folder: Path) -> None:
    rng = np.random.default_rng(1)
    frost_days = rng.negative_binomial(8, 8 / 28, len(YEARS))  # a mean of 20
    phi_adult = 1 / (1 + np.exp(-TRUTH["intercept"] - TRUTH["slope"] * (frost_days - 20) / 10))
    tables = {
        "weather": pd.DataFrame({"year": YEARS, "frost_days": frost_days}),
        "counts": counts(rng, phi_adult),
        "broods": broods(rng),
        "rings": m_array(rng, phi_adult),
    }
    for name, table in tables.items():
        text = table.to_csv(index=False, lineterminator="\n")
        (folder / f"{name}.csv").write_text(f"# Simulated by simulate.py. Not field data.\n{text}")


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent)

"""The data and the starting values of the hand-written programs, under their names."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import sources

Values = dict[str, Any]

# What a model's programs start from, whatever their language.
STARTS: dict[str, Values] = {
    "lapwing": {"b": [0.5, 0, 1.5, 0, -4.5, -0.5, -1.1, -0.4], "sigma": 160},
    "hoopoe": {"mphij": 0.12, "mphia": 0.36, "mf1": 5, "mf2": 6, "mom": 0.3, "s": [0.2] * 5},
    "seals": {"alpha": 0.95, "phia": 0.95, "phij": 0.7, "psi": 140, "b": [4] * 4}
    | {"gdd": 1, "gdist": 0.5},
    "shrike": {"b0_pj": 0.45, "b0_pa": 0.65, "sigma2_c": 0.003},
}


def _lapwing() -> Values:
    tables = sources.load("lapwing")
    rings, frost = tables["recoveries"].to_numpy(), tables["frost_days"]
    return {
        "y": tables["index"]["index"],
        "m": rings[:, 2:],
        "rel": rings[:, 1],
        "frost": frost["frost_days"] - 11.08,
        "tr": (frost["year"] - 1980) / 17,
        "tp": (frost["year"] - 1981.5) / 16.5,
    }


def _hoopoe() -> Values:
    tables = sources.load("hoopoe")
    annual = tables["annual"]
    juveniles, adults = (tables[f"marray_{age}"].to_numpy() for age in ("juvenile", "adult"))
    return {
        "T": len(annual),
        "y": annual["count"],
        "B1": annual["mothers_age1"],
        "J1": annual["fledglings_age1"],
        "B2": annual["mothers_older"],
        "J2": annual["fledglings_older"],
        "mj": juveniles[:, 2:],
        "ma": adults[:, 2:],
        "rj": juveniles[:, 1],
        "ra": adults[:, 1],
    }


def _seals() -> Values:
    from case_studies.seals import model as seals

    pups = seals.load_counts()[seals.SITES].to_numpy(float)
    distance = pd.read_csv(Path(seals.__file__).with_name("distance.csv"), index_col=0)
    return {
        "T": len(pups) - 1,
        "y": pups[1:],
        "y0": pups[0],
        "D": distance.loc[seals.SITES, seals.SITES],
        "bscale": [2.07e-4, 2.96e-4, 7.4e-5, 5.76e-5],
    }


def _shrike() -> Values:
    tables = sources.load("shrike")
    annual = tables["annual"]
    return {
        "T": len(annual),
        "C": annual["pairs"],
        "J": annual["fledglings"],
        "B": annual["broods"],
        "mj": tables["marray_juvenile"].to_numpy()[:, 1:],
        "ma": tables["marray_adult"].to_numpy()[:, 1:],
    }


def data(name: str) -> Values:
    build = {"lapwing": _lapwing, "hoopoe": _hoopoe, "seals": _seals, "shrike": _shrike}[name]
    return {key: np.asarray(value).tolist() for key, value in build().items()}


def stan_starts(name: str, data: Values) -> Values:
    """Stan needs a value for every parameter."""
    years, rest = data.get("T", 1), dict[str, Any]()
    if name == "hoopoe":
        rest = {"p": 0.7, "pj": 0.6, "sigma": 5.0}
        rest |= {z: np.zeros(years - 1) for z in ("zj", "za", "zo")}
        rest |= {z: np.zeros(years) for z in ("z1", "z2")}
    elif name == "seals":
        rest = {"z0": np.zeros((4, 7)), "z": np.zeros((years, 4, 8))}
    elif name == "shrike":
        rest = {"alpha": [-2.8, -0.5, 1, 3.3], "beta": np.zeros(4), "sd": [0.3] * 6}
        rest |= {z: np.zeros(years - 1) for z in ("z_j", "z_a", "z_pj", "z_pa")}
        rest |= {z: np.zeros(years) for z in ("z_om", "z_N")}
        rest |= {"x_R": np.full(years, -2.0), "x_S": np.full(years, -0.4)}
        rest |= {"log_f": np.log(np.divide(data["J"], data["B"]))}
    return STARTS[name] | rest


def r_dump(values: Values) -> str:
    """As R's `dump` writes them, which JAGS reads too."""
    lines = []
    for name, value in values.items():
        array = np.asarray(value)
        flat = f"c({', '.join(map(repr, array.ravel('F').tolist()))})".replace("nan", "NA")
        shaped = f"structure({flat}, .Dim=c{array.shape})" if array.ndim > 1 else flat
        lines.append(f'"{name}" <- {shaped}\n')
    return "".join(lines)

"""A population whose survival and fecundity fall with age, so that no two ages can be merged.

The data are simulated. A life is stretched over any number of ages, and the population stays near
equilibrium, so that the models differ in little but their size.
"""

from typing import Any

import numpy as np
import pandas as pd

import popssm as ps

YEARS = range(1991, 2021)
# Over a whole life: the hazard at birth, and the log of its rise and of the fall in fecundity.
HAZARD, RISE, FALL = 1.5, 1.0, 0.7
RECRUITS = 500


def simulated(ages: int) -> tuple[ps.Model, ps.Data]:
    stages, lived = [f"a{age}" for age in range(1, ages + 1)], np.arange(ages) / ages
    surviving = np.exp(-HAZARD / ages * np.exp(RISE * lived))
    stable = RECRUITS * np.cumprod([1, *surviving[:-1]])
    stable[-1] /= 1 - surviving[-1]  # the last age holds all who are older
    replacing = float(RECRUITS / (stable @ np.exp(-FALL * lived)))

    hazard = ps.Param("hazard", ps.LogNormal(np.log(HAZARD / ages), 0.5))
    births = ps.Param("births", ps.LogNormal(np.log(replacing), 0.5))
    rise, fall = (ps.Param(name, ps.Normal(0.5, 0.5)) for name in ("rise", "fall"))
    weather = ps.RandomEffect("weather", sd=ps.Param("sd", ps.HalfNormal(0.5)))
    survival = [ps.exp(-hazard * ps.exp(rise * x + weather)) for x in lived.tolist()]
    fecundity = [births * ps.exp(-fall * x) for x in lived.tolist()]

    def by_age(values: list[Any]) -> dict[Any, Any]:
        return dict(zip(stages, values, strict=True))

    watched = ps.Column("watched")
    observed = {
        "count": ps.Normal(ps.N(), ps.Param("sigma", ps.HalfNormal(200))),
        "young_alive": ps.Binomial(watched, survival[0]),
        "old_alive": ps.Binomial(watched, survival[-1]),
        "born_to_young": ps.Poisson(watched * fecundity[0]),
        "born_to_old": ps.Poisson(watched * fecundity[-1]),
    }
    model = ps.Model(
        stages=stages,
        initial=by_age([ps.Poisson(size) for size in stable.tolist()]),
        processes=[
            ps.Birth(by_age(fecundity), into="newborn"),
            ps.Survival(by_age(survival)),
            ps.Ageing("newborn", *stages),
        ],
        observations=[ps.Observe(name, law) for name, law in observed.items()],
    )
    design = ps.Data(pd.DataFrame({"year": YEARS, "watched": 200} | dict.fromkeys(observed, 1)))
    truth = {"hazard": HAZARD / ages, "births": replacing, "rise": RISE, "fall": FALL}
    return model, model.simulate_data(truth | {"sd": 0.2, "sigma": 100}, like=design, seed=1)

"""A small integrated model whose rates have levels, and simulated data for it."""

import numpy as np
import pandas as pd

import popssm as ps

_RNG, YEARS = np.random.RandomState(2), np.arange(2001, 2006)
FATES = pd.DataFrame(
    [(year, sex, 200) for year in YEARS[:-1] for sex in ("male", "female")],
    columns=["year", "sex", "marked"],
).assign(alive=lambda x: _RNG.binomial(200, np.where(x["sex"] == "male", 0.3, 0.7)))
COUNTS = pd.DataFrame({"year": YEARS, "count": _RNG.poisson(50, len(YEARS))})
DATA = ps.Data(COUNTS, fates=FATES)
QUICK = {"engine": "embedded", "chains": 2, "draws": 40, "warmup": 100, "seed": 1}


def model(phi, *derived):
    return ps.Model(
        ["adult"],
        initial=ps.Poisson(50),
        processes=[ps.Survival({"adult": phi["female"]}), ps.Recruitment("adult", ps.Poisson(15))],
        observations=[
            ps.Observe("count", ps.Poisson(ps.N())),
            ps.Observe("alive", ps.Binomial(ps.Column("marked"), phi), table="fates"),
        ],
        derived=derived,
    )


logit = ps.Param("logit", ps.Normal(0, 2), by=("year", "sex"))
YEARLY = model(ps.inv_logit(logit).named("phi"))

"""Ten colonies joined by the dispersal of young, over 30 years. The data are simulated."""

import numpy as np
import pandas as pd

import popssm as ps

SITES = [f"s{number}" for number in range(10)]
YEARS = range(1991, 2021)

by_year = ps.RandomEffect("ey", sd=ps.Param("sdy", ps.HalfNormal(0.5)))
by_site = ps.RandomEffect("es", sd=ps.Param("sds", ps.HalfNormal(0.5)), by="site")
survival = ps.inv_logit(ps.Param("a", ps.Normal(0, 1.5)) + by_year).named("sa")
fecundity = ps.exp(ps.Param("b", ps.Normal(-1, 1)) + by_site)

model = ps.Model(
    stages=["y", "ad"],
    sites=SITES,
    initial=ps.Poisson(60),
    processes=[
        ps.Birth({("y", "ad"): fecundity}, into="c"),
        ps.Survival({("y", "ad"): survival}),
        ps.Movement("c", odds=ps.Param("m", ps.Exponential(40))),
        ps.Ageing("c", "y", "ad"),
    ],
    observations=[
        ps.Observe("count", ps.Poisson(ps.N())),
        ps.Observe("alive", ps.Binomial(ps.Column("n"), survival)),
    ],
)


def load_data() -> ps.Data:
    counts = [(year, site, 1) for year in YEARS for site in SITES]
    design = ps.Data(
        pd.DataFrame(counts, columns=["year", "site", "count"]),
        pd.DataFrame({"year": YEARS, "n": 80, "alive": 1}),
    )
    truth = {"a": 0.4, "sdy": 0.2, "b": np.log(0.4), "sds": 0.05, "m": 0.02}
    return model.simulate_data(truth, like=design, seed=1)

"""A long-lived seabird in 30 age classes over 30 years, with only the breeders counted.

The data are simulated.
"""

import pandas as pd

import popssm as ps

AGES = [f"a{age}" for age in range(1, 31)]
BREEDERS = tuple(AGES[5:])

young, f = ps.Param("sj", ps.Beta(8, 3)), ps.Param("f", ps.Beta(4, 6))
effect = ps.RandomEffect("e", sd=ps.Param("sd", ps.HalfNormal(0.5)))
adult = ps.inv_logit(ps.logit(ps.Param("sa", ps.Beta(20, 2))) + effect).named("sat")

model = ps.Model(
    stages=AGES,
    initial=ps.Poisson(100),
    processes=[
        ps.Birth({BREEDERS: f}, into="chick", law="binomial"),
        ps.Survival({"chick": young * 0.6, ...: adult}),
        ps.Ageing("chick", *AGES),
    ],
    observations=[
        ps.Observe("count", ps.Normal(ps.N(*BREEDERS), ps.Param("sigma", ps.HalfNormal(100)))),
        ps.Observe("fl", ps.Binomial(ps.Column("nests"), f)),
        ps.Observe("alive", ps.Binomial(ps.Column("nests"), adult)),
    ],
)


def load_data() -> ps.Data:
    design = {"year": range(1991, 2021), "nests": 100, "count": 1, "fl": 1, "alive": 1}
    truth = {"sj": 0.7, "sa": 0.92, "sd": 0.3, "f": 0.35, "sigma": 50}
    return model.simulate_data(truth, like=ps.Data(pd.DataFrame(design)), seed=1)

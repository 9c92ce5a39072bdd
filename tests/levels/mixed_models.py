"""Simulated broods, and mixed models of them."""

import numpy as np
import pandas as pd

import popssm as ps


def broods(records=1200, mothers=400):
    rng = np.random.RandomState(1)  # its stream never changes
    mother, father = rng.randint(mothers, size=records), rng.randint(mothers // 4, size=records)
    x, own = rng.normal(size=records).round(2), rng.normal(0, 1, (3, mothers))
    crossed = 0.3 + 0.5 * x + 0.7 * own[0, mother] + 0.5 * own[1, father]
    nested = 0.8 + 0.2 * x + 0.4 * own[0, mother] + 0.3 * own[2, mother // 4]
    return pd.DataFrame(
        {
            "mother": mother,
            "father": father,
            "wood": mother // 4,
            "x": x,
            "young": rng.poisson(np.exp(nested)),
            "eggs": 6,
            "hatched": rng.binomial(6, 1 / (1 + np.exp(-crossed))),
            "bred": rng.binomial(1, 1 / (1 + np.exp(-0.5 * x - 2 * own[0, mother]))),
        }
    )


def mixed(column, *groups):
    a, b = (ps.Param(name, ps.Normal(0, 5)) for name in "ab")
    effects = [
        ps.RandomEffect(f"{by}_effect", sd=ps.Param(f"sd_{by}", ps.HalfNormal(2)), by=by)
        for by in groups
    ]
    linear = a + b * ps.Column("x") + sum(effects)
    law = {
        "young": ps.Poisson(ps.exp(linear)),
        "hatched": ps.Binomial(ps.Column("eggs"), ps.inv_logit(linear)),
        "bred": ps.Binomial(1, ps.inv_logit(linear)),
    }[column]
    return ps.Model(observations=[ps.Observe(column, law, table="broods")])

"""Serengeti wildebeest, in millions: a known catch, then Ricker growth that rainfall limits."""

from __future__ import annotations

import popssm as ps

r = ps.Param("r", ps.Normal(0.15, 0.1))  # growth rate when grass is plentiful
crowding = ps.Param("crowding", ps.HalfNormal(0.2))  # growth lost per million head per unit of rain
sigma = ps.Param("sigma", ps.HalfNormal(0.1))  # noise in growth

herd = ps.N("wildebeest")
growth = (r - crowding * ps.N(at="start") / ps.Column("rain")).named("growth")

model = ps.Model(
    stages=["wildebeest"],
    initial={"wildebeest": ps.LogNormal(ps.log(0.3), 0.5)},
    processes=[
        ps.Harvest("wildebeest", number=ps.Column("catch_millions"), name="catch"),
        ps.Dynamics("wildebeest", ps.LogNormal(ps.log(herd) + growth, sigma)),
    ],
    observations=[ps.Observe("estimate_millions", ps.Normal(herd, ps.Column("se_millions")))],
)


def load_data() -> ps.Data:
    """Twelve estimates with their standard errors, and each year's rain and catch."""
    return ps.Data(ps.datasets.path("wildebeest", "wildebeest.csv"))

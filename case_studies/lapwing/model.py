"""The lapwing model of Besbeas et al. (2002), which follows females aged one and older."""

from __future__ import annotations

from typing import Any

import popssm as ps

vague = ps.Normal(0, 10)
intercept, slope = (
    {rate: ps.Param(f"{rate}_{term}", vague) for rate in ("s1", "sa", "reporting", "productivity")}
    for term in ("intercept", "slope")
)


def line(rate: str, x: Any) -> Any:
    return intercept[rate] + slope[rate] * x


frost, year = ps.Column("frost_days") - 11.08, ps.Column("year")
s1 = ps.inv_logit(line("s1", frost)).named("s1")  # survival in the first year
sa = ps.inv_logit(line("sa", frost)).named("sa")  # and in later years
reporting = ps.inv_logit(line("reporting", (year - 1980) / 17)).named("reporting")
productivity = ps.exp(line("productivity", (year - 1981.5) / 16.5)).named("productivity")

index = ps.Observe("index", ps.Normal(ps.N("adult"), ps.Param("sigma", ps.HalfNormal(500))))
rings = ps.Recoveries("rings", survival=[s1, sa], reporting=reporting)

model = ps.Model(
    stages=["yearling", "adult"],
    initial={"yearling": ps.Normal(400, 100), "adult": ps.Normal(1000, 200)},
    processes=[
        ps.Birth({"adult": productivity}, into="chick"),
        ps.Survival({"chick": s1, ...: sa}),
        ps.Ageing("chick", "yearling", "adult"),
    ],
    observations=[index, rings],
)

# For maximum likelihood, the published analysis estimates the two numbers of 1965.
free_start = model.replace(
    initial={
        "yearling": ps.exp(ps.Param("log_n1_initial", ps.Normal(6, 1))),
        "adult": ps.exp(ps.Param("log_na_initial", ps.Normal(7, 1))),
    }
)

# Besbeas et al. (2003): fit the rings alone, and let their estimates stand in for them.
rings_alone = ps.Model(observations=[rings])
ringing = [terms[rate] for rate in ("s1", "sa", "reporting") for terms in (intercept, slope)]
approximate = free_start.replace(observations=[index, ps.Estimates("ringing", of=ringing)])


def load_data() -> ps.Data:
    """The index of 1965-1998, and the frost days and ring recoveries from 1963."""
    tables = ps.datasets.load("lapwing")
    return ps.Data(tables["index"], tables["frost_days"], rings=tables["recoveries"])

"""The hoopoe model of Schaub and Kéry (2022), section 9.2, which follows breeding females."""

from __future__ import annotations

from typing import Any

import popssm as ps


def year_effect(rate: str) -> ps.RandomEffect:
    return ps.RandomEffect(f"{rate}_effect", sd=ps.Param(f"sd_{rate}", ps.Uniform(0, 3)))


def yearly_probability(rate: str) -> Any:
    mean = ps.Param(f"mean_{rate}", ps.Uniform(0, 1))
    return ps.inv_logit(ps.logit(mean) + year_effect(rate)).named(rate)


def yearly_rate(rate: str, *, at_most: float) -> Any:
    mean = ps.Param(f"mean_{rate}", ps.Uniform(0, at_most))
    return ps.exp(ps.log(mean) + year_effect(rate)).named(rate)


phi_j = yearly_probability("phi_j")  # apparent survival of fledglings
phi_a = yearly_probability("phi_a")  # and of adults
f1 = yearly_rate("f1", at_most=10)  # fledglings of a mother in her first year here
f2 = yearly_rate("f2", at_most=10)  # and of an older one
omega = yearly_rate("omega", at_most=3)  # immigrants for each of last year's females
pj = ps.Param("pj", ps.Uniform(0, 1))  # recapture at age one
p = ps.Param("p", ps.Uniform(0, 1))  # and later
sigma = ps.Param("sigma", ps.Uniform(0.4, 20))

model = ps.Model(
    stages=["recruit", "survivor", "immigrant"],
    initial=ps.Uniform(0.5, 50.5),
    processes=[
        ps.Birth({("recruit", "immigrant"): f1 / 2, "survivor": f2 / 2}, into="fledgling"),
        ps.Survival({"fledgling": phi_j, ...: phi_a}),
        ps.Transition({"fledgling": "recruit", ...: "survivor"}),
        ps.Immigration("immigrant", omega * ps.N(at="start")),
    ],
    observations=[
        ps.Observe("count", ps.Normal(ps.N(), sigma)),
        ps.Observe("fledglings_age1", ps.Poisson(ps.Column("mothers_age1") * f1)),
        ps.Observe("fledglings_older", ps.Poisson(ps.Column("mothers_older") * f2)),
        ps.Recaptures("juveniles", survival=[phi_j, phi_a], detection=[pj, p]),
        ps.Recaptures("adults", survival=phi_a, detection=p),
    ],
)


def load_data() -> ps.Data:
    """Counts, broods and recaptures of 2002-2017."""
    tables = ps.datasets.load("hoopoe")
    return ps.Data(
        tables["annual"], juveniles=tables["marray_juvenile"], adults=tables["marray_adult"]
    )

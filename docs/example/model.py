"""The females of a simulated songbird population, counted just before they breed."""

import popssm as ps

frost = (ps.Column("frost_days") - 20) / 10
intercept, slope = ps.Param("intercept", ps.Normal(0, 1.5)), ps.Param("slope", ps.Normal(0, 1))
phi_adult = ps.inv_logit(intercept + slope * frost).named("phi_adult")
phi_young = ps.Param("phi_young", ps.Beta(1, 1))
fecundity = ps.Param("fecundity", ps.Gamma(2, rate=0.5))  # fledglings of both sexes per brood

model = ps.Model(
    stages=["yearling", "adult"],
    initial={"yearling": ps.Normal(100, 30), "adult": ps.Normal(100, 30)},
    processes=[
        ps.Birth({("yearling", "adult"): fecundity / 2}, into="fledgling"),
        ps.Survival({"fledgling": phi_young, ...: phi_adult}),
        ps.Ageing("fledgling", "yearling", "adult"),
    ],
    observations=[
        ps.Observe("count", ps.Poisson(ps.N())),
        ps.Observe("fledglings", ps.Poisson(ps.Column("broods") * fecundity)),
        ps.Recaptures("rings", survival=phi_adult, detection=ps.Param("p", ps.Beta(1, 1))),
    ],
)

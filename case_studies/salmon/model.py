"""The life-history model of Newman et al. (2006), Table 2, with the priors of its Table 5."""

from __future__ import annotations

from math import log
from pathlib import Path
from typing import Any

import popssm as ps

PRIORS: dict[str, Any] = {
    "alpha": ps.Gamma(4.68, scale=1068),  # fry per female, at low density
    "beta": ps.Beta(0.988, 997),  # density dependence
    "cv_bh": ps.Beta(4.44, 3.30),  # noise in recruitment
    "phi2": ps.Beta(1.55, 308),  # survival to age 2
    **dict.fromkeys(["phi3", "phi4"], ps.Beta(1, 1.05)),  # survival at sea
    **dict.fromkeys(["rho2f", "rho2m"], ps.Beta(1.6, 14.5)),  # maturation, by age and sex
    **dict.fromkeys(["rho3f", "rho3m"], ps.Beta(3, 2)),
    **dict.fromkeys(["cv_j", "cv_a"], ps.Gamma(3.68, scale=0.286)),  # errors of the counts
}


def lognormal(median: Any, cv: Any) -> ps.LogNormal:
    return ps.LogNormal(ps.log(median), ps.sqrt(ps.log1p(cv**2)))


def both(*stages: str) -> tuple[str, ...]:
    return tuple(stage + sex for stage in stages for sex in "fm")


def life_history(priors: dict[str, Any]) -> ps.Model:
    p = {name: ps.Param(name, prior) for name, prior in priors.items()}
    phi2 = ps.Param("phi2", priors["phi2"], by="year")
    per_sex = {"ocean2": 2000, "ocean3": 200, "spawner2": 20, "spawner3": 70, "spawner4": 10}
    medians = {"juvenile": 300_000} | {s: n for age, n in per_sex.items() for s in both(age)}
    mothers = ps.N("spawner2f", "spawner3f", "spawner4f", at="start")
    fry = p["alpha"] * mothers / (1 + p["beta"] * mothers)
    juveniles = ps.N("juvenile").named("juveniles")
    age2 = ps.N(*both("spawner2")).named("age2")
    age34 = ps.N(*both("spawner3", "spawner4")).named("age34")
    at_sea = {both("ocean2"): p["phi3"], both("ocean3"): p["phi4"]}
    return ps.Model(
        stages=list(medians),
        initial={stage: ps.LogNormal(log(median), 1) for stage, median in medians.items()},
        processes=[
            ps.Survival({"juvenile": phi2, **at_sea, ...: 0}),  # spawners die
            *(ps.Ageing(f"ocean2{sex}", f"ocean3{sex}", f"spawner4{sex}") for sex in "fm"),
            ps.SexAssignment("juvenile", female="ocean2f", male="ocean2m"),
            ps.Transition(
                {f"ocean{x}": {f"spawner{x}": p[f"rho{x}"]} for x in both("2", "3")},
                name="maturation",
            ),
            ps.Recruitment("juvenile", lognormal(fry, p["cv_bh"])),
        ],
        observations=[
            ps.Observe("juveniles", lognormal(juveniles, p["cv_j"])),
            ps.Observe("age2", lognormal(age2, p["cv_a"])),
            ps.Observe("age34", lognormal(age34, p["cv_a"])),
        ],
    )


def load_data() -> ps.Data:
    """The paper's Table 3. The initial state is a year before the first count."""
    return ps.Data(Path(__file__).with_name("counts.csv"), start=1991)


model = life_history(PRIORS)

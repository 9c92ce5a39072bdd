"""Woodchat shrikes: about 12 pairs, few enough for whole animals to matter.

The counts and recaptures are B. Ullrich's, and do not ship with popssm.
"""

from pathlib import Path

import popssm as ps

phi_j, phi_a, p_j, p = (ps.Param(name, ps.Uniform(0, 1)) for name in ("phi_j", "phi_a", "p_j", "p"))
f = ps.Param("f", ps.LogNormal(1.26, 0.05))  # fledglings of a pair
omega = ps.Param("omega", ps.Uniform(0, 30))  # immigrants in a year
effort = ps.Column("resighting_done")

model = ps.Model(
    stages=["recruit", "survivor", "immigrant"],
    initial={"recruit": ps.Poisson(4), "survivor": ps.Poisson(4), "immigrant": ps.Poisson(5)},
    processes=[
        ps.Birth({...: f / 2}, into="fledgling"),
        ps.Survival({"fledgling": phi_j, ...: phi_a}),
        ps.Transition({"fledgling": "recruit", ...: "survivor"}),
        ps.Immigration("immigrant", omega),
    ],
    observations=[
        ps.Observe("count", ps.Poisson(ps.N().named("total"))),
        ps.Recaptures("juveniles", survival=[phi_j, phi_a], detection=[p_j * effort, p * effort]),
        ps.Recaptures("adults", survival=phi_a, detection=p * effort),
    ],
)


def load_data(shared: Path) -> ps.Data:
    folder = shared / "data" / "woodchat"
    return ps.Data(
        folder / "annual.csv",
        juveniles=folder / "marray_juvenile.csv",
        adults=folder / "marray_adult.csv",
    )

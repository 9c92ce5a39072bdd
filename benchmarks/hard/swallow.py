"""Barn swallows (Schaub and Kéry 2022, chapter 16): 9 sites, and 8 rates with year effects that
the sites share and others of their own.

The book starts four sites in their first surveyed year; here all start in 1997. The initial state
is bounded by the counts, so importing this module reads the data.
"""

from collections.abc import Callable
from typing import Any

import popssm as ps
from benchmarks import sources
from benchmarks.sources import SWALLOW_SITES as SITES


def vague_sd(variance: str, **options: Any) -> Any:
    return ps.sqrt(ps.Param(variance, ps.InvGamma(0.001, 0.001), **options))


def rate(name: str, inverse_link: Callable[[Any], Any]) -> Any:
    mean = ps.Param(f"mu_{name}", ps.Normal(0, 31.6), by="site")
    shared = ps.RandomEffect(f"eps_{name}", sd=vague_sd(f"t_{name}"))
    local = ps.RandomEffect(f"eta_{name}", sd=vague_sd(f"st_{name}"), by=("year", "site"))
    return inverse_link(mean + shared + local).named(name)


phij, phia = rate("phij", ps.inv_logit), rate("phia", ps.inv_logit)  # apparent survival
rho1, rho2 = rate("rho1", ps.exp), rate("rho2", ps.exp)  # eggs in first and second broods
zeta1, zeta2 = rate("zeta1", ps.inv_logit), rate("zeta2", ps.inv_logit)  # the share that fledge
kappa = rate("kappa", ps.inv_logit)  # the chance of a second brood
omega = rate("omega", ps.exp)  # immigrants for each of last year's females
pj, pa = (ps.Param(name, ps.Uniform(0, 1), by=("year", "site")) for name in ("pj", "pa"))
most_counted = sources.load("swallow")["annual"].groupby("site")["y"].max()

model = ps.Model(
    stages=["R", "S", "I"],  # recruits, survivors and immigrants
    sites=SITES,
    initial=ps.Uniform(0.5, list(most_counted + 0.5)),
    processes=[
        ps.Birth({("R", "S", "I"): (rho1 * zeta1 + kappa * rho2 * zeta2) * 0.5 * phij}, into="new"),
        ps.Survival({("R", "S", "I"): phia}),
        ps.Transition({"R": "S", "I": "S", "new": "R"}),
        ps.Immigration("I", omega * ps.N(at="start")),
    ],
    observations=[
        ps.Observe("y", ps.LogNormal(ps.log(ps.N()), vague_sd("sigma2", by="site"))),
        ps.Observe("eggs1", ps.Poisson(rho1 * ps.Column("broods1"))),
        ps.Observe("fledged1", ps.Binomial(ps.Column("eggs1"), zeta1)),
        ps.Observe("eggs2", ps.Poisson(rho2 * ps.Column("broods2"))),
        ps.Observe("fledged2", ps.Binomial(ps.Column("eggs2"), zeta2)),
        ps.Observe("w", ps.Binomial(ps.Column("v"), kappa)),
        *(
            ps.Recaptures(f"j_{s}", survival=[phij[s], phia[s]], detection=[pj[s], pa[s]])
            for s in SITES
        ),
        *(ps.Recaptures(f"a_{s}", survival=phia[s], detection=pa[s]) for s in SITES),
    ],
)


def load_data() -> ps.Data:
    """Counts, broods and recaptures of 1997-2003."""
    tables = sources.load("swallow")
    marked = {f"{age}_{site}": tables[f"marray_{age}_{site}"] for age in "ja" for site in SITES}
    return ps.Data(tables["annual"], **marked)

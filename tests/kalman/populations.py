"""Small populations that between them use every process, with data simulated from them."""

import numpy as np
import pandas as pd

import popssm as ps
from popssm.numeric import densities
from popssm.numeric.priors import draw_unknowns
from popssm.numeric.problem import Problem
from popssm.numeric.scope import Frame, Scope
from popssm.numeric.simulate import trajectories

SITES = ["north", "east", "south"]
survival = ps.Param("survival", ps.Beta(140, 60))
fecundity = ps.Param("fecundity", ps.Gamma(100, scale=0.01))
spread = ps.Param("spread", ps.Gamma(50, scale=0.002))
yearly = ps.inv_logit(ps.RandomEffect("weather", sd=0.1) - 0.4).named("first_year")


def birds(sites=None, law=None, **options):
    """Two stages, whose noise is correlated because the young are born to the survivors."""
    return ps.Model(
        ["young", "adult"],
        sites=sites,
        initial={"young": ps.Poisson(150), "adult": ps.Normal(400, 30)},
        processes=[
            ps.Survival({"young": yearly, "adult": survival}, name="winter"),
            ps.Ageing("young", "adult"),
            ps.Birth({"adult": 0.7 * fecundity}, into="young"),
        ],
        observations=[ps.Observe("count", law or ps.Normal(ps.N("adult"), 200 * spread))],
    ).replace(**options)


def deer(sites=None, lag=1):
    """Density dependence with a lag, a three-way split, both harvests and mid-year surveys."""
    cull = ps.Harvest(["hind", "stag"], rate=0.1, name="cull")
    births = (fecundity / (1 + ps.N("hind", lag=lag) / 2000)).named("births")
    return ps.Model(
        ["calf", "hind", "stag"],
        sites=sites,
        initial={"calf": ps.LogNormal(5.5, 0.1), "hind": 500, "stag": ps.Gamma(300, rate=1)},
        processes=[
            ps.Survival({"calf": yearly, ...: 0.2 + survival}, name="winter"),
            ps.Transition({"calf": {"hind": 0.5, "stag": 0.4}}),
            cull,
            ps.Harvest(["hind", "stag"], number=20),
            ps.Birth({"hind": births}, into="calf"),
            ps.Immigration("stag", 10),
        ],
        observations=[
            ps.Observe("count", ps.LogNormal(ps.log(ps.N("hind", "stag")), spread)),
            ps.Observe("calves", ps.Binomial(ps.N("calf"), 0.8)),
            ps.Observe("bag", ps.Poisson(cull.take)),
            ps.Observe("spring", ps.NegBinomial(ps.N("hind"), 200), after="winter"),
        ],
    )


def colonies(pooled=False, crowding=True, law=None):
    """Three sites joined by movement, which may respond to crowding."""
    capacity = ps.Param("capacity", ps.Gamma(100, scale=[20, 30, 50]), by="site")
    room = (1 / (1 + ps.N("young", at="start") / capacity)).named("room")
    odds = [[0, 0.1, 0.3], [0.2, 0, 0.1], [0.05, 0.2, 0]]
    if crowding:
        odds = 3 * ps.maximum(room.destination - room.origin, 0) + 0.1 * room.destination
    return ps.Model(
        ["young", "adult"],
        sites=SITES,
        initial={"young": ps.Poisson([200, 150, 100]), "adult": ps.Normal([400, 300, 200], 20)},
        processes=[
            ps.Survival({"young": 0.6 * room if crowding else 0.5, "adult": survival}),
            ps.Movement("young", odds=odds, pooled=pooled),
            ps.Ageing("young", "adult"),
            ps.Birth({"adult": 0.6}, into="young", law="binomial"),
        ],
        observations=[
            ps.Observe("count", law or ps.Normal(ps.N("young"), spread * ps.N("young"))),
            ps.Observe("everywhere", ps.Poisson(ps.N("adult").total())),
        ],
    )


def dispersing(stages=("young", "adult"), law=None, **options):
    """Three sites that are joined by their young, and are all counted."""
    return ps.Model(
        stages,
        sites=SITES,
        initial=ps.Poisson([60, 40, 90]),
        processes=[
            ps.Birth({"adult": 0.4 * fecundity}, into="chick"),
            ps.Survival({tuple(stages): survival}),
            ps.Movement("chick", odds=2 * spread),
            ps.Ageing("chick", *stages),
        ],
        observations=[ps.Observe("count", law or ps.Poisson(ps.N()))],
    ).replace(**options)


def gompertz():
    """One stage, the logarithm of abundance, which is below zero."""
    return ps.Model(
        ["log_size"],
        initial=ps.Normal(-1, 0.5),
        processes=[ps.Dynamics("log_size", ps.Normal(survival * ps.N() - 0.5, 0.2))],
        observations=[ps.Observe("count", ps.LogNormal(ps.N(), spread))],
    )


def simulated(model, seed=1, years=8, blanks=0.25) -> Problem:
    """The model with simulated surveys, some of them blank."""
    rng, cycle = np.random.default_rng(seed), model._cycle
    frame = Frame(cycle, 2001 + np.arange(years), 0, years - 1, {})
    values = draw_unknowns(frame, rng, 1)
    scope = Scope(frame, values, trajectories(Scope(frame, values), rng, 1))
    tables = {}
    for survey in cycle.series:
        columns = cycle.sites if "site" in survey.distribution._dims else [survey.name]
        drawn = densities.sample(survey.distribution, scope, rng, (1, years, 1, len(columns)))
        drawn = np.where(rng.random(drawn.shape) < blanks, np.nan, drawn)[0, :, 0]
        tables[survey.name] = pd.DataFrame(drawn, columns=columns).assign(year=frame.years)
    return model._problem(ps.Data(start=2001, end=2000 + years, **tables))


def with_counts(model, counts) -> Problem:
    years = 2001 + np.arange(len(counts))
    return model._problem(ps.Data(pd.DataFrame({"year": years, "count": counts}), start=2001))


def point(**values):
    """Parameter values, each a number or a list of draws."""
    return {name: np.reshape(value, (-1, 1, 1, 1)).astype(float) for name, value in values.items()}

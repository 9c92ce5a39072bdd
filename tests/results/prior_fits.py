"""Small models on invented data, and fits made of draws from their priors, so that no Stan runs."""

import numpy as np
import pandas as pd
from records import fit_of

import popssm as ps
from popssm.numeric.priors import draw_unknowns
from popssm.numeric.scope import Scope
from popssm.numeric.simulate import trajectories

YEARS = list(range(2001, 2007))
ODD_NAMES = ["N", "year", "chain", "lower", "2+", "é", "a b", "a_b", "a/b", "x */ y", "$a^$", "<b>"]


def prior_fit(model, data, draws=200, chains=2, method="latent", **more):
    problem, rng = model._problem(data), np.random.default_rng(1)
    values = draw_unknowns(problem, rng, draws)
    states = trajectories(Scope(problem, values), rng, draws)
    return fit_of(model, problem, values, states, chains=chains, method=method, **more)


def birds():
    """Two stages, a yearly rate, a gap, a mid-year survey, a lag and marked animals."""
    phi = ps.Param("phi", ps.Beta(30, 20), by="year")
    p = ps.Param("p", ps.Beta(5, 5), by="year")
    f = (ps.Param("f0", ps.Gamma(40, rate=50)) / (1 + 1e-4 * ps.N(lag=1))).named("f")
    model = ps.Model(
        stages=["young", "adult"],
        initial=ps.Poisson(50),
        processes=[
            ps.Birth({...: f}, into="chick", name="breeding"),
            ps.Survival({...: phi}),
            ps.Ageing("chick", "young", "adult"),
        ],
        observations=[
            ps.Observe("count", ps.Normal(ps.N(), ps.Param("sigma", ps.Uniform(5, 10)))),
            ps.Observe("chicks", ps.Poisson(ps.N("chick").named("hatched")), after="breeding"),
            ps.Recaptures("marked", survival=phi, detection=p),
        ],
        derived=[(2 * ps.Column("year")).named("twice")],
    )
    counts = {"count": [100, 104, None, 118, 121, 130], "chicks": [80, 85, 90, None, 99, None]}
    marray = {"release_year": [2001, 2002], "released": [50, 60], "2002": [15, 0], "2003": [4, 20]}
    return model, ps.Data(pd.DataFrame({"year": YEARS, **counts}), marked=pd.DataFrame(marray))


def islands(sites=("north", "south")):
    """Sites, movement, a simplex, and columns by year alone and by site alone."""
    sites, shares = list(sites), ps.Param("r", ps.Dirichlet([2, 3, 5]))
    quality = ps.Param("quality", ps.Beta(8, 2), by="site")
    wobble = ps.RandomEffect("wobble", sd=0.1, by=("year", "site"))
    weather = ps.exp(0.1 * ps.Column("rain")).named("weather")
    room = ps.log(ps.Column("area")).named("room")
    model = ps.Model(
        stages=["a"],
        sites=sites,
        initial=ps.Poisson(40),
        processes=[
            ps.Survival({"a": quality}),
            ps.Movement("a", odds=(shares[0] * quality.destination).named("pull")),
            ps.Immigration("a", room * weather * ps.exp(wobble)),
        ],
        observations=[ps.Observe("count", ps.Poisson(ps.N()))],
    )
    counts = pd.DataFrame({"year": YEARS, **{site: [40, 36, 33, 30, 27, 25] for site in sites}})
    counts.loc[2, sites[0]] = np.nan
    rain = pd.DataFrame({"year": YEARS, "rain": [1, -1, 0, 2, 1, 0]})
    area = pd.DataFrame({"site": sites, "area": 10 + np.arange(len(sites))})
    return model, ps.Data(rain, area, count=counts)


def oddly_named():
    """The k-th parameter lies between k and k + 1."""
    params = [ps.Param(name, ps.Uniform(k, k + 1)) for k, name in enumerate(ODD_NAMES)]
    model = ps.Model(
        stages=["$x^$", "<i>|"],
        initial=ps.Poisson(30),
        processes=[ps.Survival({...: 0.5}), ps.Immigration("$x^$", sum(params[1:], params[0]))],
        observations=[ps.Observe("in/out", ps.Poisson(ps.N()))],
    )
    return model, ps.Data(pd.DataFrame({"year": YEARS, "in/out": [60, 100, 120, 130, 140, 140]}))


def rates_only():
    model = ps.Model(
        observations=[ps.Observe("eggs", ps.Poisson(ps.Param("m", ps.Gamma(9, rate=3))))]
    )
    return model, ps.Data(pd.DataFrame({"year": YEARS, "eggs": [3, 2, 4, 1, 5, 3]}))

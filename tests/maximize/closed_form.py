"""Small models on invented data, whose maxima are known in closed form."""

import numpy as np
import pandas as pd

import popssm as ps

UNIT = ps.Uniform(0, 1)
SIZES = np.array([12.1, 9.4, 10.8, 14.0, 8.7, 11.3, 10.1, 12.9])


def yearly(**columns):
    length = len(next(iter(columns.values())))
    return pd.DataFrame({"year": 2001 + np.arange(length), **columns})


def maximize(observations, data, derived=(), **options):
    model = ps.Model(observations=observations, derived=derived)
    return model.maximize(data, **{"engine": "embedded", **options})


def normal_sample(mean_prior=None, sd_prior=None, values=SIZES, **options):
    mu = ps.Param("mu", mean_prior or ps.Normal(0, 10))
    sigma = ps.Param("sigma", sd_prior or ps.HalfNormal(5))
    derived = [(sigma / mu).named("cv"), (sigma**2).named("variance")]
    data = ps.Data(yearly(size=values))
    return maximize([ps.Observe("size", ps.Normal(mu, sigma))], data, derived, **options)


def broods(rate, hatched, laid=20, **options):
    data = ps.Data(yearly(hatched=hatched, x=np.arange(len(hatched)) == 0.0).astype({"x": float}))
    return maximize([ps.Observe("hatched", ps.Binomial(laid, rate))], data, **options)


def three_occasions(first=(100, 30, 10), second=(80, 28)):
    """Both rates by year: as many estimable parameters as free cells."""
    phi, p = ps.Param("phi", UNIT, by="year"), ps.Param("p", UNIT, by="year")
    model = ps.Model(
        observations=[ps.Recaptures("marked", survival=phi, detection=p)],
        derived=[(phi[2002] * p[2003]).named("product")],
    )
    marray = {
        "release_year": [2001, 2002],
        "released": [first[0], second[0]],
        "2002": [first[1], 0],
        "2003": [first[2], second[1]],
    }
    return model, ps.Data(marked=pd.DataFrame(marray))


def local_level():
    """A simulated random walk with drift, observed with error and gaps."""
    rng = np.random.default_rng(4)
    flow = 50 + np.cumsum(rng.normal(0.5, 2, 40)) + rng.normal(0, 3, 40)
    flow[[7, 8, 20]] = np.nan
    q, h = (ps.Param(name, ps.HalfNormal(10)) for name in "qh")
    drift = ps.Param("drift", ps.Normal(0, 5))
    model = ps.Model(
        ["level"],
        initial=ps.Normal(50, 10),
        processes=[ps.Dynamics("level", ps.Normal(ps.N("level") + drift, q))],
        observations=[ps.Observe("flow", ps.Normal(ps.N("level").named("expected"), h))],
    )
    return model, ps.Data(yearly(flow=flow)), flow

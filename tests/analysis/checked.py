"""Simulated studies, and models with a known posterior, for the tests of checks and comparisons."""

import math
import os
import warnings
from functools import cache

import numpy as np
import pandas as pd
from records import fit_of
from scipy import stats

import popssm as ps

YEARS = np.arange(2001, 2017)
QUICK = {"engine": "embedded", "chains": 2, "draws": 400, "warmup": 200}
TRUTH = {"phi_j": 0.3, "phi_a": 0.55, "fecundity": 3.0, "p": 0.6, "sigma": 10.0}


def songbird(trend=False):
    phi_j, phi_a, p = (ps.Param(name, ps.Beta(2, 2)) for name in ("phi_j", "phi_a", "p"))
    fecundity = ps.Param("fecundity", ps.LogNormal(math.log(3), 0.3))
    if trend:
        fecundity = fecundity * ps.exp(ps.Param("slope", ps.Normal(0, 1)) * ps.Column("rain"))
    sigma = ps.Param("sigma", ps.LogNormal(math.log(10), 0.5))
    return ps.Model(
        stages=["yearling", "adult"],
        initial={"yearling": ps.Poisson(135), "adult": ps.Poisson(165)},
        processes=[
            ps.Birth({...: fecundity / 2}, into="chick"),
            ps.Survival({"chick": phi_j, ...: phi_a}),
            ps.Ageing("chick", "yearling", "adult"),
        ],
        observations=[
            ps.Observe("count", ps.Normal(ps.N(), sigma)),
            ps.Observe("fledglings", ps.Poisson(ps.Column("broods") * fecundity)),
            ps.Recaptures("chicks", survival=[phi_j, phi_a], detection=p),
            ps.Recaptures("adults", survival=phi_a, detection=p),
        ],
    )


def design():
    def marked(each_year):
        table = {"release_year": YEARS[:-1], "released": each_year}
        return pd.DataFrame(table | {str(year): 0 for year in YEARS[1:]})

    annual = pd.DataFrame({"year": YEARS, "count": 300.0, "broods": 40, "fledglings": 120})
    annual["rain"] = np.sin(YEARS)
    annual.loc[annual["year"] == 2005, "count"] = np.nan
    return ps.Data(annual, chicks=marked(150), adults=marked(50))


def simulated(seed, **changes):
    return songbird().simulate_data(TRUTH | changes, like=design(), seed=seed)


def series(values, years=YEARS):
    return pd.DataFrame({"year": years[: len(values)], "value": values})


def quietly(model, data, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ps.PopssmWarning)
        return model.fit(data, **QUICK | {"seed": 1} | options)


@cache
def clean_fit(seed):
    return quietly(songbird(), simulated(seed), seed=seed)


def from_values(model, data, method="kalman", **draws):
    """A fit that holds the given draws of its single-valued parameters."""
    values = {name: np.reshape(x, (-1, 1, 1, 1)).astype(float) for name, x in draws.items()}
    return fit_of(model, model._problem(data), values, {}, chains=1, method=method)


def normal_draws(mean, sd, count=2000):
    """Evenly spaced quantiles, shuffled."""
    draws = stats.norm.ppf((np.arange(count) + 0.5) / count, mean, sd)
    return np.random.default_rng(0).permutation(draws)


def mean_model(prior_sd=5.0, names=("y",)):
    """Series of normal values, with a standard deviation of one and the same unknown mean."""
    mu = ps.Param("mu", ps.Normal(0, prior_sd))
    return ps.Model(observations=[ps.Observe(name, ps.Normal(mu, 1)) for name in names])


def mean_posterior(y, prior_sd=5.0):
    variance = 1 / (len(y) + prior_sd**-2)
    return variance * np.sum(y), variance


def mean_fit(y, prior_sd=5.0):
    mean, variance = mean_posterior(y, prior_sd)
    draws = normal_draws(mean, variance**0.5)
    return from_values(mean_model(prior_sd), ps.Data(y=series(y)), mu=draws)


class Fatal(ps.Model):
    """Its fit ends the worker, as running out of memory would."""

    def fit(self, *args, **options):
        os._exit(1)

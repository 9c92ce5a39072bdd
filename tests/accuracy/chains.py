"""Simulated populations whose exact answers come from the benchmark's own forward algorithm."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import stats

import popssm as ps
from benchmarks.truth.cases import Case, _simulated, survey_law
from benchmarks.truth.forward import Chain
from benchmarks.truth.trial import as_model
from popssm.results.params import to_values

RATES = {"survival": 0.7, "young": 1.0, "fecundity": 0.0, "immigrants": 3.0, "error": 0.2}


def case_of(survey, size=10, years=12, priors=None, vague=False, catch=0, **rates):
    """One stage, with survival and immigration."""
    priors = priors or {"survival": stats.beta(1, 1)}
    catches = np.full(years, float(catch))
    case = Case(0, 1, size, RATES | rates, priors, survey, False, vague, 0.0, catches, 0.0)
    rng = np.random.default_rng(5)
    law = survey_law(case, _simulated(case, rng)[:, 0], case.rates["error"])
    return replace(case, counts=law.rvs(random_state=rng).astype(float))


def chain_of(case, **rates):
    most = (case.stages - 1) * (2 * case.size + 20), 4 * case.size + 30
    chain = Chain(case, most)
    chain.set(case.rates | rates)
    return chain


def at_truth(case):
    """The problem, and the values from which its counts were simulated."""
    model, data = as_model(case)
    problem = model._problem(data)
    return problem, to_values(problem, {name: case.rates[name] for name in case.priors})


def at_sites(case, rows):
    """The same model at sites that do not interact, with a row of counts for each."""
    sites = [f"site {i}" for i in range(len(rows))]
    table = [
        (2000 + t, s, y) for s, row in zip(sites, rows, strict=True) for t, y in enumerate(row)
    ]
    data = ps.Data(pd.DataFrame(table, columns=["year", "site", "count"]))
    return as_model(case)[0].replace(sites=sites), data

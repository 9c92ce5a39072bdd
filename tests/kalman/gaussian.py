"""Random linear Gaussian models, each with its joint distribution worked out by brute force.

Every quantity is kept as a row: its mean, then its loadings on independent standard normals.
"""

from dataclasses import dataclass
from itertools import count

import numpy as np
import pandas as pd
from scipy import stats

import popssm as ps

YEARS, FIRST_YEAR, NOISES = 6, 2001, 200


@dataclass
class Joint:
    model: ps.Model
    tables: list
    named: dict
    states: dict  # stage: (year, site, row)
    surveys: dict  # name: (year, site, row)
    values: dict  # name: (year, site)

    @property
    def data(self):
        return ps.Data(*self.tables, start=FIRST_YEAR, end=FIRST_YEAR + YEARS - 1, **self.named)

    def seen(self, keep=lambda name, year: True):
        cells = [
            (self.surveys[name][t, j], values[t, j])
            for name, values in self.values.items()
            for t, j in np.argwhere(~np.isnan(values))
            if keep(name, t)
        ]
        return np.reshape([c[0] for c in cells], (-1, NOISES)), np.array([c[1] for c in cells])

    def log_lik(self):
        rows, y = self.seen()
        return stats.multivariate_normal.logpdf(y, rows[:, 0], rows[:, 1:] @ rows[:, 1:].T)

    def given(self, rows, keep=lambda name, year: True):
        """The mean and covariance of some quantities, given the values that `keep` chooses."""
        seen, y = self.seen(keep)
        rows = rows.reshape(-1, NOISES)
        loadings, inverse = rows[:, 1:], np.linalg.pinv(seen[:, 1:])
        rest = loadings - loadings @ inverse @ seen[:, 1:]
        return rows[:, 0] + loadings @ inverse @ (y - seen[:, 0]), rest @ rest.T


def random_model(seed, *, n_stages, n_sites=0, mixing=False, initial_sd=2.0):
    """Stages that are renewed in turn, with a lag, a covariate, gaps and a mid-year survey."""
    rng, width, noises = np.random.default_rng(seed), max(n_sites, 1), count(1)
    stages, sites = [f"s{i}" for i in range(n_stages)], [f"site{j}" for j in range(n_sites)]
    x = rng.uniform(0.5, 1.5, YEARS)
    weights = rng.uniform(-0.6, 0.9, (n_stages, n_stages)) * (
        rng.random((n_stages, n_stages)) < 0.7
    )
    sds, lagged, pooled = rng.uniform(0.3, 1, n_stages), 0.3, 0.2 * mixing
    starts, loadings = rng.uniform(-3, 3, n_stages), rng.uniform(0.5, 2, n_stages)
    drift = rng.uniform(-1, 1, width)

    processes = []
    for i, stage in enumerate(stages):
        mean = sum(w * ps.N(s) for w, s in zip(weights[i], stages, strict=True)) * ps.Column("x")
        if i == 0:
            mean += lagged * ps.N(stages[-1], lag=2) + (list(drift) if sites else drift[0])
            mean += pooled * ps.N(stage).total()
        processes.append(ps.Dynamics(stage, ps.Normal(mean, sds[i]), name=stage))
    mixture = sum(w * ps.N(s) for w, s in zip(loadings, stages, strict=True))
    observations = [
        ps.Observe("mixture", ps.Normal(mixture, 0.7)),
        ps.Observe("summer", ps.Normal(ps.N() * ps.Column("x"), ps.Column("x")), after="s0"),
        ps.Observe("last", ps.Normal(ps.N(stages[-1]), 0.4)),
    ]
    if mixing:
        observations.append(ps.Observe("everywhere", ps.Normal(ps.N("s0").total(), 0.5)))
    initial = {s: ps.Normal(m, initial_sd) for s, m in zip(stages, starts, strict=True)}
    model = ps.Model(
        stages, sites=sites or None, initial=initial, processes=processes, observations=observations
    )

    def normal(mean, sd):
        rows = np.array(mean)
        for row in rows:
            row[next(noises)] = sd
        return rows

    one = np.eye(NOISES)[:1]
    now = np.array([normal(m * one.repeat(width, 0), initial_sd) for m in starts])
    history, surveys = [], {item.name: [] for item in observations}
    for t in range(YEARS):
        history.append(now.copy())
        surveys["mixture"].append(normal(np.tensordot(loadings, now, 1), 0.7))
        surveys["last"].append(normal(now[-1], 0.4))
        if mixing:
            surveys["everywhere"].append(normal(now[0].sum(0, keepdims=True), 0.5))
        for i in range(n_stages):
            mean = np.tensordot(weights[i], now, 1) * x[t]
            if i == 0:
                mean += lagged * history[max(t - 2, 0)][-1] + drift[:, None] * one
                mean += pooled * now[0].sum(0)
            now[i] = normal(mean, sds[i])
            if i == 0:
                surveys["summer"].append(normal(now.sum(0) * x[t], x[t]))

    surveys = {name: np.array(rows) for name, rows in surveys.items()}
    truth = np.append(1, rng.standard_normal(NOISES - 1))
    truth[1 : 1 + n_stages * width] *= 2 / initial_sd
    values = {name: rows @ truth for name, rows in surveys.items()}
    for value in values.values():
        value[rng.random(value.shape) < 0.3] = np.nan
    values["summer"][-1] = np.nan
    years = FIRST_YEAR + np.arange(YEARS)
    tables = {
        name: pd.DataFrame(value, columns=sites if value.shape[1] > 1 else [name]).assign(
            year=years
        )
        for name, value in values.items()
    }
    covariate = pd.DataFrame({"year": years, "x": x})
    states = dict(zip(stages, np.array(history).swapaxes(0, 1), strict=True))
    return Joint(model, [covariate], tables, states, surveys, values)

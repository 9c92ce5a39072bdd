"""Every kind of individual covariate at once, against a forward pass written out by hand."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.special import expit

import popssm as ps

ANIMALS, LENGTHS = 300, np.array([0.5, 1, 2, 0.75, 1])
TIME, TRUTH = np.append(0, LENGTHS.cumsum()), [1.2, 0.6, -0.1, -0.3, 1.0]
rng = np.random.default_rng(0)
FIRST, AGE = rng.integers(5, size=ANIMALS), rng.integers(4, size=ANIMALS)
MASS = rng.normal(20, 2, (ANIMALS, 6)).round(2)


def rates(b, k, seen):
    mass = (MASS[:, k] - MASS.mean()) / MASS.std(ddof=1)
    yearly = expit(b[0] + b[1] * mass + b[2] * (AGE + TIME[k] - TIME[FIRST]))
    return yearly ** LENGTHS[k], expit(b[3] + b[4] * seen)


def simulated():
    rng, alive = np.random.default_rng(1), np.zeros(ANIMALS, bool)
    seen = np.arange(6) == FIRST[:, None]
    for k in range(5):
        survival, detection = rates(TRUTH, k, seen[:, k])
        alive = (alive | (k == FIRST)) & (rng.random(ANIMALS) < survival)
        seen[:, k + 1] |= alive & (rng.random(ANIMALS) < detection)
    return seen


def log_lik(b, seen):
    alive, dead = np.ones(ANIMALS), np.zeros(ANIMALS)
    for k in range(5):
        (survival, detection), now = rates(b, k, seen[:, k]), seen[:, k + 1]
        dead = np.where(k >= FIRST, (dead + alive * (1 - survival)) * ~now, dead)
        alive = alive * np.where(k >= FIRST, survival * np.where(now, detection, 1 - detection), 1)
    return np.log(alive + dead).sum()


def multistate(name, **rates):
    return ps.Multistate(name, states=["1", "2"], transition={"1": {"2": 0}}, **rates)


@pytest.mark.parametrize("study", [ps.Recaptures, multistate])
def test_mass_true_age_trap_response_and_unequal_intervals(study):
    seen = simulated()
    table = pd.DataFrame(MASS, columns=[f"mass{k + 1}" for k in range(6)])
    table = table.assign(history=["".join(map(str, x)) for x in seen * 1], age_at_marking=AGE)
    data = ps.Data(birds=ps.read_histories(table, first_year=2000, intervals=LENGTHS))
    b = [ps.Param(f"b{i}", ps.Normal(0, 2)) for i in range(5)]
    survival = b[0] + b[1] * ps.Column("mass").standardised() + b[2] * ps.Column("age")
    detection = b[3] + b[4] * ps.Column("seen_last_time")
    marks = study("birds", survival=ps.inv_logit(survival), detection=ps.inv_logit(detection))
    model = ps.Model(observations=[marks])

    again = model.simulate_data(
        {x.name: v for x, v in zip(b, TRUTH, strict=True)}, like=data, seed=1
    )
    redrawn = again._individuals("birds", "recaptures", columns=["individual"])
    redrawn = (redrawn.events > 0)[np.argsort(redrawn.table.rows[redrawn.origin])]
    assert (redrawn != seen).any()
    for each, histories in ((data, seen), (again, redrawn)):
        right = minimize(lambda b, x=histories: -log_lik(b, x), TRUTH)
        found = model.maximize(each)
        assert found.loglik == pytest.approx(-right.fun, abs=1e-4)
        assert found.estimates["estimate"].to_numpy() == pytest.approx(right.x, abs=2e-3)


def test_a_label_that_changes_in_time_gives_levels():
    birds = {"history": ["110", "101"], "plot_2001": ["a", "b"], "plot_2002": ["c", "a"]}
    phi = ps.Param("phi", ps.Beta(1, 1), by="plot")
    model = ps.Model(observations=[ps.Recaptures("birds", survival=phi, detection=0.5)])
    problem = model._problem(ps.Data(birds=ps.read_histories(birds, first_year=2001)))
    assert problem.cycle.levels == {"phi": ("a", "b", "c")}


def test_an_interval_that_passes_over_a_year_of_the_life_cycle_draws_a_warning():
    phi = ps.Param("phi", ps.Beta(1, 1), by="year")
    studies = [ps.Observe("count", ps.Poisson(ps.N()))]
    studies.append(ps.Recaptures("birds", survival=phi, detection=0.5))
    start, blocks = {"adult": ps.Poisson(9)}, [ps.Survival({"adult": phi})]
    model = ps.Model(["adult"], initial=start, processes=blocks, observations=studies)
    birds = ps.read_histories({"history": ["110", "101"]}, first_year=2001, intervals=[1, 2.25])
    with pytest.warns(ps.PopssmWarning, match="from 2002 to 2004 takes the survival of 2002"):
        model._problem(ps.Data(count={2001: 9, 2004: 5}, birds=birds))

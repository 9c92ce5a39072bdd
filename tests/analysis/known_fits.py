"""Fits whose draws are simulated at known parameters, so that what follows from them is known."""

import numpy as np
import pandas as pd
from records import fit_of

import popssm as ps
from popssm.numeric.priors import draw_unknowns
from popssm.numeric.scope import Scope
from popssm.numeric.simulate import trajectories
from popssm.results.params import to_values


def yearly(first=2001, **columns):
    frame = pd.DataFrame(columns)
    return frame.assign(year=first + frame.index)


def known_fit(model, params, *tables, start=2001, end=2005, draws=20, **named):
    """Whatever `params` leaves out is drawn from its prior."""
    problem = model._problem(ps.Data(*tables, start=start, end=end, **named))
    rng = np.random.default_rng(7)
    values = draw_unknowns(problem, rng, draws, to_values(problem, params))
    for node in problem.cycle.unknowns:
        value = np.repeat(values[node.name], draws // len(values[node.name]), axis=0)
        if "year" in node.by:
            value[:, ~problem.used(node)] = np.nan
        values[node.name] = value
    states = trajectories(Scope(problem, values), rng, draws)
    return fit_of(model, problem, values, states, chains=1, method="pmmh")

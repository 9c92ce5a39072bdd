"""For each kind of data, a small simulated data set that alone informs the parameter `own`."""

import numpy as np
import pandas as pd

import popssm as ps

YEARS = np.arange(2001, 2009)
TRUTH = {"phi": 0.7, "own": 0.4}
phi, own = ps.Param("phi", ps.Beta(7, 3)), ps.Param("own", ps.Beta(2, 2))


def _histories(codes, suffix=""):
    """Animals marked each year and never met again. A simulation takes only their number."""
    blank = "0" + suffix
    rows = [blank * t + code + suffix + blank * (7 - t) for t in range(7) for code in codes]
    return ps.read_histories(pd.DataFrame({"history": rows, "n": 40}), first_year=2001)


def _tagged():
    return pd.DataFrame({"year": YEARS[:-1], "first_week": 1, "last_week": 2, "died": 0, "n": 60})


# Each is an observation, and data that give a simulation its design.
KINDS = {
    ps.Observe: (
        ps.Observe("study", ps.Binomial(80, phi * own)),
        pd.DataFrame({"year": YEARS, "study": 20}),
    ),
    ps.Recaptures: (ps.Recaptures("study", survival=phi, detection=own), _histories("1")),
    ps.Recoveries: (ps.Recoveries("study", survival=phi, reporting=own), _histories("1", "0")),
    ps.LiveDead: (
        ps.LiveDead("study", survival=phi, detection=own, reporting=0.3),
        _histories("1", "0"),
    ),
    ps.Multistate: (
        ps.Multistate(
            "study", states="AB", survival=phi, detection=own, transition={"A": {"B": 0.3}}
        ),
        _histories("AB"),
    ),
    ps.KnownFate: (ps.KnownFate("study", survival=ps.sqrt(phi * own)), _tagged()),
    ps.Estimates: (
        ps.Estimates("study", of=[phi, own]),
        pd.DataFrame({"parameter": ["phi", "own"], "estimate": [0.7, 0.4], "se": 0.03}),
    ),
}


def model_of(kind):
    return ps.Model(
        ["adult"],
        initial=ps.Poisson(200),
        processes=[
            ps.Birth({"adult": 0.4}, into="young"),
            ps.Survival({"adult": phi}),
            ps.Ageing("young", "adult"),
        ],
        observations=[KINDS[kind][0], ps.Observe("count", ps.Poisson(ps.N()))],
    )


def data_of(kind, seed=1, **truth):
    like = ps.Data(pd.DataFrame({"year": YEARS, "count": 200}), study=KINDS[kind][1])
    return model_of(kind).simulate_data(TRUTH | truth, like=like, seed=seed)

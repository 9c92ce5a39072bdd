"""A population so small that its likelihood is a sum over every number of animals."""

import numpy as np
import pandas as pd
from scipy import stats

import popssm as ps

SIZES = np.arange(41)
COUNTS = [3, 4, np.nan, 1, 2, 5]
FIRST = 2000
GRID = (np.arange(200) + 0.5) / 200
PHI = ps.Param("phi", ps.Beta(2, 2))


def model(phi=PHI, *more, arrivals=1.0):
    return ps.Model(
        stages=["adult"],
        initial=ps.Poisson(4),
        processes=[ps.Survival({"adult": phi}), ps.Immigration("adult", arrivals)],
        observations=[ps.Observe("count", ps.Binomial(ps.N(), 0.8)), *more],
    )


def data(counts=COUNTS, **named):
    return ps.Data(pd.DataFrame({"year": FIRST + np.arange(len(counts)), "count": counts}), **named)


def transitions(phi, arrivals=1.0):
    """(..., from, to), for survival (...) or (..., from)."""
    survivors = stats.binom.pmf(SIZES, SIZES[:, None], np.asarray(phi)[..., None])
    return survivors @ stats.poisson.pmf(SIZES - SIZES[:, None], arrivals)


def forward_backward(moves, counts=COUNTS):
    """P(counts so far, size) and P(all counts, size), with the axes (year, ..., size)."""
    seen = [np.ones(len(SIZES)) if np.isnan(y) else stats.binom.pmf(y, SIZES, 0.8) for y in counts]
    forward = [np.broadcast_to(stats.poisson.pmf(SIZES, 4) * seen[0], moves.shape[:-1])]
    backward = [np.ones(moves.shape[:-1])]
    for now, later in zip(seen[1:], seen[:0:-1], strict=True):
        forward.append(np.einsum("...i,...ij->...j", forward[-1], moves) * now)
        backward.insert(0, np.einsum("...ij,...j->...i", moves, later * backward[0]))
    return np.array(forward), np.array(forward) * np.array(backward)


class Truth:
    """The posterior of `model()` on a grid. `extra` is the likelihood of other data at each phi."""

    def __init__(self, counts=COUNTS, extra=1.0):
        prior = stats.beta.pdf(GRID, 2, 2) * extra / len(GRID)
        forward, both = (
            x * prior[:, None] for x in forward_backward(transitions(GRID[:, None]), counts)
        )
        self.yearly_log_evidence = np.log(forward.sum((1, 2)))
        self.log_evidence = self.yearly_log_evidence[-1]
        self.phi, self.phi_sd = _moments(forward[-1].sum(-1), GRID)
        self.filtered, self.filtered_sd = _moments(forward.sum(1), SIZES)
        self.smoothed, self.smoothed_sd = _moments(both.sum(1), SIZES)

    def check(self, fit, effective):
        """Means lie within four standard errors of a sample of this effective size."""
        error, row = 4 / np.sqrt(effective), fit.summary().loc["phi"]
        assert abs(row["mean"] - self.phi) < error * self.phi_sd
        assert abs(row["sd"] / self.phi_sd - 1) < error
        assert (abs(fit.states()["mean"] - self.smoothed) < error * self.smoothed_sd).all()
        sizes = fit.posterior["N"].values
        assert (sizes == np.rint(sizes)).all()


def _moments(mass, values):
    mean = mass @ values / mass.sum(-1)
    return mean, np.sqrt(mass @ values**2 / mass.sum(-1) - mean**2)


def marray(released, seen):
    """Animals that are certain to be seen if alive, and so are seen the next year or never."""
    years = FIRST + np.arange(len(released))
    table = pd.DataFrame({"release_year": years, "released": released})
    for position, year in enumerate(years):
        table[str(year + 1)] = np.where(years == year, seen[position], 0)
    return table.assign(never_seen=np.subtract(released, seen))

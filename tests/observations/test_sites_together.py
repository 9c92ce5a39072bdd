"""Studies of marked animals that differ only in their site are written once. Simulated data."""

import numpy as np
import pandas as pd
import pytest

import popssm as ps
from popssm.engines import get_engine
from popssm.methods import KALMAN
from popssm.numeric.scope import Scope
from popssm.numeric.transforms import Layout
from popssm.stan.render import render

SITES = ["north", "east", "south"]
YOUNG = ps.Param("young", ps.Beta(2, 2), by="site")
ADULT = ps.Param("adult", ps.Beta(2, 2), by=("year", "site"))
SEEN = ps.Param("seen", ps.Beta(2, 2), by=("year", "site"))
SHARED = ps.Param("shared", ps.Beta(2, 2))


def m_array(rng, first, last):
    size = last - first
    cells = np.triu(rng.poisson(3, (size, size + 1)))
    table = pd.DataFrame(cells, columns=[*map(str, range(first + 1, last + 1)), "never_seen"])
    table.insert(0, "release_year", range(first, last))
    return table


@pytest.mark.parametrize(
    ("rates", "sites", "written"),
    [
        (lambda s: {"survival": [YOUNG[s], ADULT[s]], "detection": SEEN[s]}, SITES, 1),
        (lambda s: {"survival": [SHARED, YOUNG[s]], "detection": [SHARED, SEEN[s] / 2]}, SITES, 1),
        (lambda s: {"survival": SHARED, "detection": YOUNG[s]}, SITES[::-1], 1),
        (lambda s: {"survival": ADULT[s], "detection": SEEN[s]}, SITES[:2], 2),
        (lambda s: {"survival": ADULT[s], "detection": SEEN["east"]}, SITES, 3),
        (lambda s: {"survival": ADULT[s].named(f"adult {s}"), "detection": SEEN[s]}, SITES, 3),
    ],
)
def test_together_they_have_the_likelihood_of_each_apart(rates, sites, written):
    rng = np.random.default_rng(1)
    studies = [ps.Recaptures(f"ringed_{site}", **rates(site)) for site in sites]
    model = ps.Model([], sites=SITES, observations=studies)
    tables = {x.name: m_array(rng, 2000 + i, 2006 - i % 2) for i, x in enumerate(studies)}
    problem, program = model._problem(ps.Data(**tables)), render(model._cycle, KALMAN)
    assert program.code.split("model {")[1].count("// Marked animals") == written
    layout, found = Layout(problem), []
    points = rng.standard_normal((3, layout.size))
    for prior_only in (False, True):
        given = program.data(problem, prior_only=prior_only)
        found.append(get_engine("embedded").density(program.code, given)(points)[0])
    scope = Scope(problem, layout.constrain(points))
    by_cell = sum(x.log_lik_by_release(problem, scope).sum(-1) for x in problem.cycle.likelihoods)
    np.testing.assert_allclose(found[0] - found[1], by_cell, rtol=1e-9)

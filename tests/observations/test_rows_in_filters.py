"""Rows that depend on abundance, under each filter, against sums and densities worked out here."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import popssm as ps
from popssm.engines import get_engine
from popssm.inference.stan.bounds import bounded
from popssm.methods import EXACT, KALMAN
from popssm.numeric.kalman.filtering import kalman_log_lik
from popssm.numeric.particles.guided import Plan, filtered
from popssm.numeric.sums.forward import summed_log_lik
from popssm.numeric.transforms import Layout
from popssm.results.params import to_values
from popssm.stan.render import readable, render
from popssm.steps.choice import choose_method

pytestmark = [pytest.mark.filterwarnings("ignore::popssm.PopssmWarning")]
p, phi = ps.Param("p", ps.Beta(2, 2)), ps.Param("phi", ps.Beta(2, 2))
POINTS = np.array([[0.2, -0.3], [-0.4, 0.6], [0.9, 0.1]])

VISITS = pd.DataFrame(
    {
        "year": [2001, 2001, 2001, 2003, 2003, 2004, 2001, 2002, 2002, 2004],
        "site": list("AAAAAABBBB"),
        "count": [2, 4, 4, 1, 3, 0, 0, 5, 2, 1],
        "wind": [0, 1, 1, -1, 0.5, 0, 0, 1, -1, 2],
    }
)


def open_population(observation, size=4, **options):
    steps = [ps.Survival({"adult": phi}), ps.Immigration("adult", size / 3)]
    return ps.Model(
        ["adult"], initial=ps.Poisson(size), processes=steps, observations=[observation], **options
    )


def windy_visits():
    law = ps.Binomial(ps.N(), ps.inv_logit(ps.logit(p) + 0.5 * ps.Column("wind")))
    model = open_population(ps.Observe("count", law, table="visits"), sites=["A", "B"])
    return model, ps.Data(visits=VISITS)


def summed_by_hand(p, phi):
    """Over every path of up to 27 animals, at each site."""
    n, total = np.arange(28), 0.0
    step = stats.binom.pmf(n, n[:, None], phi) @ stats.poisson.pmf(n - n[:, None], 4 / 3)
    for _, rows in VISITS.groupby("site"):
        seen = np.ones((4, len(n)))
        for row in rows.itertuples():
            chance = expit(np.log(p / (1 - p)) + 0.5 * row.wind)
            seen[row.year - 2001] *= stats.binom.pmf(row.count, n, chance)
        first = stats.poisson.pmf(n, 4)
        paths = np.einsum("a,ab,bc,cd,a,b,c,d->", first, step, step, step, *seen, optimize=True)
        total += np.log(paths)
    return total


def stan_log_lik(problem, method, form):
    program = form(problem.cycle, method)
    with_data, without = (
        get_engine("embedded").density(program.code, program.data(problem, prior_only=x))(POINTS)[0]
        for x in (False, True)
    )
    return with_data - without


def at_points(problem):
    values = Layout(problem).constrain(POINTS)
    return values, [{name: x[i].item() for name, x in values.items()} for i in range(len(POINTS))]


def within_bounds(problem, most):
    problem = bounded(problem, at_points(problem)[0], np.random.default_rng(1))
    return replace(problem, bounds=dict.fromkeys(problem.bounds, (0, most)))


def test_repeated_visits_are_summed_exactly_and_set_the_years():
    model, data = windy_visits()
    problem = within_bounds(model._problem(data), 27)
    assert problem.years[[problem.first, problem.last]].tolist() == [2001, 2004]
    values, points = at_points(problem)
    truth = [summed_by_hand(**point) for point in points]
    np.testing.assert_allclose(summed_log_lik(problem, values), truth, atol=1e-8)
    for form in (render, readable):
        np.testing.assert_allclose(stan_log_lik(problem, EXACT, form), truth, atol=1e-7)


def test_both_particle_filters_weigh_the_visits_each_year():
    model, data = windy_visits()
    problem, point = model._problem(data), {"p": 0.55, "phi": 0.6}
    truth, rng = summed_by_hand(**point), np.random.default_rng(1)
    assert model.particle_loglik(data, point, particles=40_000, seed=1) == pytest.approx(
        truth, abs=0.06
    )
    logs = filtered(problem, to_values(problem, point), 400, Plan(50), rng).log_lik
    ratios = np.exp(logs - truth)
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / 20 < 0.12


def test_hints_from_the_rows_keep_a_long_filter_quiet():
    """Without them, a few particles cannot follow such precise counts."""
    law = ps.Binomial(ps.N(), ps.inv_logit(ps.logit(p) + 0.5 * ps.Column("wind")))
    model = open_population(ps.Observe("count", law, table="visits"), size=300)
    design = pd.DataFrame({"year": np.arange(30).repeat(8), "wind": np.linspace(-1, 1, 240)})
    point = {"p": 0.8, "phi": 0.65}
    data = model.simulate_data(point, like=ps.Data(visits=design.assign(count=1)), seed=1)
    problem, rng = model._problem(data), np.random.default_rng(1)
    guided, blind = (
        filtered(problem, to_values(problem, point), 40, Plan(24, guided=x), rng).log_lik
        for x in (True, False)
    )
    assert guided.var() < 0.5 and not blind.var() < 10


def herds(concentration=None, after=None):
    weights = {"calves": p * ps.N("calf"), "cows": ps.N("cow")}
    return ps.Model(
        ["calf", "cow"],
        initial={"calf": ps.Poisson(1), "cow": ps.Poisson(2)},
        processes=[
            ps.Survival({"calf": phi, "cow": phi}),
            ps.Ageing("calf", "cow"),
            ps.Immigration("calf", 1),
        ],
        observations=[ps.Composition("herds", weights, concentration, after=after)],
    )


@pytest.mark.parametrize("concentration", [None, 3])
def test_a_composition_of_few_animals_is_summed_exactly(concentration):
    """Classes may be empty, which rules out a count of them."""
    table = pd.DataFrame({"year": [1, 1, 2], "calves": [1, 0, 0], "cows": [3, 2, 4]})
    problem = within_bounds(herds(concentration)._problem(ps.Data(herds=table)), 19)
    values, points = at_points(problem)
    n = np.arange(20)

    def chance(calves, cows, p):
        found = np.zeros((20, 20))
        for a, b in itertools.product(n, n):
            if not (a and b):
                found[a, b] = (a + b > 0) and (a or not calves) and (b or not cows) and 1
            elif concentration:
                shapes = concentration * np.array([p * a, b]) / (p * a + b)
                found[a, b] = stats.betabinom._pmf(calves, calves + cows, *shapes)
            else:
                found[a, b] = stats.binom._pmf(calves, calves + cows, p * a / (p * a + b))
        return found

    def by_hand(p, phi):
        first = np.outer(stats.poisson.pmf(n, 1), stats.poisson.pmf(n, 2))
        first = first * chance(1, 3, p) * chance(0, 2, p)
        cows = np.tensordot(first, stats.binom.pmf(n, np.add.outer(n, n)[..., None], phi), 2)
        return np.log(stats.poisson.pmf(n, 1) @ chance(0, 4, p) @ cows)

    truth = [by_hand(**point) for point in points]
    np.testing.assert_allclose(summed_log_lik(problem, values), truth, atol=1e-7)
    np.testing.assert_allclose(stan_log_lik(problem, EXACT, render), truth, atol=1e-6)


def test_the_kalman_filter_is_exact_for_normal_visits():
    sd, noise = ps.Param("sd", ps.HalfNormal(1)), ps.Param("noise", ps.HalfNormal(1))
    model = ps.Model(
        ["x"],
        initial=ps.Normal(2, 1),
        processes=[ps.Dynamics("x", ps.Normal(ps.N(), noise))],
        observations=[ps.Observe("count", ps.Normal(ps.N(), sd), table="visits")],
        sites=["A", "B"],
    )
    problem = model._problem(ps.Data(visits=VISITS))
    values, points = at_points(problem)
    steps, site = VISITS["year"].to_numpy() - 2001, VISITS["site"].to_numpy()

    def by_hand(sd, noise):
        shared = (1 + noise**2 * np.minimum.outer(steps, steps)) * np.equal.outer(site, site)
        law = stats.multivariate_normal(np.full(10, 2), shared + sd**2 * np.eye(10))
        return law.logpdf(VISITS["count"])

    truth = np.array([by_hand(**point) for point in points])
    np.testing.assert_allclose(kalman_log_lik(problem, values), truth, atol=1e-8)
    for form in (render, readable):
        assert np.ptp(stan_log_lik(problem, KALMAN, form) - truth) < 1e-7


def test_rows_that_no_kalman_filter_takes_still_tell_of_the_process_noise():
    noise = ps.Param("noise", ps.HalfNormal(1))
    model = ps.Model(
        ["x"],
        initial=ps.Normal(2, 1),
        processes=[ps.Dynamics("x", ps.Normal(ps.N(), noise))],
        observations=[
            ps.Observe("count", ps.Normal(ps.N() + p * ps.Column("wind"), 1), table="visits")
        ],
    )
    assert not model.identifiability(ps.Data(visits=VISITS)).table()["flagged"].any()


def large_herds(**options):
    model = herds(**options)
    steps = [*model.processes[:2], ps.Immigration("calf", 3000)]
    return model.replace(
        initial={"calf": ps.Poisson(3000), "cow": ps.Poisson(5000)}, processes=steps
    )


_YEARS = pd.DataFrame({"year": np.arange(2001, 2007)})
_TWICE = pd.concat([_YEARS, _YEARS, _YEARS[:2]], ignore_index=True)
_EFFORT = _TWICE.assign(count=1, effort=np.linspace(0.5, 2, 14))


def _visited(law):
    return open_population(ps.Observe("count", law, table="visits"), 3000), {"visits": _EFFORT}


MANY_ANIMALS = {
    "herds": (large_herds(), {"herds": _TWICE.assign(calves=5, cows=30)}),
    "clustered": (
        large_herds(concentration=100 * p, after="survival"),
        {"herds": _YEARS.assign(calves=5, cows=60)},
    ),
    "poisson": _visited(ps.Poisson(p * ps.N() * ps.Column("effort"))),
    "binomial": _visited(ps.Binomial(ps.N(), p)),
    "lognormal": _visited(ps.LogNormal(ps.log(ps.N()), 0.1 * p)),
}


@pytest.mark.parametrize("case", MANY_ANIMALS)
def test_totals_stand_in_for_the_rows_of_many_animals(case):
    """The Kalman filter has the exact model's likelihood, constants and all, in Stan too."""
    model, design = MANY_ANIMALS[case]
    point = {"p": 0.5, "phi": 0.65}
    problem = model._problem(model.simulate_data(point, like=ps.Data(**design), seed=1))
    assert choose_method(problem.cycle)[0].kalman == (case != "lognormal")  # as for a series
    truth = to_values(problem, point)
    exact = filtered(problem, truth, 1, Plan(4000), np.random.default_rng(1)).log_lik
    assert kalman_log_lik(problem, truth) == pytest.approx(exact, abs=0.15)
    ours = kalman_log_lik(problem, at_points(problem)[0])
    for form in (render, readable):
        assert np.ptp(stan_log_lik(problem, KALMAN, form) - ours) < 1e-5 * np.abs(ours).max()


def test_the_kalman_filter_says_why_it_cannot_take_some_rows():
    twice = ps.Data(herds=_TWICE.assign(calves=5, cows=30))
    blank = ps.Data(herds=_YEARS.assign(calves=5, cows=30, bulls=[np.nan, *[3] * 5]))
    three = ps.Composition("herds", {"calves": ps.N("calf"), "cows": ps.N("cow"), "bulls": p})
    for model, data, reason in [
        (*windy_visits(), "differs between the rows of a year"),
        (large_herds(concentration=20), twice, "a concentration and a year has several"),
        (large_herds().replace(observations=[three]), blank, "blank classes"),
    ]:
        assert not choose_method(model._problem(data).cycle)[0].kalman
        with pytest.raises(ps.ModelError, match=reason):
            model.fit(data, "kalman", engine="embedded")

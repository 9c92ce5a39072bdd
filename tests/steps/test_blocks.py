"""Each block's step from a known state, against the mean and covariance of its law."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from steps.checks import assert_mean, assert_moments, multinomial_covariance, positive, probability

import popssm as ps
from popssm.steps import cycle

DRAWS = 20_000
SITES = ["n", "e", "s"]


def run(*processes, params=None, years=2, data=None, draws=DRAWS, **options):
    options = {"stages": ["a", "b", "c"], "initial": {"a": 40, "b": 20, "c": 10}} | options
    model = ps.Model(processes=processes, **options)
    return model.simulate(params or {}, years=years, seed=1, replicates=draws, data=data)


def step(*processes, **options):
    return run(*processes, **options).N.isel(year=-1).values


def moved(n, p):
    return n * np.array(p), multinomial_covariance(n, p)


def independent(*parts):
    return sum(np.array(part[0]) for part in parts), sum(np.array(part[1]) for part in parts)


def fixed(*sizes):
    return sizes, np.zeros((len(sizes), len(sizes)))


def added(mean, variance):
    return [40 + mean, 20, 10], np.diag([variance, 0, 0])


shares = ps.Param("w", ps.Dirichlet([1, 1]))
BLOCKS = [
    (ps.Survival({"a": 0.5, "b": 0.9}), ([20, 18, 10], np.diag([10, 1.8, 0]))),
    (ps.Survival({("a", "c"): 0.5, ...: 0}), ([20, 0, 5], np.diag([10, 0, 2.5]))),
    (ps.Ageing("a", "b", "c"), fixed(0, 40, 30)),
    (ps.Transition({"a": "b", "b": "a"}), fixed(20, 40, 10)),
    (
        ps.Transition({"a": {"b": 0.2, "c": 0.5}, "b": {"a": 0.3}}),
        independent(moved(40, [0.3, 0.2, 0.5]), moved(20, [0.3, 0.7, 0]), fixed(0, 0, 10)),
    ),
    (
        ps.Transition({"a": {"b": shares[0], "c": shares[1]}}),
        independent(moved(40, [0, 0.25, 0.75]), fixed(0, 20, 10)),
    ),
    (
        ps.Growth("a", "b", "c", rate={"a": 0.1, "b": 0.4}),
        independent(moved(40, [0.9, 0.1, 0]), moved(20, [0, 0.6, 0.4]), fixed(0, 0, 10)),
    ),
    (
        ps.SexAssignment("a", female="b", male="c", p_female=0.3),
        independent(moved(40, [0, 0.3, 0.7]), fixed(0, 20, 10)),
    ),
    (ps.Birth({"b": 0.5, "c": 2}, into="a"), added(30, 30)),
    (ps.Birth({...: 0.1}, into="a"), added(7, 7)),
    (ps.Birth({"b": 0.5, "c": 0.9}, into="a", law="binomial"), added(19, 5.9)),
    (ps.Recruitment("a", ps.NegBinomial(ps.N("c"), 4)), added(10, 35)),
    (ps.Recruitment("a", ps.Gamma(3, rate=0.5)), added(6, 12)),
    (ps.Recruitment("a", 7), added(7, 0)),
    (ps.Immigration("a", 3.5), added(3.5, 3.5)),
    (ps.Dynamics("a", ps.Normal(ps.N("b") / 4, 3)), added(-35, 9)),
    (ps.Harvest(["a", "b"], rate=0.25), ([30, 15, 10], np.diag([7.5, 3.75, 0]))),
    (ps.Harvest(["a", "b"], number=15), fixed(30, 15, 10)),
    (ps.Harvest(..., number=500), fixed(0, 0, 0)),
]


@pytest.mark.parametrize(("block", "law"), BLOCKS, ids=[repr(block) for block, _ in BLOCKS])
def test_a_block_has_its_moments_and_without_noise_its_mean(block, law):
    params = {"w": [0.25, 0.75]} if "w[" in repr(block) else {}
    assert_moments(step(block, params=params), *law)
    if not isinstance(block, ps.Ageing):
        quiet = step(block._replace(stochastic=False), params=params, draws=2)
        np.testing.assert_allclose(quiet, [law[0]] * 2, atol=1e-9)


def test_a_shared_catch_keeps_whole_animals_and_its_total():
    hunt = ps.Harvest(..., number=17)
    result = run(ps.Survival({...: 0.8}), hunt, derived=[hunt.take.named("take")])
    assert (result["take"].sel(year=1) == 17).all() and (result.N % 1 == 0).all()


def test_a_catch_never_exceeds_a_stage_that_holds_a_fraction_of_an_animal():
    processes = ps.Immigration("a", 0.1), ps.Survival({...: 0.065}, stochastic=False)
    assert (step(*processes, ps.Harvest("a", number=5))[:, 0] == 0).all()


def test_initial_states_are_whole_and_never_negative_for_animals():
    start = run(ps.Survival({...: 0.5}), initial=ps.Normal(1, 5), years=1).N.values.ravel()
    sizes = np.arange(60)
    chances = np.diff(stats.truncnorm(-0.2, np.inf, 1, 5).cdf(np.append(sizes, 60) - 0.5))
    assert start.min() == 0 and (start % 1 == 0).all()
    assert_mean(start, chances @ sizes)
    log_size = run(ps.Dynamics("a", ps.Normal(ps.N("a"), 1)), initial=ps.Normal(-1, 2), years=3)
    assert_moments(log_size.N.sel(year=3, stage="a"), -1, 6)


MOVES = np.array([[0.7, 0.1, 0.2], [0.3, 0.7, 0], [0.25, 0.25, 0.5]])
HERDS = np.array([50, 30, 10])


@pytest.mark.parametrize("given", ["probabilities", "odds"])
@pytest.mark.parametrize("pooled", [False, True])
def test_movement(given, pooled):
    rate = MOVES if given == "probabilities" else MOVES / MOVES.diagonal()[:, None]
    data = ps.Data(rate=pd.DataFrame(rate, SITES, SITES).iloc[::-1].reset_index(names="site"))
    block = ps.Movement("a", pooled=pooled, **{given: ps.SitePairs("rate")})
    after = step(block, stages=["a"], sites=SITES, initial=HERDS, data=data)[:, 0]
    assert (after.sum(1) == 90).all()
    law = moved(90, HERDS @ MOVES / 90) if pooled else independent(*map(moved, HERDS, MOVES))
    assert_moments(after, *law)


def test_movement_may_follow_the_abundance_at_both_ends():
    block = ps.Movement("a", odds=ps.N().origin / ps.N().destination / 4)
    odds = np.where(np.eye(3), 1, HERDS[:, None] / HERDS / 4)
    after = step(block, stages=["a"], sites=SITES, initial=HERDS)[:, 0]
    assert_moments(after, *independent(*map(moved, HERDS, odds / odds.sum(1, keepdims=True))))


@pytest.mark.parametrize(
    ("crowd", "felt"),
    [
        (ps.N(), lambda path: path[-1] / 2),
        (ps.N(at="start"), lambda path: path[-1]),
        (ps.N(lag=2), lambda path: path[max(len(path) - 3, 0)]),
    ],
    ids=["current", "start", "lagged"],
)
def test_density_dependence_feels_the_abundance_that_it_names(crowd, felt):
    path = [100.0]
    for _ in range(6):
        path.append(path[-1] / 2 * (1 + 3 / (1 + felt(path) / 80)))
    processes = [
        ps.Survival({"a": 0.5}, stochastic=False),
        ps.Birth({"a": 3 / (1 + crowd / 80)}, into="a", stochastic=False),
    ]
    result = run(*processes, stages=["a"], initial=100, years=7, draws=1)
    np.testing.assert_allclose(result.N.values.ravel(), path)


def test_current_abundance_is_the_random_number_and_not_its_mean():
    processes = ps.Survival({"a": 0.5}), ps.Immigration("b", ps.N("a") ** 2 / 10)
    assert_mean(step(*processes)[:, 1], 20 + (20**2 + 10) / 10)


def test_an_extinct_population_stays_extinct_though_its_rates_are_undefined():
    share = ps.N("a") / ps.N()
    processes = ps.Survival({...: 0.05}), ps.Birth({"a": share, "b": share}, into="c")
    after = step(*processes, ps.Survival({"a": share}), years=8, draws=200)
    assert (after == 0).all()


def test_mid_year_surveys_and_a_take_see_the_same_animals_as_the_census():
    hunt = ps.Harvest("a", rate=0.25, name="hunt")
    observations = [
        ps.Observe("spring", ps.Binomial(ps.N("a"), 1), after="winter"),
        ps.Observe("bag", ps.Binomial(hunt.take, 1)),
        ps.Observe("reported", ps.Poisson(hunt.take / 2)),
    ]
    result = run(ps.Survival({"a": 0.6}, name="winter"), hunt, observations=observations)
    first, census = result.sel(year=1), result.N.sel(year=2, stage="a")
    assert (first.spring - first.bag == census).all()
    assert_moments(np.column_stack([first.bag, census]), *moved(40, [0.15, 0.45]))
    assert_moments(first.reported, 3, 3 + 40 * 0.15 * 0.85 / 4)
    assert result.spring.sel(year=2).isnull().all()


p, q, f = probability("p"), probability("q"), positive("f")
RATES = {"p": 0.6, "q": 0.3, "f": 1.5}
FUSIONS = {
    "thinned Poisson": (
        1,
        [ps.Birth({"b": f}, into="x"), ps.Survival({"x": p}), ps.Ageing("x", "a")],
    ),
    "two thinnings": (1, [ps.Survival({"a": p}), ps.Harvest("a", rate=q)]),
    "summed Poissons": (1, [ps.Birth({"b": f, "c": q}, into="a"), ps.Immigration("a", f)]),
    "summed binomials": (1, [ps.Survival({("a", "b"): p}), ps.Ageing("a", "b")]),
    "unequal binomials": (2, [ps.Survival({"a": p, "b": q}), ps.Ageing("a", "b")]),
    "survivors that breed": (
        3,
        [ps.Survival({"a": p}), ps.Birth({"a": f}, into="b"), ps.Survival({"a": q})],
    ),
    "a split after a thinning": (2, [ps.Survival({"a": p}), ps.Growth("a", "b", rate=q)]),
    "twins by one law": (
        3,
        [
            ps.Survival({"a": p}),
            ps.Birth({"a": q}, into="b", law="binomial"),
            ps.Survival({"a": q}),
        ],
    ),
    "parents that breed twice": (
        1,
        [ps.Birth({"a": q}, into="b", law="binomial")] * 2,
    ),
    "thinning by the number thinned": (
        2,
        [ps.Survival({"a": p}), ps.Survival({"a": q * ps.N("a") / 40})],
    ),
}


@pytest.mark.parametrize("name", FUSIONS)
def test_fusion_saves_flows_and_leaves_the_law_unchanged(name, monkeypatch):
    flows, processes = FUSIONS[name]

    def drawn(seed):
        model = ps.Model(["a", "b", "c"], initial={"a": 6, "b": 3, "c": 2}, processes=processes)
        params = {key: RATES[key] for key in model.parameters}
        sizes = model.simulate(params, years=2, seed=seed, replicates=DRAWS).N.sel(year=2).values
        return len(model._cycle.flows), pd.Series(sizes @ [1, 100, 10_000]).value_counts()

    count, fused = drawn(1)
    monkeypatch.setattr(cycle, "fused", lambda value: value)
    table = pd.concat([fused, drawn(2)[1]], axis=1).fillna(0)
    assert count == flows
    assert stats.chi2_contingency(table[table.sum(axis=1) > 20]).pvalue > 1e-4


def test_binomial_recruits_are_not_lost_among_survivors_of_the_same_chance():
    found = run(ps.Survival({"a": 0.5}), ps.Recruitment("a", ps.Binomial(100, 0.5)))
    assert_moments(found.N.sel(year=2, stage="a"), 70, 35)

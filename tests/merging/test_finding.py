"""Which stages merge, and that the likelihood is then the same."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from docs.manual import run
from kalman.populations import point, simulated, with_counts
from merging.mergeable import AGES, GROWN, MERGING, WINTER, aged, colonies, f, origins, s

import popssm as ps
from popssm.methods import EXACT, KALMAN, LATENT
from popssm.numeric.kalman.filtering import kalman_log_lik
from popssm.numeric.problem import on_cycle
from popssm.numeric.sums.forward import summed_log_lik
from popssm.stan.render import render
from popssm.steps.choice import choose_method
from popssm.steps.merge import as_fitted, merged
from popssm.steps.sums import bounded_counts

VALUES = point(s=[0.6, 0.7, 0.75], f=[0.7, 0.6, 0.5], g=[0.2, 0.3, 0.4])


def groups(model):
    found = merged(model._cycle)
    return list(found.members.values()) if found else []


@pytest.mark.parametrize("name", MERGING)
def test_the_kalman_likelihood_is_unchanged(name):
    model = MERGING[name](size=200)
    problem = simulated(model)
    together = on_cycle(problem, merged(model._cycle))
    assert len(together.cycle.stages) <= 2
    np.testing.assert_allclose(*(kalman_log_lik(x, VALUES) for x in (problem, together)), rtol=1e-9)


def test_the_exact_likelihood_is_unchanged():
    model = origins(size=0.7).replace(
        sites=None, observations=[ps.Observe("count", ps.Poisson(ps.N()))]
    )
    problem, found = with_counts(model, [2, 3, 1, 2]), []
    for one in (problem, on_cycle(problem, merged(model._cycle))):
        bounds = dict.fromkeys(bounded_counts(one.cycle), (0, 14))
        found.append(summed_log_lik(replace(one, bounds=bounds), VALUES))
    np.testing.assert_allclose(*found, rtol=1e-7)


OLDER = [("a4", "a5", "a6")]
loose = ps.Param("loose", ps.Normal(0.3, 0.2))
APART = {
    "a survival of its own": (aged(survival=ps.Survival({"a3": 0.5, ...: s})), OLDER),
    "a fecundity of its own": (aged(birth=ps.Birth({"a3": f, "a2": 0.1}, into="chick")), OLDER),
    "counted alone": (aged(also=[ps.Observe("more", ps.Poisson(ps.N("a3")))]), OLDER),
    "counted twice": (aged(count=ps.N(*GROWN) + ps.N("a3")), OLDER),
    "counted in spring": (
        aged(survival=WINTER, also=[ps.Observe("x", ps.Poisson(ps.N("a3")), after="winter")]),
        OLDER,
    ),
    "the oldest counted alone": (aged(count=ps.N("a6")), []),
    "crowding": (aged(survival=ps.Survival({...: s / (1 + ps.N("a3") / 900)})), OLDER),
    "a lag": (aged(more=[ps.Immigration("a1", ps.N("a3", lag=1) / 9)]), OLDER),
    "marked animals": (
        aged(also=[ps.Recaptures("rings", survival=s / (1 + ps.N("a3") / 900), detection=0.5)]),
        OLDER,
    ),
    "a known catch": (aged(more=[ps.Harvest(GROWN, number=9)]), []),
    "a start with a heavy tail": (aged(initial={"a3": ps.StudentT(3, 50, 9), ...: 50}), OLDER),
    "a rate that would be set free": (aged(more=[ps.Growth("a3", "a4", rate=loose)]), []),
    "movement": (aged(more=[ps.Movement(GROWN, odds=0.1)], sites=["n", "s"]), []),
}


@pytest.mark.parametrize("name", APART)
def test_stages_that_something_tells_apart_are_not_merged(name):
    model, expected = APART[name]
    assert groups(model) == expected


def test_a_mean_that_may_be_negative_is_not_hidden_in_a_sum():
    model = aged(more=[ps.Immigration("a3", loose), ps.Immigration("a4", 5)])
    assert loose in [flow.mean for flow in merged(model._cycle).flows]


def test_the_program_is_merged_only_where_that_saves_work():
    def merges(model, method, independent=False):
        return as_fitted(model._cycle, method, independent) is not model._cycle

    assert merges(aged(), KALMAN)
    assert merges(aged(), LATENT)
    assert not merges(aged(), EXACT)
    assert not merges(aged(), KALMAN, independent=True)
    assert merges(colonies(), KALMAN)
    assert not merges(colonies(), LATENT)  # its flows would be the same
    assert not merges(origins().replace(sites=None), KALMAN)  # only two states would go
    oldest = aged(birth=ps.Birth({("a5", "a6"): f}, "chick"), count=ps.N("a1"), sites=list("nesw"))
    assert groups(oldest) == [("a5", "a6")]
    assert not merges(oldest, KALMAN)  # only a sixth would go


def test_many_ages_are_filtered_as_few():
    ages = [f"a{i}" for i in range(1, 101)]
    model = ps.Model(
        ages,
        initial=ps.Poisson(9),
        processes=[
            ps.Birth({tuple(ages[2:]): f}, "egg"),
            ps.Survival({...: s}),
            ps.Ageing("egg", *ages),
        ],
        observations=[ps.Observe("count", ps.Poisson(ps.N()))],
    )
    assert choose_method(model._cycle)[0] is KALMAN
    code = render(merged(model._cycle), KALMAN, tuned=True).code
    assert "// Stages: a1, a2, a3_to_a100.\n// a3_to_a100 is the sum of a3, a4," in code


def test_a_merged_problem_can_be_pickled():
    problem = simulated(aged())
    together = on_cycle(problem, merged(problem.cycle))
    copy = pickle.loads(pickle.dumps(together))
    assert copy.original.cycle.stages == tuple(AGES)
    np.testing.assert_array_equal(*(kalman_log_lik(x, VALUES) for x in (together, copy)))


def test_the_manual_says_what_merges():
    cycle = run("docs/methods/merging.md")["seabird"]._cycle
    assert merged(cycle).stages == ("a1", "a2", "a3", "a4", "a5", "a6_to_a30")

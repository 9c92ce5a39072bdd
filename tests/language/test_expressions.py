import copy
import json
import pickle

import numpy as np
import pytest
from scipy import special
from steps.checks import arrays, bare_scope, positive, probability

import popssm as ps
from popssm.results.saved_model import from_json, to_json

a, b = positive("a"), positive("b")
NUMPY = {name: getattr(np, name) for name in ["exp", "log", "log1p", "sqrt", "maximum", "minimum"]}
NUMPY |= {"logit": special.logit, "inv_logit": special.expit}
FORMULAS = [
    "a - (b - 1) / (a * b)",
    "a / (b / 3) - -b",
    "(-a) ** 2 + 2**b + (a**b) ** 3 - a**2",
    "0 * a + 1 * b - 0 + (a - a) + a**0 + a**1",
    "a - (a - b)",
    "exp(log(a)) + sqrt(b) ** 2 + log1p(a)",
    "inv_logit(logit(a) + b)",
    "maximum(a, b) * minimum(a, 0.1) + maximum(2, 3)",
]


@pytest.mark.parametrize("text", FORMULAS)
def test_an_expression_and_its_printed_form_compute_what_numpy_does(text):
    numbers = NUMPY | {"a": 0.3, "b": 1.7}
    expr = eval(text, {name: getattr(ps, name) for name in NUMPY} | {"a": a, "b": b})
    assert bare_scope(arrays(a=0.3, b=1.7))(expr).item() == pytest.approx(eval(text, numbers))
    assert eval(repr(expr), numbers) == pytest.approx(eval(text, numbers))


def test_numpy_numbers_and_arrays_are_taken_as_numbers_and_lists():
    assert np.float64(2) * a == 2 * a
    assert np.array([1, 2]) * a == [1, 2] * a


def everything():
    p, shares = probability("p"), ps.Param("w", ps.Dirichlet([1, 2, 3]))
    effects = ps.RandomEffect("é", sd=a, ar=p, by=("year", "site")) + ps.RandomWalk("2+", sd=b)
    phi = ps.inv_logit(effects - ps.N("old", lag=2) * ps.Column("rain", lag=1)).named("a */ b")
    by_site = ps.Param("k", ps.Gamma(2, scale=[1, 2]), by="site", lower=0.1, upper=9)
    hunt = ps.Harvest(..., rate=p, name="hunt")
    return ps.Model(
        ["young", "old", "male"],
        sites=["n", "s"],
        initial={("young", "old"): ps.Poisson([5, 6]), ...: 3},
        processes=[
            ps.Survival({"young": phi, ...: p}, stochastic=False),
            hunt,
            ps.Harvest("old", number=2),
            ps.Growth("young", "old", rate=shares[0]),
            ps.Birth({"old": p}, into="egg", law="binomial"),
            ps.SexAssignment("egg", female="chick", male="male"),
            ps.Ageing("chick", "young"),
            ps.Transition({"young": {"old": shares[1]}}),
            ps.Movement(..., odds=by_site.origin / ps.SitePairs("distance"), pooled=True),
            ps.Movement("old", probabilities=[[0, 0.1], [0.2, 0]]),
            ps.Immigration("young", by_site["n"]),
            ps.Recruitment("young", ps.NegBinomial(a, b)),
            ps.Dynamics("male", ps.LogNormal(ps.log(ps.N("male")), a)),
        ],
        observations=[
            ps.Observe("bag", ps.StudentT(4, hunt.take.total(), a)),
            ps.Observe("autumn", ps.Poisson(ps.N()), after="hunt"),
            ps.Recaptures("live", survival={"f": [p, p / 2], "m": p}, detection=p),
            ps.Recoveries("dead", survival=p, reporting=p, where={"sex": "f"}),
            ps.LiveDead("both", survival=p, detection=p, reporting=p),
            ps.Multistate(
                "moves", states="AB", survival=p, detection=p, transition={"A": {"B": p}}
            ),
            ps.Estimates("earlier", of=[p, ps.log(a)]),
        ],
        derived=[ps.N().total().named("all")],
    )


@pytest.mark.parametrize(
    "through",
    [
        lambda model: pickle.loads(pickle.dumps(model)),
        lambda model: ps.Model._from_description(from_json(to_json(model._description))),
        copy.deepcopy,
    ],
    ids=["pickle", "json", "copy"],
)
def test_a_model_with_every_block_comes_back_the_same(through):
    model = everything()
    again = through(model)
    assert again == model and hash(again) == hash(model) and repr(again) == repr(model)
    assert again._cycle.step == model._cycle.step


@pytest.mark.parametrize(
    "text",
    ["", "[]", "{}", json.dumps([["eval", {}]]), json.dumps([["Const", {"value": 1}]]), "[[1]]"],
)
def test_a_damaged_saved_model_is_refused(text):
    with pytest.raises(ps.ModelError, match="cannot be read"):
        from_json(text)

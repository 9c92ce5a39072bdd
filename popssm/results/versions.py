"""What the first releases can read, and what a file needs beyond that."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from popssm.language.node import Node, walk
from popssm.numeric.problem import Problem

# The classes in saved fits up to version 4 and in exports of version 1, with their arguments.
_CALLS = """
    Apply op args; Const value; Condition op args; Equality op left right same;
    N stages at lag; Named expr name; Pick expr key; Column name lag; SitePairs name;
    Summary statistic expr; Take harvest; Normal mean sd; HalfNormal sd; LogNormal mu sigma;
    StudentT df mean sd; Gamma shape rate scale; InvGamma shape scale; Exponential rate;
    Beta a b; Uniform low high; Dirichlet alphas; Poisson mean; Binomial n p;
    NegBinomial mean size; Param name prior by lower upper; RandomEffect name sd by ar;
    RandomWalk name sd by; Survival rates name stochastic; Transition moves name stochastic;
    Ageing stages name; Growth stages rate name stochastic;
    SexAssignment stage female male p_female name stochastic;
    Birth rates into law name stochastic; Recruitment stage distribution name stochastic;
    Immigration stage mean name stochastic; Dynamics stage distribution name stochastic;
    Movement stages odds probabilities pooled name stochastic;
    Harvest stages rate number name stochastic; Estimates name of;
    KnownFate name survival where; Recaptures name survival detection where;
    Recoveries name survival reporting where; LiveDead name survival detection reporting where;
    Multistate name states survival detection transition where;
    Observe column distribution after;
    Description stages sites initial processes observations derived log_stages
"""
_FIRST = {call.split()[0]: set(call.split()[1:]) for call in _CALLS.split(";")}


def saved_fields(node: Node) -> dict[str, Any]:
    """A later argument is left out while it has its default, so that older releases can read on."""
    first = _FIRST.get(type(node).__name__)
    return {
        name: value
        for name, value in node._fields().items()
        if first is None or name in first or not _is_default(node, name, value)
    }


def _is_default(node: Node, name: str, value: Any) -> bool:
    default = node._signature[name].default
    return type(value) is type(default) and bool(value == default)


def at_saved_levels(problem: Problem, saved: Mapping[str, Sequence[str]]) -> Problem:
    """In the order of the saved draws, however this release would sort the labels."""
    levels = {name: tuple(labels) for name, labels in saved.items()}
    ours, theirs = ({k: sorted(x) for k, x in y.items()} for y in (problem.cycle.levels, levels))
    if ours != theirs:
        raise ValueError("its data and its draws have different levels.")
    return replace(problem, cycle=problem.cycle.at_levels(levels)) if levels else problem


def is_newer(problem: Problem) -> bool:
    """Whether the first releases would refuse its model or its data, or read them another way."""
    cycle = problem.cycle
    if cycle.levels or any(x.rows(own) for x, own in problem.observed.items()):
        return True
    return any(
        not saved_fields(node).keys() <= _FIRST.get(type(node).__name__, set())
        for node in walk([cycle.description])
    )

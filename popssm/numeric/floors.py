"""Keeping continuous states from holding fewer animals than were seen or taken."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from popssm.language.compound import core
from popssm.language.distributions import Binomial, NegBinomial, Poisson
from popssm.language.expressions import Expr, Pick, factors
from popssm.language.node import find, walk
from popssm.language.operations import Array
from popssm.language.trials import BetaBinomial
from popssm.numeric.problem import Problem
from popssm.numeric.scope import Scope, States, Values
from popssm.steps.flows import Count, terms_of

_A_TRACE = 1e-6  # of an animal, so that a stage of none can be scaled up


def raised_to_floors(
    problem: Problem, values: Values, states: States, filtered: bool = True
) -> dict[Count, Array]:
    """Where a number falls short, the stages in it grow in proportion until it does not.

    Those of a complete count may also shrink, so as to equal it.
    """
    states = dict(states)
    for number, floor, complete in _floors(problem, Scope(problem, values, states), filtered):
        slots = [x for x in walk([number], lambda x: isinstance(x, Count)) if x in states]
        with np.errstate(all="ignore"):
            found = Scope(problem, values, states)(number)
            short = (found < floor) | (complete & (found > floor))
            if short.any():
                padded = states | {slot: states[slot] + _A_TRACE for slot in slots}
                factor = (1 + 1e-12) * floor / Scope(problem, values, padded)(number)
                short = short & _sites_in(problem, number)
                states |= {x: np.where(short, padded[x] * factor, states[x]) for x in slots}
    return states


def _floors(problem: Problem, scope: Scope, filtered: bool) -> Iterator[tuple[Expr, Array, Any]]:
    for survey in problem.cycle.counts:
        law = core(survey.distribution)
        if isinstance(law, Binomial | BetaBinomial) and law.n._stateful:
            plain = isinstance(survey.distribution, Binomial)
            complete = isinstance(law, Binomial) and plain and problem.extremes.equals(law.p, 1)
            yield law.n, problem.observed[survey][:, None], complete
        elif filtered and isinstance(law, Poisson | NegBinomial):  # some were there to be seen
            least = 1 if problem.cycle.whole else _A_TRACE
            for number in (x for x in factors(law.mean) if terms_of(x)):
                none = (scope(number) == 0) & (problem.observed[survey][:, None] > 0)
                yield number, np.where(none, least, -np.inf), False
    for rows in problem.cycle.count_rows:
        for number, seen, exactly in rows.present(problem):
            if exactly:
                yield number, seen, False
            elif filtered:
                least = 1 if problem.cycle.whole else _A_TRACE
                yield number, np.where((scope(number) == 0) & (seen > 0), least, -np.inf), False
    for catch, stock in problem.cycle.catches if filtered else ():
        # A catch is cut short if the stock runs out, and where that is the rule it sets no floor.
        usual = np.median(scope(stock) - scope(catch), axis=0) >= 0
        usual[problem.last :] = False
        yield stock, np.where(usual, scope(catch), 0), False


def _sites_in(problem: Problem, number: Expr) -> np.ndarray:
    picked = [pick.key for pick in find(Pick, [number]) if pick._stateful]
    return np.isin(problem.cycle.sites or [""], picked) if picked else np.ones(1, bool)

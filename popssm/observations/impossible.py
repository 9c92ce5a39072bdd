"""Values that a distribution cannot give, as far as the data alone can tell."""

from collections.abc import Callable, Iterator
from functools import reduce
from typing import Any

import numpy as np

from popssm.language.compound import Compound, Mixture, Truncated, ZeroInflated, simple_parts
from popssm.language.distribution import RULES, Distribution
from popssm.language.distributions import Beta, Gamma, InvGamma, LogNormal
from popssm.language.expressions import Expr, factors
from popssm.language.operations import Array
from popssm.language.trials import Bernoulli
from popssm.steps.ranges import is_data

Known = Callable[[Expr], Array]
Faults = Iterator[tuple[np.ndarray, str]]


def faults(
    law: Distribution,
    values: Array,
    known: Known,
    censored: np.ndarray | bool = False,
    grouped: bool = False,
) -> Faults:
    """Where values are wrong, each time with the rest of a sentence that says how.

    `known` gives an expression of the data beside each value. A `censored` value is only a lower
    limit, and a `grouped` one may have been written with a point between its thousands.
    """
    exact = np.where(censored, np.nan, values)
    yield from _outside(law, values, exact, known)
    if law._discrete:
        kind, advice = _kind(law), "Use a Normal or LogNormal error for estimates and indices."
        point = "If the point separates thousands, remove it. " * grouped
        yield values % 1 > 0, f"but a {kind} needs a whole number. {point}{advice}"
        yield values > 2**31 - 1, f"too large for a {kind} in Stan. {advice}"
    for arg, rule, _, name, _ in law._requirements(""):
        if is_data(arg):
            rule = "positive" if name in law._spread else rule
            fault = f"but its {name} ({arg!r}) is not {rule} there. Correct that value."
            yield ~RULES[rule](known(arg)), fault
            if law._discrete and name.split("_")[0] == "n":
                yield known(arg) % 1 != 0, f"but its n ({arg!r}) is not a whole number there."
    yield from _unseen(law, values, known)


def _kind(law: Distribution) -> str:
    return type(simple_parts(law)[0]).__name__


def _outside(law: Distribution, values: Array, exact: Array, known: Known) -> Faults:
    kind = type(law).__name__
    if isinstance(law, ZeroInflated):
        others = (np.where(x == 0, np.nan, x) for x in (values, exact))
        yield from _outside(law.distribution, next(others), next(others), known)
        return
    if isinstance(law, Mixture):
        each = [_outside(part, values, exact, known) for part in law.distributions]
        yield (
            _in_all(each, values),
            "which no part of its Mixture can give. Correct it or leave it blank.",
        )
        return
    if isinstance(law, Truncated):
        yield from _outside(law.distribution, values, exact, known)
    if isinstance(law, LogNormal | Gamma | InvGamma | Beta):
        advice = "Use a Poisson, NegBinomial or Normal error, or leave the cell blank."
        extra = f"For true zeros, use ZeroInflated({kind}(...), zero=...)."
        yield exact == 0, f"but a {kind} error never gives zero. {advice} {extra}"
    if isinstance(law, Beta):
        yield values == 1, "but a Beta error never gives one. Use a Binomial for the counts."
    low, high = (law.lower, law.upper) if isinstance(law, Truncated) else law._support
    allows = f"that its {kind} allows. Correct it or leave it blank."
    if low is not None and is_data(low):
        yield (
            (exact if isinstance(law, Truncated) else values) < known(low),
            f"below the least {allows}",
        )
    if high is not None and is_data(high):
        several = " For a number of successes, use Binomial(n, p)." * isinstance(law, Bernoulli)
        yield values > known(high), f"above the most {allows}{several}"


def _unseen(law: Distribution, values: Array, known: Known) -> Faults:
    """Counts where the data leave nothing to count."""
    if isinstance(law, Mixture):
        each = [_unseen(part, values, known) for part in law.distributions]
        yield (
            _in_all(each, values),
            "but each part of its Mixture has a mean of zero there. Check both.",
        )
    elif isinstance(law, Compound):
        yield from _unseen(law._parts[0], values, known)
        if isinstance(law, ZeroInflated) and is_data(law.zero):
            fault = f"but its chance of a zero ({law.zero!r}) is 1 there. Correct one of the two."
            yield (known(law.zero) == 1) & (np.abs(values) > 0), fault
    elif law._discrete:
        for factor in filter(is_data, factors(law._mean())):
            fault = f"but {factor!r} is zero there, so none could be seen. Correct one of the two."
            yield (known(factor) == 0) & (values > 0), fault


def _in_all(each: list[Faults], values: Array) -> Any:
    none = np.zeros(values.shape, bool)
    somehow = (reduce(np.logical_or, (bad for bad, _ in one), none) for one in each)
    return reduce(np.logical_and, somehow)

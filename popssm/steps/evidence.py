"""A model's observations in lowered form: surveys, groups of marked animals, and estimates."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from popssm.errors import ModelError, listed
from popssm.language.distribution import Distribution
from popssm.language.expressions import Expr
from popssm.language.node import nodes_in
from popssm.language.observations import Marked, Multistate

Ages = tuple[Expr, ...]  # a rate for each year since marking, the last for all later years


@dataclass(frozen=True, eq=False)
class Survey:
    """A column of data and its distribution.

    Abundance enters as `State`s, or, in a `mid_year` survey, only as `Carried` numbers.
    """

    name: str
    distribution: Distribution
    mid_year: bool


@dataclass(frozen=True, eq=False)
class Marks:
    """Marked animals that share their rates. The rates vary by year at most.

    Rates are `Ages`, or None if this kind has no such rate. For the kind "multistate" they are
    mappings from state to `Ages`, and `transition` maps from and to.
    """

    name: str
    kind: str
    group: str | None
    where: Mapping[str, str]
    survival: Any
    detection: Any
    reporting: Any
    states: tuple[str, ...] = ()
    transition: Any = None

    @property
    def label(self) -> str:
        chosen = [*self.where.values(), *([] if self.group is None else [self.group])]
        return f"{self.name}[{', '.join(chosen)}]" if chosen else self.name

    @property
    def classes(self) -> int:
        """How many classes of years since marking the rates tell apart."""
        return _longest([self.survival, self.detection, self.reporting, self.transition])

    def moves_from(self, state: str) -> list[Ages | None]:
        """The probability of moving to each other state; the rest stay."""
        given = self.transition.get(state, {})
        return [None if to == state else given.get(to) for to in self.states]

    def rates(self, *roles: str) -> list[Any]:
        """The expressions in some roles, or in all."""
        roles = roles or ("survival", "transition", "detection", "reporting")
        return list(nodes_in([getattr(self, role) for role in roles]))


@dataclass(frozen=True, eq=False)
class Earlier:
    """Quantities, each a single number, whose estimates are a multivariate normal observation."""

    name: str
    of: tuple[Expr, ...]


def _longest(rates: Any) -> int:
    if isinstance(rates, Mapping | list):
        return max(
            map(_longest, rates.values() if isinstance(rates, Mapping) else rates), default=1
        )
    return len(rates or "-")


def groups_of(marked: Marked) -> Iterator[Marks]:
    """One set of marks for each group that has rates of its own."""
    rates = [marked.survival, marked.detection, marked.reporting]
    name, kind = marked.name, marked._kind
    where = dict(marked.where or {})
    if isinstance(marked, Multistate):
        yield Marks(
            name, kind, None, where, rates[0], rates[1], None, marked.states, marked.transition
        )
        return
    keyed = [list(rate) for rate in rates if isinstance(rate, Mapping)]
    if any(set(keys) != set(keyed[0]) for keys in keyed):
        found = " and ".join(listed(keys) for keys in keyed)
        raise ModelError(f"The rates of {marked.name!r} name different groups: {found}.")
    for group in keyed[0] if keyed else [None]:
        own = [rate[group] if isinstance(rate, Mapping) else rate for rate in rates]
        yield Marks(name, kind, group, where, *own)

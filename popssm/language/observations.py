"""What was observed: series by year, marked animals, and estimates made elsewhere.

A rate of marked animals may be a list, with one entry for each year since marking and the last
for all later years. It may also be a mapping from group to rate, for capture histories with a
column of groups. `where={"sex": "female"}` keeps only some of the histories.
"""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

from popssm.errors import ModelError, unknown
from popssm.language.distribution import Distribution, checked
from popssm.language.distributions import Dirichlet
from popssm.language.expressions import Expr, Value, as_expr
from popssm.language.node import Node, checked_name
from popssm.language.processes import PROBABILITY

Rate = Value | Mapping[str, Value]
Where = Mapping[str, object] | None


class Observation(Node):
    """One data set's part in the likelihood."""

    name: str


class Observe(Observation):
    """A column of the data follows a distribution. Blank cells are skipped.

    `after` names a process, for a survey within the year: the value labelled t is then taken
    on the way from the census of t to that of t + 1.
    """

    def __init__(self, column: str, distribution: Distribution, after: str | None = None) -> None:
        self.name = self.column = checked_name(column, "an observed column")
        if not isinstance(distribution, Distribution) or isinstance(distribution, Dirichlet):
            raise ModelError(
                f"Observe({column!r}) needs a distribution, such as ps.Poisson(ps.N()), "
                f"not {distribution!r}."
            )
        self.distribution = distribution
        self.after = None if after is None else checked_name(after, "the process in after=")


class Marked(Observation):
    """Marked animals, from an m-array or from capture histories."""

    _kind: ClassVar[str]
    survival: Any
    detection: Any = None
    reporting: Any = None

    def _select(self, name: str, where: Where) -> None:
        self.name = checked_name(name, "a data set")
        if not isinstance(where, Mapping | None):
            raise ModelError(f"where= of {name!r} must be a mapping such as {{'sex': 'female'}}.")
        self.where = {str(k): str(v) for k, v in where.items()} if where else None

    def _rate(self, rate: Any, what: str) -> Any:
        if isinstance(rate, Mapping) and rate:
            if any(key is ... or isinstance(key, tuple) for key in rate):
                raise ModelError(
                    f"In {self.name!r}, the {what} must name each group or state by itself, "
                    "without tuples or `...`."
                )
            return {
                str(key): self._by_age(value, f"{what} of {key!r}") for key, value in rate.items()
            }
        return self._by_age(rate, what)

    def _by_age(self, rate: Any, what: str) -> tuple[Expr, ...]:
        ages = rate if isinstance(rate, tuple | list) and rate else [rate]
        return tuple(checked(p, PROBABILITY, f"In {self.name!r}, the {what}") for p in ages)


class Recaptures(Marked):
    """Live recaptures or resightings: the Cormack-Jolly-Seber model."""

    _kind = "recaptures"

    def __init__(self, name: str, *, survival: Rate, detection: Rate, where: Where = None) -> None:
        self._select(name, where)
        self.survival = self._rate(survival, "survival")
        self.detection = self._rate(detection, "detection")


class Recoveries(Marked):
    """Marks found on dead animals. `reporting` is the chance that a death is reported."""

    _kind = "recoveries"

    def __init__(self, name: str, *, survival: Rate, reporting: Rate, where: Where = None) -> None:
        self._select(name, where)
        self.survival = self._rate(survival, "survival")
        self.reporting = self._rate(reporting, "reporting")


class LiveDead(Marked):
    """Live recaptures and dead recoveries of the same animals, without permanent emigration."""

    _kind = "live_dead"

    def __init__(
        self, name: str, *, survival: Rate, detection: Rate, reporting: Rate, where: Where = None
    ) -> None:
        self._select(name, where)
        self.survival = self._rate(survival, "survival")
        self.detection = self._rate(detection, "detection")
        self.reporting = self._rate(reporting, "reporting")


class Multistate(Marked):
    """Live recaptures in several states: the Arnason-Schwarz model.

    `states` are the codes in the data, and mappings of rates are keyed by them. An animal
    survives at the rate of the state that it is in, moves by `transition={from: {to: p}}` or
    else stays, and is detected at the rate of the state that it reaches.
    """

    _kind = "multistate"

    def __init__(
        self,
        name: str,
        *,
        states: Sequence[str],
        survival: Rate,
        detection: Rate,
        transition: Mapping[str, Mapping[str, Value]],
        where: Where = None,
    ) -> None:
        self._select(name, where)
        self.states = tuple(str(state) for state in states)
        if len(set(self.states)) != len(self.states) or len(self.states) < 2:
            raise ModelError(f"{name!r} needs two or more different states, not {states!r}.")
        self.survival = self._by_state(self._rate(survival, "survival"), "survival")
        self.detection = self._by_state(self._rate(detection, "detection"), "detection")
        if not isinstance(transition, Mapping) or not all(
            isinstance(to, Mapping) and to for to in transition.values()
        ):
            raise ModelError(f"The transition of {name!r} must be {{from: {{to: probability}}}}.")
        self.transition = {
            str(state): self._known(self._rate(to, f"transition from {state!r}"))
            for state, to in transition.items()
        }
        self._known(self.transition)

    def _known(self, rates: dict[str, Any]) -> dict[str, Any]:
        for state in rates:
            if state not in self.states:
                raise ModelError(f"In {self.name!r}: " + unknown("state", state, self.states))
        return rates

    def _by_state(self, rates: Any, what: str) -> dict[str, Any]:
        if not isinstance(rates, dict):
            return dict.fromkeys(self.states, rates)
        if missing := [state for state in self.states if state not in self._known(rates)]:
            raise ModelError(f"{self.name!r} has no {what} for the state {missing[0]!r}.")
        return rates


class Estimates(Observation):
    """A multivariate normal in place of a likelihood that was fitted elsewhere.

    `of` lists the quantities that were estimated, on the scale of the estimates. They are
    matched to the data by name where they have one, and otherwise by position.
    """

    def __init__(self, name: str, of: Sequence[Value]) -> None:
        self.name = checked_name(name, "a set of estimates")
        given = [of] if isinstance(of, Expr) else of
        if not isinstance(given, tuple | list) or not given:
            raise ModelError(f"Estimates({name!r}) needs of=[...], a list of quantities.")
        self.of = tuple(as_expr(item, f"Each quantity in {name!r}") for item in given)

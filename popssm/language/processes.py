"""The building blocks of a life cycle.

A block states what it does through the few steps of `Ledger`, so every back end runs it without
knowing it. In a mapping, a key is a stage, a tuple of stages, or `...` for the rest.
"""

from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise
from types import EllipsisType
from typing import TYPE_CHECKING, Any

from popssm.errors import ModelError, unknown
from popssm.language.distribution import AMOUNT, PROBABILITY, Distribution, checked
from popssm.language.distributions import Binomial, Dirichlet, Poisson
from popssm.language.expressions import ONE, Const, Expr, N, Value, as_expr, stage_names
from popssm.language.node import Node, checked_name

if TYPE_CHECKING:
    from popssm.steps.ledger import Ledger

Stages = str | Sequence[str]
Key = str | tuple[str, ...] | EllipsisType


def by_stage(mapping: object, of: str, convert: Callable[[Any, str], Any]) -> dict[Any, Any]:
    """A mapping keyed by stages, checked, with each value converted."""
    if not isinstance(mapping, Mapping) or not mapping:
        raise ModelError(f"{of} needs a mapping such as {{'adult': ...}}, not {mapping!r}.")
    keys = [key if key is ... else stage_names(key, of) for key in mapping]
    if named := [stage for key in keys if key is not ... for stage in key]:
        stage_names(named, of)
    plain = [key[0] if key is not ... and len(key) == 1 else key for key in keys]
    return {
        key: convert(value, f"{of} of {'the rest' if key is ... else repr(key)}")
        for key, value in zip(plain, mapping.values(), strict=True)
    }


def amount(value: object, of: str) -> Distribution | Expr:
    """A number of animals: a distribution, or an expression for a number that is not random."""
    if isinstance(value, Dirichlet):
        raise ModelError(f"{of} cannot be a Dirichlet, which is only a prior for a Param.")
    if isinstance(value, Distribution) and value._atom:
        raise ModelError(
            f"{of} mixes a chance of exactly zero with a continuous amount, which no filter can "
            "weigh. Inflate a count, as in ZeroInflated(NegBinomial(mean, size), zero=...), or "
            "use a Mixture of continuous distributions."
        )
    return value if isinstance(value, Distribution) else as_expr(value, of)


def shares(value: object, of: str) -> dict[str, Expr]:
    """Where animals go: one place for all of them, or a probability for each place."""
    if isinstance(value, str):
        return {value: ONE}
    if not isinstance(value, Mapping) or not value:
        raise ModelError(f"{of} needs a stage or a mapping {{stage: probability}}, not {value!r}.")
    result = {
        checked_name(to, f"a stage in {of}"): checked(p, PROBABILITY, f"{of} to {to!r}")
        for to, p in value.items()
    }
    fixed = sum(p.value for p in result.values() if isinstance(p, Const))
    checked(fixed, PROBABILITY, f"The sum of the probabilities in {of}")
    return result


class Process(Node):
    """One step in the year. `name` lets a survey follow it; `stochastic=False` drops its noise."""

    stochastic = True

    def _options(self, name: str | None, stochastic: bool = True) -> None:
        self.name = None if name is None else checked_name(name, "a process")
        self.stochastic = bool(stochastic)

    def _apply(self, ledger: "Ledger") -> None:
        raise NotImplementedError


class Survival(Process):
    """Each animal survives with its stage's probability."""

    def __init__(
        self, rates: Mapping[Any, Value], *, name: str | None = None, stochastic: bool = True
    ) -> None:
        self.rates = by_stage(rates, "Survival", lambda p, of: checked(p, PROBABILITY, of))
        self._options(name, stochastic)

    def _apply(self, ledger: "Ledger") -> None:
        for stages, p in ledger.groups(self.rates):
            ledger.thin(stages, ledger.rate(p, stages, "survival"), "survivors")


class Transition(Process):
    """Animals change stage, all at the same time. Those not sent elsewhere stay."""

    def __init__(
        self,
        moves: Mapping[Any, str | Mapping[str, Value]],
        *,
        name: str | None = None,
        stochastic: bool = True,
    ) -> None:
        self.moves = by_stage(moves, type(self).__name__, shares)
        self._options(name, stochastic)

    def _apply(self, ledger: "Ledger") -> None:
        for stages, targets in ledger.groups(self.moves):
            rates = {to: ledger.rate(p, stages, f"to_{to}_rate") for to, p in targets.items()}
            for stage in stages:
                ledger.split(stage, rates)


class Ageing(Transition):
    """Each stage moves on to the next, and the last accumulates."""

    def __init__(self, *stages: str, name: str | None = None) -> None:
        self.stages = _sequence(stages, "Ageing")
        super().__init__(dict(pairwise(self.stages)), name=name)


class Growth(Transition):
    """Each stage moves on to the next with probability `rate`, or a mapping of rates by stage."""

    def __init__(
        self,
        *stages: str,
        rate: Value | Mapping[str, Value],
        name: str | None = None,
        stochastic: bool = True,
    ) -> None:
        self.stages = _sequence(stages, "Growth")
        growing = self.stages[:-1]
        rates = rate if isinstance(rate, Mapping) else dict.fromkeys(growing, rate)
        if set(rates) != set(growing):
            raise ModelError(f"Growth needs a rate for each of {growing}, not {tuple(rates)}.")
        moves = {stage: {to: rates[stage]} for stage, to in pairwise(self.stages)}
        super().__init__(moves, name=name, stochastic=stochastic)
        self.rate = {stage: self.moves[stage][to] for stage, to in pairwise(self.stages)}


class SexAssignment(Transition):
    """Each animal of `stage` joins `female` with probability `p_female`, or else `male`."""

    def __init__(
        self,
        stage: str,
        *,
        female: str,
        male: str,
        p_female: Value = 0.5,
        name: str | None = None,
        stochastic: bool = True,
    ) -> None:
        self.stage = checked_name(stage, "a stage in SexAssignment")
        self.female, self.male = stage_names([female, male], "SexAssignment")
        self.p_female = checked(p_female, PROBABILITY, "The p_female of SexAssignment")
        moves = {stage: {female: self.p_female, male: 1 - self.p_female}}
        super().__init__(moves, name=name, stochastic=stochastic)


class Birth(Process):
    """Parents add young to `into`: a Poisson number each, or under "binomial" one or none."""

    def __init__(
        self,
        rates: Mapping[Any, Value],
        into: str,
        law: str = "poisson",
        *,
        name: str | None = None,
        stochastic: bool = True,
    ) -> None:
        if law not in ("poisson", "binomial"):
            raise ModelError(unknown("law of Birth", law, ["poisson", "binomial"]))
        rule = AMOUNT if law == "poisson" else PROBABILITY
        self.rates = by_stage(rates, "Birth", lambda rate, of: checked(rate, rule, of))
        self.into, self.law = checked_name(into, "the stage that Birth adds to"), law
        self._options(name, stochastic)

    def _apply(self, ledger: "Ledger") -> None:
        for stages, given in ledger.groups(self.rates):
            parents, rate = ledger.count(stages), ledger.rate(given, stages, "fecundity")
            young = Poisson(parents * rate) if self.law == "poisson" else Binomial(parents, rate)
            ledger.add(self.into, young, "births", parents=stages, rate=rate)


class Recruitment(Process):
    """A draw from a distribution is added to a stage."""

    def __init__(
        self,
        stage: str,
        distribution: Distribution | Value,
        *,
        name: str | None = None,
        stochastic: bool = True,
    ) -> None:
        self.stage = checked_name(stage, f"the stage in {type(self).__name__}")
        self.distribution = amount(distribution, f"{type(self).__name__} of {stage!r}")
        self._options(name, stochastic)

    def _apply(self, ledger: "Ledger") -> None:
        ledger.add(self.stage, ledger.resolve(self.distribution), "recruits")


class Immigration(Process):
    """A Poisson number of animals is added to a stage."""

    def __init__(
        self, stage: str, mean: Value, *, name: str | None = None, stochastic: bool = True
    ) -> None:
        self.stage = checked_name(stage, "the stage in Immigration")
        self.mean = checked(mean, AMOUNT, f"Immigration of {stage!r}")
        self._options(name, stochastic)

    def _apply(self, ledger: "Ledger") -> None:
        ledger.add(self.stage, Poisson(ledger.resolve(self.mean)), "immigrants")


class Dynamics(Recruitment):
    """A stage is replaced by a draw, as in Ricker, Gompertz and biomass models."""

    def _apply(self, ledger: "Ledger") -> None:
        ledger.replace(self.stage, ledger.resolve(self.distribution))


class Movement(Process):
    """Animals move between sites.

    Give the `odds` of moving to each other site against staying, or the `probabilities` of
    those moves; the rest stay. With `pooled=True`, one multinomial draw shares out all the
    animals of a stage, with the same expected arrivals.
    """

    def __init__(
        self,
        stages: Stages,
        *,
        odds: Value | None = None,
        probabilities: Value | None = None,
        pooled: bool = False,
        name: str | None = None,
        stochastic: bool = True,
    ) -> None:
        self.stages = ... if stages is ... else stage_names(stages, "Movement")
        self.odds, self.probabilities = _one_of(
            "Movement", odds=(odds, AMOUNT), probabilities=(probabilities, PROBABILITY)
        )
        self.pooled = bool(pooled)
        self._options(name, stochastic)

    def _apply(self, ledger: "Ledger") -> None:
        given = self.probabilities if self.odds is None else self.odds
        for stages, rate in ledger.groups({self.stages: given}):
            ledger.move(stages, rate, odds=self.odds is not None, pooled=self.pooled)


class Harvest(Process):
    """Each animal is taken with probability `rate`, or a known `number` is removed.

    A number is shared among the stages in proportion to their sizes, and never exceeds them.
    """

    def __init__(
        self,
        stages: Stages,
        *,
        rate: Value | None = None,
        number: Value | None = None,
        name: str | None = None,
        stochastic: bool = True,
    ) -> None:
        self.stages = ... if stages is ... else stage_names(stages, "Harvest")
        self.rate, self.number = _one_of(
            "Harvest", rate=(rate, PROBABILITY), number=(number, AMOUNT)
        )
        self._options(name, stochastic)

    @property
    def take(self) -> Expr:
        """The number that this harvest removes, for use in an `Observe` or a later process."""
        return Take(self)

    @property
    def _taken(self) -> Expr | None:
        return self.number if self.rate is None else self.rate

    def _apply(self, ledger: "Ledger") -> None:
        for stages, given in ledger.groups({self.stages: self._taken}):
            if self.rate is not None:
                rate = ledger.rate(given, stages, "harvest_rate")
                ledger.thin(stages, 1 - rate, "spared")
            else:
                ledger.remove(stages, ledger.rate(given, stages, "catch"))


class Take(Expr):
    _dims, _stateful, _unread = N._dims, True, True

    def __init__(self, harvest: Harvest) -> None:
        self.harvest = harvest


def _sequence(stages: Sequence[str], of: str) -> tuple[str, ...]:
    names = stage_names(stages, of)
    if len(names) < 2:
        raise ModelError(f"{of} needs two or more stages in order, not {names[0]!r} alone.")
    return names


def _one_of(of: str, **options: tuple[Value | None, str]) -> list[Expr | None]:
    if sum(value is not None for value, _ in options.values()) != 1:
        raise ModelError(f"{of} needs exactly one of {'= and '.join(options)}=.")
    return [
        None if value is None else checked(value, rule, f"The {name} of {of}")
        for name, (value, rule) in options.items()
    ]

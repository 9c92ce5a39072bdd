"""What the ways of holding the filter's mean and covariance in Stan have in common."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any, ClassVar, NamedTuple

from popssm.language.expressions import ONE, ZERO, Apply, Expr, apply, is_op, log
from popssm.language.node import Node, substitute, walk
from popssm.language.operations import TINY
from popssm.stan.assembly import identifiers
from popssm.stan.code import REAL, ROW, Code
from popssm.stan.printer import Printer, View
from popssm.stan.program import Program
from popssm.steps.derivatives import Slope
from popssm.steps.flows import Count, Local, flows_in
from popssm.steps.linear import GaussianForm, Measurement, Row, Step


class Held(Count):
    """A variable of the filter, or a year of its data, as a term of an expression."""

    def __init__(self, text: str, by_site: bool) -> None:
        self.text = text
        self._place(0, by_site)

    @property
    def label(self) -> str:
        return self.text


class Assignment(NamedTuple):
    target: Code
    operator: str
    value: Code


@dataclass(frozen=True)
class Series:
    """A survey's data in Stan: a value for every year, and a mark of those that were seen."""

    measurement: Measurement
    name: str
    seen: str
    type: str
    by_site: bool

    @property
    def error(self) -> Held:
        return Held(f"{self.name}_error", self.by_site)


class Reading(NamedTuple):
    """A survey in one year. `seen` is one unless its values for all sites are used at once."""

    value: Expr
    seen: Expr
    mean: Expr
    error: Expr
    slopes: Row
    residual: Expr


class Moments:
    """The filter's variables. A subclass gives the contexts for the macros of its `template`."""

    template: ClassVar[str]

    def __init__(self, program: Program, form: GaussianForm, view: View) -> None:
        self.program, self.form, self.view = program, form, view
        self.by_site = program.cycle.sites is not None and view.site is None
        self.shape = ROW if self.by_site else REAL
        self.pairs = list(combinations_with_replacement(form.slots, 2))
        self.bound: dict[Node, Code] = {}
        self._named: dict[tuple[bytes, ...], Expr] = {}

    def start(self) -> dict[str, Any]:
        raise NotImplementedError

    def update(self, series: Series, early: Mapping[Any, Code]) -> dict[str, Any]:
        """`early` holds the error variances that were declared before any update."""
        raise NotImplementedError

    def roots(self, step: Step) -> list[Expr]:
        """The expressions that `predict` will print."""
        raise NotImplementedError

    def predict(self, step: Step, printer: Printer) -> dict[str, Any]:
        raise NotImplementedError

    def printer(self, roots: Iterable[Node] = (), year: str = "t", inline: bool = False) -> Printer:
        printer = self.program.printer(View(year=year, site=self.view.site), roots, inline)
        printer.bound |= self.bound
        return printer

    def hold(self, text: str, by_site: bool) -> Held:
        held = Held(text, by_site)
        self.bound[held] = Code(text, ROW if by_site else REAL)
        return held

    def named(self, value: Expr, label: str, shared: bool = True) -> Expr:
        """A value under a name. If it is free of abundance, it then leaves the yearly loop."""
        if not isinstance(value, Apply):
            return value
        local = Local(value, label)
        return self._named.setdefault(_key(_factors(value)), local) if shared else local

    def slope(self, slope: Slope, label: str, shared: bool = True) -> Slope:
        if ZERO not in slope:
            slope = Slope(cross=apply("diagonal", slope.own) + slope.cross)
        return Slope(*(self.named(part, label, shared) for part in slope))

    def regrouped(self, mean: Expr) -> Expr:
        """Animals times several rates, as animals times their product if that has a name."""
        factors = _factors(mean)
        rates = [factor for factor in factors if not factor._stateful]
        if len(rates) < 2 or _key(rates) not in self._named:
            return mean
        animals = math.prod((factor for factor in factors if factor._stateful), start=ONE)
        return animals * self._named[_key(rates)]

    def initial_means(self) -> tuple[Printer, dict[Count, Code]]:
        """The means, and a printer that refers to them once they are in their variables."""
        printer, start = self.printer(year=self.program.first, inline=True), self.form.start
        points = {flow: flow.mean for flow in flows_in(start.mean.values())}
        printer.bound |= {flow: printer(mean, flow.title) for flow, mean in points.items()}
        means = {slot: printer(mean, shape=self.shape) for slot, mean in start.mean.items()}
        for slot, mean in start.mean.items():
            for flow in flows_in([mean]):
                if isinstance(flow.mean, Apply):
                    printer.bound.setdefault(flow.mean, self.bound[slot])
        return printer, means

    def reading(self, series: Series, early: Mapping[Any, Code]) -> Reading:
        measurement, name = series.measurement, series.name
        together, cell = series.by_site and self.by_site, "t, j" if self.view.site else "t"
        value = self.hold(Code(name).index(cell, REAL).text, together)
        seen = self.hold(Code(series.seen).index(cell, REAL).text, True) if together else ONE
        # A site that was not surveyed may be empty, and have no logarithm.
        inside = [x.args[0] for x in walk([measurement.mean]) if is_op(x, "log") and x._stateful]
        safe = {x: Local(x + (1 - seen), f"{name}_or_blank") for x in inside if together}
        mean = self.named(substitute(measurement.mean, safe), f"{name}_expected", shared=False)
        slopes = {
            slot: self.slope(Slope(*substitute(slope, safe)), f"{name}_per_{slot.label}")
            for slot, slope in measurement.slopes.items()
        }
        error = self.named(measurement.variance, f"{name}_error", shared=False)
        error = series.error if series.error in early else error
        residual = (log(value) if measurement.logged else value) - mean
        return Reading(value, seen, mean, error, slopes, residual)

    def assign(
        self, printer: Printer, changes: Iterable[tuple[Count, str, Expr]]
    ) -> list[Assignment]:
        """Simultaneous changes, in an order in which none spoils a value that another reads."""
        waiting = {}
        for slot, operator, value in changes:
            printed = printer(value, slot.label, self.shape if operator == "=" else None)
            if (operator, printed.text) != ("=", self.bound[slot].text):
                waiting[slot] = Assignment(self.bound[slot], operator, printed)
        ordered = []
        while waiting:
            reads = {slot: identifiers(one.value.text) for slot, one in waiting.items()}
            for slot, one in waiting.items():
                own = identifiers(one.target.text)
                if not any(own <= read for other, read in reads.items() if other != slot):
                    ordered.append(waiting.pop(slot))
                    break
            else:
                names = {slot: identifiers(one.target.text) for slot, one in waiting.items()}
                slot = next(
                    a for a in waiting if any(names[b] <= reads[a] for b in waiting if b != a)
                )
                key = Local(slot, waiting[slot].value.text)
                kept = printer.declare(key, waiting[slot].value, f"next_{slot.label}")
                waiting[slot] = waiting[slot]._replace(value=kept)
        return ordered


def pull(series: Series, innovation: Expr, error: Expr, variance: Expr) -> Expr:
    """What the gain multiplies: the innovation, unless the measurement is damped."""
    if not series.measurement.damped:
        return innovation
    weight = Local(apply("maximum", 1 - error / variance, TINY), f"{series.name}_weight")
    fall = apply("expm1", weight * apply("minimum", innovation, 0)) / weight
    return Local(apply("maximum", innovation, 0) + fall, f"{series.name}_damped")


def by_slope(row: Row) -> dict[Slope, list[Count]]:
    """The slots of a row that share each slope, so that they can be added before multiplying."""
    groups: dict[Slope, list[Count]] = {}
    for slot, slope in row.items():
        groups.setdefault(slope, []).append(slot)
    return groups


def _factors(value: Expr) -> list[Expr]:
    if isinstance(value, Apply) and value.op == "multiply":
        return [factor for arg in value.args for factor in _factors(arg)]
    return [value]


def _key(factors: list[Expr]) -> tuple[bytes, ...]:
    return tuple(sorted(factor._digest for factor in factors))

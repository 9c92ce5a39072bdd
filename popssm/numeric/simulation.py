"""Running the exact model over many years, and saying why a draw could not go on.

Each unknown, and each flow in each year, has a random stream of its own. So two runs with one
seed share their noise wherever their models agree.
"""

import zlib
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from popssm.errors import ModelError
from popssm.language.distribution import RULES, Distribution
from popssm.language.expressions import ZERO, Const, Expr, SitePairs, whole_number
from popssm.language.node import find, walk
from popssm.language.operations import Array
from popssm.language.parameters import Unknown
from popssm.language.processes import AMOUNT, PROBABILITY
from popssm.limits import MAX_DRAW_BYTES
from popssm.numeric import densities
from popssm.numeric.priors import draw_unknowns
from popssm.numeric.scope import Frame, Scope, States, Values
from popssm.numeric.simulate import draw_flow, paths
from popssm.steps.cycle import LifeCycle
from popssm.steps.evidence import Survey
from popssm.steps.flows import START, Count, Covariate, Flow
from popssm.steps.ledger import title
from popssm.steps.resolve import varies_by_site


class Streams:
    """Independent generators of some `kind`, each found again by its key."""

    def __init__(self, seed: Any, kind: type[np.random.Generator] = np.random.Generator) -> None:
        self._kind = kind
        try:
            self._entropy = int(np.random.default_rng(seed).integers(2**63))
        except (TypeError, ValueError):
            raise ModelError(f"seed= must be a whole number from 0, not {seed!r}.") from None

    def __call__(self, *key: object) -> np.random.Generator:
        keys = (zlib.crc32(repr(part).encode()) for part in key)
        return self._kind(np.random.PCG64([self._entropy, *keys]))


def counted(value: Any, option: str) -> int:
    """An option that must be a whole number from one."""
    if whole_number(value, option) < 1:
        raise ModelError(f"{option} must be at least 1, not {value}.")
    return int(value)


def check_size(frame: Frame, draws: int, option: str) -> None:
    size = 8 * draws * len(frame.years) * frame.n_sites * max(len(frame.cycle.step), 1)
    if size > MAX_DRAW_BYTES:
        raise ModelError(
            f"The result would take {size / 2**30:,.0f} GiB; the limit is "
            f"{MAX_DRAW_BYTES / 2**30:.0f}. Ask for fewer years or {option}."
        )


class Simulation:
    """Draws of the unknowns that `given` lacks, then of the population, then of its surveys.

    A draw that meets an impossible rate is marked in `failed` and is NaN from then on. `fault`
    describes the first.
    """

    def __init__(
        self, frame: Frame, given: Values, unknowns: Iterable[Unknown], streams: Streams, draws: int
    ) -> None:
        self.frame, self.streams, self.draws = frame, streams, draws
        self.values = dict(given)
        for unknown in unknowns:
            rng = streams("unknown", unknown.name)
            self.values = draw_unknowns(frame, rng, draws, self.values, [unknown])
        self.scope = Scope(frame, self.values)
        self.states: dict[Count, Array] = {}
        self.failed = np.zeros(draws, bool)
        self.fault: str | None = None

    def population(self, start: States | None = None, first: int | None = None) -> "Simulation":
        """Follow the population from its initial state, or from `start` in position `first`."""
        frame, cycle = self.frame, self.frame.cycle
        if not cycle.stages:
            return self
        first = frame.first if first is None else first
        yearly = [start or self._draw(self.scope.at(first), cycle.initial_flows, cycle.start)]
        rates = _rates(cycle)
        for year in range(first, frame.last):
            scope = self.scope.at(year, yearly[-1])
            for rate, rule, of in rates:
                value = scope(rate)
                # Whether an undefined rate matters depends on whether any animals meet it.
                kept = RULES[rule](value) | (rate._stateful & ~np.isfinite(value))
                self._note(~kept, value, of, rule, year)
            yearly.append(self._draw(scope, cycle.flows, cycle.step))
        self.states = paths(frame, yearly, first)
        self.scope = Scope(frame, self.values, self.states)
        return self

    def survey(self, survey: Survey, where: Any = True) -> Array:
        """New values (draw, year, 1, site), where asked for and where its arguments are known."""
        law, frame = survey.distribution, self.frame
        size = (self.draws, len(frame.years), 1, frame.n_sites)
        rng = self.streams("survey", survey.name)
        drawn = densities.sample_observed(law, self.scope, rng, size)
        for arg, (name, rule) in zip(law._args, law._rules.items(), strict=True):
            value = self.scope(arg)
            broken = ~RULES[rule](value) & np.isfinite(value) & where
            self._note(broken, value, f"In Observe({survey.name!r}), the {name}", rule, None)
        return np.where(where, drawn, np.nan)

    def by_site(self, survey: Survey) -> bool:
        return varies_by_site(survey.distribution, lambda x: self.frame.inputs[x].shape[-1] > 1)

    def check(self) -> None:
        if self.fault:
            raise ModelError(self.fault)

    def _draw(
        self, scope: Scope, flows: Iterable[Flow], outputs: Mapping[Count, Expr]
    ) -> dict[Count, Array]:
        size, seen = (self.draws, 1, 1, self.frame.n_sites), Counter[str]()
        for flow in flows:
            seen[flow.title] += 1
            rng = self.streams(scope.year, flow.title, seen[flow.title])
            scope.known[flow] = drawn = draw_flow(flow, scope, rng, size)
            if not np.isfinite(drawn).all():
                self._blame(flow, scope, ~np.isfinite(drawn))
        states = {slot: np.broadcast_to(scope(value), size) for slot, value in outputs.items()}
        for state in self.frame.cycle.states:
            if state.stage not in self.frame.cycle.signed:
                value, of = states[state], f"The number of {state.stage!r} that results"
                self._note(value < -1e-6, value, of, AMOUNT, scope.year)
        if self.failed.any():
            lost = self.failed[:, None, None, None]
            states = {slot: np.where(lost, np.nan, value) for slot, value in states.items()}
        return states

    def _blame(self, flow: Flow, scope: Scope, lost: np.ndarray) -> None:
        cycle, law = self.frame.cycle, flow.law
        process = "the initial state" if flow.process == START else _title(cycle, flow.process)
        if isinstance(law, Distribution):
            for arg, (name, rule) in zip(law._args, law._rules.items(), strict=True):
                value, of = scope(arg), f"In {process}, the {name} ({arg!r})"
                self._note(lost & ~RULES[rule](value), value, of, rule, scope.year)
        self._note(lost, scope(flow), f"In {process}, the number of animals", "finite", scope.year)

    def _note(self, broken: Any, value: Array, of: str, rule: str, year: int | None) -> None:
        """Mark the draws in which a value breaks its rule."""
        if not broken.any():
            return
        broken = broken & ~self.failed[:, None, None, None]
        if self.fault is None and broken.any():
            place = np.unravel_index(broken.argmax(), broken.shape)
            sites, found = self.frame.cycle.sites, np.broadcast_to(value, broken.shape)[place]
            site = place[2] if value.shape[2] > 1 else place[3]
            at = f" at {sites[site]!r}" if sites and value.shape[-1] > 1 else ""
            label = self.frame.years[place[1] if year is None else year]
            self.fault = f"{of} is {found:g} in year {label}{at}, but must be {rule}."
        self.failed |= broken.any((1, 2, 3))


def _title(cycle: LifeCycle, process: int) -> str:
    return title(cycle.processes[process])


def _inputs(rate: Expr) -> list[Expr]:
    return [x for x in walk([rate]) if isinstance(x, Unknown | Covariate | SitePairs)]


def _rates(cycle: LifeCycle) -> list[tuple[Expr, str, str]]:
    """The rates that are known as the year begins, each with its rule and its description.

    Their flows cannot vouch for them: two survivals are fused into one product, and a block
    without noise draws nothing.
    """
    rates: dict[tuple[Expr, str], str] = {}
    leaving: dict[str, Expr] = defaultdict(lambda: ZERO)
    used = set(walk(cycle.step.values()))
    for arrow in cycle.arrows:
        rate, process = arrow.rate, cycle.processes[arrow.process]
        if rate is None or find(Flow, [rate]) or not used.issuperset(_inputs(rate)):
            continue
        of = f"In {title(process)} of {arrow.source!r},"
        chance = arrow.kind in ("thin", "split") or getattr(process, "law", "") == "binomial"
        if arrow.kind == "thin" and hasattr(process, "take"):
            rate = 1 - rate
        rates.setdefault((rate, PROBABILITY if chance else AMOUNT), f"{of} the rate ({rate!r})")
        if arrow.kind == "split":
            leaving[f"{arrow.process} {of}"] += rate
    for key, total in leaving.items():
        of = f"{key.partition(' ')[2]} the sum of the probabilities"
        rates.setdefault((total, PROBABILITY), of)
    return [(rate, rule, of) for (rate, rule), of in rates.items() if not isinstance(rate, Const)]

"""In the tuned latent program, a year's noise is moved towards the counts that end it.

With every flow at its centre, a count is nearly linear in the noise z, so z has a normal law
given that count. The sampler's variates are shifted and shrunk to that law, one survey after
another, as in Potter's square-root filter. The Jacobian makes this exact, however rough the
straight line is.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from popssm.language.distributions import LogNormal
from popssm.language.expressions import ZERO, Expr, log, maximum, sqrt
from popssm.language.node import substitute, walk
from popssm.language.operations import TINY, Array
from popssm.stan.code import REAL, ROW, Code, spread
from popssm.stan.printer import Declaration, Printer, View
from popssm.stan.program import Program
from popssm.steps.flows import Count, Flow
from popssm.steps.following import Followed, followed_surveys, noise_of_step

if TYPE_CHECKING:
    from popssm.numeric.problem import Problem


class _Variable(Count):
    def __init__(self, text: str, by_site: bool) -> None:
        self.text = text
        self._place(0, by_site)

    @property
    def label(self) -> str:
        return self.text


@dataclass
class _Move:
    """One survey's part, in the units of the noise that the earlier surveys leave."""

    name: str
    slopes: dict[Flow, Expr]
    gap: Expr  # the count less its prediction
    error: Expr  # a variance
    total: Expr = ZERO  # of the count
    shrinkage: Expr = ZERO


@dataclass
class Following:
    program: Program
    flag: str = ""
    jacobian: str = ""
    tables: dict[str, tuple[str, str]] = field(default_factory=dict)

    def block(self, opening: bool) -> dict[str, Any] | None:
        """The context for the template's macro, for the initial state or for a year."""
        program, cycle = self.program, self.program.cycle
        noise, sizes = noise_of_step(cycle, opening), cycle.start if opening else cycle.step
        surveys = [
            one
            for one in followed_surveys(cycle)
            if not (opening and one.survey.mid_year)
            and any(x.movable and x.slopes.keys() & one.slopes.keys() for x in noise.values())
        ]
        if not surveys:
            return None
        self.flag = self.flag or program.supply("follow", lambda p: p.coordinates.follow)
        program.follows = True
        self.jacobian = program.names.of("jacobian", "log_slopes")
        year = program.first if opening else "t"
        roots = [part for x in noise.values() for part in (x.centre, x.sd, *x.slopes.values())]
        block = _Block(program, year, roots)
        for flow, x in noise.items():
            held = block.keep(flow, block.now(x.centre, flow.title), flow.title)
            if x.centre._stateful:
                block.now.bound.setdefault(x.centre, held)
        read = dict.fromkeys(x for one in surveys for x in walk([one.survey.distribution]))
        expected = {
            slot: block.new(size, f"next_{slot.label}") for slot, size in sizes.items() if slot in read
        }
        sds = {
            flow: block.new(x.sd, f"{flow.title}_sd")
            for flow, x in noise.items()
            if x.sd != ZERO and any(x.slopes.keys() & one.slopes.keys() for one in surveys)
        }
        moves: list[_Move] = []
        for one in surveys:
            later = year if opening or one.survey.mid_year else "t + 1"
            gap, error, slopes = self._reading(block, one, later, expected)
            move = _Move(one.survey.name, {}, gap, error)
            for flow, sd in sds.items():
                own = noise[flow].slopes
                slope = sum((own[slot] * x for slot, x in slopes.items() if slot in own), ZERO) * sd
                if not noise[flow].movable:
                    move.error += slope**2
                elif slope != ZERO:
                    move.slopes[flow] = block.new(slope, f"{move.name}_per_{flow.title}")
            moves.append(_after(block, move, moves))
        moved = dict.fromkeys(flow for move in moves for flow in move.slopes)
        places = {flow: block.now(program.noise[flow]) for flow in moved}
        z = {flow: block.hold(place) for flow, place in places.items()}
        steps = []
        for move in reversed(moves):
            push = move.gap / move.total - move.shrinkage * _dot(move.slopes, z)
            push = block.new(push, f"{move.name}_push")
            changes = [(places[f], block.now(slope * push)) for f, slope in move.slopes.items()]
            jacobian = block.now(log(move.error / move.total), shape=block.shape)
            steps.append((block.take(), changes, jacobian))
        return {"flag": self.flag, "steps": steps}

    def _reading(
        self, block: "_Block", one: Followed, year: str, expected: Mapping[Count, Expr]
    ) -> tuple[Expr, Expr, dict[Count, Expr]]:
        """The gap, the error's variance and the slopes, which are zero for a blank."""
        name, law = one.survey.name, one.survey.distribution
        value, seen = (block.hold(Code(x).index(year, block.shape)) for x in self._table(one))
        printer = block.printer(year)
        printer.bound |= block.variables | {slot: block.variables[x] for slot, x in expected.items()}

        def new(expr: Expr, wish: str) -> Expr:
            return block.new(expr, f"{name}_{wish}", printer)

        centre, least = new(one.centre, "expected"), 0.5 if law._discrete else TINY
        # A skewed likelihood is best matched where it peaks, and not at the prediction.
        error = maximum(substitute(one.variance, {one.centre: value + least}), TINY)
        gap, scale = value - centre, seen
        if one.logged:
            level = new(maximum(centre, 0) + least, "level")
            gap, scale = log((value + least) / level), seen / level
            error = law.sigma**2 if isinstance(law, LogNormal) else error / (value + least) ** 2
        slopes = {slot: x * scale for slot, x in one.slopes.items()}
        named = {x: new(x, "slope") for x in dict.fromkeys(slopes.values())}
        slopes = {slot: named[x] for slot, x in slopes.items()}
        return new(gap, "gap"), new(error + TINY, "error"), slopes

    def _table(self, one: Followed) -> tuple[str, str]:
        survey, by_site = one.survey, self.program.cycle.sites is not None

        def table(problem: "Problem") -> Array:
            values = survey.on_sites(problem)[:, slice(None) if by_site else 0]
            lost = one.logged and not survey.distribution._discrete
            return np.where(values <= 0, np.nan, values) if lost else values

        if survey.name not in self.tables:
            supply = self.program.supply
            self.tables[survey.name] = (
                supply(f"{survey.name}_table", lambda p: np.nan_to_num(table(p), nan=1)),
                supply(f"{survey.name}_seen", lambda p: np.isfinite(table(p)).astype(int)),
            )
        return self.tables[survey.name]


class _Block:
    """Declarations in order, from printers of different years."""

    def __init__(self, program: Program, year: str, roots: list[Expr]) -> None:
        self.program, self.shape = program, REAL if program.cycle.sites is None else ROW
        self.now = program.printer(View(year=year), roots)
        self.variables: dict[Any, Code] = {}
        self._lines: list[Declaration] = []

    def printer(self, year: str) -> Printer:
        return self.program.printer(View(year=year), inline=True)

    def hold(self, value: Code) -> Expr:
        variable = _Variable(value.text, bool(value.shape))
        self.variables[variable] = self.now.bound[variable] = value
        return variable

    def keep(self, flow: Flow, value: Code, wish: str) -> Code:
        return self.now.declare(flow, spread(value, self.shape, ""), wish)

    def new(self, expr: Expr, wish: str, printer: Printer | None = None) -> Expr:
        if printer:
            printer.bound |= self.variables
        value = (printer or self.now)(expr, wish, self.shape)
        if not value.text.isidentifier():
            name = self.program.names.new(wish)
            self._lines += [*self.now.take(), Declaration(self.shape, "", name, value.text)]
            value = Code(name, self.shape)
        return self.hold(value)

    def take(self) -> list[Declaration]:
        lines, self._lines = self._lines + self.now.take(), []
        return lines


def _after(block: _Block, move: _Move, earlier: list[_Move]) -> _Move:
    for other in earlier:
        if (shared := _dot(other.slopes, move.slopes)) == ZERO:
            continue
        shared = block.new(shared, f"{move.name}_with_{other.name}")
        move.gap -= shared * other.gap / other.total
        for flow, slope in other.slopes.items():
            left = move.slopes.get(flow, ZERO) - other.shrinkage * shared * slope
            move.slopes[flow] = block.new(left, f"{move.name}_per_{flow.title}")
    move.gap = block.new(move.gap, f"{move.name}_gap")
    move.error = block.new(move.error, f"{move.name}_error")
    move.total = block.new(move.error + _dot(move.slopes, move.slopes), f"{move.name}_variance")
    shrinkage = 1 / (move.total + sqrt(move.total * move.error))
    move.shrinkage = block.new(shrinkage, f"{move.name}_shrinkage")
    return move


def _dot(a: Mapping[Flow, Expr], b: Mapping[Flow, Expr]) -> Expr:
    return sum((x**2 if x == b[flow] else x * b[flow] for flow, x in a.items() if flow in b), ZERO)

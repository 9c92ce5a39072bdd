"""The parameters of the tuned program, which has the plain one's density in other coordinates.

All of them come from one vector. Data say how it is unpacked, and with none of them set, it is
the plain program's unconstrained scale.
"""

from collections.abc import Callable
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import numpy as np

from popssm.language.correlated import Correlated
from popssm.language.distributions import LogNormal
from popssm.language.expressions import ONE, Expr, sqrt
from popssm.language.node import find
from popssm.language.parameters import Effect, Param, RandomWalk, Unknown
from popssm.numeric.coordinates import Bend, Tail, Warp
from popssm.stan import code, levels
from popssm.stan.code import COLUMN, REAL, ROW, SUM, TABLE, Code, call, elementwise
from popssm.stan.printer import Declaration, View
from popssm.steps.centring import centred_unknowns

if TYPE_CHECKING:
    from popssm.numeric.problem import Problem
    from popssm.numeric.transforms import Layout
    from popssm.stan.program import Program
    from popssm.stan.unknowns import Sampled


class Unpacking:
    def __init__(self, program: "Program") -> None:
        self.program, self.centred = program, centred_unknowns(program.cycle)
        self._declared: dict[Unknown, Declaration] = {}
        self.plain: list[Declaration] = []
        self.simplexes: list[tuple[Sampled, str]] = []
        self.widths: list[Code] = []  # between bounds that move
        self.guides: list[tuple[str, str, str]] = []
        suppliers: dict[str, Callable[[Problem], Any]] = {
            "n_free": lambda p: self._layout(p).size,
            "position": lambda p: [_first(place) for place in self._layout(p).slices.values()],
            "logs": lambda p: self._bounded(p, 1),
            "n_logs": lambda p: len(self._bounded(p, 1)),
            "logits": lambda p: self._bounded(p, 2),
            "n_logits": lambda p: len(self._bounded(p, 2)),
            **_warps(Tail, "tailed", "tails"),
            **_warps(Bend, "bent", "bends"),
            "rank": lambda p: len(p.coordinates.right),
            "left": lambda p: p.coordinates.left,
            "right": lambda p: p.coordinates.right,
        }
        self.own = SimpleNamespace(
            **{wish: program.supply(wish, supplier) for wish, supplier in suppliers.items()},
            raw=program.names.of("raw", "raw"),
            free=program.names.of("free", "free"),
        )

    def _layout(self, problem: "Problem") -> "Layout":
        from popssm.numeric.transforms import Layout

        return Layout(problem, self.program.parameters)

    def _bounded(self, problem: "Problem", bounds: int) -> np.ndarray:
        plain = (x for x in self.program.parameters if x not in self.centred and x._parts == 1)
        chosen = (x for x in plain if len(list(filter(None, x._bounds))) == bounds)
        return np.flatnonzero(self._layout(problem).mask(chosen)) + 1

    def finish(self) -> None:
        self.program.parts.insert(
            0, ("coordinates.stan.j2", vars(self) | {"count": len(self.program.parameters)})
        )

    def _start(self, unknown: Unknown) -> str:
        return f"{self.own.position}[{self.program.parameters.index(unknown) + 1}]"

    def _segment(self, unknown: Unknown, line: Declaration) -> Code:
        return call("segment", COLUMN, self.own.free, self._start(unknown), _size(line))

    def free(self, unknown: Unknown) -> Code:
        """Its unconstrained values."""
        line = self._declared[unknown]
        if not line.shape:
            return Code(f"{self.own.free}[{self._start(unknown)}]")
        return _shaped(self._segment(unknown, line), line)

    def define(self, one: "Sampled") -> None:
        """Give a parameter its value, which for a centred one may need the rates before it."""
        line, unknown = one.declared, one.unknown
        self._declared[unknown] = line
        if unknown in self.centred:
            value = _shaped(self._centred(unknown, line), line)
            self.program.rates.append(line._replace(value=value.text))
        elif unknown._parts > 1:
            cell = {"t": "t - 1", "j": "j - 1", "tj": "(t - 1) * n_sites + j - 1"}
            before = cell.get("".join(index for index, _ in one.loops))
            offset = f" + {unknown._parts - 1} * ({before})" if before else ""
            self.simplexes.append((one, self._start(unknown) + offset))
        else:
            self.plain.append(line._replace(value=self._bounded_value(one).text))

    def _bounded_value(self, one: "Sampled") -> Code:
        line, (low, high) = one.declared, one.bounds
        x = self.free(one.unknown)

        def op(name: str, *args: Code) -> Code:
            return elementwise(name, list(args), line.rows)

        if low is None:
            return x if high is None else op("subtract", high, op("exp", x))
        share = op("exp" if high is None else "inv_logit", x)
        if high is not None:
            width = high if low.text == "0" else op("subtract", high, low)
            share = share if width.text == "1" else op("multiply", width, share)
            if find(Unknown, filter(None, one.unknown._bounds)):
                self.widths.append(code.spread(width, line.shape, line.rows))
        return share if low.text == "0" else op("add", low, share)

    def _centred(self, unknown: Unknown, line: Declaration) -> Code:
        program, (sd, anchor) = self.program, self.centred[unknown]
        walking = isinstance(unknown, RandomWalk)
        printer = program.printer(View(line.rows), inline=True)
        # A walk's step from t gives its value in t + 1.
        later = program.printer(View(line.rows, year="2:", cell="2:"), inline=True)

        def flat(expr: Expr, shift: bool = False) -> Code:
            printed = (later if shift else printer)(expr, line.name)
            if not printed.shape:
                return call("rep_vector", COLUMN, printed, _size(line))
            whole = code.spread(printed, line.shape, line.rows)
            return whole if line.shape == COLUMN else call("to_vector", COLUMN, whole)

        def values(problem: "Problem") -> np.ndarray:
            place = self._layout(problem).slices[unknown]
            return problem.coordinates.guides.get(unknown, np.zeros((3, place.stop - place.start)))

        flag = program.supply(f"{line.name}_guided", lambda p: unknown in p.coordinates.guides)
        guide = program.supply(f"{line.name}_guide", values)
        self.guides.append((flag, guide, _size(line)))
        u = self._segment(unknown, line)
        if not isinstance(unknown, Effect):
            guided = call("noncentred_lp", COLUMN, u, flat(anchor), flat(sd), guide)
        elif isinstance(unknown, Correlated) and unknown._earlier:
            parts = sd * unknown._shared, sd * unknown._weights[-1], anchor
            guided = call("centred_around_lp", COLUMN, u, *map(flat, parts), guide)
        elif walking or unknown.ar is not None:
            ar = unknown.ar or ONE
            series = map(flat, (sd, ar, sd if walking else sd * sqrt(1 - ar**2)))
            years = levels.series_of(program, unknown)[0] if unknown._factors else line.rows
            args = u, years, *series, flat(anchor, walking), guide
            guided = call("centred_series_lp", COLUMN, *args)
        else:
            guided = call("centred_lp", COLUMN, u, flat(sd), flat(anchor), guide)
        value = Code(f"{flag} ? {guided} : {u}", COLUMN, SUM)
        logged = isinstance(unknown, Param) and isinstance(unknown.prior, LogNormal)
        return call("exp_lp", COLUMN, value) if logged else value


def _first(place: slice) -> int:
    """Even an empty segment must begin inside its vector."""
    return place.start + 1 if place.stop > place.start else 1


def _warps(kind: type[Warp], positions: str, rows: str) -> dict[str, Callable[["Problem"], Any]]:
    return {
        f"n_{positions}": lambda p: len(p.coordinates.of_kind(kind)),
        positions: lambda p: [i + 1 for i in p.coordinates.of_kind(kind)],
        rows: lambda p: list(p.coordinates.of_kind(kind).values()),
    }


def _size(line: Declaration) -> str:
    sizes = {REAL: "1", COLUMN: line.rows, ROW: "n_sites", TABLE: f"({line.rows}) * n_sites"}
    return sizes[line.shape]


def _shaped(vector: Code, line: Declaration) -> Code:
    if line.shape == TABLE:
        return call("to_matrix", TABLE, vector, line.rows, "n_sites")
    return Code(vector.transposed().text, ROW, code.POWER) if line.shape == ROW else vector

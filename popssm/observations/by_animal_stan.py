"""The forward algorithm for marked animals, in Stan.

Each state has a vector with a chance for every history, and the only loop is over the occasions
since marking. Histories run from the longest to the shortest, so those still followed come first.
"""

from collections.abc import Callable
from itertools import product
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from popssm.language.distribution import PROBABILITY, Requirement
from popssm.language.expressions import ZERO, Expr
from popssm.observations.m_array import Ages, at_age
from popssm.observations.tracks import Tracks
from popssm.stan.code import COLUMN, REAL, Code, call
from popssm.stan.printer import Declaration
from popssm.stan.program import Program
from popssm.stan.rows import RowPrinter
from popssm.steps.identity import may_pass_one
from popssm.steps.ranges import unguarded
from popssm.steps.rows import logit_terms

if TYPE_CHECKING:
    from popssm.observations.by_animal import ByAnimal

_POINTS = {
    "initial": ("marking", "first captures"),
    "survival": ("survival", "intervals"),
    "transition": ("moves", "intervals"),
    "reporting": ("reporting", "intervals"),
    "detection": ("detection", "occasions"),
}


class _Part(NamedTuple):
    """Variables, with any terms that they need and that must not be seen outside them."""

    terms: list[Declaration]
    variables: list[Declaration]


def write_forward(marks: "ByAnimal", program: Program) -> None:
    _Writer(marks, program).write()


class RateWriter:
    """Gathers what by_animal_rates.stan.j2 needs: each rate in every cell of its role."""

    def __init__(self, marks: "ByAnimal", program: Program) -> None:
        self.marks, self.program = marks, program
        self.parts: list[_Part] = []
        self.guards: list[Code] = []
        self.sizes: dict[str, str] = {}  # by role

    def _rates(self, role: str, wishes: dict[str, Ages], spread: bool = False) -> dict[Ages, Code]:
        """A variable for each distinct rate: a real if it can be, or a vector of the cells."""
        marks, classes = self.marks, self.marks.classes(role)
        names = {x: wish for wish, x in reversed(wishes.items())}
        names = {x: names[x] for x in wishes.values()}
        what, points = _POINTS[role]
        pieces: dict[Ages, list[Code]] = {x: [] for x in names}
        sizes = []
        for age in range(classes):
            suffix = f"_{age + 1}" * (classes > 1)
            exprs = {x: at_age(x, age) for x in names}
            printer = RowPrinter(
                self.program,
                f"{marks.label}_{what}{suffix}",
                lambda p, age=age: p.observed[marks].cells[role].rows[age],  # type: ignore[misc]
                exprs.values(),
                f"kinds of {points[:-1]}",
            )
            variables = []
            for x, expr in exprs.items():
                value = self._by_odds(printer, expr, names[x] + suffix) or printer(
                    expr, names[x], spread or classes > 1
                )
                name = self._local(names[x] + suffix)
                variables.append(Declaration(value.shape, printer.size, name, value.text))
                pieces[x].append(Code(name, value.shape))
            self.parts.append(_Part(printer.take(), variables))
            of = f" of age class {age + 1}" * (classes > 1)
            printer.finish(
                f"Marked animals {marks.label!r}: the {points}{of} that differ in {what}"
            )
            sizes.append(printer.size)
        self.sizes[role] = " + ".join(sizes)
        found = {}
        for x, (*earlier, found[x]) in pieces.items():
            if earlier:
                joined = str(found[x])
                for piece in reversed(earlier):
                    joined = f"append_row({piece}, {joined})"
                found[x] = self._declared(names[x], COLUMN, role, joined)
            if any(any(unguarded(Requirement(p, PROBABILITY, "", ""))) for p in x):
                self.guards.append(found[x])
        return found

    def _by_odds(self, printer: RowPrinter, rate: Expr, name: str) -> Code | None:
        """For speed, a logit that adds years to animals is worked out by year and by animal."""
        if self.program.readable or not (terms := logit_terms(rate)):
            return None
        arguments = []
        for term, wish in zip(terms, ("yearly", "own"), strict=True):
            part, at = printer.part(term, wish)
            value, own = part(term, name, spread=True), self._local(f"{name}_{wish}")
            self.parts.append(_Part(part.take(), [Declaration(COLUMN, part.size, own, value.text)]))
            part.finish(f"Marked animals {self.marks.label!r}: the {wish} terms of {name}")
            arguments += [own, at]
        return call("inv_logit_of_sums", COLUMN, *arguments)

    def _declared(self, wish: str, shape: frozenset[str], role: str, value: str) -> Code:
        name = self._local(wish)
        self.parts.append(_Part([], [Declaration(shape, self.sizes[role], name, value)]))
        return Code(name, shape)

    def _local(self, wish: str) -> str:
        """Each study has a block of its own, so all can use the same names."""
        return self.program.names.of(("forward", wish), wish, f"{self.marks.label}_{wish}")

    def _supply(self, wish: str, of: Callable[[Tracks], Any], prefix: str = "") -> str:
        marks = self.marks
        return self.program.supply(f"{prefix}{marks.label}_{wish}", lambda p: of(p.observed[marks]))


class _Writer(RateWriter):
    def write(self) -> None:
        self.indexes: dict[str, str] = {}
        marks, scheme, states = self.marks, self.marks.scheme, self.marks.states
        start = self._start()
        survival = self._rates("survival", self._by_state("survival", scheme.survival), True)
        self.indexes["survival"] = self._supply("survival_at", lambda x: _cells(x, "survival"))
        moves = self._moves()
        reporting = {}
        if marks.classes("reporting"):
            reporting = self._tables("reporting", "fate", [[x] for x in scheme.reporting])
        events = self._tables("detection", "event", scheme.events)
        own = [
            {
                "label": state,
                **{x: self._local(f"{x}_{state}") for x in ("alive", "lives")},
                "start": start[index],
                "survival": survival[scheme.survival[index]],
                "fate": reporting.get(index),
                "event": events[index],
                "from": [(origin, moves[origin, to]) for origin, to in moves if to == index],
            }
            for index, state in enumerate(states)
        ]
        self.program.log_liks[marks] = self.program.names.new(f"{marks.label}_log_lik")
        self.program.add(
            "by_animal.stan.j2",
            label=marks.label,
            codes=marks.codes if scheme.initial else (),
            states=own,
            parts=self.parts,
            guards=self.guards,
            at=self.indexes,
            intervals=self.sizes["survival"],
            survivals=list(dict.fromkeys(survival.values())),
            size=self._supply("histories", len, "n_"),
            longest=self._supply("longest", lambda x: len(_followed(x))),
            log_lik=self.program.log_liks[marks],
            **{wish: self._supply(wish, of) for wish, of in _DATA.items()},
            **{wish: self._local(wish) for wish in ("dead", "total", "log_scale", "n")},
        )

    def _start(self) -> list[str]:
        """The chance of each state and of the first code."""
        scheme, size = self.marks.scheme, len(self.marks.states)
        if not scheme.initial:
            self.indexes["state"] = name = self._supply("marked_in", lambda x: _marked_in(x, size))
            return [f"{name}[{index + 1}]" for index in range(size)]
        joint: list[list[Ages]] = [
            [(initial[0] * share[0] if share[0] != ZERO else ZERO,) for share in shares]
            for initial, shares in zip(scheme.initial, scheme.shares, strict=True)
        ]
        tables = self._tables("initial", "first", joint)
        return [f"{tables[index]}[{self.indexes['initial']}]" for index in range(size)]

    def _moves(self) -> dict[tuple[int, int], str]:
        """The factor for each move that is possible, as it follows the survivors."""
        scheme, states = self.marks.scheme, self.marks.states
        wishes = {f"move_{states[a]}_{states[b]}": x for (a, b), x in scheme.moves.items()}
        rates = self._rates("transition", wishes) if wishes else {}
        found = {pair: rates[x] for pair, x in scheme.moves.items()}
        for index, state in enumerate(states):
            away = [x for (origin, _), x in found.items() if origin == index]
            if away and not scheme.leaves[index]:
                shape = REAL.union(*(x.shape for x in away))
                rest = " - ".join(["1", *map(str, away)])
                found[index, index] = self._declared(f"stay_{state}", shape, "transition", rest)
                if self._may_pass_one([x for (a, _), x in scheme.moves.items() if a == index]):
                    self.guards.append(found[index, index])
        if any(x.shape for x in found.values()):
            self.indexes["transition"] = self._supply("move_at", lambda x: _cells(x, "transition"))
        at, n = self.indexes.get("transition"), self._local("n")
        factors = {
            k: f" .* {x}[{at}[t, 1:{n}]]" if x.shape else f" * {x}" for k, x in found.items()
        }
        stayers = (i for i in range(len(states)) if not any(a == i for a, _ in found))
        return dict(sorted((factors | {(i, i): "" for i in stayers}).items()))

    def _tables(self, role: str, wish: str, chances: list[list[Ages]]) -> dict[int, str]:
        """For each state, a vector with the chance of each outcome in each cell."""
        states, codes = self.marks.states, self.marks.codes
        if not self.marks.classes(role):
            self.sizes[role] = "0"
        stem = {"initial": "marked", "reporting": "reporting", "detection": "seen"}[role]
        wishes = self._by_state(
            stem, [next((x for x in own if any(p != ZERO for p in x)), own[0]) for own in chances]
        )
        if self.marks.scheme.initial and role != "reporting" and len(codes) > 1:
            pairs = product(enumerate(states), enumerate(codes))
            wishes = {f"{stem}_{state}_as_{code}": chances[i][c] for (i, state), (c, code) in pairs}
        wishes = {name: x for name, x in wishes.items() if set(x) != {ZERO}}
        rates = self._rates(role, wishes, True) if self.marks.classes(role) else {}
        size, tables = self.sizes[role], dict[tuple[Ages, ...], str]()
        for state, own in zip(states, chances, strict=True):
            if tuple(own) not in tables:
                columns = [str(rates.get(x, f"rep_vector(0, {size})")) for x in own]
                title = wish if len(set(map(tuple, chances))) == 1 else f"{wish}_{state}"
                rows = f"{len(own) + 1} * {f'({size})' if ' ' in size else size} + 2"
                value = f"chances_of_outcomes({{{', '.join(columns)}}})"
                tables[tuple(own)] = name = self._local(title)
                self.parts.append(_Part([], [Declaration(COLUMN, rows, name, value)]))
                if role == "detection" and self._may_pass_one(own):
                    self.guards.append(Code(name, COLUMN))
        self.indexes[role] = self._supply(f"{wish}_at", lambda x: _outcomes(x, role))
        return {index: tables[tuple(own)] for index, own in enumerate(chances)}

    def _by_state(self, stem: str, rates: list[Ages]) -> dict[str, Ages]:
        if len(set(rates)) == 1:
            return {stem: rates[0]}
        return {f"{stem}_{state}": x for state, x in zip(self.marks.states, rates, strict=True)}

    def _may_pass_one(self, rates: list[Ages]) -> bool:
        ages = range(max(map(len, rates)))
        by_age = ([at_age(x, age) for x in rates] for age in ages)
        return any(sum(p != ZERO for p in x) > 1 and may_pass_one(x) for x in by_age)


def _followed(tracks: Tracks) -> np.ndarray:
    spans = tracks.end - tracks.first
    return (spans > np.arange(spans.max(initial=0))[:, None]).sum(1)


def _since_marking(tracks: Tracks, values: np.ndarray, beyond: int) -> np.ndarray:
    """From (history, occasion) to (occasions since marking, history)."""
    occasion = tracks.first + np.arange(1, len(_followed(tracks)) + 1)[:, None]
    taken = values[np.arange(len(tracks)), np.minimum(occasion, tracks.end)]
    return np.where(occasion <= tracks.end, taken, beyond)


def _cells(tracks: Tracks, role: str) -> np.ndarray:
    return _since_marking(tracks, tracks.cells[role].at + 1, 1)


def _outcomes(tracks: Tracks, role: str) -> np.ndarray:
    """Positions in what `chances_of_outcomes` returns, whose last two entries are 1 and 0."""
    cells, outcome = tracks.cells[role], tracks.outcome.astype(int)
    dead, blocks = outcome == tracks.dead, tracks.dead
    impossible = dead
    if role == "reporting":
        outcome, impossible, blocks = dead, (outcome > 0) & ~dead, 2
    certain = blocks * len(cells) + 1
    at = np.where(cells.at < 0, certain, outcome * len(cells) + cells.at + 1)
    at = np.where(impossible, certain + 1, at)
    if role == "initial":
        return at[np.arange(len(tracks)), tracks.first]
    return _since_marking(tracks, at, 1)


def _marked_in(tracks: Tracks, states: int) -> np.ndarray:
    first = tracks.outcome[np.arange(len(tracks)), tracks.first]
    return np.equal.outer(np.arange(1, states + 1), first).astype(float)


_DATA: dict[str, Callable[[Tracks], Any]] = {
    "followed": _followed,
    "count": lambda x: x.n.astype(float),
    "lengths": lambda x: x.lengths,
    "unequal": lambda x: int(x.found.unequal),
    "unseen": lambda x: _since_marking(x, x.outcome == 0, 1).astype(float),
}

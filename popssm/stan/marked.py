"""Marked animals in Stan. The method is that of `popssm.numeric.marked`."""

from collections import defaultdict
from typing import TYPE_CHECKING, Any

import numpy as np

from popssm.language.expressions import ONE, ZERO, Apply, Expr
from popssm.stan import code
from popssm.stan.code import COLUMN, REAL, Code, call
from popssm.stan.printer import STEPS, Printer, View
from popssm.stan.program import Program
from popssm.steps.evidence import Ages, Marks
from popssm.steps.flows import Local

if TYPE_CHECKING:
    from popssm.numeric.problem import Problem


class _Term(Expr):
    """A variable of one marked data set, with a value for each step."""

    _stateful = True  # so that it stays in its own block

    def __init__(self, name: str, by_year: bool = True) -> None:
        self.name, self.by_year = name, by_year
        self._dims = COLUMN if by_year else REAL


def _at(ages: Ages | None, age: int, label: str) -> Expr:
    rate = ages[min(age, len(ages) - 1)] if ages else ZERO
    return Local(rate, label) if isinstance(rate, Apply) else rate


def _effort(program: Program, marks: Marks, role: str, wish: str) -> str:
    def watched(problem: "Problem") -> np.ndarray:
        from popssm.numeric.problem import effort

        return effort(problem.encounters[marks], problem.years)[role].astype(float)

    return program.supply(f"{marks.label}_{wish}", watched)


def _counts(program: Program, marks: Marks, statistic: str) -> str:
    def counted(problem: "Problem") -> np.ndarray:
        from popssm.numeric.marked import statistics

        return getattr(statistics(problem, marks), statistic)

    return program.supply(f"{marks.label}_{statistic}", counted)


def add_marks(program: Program, marks: Marks) -> None:
    if marks.states:
        return _add_multistate(program, marks)
    stem, ages = marks.label, range(marks.classes)
    printer = program.printer(View(STEPS))

    def term(value: Code, wish: str, note: str = "") -> Expr:
        node = _Term(f"{stem}_{wish}", bool(value.shape))
        printer.declare(node, value, node.name, note)
        return node

    def numbered(wish: str, age: int) -> str:
        return f"{wish}_{age + 1}" if marks.classes > 1 else wish

    masks, watching = {}, {"detection": ZERO, "reporting": ZERO}
    for role, wish in (("detection", "sampled"), ("reporting", "reported")):
        if getattr(marks, role):
            masks[role] = name = _effort(program, marks, role, wish)
            watching[role] = _Term(name)
            printer.bound[watching[role]] = Code(name, COLUMN)
    # The step from year t ends with the occasion of t + 1.
    later = program.printer(View(STEPS, year="2:", cell="2:"), inline=True)
    detections: dict[Expr, Expr] = {}
    for age in range(len(marks.detection or ())):
        p = _at(marks.detection, age, f"{stem}_p")
        if "year" in p._dims and p not in detections:
            detections[p] = term(later(p, stem), numbered("detection", age))

    wanted = ["survived", *["seen", "missed"] * bool(marks.detection)]
    wanted += [*["recovered"] * bool(marks.reporting), "last_seen"]
    counts = {statistic: _counts(program, marks, statistic) for statistic in wanted}
    weights: dict[Expr, list[str]] = defaultdict(list)
    chi: Expr = ONE
    for age in reversed(ages):
        survival, detection = (
            _at(marks.survival, age, f"{stem}_survival"),
            _at(marks.detection, age, f"{stem}_p"),
        )
        detection, recovery = detections.get(detection, detection), ZERO
        if marks.reporting:
            value = printer((1 - survival) * _at(marks.reporting, age, f"{stem}_reporting"), stem)
            recovery = term(value, numbered("recovery", age), "dies and is reported")
        gone = 1 - survival - watching["reporting"] * recovery
        unseen = survival * (1 - watching["detection"] * detection)
        if chi == ONE:  # the embedded engine works out an argument anew at each use in a loop
            gone = term(printer(gone, stem, COLUMN), numbered("gone", age), "dies unnoticed")
            if not (value := printer(unseen, stem, COLUMN)).text.isidentifier():
                unseen = term(value, numbered("unseen", age), "lives unseen")
        chi = term(
            _never_again(printer, gone, unseen, chi),
            numbered("chi", age),
            "is never encountered again",
        )
        chances = {"survived": survival, "seen": detection, "missed": 1 - detection}
        chances |= {"recovered": recovery, "last_seen": chi}
        for statistic, name in counts.items():
            weights[chances[statistic]].insert(0, f"{name}[{age + 1}]")
    terms = [(" + ".join(names), printer(p, stem)) for p, names in weights.items() if p != ONE]
    return program.add(
        "marked.stan.j2", marks=marks, masks=masks, counts=counts, terms=terms, lines=printer.take()
    )


def _never_again(printer: Printer, gone: Expr, unseen: Expr, older: Expr) -> Code:
    """Chi for the oldest class by recursion, or for a younger one from the class above."""
    if older == ONE:
        return call(
            "never_again", COLUMN, printer(gone, shape=COLUMN), printer(unseen, shape=COLUMN)
        )
    later = call("a_year_later", COLUMN, printer(older))
    carried = code.elementwise("multiply", [printer(unseen), later], STEPS)
    return code.elementwise("add", [printer(gone), carried], STEPS)


def _add_multistate(program: Program, marks: Marks) -> None:
    stem = marks.label
    now, then = program.printer(View(year="t")), program.printer(View(year="t + 1"), inline=True)
    classes = []
    for age in range(marks.classes):
        rows = []
        for state in marks.states:
            survival = _at(marks.survival[state], age, f"{stem}_survival_{state}")
            moves = [_at(ages, age, f"{stem}_leaving_{state}") for ages in marks.moves_from(state)]
            moves[marks.states.index(state)] = 1 - sum(moves, ZERO)
            rows.append(code.listing([now(survival * p, stem) for p in moves], REAL))
        seen = [
            then(_at(marks.detection[state], age, f"{stem}_p_{state}"), stem)
            for state in marks.states
        ]
        classes.append((code.listing(rows, REAL), code.listing(seen, REAL).transposed()))
    program.add(
        "multistate.stan.j2",
        marks=marks,
        sampled=_effort(program, marks, "detection", "sampled"),
        longest=program.supply(f"{stem}_longest_gap", lambda p: _cells(p, marks)[0].shape[2]),
        seen=program.supply(f"{stem}_seen", lambda p: _cells(p, marks)[0]),
        last_seen=program.supply(f"{stem}_last_seen", lambda p: _cells(p, marks)[1]),
        reach=program.names.new(f"{stem}_reach"),
        detection=program.names.new(f"{stem}_detection"),
        classes=classes,
        lines=now.take(),
    )


def _cells(problem: "Problem", marks: Marks) -> tuple[Any, Any]:
    """Next sightings by class, step, gap, state left and state reached; and the never seen."""
    found, states = problem.encounters[marks], len(marks.states)
    gap, again = found.year - found.released, found.fate != 0
    release = np.minimum(found.age, marks.classes - 1), found.released - problem.years[0]
    size = marks.classes, len(problem.years) - 1
    seen = np.zeros((*size, gap.max(initial=1), states, states))
    last_seen = np.zeros((*size, states))
    where = (*release, gap - 1, found.state, found.to_state)
    np.add.at(seen, tuple(index[again] for index in where), found.n[again])
    np.add.at(last_seen, tuple(index[~again] for index in (*release, found.state)), found.n[~again])
    return seen, last_seen

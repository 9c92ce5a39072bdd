"""Recaptures and recoveries in one state, with rates that differ between animals.

Up to its last capture an animal's life is known, so that part of the log-likelihood is a sum of log
rates weighted by counts. Only the rest, its tail, needs a recursion. Tails that meet the same rates
are pooled, so the cost follows the covariates and not the animals.

With fidelity, an animal that is found dead has a tail too: it was alive until then, but may have
been away. That is the same recursion, with survival certain.
"""

from collections.abc import Mapping
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from popssm.language.operations import Array
from popssm.numeric.problem import Problem
from popssm.numeric.scope import Scope
from popssm.observations.by_animal import ByAnimal
from popssm.observations.by_animal_stan import RateWriter
from popssm.observations.forward import Chances, flattened
from popssm.observations.m_array import Ages, Rates
from popssm.observations.statistics import weighted_logs
from popssm.observations.tracks import LENGTH, Tracks
from popssm.stan.program import Program
from popssm.steps.rows import RowColumn

_PRESENT, _AWAY = "present", "away"
_NAMES = {x: x for x in ("survival", "detection", "reporting")} | {"transition": "emigration"}
# What an animal is known to have done: the role of its rate, and whether it is the complement.
_DEEDS = {
    "survived": ("survival", False),
    "seen": ("detection", False),
    "missed": ("detection", True),
    "died": ("survival", True),
    "reported": ("reporting", False),
    "stayed": ("transition", True),
}


def by_state(name: str, rates: Mapping[str, Ages]) -> tuple[Rates, tuple[str, ...]]:
    """Rates by role as a `ByAnimal` keys them, and its states. Emigrants are a second state."""
    if "fidelity" not in rates:
        return {(role, ""): ages for role, ages in rates.items()}, ("",)
    length, states = RowColumn(LENGTH, name), (_PRESENT, _AWAY)
    return {
        **{("survival", state): rates["survival"] for state in states},
        ("detection", _PRESENT): rates["detection"],
        **{("reporting", state): rates["reporting"] for state in states},
        ("transition", *states): tuple(1 - stays**length for stays in rates["fidelity"]),
    }, states


class Known(NamedTuple):
    """`n[i]` times, an animal did some deed in the cell `at[i]`."""

    at: np.ndarray
    n: np.ndarray


class Tails(NamedTuple):
    """`n[i]` animals have tail i. The longest come first, and steps run from the last backwards.

    A step is part of the first `at_large` tails. `at` (step, tail) has the cells of each role, with
    -1 where nobody looks, none leaves, or survival is certain.
    """

    n: np.ndarray
    at_large: np.ndarray
    at: Mapping[str, np.ndarray]


class Reduced(NamedTuple):
    known: Mapping[str, Known]
    tails: Tails


_REDUCED: WeakKeyDictionary[Tracks, Reduced] = WeakKeyDictionary()


class Lives(ByAnimal):
    @property
    def roles(self) -> dict[str, Ages]:
        """The rates that it has. Those of emigrants are the same, or zero."""
        return {key[0]: ages for key, ages in self.rates.items()}

    def reduced(self, tracks: Tracks) -> Reduced:
        if tracks not in _REDUCED:
            _REDUCED[tracks] = _reduce(tracks, emigration="transition" in self.roles)
        return _REDUCED[tracks]

    def log_lik(self, problem: Problem, scope: Scope) -> Array:
        reduced = self.reduced(problem.observed[self])
        parts = [_log_lik(reduced, x) for x in self._batches(problem, scope)]
        return np.concatenate(parts).reshape(flattened(scope, self.expressions())[0])

    def write_stan(self, program: Program) -> None:
        """The readable program has the forward algorithm, which gives each history's own term."""
        if program.readable:
            super().write_stan(program)
        else:
            _Writer(self, program).write(self)


def _reduce(tracks: Tracks, emigration: bool) -> Reduced:
    from popssm.data.table import distinct_rows

    occasion, outcome = np.arange(len(tracks.years)), tracks.outcome
    at, died = {role: tracks.cells[role].at for role in _NAMES}, outcome == tracks.dead
    seen = (outcome > 0) & ~died
    last = (seen * occasion).max(1, keepdims=True)
    followed = (occasion > tracks.first[:, None]) & (occasion <= tracks.end[:, None]) & ~died
    followed &= tracks.n[:, None] > 0
    alive = followed & ((occasion <= last) | died.any(1, keepdims=True))
    present = followed & (occasion <= last) if emigration else alive
    deeds = {"survived": alive, "seen": present & seen, "missed": present & ~seen}
    deeds |= {"died": died, "reported": died, "stayed": present}
    known = {}
    for deed, done in deeds.items():
        cells = at[_DEEDS[deed][0]]
        animal, when = np.nonzero(done & (cells >= 0))
        counts = np.bincount(cells[animal, when], tracks.n[animal])
        known[deed] = Known(np.flatnonzero(counts), counts[counts > 0])

    unknown = followed & ~present
    animals = np.flatnonzero(unknown.any(1))
    at["survival"] = np.where(alive, -1, at["survival"])
    at = {role: np.where(unknown, cells, -1)[animals].T for role, cells in at.items()}
    start = last[animals, 0] + 1
    first, kinds = distinct_rows([start, *np.concatenate(list(at.values()))], len(animals))
    steps = occasion[start.min(initial=len(occasion)) :][::-1]
    n, at_large = np.bincount(kinds, tracks.n[animals]), (start[first] <= steps[:, None]).sum(1)
    return Reduced(known, Tails(n, at_large, {role: x[steps][:, first] for role, x in at.items()}))


def _log_lik(reduced: Reduced, chances: Chances) -> Array:
    """By draw. The last cell of each table is the one for -1."""
    survival, (known, tails) = chances.survival[0].copy(), reduced
    survival[-1] = 1
    rates = {"survival": survival, "detection": chances.events[0, 1]}
    rates |= {"reporting": chances.reporting[0], "transition": chances.moves.get((0, 1))}
    total = np.zeros(chances.draws)
    for deed, (at, n) in known.items():
        role, complement = _DEEDS[deed]
        if len(at):
            total += weighted_logs(n[:, None], abs(complement - rates[role][at])).sum(0)
    chi, away = np.ones((2, len(tails.n), chances.draws))
    for step, n in enumerate(tails.at_large):
        now = {role: x[tails.at[role][step, :n]] for role, x in rates.items() if x is not None}
        gone, unseen = (1 - now["survival"]) * (1 - now["reporting"]), 1 - now["detection"]
        later = unseen * chi[:n]
        if "transition" in now:
            later += now["transition"] * (away[:n] - later)
            away[:n] = gone + now["survival"] * away[:n]
        chi[:n] = gone + now["survival"] * later
    total += weighted_logs(tails.n[:, None], chi).sum(0)
    return np.where(chances.possible, total, -np.inf)


class _Writer(RateWriter):
    def write(self, marks: Lives) -> None:
        rates = {
            role: self._rates(role, {_NAMES[role]: marks.roles[role]}, True)[marks.roles[role]]
            for role in _NAMES
            if role in marks.roles
        }
        kind = "emigration" if "transition" in rates else marks.kind
        self.program.add(
            "lives.stan.j2",
            label=marks.label,
            kind=kind,
            titles=_NAMES,
            rates=rates,
            parts=self.parts,
            guards=self.guards,
            survivals=[rates["survival"]],
            intervals=self.sizes["survival"],
            unequal=self._supply("unequal", lambda x: int(x.found.unequal)),
            lengths=self._supply("lengths", lambda x: x.lengths),
            **self._pooled(marks, kind),
        )

    def _pooled(self, marks: Lives, kind: str) -> dict[str, object]:
        def counted(deed: str) -> tuple[str, ...]:
            return (
                self._supply(deed, lambda x: len(marks.reduced(x).known[deed].n), "n_"),
                self._supply(deed, lambda x: marks.reduced(x).known[deed].n.astype(float)),
                self._supply(f"{deed}_at", lambda x: marks.reduced(x).known[deed].at + 1),
            )

        def cells(role: str) -> str:
            """Without emigration, survival is certain only where it makes no difference."""
            spare = role != "survival" or kind == "emigration"
            return self._supply(
                f"{_NAMES[role]}_at",
                lambda x: np.maximum(marks.reduced(x).tails.at[role] + 1 + spare, 1),
            )

        deeds = [x for x, (role, _) in _DEEDS.items() if role in marks.roles]
        deeds = [x for x in deeds if x != "died" or "reporting" in marks.roles]
        return {
            "known": {deed: (*counted(deed), *_DEEDS[deed]) for deed in deeds},
            "size": self._supply("tails", lambda x: len(marks.reduced(x).tails.n), "n_"),
            "count": self._supply("count", lambda x: marks.reduced(x).tails.n.astype(float)),
            "steps": self._supply("steps", lambda x: len(marks.reduced(x).tails.at_large), "n_"),
            "at_large": self._supply("at_large", lambda x: marks.reduced(x).tails.at_large),
            "at": {role: cells(role) for role in marks.roles},
        }

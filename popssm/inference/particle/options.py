"""The options of the particle methods, checked."""

import numbers
import secrets
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from popssm.errors import ModelError, unknown
from popssm.limits import MAX_DRAW_BYTES
from popssm.numeric.particles.likelihood import path_bytes
from popssm.numeric.particles.weights import RESAMPLERS
from popssm.numeric.problem import Problem

ALGORITHMS = ("bootstrap", "auxiliary")
_MOST_PARTICLES, _MOST_BATCHES, _MOST_THREADS = 10**9, 100_000, 1024


@dataclass(frozen=True)
class Options:
    """What `Model.fit(method="particle")` takes; docs/methods/particle.md explains each."""

    particles: int | None = None
    batches: int | None = None
    algorithm: str = "bootstrap"
    smoothing: float = 0.0
    rejection: float = 0.0
    resampling: str = "systematic"
    threads: int | None = None

    @classmethod
    def checked(cls, given: Mapping[str, Any]) -> "Options":
        names = [field.name for field in fields(cls)]
        for name in given.keys() - set(names):
            raise ModelError(unknown("option of method='particle'", name, names))
        raw = cls(**given)
        return cls(
            particles=particle_count(raw.particles),
            batches=whole("batches", raw.batches, 1, _MOST_BATCHES),
            algorithm=one_of("algorithm", raw.algorithm, ALGORITHMS),
            smoothing=_fraction("smoothing", raw.smoothing),
            rejection=_fraction("rejection", raw.rejection),
            resampling=one_of("resampling", raw.resampling, tuple(RESAMPLERS)),
            threads=thread_count(raw.threads),
        )

    def check_batch(self, problem: Problem, size: int) -> None:
        if size < 2:
            raise ModelError("Each batch needs two particles or more. Raise particles=.")
        check_memory(problem, size, "Use more batches.")


def check_memory(problem: Problem, particles: int, advice: str = "Use fewer.") -> None:
    if (size := particles * path_bytes(problem)) > MAX_DRAW_BYTES:
        raise ModelError(
            f"{particles:,} particles at once would take {size / 2**30:,.0f} GiB; the limit is "
            f"{MAX_DRAW_BYTES / 2**30:.0f} GiB. {advice}"
        )


def whole(name: str, value: Any, least: int, most: int) -> int | None:
    """A whole number in a range, or None. A float such as 1e6 will do."""
    if value is None:
        return None
    number: Any = value if isinstance(value, numbers.Real) and not isinstance(value, bool) else -1
    if not least <= number <= most or number != int(number):
        raise ModelError(f"{name} must be a whole number from {least} to {most:,}, not {value!r}.")
    return int(number)


def particle_count(value: Any) -> int | None:
    return whole("particles", value, 2, _MOST_PARTICLES)


def thread_count(value: Any) -> int | None:
    return whole("threads", value, 1, _MOST_THREADS)


def chosen_seed(seed: Any) -> int:
    given = whole("seed", seed, 0, 2**63 - 1)
    return secrets.randbits(31) if given is None else given


def one_of(name: str, value: Any, choices: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ModelError(unknown(f"value of {name}=", value, choices))
    return value


def _fraction(name: str, value: Any) -> float:
    number: Any = 0 if value is None else value
    if not isinstance(number, numbers.Real) or not 0 <= float(number) < 1:
        raise ModelError(f"{name} must be from 0 (none) up to but not including 1, not {value!r}.")
    return float(number)

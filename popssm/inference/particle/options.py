"""The options of the particle methods, checked."""

import numbers
import secrets
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from popssm.errors import ModelError, unknown
from popssm.limits import check_memory
from popssm.numeric.particles.likelihood import path_bytes
from popssm.numeric.particles.weights import RESAMPLERS
from popssm.numeric.problem import Problem
from popssm.options import known_options
from popssm.results.details import ParticleDetails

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
        raw = known_options(cls, given, "method='particle'")
        return cls(
            particles=particle_count(raw.particles),
            batches=whole("batches", raw.batches, 1, _MOST_BATCHES),
            algorithm=one_of("algorithm", raw.algorithm, ALGORITHMS),
            smoothing=_fraction("smoothing", raw.smoothing),
            rejection=_fraction("rejection", raw.rejection),
            resampling=one_of("resampling", raw.resampling, tuple(RESAMPLERS)),
            threads=thread_count(raw.threads),
        )

    @classmethod
    def repeating(cls, run: ParticleDetails, threads: int | None = None) -> "Options":
        given = {name: x for name, x in run.as_dict().items() if name in cls.__annotations__}
        return cls.checked(given | {"threads": threads})

    def check_batch(self, problem: Problem, size: int) -> None:
        if size < 2:
            raise ModelError("Each batch needs two particles or more. Raise particles=.")
        check_particles(problem, size, "Use more batches.")


def check_particles(problem: Problem, particles: int, advice: str = "Use fewer.") -> None:
    check_memory(particles * path_bytes(problem), f"{particles:,} particles at once", advice)


def whole(name: str, value: object, least: int, most: int) -> int | None:
    """A whole number in a range, or None. A float such as 1e6 will do."""
    if value is None:
        return None
    number: Any = value if isinstance(value, numbers.Real) and not isinstance(value, bool) else -1
    if not least <= number <= most or number != int(number):
        raise ModelError(f"{name} must be a whole number from {least} to {most:,}, not {value!r}.")
    return int(number)


def particle_count(value: object) -> int | None:
    return whole("particles", value, 2, _MOST_PARTICLES)


def thread_count(value: object) -> int | None:
    return whole("threads", value, 1, _MOST_THREADS)


def chosen_seed(seed: object) -> int:
    given = whole("seed", seed, 0, 2**63 - 1)
    return secrets.randbits(31) if given is None else given


def one_of(name: str, value: object, choices: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ModelError(unknown(f"value of {name}=", value, choices))
    return value


def _fraction(name: str, value: object) -> float:
    number: Any = 0 if value is None else value
    if not isinstance(number, numbers.Real) or not 0 <= float(number) < 1:
        raise ModelError(f"{name} must be from 0 (none) up to but not including 1, not {value!r}.")
    return float(number)

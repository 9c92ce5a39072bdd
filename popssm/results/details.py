"""How a fit was run. Users see the same fields as the dict `fit.details`, which is also saved."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields
from typing import Any, Self

from popssm.methods import Method
from popssm.results.accuracy import Accuracy


@dataclass(frozen=True, kw_only=True)
class Details:
    seed: int | None = 0
    cautions: list[str] = field(default_factory=list)
    ess: float | None = None  # of draws that are not chains
    warmup: int | None = None  # of those that are, as spent
    accuracy: Accuracy | None = None
    edited: bool | None = None  # the draws come from a Stan program that was changed by hand

    # What any fit may be asked. Only a run of Stan has other answers.
    prior_only = independent_errors = redrawn = False
    engine = reason = ""

    def as_dict(self) -> dict[str, Any]:
        """Without the optional fields that were not set."""
        found = asdict(self)
        unset = [x.name for x in fields(self) if x.default is None and found[x.name] is None]
        return {name: value for name, value in found.items() if name not in unset}

    @classmethod
    def from_dict(cls, saved: Mapping[str, Any]) -> Self:
        found = {x.name: saved[x.name] for x in fields(cls) if x.name in saved}
        if "accuracy" in found:
            found["accuracy"] = Accuracy(**found["accuracy"])
        return cls(**found)


@dataclass(frozen=True, kw_only=True)
class EngineDetails(Details):
    engine: str = ""
    versions: dict[str, str] = field(default_factory=dict)
    independent_errors: bool = False
    bounds: dict[str, list[int]] | None = None  # within which the forward algorithm summed


@dataclass(frozen=True, kw_only=True)
class NutsDetails(EngineDetails):
    reason: str = ""  # for the method
    prior_only: bool = False
    adapt_delta: float | None = None
    warmup_allowed: int | None = None
    max_treedepth: int | None = None
    thin: int | None = None  # iterations for each draw, if the run was lengthened
    rare: list[int] | None = None  # as in `Problem`
    merged: list[list[str]] | None = None  # the stages that were fitted as one
    redrawn: bool = False  # Stan's draws only guided new ones, so its divergences do not matter


@dataclass(frozen=True, kw_only=True)
class SearchDetails(EngineDetails):
    method: str = "kalman"
    starts: int
    starts_at_maximum: int
    converged: bool


@dataclass(frozen=True, kw_only=True)
class ParticleDetails(Details):
    particles: int
    batches: int
    algorithm: str
    smoothing: float
    rejection: float
    resampling: str
    log_evidence: float = math.nan
    log_evidence_mcse: float | None = math.nan
    effective_ancestors: float = math.nan
    update_seeds: list[int] | None = None


@dataclass(frozen=True, kw_only=True)
class CorrectionDetails(Details):
    """Weights have a `pareto_k`; chains have an `acceptance`."""

    particles: int
    started_from: str  # the name of a method
    effective_size: float = math.nan
    reliable: bool = False
    pareto_k: float | None = field(default_factory=lambda: None)  # shown even if it is None
    acceptance: float | None = None


def details_of(method: Method) -> type[Details]:
    if method.stan:
        return NutsDetails if method.priors else SearchDetails
    return ParticleDetails if method.evidence else CorrectionDetails

"""`Key`: which variable of a program holds each result.

A folder keeps its own, so that it is read rightly by a release that would write another program.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from popssm.errors import DataError, listed
from popssm.export.source import Source
from popssm.results.storage import slot_keys
from popssm.stan.program import Program
from popssm.steps.cycle import LifeCycle
from popssm.steps.flows import Count


@dataclass(frozen=True, eq=False)
class Key:
    code: str  # as popssm wrote it
    quantities: dict[str, str]  # by the name of an unknown or a named expression
    abundance: str | None
    states: list[Any]  # pairs of a slot's key, as in a saved fit, and its variable
    log_liks: dict[str, str]  # by the label of a likelihood
    replicates: dict[str, str]
    filter_parts: dict[str, list[str]] = field(default_factory=dict)
    covariates: dict[str, list[Any]] = field(default_factory=dict)  # each variable's column and lag

    @classmethod
    def of(cls, program: Program) -> "Key":
        cycle, keys = program.cycle, slot_keys(program.cycle)
        names = [*(x.name for x in cycle.unknowns), *cycle.named]
        return cls(
            program.code,
            {name: program.names["user", name] for name in names},
            program.names["N"] if cycle.stages else None,
            [[key, name] for slot, name in program.states.items() for key in keys[slot]],
            {x.label: name for x, name in program.log_liks.items()},
            {x.label: name for x, name in program.replicates.items()},
            program.filter_parts,
            {name: [x.name, x.lag] for name, x in program.covariates().items()},
        )

    @cached_property
    def source(self) -> Source:
        return Source(self.code)

    def is_edited(self, source: Source) -> bool:
        return source.tokens != self.source.tokens

    def other_states(self, cycle: LifeCycle) -> dict[Count, str]:
        """The variables of the slots that abundance does not hold."""
        held = {tuple(key): name for key, name in self.states}
        slots = {slot: keys for slot, keys in slot_keys(cycle).items() if slot not in cycle.states}
        return {slot: held[key] for slot, keys in slots.items() for key in keys if key in held}

    def check_declared(self, source: Source, cycle: LifeCycle, title: str) -> None:
        """Refuse a program that lacks a variable without which there is no fit."""
        needed = [*self.quantities.values(), self.abundance, *self.other_states(cycle).values()]
        if missing := [x for x in dict.fromkeys(needed) if x and x not in source.outputs]:
            raise DataError(
                f"{title} does not output {listed(missing)}, so it is not a program of this "
                "model. After an edit, keep each as a parameter, a transformed parameter or a "
                "generated quantity, or else take it out of the Python model too."
            )

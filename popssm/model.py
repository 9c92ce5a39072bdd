"""`Model`: a life cycle and what was observed of it.

Each method hands over to a later layer, imported only then, so that writing Stan stays quick.
"""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from popssm.language.description import Description
from popssm.language.expressions import Expr
from popssm.language.observations import Observation
from popssm.language.processes import Process
from popssm.steps.cycle import LifeCycle

if TYPE_CHECKING:
    from popssm.data import Data
    from popssm.numeric.problem import Problem


class Model:
    """A life cycle and its observations. It is checked when built, and holds no data.

    `stages` are those alive at the census, and `initial` gives each a distribution, an expression
    or a number. The `processes` run in order each year. `derived` lists further named
    expressions to save in the results.
    """

    __slots__ = ("_cycle", "_description")
    _cycle: LifeCycle
    _description: Description

    def __init__(
        self,
        stages: Sequence[str] = (),
        *,
        sites: Sequence[str] | None = None,
        initial: Any = None,
        processes: Sequence[Process] = (),
        observations: Sequence[Observation] = (),
        derived: Sequence[Expr] = (),
    ) -> None:
        description = Description(
            stages=stages,
            sites=sites,
            initial=initial,
            processes=processes,
            observations=observations,
            derived=derived,
        )
        object.__setattr__(self, "_description", description)
        object.__setattr__(self, "_cycle", LifeCycle(description))

    @classmethod
    def _from_description(cls, description: Description) -> "Model":
        return cls(**description._fields())

    @property
    def stages(self) -> tuple[str, ...]:
        return self._description.stages

    @property
    def sites(self) -> tuple[str, ...] | None:
        return self._description.sites

    @property
    def initial(self) -> Mapping[Any, Any]:
        return self._description.initial

    @property
    def processes(self) -> tuple[Process, ...]:
        return self._description.processes

    @property
    def observations(self) -> tuple[Observation, ...]:
        return self._description.observations

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the parameters, random effects and random walks."""
        return tuple(unknown.name for unknown in self._cycle.unknowns)

    def replace(self, **changes: Any) -> "Model":
        """A copy with some of the arguments changed."""
        return Model(**self._description._fields() | changes)

    def _problem(self, data: "Data") -> "Problem":
        from popssm.numeric.problem import align

        return align(self._cycle, data)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("A Model cannot be changed; make another with model.replace(...).")

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and self._description == other._description

    def __hash__(self) -> int:
        return hash(self._description)

    def __reduce__(self) -> tuple[Any, ...]:
        return self._from_description, (self._description,)

    def __repr__(self) -> str:
        lines = [f"    stages={list(self.stages)}," for _ in self.stages[:1]]
        lines += [f"    sites={list(self.sites)},"] if self.sites else []
        lines += [f"    initial={dict(self.initial)},"] if self.initial else []
        for title, items in [("processes", self.processes), ("observations", self.observations)]:
            if items:
                lines += [f"    {title}=[", *(f"        {item!r}," for item in items), "    ],"]
        return "\n".join(["Model(", *lines, ")"]).replace("Ellipsis:", "...:")

"""A whole model as it was written, and its form in a saved fit.

The saved form is a list of constructor calls in JSON. Reading it builds only the classes listed
here, so a file can never run code.
"""

import json
from collections.abc import Mapping, Sequence
from typing import Any

from popssm.errors import ModelError
from popssm.language import distributions, expressions, observations, parameters, processes
from popssm.language.expressions import Expr, stage_names
from popssm.language.node import Node, checked_name, walk
from popssm.language.observations import Observation
from popssm.language.processes import Process, amount, by_stage
from popssm.limits import MAX_EXPRESSION_DEPTH, MAX_SITES, MAX_STAGES


class Description(Node):
    """The arguments of `Model`, checked one by one."""

    def __init__(
        self,
        *,
        stages: Sequence[str] = (),
        sites: Sequence[str] | None = None,
        initial: Any = None,
        processes: Sequence[Process] = (),
        observations: Sequence[Observation] = (),
        derived: Sequence[Expr] = (),
    ) -> None:
        given = _limited(stages, MAX_STAGES, "stages")
        self.stages = stage_names(given, "stages=") if given else ()
        self.sites = None if sites is None else _site_names(sites)
        if initial is not None and not isinstance(initial, Mapping):
            initial = {...: initial}
        self.initial = by_stage(initial, "The initial state", amount) if initial else {}
        self.processes = _all(Process, processes, "processes", "a block such as ps.Survival")
        self.observations = _all(Observation, observations, "observations", "such as ps.Observe")
        self.derived = _all(expressions.Named, derived, "derived", "an expression with .named()")

    def _seal(self) -> None:
        super()._seal()
        if self._depth > MAX_EXPRESSION_DEPTH:
            raise ModelError(
                f"An expression is nested {self._depth} deep; the limit is {MAX_EXPRESSION_DEPTH}. "
                "Sum long lists of terms in groups."
            )


def _limited(items: Any, most: int, what: str) -> list[Any]:
    if isinstance(items, set | frozenset):
        raise ModelError(f"{what}= needs a list. A set has another order in each run of Python.")
    given = list(items) if hasattr(items, "__iter__") and not isinstance(items, str) else [items]
    if len(given) > most:
        raise ModelError(f"The model has {len(given):,} {what}; the limit is {most:,}.")
    return given


def _site_names(sites: Any) -> tuple[str, ...]:
    names = tuple(checked_name(site, "a site") for site in _limited(sites, MAX_SITES, "sites"))
    if not names or len(set(names)) < len(names):
        raise ModelError(f"sites= must list different names, or be None: {list(names)}.")
    return names


def _all(kind: type, items: Any, what: str, example: str) -> tuple[Any, ...]:
    given = tuple(items) if isinstance(items, tuple | list) else () if items is None else (items,)
    for item in given:
        if not isinstance(item, kind):
            raise ModelError(f"{item!r} does not belong in {what}=; each must be {example}.")
    return given


_CLASSES: dict[str, type[Node]] = {
    name: value
    for module in (distributions, expressions, observations, parameters, processes)
    for name, value in vars(module).items()
    if isinstance(value, type) and issubclass(value, Node)
} | {"Model": Description}
_NAMES = {cls: name for name, cls in _CLASSES.items()}


def to_json(description: Description) -> str:
    position = {node: index for index, node in enumerate(walk([description]))}

    def encode(value: Any) -> Any:
        if isinstance(value, Node):
            return {"node": position[value]}
        if isinstance(value, Mapping):
            return {"items": [[encode(key), encode(item)] for key, item in value.items()]}
        if isinstance(value, tuple):
            return [encode(item) for item in value]
        return {"rest": True} if value is ... else value

    calls = []
    for node in position:
        if type(node) not in _NAMES:
            raise ModelError(f"{type(node).__name__} is not popssm's own, so it cannot be saved.")
        calls.append([_NAMES[type(node)], {k: encode(v) for k, v in node._fields().items()}])
    return json.dumps(calls)


def from_json(text: str) -> Description:
    nodes: list[Any] = []

    def decode(value: Any) -> Any:
        if isinstance(value, list):
            return tuple(decode(item) for item in value)
        if not isinstance(value, dict):
            return value
        if "items" in value:
            return {decode(key): decode(item) for key, item in value["items"]}
        return nodes[value["node"]] if "node" in value else ...

    try:
        for name, fields in json.loads(text):
            nodes.append(_CLASSES[name]._from_fields({k: decode(v) for k, v in fields.items()}))
        if isinstance(nodes[-1], Description):
            return nodes[-1]
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise ModelError(f"The saved model cannot be read: {error!r}.") from error
    raise ModelError("The saved model cannot be read: it is cut short.")

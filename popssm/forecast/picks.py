"""A picked level, such as phi["female"], is a quantity of its own in a forecast.

It goes by its label in a summary, `phi[female]`, so a scenario can change it as it does any name.
"""

from collections.abc import Sequence
from typing import Any

from popssm.data.groups import label_key
from popssm.errors import ModelError, listed, unknown
from popssm.language.expressions import Expr, Named, Pick
from popssm.language.node import Node, find, rewrite
from popssm.language.parameters import Unknown
from popssm.steps.description import Description
from popssm.steps.rows import Levels, with_levels


class Level(Named):
    """One level of the quantity `of`, which has the levels of the unknown `family`."""

    def __init__(self, expr: Expr, of: str, label: str, family: str) -> None:
        super().__init__(expr, f"{of}[{label}]")
        self.of, self.label, self.family = of, label, family


def with_named_picks(model: Description, levels: Levels) -> Description:
    if not any("level" in x._dims for x in find(Unknown, [model])):
        return model

    def at(expr: Expr, label: str) -> Expr:
        if "level" not in expr._dims:
            return expr
        if isinstance(expr, Unknown):
            return Level(Pick(expr, label), expr.name, label, expr.name)
        if isinstance(expr, Named):
            return Level(at(expr.expr, label), expr.name, label, with_levels([expr])[0].name)
        return expr._map(lambda child: at(child, label))

    def rule(node: Node) -> Node:
        if not (isinstance(node, Pick) and node._dim == "level"):
            return node
        known = levels.get(with_levels([node.expr])[0].name, ())
        spelt = (x for x in known if label_key(x) == label_key(str(node.key)))
        return at(node.expr, next(spelt, str(node.key)))

    derived = [x for x in model.derived if "level" not in x._dims]
    found: Description = rewrite(model._replace(derived=derived), rule)
    return found


def by_level(given: dict[Any, Any], model: Description, levels: Levels) -> dict[Any, Any]:
    """The changes, with that to a whole quantity shared out among its levels in the model."""
    picks, changes = find(Level, [model]), list[tuple[Any, Any]]()
    for key, change in given.items():
        if not (own := [x for x in picks if x.of == key]):
            changes.append((key, change))
            continue
        every = levels.get(own[0].family, ()) or [x.label for x in own]
        if labelled := _by_label(key, change, every):
            if not (used := [x for x in own if _key(x.label) in labelled]):
                raise ModelError(f"A forecast uses {key!r} only at {listed(x.label for x in own)}.")
            changes += [(x.name, labelled[_key(x.label)]) for x in used]
        elif isinstance(change, Expr) and "level" in change._dims:
            changes += [(x.name, change[x.label]) for x in own]
        else:
            changes += [(x.name, change) for x in own]
    names = [name for name, _ in changes]
    for name in (name for name in names if names.count(name) > 1):
        raise ModelError(f"{name!r} is changed twice. Keep one.")
    return dict(changes)


def _by_label(name: str, change: Any, labels: Sequence[str]) -> dict[str, Any]:
    """Empty unless the change is given level by level."""
    items, known = list(change.items()) if hasattr(change, "items") else [], set(map(_key, labels))
    if known.isdisjoint(_key(label) for label, _ in items):
        return {}
    for label in (label for label, _ in items if _key(label) not in known):
        raise ModelError(unknown(f"level of {name!r}", label, labels))
    return {_key(label): one for label, one in items}


def _key(label: Any) -> str:
    return label_key(",".join(map(str, label)) if isinstance(label, tuple) else str(label))

"""The levels of each unknown that is `by=` a column: the labels in the rows that use it."""

import re
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np

from popssm.errors import DataError, unknown
from popssm.likelihood import Likelihood
from popssm.steps.cycle import LifeCycle
from popssm.steps.rows import with_levels


def with_data_levels(cycle: LifeCycle, read: Mapping[Likelihood, Any]) -> LifeCycle:
    """The life cycle with the levels that its likelihoods have read."""
    if not cycle.families:
        return cycle
    from popssm.data.groups import label_key

    found: dict[str, dict[str, str]] = defaultdict(dict)
    for roots, rows in (pair for x, own in read.items() for pair in x.rows(own)):
        for one in with_levels(roots):
            labels, codes = rows.factors[one._factors]
            for code in np.unique(codes):
                found[cycle.families[one.name]].setdefault(label_key(labels[code]), labels[code])
    for name, label in cycle.picked_levels:
        known = found[cycle.families[name]]
        if known and label_key(label) not in known:
            raise DataError(unknown(f"level of {name!r}", label, sorted(known.values())))
    levels = {
        name: tuple(sorted(found[head].values(), key=_natural)) or cycle.levels[name]
        for name, head in cycle.families.items()
    }
    return cycle.at_levels(levels)


def _natural(label: str) -> list[Any]:
    """So that 2 comes before 10."""
    parts = re.split(r"((?:^-)?\d+(?:\.\d+)?)", label)
    return [float(x) if position % 2 else x.casefold() for position, x in enumerate(parts)]

"""A few levels stand for thousands, in telling whether their spread can be estimated."""

import numpy as np

from popssm.language.parameters import is_effect
from popssm.numeric.problem import Problem
from popssm.numeric.transforms import Layout
from popssm.steps.rows import with_levels

_MANY, _LEVELS, _ROWS = 40, 6, 4  # values of an effect; its levels that are kept, and rows of each


def unsampled_levels(problem: Problem, layout: Layout) -> np.ndarray:
    """The coordinates of large effects that a small sample of rows does not use.

    The sample has the commonest levels of each effect, since it is repeats that show a spread.
    """
    large = [x for x in layout.slices if x._factors and is_effect(x)]
    large = [x for x in large if layout.mask([x]).sum() > _MANY]
    kept = {x: np.zeros(problem.shape(x)[1], bool) for x in large}
    for likelihood, observed in problem.observed.items() if large else ():
        uses = [
            (x, rows.sheet.origin, rows.level(problem.cycle, x))
            for roots, rows in likelihood.rows(observed)
            for x in with_levels(roots)
            if x in kept
        ]
        sample = [
            row
            for _, origin, levels in uses
            for level in np.argsort(-np.bincount(levels), kind="stable")[:_LEVELS]
            for row in np.unique(origin[levels == level])[:_ROWS]
        ]
        for unknown, origin, levels in uses:
            kept[unknown][levels[np.isin(origin, sample)]] = True
    left = np.zeros(layout.size, bool)
    for unknown, levels in kept.items():
        left[layout.slices[unknown]] = layout.flat(unknown, ~levels[:, None], 1)[0]
    return left

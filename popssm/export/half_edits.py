"""Edits that Stan accepts, but that are likely to be unfinished.

A program says some things twice, such as a flow and its slope, or a likelihood and its pointwise
terms. A change to only one of the two gives wrong numbers and no error.
"""

from collections.abc import Iterator

import numpy as np

from popssm.errors import listed, spans
from popssm.export.key import Key
from popssm.export.source import Source
from popssm.numeric.problem import Problem

_AFTERWARDS = "generated quantities"


def half_edits(key: Key, source: Source, problem: Problem) -> Iterator[str]:
    def known(block: str) -> set[str]:
        return {statement[0] for statement in key.source.assignments(block)}

    def changed(block: str) -> set[str]:
        differences = key.source.assignments(block) ^ source.assignments(block)
        return {statement[0] for statement in differences} & known(block)

    fitted = changed("functions") | changed("transformed parameters") | changed("model")
    if stale := sorted(fitted & known(_AFTERWARDS) - changed(_AFTERWARDS)):
        yield (
            f"The edit changes {listed(stale)}, but not the copy in generated quantities, which is "
            "what the fit reports. Change both."
        )
    flows, slopes, surveys = (
        set(key.filter_parts.get(part, ())) for part in ("flows", "slopes", "surveys")
    )
    if flows and bool(fitted & flows) != bool(fitted & slopes):
        done, left = ("a flow", "the projection matrix")[:: 1 if fitted & flows else -1]
        yield (
            f"In the filter, the edit changes {done} ({listed(sorted(fitted & (flows | slopes)))}) "
            f"but not {left}, so its mean and its variance follow different models. Change both."
        )
    if fitted & (surveys | key.source.data.keys()) and not changed(_AFTERWARDS):
        yield (
            "The edit changes a likelihood, but not its log-likelihood and replicates in generated "
            "quantities. The posterior is right, but those are not, nor is LOO from them."
        )
    for name, column in key.covariates.items():
        if source.tokens.count(name) > key.source.tokens.count(name):
            (node,) = (x for x in problem.cycle.covariates if [x.name, x.lag] == column)
            blank = np.isnan(problem.inputs[node]).any((0, 2, 3)) & np.ones(
                len(problem.years), bool
            )
            blank[-1] &= key.source.data[name].dims[0] == "n_years"
            if blank.any():
                yield (
                    f"The edit makes a new use of {name!r}, which is blank in "
                    f"{spans(problem.years[blank].tolist())}. Stan has only a filler for that."
                )

"""Program MARK's nest survival input: three days, a fate and a frequency, then any covariates."""

import re
from collections.abc import Sequence

import numpy as np

from popssm.data.headless import are_nests
from popssm.data.mark.header import Header, Record
from popssm.data.table import Column, Table
from popssm.errors import DataError, listed

_SECTION = re.compile(r"(?i)nest survival group ?= ?(\d+)")
_HEADINGS = ("first_found", "last_present", "last_checked", "failed", "freq")


def holds_nests(header: Header, records: Sequence[Record], told: bool) -> bool:
    """If the user has `told` of groups or covariates, histories like 11 may only look like days."""
    if header.layout == "nests" or any(_SECTION.match(" ".join(x)) for _, x in records):
        return True
    words = [x for _, x in records]
    alike = len({len(x[0]) for x in words}) == 1 and all(set(x[0]) <= set("01") for x in words)
    return not header.certain and not (told and alike) and are_nests(words)


def nest_table(
    header: Header,
    records: Sequence[Record],
    source: str,
    year: int,
    groups: Sequence[str] | None,
    covariates: Sequence[str] | None,
) -> Table:
    """Covariates that nothing names are covariate1, covariate2 and so on."""
    group, nests = 1, []
    for row, words in records:
        if section := _SECTION.match(statement := " ".join(words)):
            group, words = int(section[1]), statement[section.end() :].split()
        nests += [(row, group, words)] * bool(words)
    if not nests:
        raise DataError(f"{source} holds no nests.")
    width = len(nests[0][2])
    for row, _, words in nests:
        if len(words) != width or width < len(_HEADINGS):
            raise DataError(
                f"{source}, row {row}: {' '.join(words)[:60]!r} is not three days, a fate, a "
                f"frequency and the covariates of row {nests[0][0]}. Look for a missing semicolon."
            )
    extra = width - len(_HEADINGS)
    names = covariates or header.covariates or [f"covariate{i + 1}" for i in range(extra)]
    if len(names) != extra:
        raise DataError(f"{source} has {extra} covariate(s), which does not fit {listed(names)}.")
    numbers = [number for _, number, _ in nests]
    if groups and not set(numbers) <= set(range(1, len(groups) + 1)):
        raise DataError(f"{source} has {max(numbers)} groups, which does not fit {listed(groups)}.")
    labels = dict(enumerate(groups, 1)) if groups else header.labels
    texts = dict(zip([*_HEADINGS, *names], zip(*(x for *_, x in nests), strict=True), strict=True))
    texts.setdefault("year", (str(year),) * len(nests))
    texts.setdefault("group", tuple(labels.get(number, str(number)) for number in numbers))
    columns = ((name, *np.unique(x, return_inverse=True)) for name, x in texts.items())
    return Table(
        source,
        tuple(Column(name, tuple(values.tolist()), codes) for name, values, codes in columns),
        np.array([row for row, *_ in nests]),
    )

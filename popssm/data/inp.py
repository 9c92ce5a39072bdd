"""Program MARK's input files.

A record is a history, a frequency for each group and any individual covariates, ended by a
semicolon. The file does not say where frequencies stop and covariates begin, since MARK asks its
user. Here the numbers or the opening comment often settle it; if not, the user is asked too.
"""

import os
import re
from collections.abc import Iterator, Sequence

import numpy as np

from popssm.data import text
from popssm.data.histories import MAX_GROUPS, Histories, characters
from popssm.data.sources import as_text
from popssm.data.table import check_span, checked_year, distinct_rows
from popssm.errors import DataError, listed, warn
from popssm.files import user_path

_Record = tuple[int, list[str]]
_COMMENT = re.compile(r"/\*.*?\*/", re.DOTALL)
_MATRIX = re.compile(r"recovery matrix(?: group ?= ?(\d+))?", re.IGNORECASE)
_STATED_GROUPS = re.compile(r"\bgroups\s*=\s*(\d+)|(\d+)\s+groups?\b", re.IGNORECASE)


def read_inp(
    path: str | os.PathLike[str],
    *,
    first_year: int,
    groups: Sequence[str] | None = None,
    covariates: Sequence[str] | None = None,
) -> Histories:
    """Read a Program MARK .inp file of histories or recovery matrices, for `Data`.

    `groups` names the frequency columns, which become the values of a column "group" (by default
    "1", "2", ...). `covariates` names the individual covariates, which can then select animals
    like any group column. A negative frequency counts animals lost on capture.
    """
    year = checked_year(first_year, "first_year")
    groups, covariates = _names(groups, "groups"), _names(covariates, "covariates")
    file = user_path(path)
    source = str(file)
    content = re.sub(r"\r\n?", "\n", text.decode(text.read_bytes(file), source))
    records = list(_records(content, source))
    if not records:
        raise DataError(f"{source} holds no records.")
    if _MATRIX.fullmatch(" ".join(records[0][1])):
        return _recovery_matrices(records, source, year, groups)

    values = _numbers(records, source)
    count = _group_count(values, content, source, groups, covariates)
    frequencies = values[:, :count]
    for record, _ in np.argwhere((frequencies % 1 != 0) | (abs(frequencies) > 1e12))[:1]:
        raise DataError(
            f"{source}, row {records[record][0]}: the frequencies "
            f"{listed(records[record][1][1 : count + 1])} are not all whole numbers of animals. "
            "Correct them, or check `groups=` and `covariates=`."
        )
    if values.shape[1] > count and covariates is None:
        warn(
            f"{source} has {values.shape[1] - count} individual covariate(s), which go unused: "
            "rates cannot vary by individual. Name them with `covariates=` to select animals by "
            "their values."
        )
    record, group = np.nonzero(frequencies)
    n = frequencies[record, group].astype(np.int64)
    labels = {"group": (_group_names(groups, count), group)} if groups or count > 1 else {}
    for name, column in zip(covariates or (), values[record, count:].T, strict=False):
        distinct, codes = np.unique(column, return_inverse=True)
        if len(distinct) <= MAX_GROUPS:
            labels[name] = np.array([as_text(value) for value in distinct], dtype=object), codes
    symbols, marks = characters([words[0] for _, words in records])
    marks = marks[record]
    first, kinds = distinct_rows([n < 0, *marks.T, *(c for _, c in labels.values())], len(n))
    order = np.argsort(first)
    first = first[order]
    return Histories(
        source,
        year,
        None,
        symbols,
        marks[first],
        n=np.bincount(kinds, abs(n)).astype(np.int64)[order],
        lost=n[first] < 0,
        rows=np.array([row for row, _ in records])[record[first]],
        groups={name: names[codes[first]] for name, (names, codes) in labels.items()},
    )


def _names(names: Sequence[str] | None, option: str) -> list[str] | None:
    if names is None:
        return None
    if isinstance(names, str | int) or len(set(names)) < len(names):
        raise DataError(f"`{option}` must be a list of different names, not {names!r}.")
    return [str(name) for name in names]


def _group_names(groups: Sequence[str] | None, count: int) -> np.ndarray:
    return np.array(groups or [str(index + 1) for index in range(count)], dtype=object)


def _records(content: str, source: str) -> Iterator[_Record]:
    """The words of each record, and the line on which it starts."""
    bare = _COMMENT.sub(lambda comment: " " + "\n" * comment[0].count("\n"), content)
    for mark, problem in (("/*", "is never closed"), ("*/", "ends but never began")):
        if mark in bare:
            line = bare.count("\n", 0, bare.index(mark)) + 1
            raise DataError(f"{source}, row {line}: a comment {problem}.")
    line = 1
    pieces = bare.split(";")
    for index, piece in enumerate(pieces, 1):
        if words := piece.split():
            start = line + piece.count("\n", 0, piece.index(words[0]))
            if index == len(pieces):
                raise DataError(
                    f"{source}, row {start}: {' '.join(words)[:60]!r} does not end in a "
                    "semicolon. Add one, and check that the file is whole."
                )
            yield start, words
        line += piece.count("\n")


def _numbers(records: Sequence[_Record], source: str) -> np.ndarray:
    """What follows each history, once all records are known to have one shape."""
    top, model = records[0]
    check_span([1, len(model[0]) // 2], source)
    values = np.empty((len(records), len(model) - 1))
    for index, (row, words) in enumerate(records):
        if len(words) != len(model) or len(words[0]) != len(model[0]):
            raise DataError(
                f"{source}, row {row}: {' '.join(words)[:60]!r} is not laid out like row {top}, "
                f"{' '.join(model)[:60]!r}. Look for a missing semicolon, occasion or frequency."
            )
        try:
            values[index] = [float(word) for word in words[1:]]
        except ValueError:
            values[index] = np.nan
    for index in np.flatnonzero(~np.isfinite(values).all(axis=1) | (len(model) == 1))[:1]:
        row, words = records[index]
        raise DataError(
            f"{source}, row {row}: {' '.join(words)[:60]!r} is not a history followed by numbers, "
            "as in '1010 1;'. Text belongs between /* and */."
        )
    return values


def _group_count(
    values: np.ndarray,
    content: str,
    source: str,
    groups: Sequence[str] | None,
    covariates: Sequence[str] | None,
) -> int:
    width = values.shape[1]
    if groups or covariates is not None:
        count = len(groups) if groups else width - len(covariates or ())
        if not 1 <= count <= width or (covariates is not None and count + len(covariates) != width):
            raise DataError(
                f"{source} has {width} number(s) after each history, which does not fit the groups "
                f"({listed(groups or ())}) and covariates ({listed(covariates or ())})."
            )
        return count
    whole = int(np.append((values % 1 == 0).all(axis=0), False).argmin())
    if whole <= 1:
        return 1
    comments = " ".join(_COMMENT.findall(content[:10_000]))
    stated = {int(one or other) for one, other in _STATED_GROUPS.findall(comments)}
    if len(stated) == 1 and 1 <= min(stated) <= whole:
        return min(stated)
    for count in range(2, whole + 1):
        if (abs(values[:, :count]).sum(axis=1) == 1).all():  # a record for each animal
            return count
    if whole == width and (abs(values[:, 0]) > 1).any():  # summed, so hardly individual
        warn(
            f"The {width} numbers after each history in {source} are taken for the frequencies of "
            f"{width} groups. Confirm it with `groups=`, or else give `covariates=`."
        )
        return width
    raise DataError(
        f"{source} has {width} numbers after each history, and does not say how many are group "
        "frequencies and how many are individual covariates. Give `groups=` or `covariates=`, or "
        "start the file with a comment such as /* groups=2 */."
    )


def _recovery_matrices(
    records: Sequence[_Record], source: str, year: int, groups: Sequence[str] | None
) -> Histories:
    """Each matrix is a triangle of recoveries, followed by the numbers ringed in each year."""
    matrices: dict[int, list[_Record]] = {}
    for row, words in records:
        if heading := _MATRIX.fullmatch(" ".join(words)):
            if (number := int(heading[1] or 1)) in matrices:
                raise DataError(f"{source}, row {row}: group {number} already has a matrix.")
            matrix = matrices[number] = []
        elif all(word.isdecimal() and len(word) < 13 for word in words):
            matrix.append((row, words))
        else:
            raise DataError(
                f"{source}, row {row}: {' '.join(words)[:60]!r} must hold whole numbers of animals."
            )
    if sorted(matrices) != list(range(1, len(groups or matrices) + 1)):
        raise DataError(
            f"{source} has matrices for the groups {listed(sorted(matrices))}, but should have "
            f"one for each of 1 to {len(groups or matrices)}."
        )
    width = len(matrices[1][0][1]) if matrices[1] else 0
    check_span([0, width], source)
    entries = []
    for number, matrix in matrices.items():
        if len(matrix) < 2 or len(matrix[-1][1]) != len(matrix) - 1:
            raise DataError(
                f"{source}: the matrix of group {number} must end with a row of the numbers "
                "ringed, one for each row above it."
            )
        for start, (row, words) in enumerate(matrix[:-1]):
            found, ringed = [int(word) for word in words], int(matrix[-1][1][start])
            if len(found) == width and not any(found[:start]):
                found = found[start:]
            if len(found) != width - start or sum(found) > ringed:
                raise DataError(
                    f"{source}, row {row}: the {ringed} animals ringed in {year + start} have "
                    f"{sum(found)} recoveries in {len(found)} years, but can have at most {ringed} "
                    f"in exactly {width - start}. Correct the row."
                )
            for offset, n in enumerate([*found, ringed - sum(found)]):
                entries.append((start, start + offset, n, row, number - 1))
    ringing, death, counts, rows, group = np.array(entries).T
    marks = np.zeros((len(entries), 2 * width + 2), dtype=np.uint8)
    marks[np.arange(len(entries)), 2 * ringing] = marks[np.arange(len(entries)), 2 * death + 1] = 1
    named = groups or len(matrices) > 1
    labels = {"group": _group_names(groups, len(matrices))[group]} if named else {}
    lost = np.zeros(len(entries), dtype=bool)
    return Histories(
        source, year, None, ("0", "1"), marks[:, :-2], counts, lost, rows, labels, True
    )

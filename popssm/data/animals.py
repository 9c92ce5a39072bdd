"""The columns that name animals or count them, in any table of marked animals."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from popssm.data import cells
from popssm.data.table import Column, Table
from popssm.errors import DataError, listed

MAX_GROUPS = 1_000
MAX_NAMED = 100_000
EXPONENT = re.compile(r"\d([.,]\d+)?[eE]\+\d{1,3}")
IDENTITY_NAMES = ("id", "ring", "band", "tag", "animal", "individual", "animal_id", "ring_number")
FREQUENCY_NAMES = (
    *("n", "freq", "frequency", "count", "number"),
    *("animals", "individuals", "n_animals"),
)
# Headings that are also given to ring numbers, or to the number of times an animal was seen.
_OTHER_MEANINGS = ("frequency", "count", "number")
LOOSE_FREQUENCIES = ("n", *_OTHER_MEANINGS)
_AGE = re.compile(r"(?:\b|_|min|life)(?:age|stage|class|alter)(?:class|code|group)?(?:\b|_)")
_NUMBER = "(?:id|no|nr|num|number|nummer|code|name)"
_MARK = "(?:metal|colou?r|leg|ear|wing|neck|pit)?(?:ring|band|tag|pit|collar|transponder|rfid|chip)"
# From the surest: an animal keeps its own name when its ring is replaced.
_IDENTITIES = [
    re.compile(pattern)
    for pattern in (
        rf"(?:id)?(?:animal|individual|indiv|ind|bird|fish|bat){_NUMBER}?",
        rf"{_NUMBER}?{_MARK}{_NUMBER}?|microchip{_NUMBER}?|mark{_NUMBER}",
        r"id|identity|identifier",
    )
]


def is_age(heading: str) -> bool:
    return _AGE.search(cells.key(heading)) is not None


def is_kept(table: Table, column: Column) -> bool:
    """Whether a column may be of use to a model, as a great many names or notes are not."""
    if len(column.values) <= MAX_NAMED:
        return True
    sample = replace(column, values=column.values[:100])
    return column not in identities(table) and sample.holds_numbers()


def letters(text: str) -> str:
    """What Ring No., ring_no and RingNo share."""
    return re.sub(r"[\W_]", "", cells.key(text))


def identities(table: Table) -> list[Column]:
    """The columns whose headings say that they name animals, the surest first."""
    headed = [(letters(column.name), column) for column in table.others()]
    return [c for pattern in _IDENTITIES for name, c in headed if pattern.fullmatch(name)]


def one_of(table: Table, names: Sequence[str], role: str) -> Column | None:
    """The column under the earliest of these headings, with a warning if another differs."""
    found = [column for name in names if (column := table.find([name]))]
    if rivals := [c.name for c in found[1:] if c.texts() != found[0].texts()]:
        table.say(
            f"{table.source}: {found[0].name!r} is taken for {role}, and not {listed(rivals)}. "
            "Rename or remove whichever is not."
        )
    return found[0] if found else None


def _namer(table: Table) -> Column | None:
    """The column that names an animal of its own on every row. A plain `id` may number rows."""
    sure = (c for c in identities(table) if not _IDENTITIES[-1].fullmatch(letters(c.name)))
    return next((c for c in sure if len(c.values) == len(table) and not c.blank().any()), None)


def false_frequencies(table: Table) -> list[Column]:
    """Columns such as `count` that cannot count animals, as each row names one."""
    loose = [
        column
        for column in table.others()
        if cells.key(column.name) in _OTHER_MEANINGS
        and any(cells.number(value, column.decimal) not in (0, 1) for value in column.values)
    ]
    return loose if loose and table.rules > 1 and _namer(table) else []


def frequency_column(table: Table) -> Column | None:
    """The column that counts like animals, with a warning if it may well hold something else."""
    false = [column.name for column in false_frequencies(table)]
    names = [name for name in FREQUENCY_NAMES if cells.match(name, false) is None]
    column = one_of(table, names, "the number of animals")
    if column is None and false and (namer := _namer(table)):
        table.say(
            f"{table.source}: each row is one animal, as {namer.name!r} names it, whatever "
            f"{false[0]!r} says. If that is the number of animals, rename it 'freq'; if not, give "
            "it a heading that says what it is."
        )
    if column is None or (heading := cells.key(column.name)) not in LOOSE_FREQUENCIES:
        return column
    if heading == "number" and is_serial(table, column):
        raise DataError(
            f"{table.source}: the column {column.name!r} could count the animals or name them. "
            "Rename it 'n' or 'id'."
        )
    # Beside `n`, a plain `id` numbers the rows.
    named = [c for c in identities(table) if (heading, cells.key(c.name)) != ("n", "id")]
    named += [c for c in [table.find(["name"])] if c and len(c.values) == len(table)]
    if not (table.counts(column, signed=True) > 1).any():
        return column
    if named:
        table.say(
            f"{table.source}: {column.name!r} is taken for the number of animals on each row, "
            f"although {named[0].name!r} seems to name one animal. If each row is one animal, "
            f"remove {column.name!r}; if not, rename it 'freq'.",
            "frequency",
        )
    elif heading == "number" and len(column.values) == len(table):
        warn_of_numbering(table, column)
    return column


def warn_of_numbering(table: Table, column: Column) -> None:
    table.say(
        f"{table.source}: {column.name!r} is taken for the number of animals on each row. If it "
        "names the animals, rename it 'id'; if it counts them, 'freq'.",
        "frequency",
    )


def is_serial(table: Table, column: Column) -> bool:
    """Whether the column numbers the rows, as ring numbers do."""
    if len(column.values) < max(len(table), 4) or not all(map(str.isdecimal, column.values)):
        return False
    return bool(np.median(np.diff(np.sort(table.numbers(column)))) == 1)


def animal_codes(column: Column) -> tuple[np.ndarray, list[str]]:
    """For each row, its animal's position among the names, whose case and spaces do not count."""
    known: dict[str, int] = {}
    codes = [known.setdefault("".join(x.casefold().split()), len(known)) for x in column.values]
    return np.array(codes, dtype=np.int64)[column.codes], list(known)


def warn_of_repeats(table: Table) -> None:
    """Speak of an animal that is entered twice, in a table with a row for each."""
    for column in identities(table):
        if len(column.values) == len(table) and all(map(str.isdecimal, column.values)):
            continue
        animals = animal_codes(column)[0]
        repeated = (np.bincount(animals)[animals] > 1) & ~column.blank()
        for row in np.flatnonzero(repeated)[:1]:
            table.say(
                f"{table.place(row, column)}: {column.text(row)!r} is on more than one row, and "
                "each row is taken for another animal. If they are one, join the rows; if the "
                "column does not name animals, rename it."
            )
            return


def nests(source: str) -> DataError:
    return DataError(
        f"{source} holds nest survival data: the days on which each nest was found, last active "
        "and last checked, and its fate. Fit them with NestSurvival, from a Program MARK file or "
        "a table headed 'first_found', 'last_present', 'last_checked' and 'failed'."
    )


def refuse_nests(table: Table) -> None:
    if {"lastpresent", "lastchecked"} <= {letters(name) for name in table.names}:
        raise nests(table.source)

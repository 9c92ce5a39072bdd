"""From a table with a row for each encounter to `Records`."""

import re
from collections.abc import Iterable

import numpy as np

from popssm.data import cells, dating
from popssm.data.animals import MAX_GROUPS, MAX_NAMED, identities, is_kept
from popssm.data.records import dates, fates
from popssm.data.records.names import animal_numbers, identity_column, naming_columns
from popssm.data.records.records import Records
from popssm.data.table import Column, Table, check_span, checked_year
from popssm.errors import DataError, spans


def is_records(table: Table) -> bool:
    """Whether rows name an animal and a time, and no headings are years as in an m-array."""
    numbered = [column for column in table.columns if cells.heading_year(column.name)]
    occasions = sum(len(c.values) < 20 and bool({"0", "1", "00"} & {*c.values}) for c in numbered)
    if sum(re.search(r"(?<!\d)\d{4}(?!\d)", name) is not None for name in table.names) > 1:
        return False
    if not (naming := naming_columns(table)):
        return False
    times = dates.time_columns(table)
    if occasions > 1:  # only dates, and animals that recur, outweigh columns such as V1 and V2
        return times[0] is not None and len(naming[0].values) < 0.9 * len(table)
    return any(times)


def _without_totals(table: Table) -> Table:
    """The table without the totals and notes at its foot, which have no date."""
    times = [column for column in dates.time_columns(table) if column]

    def is_remark(row: int) -> bool:
        first = next((text for column in table.columns if (text := column.text(row))), "")
        words = re.match(r"(?i)(?:grand )?totals?\b|sum\b", first) or first.count(" ") > 1
        return bool(words) and all(c.text(row) in ("", first) for c in times) and first[0] > "9"

    end = len(table)
    while end > 1 and is_remark(end - 1):
        end -= 1
    return table if end == len(table) else table.take(np.arange(end))


def _calendar(table: Table, year: np.ndarray, first_year: int | None) -> np.ndarray:
    """The years, where the records may number their occasions instead."""
    distinct, codes = np.unique(year, return_inverse=True)
    dating.dated(table, Column("year", tuple(map(str, distinct)), codes))  # refuses a mistyped year
    if first_year is None or year.min() >= 1000:
        return year
    return year + first_year - min(1, int(year.min()))


def read_records(
    table: Table,
    first_year: int | None = None,
    last_year: int | None = None,
    first_month: int | None = None,
    no_effort: Iterable[int] | None = None,
) -> Records:
    if first_month is not None and (first_month is True or first_month not in range(1, 13)):
        raise DataError(f"first_month must be a number from 1 to 12, not {first_month!r}.")
    table = _without_totals(table)
    identity = identity_column(table)
    animal = animal_numbers(table, identity)
    when = dates.when(table, first_month)
    year = _calendar(table, when.year.astype(np.int64), first_year)
    times = [*dates.time_columns(table), table.find(["month"]), table.find(["day"])]
    told = fates.read_fates(table, table.others(identity, *identities(table), *times))
    dead = np.zeros(len(table), dtype=bool) if told.dead is None else told.dead

    # A death that is dated only by its year or month comes at the end of it.
    ended, day = dead | told.lost, when.day
    day = day + ended * np.select([day % 10_000 == 0, day % 100 == 0], [9_999, 99])
    order = np.lexsort([ended, day, year, animal])
    complete = _is_complete(animal[order], year[order])
    missed, unsearched = fates.misses(
        table, order[np.diff(animal[order], prepend=-1) != 0], complete
    )
    if not len(order := order[(~missed | dead)[order]]):
        raise DataError(f"No animal in {table.source} is ever seen.")
    order = _checked(table, identity, order, animal, year, dead, told.lost)
    marking = np.diff(animal[order], prepend=-1) != 0
    if marking.all():
        table.say(
            f"No animal in {table.source} has more than one record. If {identity.name!r} does not "
            "name the animals, head the column that does 'animal'."
        )
    first, last = _span(table.source, year, dead, first_year, last_year)
    again = ~marking & ~ended[order]
    rows, final = order[again], np.append(marking[1:], True)[again]
    fates.check_for_deaths(table, told, rows, final, year[rows] < last)
    dates.warn_of_split_seasons(table, when.months, dead)
    recaptured = order[~marking & ~dead[order] & (np.diff(year[order], prepend=0) > 0)]
    if no_effort is None:
        idle = _idle_years(
            table, year[~dead & ~unsearched], None if last_year else last, len(recaptured)
        )
    else:
        idle = _stated_idle_years(table, no_effort, year, recaptured)
    return Records(
        table.source,
        first,
        last,
        idle,
        np.cumsum(marking) - 1,
        year[order],
        None if told.dead is None else dead[order],
        told.lost[order],
        table.rows[order],
        tuple(column.take(order) for column in told.columns if len(column.values) <= MAX_GROUPS),
        tuple(
            c.take(order) for c in told.columns if len(c.values) > MAX_GROUPS and is_kept(table, c)
        ),
        identity.take(order[marking]) if marking.sum() <= MAX_NAMED else None,
    )


def _is_complete(animal: np.ndarray, year: np.ndarray) -> bool:
    """Whether sorted records are histories made long, with a row for each year to the last."""
    same = np.diff(animal) == 0
    ends = year[np.append(~same, True)]
    return bool(same.sum() > 2 and (np.diff(year)[same] == 1).all() and (ends == year.max()).all())


def _checked(
    table: Table,
    identity: Column,
    order: np.ndarray,
    animal: np.ndarray,
    year: np.ndarray,
    dead: np.ndarray,
    lost: np.ndarray,
) -> np.ndarray:
    """Refuse impossible records, and give the order without deaths that were entered twice."""
    before, after = order[:-1], order[1:]
    same = animal[before] == animal[after]
    twice = same & dead[before] & dead[after] & (year[before] == year[after])
    for i in np.flatnonzero(same & ~twice & (dead | lost)[before])[:1]:
        raise DataError(
            f"{table.place(after[i])}: {identity.text(after[i])!r} is met again after it was "
            f"{'found dead' if dead[before[i]] else 'lost on capture'}, in row "
            f"{table.rows[before[i]]}. Correct one of the two."
        )
    for row in order[np.append(True, ~same) & dead[order]][:1]:
        raise DataError(
            f"{table.place(row)}: {identity.text(row)!r} is found dead, but has no earlier record "
            "of its marking. Add that, or remove the row."
        )
    return order[np.append(True, ~twice)]


def _span(
    source: str, year: np.ndarray, dead: np.ndarray, first: int | None, last: int | None
) -> tuple[int, int]:
    earliest, latest = int(year.min()), int(year[~dead].max())
    first, last = earliest if first is None else first, int(year.max()) if last is None else last
    if first > earliest or last < latest:
        raise DataError(
            f"{source} has live encounters from {earliest} to {latest}, which first_year and "
            "last_year must take in. To use fewer years, remove the other rows."
        )
    check_span([first, last, int(year.max())], source)
    return first, last


def _idle_years(
    table: Table, met: np.ndarray, last: int | None, recaptures: int
) -> tuple[int, ...]:
    """The years without a live encounter, up to the `last` or else to the last with one."""
    idle = sorted(set(range(met.min(), (last or met.max()) + 1)) - set(np.unique(met).tolist()))
    if idle and recaptures:
        shown = idle if len(idle) <= 10 else "[...]"
        table.say(
            f"{table.source} has no live encounter in {spans(idle)}, so it is taken that nobody "
            f"looked then. Confirm it with read_histories(..., no_effort={shown}), or give "
            "no_effort=[] if people looked and found none."
        )
    return tuple(idle)


def _stated_idle_years(
    table: Table, no_effort: Iterable[int], year: np.ndarray, recaptured: np.ndarray
) -> tuple[int, ...]:
    several = isinstance(no_effort, Iterable) and not isinstance(no_effort, str)
    idle = sorted({checked_year(x, "no_effort") for x in (no_effort if several else [no_effort])})
    for row in recaptured[np.isin(year[recaptured], idle)][:1]:
        raise DataError(
            f"{table.place(row)}: an animal is met again in {year[row]}, which no_effort lists. "
            "Correct one of the two."
        )
    return tuple(idle)

"""When each encounter took place, and to which year of the study it belongs."""

import calendar
import datetime
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from popssm.data import cells
from popssm.data.animals import letters
from popssm.data.table import Column, Table
from popssm.errors import DataError, listed

_EVENT = "(?:(?:re)?(?:capture|sighting|catch)|encounter|event|obs|observation|record|survey|visit"
_EVENT += "|sample|detection|trap|field|breeding|study)"
_DATE = re.compile(rf"{_EVENT}?(?:date(?:time)?|datum|fecha|timestamp)(?:(?:of)?{_EVENT}|seen)?")
_YEAR = re.compile(rf"{_EVENT}?(?:year|yr|jahr|season|winter)(?:(?:of)?{_EVENT}|seen)?")
_DEATH = "(?:dead|death|died|recovery|recovered|found)"
_DEATH_DATE = re.compile(rf"{_DEATH}(?:date|year|on)|(?:date|year)(?:of)?{_DEATH}+")
_ANY_TIME = re.compile(r"(?!.*(?:birth|born|hatch|age))(?:date.*|year.*|.*[^p]date|.*year)")
_YEARLESS = re.compile(r".{0,3}|\d{1,2}[-/. ](?:\d{1,2}|[^\W\d_]+)\.?")
_CLOCK = re.compile(r"(?:T|,? +)\d{1,2}:\d\d.*")
_MONTHS = [
    *("jan|ene|gen|jän", "feb|fév|fev", "mar|mär|mrz|maa|mrt", "apr|avr|abr", "may|mai|mei|mag"),
    *("jun|juin|giu", "jul|juil|lug", "aug|aoû|aou|ago", "sep|set", "oct|okt|ott", "nov"),
    "dec|dez|déc|dic",
]
_ORDERS = ("dmy", "mdy", "ymd")
_EXCEL_DAYS = range(20_000, 60_000)  # 1954 to 2064
_Date = tuple[int, int, int]  # with 0 for a month or a day that is not given


class When(NamedTuple):
    """Each row's year of the study, and its day as YYYYMMDD with zeros for what is not known.

    `months` has a row for each way in which the dates can be read.
    """

    year: np.ndarray
    day: np.ndarray
    months: np.ndarray


def _is_season(column: Column) -> bool:
    return re.search("season|winter", letters(column.name)) is not None


def time_columns(table: Table) -> tuple[Column | None, Column | None]:
    """The columns of dates and of years."""
    dates, years = (
        [column for column in table.others() if pattern.fullmatch(letters(column.name))]
        for pattern in (_DATE, _YEAR)
    )
    # A `season` may be spring or autumn. If it holds years, it is the study's own.
    years = [c for c in years if any(cells.year(value) is not None for value in c.values)]
    years = [c for c in years if _is_season(c)] or years
    # Among several, the plainest heading is the surest.
    dates, years = (sorted(found, key=lambda c: len(c.name)) for found in (dates, years))
    if not dates and not years:
        years = [column for column in [table.find(["occasion"])] if column]
        others = [c for c in table.others() if _ANY_TIME.fullmatch(letters(c.name))]
        others = others or [c for c in [table.find(["time"])] if c and c.holds_years()]
        dates = others if len(others) == 1 and not years else []
    return next(iter(dates), None), next(iter(years), None)


def when(table: Table, first_month: int | None) -> When:
    for column in table.others():
        if _DEATH_DATE.fullmatch(letters(column.name)):
            raise DataError(
                f"{table.source} has dates of death in a column of their own, {column.name!r}. "
                "Give each encounter a row, with its 'date', and 1 in a column 'dead' for those "
                "found dead."
            )
    dates, years = time_columns(table)
    others = [c for c in table.others(dates, years) if _ANY_TIME.fullmatch(letters(c.name))]
    if rivals := [column.name for column in others if letters(column.name) != "year"]:
        table.say(
            f"{table.source}: each row is one encounter, dated by "
            f"{listed(c.name for c in (dates, years) if c)} and not by {listed(rivals)}. If that "
            "dates another encounter, such as the marking, give it a row. Then remove the column."
        )
    stated = _years(table, years) if years else None
    if dates and not (years and all(map(_YEARLESS.fullmatch, dates.values))):
        readings = _readings(table, dates)[:, dates.codes]
    else:
        assert years is not None and stated is not None
        readings = _in_parts(table, years, stated)
    year, month, day = np.moveaxis(readings, -1, 0)
    days = year * 10_000 + month * 100 + day
    agreed = days[0] if (days == days[0]).all() else year[0] * 10_000
    if years and stated is not None and (stated != year[0]).any():
        _check_seasons(table, years, stated, days)
        if first_month is not None:
            raise DataError(
                f"{table.source} gives its seasons in {years.name!r}. Leave first_month out."
            )
        return When(stated, agreed, month[:0])
    if first_month in (None, 1):
        confirmed = first_month or (years and _is_season(years))
        return When(year[0], agreed, month[:0] if confirmed else month)
    for row in np.flatnonzero(month[0] == 0)[:1]:
        raise DataError(f"{table.place(row)} has no month, which first_month needs. Fill it in.")
    shifted = year - (month < first_month)
    for row in np.flatnonzero((shifted != shifted[0]).any(axis=0))[:1]:
        raise DataError(
            f"{table.place(row, dates)}: nothing in the column says whether the day or the month "
            "comes first, which first_month needs. Write dates as 2001-05-12."
        )
    return When(shifted[0], agreed, month[:0])


def _years(table: Table, column: Column) -> np.ndarray:
    parsed = [cells.year(value) for value in column.values]
    for row in np.flatnonzero(np.array([year is None for year in parsed])[column.codes])[:1]:
        raise DataError(f"{table.place(row, column)}: {column.text(row)!r} is not a year.")
    return np.array(parsed, dtype=np.int32)[column.codes]


def _in_parts(table: Table, years: Column, year: np.ndarray) -> np.ndarray:
    """Dates kept as a year, and perhaps a month and a day."""
    parts = np.zeros((1, len(table), 3), dtype=np.int32)
    parts[0, :, 0] = year
    months, days = table.find(["month"]), table.find(["day"])
    # The months of a season such as 2001/02 do not say in which calendar year they fall.
    if months and not _is_season(years) and not any("/" in value for value in years.values):
        parts[0, :, 1] = np.array([_month(value) for value in months.values])[months.codes]
        if days:
            numbers = [int(x) if x.isdecimal() and len(x) < 3 else 0 for x in days.values]
            parts[0, :, 2] = np.array(numbers)[days.codes] * (parts[0, :, 1] > 0)
    return parts


def _month(text: str) -> int:
    if text.isdecimal():
        return int(text) if len(text) < 3 and int(text) <= 12 else 0
    return next((i for i, names in enumerate(_MONTHS, 1) if re.match(names, text.lower())), 0)


def _date(text: str, order: str) -> _Date | None:
    """A cell as a date, with its parts in this order wherever their form leaves that open."""
    if re.fullmatch(r"\d{8}", text):
        text = f"{text[:4]}-{text[4:6]}-{text[6:]}"
    elif re.fullmatch(r"\d{5}", text) and int(text) in _EXCEL_DAYS:
        text = str(datetime.date(1899, 12, 30) + datetime.timedelta(int(text)))
    parts = re.findall(r"\d+|[^\W\d_]{3,}", text)
    if len(parts) == 4 and not parts[0].isdecimal():  # the day of the week
        del parts[0]
    if len(parts) == 3 and all(len(part) <= 4 or not part.isdecimal() for part in parts):
        if parts[0].isdecimal() and len(parts[0]) == 4:
            order = "ymd"
        elif not (parts[0].isdecimal() and parts[1].isdecimal()):
            order = "dmy" if parts[0].isdecimal() else "mdy"
        year, month, day = (parts[order.index(part)] for part in "ymd")
        if not (year.isdecimal() and len(year) in (2, 4) and day.isdecimal() and len(day) < 3):
            return None
        now = datetime.date.today().year
        full = int(year) if len(year) == 4 else now - (now - int(year)) % 100
        if not _month(month):  # a month in another language still leaves the year
            return None if month.isdecimal() else (full, 0, 0)
        return (full, _month(month), int(day)) if 1 <= int(day) <= 31 else None
    if (found := cells.year(text)) is None:
        return None
    rest = [part for part in parts if part != str(found)]
    season = len(rest) == 1 and rest[0].isdecimal() and str(found + 1).endswith(rest[0])
    return found, _month(rest[0]) if len(rest) == 1 and not season else 0, 0


def _readings(table: Table, column: Column) -> np.ndarray:
    """Year, month and day of each distinct cell, for each order of them that fits every cell."""
    bare = np.array([_CLOCK.sub("", value) for value in column.values], dtype=object)
    codes, texts = pd.factorize(bare)
    read = {order: [_date(text, order) for text in texts] for order in _ORDERS}
    fitting = {order: np.array(x, dtype=np.int32) for order, x in read.items() if None not in x}
    if not fitting:
        best = min(read.values(), key=lambda dates: dates.count(None))
        row = int((codes[column.codes] == best.index(None)).argmax())
        raise DataError(
            f"{table.place(row, column)}: {column.text(row)!r} is not a date written like the "
            "others. Write it as 2001-05-12, or give just its year."
        )
    first, years = next(iter(fitting)), next(iter(fitting.values()))[:, 0]
    alike = [dates for dates in fitting.values() if (dates[:, 0] == years).all()]
    if len(alike) < len(fitting):
        table.say(
            f"{table.source}: {column.text(0)!r} is taken for a date in "
            f"{fitting[first][codes[column.codes[0]], 0]}, with the year last. Write years with "
            "four digits to settle it."
        )
    for index in [i for i, text in enumerate(texts) if re.fullmatch(r"\d{5}", text)][:1]:
        table.say(
            f"{table.source}: {texts[index]!r} is taken for Excel's number of a day in "
            f"{years[index]}. Write the column {column.name!r} as dates to settle it."
        )
    distinct = [x for i, x in enumerate(alike) if not any((x == y).all() for y in alike[:i])]
    return np.array(distinct)[:, codes]


def _check_seasons(table: Table, column: Column, seasons: np.ndarray, days: np.ndarray) -> None:
    """Years that differ from those of the dates must be seasons, which follow one another."""
    for day in days:
        order = np.lexsort([seasons, day])
        wrong = np.diff(seasons[order], prepend=seasons.min()) < 0
        wrong |= abs(seasons - day // 10_000)[order] > 1
        if not wrong.any():
            return
    row = int(order[wrong.argmax()])
    raise DataError(
        f"{table.place(row, column)}: {column.text(row)!r} does not go with the dates, as a year "
        "or as a season. Correct it, or rename the column if it does not date the encounter."
    )


def warn_of_split_seasons(table: Table, months: np.ndarray, dead: np.ndarray) -> None:
    """Speak if calendar years cut through the field season, or through the year after it."""
    doubts = [_split(month, dead) for month in months]
    if doubts and all(doubts):
        problem, start = doubts[0] or ("", 0)
        table.say(
            f"{table.source} is read in calendar years, but {problem}. To start each year in "
            f"{calendar.month_name[start]}, give read_histories(..., first_month={start}) or add a "
            "column 'season'. first_month=1 confirms calendar years."
        )


def _split(month: np.ndarray, dead: np.ndarray) -> tuple[str, int] | None:
    counts = np.bincount(month[~dead], minlength=13)[1:]
    if not counts.any():
        return None
    # The season starts where a year begun then would hold its encounters closest together.
    starts = np.flatnonzero(counts)
    places = (np.arange(12) - starts[:, None]) % 12
    spread = places**2 @ counts / counts.sum() - (places @ counts / counts.sum()) ** 2
    if spread[0] > 1.5 * spread.min() + 1e-9:
        problem = "its field season spans New Year, so each year joins parts of two seasons"
        return problem, int(starts[spread.argmin()]) + 1
    start = int((counts.cumsum() > 0.02 * counts.sum()).argmax()) + 1
    if early := int((dead & (month > 0) & (month < start)).sum()):
        problem = f"{early:,} found dead before that year's field season count as surviving to it"
        return problem, start
    return None


def calendar_days(table: Table, columns: list[Column]) -> list[np.ndarray]:
    """Columns of whole dates that are written alike, as NumPy's days."""
    spelt = {text for column in columns for text in column.values}
    readings = [{x: _date(_CLOCK.sub("", x), order) for x in spelt} for order in _ORDERS]
    readings.sort(key=lambda found: -sum(x is not None and x[2] > 0 for x in found.values()))
    dates, days = readings[0], []
    for column in columns:
        for row, text in enumerate(column.texts()):
            if not (date := dates[text]) or not date[2]:
                raise DataError(
                    f"{table.place(row, column)}: {text!r} is neither a day of the season like the "
                    "others, nor a whole date. Write dates as 2001-05-12."
                )
        written = ["{:04}-{:02}-{:02}".format(*dates[text] or ()) for text in column.values]
        days.append(pd.to_datetime(written, errors="coerce").to_numpy("M8[D]")[column.codes])
        for row in np.flatnonzero(np.isnat(days[-1])).tolist():
            raise DataError(f"{table.place(row, column)}: there is no {column.text(row)!r}.")
    if any(other != dates and all(other.values()) for other in readings):
        raise DataError(
            f"{table.source}: nothing says whether the day or the month comes first. Write dates "
            "as 2001-05-12."
        )
    return days

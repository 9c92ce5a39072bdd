"""A table as it was typed: named columns of text, each row remembering where it came from.

A column keeps each distinct cell once, so a million rows cost little and each spelling is
interpreted once. Cells become numbers or years only when they are used.
"""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from popssm.data import cells
from popssm.errors import DataError, listed, warn
from popssm.limits import LONGEST_GAP, MAX_YEARS

YEAR_NAMES = ("year", "years", "yr", "season", "date")
STEP_NAMES = ("month", "week", "day", "step", "occasion", "interval")
SITE_NAMES = ("site", "sites")
TOTAL_NAMES = ("total", "totals", "sum", "grand_total", "mean", "average")
_MARGIN = re.compile(
    rf"({'|'.join(TOTAL_NAMES)}|all|overall|sub_?total|summe|gesamt|somme|suma|totaal|totale)"
    r"(_(sites|years|\(?\d{4}\W\d{2,4}\)?))?:?"
)
FOREIGN_YEAR_NAMES = (
    "jahr",
    "année",
    "annee",
    "año",
    "ano",
    "anno",
    "jaar",
    "år",
    "datum",
    "fecha",
)
# Trusted only where nothing else gives the years, and the cells are years.
_OTHER_YEAR_NAMES = (*FOREIGN_YEAR_NAMES, "time", "datetime", "timestamp", "period", "index")
FAR = "lies far from the others. Correct it, and write every year with all four digits."


@dataclass(frozen=True, eq=False)
class Column:
    """Row i holds `values[codes[i]]`. `decimal` is None where the file leaves it open.

    `guessed` says that only custom, and none of its cells, makes the point a decimal mark.
    """

    name: str
    values: tuple[str, ...]
    codes: np.ndarray
    decimal: str | None = "."
    guessed: bool = False

    @classmethod
    def of_texts(cls, name: str, texts: np.ndarray) -> "Column":
        """With the decimal mark that its cells prove, or else a point."""
        import pandas as pd

        codes, values = pd.factorize(texts)
        return cls(name, tuple(values), codes, cells.decimal_mark(values) or ".")

    def text(self, row: int) -> str:
        return self.values[self.codes[row]]

    def texts(self) -> list[str]:
        return [self.values[code] for code in self.codes.tolist()]

    def blank(self) -> np.ndarray:
        return np.array([cells.is_blank(value) for value in self.values], dtype=bool)[self.codes]

    def holds_numbers(self) -> bool:
        """Whether any cell is a number, which tells a column of data from one of notes."""
        found = (cells.number(value, self.decimal or ".") for value in self.values)
        return any(value is not None and not np.isnan(value) for value in found)

    def holds_years(self) -> bool:
        """Whether most of the different cells are years of the calendar."""
        return 2 * sum((cells.year(value) or 0) >= 1000 for value in self.values) > len(self.values)

    def take(self, rows: np.ndarray) -> "Column":
        codes = self.codes[rows]
        used = np.bincount(codes, minlength=len(self.values)) > 0
        values = tuple(value for value, keep in zip(self.values, used, strict=True) if keep)
        return replace(self, values=values, codes=(np.cumsum(used) - 1).astype(codes.dtype)[codes])


@dataclass(frozen=True, eq=False)
class Table:
    """`rows` numbers each row as an editor or a spreadsheet shows it; `labels` may say more.

    `said` holds the warnings already given, and is None in a saved table, whose user has had them.
    `rules` is 1 in a table saved when a series was chosen by other rules, which it must keep.
    """

    source: str
    columns: tuple[Column, ...]
    rows: np.ndarray
    labels: tuple[str, ...] = ()
    said: set[str] | None = field(default_factory=set)
    rules: int = 2

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns if column.name]

    def place(self, row: int, column: Column | None = None) -> str:
        within = f", column {column.name!r}" if column and column.name else ""
        label = f" ({self.labels[row]})" if self.labels else ""
        return f"{self.source}, row {self.rows[row]}{label}{within}"

    def take(self, rows: np.ndarray) -> "Table":
        columns = tuple(column.take(rows) for column in self.columns)
        return replace(self, columns=columns, rows=self.rows[rows], labels=())

    def say(self, choice: str, kind: str = "") -> None:
        """Warn of a choice, or of a `kind` of choice, once however often the table is read."""
        if self.said is not None and (kind or choice) not in self.said:
            warn(choice)
            self.said.add(kind or choice)

    def find(self, names: Iterable[str]) -> Column | None:
        """The column headed by the earliest of these names that the table has."""
        for name in names:
            if (index := cells.match(name, [c.name for c in self.columns])) is not None:
                found = self.columns[index]
                for twin in self.columns[index + 1 :]:
                    if twin.name == found.name and twin.texts() != found.texts():
                        raise DataError(
                            f"{self.source} has two different columns headed {found.name!r}. "
                            "Rename or remove one."
                        )
                return found
        return None

    def others(self, *taken: Column | None) -> list[Column]:
        """The headed columns, but for those already understood."""
        names = {column.name for column in taken if column}
        return [column for column in self.columns if column.name and column.name not in names]

    def year_column(self, names: Sequence[str] = YEAR_NAMES) -> Column | None:
        """The column of years, which R and pandas may have written as unheaded row names."""
        if found := self.find(names):
            certain = names is not YEAR_NAMES or cells.key(found.name) not in ("season", "date")
            return found if certain else self._first_of(names)
        first = self.columns[0]
        if not first.name and all(
            (cells.year(value) or 0) >= 1000 or is_margin(value) for value in first.values
        ):
            return first if any(map(cells.year, first.values)) else None
        if names is not YEAR_NAMES:
            return None
        sites = self.find(SITE_NAMES)
        # A study that has no years runs in steps of its own.
        if self.find(STEP_NAMES) and not sites and not self.year_headings():
            return self._first_of(STEP_NAMES)
        worded = [name for name in self.names if {"year", "date"} & set(cells.key(name).split("_"))]
        found = self.find([*_OTHER_YEAR_NAMES, *(worded if len(worded) == 1 else ())])
        by_site = sites is not None and len(sites.values) == len(self)
        if found and found.holds_years() and not by_site:
            return None if self.year_headings() else found
        return None

    def _first_of(self, names: Sequence[str]) -> Column:
        """The first column that could give the time, with a warning if another disagrees."""
        found = [column for name in names if (column := self.find([name]))]
        if len(found) == 1:
            return found[0]
        years = {c: [cells.year(value) for value in c.values] for c in found}
        timed = [c for c in found if any(year is not None for year in years[c])] or found
        chosen, *rest = timed
        for other in rest:
            own, theirs = (np.array(years[c], dtype=float)[c.codes] for c in (chosen, other))
            if (abs(own - theirs) > 0).any():
                self.say(
                    f"{self.source}: the time of each row is taken from {chosen.name!r}, and not "
                    f"from {other.name!r}, which differs. Head the column that you mean 'year'."
                )
        return chosen

    def year_headings(self, *, numbered: bool = False) -> dict[int, Column]:
        """Columns headed by years, in order; if `numbered`, also those like V1, V2, V3."""
        parsed = [(cells.heading_year(column.name), column) for column in self.columns]
        headed = [
            (*heading, column)
            for heading, column in parsed
            if heading and (numbered or not heading[0] or heading[1] >= 1000)
        ]
        prefixes = Counter(prefix for prefix, _, _ in headed)
        found: dict[int, Column] = {}
        for prefix, year, column in headed:
            if prefix == prefixes.most_common(1)[0][0]:
                if year in found:
                    remedy = "Keep one." if year > 1 else "Is the row of headings missing?"
                    raise DataError(f"{self.source} has two columns for {year}. {remedy}")
                found[year] = column
        if found:
            self._check_headings(found)
        for prefix in [prefix for prefix, count in prefixes.most_common(2)[1:] if count > 1]:
            other = next(column for start, _, column in headed if start == prefix)
            self.say(
                f"{self.source}: the columns like {found[min(found)].name!r} are read, and not "
                f"those like {other.name!r}. Remove those that you do not mean; or, for a series, "
                f"head its columns with its name, as in 'count_{min(found)}'."
            )
        return dict(sorted(found.items()))

    def _check_headings(self, found: dict[int, Column]) -> None:
        """Refuse a mistyped year among the headings, whose column would pass for no effort."""
        places = [self.columns.index(column) for column in found.values()]
        for place, column in enumerate(self.columns):
            digits = re.findall(r"\d+", column.name)
            if place in places or not digits or int(digits[0][:9]) in found:
                continue
            among = min(places) < place < max(places)
            beside = place in (min(places) - 1, max(places) + 1) and column.name[0].isdigit()
            if among or beside or (column.name.isdecimal() and len(column.name) > 4):
                raise DataError(
                    f"{self.source}: the heading {column.name!r} is not a year like those beside "
                    "it. Correct it."
                )
        check_span(found, self.source)
        if (stray := stray_year(list(found))) is not None:
            if len(found) == len(self.columns) and self.columns[0].holds_years():
                raise self.needs("a row of headings, with 'year' among them")
            raise DataError(f"{self.source}: the heading {list(found)[stray]} {FAR}")

    def numbers(self, column: Column) -> np.ndarray:
        """A column as numbers, with NaN for blanks."""
        parsed = [cells.number(value, column.decimal) for value in column.values]
        if any(value and abs(value - 1) > 0 for value in parsed):
            # Among counts, "no" may as well mean no survey as no animals.
            parsed = [
                None if cells.is_truth(text) else value
                for text, value in zip(column.values, parsed, strict=True)
            ]
        if None in parsed:
            row = int(np.array([value is None for value in parsed])[column.codes].argmax())
            text = column.text(row)
            if cells.is_ambiguous(text):
                raise DataError(
                    f"{self.place(row, column)}: {text!r} could be {text[:-4]}{text[-3:]} or "
                    f"{text[:-4]}.{text[-3:]}, and nothing else in the file says which. Write "
                    "it without a thousands separator, or with a fourth decimal."
                )
            if re.fullmatch(r"\d{4}-\d\d-\d\d [\d:.]+", text):
                raise DataError(
                    f"{self.place(row, column)}: {text!r} is a date, and not a number. In a "
                    "spreadsheet, give the cell the General format, and check its value."
                )
            if len(column.values) <= 3 and not column.holds_numbers():
                raise DataError(
                    f"{self.place(row, column)}: {text!r} is not a number. Write two outcomes as 1 "
                    "and 0, yes and no, or true and false."
                )
            raise DataError(
                f"{self.place(row, column)}: {text!r} is not a number written like the others. "
                "Correct it, or leave the cell empty if the value is unknown."
            )
        for text in filter(cells.is_ambiguous, column.values if column.guessed else ()):
            self.say(
                f"{self.source}, column {column.name!r}: the point in {text!r} is taken for a "
                f"decimal mark. If it separates thousands, write {text.replace('.', '')}; if not, "
                f"writing {text}0 once settles it.",
                "decimals",
            )
            break
        return np.array(parsed, dtype=float)[column.codes]

    def counts(self, column: Column, *, signed: bool = False) -> np.ndarray:
        """A column as numbers of animals, with NaN for blanks."""
        if column.decimal is None:
            column = replace(column, decimal=cells.mark_of_counts(column.values))
        values = self.numbers(column)
        faults = {
            "is negative": (values < 0) & (not signed),
            "is not a whole number": values % 1 > 0,
            "is too large": np.abs(values) > 1e12,
        }
        for fault, wrong in faults.items():
            if wrong.any():
                row = int(wrong.argmax())
                raise DataError(
                    f"{self.place(row, column)}: {column.text(row)!r} {fault}, but it counts "
                    "animals. Correct it."
                )
        return values

    def needs(self, what: str) -> DataError:
        return DataError(f"{self.source} needs {what}. Its columns are {listed(self.names)}.")


def is_margin(label: str) -> bool:
    """Whether a label is that of a total or a mean, such as pandas' All."""
    return _MARGIN.fullmatch(cells.key(label)) is not None


def stray_year(years: Sequence[int]) -> int | None:
    """The position of a year that has lost or changed a digit, as in 199, 2995 or 98, 99, 00."""
    distinct = np.unique(years)
    if len(distinct) < 2:
        return None
    wraps = distinct[0] in (0, 1) and distinct[-1] in (98, 99)
    if np.diff(distinct).max() < (30 if wraps else LONGEST_GAP):
        return None
    return int(abs(np.array(years) - np.median(years)).argmax())


def check_span(years: Collection[int], place: str) -> None:
    """Refuse a mistyped year before anything is allocated for it."""
    if years and max(years) - min(years) >= MAX_YEARS:
        raise DataError(
            f"{place}: the years run from {min(years)} to {max(years)}, and at most "
            f"{MAX_YEARS} years are allowed. Look for a mistyped year."
        )


def checked_year(value: object, name: str) -> int:
    """An option that names a year."""
    year = None if isinstance(value, bool) else cells.year(str(value))
    if year is None:
        raise DataError(f"{name} must be a year such as 1995, not {value!r}.")
    return year


def distinct_rows(columns: Iterable[np.ndarray], length: int) -> tuple[np.ndarray, np.ndarray]:
    """For columns of integers: the first row of each distinct kind, and each row's kind."""
    packed = np.zeros(length, dtype=np.int64)
    for column in columns if length else ():
        low = int(column.min())
        size = int(column.max()) - low + 1
        if (int(packed.max()) + 1) * size >= 2**62:
            packed = np.unique(packed, return_inverse=True)[1]
        packed *= size
        packed += column
        packed -= low
    _, first, kinds = np.unique(packed, return_index=True, return_inverse=True)
    return first, kinds

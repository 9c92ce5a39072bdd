"""The parsers against writers that share no code with them."""

import contextlib
import csv
import io
from collections import Counter
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from popssm import Data, DataError, read_histories, read_inp
from popssm.data import cells

pytestmark = pytest.mark.filterwarnings("ignore::popssm.PopssmWarning")
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=100)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("properties") / "field.txt"


def spelt(value, places, thousands, decimal):
    return f"{value:,.{places}f}".translate({ord(","): thousands, ord("."): decimal})


styles = st.sampled_from([("", "."), ("", ","), (",", "."), (".", ","), (" ", ","), ("'", ".")])


@seeded
@given(st.floats(-1e12, 1e12), st.integers(0, 6), styles)
def test_numbers(value, places, style):
    assert cells.number(spelt(value, places, *style), style[1]) == float(f"{value:.{places}f}")


@seeded
@given(st.integers(1000, 2999), st.dates())
def test_years(year, date):
    assert cells.year(f"{year}/{(year + 1) % 100:02}") == year
    assert cells.year(f"{year}/{(year + 2) % 100:02}") is None
    assert cells.year(f"{date.day}/{date.month}/{year}") == year
    assert cells.year(f"{year}{date.day}") is None


@settings(seeded, max_examples=200)
@given(
    values=st.dictionaries(
        st.integers(1900, 2100), st.none() | st.integers(-(10**9), 10**9), min_size=1, max_size=8
    ),
    places=st.integers(0, 2),
    style=styles,
    separator=st.sampled_from(",;\t"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    title=st.sampled_from(["", "Relevés\n", "Table 1, by year; May\n\n"]),
    blank=st.sampled_from(["", "NA", "-"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
)
def test_tables(path, values, places, style, separator, encoding, title, blank, quoting):
    """Two other columns show the decimal mark, so even a cell like 1.234 is read exactly."""
    values = {year: np.nan if v is None else v / 10**places for year, v in values.items()}
    rows = [[y, blank if np.isnan(v) else spelt(v, places, *style)] for y, v in values.items()]
    rows[0] += [spelt(0.5, 1, *style)] * 2
    header, text = ["Year", "n", "x", "y"], io.StringIO()
    csv.writer(text, delimiter=separator, quoting=quoting).writerows([header, *rows])
    path.write_bytes((title + text.getvalue()).encode(encoding))
    series = Data(path)._series("n")
    assert series.years.tolist() == sorted(values)
    assert_array_equal(series.values[:, 0], [values[year] for year in sorted(values)])


@st.composite
def studies(draw):
    """Rows of a history, its number of animals, and whether they were lost on capture."""
    occasions = draw(st.integers(2, 7))
    history = st.integers(1, 2**occasions - 1).map(f"{{:0{occasions}b}}".format)
    row = st.tuples(history, st.integers(1, 500), st.booleans())
    return draw(st.lists(row, min_size=1, max_size=10))


def by_hand(rows):
    """The m-array, one animal's captures at a time."""
    last = 1999 + len(rows[0][0])
    counts = Counter()
    for history, n, lost in rows:
        seen = [2000 + occasion for occasion, mark in enumerate(history) if mark == "1"]
        for pair in pairwise(seen if lost else [*seen, None]):
            counts[pair] += n
    outcomes = [*range(2001, last + 1), None]
    body = {year: [counts[year, outcome] for outcome in outcomes] for year in range(2000, last)}
    return [[year, sum(row), *row] for year, row in body.items()]


def marray(item):
    data = Data._from_json(Data(birds=item)._to_json())
    return data._encounters("birds", "recaptures").marray("recaptures").values.tolist()


@seeded
@given(studies())
def test_histories_agree_with_their_marray(rows):
    expected = by_hand(rows)
    years = list(range(2000, 2000 + len(rows[0][0])))
    strings = pd.DataFrame(rows, columns=["history", "n", "lost"])
    wide = pd.DataFrame([[*map(int, h), *rest] for h, *rest in rows], columns=[*years, "n", "lost"])
    table = pd.DataFrame(expected, columns=["release_year", "released", *years[1:], "never_seen"])
    assert marray(read_histories(strings, first_year=2000)) == expected
    assert marray(wide) == expected
    assert marray(table) == expected


@seeded
@given(studies(), st.data())
def test_inp_files(path, rows, data):
    gap = st.sampled_from([" ", "\t", "\r\n", " /* 101 1; */ ", "/*\n*/"])
    words = [word for h, n, lost in rows for word in (h, str(-n if lost else n), ";")]
    path.write_bytes("".join(data.draw(gap) + word for word in words).encode())
    assert marray(read_inp(path, first_year=2000)) == by_hand(rows)


FRAGMENTS = ["year", "history", "released", "n", "2000", "2001", "0", "1", "10", "-1", "1.5", "NA"]
FRAGMENTS += [*',,,;;\t  \n\n\n\r"#.é²\0', "/*", "*/", "recovery matrix", "1e999", "9" * 30]
HEADERS = ["", "year,n\n", "year n\n", "history,n\n", "year,released,2001\n", "2000,2001\n"]


@settings(seeded, max_examples=400)
@given(st.sampled_from(HEADERS), st.lists(st.sampled_from(FRAGMENTS), max_size=25))
def test_any_text_is_read_or_refused_in_words(path, header, fragments):
    path.write_bytes((header + "".join(fragments)).encode())
    with contextlib.suppress(DataError):
        assert not np.isinf(Data(path)._series("n").values).any()
    for reader in (read_histories, read_inp, lambda path, first_year: path):
        with contextlib.suppress(DataError):
            found = Data(x=reader(path, first_year=2000))._encounters("x", "recaptures")
            assert (found.n > 0).all()
            assert (found.released <= found.year).all()

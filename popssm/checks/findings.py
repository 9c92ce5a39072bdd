"""What the checks have in common: a tidy table, the rows that stand out, and how they show."""

from html import escape
from typing import TYPE_CHECKING, Any

import pandas as pd

from popssm.document.section import Section

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_MOST_ROWS = 40


class Findings:
    """A table with a column `flagged`."""

    _title: str
    _caption: str  # of the plot
    _alarming = False  # whether a flag speaks against the model
    _private: tuple[str, ...] = ()  # columns of data, as a report often goes where those may not

    def __init__(self, table: pd.DataFrame) -> None:
        self._table = table

    def table(self) -> pd.DataFrame:
        """All the rows."""
        return self._table.copy()

    def flagged(self) -> pd.DataFrame:
        """The rows that chance does not explain."""
        return self._table[self._table["flagged"]].drop(columns="flagged")

    def plot(self) -> "Figure":
        raise NotImplementedError

    def section(self) -> Section:
        """The findings as a part of a report: `fit.report(path, sections=[found.section()])`."""
        section, table = Section(self._title), self._table
        if self._alarming and table["flagged"].any():
            section.warning(self._headline()).table(_readable(self.flagged()))
        else:
            section.text(self._headline())
        if self._worth_plotting():
            whole = _readable(table.drop(columns=["flagged", *self._private]))
            section.figure(self.plot(), caption=self._caption)
            section.add(Section("As a table", whole, collapsed=True))
        return section

    def _worth_plotting(self) -> bool:
        return not self._table.empty

    def _headline(self) -> str:
        raise NotImplementedError

    def _shown(self) -> pd.DataFrame:
        return self._table

    def __repr__(self) -> str:
        return as_text(self._headline(), self._shown())

    def _repr_html_(self) -> str:
        return as_html(self._headline(), self._shown())


def _readable(table: pd.DataFrame) -> pd.DataFrame:
    table = table.rename(columns=lambda name: name.replace("_", " "))
    return table.reset_index(drop=table.index.name is None)


def _look(table: pd.DataFrame) -> dict[str, Any]:
    def number(x: float) -> str:
        return f"{x:.1f}" if 100 <= abs(x) < 1e7 else f"{x:.3g}"

    index = table.index.name is not None
    return {"index": index, "max_rows": _MOST_ROWS, "float_format": number, "na_rep": ""}


def as_text(headline: str, table: pd.DataFrame) -> str:
    return f"{headline}\n{table.to_string(**_look(table))}" if len(table) else headline


def as_html(headline: str, table: pd.DataFrame) -> str:
    return f"<p>{escape(headline)}</p>{table.to_html(**_look(table)) if len(table) else ''}"

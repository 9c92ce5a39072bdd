"""What the checks have in common: a tidy table, the rows that stand out, and how they show."""

from html import escape
from numbers import Real
from typing import TYPE_CHECKING, Any

import pandas as pd

from popssm.errors import ModelError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from popssm.document.section import Section

_MOST_ROWS = 40


class Findings:
    """A table with a column `flagged`."""

    _title: str
    _caption: str  # of the plot
    _alarming = False  # whether a flag speaks against the model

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

    def section(self) -> "Section":
        """The findings as a part of a report: `fit.report(path, sections=[found.section()])`."""
        from popssm.checks.plots import findings_section

        return findings_section(self)

    def _headline(self) -> str:
        raise NotImplementedError

    def _shown(self) -> pd.DataFrame:
        return self._table

    def __repr__(self) -> str:
        return as_text(self._headline(), self._shown())

    def _repr_html_(self) -> str:
        return as_html(self._headline(), self._shown())


def _look(table: pd.DataFrame) -> dict[str, Any]:
    def number(x: float) -> str:
        return f"{x:.1f}" if 100 <= abs(x) < 1e7 else f"{x:.3g}"

    index = table.index.name is not None
    return {"index": index, "max_rows": _MOST_ROWS, "float_format": number, "na_rep": ""}


def as_text(headline: str, table: pd.DataFrame) -> str:
    return f"{headline}\n{table.to_string(**_look(table))}" if len(table) else headline


def as_html(headline: str, table: pd.DataFrame) -> str:
    return f"<p>{escape(headline)}</p>{table.to_html(**_look(table)) if len(table) else ''}"


def checked_level(level: Any, option: str = "level=") -> float:
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise ModelError(f"{option} must lie between 0 and 1, not {level!r}.")
    return float(level)

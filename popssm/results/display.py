"""Fits and their tables as people read them: in a terminal, in a notebook and in a report."""

import textwrap
from html import escape
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from popssm.results.diagnostics import problems

if TYPE_CHECKING:
    from popssm.results.fit import Fit

_MOST_ROWS = 30
_FORMATS = {"rhat": "{:.3f}", "ess_bulk": "{:,.0f}", "ess_tail": "{:,.0f}"}
# Only the differences between these matter, however large they are.
_FORMATS |= dict.fromkeys(["aic", "loglik", "elpd", "log_evidence"], "{:,.2f}")


def number(value: float) -> str:
    """Four significant figures, but every digit before the point."""
    size = abs(value)
    if not np.isfinite(value) or size == 0:
        return "" if np.isnan(value) else f"{value:g}"
    if not 1e-4 <= size < 1e12:
        return f"{value:.3e}"
    return f"{value:,.{max(0, 3 - int(np.floor(np.log10(size))))}f}"


def cell(value: Any, column: object = None) -> str:
    """A table's cell as text. Whole numbers, which are often years, are left as they are."""
    if value is None or value is pd.NA:
        return ""
    if not isinstance(value, Real) or isinstance(value, Integral):
        return str(value)
    if column in _FORMATS and not np.isnan(float(value)):
        return _FORMATS[str(column)].format(value)
    return number(float(value))


def formatted(table: pd.DataFrame) -> pd.DataFrame:
    """The same table as text. A column of whole numbers with gaps gets no decimals."""
    columns = []
    for name, values in table.items():
        if values.dtype.kind == "f" and name not in _FORMATS:
            known = values.dropna()
            if ((known % 1 == 0) & (known.abs() < 1e12)).all():
                values = values.astype("Int64")
        columns.append([cell(value, name) for value in values])
    text = pd.DataFrame(dict(enumerate(columns)), index=table.index, dtype=object)
    return text.set_axis(table.columns, axis=1)


def headline(fit: "Fit") -> str:
    each, years = fit._draws // fit._chains, fit._problem.years
    method = {"pmmh": "particle MCMC", "corrected": "corrected Kalman"}.get(fit.method, fit.method)
    parts = ["prior only" if fit.details.get("prior_only") else f"{method} method"]
    parts += [f"{fit.details['engine']} engine"] if fit.details.get("engine") else []
    chains = "1 chain" if fit._chains == 1 else f"{fit._chains} chains"
    parts += [f"{chains} of {each:,} draws" if fit._has_chains else f"{fit._draws:,} draws"]
    return ", ".join(parts + ([f"{years[0]}-{years[-1]}"] if len(years) > 1 else []))


def detailed_rows(fit: "Fit") -> np.ndarray:
    """Which rows of the summary belong to quantities that vary by year, or have many values."""
    quantities = fit._labels.quantities.values()
    long = (q for q in quantities if "year" in q.coords or len(q.labels) > _MOST_ROWS)
    return fit._summary.index.isin([label for quantity in long for label in quantity.labels])


def _brief(fit: "Fit") -> tuple[pd.DataFrame, list[str]]:
    """The rows worth showing unasked, and the remarks below them."""
    summary = fit._summary.dropna(axis=1, how="all").rename_axis(None)
    shown, detailed = summary, detailed_rows(fit)
    if len(summary) > _MOST_ROWS:
        shown = (summary if detailed.all() else summary[~detailed]).head(_MOST_ROWS)
    hidden = len(summary) - len(shown)
    remarks = [f"summary() has {hidden:,} more rows."] if hidden else []
    if found := problems(fit):
        remarks.append(f"Warning: {' '.join(found)}")
    return formatted(shown), remarks


def as_text(fit: "Fit") -> str:
    table, remarks = _brief(fit)
    lines = [f"Fit: {headline(fit)}", *([table.to_string()] if len(table) else [])]
    return "\n".join(lines + [textwrap.fill(remark, 100) for remark in remarks])


def as_html(fit: "Fit") -> str:
    table, remarks = _brief(fit)
    parts = [f"<p><strong>Fit</strong>: {escape(headline(fit))}</p>"]
    parts += [table.to_html(border=0)] if len(table) else []
    return "\n".join(["<div>", *parts, *(f"<p>{escape(x)}</p>" for x in remarks), "</div>"])

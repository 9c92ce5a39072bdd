"""Numbers and tables as text."""

from numbers import Integral, Real

import numpy as np
import pandas as pd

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


def cell(value: object, column: object = None) -> str:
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

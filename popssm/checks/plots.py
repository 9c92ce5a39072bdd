"""Plots of predictive checks, residuals and conflict."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from popssm.document.style import (
    BLUE,
    GREY,
    INK,
    RED,
    band,
    key_for,
    log_axis,
    name_rows,
    panels,
    points,
    year_axis,
)
from popssm.errors import ModelError
from popssm.likelihood import Replicated

_MOST_PANELS, _MOST_ROWS, _MOST_DOTS = 16, 40, 250


def _flag_key() -> Line2D:
    return Line2D([], [], color=RED, marker="D", markersize=4.5, linestyle="")


def _flags(axes: Axes, x: pd.Series, y: pd.Series) -> None:
    axes.plot(x, y, "D", color=RED, markersize=4.5, zorder=4)


def residuals_plot(table: pd.DataFrame, limit: float) -> Figure:
    """With very many series, those with the largest residuals."""
    series = [own for _, own in table.groupby(["data_set", "part"], sort=False)]
    if not series:
        raise ModelError("There are no residuals to plot, as no data set runs through the years.")
    worst = np.argsort([-own["residual"].abs().max() for own in series])[:_MOST_PANELS]
    series = [series[i] for i in sorted(worst)]
    key = {"residual": key_for("points", BLUE), "outlying": _flag_key()}
    key["range of a sound model"] = key_for("band", GREY, 0.18)
    titles = [": ".join(filter(None, own.iloc[0, :2])) for own in series]
    figure, grid = panels(titles, key=key, xlabel="year", ylabel="one-step-ahead residual")
    for axes, own in zip(grid, series, strict=True):
        # Not `Series.clip`, which intercepts the warnings of every thread.
        year, z = own["year"], own["residual"].map(lambda x: np.clip(x, -4 * limit, 4 * limit))
        axes.axhspan(-limit, limit, color=GREY, alpha=0.18, linewidth=0)
        axes.axhline(0, color=GREY, linewidth=0.8)
        axes.vlines(year, 0, z, color=BLUE, linewidth=0.8)
        points(axes, year, z, colour=BLUE)
        _flags(axes, year[own["flagged"]], z[own["flagged"]])
        reach = 1.3 * max(limit, z.abs().max())
        axes.set_ylim(-reach, reach)
        year_axis(axes, [year.min(), year.max()])
        named: list[tuple[int, bool]] = []
        for i in z[own["flagged"]].abs().sort_values(ascending=False).index:
            room = 0.4 * axes.figure.dpi / axes.bbox.width * np.ptp(axes.get_xlim())
            if all(abs(year[i] - at) > room or up != (z[i] > 0) for at, up in named):
                named.append((year[i], z[i] > 0))
                place: dict[str, Any] = {
                    "xytext": (0, 5 if z[i] > 0 else -12),
                    "textcoords": "offset points",
                }
                axes.annotate(str(year[i]), (year[i], z[i]), ha="center", fontsize=8, **place)
    return figure


def predictive_plot(sets: Mapping[str, Replicated], table: pd.DataFrame, prior: bool) -> Figure:
    """With very many data sets, those that are flagged come first."""
    if not sets:
        raise ModelError("There is nothing to plot, as nothing was observed.")
    flagged = set(table.loc[table["flagged"], "data_set"])
    labels = list(sets)
    if len(sets) > _MOST_PANELS // 2:
        labels = sorted(sets, key=lambda label: label not in flagged)[: _MOST_PANELS // 2]
    ordered = table.sort_values("flagged", ascending=False, kind="stable")
    first = ordered.drop_duplicates("data_set").set_index("data_set")
    titles = []
    for label in labels:
        name, p = first.loc[label, ["statistic", "p_value"]]
        result = f"{name}, p = {p:.3f}: too extreme" if label in flagged else f"{name}, p = {p:.2f}"
        titles += [": ".join(filter(None, [label, sets[label].shows])), result]
    key = {"data": key_for("points"), "replicates: median": key_for("line"), "95%": key_for("band")}
    figure, grid = panels(titles, columns=2, height=2.15, key=key)
    for label, left, right in zip(labels, grid[::2], grid[1::2], strict=True):
        _among_replicates(left, sets[label])
        pair = sets[label].statistics[first.loc[label, "statistic"]]
        pair = pair[:, np.isfinite(pair).all(0)]
        if pair.size:
            (_spread if prior else _against)(right, *pair)
    return figure


def _histogram(axes: Axes, one: Replicated, at: np.ndarray) -> None:
    drawn = one.replicates[np.isfinite(one.replicates).all(1)]
    width = at[1] - at[0] if len(at) > 1 else 1
    if len(drawn):
        low, middle, high = np.quantile(drawn, [0.025, 0.5, 0.975], axis=0)
        axes.bar(at, high - low, 0.8 * width, low, color=BLUE, alpha=0.25, linewidth=0)
        axes.hlines(middle, at - 0.4 * width, at + 0.4 * width, color=BLUE)
    points(axes, at, one.observed)
    axes.set_ylim(-0.03 * axes.get_ylim()[1], 1.04 * axes.get_ylim()[1])
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=width % 1 == 0))


def _among_replicates(axes: Axes, one: Replicated) -> None:
    if one.values is not None:
        _histogram(axes, one, one.values)
        return
    at = np.arange(1, len(one.observed) + 1) if one.years is None else one.years
    seen = ~np.isnan(one.observed)
    drawn = one.replicates[np.isfinite(one.replicates[:, seen]).all(1)]
    if len(drawn):
        band(axes, at, drawn)
    points(axes, at, one.observed)
    year_axis(axes, at[seen])
    least, most = one.observed[seen].min(), one.observed[seen].max()
    if least >= 0 and most > 0 and (top := axes.get_ylim()[1]) > 30 * most:  # a vague prior
        axes.set_ylim(one.observed[one.observed > 0].min() / 30, min(1000 * most, top))
        log_axis(axes)


def _against(axes: Axes, real: np.ndarray, replicate: np.ndarray) -> None:
    shown = np.linspace(0, len(real) - 1, min(len(real), _MOST_DOTS)).astype(int)
    axes.plot(real[shown], replicate[shown], "o", color=BLUE, alpha=0.4, ms=2.6, mew=0)
    low, high = np.quantile([real, replicate], [0, 0.998])
    ends = (low - 0.05 * (high - low) - 1e-9, high + 0.05 * (high - low) + 1e-9)
    axes.plot(ends, ends, color=INK, linewidth=0.8)
    axes.set(xlim=ends, ylim=ends)
    look: dict[str, Any] = {"transform": axes.transAxes, "fontsize": 8, "color": INK}
    axes.text(0.01, 0.98, "↑ for replicates", va="top", **look)
    axes.text(1, 0.03, "for the data →", ha="right", **look)


def _spread(axes: Axes, real: np.ndarray, replicate: np.ndarray) -> None:
    """The share of replicates below each value, which reads well however vague the priors are."""
    ordered, share = np.sort(replicate), np.linspace(0, 1, len(replicate))
    axes.plot(ordered, share, color=BLUE, linewidth=1.5)
    points(axes, real[0], (ordered < real[0]).mean())
    axes.axvline(real[0], color=INK, linewidth=0.8)
    low, high = np.quantile(ordered, [0.01, 0.99])
    if real[0]:
        low, high = np.clip([low, high], -abs(real[0]), 10 * abs(real[0]))
    low, high = min(low, real[0]), max(high, real[0])
    margin = 0.04 * (high - low) or 1
    axes.set(xlim=(low - margin, high + margin), ylim=(-0.03, 1.03))
    y = 0.03 if (ordered < high).mean() > 0.5 else 0.88  # on the side that the curve leaves free
    axes.text(1, y, "share of replicates below", ha="right", transform=axes.transAxes, fontsize=8)


def conflict_plot(table: pd.DataFrame, limit: float) -> Figure:
    if table.empty:
        raise ModelError("There is nothing to plot, as the data sets share no quantity.")
    table = table.loc[table["z"].abs().nlargest(_MOST_ROWS).index].sort_index().reset_index()
    key = {"pull": key_for("points", BLUE), "conflict": _flag_key()}
    weak = table["understated"]
    hollow: dict[str, Any] = {"color": BLUE, "marker": "o", "markerfacecolor": "white"}
    hollow |= {"markersize": 4.5, "linestyle": ""}
    if weak.any():
        key["understated"] = Line2D([], [], **hollow)
    key["range of a sound model"] = key_for("band", GREY, 0.18)
    figure, (axes,) = panels(
        ["What each data set wants, against the rest"],
        height=0.9 + 0.22 * len(table),
        key=key,
        xlabel="z: lower to the left, higher to the right",
    )
    z, at = table["z"], table.index.to_series()
    axes.axvspan(-limit, limit, color=GREY, alpha=0.18, linewidth=0)
    axes.axvline(0, color=GREY, linewidth=0.8)
    axes.hlines(at, 0, z, color=BLUE, linewidth=0.8)
    points(axes, z[~weak], at[~weak], colour=BLUE)
    axes.plot(z[weak], at[weak], zorder=3, **hollow)
    _flags(axes, z[table["flagged"]], at[table["flagged"]])
    reach = 1.15 * max(limit, z.abs().max())
    axes.set_xlim(-reach, reach)
    name_rows(axes, list(table["data_set"] + ": " + table["quantity"]), 50)
    return figure

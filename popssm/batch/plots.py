"""Plots of many fits: their estimates side by side, and their calibration."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import stats

from popssm.document.style import (
    BLUE,
    GREY,
    INK,
    RED,
    key_for,
    name_rows,
    panels,
    points,
)
from popssm.errors import ModelError, unknown

_MOST_PANELS, _MOST_NAMED = 12, 12


def _first(table: pd.DataFrame) -> list[str]:
    """The parameters to show: single numbers before those by year or site."""
    return sorted(table["parameter"].unique(), key=lambda name: "[" in name)[:_MOST_PANELS]


def estimates_plot(summary: pd.DataFrame, parameters: Sequence[str] | None) -> Figure:
    chosen = [parameters] if isinstance(parameters, str) else parameters
    chosen = _first(summary) if chosen is None else list(chosen)
    for name in set(chosen) - set(summary["parameter"]):
        raise ModelError(unknown("parameter", name, summary["parameter"].unique()))
    if not chosen:
        raise ModelError("There are no estimates to plot.")
    position = {name: i for i, name in enumerate(dict.fromkeys(summary["fit"]))}
    named = len(position) <= _MOST_NAMED
    figure, grid = panels(
        chosen,
        columns=min(len(chosen), 3),
        height=0.9 + 0.22 * len(position) if named else None,
        xlabel="estimate and 95% interval" if named else "fit, in order",
    )
    for axes, name in zip(grid, chosen, strict=True):
        own = summary[summary["parameter"] == name]
        middle, low, high = (
            own.reindex(columns=pair).bfill(axis=1).iloc[:, 0]
            for pair in (["q50", "estimate"], ["q2.5", "lower"], ["q97.5", "upper"])
        )
        at = [position[fit] for fit in own["fit"]]
        (axes.hlines if named else axes.vlines)(at, low, high, color=BLUE, linewidth=1.5)
        points(axes, *((middle, at) if named else (at, middle)))
        if named:
            name_rows(axes, list(position), 16)
    return figure


def ranks_plot(runs: pd.DataFrame) -> Figure:
    names = _first(runs)
    key = {"simulations": key_for("line"), "95% of sound fits stay within": key_for("band", GREY)}
    xlabel, ylabel = "rank of the truth among the draws", "share below, less that expected"
    figure, grid = panels(names, key=key, xlabel=xlabel, ylabel=ylabel)
    for axes, name in zip(grid, names, strict=True):
        ranks = np.sort(runs.loc[runs["parameter"] == name, "rank"])
        limit = stats.kstwo.isf(0.05, len(ranks))
        axes.fill_between([0, 1], -limit, limit, color=GREY, alpha=0.25, linewidth=0)
        at = np.linspace(0, 1, 401)
        axes.plot(at, np.searchsorted(ranks, at) / len(ranks) - at, color=BLUE, linewidth=1.3)
        reach = max(1.5 * limit, *np.abs(axes.get_ylim()))
        axes.set(xlim=(0, 1), ylim=(-reach, reach))
    return figure


def recovery_plot(runs: pd.DataFrame) -> Figure:
    names = _first(runs)
    key = {"interval covers the truth": key_for("line"), "misses it": key_for("line", RED)}
    xlabel = "simulations, in order of their error"
    figure, grid = panels(names, key=key, xlabel=xlabel, ylabel="estimate less the truth")
    for axes, name in zip(grid, names, strict=True):
        own = runs[runs["parameter"] == name]
        errors = own[["mean", "lower", "upper"]].sub(own["truth"], axis=0).sort_values("mean")
        missed, at = (errors["lower"] > 0) | (errors["upper"] < 0), np.arange(len(own)) + 1
        colours = np.where(missed, RED, BLUE).tolist()
        axes.vlines(at, errors["lower"], errors["upper"], colors=colours, linewidth=1)
        axes.axhline(0, color=INK, linewidth=0.8)
    return figure

"""Plots of how the posterior depends on the priors."""

import numpy as np
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter1d

from popssm.checks.identifiability_plots import MOST_ROWS, bars, named_rows
from popssm.checks.sensitivity import PriorSensitivity, Reweighting
from popssm.document import style

_MOST_PANELS, _BINS = 9, 120


def plot_sensitivity(found: PriorSensitivity) -> Figure:
    table = found.table()
    size = table[["shift", "widening"]].abs().max(axis=1)
    shown = table.loc[size.sort_values(ascending=False, kind="stable").index[:MOST_ROWS]]
    titles = ["Shift of the mean, in posterior SDs", "Change in the log of the SD"]
    colours = {"sensitive": style.RED, "small, or within Monte Carlo error": style.BLUE}
    key = {name: style.key_for("band", colour, 1) for name, colour in colours.items()}
    figure, grid = named_rows(titles, shown.index, key)
    reach = 1.1 * max(size.max(), 2 * found.threshold)
    for column, axes in zip(("shift", "widening"), grid, strict=True):
        bars(axes, shown[column], shown["flagged"], [-found.threshold, found.threshold])
        axes.set_xlim(-reach, reach)
    return figure


def plot_reweighting(found: Reweighting) -> Figure:
    table = found._shown()
    change = np.hypot(table["shift"], table["sd"] / table["old_sd"] - 1)
    names = change.sort_values(ascending=False, kind="stable").index[:_MOST_PANELS]
    key = {
        "as fitted": style.key_for("band"),
        "with the new priors": style.key_for("line", style.RED),
    }
    figure, grid = style.panels(names.tolist(), columns=3, height=1.7, key=key)
    for name, axes in zip(names, grid, strict=True):
        draws = found._parameters[name]
        low, high = np.quantile(draws, [0.001, 0.999])
        edges = np.linspace(low, high, _BINS + 1)
        width = table["old_sd"][name] * len(draws) ** -0.2 / (edges[1] - edges[0] or 1)
        old, new = (
            gaussian_filter1d(np.histogram(draws, edges, weights=weights)[0], min(width, 10))
            for weights in (np.full(len(draws), 1 / len(draws)), found.weights)
        )
        middles = (edges[1:] + edges[:-1]) / 2
        axes.fill_between(middles, old, color=style.BLUE, alpha=0.3, linewidth=0)
        axes.plot(middles, new, color=style.RED, linewidth=1.4)
        axes.set(ylim=(0, None), yticks=[])
    return figure

"""Plots of mixed models."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from statera._core.plotting import ACCENT_COLOUR, DATA_COLOUR, GUIDE_COLOUR, get_axes, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LABELS = 40


def caterpillar(table: pd.DataFrame, ax: "Axes | None", guide: float | None) -> "Axes":
    """The first column by level, sorted, with the interval from `lower` to `upper`."""
    table = table.sort_values(table.columns[0])
    named = len(table) <= _MOST_LABELS
    ax = get_axes(ax, (6.4, max(3.0, 1.2 + 0.18 * len(table)) if named else 4.8))
    height = np.arange(len(table))
    ax.hlines(height, table["lower"], table["upper"], color=DATA_COLOUR, alpha=0.5, linewidth=1)
    ax.plot(table.iloc[:, 0], height, "o", color=DATA_COLOUR, markersize=4 if named else 2)
    if guide is not None:
        ax.axvline(guide, color=GUIDE_COLOUR, linewidth=0.8, linestyle="--")
    if named:
        ax.set_yticks(height, [plain(level) for level in table.index], fontsize="small")
    ax.set(
        xlabel=plain(table.columns[0]),
        ylabel=plain(table.index.name) + ("" if named else ", by rank"),
    )
    return ax


def residual_plot(fitted: pd.Series, residuals: pd.Series, ax: "Axes | None") -> "Axes":
    """Residuals against fitted values. Binned means show a trend that 0/1 data would hide."""
    ax, order = get_axes(ax), np.argsort(fitted.to_numpy())
    x, y = fitted.to_numpy()[order], residuals.to_numpy()[order]
    opacity = float(np.clip(30 / np.sqrt(len(x)) / 3, 0.1, 0.8))
    ax.plot(
        x, y, ".", color=DATA_COLOUR, alpha=opacity, markeredgewidth=0, rasterized=len(x) > 5000
    )
    bins = int(np.clip(np.sqrt(len(x)) / 2, 2, 25))
    means = [[part.mean() for part in np.array_split(values, bins)] for values in (x, y)]
    ax.plot(*means, "-o", color=ACCENT_COLOUR, markersize=3, label="binned mean")
    ax.axhline(0, color=GUIDE_COLOUR, linewidth=0.8, linestyle="--")
    if x[0] > 0 and x[-1] > 1e3 * x[0]:
        ax.set_xscale("log")
    ax.set(xlabel="Fitted value", ylabel="Scaled Pearson residual")
    ax.legend(frameon=False)
    return ax

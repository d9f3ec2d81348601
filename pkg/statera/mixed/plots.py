"""Plots of mixed models."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from statera._core.plotting import (
    ACCENT_COLOUR,
    BAND_COLOUR,
    DATA_COLOUR,
    GUIDE_COLOUR,
    get_axes,
    plain,
)
from statera._core.types import FloatArray

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LABELS = 40  # more would overlap
_MOST_VECTOR_POINTS = 5000  # more are drawn as an image, which keeps a PDF small


def _scatter(ax: "Axes", x: FloatArray, y: FloatArray) -> None:
    """Points that fade as they grow many."""
    opacity = float(np.clip(10 / np.sqrt(len(x)), 0.1, 0.8))
    many = len(x) > _MOST_VECTOR_POINTS
    ax.plot(x, y, ".", color=DATA_COLOUR, alpha=opacity, markeredgewidth=0, rasterized=many)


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
    ax = get_axes(ax)
    order = np.argsort(fitted.to_numpy())
    x = fitted.to_numpy()[order]
    y = residuals.to_numpy()[order]
    _scatter(ax, x, y)
    bins = int(np.clip(np.sqrt(len(x)) / 2, 2, 25))
    means = [[part.mean() for part in np.array_split(values, bins)] for values in (x, y)]
    ax.plot(*means, "-o", color=ACCENT_COLOUR, markersize=3, label="binned mean")
    ax.axhline(0, color=GUIDE_COLOUR, linewidth=0.8, linestyle="--")
    if x[0] > 0 and x[-1] > 1e3 * x[0]:
        ax.set_xscale("log")
    ax.set(xlabel="Fitted value", ylabel="Scaled Pearson residual")
    ax.legend(frameon=False)
    return ax


def interval_plot(
    table: pd.DataFrame,
    by: list[str],
    labels: list[str],
    title: str,
    null: float | None,
    ax: "Axes | None",
) -> "Axes":
    """Estimates with intervals, for each of `labels` within each combination of `by`."""
    count = len(table) // len(labels)
    ax = get_axes(ax, (6.4, min(max(2.6, 1.2 + 0.22 * len(table)), 14)))
    height = np.arange(len(labels))
    for k in range(count):
        part = table.iloc[k * len(labels) : (k + 1) * len(labels)]
        colour = (DATA_COLOUR, ACCENT_COLOUR)[k] if count < 3 else f"C{k % 10}"
        key = part.index[0] if part.index.nlevels > 1 else [part.index[0]]
        at = height + 0.6 * ((k + 0.5) / count - 0.5)
        ax.hlines(at, part["lower"], part["upper"], color=colour, linewidth=2, alpha=0.6)
        ax.plot(
            part["estimate"],
            at,
            "o",
            color=colour,
            label=plain(", ".join(map(str, key[: len(by)]))),
        )
    if null is not None:
        ax.axvline(null, color=GUIDE_COLOUR, linewidth=0.8, linestyle="--")
    ax.set_yticks(height, [plain(label) for label in labels])
    own = [name for name in table.index.names[len(by) :] if name not in (None, "contrast")]
    ax.set(xlabel=plain(title), ylabel=plain(", ".join(own)), ylim=(len(labels) - 0.5, -0.5))
    if by:
        ax.legend(
            title=plain(", ".join(by)), frameon=False, loc="upper left", bbox_to_anchor=(1, 1)
        )
    return ax


def uniform_plot(residuals: FloatArray, ax: "Axes | None") -> "Axes":
    """The sorted residuals less their expected values, in a 95% pointwise band."""
    ax = get_axes(ax)
    n = len(residuals)
    ranks = np.unique(np.linspace(1, n, 2000).round().astype(int))
    expected = ranks / (n + 1)
    band = [special.betaincinv(ranks, n + 1 - ranks, p) - expected for p in (0.025, 0.975)]
    ax.fill_between(expected, *band, color=BAND_COLOUR, linewidth=0, label="95% pointwise band")
    ax.plot(
        expected, np.sort(residuals)[ranks - 1] - expected, ".", color=DATA_COLOUR, markersize=3
    )
    ax.axhline(0, color=GUIDE_COLOUR, linewidth=0.8, linestyle="--")
    ax.set(xlabel="Expected quantile", ylabel="Observed less expected quantile")
    ax.legend(frameon=False, loc="lower left", bbox_to_anchor=(0, 1))
    return ax


def quartile_plot(predictions: FloatArray, residuals: FloatArray, ax: "Axes | None") -> "Axes":
    """Uniform residuals against the prediction, with their quartiles in bins."""
    ax = get_axes(ax)
    n = len(residuals)
    _scatter(ax, predictions, residuals)
    edges = np.quantile(predictions, np.linspace(0, 1, int(np.clip(n / 50, 2, 12)) + 1)[1:-1])
    bins = np.searchsorted(edges, predictions)
    parts = [bins == k for k in np.unique(bins)]
    centres = [np.median(predictions[part]) for part in parts]
    for share in (0.25, 0.5, 0.75):
        ax.axhline(share, color=GUIDE_COLOUR, linewidth=0.8, linestyle="--")
        quartiles = [np.quantile(residuals[part], share) for part in parts]
        ax.plot(centres, quartiles, "-o", color=ACCENT_COLOUR, markersize=3)
    ax.set(
        xlabel="Linear predictor without random effects",
        ylabel="Simulated residual, with quartiles",
    )
    return ax

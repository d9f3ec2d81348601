"""Plots of tail regression."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullFormatter, PercentFormatter
from scipy import special, stats

from statera._core.plotting import (
    ACCENT_COLOUR,
    BAND_COLOUR,
    DATA_COLOUR,
    GUIDE_COLOUR,
    get_axes,
    plain,
)
from statera._core.types import BoolArray, FloatArray
from statera.mixed.plots import caterpillar
from statera.tail.prediction.curves import ReturnCurve, plotting_positions

_MOST_POINTS = 2_000
_MOST_LABELS = 40


def qq_plot(
    hazards: FloatArray,
    seen: BoolArray,
    exponential: bool,
    alpha: float,
    title: str,
    ax: Axes | None,
) -> Axes:
    """The k-th of n uniform values has a Beta(k, n + 1 - k) distribution, which gives the band."""
    ax = get_axes(ax, (4.8, 4.6))
    n = len(hazards)
    hazards, shares = (values[::-1] for values in plotting_positions(hazards, seen))
    spacing = np.geomspace if exponential else np.linspace
    at = np.unique(spacing(1, len(hazards), _MOST_POINTS).round().astype(int)) - 1
    at = np.arange(len(hazards)) if len(hazards) <= _MOST_POINTS else at
    k = shares[at] * (n + 1)
    x = shares[at]
    y = np.exp(-hazards[at])
    low, high = (special.betaincinv(k, n + 1 - k, p) for p in (alpha / 2, 1 - alpha / 2))
    expected = "Uniform quantile"
    if exponential:
        x, y, low, high = -np.log(x), hazards[at], -np.log(high), -np.log(low)
        expected = "Exponential quantile"
    ax.fill_between(x, low, high, color=BAND_COLOUR, label=f"{1 - alpha:.0%} band")
    ends = [0, x.max() if exponential else 1]
    ax.plot(ends, ends, color=GUIDE_COLOUR, linewidth=0.8)
    ax.plot(x, y, ".", color=DATA_COLOUR, markersize=5 if n < 200 else 3 if exponential else 1.5)
    ax.set(xlabel=expected, ylabel="Observed", aspect="auto" if exponential else "equal")
    ax.set_title(plain(title))
    ax.legend(frameon=False, loc="upper left")
    return ax


def return_level_plot(curve: ReturnCurve, ax: Axes | None) -> Axes:
    """A power law is a straight line when both axes are logarithmic."""
    ax, levels = get_axes(ax), curve.levels
    ax.fill_between(
        levels.index, levels["lower"], levels["upper"], color=BAND_COLOUR, label="interval"
    )
    ax.plot(levels.index, levels["level"], color=ACCENT_COLOUR, label="fit")
    ax.plot(
        curve.points.index, curve.points, ".", color=DATA_COLOUR, markersize=4, label="observed"
    )
    ax.set(xscale="log", xlabel=f"Return period, {curve.unit}", ylabel="Return level")
    if curve.is_power_law and (levels["level"] > 0).all():
        ax.set_yscale("log")
    ax.set_title("" if curve.group is None else plain(curve.group))
    ax.legend(frameon=False)
    return ax


def backtest_plot(table: pd.DataFrame, beyond: float, ax: Axes | None) -> Axes:
    """The bars show where 95% of ratios fall if forecasts are right and rows independent."""
    named = len(table) <= _MOST_LABELS
    ax = get_axes(ax, (6.4, max(2.6, 1.4 + 0.2 * len(table)) if named else 4.8))
    height = np.arange(len(table))[::-1]
    expected = beyond * table["rows"]
    low, high = stats.binom.interval(0.95, table["rows"], beyond) / expected.to_numpy()
    ax.barh(height, high - low, 0.7, low, color=BAND_COLOUR, label="95% of independent rows")
    ax.axvline(1, color=GUIDE_COLOUR, linewidth=0.8)
    ax.plot(table["ratio"], height, "o", color=DATA_COLOUR, markersize=4 if named else 2)
    shown = slice(None if named else 0)
    ax.set_yticks(height[shown], [plain(x) for x in table.index[shown]], fontsize="small")
    ax.set(xlabel="Violations over the number expected", ylabel=plain(table.index.name))
    ax.set_xlim(0, 1.05 * max(2, table["ratio"].max(), high.max()))
    ax.legend(frameon=False, loc="lower right", bbox_to_anchor=(1, 1))
    return ax


def index_plot(table: pd.DataFrame, ax: Axes | None) -> Axes:
    """The guide marks an index of 1, from which the mean is infinite."""
    ax = caterpillar(table, ax, 1.0 if table["upper"].max() > 1 else None)
    ax.set_xlabel("Tail index")
    return ax


def stability_plot(table: pd.DataFrame, n_rows: int, n_used: int, ax: Axes | None) -> Axes:
    ax = get_axes(ax)
    share = table["exceedances"] / n_rows
    ax.fill_between(share, table["lower"], table["upper"], color=BAND_COLOUR, label="interval")
    ax.plot(share, table["tail_index"], "-o", color=DATA_COLOUR, markersize=3)
    ax.axvline(n_used / n_rows, color=ACCENT_COLOUR, linewidth=1, label="this fit")
    ax.set(
        xscale="log",
        xlabel="Share of rows beyond the threshold",
        ylabel="Tail index of a typical group",
    )
    ax.xaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), minor_formatter=NullFormatter())
    ax.xaxis.set_major_formatter(PercentFormatter(1, decimals=1))
    ax.legend(frameon=False)
    return ax


def cross_validation_plot(table: pd.DataFrame, ax: Axes | None) -> Axes:
    """Points above the diagonal are groups that the mixed model fits better."""
    ax = get_axes(ax, (4.8, 4.6))
    styles = (
        ("direct", "each group alone", "o", DATA_COLOUR),
        ("fixed", "fixed effects", "x", ACCENT_COLOUR),
    )
    for method, label, marker, colour in styles:
        ax.plot(
            table["mixed"],
            table[method],
            marker,
            color=colour,
            markersize=4,
            alpha=0.7,
            label=label,
        )
    ends = [table.min(axis=None), table.max(axis=None)]
    ax.plot(ends, ends, color=GUIDE_COLOUR, linewidth=0.8)
    ax.locator_params(nbins=5)
    ax.set(
        xlabel="Discrepancy of the mixed model",
        ylabel="Discrepancy of the comparator",
        aspect="equal",
    )
    ax.legend(frameon=False, loc="lower right")
    return ax

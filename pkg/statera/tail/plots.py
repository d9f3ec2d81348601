"""Plots of tail regression."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.ticker import LogLocator, NullFormatter, PercentFormatter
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
from statera.mixed.plots import caterpillar

_MOST_POINTS = 2_000


def qq_plot(uniform: FloatArray, alpha: float, group: object, ax: Any) -> Any:
    """The k-th of n uniform values has a Beta(k, n + 1 - k) law, which gives the band."""
    ax, n = get_axes(ax, (4.8, 4.6)), len(uniform)
    k = np.unique(np.linspace(1, n, min(n, _MOST_POINTS)).round().astype(int))
    low, high = (special.betaincinv(k, n + 1 - k, p) for p in (alpha / 2, 1 - alpha / 2))
    ax.fill_between(
        k / (n + 1), low, high, color=BAND_COLOUR, label=f"{1 - alpha:.0%} pointwise band"
    )
    ax.plot([0, 1], [0, 1], color=GUIDE_COLOUR, linewidth=0.8)
    size = 5 if n < 200 else 1.5
    ax.plot(k / (n + 1), np.sort(uniform)[k - 1], ".", color=DATA_COLOUR, markersize=size)
    ax.set(xlabel="Uniform quantile", ylabel="Fitted chance of a larger excess", aspect="equal")
    ax.set_title(f"{n:,} exceedances" + ("" if group is None else f" of {plain(group)}"))
    ax.legend(frameon=False, loc="upper left")
    return ax


def index_plot(table: pd.DataFrame, ax: Any) -> Any:
    """The guide marks an index of 1, from which the mean is infinite."""
    ax = caterpillar(table, ax, 1.0 if table["upper"].max() > 1 else None)
    ax.set_xlabel("Tail index")
    return ax


def stability_plot(table: pd.DataFrame, n_rows: int, n_used: int, ax: Any) -> Any:
    ax, share = get_axes(ax), table["exceedances"] / n_rows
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


def cross_validation_plot(table: pd.DataFrame, ax: Any) -> Any:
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

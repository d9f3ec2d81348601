"""The plots of a change-point analysis."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

from statera._core.plotting import (
    ACCENT_COLOUR,
    BAND_COLOUR,
    DATA_COLOUR,
    GUIDE_COLOUR,
    get_axes,
    plain,
)
from statera._core.types import FloatArray, IntArray
from statera.changepoint.inputs import Record

_MOST_LABELS = 12
_INCHES_PER_ENTRY = 1.05


def _time_axis(ax: Axes, times: pd.Index) -> np.ndarray:
    """Dates and rising numbers are the axis; other labels go on ticks at their rows."""
    times = times.to_timestamp() if isinstance(times, pd.PeriodIndex) else times
    if isinstance(times, pd.DatetimeIndex):
        locator = AutoDateLocator(minticks=3, maxticks=6)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
        return times.tz_localize(None).to_numpy("datetime64[us]")
    if times.dtype.kind in "iuf" and times.is_monotonic_increasing:
        return times.to_numpy(float)
    ticks = np.unique(np.linspace(0, len(times) - 1, 4).round().astype(int))
    ax.set_xticks(ticks, [plain(label) for label in times[ticks]])
    return np.arange(len(times), dtype=float)


def _legend(ax: Axes) -> None:
    """Above the axes, with each label once, in as many columns as fit."""
    handles, labels = ax.get_legend_handles_labels()
    entries = dict(zip(labels, handles, strict=True))
    inches = ax.get_window_extent().width / ax.figure.dpi
    ax.legend(
        entries.values(),
        entries,
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=int(np.clip(inches / _INCHES_PER_ENTRY, 1, len(entries))),
        frameon=False,
        fontsize="small",
        borderaxespad=0.1,
        columnspacing=0.8,
        handlelength=1.0,
    )


def plot_station(
    ax: Axes | None,
    times: pd.Index,
    contrast: FloatArray,
    levels: FloatArray,
    breaks: pd.DataFrame,
    name: str,
) -> Axes:
    """See `Homogenised.plot`."""
    ax = get_axes(ax, (8.0, 3.4))
    x = _time_axis(ax, times)
    ax.plot(x, contrast, color=DATA_COLOUR, lw=0.9 if len(x) < 400 else 0.4, label="Difference")
    levels = np.where(np.isnan(contrast), np.nan, levels)
    ax.plot(x, levels, color=ACCENT_COLOUR, lw=2, drawstyle="steps-mid", label="Fitted level")
    for lower, upper in breaks[["lower", "upper"]].to_numpy():
        ax.axvspan(x[lower - 1], x[upper], color=BAND_COLOUR, lw=0, zorder=0, label="95% interval")
    _legend(ax)
    ax.set(xlabel=plain(times.name or "Time"), ylabel=plain(name))
    ax.margins(x=0.01)
    return ax


def plot_changes(
    ax: Axes | None,
    record: Record,
    fitted: pd.DataFrame,
    positions: IntArray,
    local_positions: IntArray,
    intervals: tuple[pd.DataFrame, float] | None,
) -> Axes:
    """See `ChangePoints.plot`. `intervals` holds their table and their alpha."""
    ax = get_axes(ax, (8.0, 3.8))
    x = _time_axis(ax, record.times)
    between = x[:-1] + (x[1:] - x[:-1]) / 2  # a change after row r is at between[r - 1]
    observed = pd.DataFrame(record.values[:, record.used])
    fitted = pd.DataFrame(fitted.to_numpy()[:, record.used]).where(observed.notna())
    name = "Sites' mean" if len(record.used) > 1 else "Series"
    width = 0.9 if len(x) < 400 else 0.5
    ax.plot(x, observed.mean(axis=1), color=DATA_COLOUR, lw=width, label=name)
    level = fitted.mean(axis=1).to_numpy()
    for start, end in zip([0, *positions], [*positions, len(x)], strict=True):
        ax.plot(x[start:end], level[start:end], color=ACCENT_COLOUR, lw=2, label="Fitted mean")
    for row in positions:
        ax.axvline(between[row - 1], color="black", lw=1.2, label="Change")
    if len(local_positions):
        at = between[local_positions - 1]
        foot = ax.get_xaxis_transform()
        ax.plot(
            at, np.full(len(at), 0.03), "^", c=GUIDE_COLOUR, transform=foot, label="Local change"
        )
    if intervals is not None:
        label = f"{100 * (1 - intervals[1]):g}% interval"
        for lower, upper in intervals[0][["lower", "upper"]].to_numpy():
            ax.axvspan(x[lower - 1], x[upper], color=BAND_COLOUR, lw=0, zorder=0, label=label)
    _legend(ax)
    ax.set(xlabel=plain(record.times.name or "Time"), ylabel="Value")
    ax.margins(x=0.01)
    return ax


def _shifts(ax: Axes, x: np.ndarray, y: np.ndarray, shifts: FloatArray) -> None:
    largest = np.abs(shifts).max()
    style = {
        "cmap": "RdBu_r",
        "vmin": -largest,
        "vmax": largest,
        "edgecolors": "black",
        "zorder": 3,
    }
    marks = ax.scatter(x, y, 70, shifts, linewidths=0.6, **style)
    ax.figure.colorbar(marks, ax=ax, label="Relative shift", shrink=0.8)


def plot_map(ax: Axes | None, record: Record, changes: pd.DataFrame, metric: str) -> Axes:
    """See `ChangePoints.plot_map`."""
    ax = get_axes(ax, (6.8, 5.0))
    changes = changes.iloc[np.argsort(-changes["shift"].abs().to_numpy(), kind="stable")]
    members = [record.sites.get_indexer(sites) for sites in changes["sites"]]
    sites = np.concatenate([np.zeros(0, np.int64), *members])
    change = np.repeat(np.arange(len(members)), [len(each) for each in members])
    shifts = changes["shift"].to_numpy()
    ax.set_title(f"{len(changes) or 'No'} local change{'s' * (len(changes) != 1)}", loc="left")
    if not record.spatial:
        x = _time_axis(ax, record.times)
        rows = changes["position"].to_numpy()
        for site in record.used:
            ax.plot(x[[0, -1]], [site, site], color=BAND_COLOUR)
        ax.set_yticks(record.used, [plain(label) for label in record.sites[record.used]])
        ax.set_xlabel(plain(record.times.name or "Time"))
        if len(changes):
            _shifts(ax, x[rows[change] - 1], sites, shifts[change])
        return ax
    ax.scatter(
        record.coords[record.used, 0],
        record.coords[record.used, 1],
        s=14,
        color=GUIDE_COLOUR,
        linewidths=0,
    )
    if len(changes):
        sites, first = np.unique(sites, return_index=True)
        _shifts(ax, record.coords[sites, 0], record.coords[sites, 1], shifts[change[first]])
    times = record.times if isinstance(record.times, pd.MultiIndex) else record.times.astype(str)
    numbered = record.times.equals(pd.RangeIndex(len(times)))
    for group, row in zip(members[:_MOST_LABELS], changes["position"], strict=False):
        text = f"after row {row:,}" if numbered else plain(times[row - 1])
        box = {"boxstyle": "round,pad=0.15", "facecolor": "white", "alpha": 0.75, "linewidth": 0}
        centre = record.coords[group].mean(axis=0)
        ax.annotate(text, centre, (0, 8), textcoords="offset points", ha="center", size=8, bbox=box)
    is_degrees = metric == "geodesic"
    ax.set(xlabel="Longitude" if is_degrees else "x", ylabel="Latitude" if is_degrees else "y")
    stretch = np.cos(np.radians(record.coords[record.used, 1].mean())) if is_degrees else 1.0
    ax.set_aspect(1 / max(stretch, 0.1), adjustable="datalim")
    ax.margins(0.15)
    return ax

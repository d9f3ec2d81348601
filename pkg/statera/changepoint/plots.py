"""The plot of a change-point analysis."""

from typing import Any

import numpy as np
import pandas as pd

from statera._core.plotting import (
    ACCENT_COLOUR,
    BAND_COLOUR,
    DATA_COLOUR,
    GUIDE_COLOUR,
    get_axes,
    plain,
)
from statera.changepoint.results import ChangePoints


def _time_axis(ax: Any, times: pd.Index) -> np.ndarray:
    """Dates and rising numbers are the axis; other labels go on ticks at their rows."""
    times = times.to_timestamp() if isinstance(times, pd.PeriodIndex) else times
    if isinstance(times, pd.DatetimeIndex):
        return times.tz_localize(None).to_numpy("datetime64[us]")
    if times.dtype.kind in "iuf" and times.is_monotonic_increasing:
        return times.to_numpy(float)
    ticks = np.unique(np.linspace(0, len(times) - 1, 7).round().astype(int))
    ax.set_xticks(ticks, [plain(label) for label in times[ticks]])
    return np.arange(len(times), dtype=float)


def plot_changes(fit: ChangePoints, ax: Any, alpha: float | None) -> Any:
    """See `ChangePoints.plot`."""
    intervals = None if alpha is None else fit.conf_int(alpha)
    ax, record = get_axes(ax, (8.0, 3.8)), fit._record
    x = _time_axis(ax, record.times)
    between = x[:-1] + (x[1:] - x[:-1]) / 2  # a change after row r is at between[r - 1]
    observed = pd.DataFrame(record.values[:, record.used])
    fitted = pd.DataFrame(fit.fittedvalues.to_numpy()[:, record.used]).where(observed.notna())
    width = 0.9 if len(x) < 400 else 0.5
    ax.plot(x, observed.mean(axis=1), color=DATA_COLOUR, lw=width, label="Average over sites")
    level = fitted.mean(axis=1).to_numpy()
    for start, end in zip(fit.segments["start"], fit.segments["end"], strict=True):
        ax.plot(x[start:end], level[start:end], color=ACCENT_COLOUR, lw=2, label="Fitted mean")
    for row in fit.positions:
        ax.axvline(between[row - 1], color="black", lw=1.2, label="Change")
    for row in [] if fit.mdl_positions is None else np.setdiff1d(fit.mdl_positions, fit.positions):
        ax.axvline(between[row - 1], color=GUIDE_COLOUR, lw=1, ls=":", label='Only under "mdl"')
    if intervals is not None and alpha is not None:
        label = f"{100 * (1 - alpha):g}% interval"
        for lower, upper in zip(intervals["lower"], intervals["upper"], strict=True):
            ax.axvspan(x[lower - 1], x[upper], color=BAND_COLOUR, lw=0, zorder=0, label=label)
    handles, labels = ax.get_legend_handles_labels()
    entries = dict(zip(labels, handles, strict=True))
    ax.legend(
        entries.values(),
        entries,
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=len(entries),
        frameon=False,
        fontsize="small",
    )
    ax.set(xlabel=plain(record.times.name or "Time"), ylabel="Value")
    ax.margins(x=0.01)
    return ax

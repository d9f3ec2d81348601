"""Correlograms and heat maps."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import MaxNLocator

from statera._core.plotting import (
    ACCENT_COLOUR,
    BAND_COLOUR,
    DATA_COLOUR,
    GUIDE_COLOUR,
    get_axes,
    plain,
)


def _finish(ax: Axes, label: str) -> Axes:
    ax.set(xlabel="Lag (periods)", ylabel=label)
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
    ax.legend(frameon=False, loc="upper right", fontsize="small")
    return ax


def plot_correlogram(
    values: pd.Series,
    bounds: pd.Series,
    level: float,
    label: str,
    ax: Axes | None,
    two_sided: bool = False,
) -> Axes:
    """Spikes by lag, over the band that a true value of zero allows."""
    ax = get_axes(ax)
    lags = values.index.to_numpy()
    steps = np.repeat(lags, 2) + np.tile([-0.5, 0.5], len(lags))
    heights = np.repeat((bounds.clip(upper=1) if two_sided else bounds).to_numpy(), 2)
    ax.fill_between(steps, heights, -heights * two_sided, color=BAND_COLOUR, alpha=0.6, linewidth=0)
    style: dict[str, Any] = {"linestyle": "--", "color": ACCENT_COLOUR, "linewidth": 1}
    ax.plot(steps, heights, label=f"{100 * (1 - level):g}% bound", **style)
    ax.vlines(lags, 0, values, color=DATA_COLOUR)
    ax.plot(lags, values, "o", color=DATA_COLOUR, markersize=4)
    if two_sided:
        ax.plot(steps, -heights, **style)
        ax.axhline(0, color=GUIDE_COLOUR, linewidth=0.8)
    low, high = ax.get_ylim()
    ax.set_ylim(low * two_sided, high + 0.15 * (high - low * two_sided))  # room for the legend
    return _finish(ax, label)


def plot_signed(values: pd.Series, ends: pd.DataFrame, level: float, ax: Axes | None) -> Axes:
    """Points by lag, each with its interval."""
    ax = get_axes(ax)
    name = f"{100 * (1 - level):g}% interval"
    ax.axhline(0, color=GUIDE_COLOUR, linewidth=0.8)
    ax.vlines(values.index, ends["lower"], ends["upper"], BAND_COLOUR, linewidth=4, label=name)
    ax.plot(values.index, values, "o", color=DATA_COLOUR, markersize=4)
    low, high = ax.get_ylim()
    ax.set_ylim(low, high + 0.15 * (high - low))  # room for the legend
    return _finish(ax, "Signed autocorrelation")


def _name_ticks(axis: Axis, labels: pd.Index, **style: Any) -> None:
    """As many labels as the axis has room for."""
    room = max(1, 2 * axis.get_tick_space())  # matplotlib allows two lines of text for each tick
    at = np.arange(0, len(labels), -(-len(labels) // room))
    axis.set_ticks(at, [plain(label) for label in labels[at]], fontsize="small", **style)


def plot_gamma(gamma: pd.DataFrame, lag: int, ax: Axes | None) -> Axes:
    """A covariance matrix, on colours centred at zero."""
    ax = get_axes(ax, (6.2, 5.0))
    values = np.ma.masked_invalid(gamma.to_numpy())
    largest = np.abs(values).max()
    image = ax.imshow(values, cmap="RdBu_r", vmin=-largest, vmax=largest)
    ax.figure.colorbar(image, ax=ax, label="Covariance of log rates")
    _name_ticks(ax.xaxis, gamma.columns, rotation=45, ha="right")
    _name_ticks(ax.yaxis, gamma.index)
    ax.set(xlabel=f"Bin in period t{lag:+}", ylabel="Bin in period t", title=rf"$\Gamma_{{{lag}}}$")
    return ax


def plot_groups(acf: pd.DataFrame, bounds: pd.DataFrame, ax: Axes | None) -> Axes:
    """Autocorrelations of groups by lags."""
    ax = get_axes(ax)
    extent = (0.5, len(acf) + 0.5, acf.shape[1] - 0.5, -0.5)
    top = min(1.0, acf.max().max())
    image = ax.imshow(acf.T, cmap="Blues", vmin=0, vmax=top, aspect="auto", extent=extent)
    ax.figure.colorbar(image, ax=ax, label="Autocorrelation\n(dot: above the bound)")
    lag, group = np.nonzero((acf > bounds).to_numpy())
    ax.plot(lag + 1, group, ".", color=ACCENT_COLOUR, markersize=4)
    _name_ticks(ax.yaxis, acf.columns)
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
    ax.set(xlabel="Lag (periods)", ylabel=plain(acf.columns.name))
    return ax

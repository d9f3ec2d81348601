"""Correlograms and heat maps."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.ticker import MaxNLocator

from statera._core.plotting import ACCENT_COLOUR, BAND_COLOUR, DATA_COLOUR, get_axes, plain


def plot_correlogram(
    values: pd.Series, bounds: pd.Series, level: float, label: str, ax: Any
) -> Any:
    """Spikes by lag, over the band that independence allows."""
    ax = get_axes(ax)
    lags = values.index.to_numpy()
    steps = np.repeat(lags, 2) + np.tile([-0.5, 0.5], len(lags))
    heights = np.repeat(bounds.to_numpy(), 2)
    ax.fill_between(steps, heights, color=BAND_COLOUR, alpha=0.6, linewidth=0)
    ax.plot(
        steps,
        heights,
        "--",
        color=ACCENT_COLOUR,
        linewidth=1,
        label=f"{100 * (1 - level):g}% bound",
    )
    ax.vlines(lags, 0, values, color=DATA_COLOUR)
    ax.plot(lags, values, "o", color=DATA_COLOUR, markersize=4)
    ax.set(xlabel="Lag (periods)", ylabel=label, ylim=(0, 1.15 * ax.get_ylim()[1]))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend(frameon=False, loc="upper right")
    return ax


def _name_ticks(axis: Any, labels: pd.Index, **style: Any) -> None:
    at = np.arange(0, len(labels), 1 + len(labels) // 25)
    axis.set_ticks(at, [plain(label) for label in labels[at]], **style)


def plot_gamma(gamma: pd.DataFrame, lag: int, ax: Any) -> Any:
    """A covariance matrix, on colours centred at zero."""
    ax = get_axes(ax, (6.2, 5.0))
    values = np.ma.masked_invalid(gamma.to_numpy())
    reach = np.abs(values).max()
    image = ax.imshow(values, cmap="RdBu_r", vmin=-reach, vmax=reach)
    ax.figure.colorbar(image, ax=ax, label="Covariance of log intensities")
    _name_ticks(ax.xaxis, gamma.columns, rotation=45, ha="right")
    _name_ticks(ax.yaxis, gamma.index)
    ax.set(xlabel=f"Bin in period t{lag:+}", ylabel="Bin in period t", title=rf"$\Gamma_{{{lag}}}$")
    return ax


def plot_groups(acf: pd.DataFrame, bounds: pd.DataFrame, ax: Any) -> Any:
    """Autocorrelations of groups by lags."""
    ax = get_axes(ax)
    extent = (0.5, len(acf) + 0.5, acf.shape[1] - 0.5, -0.5)
    top = min(1.0, acf.max().max())
    image = ax.imshow(acf.T, cmap="Blues", vmin=0, vmax=top, aspect="auto", extent=extent)
    ax.figure.colorbar(image, ax=ax, label="Autocorrelation (dot: above the bound)")
    lag, group = np.nonzero((acf > bounds).to_numpy())
    ax.plot(lag + 1, group, ".", color=ACCENT_COLOUR, markersize=4)
    _name_ticks(ax.yaxis, acf.columns)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="Lag (periods)", ylabel=plain(acf.columns.name))
    return ax

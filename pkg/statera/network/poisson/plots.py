"""Plots of PNAR fits, tests and order selection."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from scipy import sparse, special

from statera._core.arguments import check_int
from statera._core.plotting import (
    ACCENT_COLOUR,
    BAND_COLOUR,
    DATA_COLOUR,
    GUIDE_COLOUR,
    get_axes,
    plain,
)
from statera._core.types import FloatArray
from statera._inputs.times import label_times
from statera.network.graph.matching import node_position
from statera.network.plots import label_dates
from statera.network.poisson.diagnostics import residual_correlations
from statera.network.poisson.fit.fitting import Fitted


def fitted(fit: Fitted, node: Hashable, ax: Axes | None) -> Axes:
    """Observed and fitted counts over time."""
    means = pd.DataFrame(fit.means())
    counts = pd.DataFrame(fit.response).where(means.notna())
    if node is not None:
        at = [node_position(node, fit.data.network.nodes)]
        means = means[at]
        counts = counts[at]
    times = label_times(fit.data.times, "y", "UTC")[fit.skip :]
    times = times.to_timestamp() if isinstance(times, pd.PeriodIndex) else times
    if times.dtype.kind not in "iufM":
        times = pd.RangeIndex(fit.skip, fit.skip + len(times))
    ax = get_axes(ax, (7.5, 3.8))
    ax.plot(times, counts.sum(axis=1, min_count=1), ".", color=DATA_COLOUR, ms=4, label="observed")
    ax.plot(times, means.sum(axis=1, min_count=1), color=ACCENT_COLOUR, lw=1.1, label="fitted")
    where = "all nodes" if node is None else plain(node)
    ax.set(xlabel=plain(times.name or "Time"), ylabel="Count", title=f"PNAR({fit.spec.p}), {where}")
    if times.dtype.kind == "M":
        label_dates(ax)
    ax.set_ylim(top=1.15 * ax.get_ylim()[1])
    ax.legend(frameon=False, ncols=2, loc="upper center", fontsize="small", columnspacing=0.8)
    return ax


def residuals(
    pearson: FloatArray, weights: sparse.csr_array, max_lag: int | None, ax: Axes | None
) -> Axes:
    """Residual correlations by lag."""
    most = min(len(pearson) - 1, 1000)
    max_lag = min(12, most) if max_lag is None else check_int(max_lag, "max_lag", 1, limit=most)
    table = residual_correlations(pearson, weights, max_lag)
    ax = get_axes(ax)
    lags = table.index[1:]
    for name, shift, colour in (("own", -0.2, DATA_COLOUR), ("neighbours", 0.2, ACCENT_COLOUR)):
        shown = table[name][int(name == "own") :]
        half = 1.96 * table[f"{name}_se"][1:]
        ax.bar(shown.index + shift, shown, 0.24, color=colour, label=name, zorder=2)
        label = None if name == "own" else "95% band"
        ax.bar(lags + shift, 2 * half, 0.4, -half, color=BAND_COLOUR, label=label, zorder=1)
    ax.axhline(0, color=GUIDE_COLOUR, lw=0.8)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="Lag", ylabel="Correlation", title="Pearson residuals")
    ax.legend(frameon=False)
    return ax


def pit(density: pd.Series, ax: Axes | None) -> Axes:
    """The PIT histogram against the flat one of a true model."""
    ax = get_axes(ax)
    ax.bar(density.index, density, 1 / len(density), color=BAND_COLOUR, edgecolor=DATA_COLOUR)
    ax.axhline(1, color=ACCENT_COLOUR, ls="--", label="true model")
    ax.set(xlabel="Probability integral transform", ylabel="Density", title="Calibration")
    ax.set(xlim=(0, 1), ylim=(0, 1.2 * density.max()))
    ax.legend(frameon=False, loc="upper center")
    return ax


def profile(
    curve: pd.Series,
    stepped: bool,
    supremum: tuple[float, float],
    replicates: FloatArray,
    title: str,
    ax: Axes | None,
) -> Axes:
    """The score statistic over gamma, with the bootstrap's critical value."""
    ax = get_axes(ax)
    ax.plot(curve, color=DATA_COLOUR, drawstyle="steps-post" if stepped else "default", label="LM")
    ax.plot(*supremum, "o", color=ACCENT_COLOUR, label="supremum")
    if len(replicates):
        critical = np.quantile(replicates, 0.95)
        ax.axhline(critical, color=GUIDE_COLOUR, ls="--", label="5% level")
    ax.set(xlabel=r"$\gamma$", ylabel="Score statistic", title=title)
    ax.set_ylim(0, 1.35 * ax.get_ylim()[1])
    ax.legend(frameon=False, ncols=2, loc="upper center", fontsize="small", columnspacing=0.8)
    return ax


def chi_square(statistic: float, df: int, title: str, ax: Axes | None) -> Axes:
    """The statistic on the upper tail of its null distribution."""
    ax = get_axes(ax)
    values = np.linspace(0, max(8.0, 1.2 * statistic), 200)
    ax.semilogy(values, special.chdtrc(df, values), color=DATA_COLOUR, label="chi-square")
    ax.axvline(statistic, color=ACCENT_COLOUR, label="observed")
    ax.axhline(0.05, color=GUIDE_COLOUR, ls="--", label="5%")
    ax.set(xlabel="Score statistic", ylabel="Chance of a larger one", title=title)
    ax.legend(fontsize="small")
    return ax


def criteria(table: pd.DataFrame, chosen: str, p: int, ax: Axes | None) -> Axes:
    """Criteria by order. The scale is linear near the minimum and logarithmic beyond."""
    ax = get_axes(ax)
    excess = table - table.min()
    ax.plot(excess[chosen], "o-", color=DATA_COLOUR, label=chosen.upper(), zorder=3)
    for name, style in zip(table.columns.drop(chosen), ("--", ":"), strict=True):
        ax.plot(excess[name], style, color=GUIDE_COLOUR, label=name.upper())
    ax.plot(p, excess.loc[p, chosen], "o", ms=12, mfc="none", mec=ACCENT_COLOUR, mew=1.5)
    ax.set_yscale("symlog", linthresh=10)
    ax.set_ylim(-1.5, 1.5 * max(10, excess.max().max()))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="Order p", ylabel="Excess over the least value")
    ax.set_title(f"{chosen.upper()} chooses p = {p}")
    ax.legend(frameon=False)
    return ax

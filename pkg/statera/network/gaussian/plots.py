"""Plots of GNAR fits, order searches and node relevance."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from statera._core.plotting import (
    ACCENT_COLOUR,
    BAND_COLOUR,
    DATA_COLOUR,
    GUIDE_COLOUR,
    get_axes,
    plain,
)

_MOST_TICKS = 40
_MOST_LABELLED = 6  # numbers of lags; with more, their stages would run into each other


def coefficients(params: pd.Series, bounds: pd.DataFrame, ax: Axes | None) -> Axes:
    """Estimates with intervals; the nodes' own coefficients of one term share a row."""
    rows = params.index.str.replace(r"^([^ ]+)node\d+$", r"\1, by node", regex=True)
    codes, names = pd.factorize(rows)
    pooled = rows == params.index
    ax = get_axes(ax, (6.4, min(1.6 + 0.32 * len(names), 14)))
    bounds = bounds[pooled]
    ax.axvline(0, color=GUIDE_COLOUR, lw=0.8)
    ax.hlines(codes[pooled], bounds["lower"], bounds["upper"], color=DATA_COLOUR)
    ax.plot(params[pooled], codes[pooled], "o", color=DATA_COLOUR, ms=5)
    ax.plot(params[~pooled], codes[~pooled], "|", color=DATA_COLOUR, ms=10, alpha=0.6)
    ax.set_yticks(range(len(names)), map(plain, names))
    ax.set(ylim=(len(names) - 0.5, -0.5), xlabel="Estimate and 95% interval")
    return ax


def selection(table: pd.DataFrame, criterion: str, ax: Axes | None) -> Axes:
    """Every candidate, with the best for each number of lags labelled by its stages."""
    ax = get_axes(ax)
    best = table.drop_duplicates("lags").sort_values("lags")
    ax.plot(table["lags"], table[criterion], "_", color=GUIDE_COLOUR, ms=12, alpha=0.5)
    ax.plot(best["lags"], best[criterion], "o-", color=DATA_COLOUR)
    ax.plot(table["lags"].iloc[0], table[criterion].iloc[0], "o", color=ACCENT_COLOUR, ms=9)
    for stages, lags, value in best[["stages", "lags", criterion]].itertuples(index=False):
        label = ",".join(map(str, stages)) if len(best) <= _MOST_LABELLED else ""
        ax.annotate(label, (lags, value), (0, -15), textcoords="offset points", ha="center")
    ax.margins(0.12)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="Lags, with the best stages", ylabel=criterion.upper())
    return ax


def heat_map(
    table: pd.DataFrame, ax: Axes | None, label: str, across: str, signed: bool = False
) -> Axes:
    """A node-by-node table with a blank diagonal."""
    ax = get_axes(ax, (6.0, 5.0))
    values = np.where(np.eye(len(table), dtype=bool), np.nan, table.to_numpy())
    top = np.nan_to_num(np.abs(values)).max() or 1.0
    scale = {"cmap": "RdBu_r", "vmin": -top} if signed else {"cmap": "viridis", "vmin": 0}
    image = ax.imshow(values, vmax=top, interpolation="nearest", **scale)
    ax.figure.colorbar(image, ax=ax, label=label, shrink=0.85)
    ticks = np.arange(0, len(table), -(-len(table) // _MOST_TICKS))
    names = [plain(name) for name in table.index[ticks]]
    ax.set_xticks(ticks, names, rotation=90, fontsize=8)
    ax.set_yticks(ticks, names, fontsize=8)
    ax.set(xlabel=across, ylabel="Node")
    return ax


def active_nodes(table: pd.DataFrame, ax: Axes | None) -> Axes:
    """Each neighbour's share in the effects on each node."""
    return heat_map(table, ax, "Share of the neighbour effects", "Influencing node")


def node_relevance(values: pd.Series, ax: Axes | None) -> Axes:
    """Nodes in order of relevance."""
    ranked = values.sort_values(kind="stable")
    ranks = np.arange(1, len(values) + 1)
    named = len(values) <= _MOST_TICKS
    ax = get_axes(ax, (6.4, 1.6 + 0.22 * len(values) if named else 4.2))
    ax.plot(ranked.to_numpy(), ranks, "o" if named else ".", color=DATA_COLOUR)
    if named:
        ax.hlines(ranks, 0, ranked.to_numpy(), color=BAND_COLOUR)
        ax.set_yticks(ranks, map(plain, ranked.index))
    ax.set(xlim=(0, 1.04), xlabel="Relevance", ylabel="" if named else "Rank of node")
    return ax

"""Drawing a network, a forecast and its scores."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.ticker import MaxNLocator
from scipy import sparse
from scipy.sparse import csgraph

from statera._core.arguments import check_choice, check_flag
from statera._core.errors import DataWarning, TooLargeError, silenced
from statera._core.plotting import ACCENT_COLOUR, DATA_COLOUR, GUIDE_COLOUR, get_axes, plain
from statera._core.types import FloatArray
from statera._inputs.numbers import as_numbers
from statera._inputs.sites import METRICS, holds_degrees, read_sites
from statera.network.graph.matching import per_node

_MOST_LAID_OUT = 2_000
_MOST_LABELS = 40
_LONGEST_LABEL = 18  # characters, of which two fit side by side above narrow axes
_SWEEPS = 60
_SCORES = {
    "rmse": "Root mean squared error",
    "mae": "Mean absolute error",
    "log_score": "Log score",
    "crps": "CRPS",
    "coverage": "Coverage",
}


def legend_above(ax: Axes) -> None:
    """A legend that covers no data, and is narrow enough for half-width axes."""
    spacing: dict[str, Any] = {"columnspacing": 0.8, "handlelength": 1.5, "handletextpad": 0.4}
    place: dict[str, Any] = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "borderpad": 0}
    ax.legend(frameon=False, ncols=2, fontsize="small", **spacing, **place)


def label_dates(ax: Axes) -> None:
    """Few and short date labels."""
    locator = dates.AutoDateLocator(minticks=2, maxticks=6)
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))


def _layout(distances: sparse.csr_array) -> FloatArray:
    """Classical scaling of the hop counts, refined by stress majorisation."""
    n = distances.shape[0]
    if n > _MOST_LAID_OUT:
        raise TooLargeError(f"A layout takes at most {_MOST_LAID_OUT:,} nodes; pass coords=.")
    links = distances.toarray() > 0
    hops = csgraph.shortest_path(links, directed=False, unweighted=True)
    hops[np.isinf(hops)] = hops[np.isfinite(hops)].max() + 1
    centre = np.eye(n) - 1 / n
    sizes, vectors = np.linalg.eigh(-centre @ hops**2 @ centre / 2)
    points = np.random.default_rng(0).normal(0, 0.05, (n, 2))  # parts nodes that coincide
    points += vectors[:, -2:] * np.sqrt(np.abs(sizes[-2:]))
    pull = np.where(hops > 0, hops, np.inf) ** -2.0
    for _ in range(_SWEEPS if n > 2 else 0):
        gaps = np.hypot(*(axis[:, None] - axis for axis in points.T))
        push = pull * hops / np.maximum(gaps, 1e-9)
        moved = (pull - push) @ points + push.sum(axis=1, keepdims=True) * points
        points = moved / pull.sum(axis=1, keepdims=True)
    return points[:, ::-1]


def draw_network(
    nodes: pd.Index,
    distances: sparse.csr_array,
    directed: bool,
    ax: Axes | None,
    coords: Any,
    values: Any,
    labels: bool | None,
    metric: str | None,
) -> Axes:
    """Nodes and links; arrows point from the influencing node."""
    n = len(nodes)
    aspect = 1.0
    if coords is None:
        points = _layout(distances)
    else:
        if metric is None:
            metric = "geodesic" if holds_degrees(coords) else "euclidean"
        check_choice(metric, "metric", METRICS)
        with silenced(DataWarning):  # a drawing measures no distances
            points = read_sites(coords, metric, nodes, "the nodes", planar=True).points
        if metric == "geodesic":  # a degree of longitude shrinks with the latitude
            middle = (points[:, 1].min() + points[:, 1].max()) / 2
            aspect = 1 / max(np.cos(np.radians(middle)), 0.1)
    ax = get_axes(ax, (5.6, 5.2))
    links = distances.tocoo()
    once = directed | (links.row < links.col)
    start = points[links.col[once]]
    end = points[links.row[once]]
    ax.add_collection(LineCollection(list(np.stack([start, end], 1)), color=GUIDE_COLOUR, lw=0.6))
    if directed and links.nnz:
        arrows: dict[str, Any] = {"angles": "xy", "scale_units": "xy", "scale": 1, "width": 0.001}
        arrows |= {"headwidth": 18, "headlength": 24, "headaxislength": 21, "color": GUIDE_COLOUR}
        ax.quiver(*start.T, *(0.8 * (end - start)).T, **arrows)
    style: dict[str, Any] = {
        "s": np.clip(3000 / n, 4, 110),
        "zorder": 3,
        "edgecolors": "white",
        "linewidths": 0.5,
    }
    if values is None:
        ax.scatter(*points.T, color=DATA_COLOUR, **style)
    else:
        colours = as_numbers(per_node(values, nodes, "values"), "values")
        dots = ax.scatter(points[:, 0], points[:, 1], c=colours, **style)
        ax.figure.colorbar(dots, ax=ax, shrink=0.7, label=plain(getattr(values, "name", "") or ""))
    if n <= _MOST_LABELS if labels is None else check_flag(labels, "labels"):
        for label, point in zip(nodes, points, strict=True):
            ax.annotate(plain(label), point, (6, 6), textcoords="offset points", fontsize=9)
    ax.margins(0.08)
    ax.set_aspect(aspect)
    ax.set_axis_off()
    return ax


def _positions(past: pd.Index, future: pd.Index) -> tuple[Any, Any, str]:
    """Dates or numbers where the forecast continues them, and otherwise steps."""
    if isinstance(future, pd.PeriodIndex):
        past = past.to_timestamp()
        future = future.to_timestamp()
    if isinstance(future, pd.DatetimeIndex):
        return past.tz_localize(None).to_numpy(), future.tz_localize(None).to_numpy(), ""
    if future.dtype.kind == "i" and past.dtype.kind in "iuf" and future.name != "step":
        return past.to_numpy(), future.to_numpy(), plain(future.name or "Time")
    steps = np.arange(1 - len(past), len(future) + 1)
    return steps[: len(past)], steps[len(past) :], "Steps from the last observation"


def draw_forecast(
    past: pd.Series, mean: pd.Series, bands: dict[float, list[pd.Series]], ax: Axes | None
) -> Axes:
    """The latest values and the forecast, with a band for each coverage."""
    before, after, label = _positions(past.index, mean.index)
    ax = get_axes(ax, (7.2, 4.2))
    ax.plot(before, past.to_numpy(), ".-", color=DATA_COLOUR, lw=1, label="Observed")
    ax.plot(after, mean.to_numpy(), ".-", color=ACCENT_COLOUR, label="Forecast")
    for k, (coverage, bounds) in enumerate(sorted(bands.items(), reverse=True)):
        lower, upper = (bound.to_numpy() for bound in bounds)
        name = f"{100 * coverage:g}% interval"
        shade = 0.15 + 0.12 * k
        if len(after) > 1:
            ax.fill_between(after, lower, upper, color=ACCENT_COLOUR, alpha=shade, lw=0, label=name)
        else:
            ax.vlines(after, lower, upper, ACCENT_COLOUR, alpha=shade, lw=8, label=name)
    if after.dtype.kind == "M":
        label_dates(ax)
    ax.set(xlabel=label, ylabel=plain(mean.name))
    legend_above(ax)
    return ax


def draw_scores(
    table: pd.DataFrame, baselines: pd.DataFrame, model: str, score: str, ax: Axes | None
) -> Axes:
    """A score by step, beside those of the baselines."""
    check_choice(score, "score", _SCORES)
    ax = get_axes(ax)
    ax.plot(
        table.index,
        table[score],
        "o-",
        color=ACCENT_COLOUR,
        label=plain(model) if len(model) <= _LONGEST_LABEL else "The model",
        zorder=3,
    )
    styles = {
        "naive": ("Last value", "s:", GUIDE_COLOUR),
        "mean": ("Node's mean", "^--", GUIDE_COLOUR),
        "autoregression": ("Autoregression", "x-", DATA_COLOUR),
        "seasonal_naive": ("One cycle ago", "v-.", GUIDE_COLOUR),
    }
    for name, values in baselines[score].groupby(level="baseline", sort=False):
        label, line, colour = styles[name]
        ax.plot(table.index, values.to_numpy(), line, color=colour, label=label)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.set(xlabel="Steps ahead", ylabel=_SCORES[score])
    legend_above(ax)
    return ax

"""Maps and variograms."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.cm import ScalarMappable
from matplotlib.colors import CenteredNorm
from matplotlib.ticker import MaxNLocator
from scipy.spatial import KDTree

from statera._core.plotting import BAND_COLOUR, DATA_COLOUR, get_axes, plain
from statera._core.types import FloatArray

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CELLS = 100  # along a map's longer side
# Places are left blank beyond both this share of a map's side from every site, and this many
# times the usual distance from a site to its second neighbour.
_FARTHEST, _FARTHEST_SPACINGS = 0.12, 1.5
_MOST_SHOWN_SITES = 1_500


def _colours(signed: bool) -> dict[str, Any]:
    return {"cmap": "RdBu_r", "norm": CenteredNorm()} if signed else {"cmap": "viridis"}


def _finish(ax: "Axes", drawn: Any, names: Sequence[str], title: str, aspect: Any) -> "Axes":
    ax.figure.colorbar(drawn, ax=ax, label=plain(title), shrink=0.8)
    ax.set(xlabel=plain(names[0]), ylabel=plain(names[1]), aspect=aspect)
    long_labels = max(map(abs, ax.get_xlim())) >= 1e4
    ax.xaxis.set_major_locator(MaxNLocator(2 if long_labels else "auto", min_n_ticks=2))
    return ax


def _aspect(sites: FloatArray, metric: str | None) -> Any:
    """A degree of longitude shrinks towards the poles. With no metric, the axes are unrelated."""
    if metric == "geodesic":
        return 1 / max(np.cos(np.radians(sites[:, 1].mean())), 0.1)
    return "auto" if metric is None else 1.0


def surface_map(
    surface: Callable[[FloatArray], FloatArray],
    sites: FloatArray,
    names: Sequence[str],
    title: str,
    metric: str | None,
    signed: bool,
    ax: "Axes | None",
) -> "Axes":
    """Draw a function of places x 2 around the sites. `signed` centres the colours on zero."""
    ax, aspect = get_axes(ax), _aspect(sites, metric)
    low, sides = sites.min(axis=0), np.ptp(sites, axis=0)
    sides = np.where(sides > 0, sides, sides.max() / 10)
    stretch = 1 / sides if metric is None else np.array([1, aspect])
    longer = (sides * stretch).max()
    cells = (_CELLS * sides * stretch / longer).astype(int).clip(10)
    x, y = (low[k] + sides[k] * np.linspace(-0.02, 1.02, cells[k]) for k in (0, 1))
    grid = np.column_stack([each.ravel() for each in np.meshgrid(x, y)])
    tree = KDTree(sites * stretch)
    spacing = np.median(tree.query(tree.data, [min(3, len(sites))])[0])
    near = tree.query(grid * stretch)[0] < max(_FARTHEST * longer, _FARTHEST_SPACINGS * spacing)
    values = np.full(len(grid), np.nan)
    values[near] = surface(grid[near])
    drawn = ax.pcolormesh(x, y, values.reshape(len(y), -1), rasterized=True, **_colours(signed))
    if len(sites) <= _MOST_SHOWN_SITES:
        size = float(np.clip(40 / np.sqrt(len(sites)), 1.5, 5))
        ax.plot(*sites.T, ".", color="black", markersize=size, markeredgewidth=0, alpha=0.6)
    return _finish(ax, drawn, names, title, aspect)


def area_map(
    values: FloatArray,
    sites: FloatArray,
    names: Sequence[str],
    title: str,
    metric: str,
    signed: bool,
    ax: "Axes | None",
) -> "Axes":
    """One coloured disc for each area."""
    ax = get_axes(ax)
    size = float(np.clip(0.05 * ax.bbox.width * ax.bbox.height / len(sites), 2, 150))
    look = {"s": size, "edgecolors": "grey", "linewidths": 0.3, **_colours(signed)}
    discs = ax.scatter(sites[:, 0], sites[:, 1], c=values, **look)
    return _finish(ax, discs, names, title, _aspect(sites, metric))


def shape_map(
    values: FloatArray, shapes: Any, title: str, signed: bool, ax: "Axes | None"
) -> "Axes":
    """Fill the polygons of a GeoSeries, which sets the aspect itself."""
    ax, colours = get_axes(ax), ScalarMappable(**_colours(signed))
    shapes.plot(ax=ax, color=colours.to_rgba(values), edgecolor="grey", linewidth=0.3)
    return _finish(ax, colours, ("", ""), title, ax.get_aspect())


def variogram_plot(table: pd.DataFrame, ax: "Axes | None") -> "Axes":
    """The semivariance by distance, in the band of shuffled residuals."""
    ax, distance = get_axes(ax), table["distance"]
    band: dict[str, Any] = {
        "color": BAND_COLOUR,
        "linewidth": 0,
        "label": "95% if independent",
    }
    ax.fill_between(distance, table["lower"], table["upper"], **band)
    ax.plot(distance, table["semivariance"], "-o", color=DATA_COLOUR, markersize=4)
    top = 1.25 * max(table["semivariance"].max(), table["upper"].median())
    ax.set(xlabel="Distance", ylabel="Semivariance of residuals", xlim=(0, None), ylim=(0, top))
    ax.legend(frameon=False, loc="lower right", fontsize="small", handlelength=1)
    return ax

"""Links between sites that lie near each other."""

from typing import Any

import numpy as np
import pandas as pd

from statera._core.arguments import check_choice, check_float, check_int
from statera._core.errors import InputError, listing
from statera._core.memory import require_memory
from statera._core.tables import as_panel
from statera._core.types import FloatArray, IntArray
from statera.network.links import Links, as_nodes, assemble

_EARTH_KM = 6371.0
_SPHERE_SLACK = 1.02  # a sphere misjudges WGS 84 distances by less than 1% either way
_TIE = 1 + 1e-9


def _on_sphere(points: FloatArray) -> FloatArray:
    if points.shape[1] != 2 or np.abs(points[:, 1]).max() > 90 or np.abs(points[:, 0]).max() > 360:
        raise InputError('With metric="geodesic", coords must be longitude, latitude in degrees.')
    lon, lat = np.radians(points).T
    east, north = np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon)
    return _EARTH_KM * np.column_stack([east, north, np.sin(lat)])


def _lengths(points: FloatArray, a: IntArray, b: IntArray, geodesic: bool) -> FloatArray:
    if not geodesic:
        return np.linalg.norm(points[a] - points[b], axis=1)
    from pyproj import Geod

    return np.asarray(Geod(ellps="WGS84").inv(*points[a].T, *points[b].T)[2]) / 1000


def read_coords(
    coords: Any, nodes: Any, k: int | None, max_distance: float | None, metric: str, directed: bool
) -> Links:
    """Each site is influenced by its `k` nearest sites, within `max_distance`."""
    from scipy.spatial import KDTree

    geodesic = check_choice(metric, "metric", ("euclidean", "geodesic")) == "geodesic"
    if k is None and max_distance is None:
        raise InputError("Say which sites are linked: give k=, max_distance= or both.")
    if (
        geodesic
        and isinstance(coords, pd.DataFrame)
        and str(coords.columns[0])[:3].lower() == "lat"
    ):
        raise InputError("coords has latitude first; put longitude first.")
    points, rows, _, labelled = as_panel(coords, "coords", allow_missing=False)
    n = len(points)
    labels = as_nodes(rows if nodes is None else nodes, n)
    space = _on_sphere(points) if geodesic else points
    tree = KDTree(space)
    most = np.inf if max_distance is None else check_float(max_distance, "max_distance", above=0)
    radius = np.full(n, most)
    if k is not None:
        if check_int(k, "k", minimum=1) >= n:
            raise InputError(f"k is {k}, but each site has only {n - 1} others.")
        require_memory(200.0 * n * k, f"Linking {k:,} neighbours", "Use a smaller k.")
        radius = np.minimum(radius, tree.query(space, [k + 1])[0][:, 0])
    radius *= _SPHERE_SLACK if geodesic else _TIE**2
    counts = tree.query_ball_point(space, radius, return_length=True)
    require_memory(200.0 * counts.sum(), "Linking these sites", "Use a smaller max_distance.")
    target = np.repeat(np.arange(n), counts)
    source = np.concatenate(tree.query_ball_point(space, radius)).astype(np.int64)
    lengths = _lengths(points, np.minimum(source, target), np.maximum(source, target), geodesic)
    same = (lengths == 0) & (source != target)
    if same.any():
        raise InputError(
            f"Sites {listing(labels[np.unique(source[same])])} share their coordinates with "
            "another site, so the distance between them is zero. Merge or move them."
        )
    keep = (source != target) & (lengths <= most * _TIE)
    if k is not None:  # ties for k-th place all stay, so the order of the sites does not matter
        ranked = lengths[np.lexsort((lengths, target))]
        kth = ranked[np.cumsum(counts) - counts + np.minimum(k, counts - 1)]
        keep &= lengths <= kth[target] * _TIE
    distances = assemble(source[keep], target[keep], lengths[keep], "distance", labels, directed)
    named = nodes is not None or (labelled and not isinstance(rows, pd.RangeIndex))
    return Links(distances, labels, directed, named)

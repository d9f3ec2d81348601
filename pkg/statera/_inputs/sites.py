"""Where sites are: coordinates from tables, arrays and points."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from statera._core.errors import InputError, listing, warn
from statera._core.types import FloatArray
from statera._inputs.labels import is_id_name, is_numbered, with_row_labels
from statera._inputs.panels import as_site_table, sites_first
from statera._inputs.queries import warn_if_unordered
from statera._inputs.tables import to_pandas

METRICS = ("euclidean", "geodesic")

_LONGITUDE = {"lon", "long", "lng", "longitude"}
_LATITUDE = {"lat", "latitude"}
_PLANE = ({"x", "easting", "east"}, {"y", "northing", "north"})
_HEIGHT = {"z", "elevation", "elev", "altitude", "alt", "height", "depth"}
# Projections made for a country or a continent (UTM, Albers, Lambert) keep lengths to a few
# percent. Web Mercator exceeds this beyond 18 degrees of latitude, and doubles lengths at 60.
_MOST_DISTORTION = 0.05


class Sites(NamedTuple):
    """One row of `points` per label. `labelled` is False where the rows are only numbered."""

    points: FloatArray
    labels: pd.Index
    labelled: bool


def _word(column: object) -> str:
    return str(column).strip().lower()


def point_columns(data: Any, name: str) -> pd.DataFrame | None:
    """The coordinates of a GeoDataFrame or GeoSeries of points; None for anything else."""
    if not (isinstance(data, pd.DataFrame | pd.Series) and hasattr(data, "geom_type")):
        return None
    points = data.geometry
    if len(odd := points.geom_type[(points.geom_type != "Point") | points.is_empty]):
        raise InputError(
            f"{name} must hold points, but has {len(odd):,} other or empty shape(s), such as "
            f"{odd.iloc[0]}. For areas, pass their .centroid or .representative_point()."
        )
    degrees = points.crs is not None and points.crs.is_geographic
    names = ("lon", "lat") if degrees else ("x", "y")
    return pd.DataFrame(dict(zip(names, (points.x, points.y), strict=True)))


def _warn_of_distortion(points: Any) -> None:
    """`points` is a GeoSeries in a projection, whose units may be far from those on the ground."""
    from pyproj import Proj

    degrees = points.to_crs(points.crs.geodetic_crs)
    factors = Proj(points.crs).get_factors(degrees.x.tolist(), degrees.y.tolist())
    scales = np.array([factors.meridional_scale, factors.parallel_scale])
    scales = scales[np.isfinite(scales)]
    if np.abs(scales - 1).max(initial=0) > _MOST_DISTORTION:
        warn(
            f"coords is in the projection {points.crs.name!r}, in which distances at these sites "
            f"are {scales.min():.2f} to {scales.max():.2f} times those on the ground. Pass "
            'metric="geodesic" and give distances in km, or convert coords with '
            ".to_crs(coords.estimate_utm_crs())."
        )


def _for_metric(coords: Any, metric: str) -> Any:
    """Projected points go back to degrees for the geodesic metric, and are checked otherwise."""
    if not getattr(getattr(coords, "crs", None), "is_projected", False):
        return coords
    if metric == "geodesic":
        return coords.to_crs("EPSG:4326")
    _warn_of_distortion(coords.geometry)
    return coords


def holds_degrees(coords: object) -> bool:
    """Whether the columns' names, or the points' reference system, say longitude and latitude."""
    shapes = point_columns(coords, "coords")
    table = to_pandas(coords, "coords") if shapes is None else shapes
    names = {_word(x) for x in getattr(table, "columns", ())}
    return bool(names & _LONGITUDE and names & _LATITUDE)


def _coordinate_columns(frame: pd.DataFrame, metric: str, planar: bool) -> pd.DataFrame:
    """Where two columns are named as coordinates, the others are not coordinates."""
    if frame.shape[1] <= 2:
        return frame
    degrees = _LONGITUDE, _LATITUDE
    for pair in (degrees, _PLANE) if metric == "geodesic" else (_PLANE, degrees):
        found = [[x for x in frame.columns if _word(x) in names] for names in pair]
        if [len(each) for each in found] == [1, 1]:
            wanted = {*found[0], *found[1]}
            if not planar and metric == "euclidean":
                wanted |= {x for x in frame.columns if _word(x) in _HEIGHT}
            return frame[[x for x in frame.columns if x in wanted]]
    return frame


def _check_degrees(points: FloatArray, columns: pd.Index, metric: str) -> FloatArray:
    """Under the geodesic metric, degrees with longitude first; named columns may be swapped."""
    names = [_word(column) for column in columns]
    swapped = len(names) == 2 and names[0] in _LATITUDE and names[1] in _LONGITUDE
    if metric == "euclidean":
        if _LONGITUDE.intersection(names) and _LATITUDE.intersection(names):
            warn('coords holds degrees, which are taken as planar. Pass metric="geodesic" for km.')
        return points
    wanted = "With the geodesic metric, coords must hold longitude and then latitude"
    if len(names) != 2:
        raise InputError(f"{wanted}, but it has {len(names)} column(s).")
    points = points[:, ::-1].copy() if swapped else points
    longitude, latitude = np.abs(points).max(axis=0)
    if latitude > 90 or longitude > 360:
        hint = "They look swapped" if longitude <= 90 < latitude <= 360 else "They are not degrees"
        raise InputError(
            f"{wanted}, but its columns reach {longitude:g} and {latitude:g} in size. {hint}."
        )
    return points


def _warn_of_ids(points: FloatArray, columns: pd.Index) -> None:
    """A column of whole numbers is suspect if it is named like an id, or if they are all distinct
    beside fractions. On a grid, where all columns are whole, they must count up."""
    whole = (points % 1 == 0).all(axis=0)
    distinct = np.diff(np.sort(points, axis=0), axis=0).all(axis=0)
    counts_up = (np.diff(points, axis=0) > 0).all(axis=0)
    known = np.array([_word(column) in _HEIGHT.union(*_PLANE) for column in columns])
    named = np.array([is_id_name(column) for column in columns])
    stands_out = (counts_up if whole.all() else distinct) & (len(points) > 3)
    if len(odd := columns[whole & ~known & (named | stands_out)]):
        warn(
            f"Column {listing(odd)} of coords looks like an id, but is taken as a coordinate. "
            "If it is an id, make it the index, or pass only the coordinates."
        )


def _maps_sites_to_points(coords: object) -> bool:
    """As networkx's layouts do. Two keys, or keys named as coordinates, are columns instead."""
    if not isinstance(coords, dict) or len(coords) < 3:
        return False
    named = _LONGITUDE.union(_PLANE[0]).intersection(map(_word, coords))
    return not named and all(np.shape(point) == (2,) for point in coords.values())


def read_sites(
    coords: Any,
    metric: str,
    labels: pd.Index | None = None,
    against: str = "the sites",
    planar: bool = False,
) -> Sites:
    """A copy of each site's coordinates, lined up with `labels` if those are given.

    With `planar`, there must be two coordinates. Longitude comes first under the geodesic metric.
    """
    if _maps_sites_to_points(coords):
        coords = pd.DataFrame(list(coords.values()), pd.Index(list(coords), tupleize_cols=False))
    shapes = point_columns(coords, "coords")
    if shapes is not None:
        shapes = point_columns(_for_metric(coords, metric), "coords")
    table = to_pandas(sites_first(coords, labels), "coords") if shapes is None else shapes
    if shapes is not None and isinstance(coords, pd.DataFrame):
        ids = pd.DataFrame(coords).drop(columns=[coords.geometry.name, *shapes], errors="ignore")
        table = pd.concat([ids, shapes], axis=1)
    if isinstance(table, pd.DataFrame):
        table = with_row_labels(table, labels)
        if is_numbered(table.index):
            warn_if_unordered(coords, "coords", "it has no column that names the sites")
        table = table[shapes.columns] if shapes is not None else table
        table = _coordinate_columns(table, metric, planar)
    points, rows, columns, _ = as_site_table(table, "coords", labels, against)
    if planar and len(columns) != 2:
        raise InputError(
            f"coords must have two columns (x and y, or longitude and latitude), not "
            f"{len(columns)}. Site names belong in its index."
        )
    if len(columns) > 2:
        _warn_of_ids(points, columns)
    return Sites(_check_degrees(points.copy(), columns, metric), rows, not is_numbered(rows))

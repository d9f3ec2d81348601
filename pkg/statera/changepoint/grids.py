"""Reading a (time, lat, lon) array as a table of cells."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from statera._core.errors import InputError
from statera._inputs.containers import is_xarray
from statera._inputs.numbers import as_numbers
from statera._inputs.time_axis import time_dimension

_LONGITUDES = ("lon", "longitude", "long", "nav_lon")
_LATITUDES = ("lat", "latitude", "nav_lat")


class Grid(NamedTuple):
    """`table` has a row for each time, and a column for each cell, labelled by its two coordinates.

    `coords` has a row for each cell; it holds longitude and latitude if `in_degrees`. The array
    had time on `time_axis`, and `shape` without it.
    """

    table: pd.DataFrame
    coords: np.ndarray
    in_degrees: bool
    shape: tuple[int, int]
    time_axis: int


def _coordinate(layer: Any, names: tuple[str, ...]) -> np.ndarray | None:
    """Each cell's value of the coordinate that has one of these names."""
    for name in layer.coords:
        if str(name).lower() in names:
            return np.asarray(
                layer[name].broadcast_like(layer).transpose(*layer.dims), float
            ).ravel()
    return None


def read_grid(y: Any) -> Grid | None:
    """None unless y has three dimensions. The cells of a plain array lie one unit apart."""
    if getattr(y, "ndim", None) != 3:
        return None
    labels = [pd.RangeIndex(size) for size in y.shape]
    time_axis = 0
    degrees: list[np.ndarray | None] = [None]
    if is_xarray(y, "DataArray"):
        time = time_dimension(y)
        if time is None and str(y.dims[0]).lower() in (*_LONGITUDES, *_LATITUDES):
            raise InputError(f"y has the dimensions {y.dims}. Put time first, or name it 'time'.")
        time_axis = 0 if time is None else y.dims.index(time)
        y = y.transpose(y.dims[time_axis], ...)
        labels = [y.get_index(dim) for dim in y.dims]
        layer = y.isel({y.dims[0]: 0}, drop=True)
        degrees = [_coordinate(layer, _LONGITUDES), _coordinate(layer, _LATITUDES)]
        y = y.values
    shape = (len(labels[1]), len(labels[2]))
    cells = pd.MultiIndex.from_product(labels[1:])
    values = as_numbers(y.reshape(len(y), len(cells)), "y")
    table = pd.DataFrame(values, labels[0], cells, copy=False)
    known = [each for each in degrees if each is not None]
    if len(known) == 2:
        return Grid(table, np.column_stack(known), True, shape, time_axis)
    axes = [x if x.dtype.kind in "iuf" else np.arange(len(x)) for x in labels[1:]]
    across, up = np.meshgrid(axes[1], axes[0])
    return Grid(
        table, np.column_stack([across.ravel(), up.ravel()]).astype(float), False, shape, time_axis
    )

"""Coordinates in the plane or on the Earth."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from statera._core.arguments import check_choice
from statera._core.errors import InputError
from statera._core.types import FloatArray
from statera._inputs.neighbours import site_tree
from statera._inputs.sites import METRICS, holds_degrees, read_sites


def choose_metric(given: object, names: Sequence[Any], argument: str) -> str:
    """Unless it is given, columns that are named as longitude and latitude are degrees."""
    if given is not None:
        return check_choice(given, argument, METRICS)
    named = len(names) == 2 and holds_degrees(pd.DataFrame(columns=names))
    return "geodesic" if named else "euclidean"


def read_coordinates(given: FloatArray, names: Sequence[Any], metric: str) -> FloatArray:
    """Degrees are checked, and longitude then comes first."""
    if metric == "euclidean":
        return given
    try:
        return read_sites(pd.DataFrame(given, columns=names), metric).points
    except InputError as error:
        raise InputError(f"{error} For planar coordinates, add metric = 'euclidean'.") from None


def in_space(coordinates: FloatArray, metric: str) -> FloatArray:
    """Degrees become kilometres in three dimensions. Distances are then chords of the Earth, for
    which the Matérn is a valid correlation at any smoothness."""
    return coordinates if metric == "euclidean" else np.array(site_tree(coordinates, metric).data)

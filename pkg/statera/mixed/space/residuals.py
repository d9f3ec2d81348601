"""Where a fit's rows lie, for the variogram of its residuals."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from statera._core.errors import InputError
from statera._core.types import FloatArray, IntArray
from statera._inputs.sites import point_columns
from statera._inputs.tables import to_pandas
from statera._inputs.types import Matrix, Table
from statera.mixed.fitted import Fitted
from statera.mixed.formula.columns import read_table
from statera.mixed.inputs import per_row
from statera.mixed.space.places import choose_metric, in_space, read_coordinates
from statera.mixed.terms.distance import Distance
from statera.mixed.terms.spatial import Spatial


def _of_the_model(fitted: Fitted) -> FloatArray:
    for each in fitted.terms():
        term, sites = each.term, each.rows.columns
        if isinstance(term, Spatial) and sites is not None:
            return in_space(term.coordinates, term.metric)[sites[:, 0]]
        if isinstance(term, Distance) and sites is not None:
            return term.sites.positions[sites[:, 0]]
    raise InputError('The fit has no spatial term. Name the coordinates, as in coords=["x", "y"].')


def row_places(
    fitted: Fitted,
    coords: Sequence[str] | Matrix | None,
    metric: str | None,
    source: Table | None,
    rows: IntArray,
) -> FloatArray:
    """Points whose Euclidean distances are those between the rows in use. `source` is the user's
    table, if the fit still has it, and `rows` are the positions in it."""
    if coords is None:
        return _of_the_model(fitted)
    coords = [coords] if isinstance(coords, str) else coords
    own = pd.DataFrame(fitted.raw)
    if isinstance(coords, list | tuple) and all(isinstance(name, str) for name in coords):
        coords = read_table(own if source is None or set(coords) <= set(own) else source, coords)
    shapes = point_columns(coords, "coords")
    table = to_pandas(coords, "coords") if shapes is None else shapes
    if not isinstance(table, pd.DataFrame):
        table = pd.DataFrame(table)
        table = table.set_axis(own.index) if len(table) == len(own) else table
    given = {name: per_row(column, own, "coords") for name, column in table.items()}
    used = pd.DataFrame(given).iloc[rows]
    if used.empty or not np.isfinite(used).all(axis=None):
        raise InputError("coords must give a place for every row that the fit used.")
    metric = choose_metric(metric, list(used.columns), "metric")
    return in_space(read_coordinates(used.to_numpy(), list(used.columns), metric), metric)

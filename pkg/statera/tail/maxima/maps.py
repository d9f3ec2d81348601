"""A map of return levels."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from statera._core.errors import InputError
from statera._core.plotting import plain
from statera._core.types import FloatArray
from statera._inputs.sites import holds_degrees
from statera._inputs.types import Table
from statera.mixed.formula.columns import Columns, Numbers, read_columns, read_series
from statera.mixed.space.plots import area_map, surface_map
from statera.tail.maxima import sites
from statera.tail.maxima.fitted import FittedMaxima
from statera.tail.maxima.tables import Predictions


def _coordinate_names(fitted: FittedMaxima) -> list[str]:
    """The columns of the first field or smooth of two plain columns."""
    for part in fitted.model.parts.values():
        formula = part.design.formula
        for call in formula.calls:
            names = [formula.plain_name(label) for label in call.variables]
            if len(names) == 2 and set(names) <= set(fitted.columns.variables):
                return names
    raise InputError(
        "A map needs coordinates. Put spatial(x, y) or s(x, y) in the formula, or give newdata "
        'and name its columns of coordinates, as in coords=("x", "y").'
    )


def _values(
    fitted: FittedMaxima, columns: Columns, period: float, show: str, alpha: float
) -> FloatArray:
    found = Predictions(fitted, columns, alpha, True)
    if show == "level":  # the bounds would take most of the time
        return found.rows.spread(found.predictive.level(1 / period))
    _, lower, upper = found.rows.spread(found.level(1 / period))
    return {"lower": lower, "upper": upper, "width": upper - lower}[show]


def _places(columns: Columns, names: Sequence[str]) -> FloatArray:
    variables = [columns.variables[name] for name in names]
    numbers = [each.values for each in variables if isinstance(each, Numbers)]
    if len(numbers) != 2:
        raise InputError(f"A map needs two columns of numbers as coordinates, not {list(names)}.")
    return np.column_stack(numbers)


def return_level_map(
    fitted: FittedMaxima,
    period: float,
    newdata: Table | None,
    coords: Sequence[str] | None,
    show: str,
    alpha: float,
    ax: Axes | None,
) -> Axes:
    """See `GevResult.plot_map`."""
    if coords is not None and (newdata is None or isinstance(coords, str)):
        raise InputError('coords= names two columns of newdata, as in coords=("x", "y").')
    names = _coordinate_names(fitted) if coords is None else list(coords)
    metric = "geodesic" if holds_degrees(pd.DataFrame(columns=names)) else "euclidean"
    if metric == "geodesic" and str(names[0]).lower().startswith("lat"):
        names.reverse()
    what = {"level": "", "width": ", interval's width"}.get(show, f", {show} bound")
    title = f"{period:g}-year level{what}"
    if newdata is not None:
        columns = read_columns(*read_series(newdata, [*fitted.column_names(), *names], "newdata"))
        values = _values(fitted, columns, period, show, alpha)
        return area_map(values, _places(columns, names), names, title, metric, False, ax)

    everyone = np.zeros(len(fitted.columns.index), dtype=np.int64)
    usual = sites.typical_rows(fitted, everyone, pd.RangeIndex(1))

    def surface(places: FloatArray) -> FloatArray:
        grid = usual.take(np.zeros(len(places), dtype=np.int64))
        located = {name: Numbers(places[:, k].copy()) for k, name in enumerate(names)}
        return _values(
            fitted, Columns({**grid.variables, **located}, grid.index), period, show, alpha
        )

    gauges = np.unique(_places(fitted.columns, names), axis=0)
    ax = surface_map(surface, gauges, names, title, metric, False, ax)
    if held := sorted(set(usual.variables) - set(names) - sites.only_labels(fitted)):
        named = ", ".join(held) if len(held) <= 2 else "covariates"
        ax.set_title(plain(f"At the mean {named}"), fontsize="medium")
    return ax

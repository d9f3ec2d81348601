"""Newer rows joined to the series of a fit, so that it can forecast without being refitted."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from statera._core.errors import InputError, listing
from statera._core.types import FloatArray, IntArray
from statera._inputs.labels import is_numbered, locate
from statera._inputs.panels import as_panel
from statera._inputs.times import forecast_index, label_times, time_order
from statera.network.series import NetworkSeries, in_order, node_columns

_MOST_SKIPPED = 10_000  # rows between the fit's last and the first of history


def _continued(times: pd.Index, count: int) -> pd.Index | None:
    """The labels and `count` more; None if they follow no pattern."""
    if count == 0:
        return label_times(times, "y", "UTC")
    more = forecast_index(times, count)
    if more.name == "step" != times.name:
        return None
    joined = label_times(times, "y", "UTC").append(more)
    return pd.RangeIndex(len(joined), name=times.name) if is_numbered(joined) else joined


def _unlabelled(series: NetworkSeries, values: FloatArray) -> tuple[IntArray, pd.Index]:
    """The rows follow those of the fit, unless they begin with them."""
    n_times = len(series.times)
    whole = np.array_equal(values[:n_times], series.values, equal_nan=True)
    at = np.arange(len(values)) + (0 if whole else n_times)
    times = _continued(series.times, int(at[-1]) + 1 - n_times)
    return at, pd.RangeIndex(at[-1] + 1) if times is None else times


def _axes(own: pd.Index, rows: pd.Index) -> Iterator[pd.Index]:
    """The fit's times, continued in each way that might hold `rows`."""
    if (longer := _continued(own, len(rows))) is not None:
        yield longer
        with suppress(pd.errors.OutOfBoundsDatetime, OverflowError):
            yield _continued(own, len(rows) + _MOST_SKIPPED)
        return
    # Times without a pattern, such as trading days, take on those of the later rows.
    old, new = (label_times(x, "history", "UTC") for x in (own, rows))
    with suppress(TypeError):
        yield old.append(new[new > old[-1]])


def _labelled(series: NetworkSeries, rows: pd.Index) -> tuple[IntArray, pd.Index]:
    """Where the labels stand among the fit's times and those that continue them; -1 if earlier."""
    for times in (axis for axis in _axes(series.times, rows) if axis.is_unique):
        at = locate(rows, times)
        found = at[np.argmax(at >= 0) :]
        if (found >= 0).all() and (len(found) == len(at) or found[0] == 0):
            return at, times[: at.max() + 1]
    raise InputError(
        f"The rows of history ({listing(rows, 3)}) do not continue those of the fit, which end at "
        f"{series.times[-1]}. Label them alike, or pass only the next rows, without labels."
    )


def extend(series: NetworkSeries, history: Any) -> tuple[NetworkSeries, int]:
    """The series from the fit's first row to the last of `history`, and how many rows the fit had.

    Where both have a row, that of `history` is taken. Rows that neither has are missing.
    """
    if history is None:
        return series, len(series.times)
    panel = as_panel(history, "history", series=series.network.n_nodes == 1)
    order = time_order(panel.rows, "history")
    values = node_columns(panel, series.network.nodes, "history")[order]
    if is_numbered(panel.rows):
        at, times = _unlabelled(series, values)
    else:
        at, times = _labelled(series, in_order(panel.rows, order))
    known = min(len(series.times), len(times))
    joined = np.full((len(times), values.shape[1]), np.nan)
    joined[:known] = series.values[:known]
    joined[at[at >= 0]] = values[at >= 0]
    return NetworkSeries(joined, times, series.network), known


def ahead(times: pd.Index, known: int, steps: int) -> pd.Index:
    """The times after the first `known`, then `steps` more: those that need exogenous values."""
    if known == len(times):
        return forecast_index(times, steps)
    longer = _continued(times, steps)
    return pd.RangeIndex(len(times) - known + steps) if longer is None else longer[known:]

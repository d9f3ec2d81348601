"""Exogenous series, lined up with the times and nodes of a model."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from statera._core.errors import InputError, listing
from statera._core.types import FloatArray, IntArray
from statera._inputs.labels import align, is_numbered, locate, match_labels
from statera._inputs.panels import Panel, as_panel
from statera._inputs.times import reads_as_time, time_order
from statera._inputs.types import Matrix, Vector
from statera.network.graph.network import Network
from statera.network.series import node_columns

Exog: TypeAlias = Matrix | Vector | Sequence[Matrix | Vector] | Mapping[Any, Matrix | Vector] | None


def split_exog(exog: Any) -> dict[Hashable, Any]:
    """The exogenous series by name; those of a list are numbered from 1."""
    if exog is None:
        return {}
    if isinstance(exog, Mapping):
        return dict(exog)
    listed = isinstance(exog, list | tuple) and not (exog and np.isscalar(exog[0]))
    stacked = isinstance(exog, np.ndarray) and exog.ndim == 3
    return dict(enumerate(exog if listed or stacked else [exog], 1))


def _rows(panel: Panel, name: str, times: pd.Index, order: IntArray | None) -> IntArray | None:
    """The panel's row at each of `times`; None if it has the wrong number of rows."""
    rows = panel.rows
    if not is_numbered(rows) and reads_as_time(rows, name) and reads_as_time(times, "y"):
        found = locate(times, rows) if rows.is_unique else time_order(rows, name)
        if (found < 0).any():
            raise InputError(f"{name} has no rows for the times {listing(times[found < 0])}.")
        return found
    if len(rows) != len(times):
        return None
    if isinstance(rows, pd.RangeIndex) or is_numbered(rows):
        return np.arange(len(rows)) if order is None else order
    counted = isinstance(times, pd.RangeIndex) or is_numbered(times)
    if counted and (locate(rows, times) < 0).any():
        return time_order(rows, name)
    return align(times, rows, "the times", f"the rows of {name}")


def align_panel(
    panel: Panel, name: str, network: Network, times: pd.Index, order: IntArray | None = None
) -> FloatArray:
    """A copy of an exogenous series as node by time. A single column is shared by all nodes.

    Dated rows are picked by date. Rows without labels stand beside those of y as it was given,
    and `order` is what sorted those.
    """
    n = network.n_nodes
    rows = _rows(panel, name, times, order)
    if rows is None or len(panel.columns) not in (1, n):
        raise InputError(
            f"{name} has {len(panel.rows):,} rows and {len(panel.columns):,} column(s); it needs "
            f"{len(times):,} rows (times), and {n:,} columns (nodes) or one for all. Give several "
            "series as a list or a dict."
        )
    if len(panel.columns) == 1:
        return np.broadcast_to(panel.values[rows].T, (n, len(times)))
    return np.ascontiguousarray(node_columns(panel, network.nodes, name)[rows].T)


def align_exog(
    data: Any, name: str, network: Network, times: pd.Index, order: IntArray | None = None
) -> FloatArray:
    """`align_panel` of a series in any container."""
    return align_panel(as_panel(data, name, series=True), name, network, times, order)


def align_all(
    named: Mapping[Hashable, Any], network: Network, times: pd.Index, order: IntArray | None = None
) -> list[FloatArray]:
    """`align_exog` of each series of `split_exog`."""
    return [align_exog(x, f"exog {key!r}", network, times, order) for key, x in named.items()]


def future_exog(
    exog: Any, names: Sequence[Hashable], network: Network, times: pd.Index
) -> list[FloatArray]:
    """Values of a model's exogenous series at `times`, none missing."""
    named = split_exog(exog)
    if len(named) != len(names):
        raise InputError(
            f"The model has {len(names)} exogenous series, and exog holds {len(named)}."
            + (f" Pass their values at the {len(times)} new time(s) as exog=." if names else "")
        )
    items = list(named.items())
    if isinstance(exog, Mapping) and named:
        at = match_labels(pd.Index(names), pd.Index(list(named)), "the model's exog", "exog")
        items = [items[i] for i in at]
    out = align_all(dict(items), network, times)
    if any(np.isnan(x).any() for x in out):
        raise InputError("exog has missing values; the new times need all of them.")
    return out

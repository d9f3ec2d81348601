"""Checks of PNAR's counts and covariates."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from statera._core.arguments import check_int
from statera._core.errors import InputError, listing
from statera._core.storage import stored
from statera._core.types import BoolArray, FloatArray
from statera._inputs.labels import match_labels
from statera._inputs.numbers import as_numbers
from statera._inputs.tables import as_frame
from statera.network.graph import Network
from statera.network.series import NetworkSeries, check_series

LINKS = ("identity", "log")
MOST_LAGS = 100
MOST_COVARIATES = 200
LARGEST_COUNT = 1e15  # doubles hold every whole number up to here


@stored("pnar.data", was="network.poisson.inputs.CountData")
class CountData(NamedTuple):
    """Private copies of the input: T x N `counts` with NaN for missing, and N x q `covariates`."""

    counts: FloatArray
    times: pd.Index
    network: Network
    covariates: FloatArray
    covariate_names: tuple[str, ...]


def read_counts(y: Any, net: Any, covariates: Any, link: str) -> CountData:
    """Counts, network and covariates, checked and in one node order."""
    series = check_series(y, net)
    counts = series.values
    _refuse(counts < 0, series, "negative", "Counts are 0 or more; mark a missing one as NaN.")
    _refuse(counts > np.floor(counts), series, "fractional", "For real values use gnar.")
    _refuse(counts > LARGEST_COUNT, series, "oversized", f"The limit is {LARGEST_COUNT:g}.")
    if not (counts > 0).any():
        raise InputError("y is all zero or missing, so it has no intensity to model.")
    if series.network.n_edges == 0:
        raise InputError("The network has no links, so no network effect can be estimated.")
    return CountData(*series, *read_covariates(covariates, series.network.nodes, link))


def _refuse(found: BoolArray, series: NetworkSeries, kind: str, remedy: str) -> None:
    if found.any():
        t, i = np.unravel_index(found.argmax(), found.shape)
        raise InputError(
            f"y must hold counts, but has {found.sum():,} {kind} value(s), such as "
            f"{series.values[t, i]} at time {series.times[t]}, node "
            f"{listing([series.network.nodes[i]])}. {remedy}"
        )


def read_covariates(
    covariates: Any, nodes: pd.Index, link: str
) -> tuple[FloatArray, tuple[str, ...]]:
    """An N x q matrix in the order of `nodes`, and its column names."""
    if covariates is None:
        return np.empty((len(nodes), 0)), ()
    if isinstance(covariates, pd.Series):
        covariates = covariates.to_frame()
    elif isinstance(covariates, Mapping) or hasattr(covariates, "get_columns"):
        covariates = as_frame(covariates, "covariates")
    values = as_numbers(covariates, "covariates", allow_missing=False)
    values = values[:, None] if values.ndim == 1 else values
    names = tuple(f"column {j}" for j in range(values.shape[-1] if values.ndim else 0))
    if isinstance(covariates, pd.DataFrame):
        names = tuple(map(str, covariates.columns))
        if by_label(covariates.index, nodes):
            values = values[match_labels(nodes, covariates.index, "the nodes", "covariates")]
    if values.ndim != 2 or len(values) != len(nodes):
        raise InputError(
            f"covariates must have one row for each of the {len(nodes):,} nodes, not shape "
            f"{values.shape}. They cannot vary in time."
        )
    check_int(len(names), "The number of covariates", limit=MOST_COVARIATES)
    if (np.abs(values) > 1e50).any():
        raise InputError("covariates has values beyond 1e50. Rescale them.")
    if link == "identity" and (values < 0).any():
        negative = [name for name, column in zip(names, values.T, strict=True) if column.min() < 0]
        raise InputError(
            f"The linear model needs non-negative covariates, but {listing(negative)} has "
            'negative values. Shift them, or use link="log".'
        )
    return np.array(values, order="C"), names


def by_label(rows: pd.Index, nodes: pd.Index) -> bool:
    """Rows go by position only where one side is merely numbered and the labels do not match."""
    numbered = any(side.equals(pd.RangeIndex(len(side))) for side in (rows, nodes))
    return bool(rows.isin(nodes).all()) or not numbered


def check_delay(delay: object, p: int) -> int:
    """The lag of the network mean that drives a non-linear model."""
    lag = check_int(delay, "delay", minimum=1)
    if lag > p:
        raise InputError(f"delay is {lag}, above the model's order p = {p}. Use 1 to {p}.")
    return lag

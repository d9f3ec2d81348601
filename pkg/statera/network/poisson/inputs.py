"""Checks of PNAR's counts, covariates and exposure."""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import sparse

from statera._core.arguments import check_int
from statera._core.errors import InputError, listing
from statera._core.storage import stored
from statera._core.types import BoolArray, FloatArray, IntArray
from statera._inputs.labels import is_numbered
from statera._inputs.numbers import as_numbers
from statera._inputs.panels import as_site_table, warn_of_undated_rows
from statera._inputs.tables import to_pandas
from statera._inputs.types import Matrix, Vector
from statera.network.exog import Exog, align_all, align_exog, split_exog
from statera.network.graph.matching import per_node
from statera.network.graph.network import Network
from statera.network.graph.stages import check_depth, stage_weights
from statera.network.series import NetworkChoice, NetworkSeries, read_series
from statera.network.terms.profile import Profile

MOST_COVARIATES = 200
LARGEST_COUNT = 1e15  # doubles hold every whole number up to here


@stored("pnar.data", was="network.poisson.inputs.CountData")
class CountData(NamedTuple):
    """Private copies of the input. `counts` and each of `exog` are T x N with NaN for missing,
    `covariates` is N x q, and `exposure` has one row or T. Seasons count from `first_row`."""

    counts: FloatArray
    times: pd.Index
    network: Network
    covariates: FloatArray
    covariate_names: tuple[str, ...]
    exposure: FloatArray | None = None
    exog: tuple[FloatArray, ...] = ()
    exog_names: tuple[Hashable, ...] = ()
    typical_exposure: float = 1.0  # the geometric mean at the first time
    first_row: int = 0
    profile: Profile | None = None  # of the values that the lags are made of

    @property
    def series(self) -> NetworkSeries:
        """The counts with their labels."""
        return NetworkSeries(self.counts, self.times, self.network)

    @property
    def varying_exposure(self) -> bool:
        """Whether the exposure has a row for each time."""
        return self.exposure is not None and len(self.exposure) > 1

    def weights(self, stages: int) -> list[sparse.csr_array]:
        """The weight matrix of each stage."""
        if stages == 1:
            return [self.network.weights()]
        weights = stage_weights(self.network.distances(), stages)
        check_depth(weights)
        return weights

    def window(self, first: int, stop: int) -> Self:
        """The rows from `first` up to `stop`."""
        rows = slice(first, stop)
        exposure = self.exposure
        return self._replace(
            counts=self.counts[rows],
            times=self.times[rows],
            exposure=exposure[rows] if exposure is not None and len(exposure) > 1 else exposure,
            exog=tuple(x[rows] for x in self.exog),
            first_row=self.first_row + first,
        )


def read_counts(
    y: Matrix | Vector,
    net: NetworkChoice,
    covariates: Matrix | None,
    link: str,
    exposure: Matrix | Vector | None = None,
    exog: Exog = None,
) -> CountData:
    """Counts, network and covariates, checked and in one order of nodes and times."""
    series, order = read_series(y, net)
    check_counts(series, "y")
    if not (series.values > 0).any():
        raise InputError("y is all zero or missing, so it has no intensity to model.")
    network = series.network
    named = split_exog(exog)
    if network.n_edges == 0 and net is not None and not isinstance(net, str):
        raise InputError(
            "The network has no links, so no network effect can be estimated. Pass net=None."
        )
    warn_of_undated_rows(y, "y", {f"exog {key!r}": x for key, x in named.items()})
    check_int(len(named), "The number of exogenous series", limit=MOST_COVARIATES)
    extra = align_all(named, network, series.times, order)
    sizes = None if exposure is None else read_exposure(exposure, network, series.times, order)
    return CountData(
        *series,
        *read_covariates(covariates, network.nodes, link),
        sizes,
        check_exog(extra, tuple(named), link),
        tuple(named),
        1.0 if sizes is None else float(np.exp(np.log(sizes[0]).mean())),
    )


def check_counts(series: NetworkSeries, name: str) -> None:
    """Refuse what is not a count."""
    counts = series.values
    _refuse(counts < 0, series, name, "negative", "Mark a missing one as NaN.")
    _refuse(counts > np.floor(counts), series, name, "fractional", "For real values use gnar.")
    _refuse(counts > LARGEST_COUNT, series, name, "oversized", f"The limit is {LARGEST_COUNT:g}.")


def _refuse(found: BoolArray, series: NetworkSeries, name: str, kind: str, remedy: str) -> None:
    if found.any():
        t, i = np.unravel_index(found.argmax(), found.shape)
        raise InputError(
            f"{name} must hold counts, but has {found.sum():,} {kind} value(s), such as "
            f"{series.values[t, i]} at time {series.times[t]}, node "
            f"{listing([series.network.nodes[i]])}. {remedy}"
        )


def _check_regressor(values: FloatArray, name: str, label: Hashable, link: str) -> None:
    if (np.abs(values) > 1e50).any():
        raise InputError(f"{name} has values beyond 1e50. Rescale them.")
    if link == "identity" and (values < 0).any():
        raise InputError(
            f"The linear model needs non-negative {name}, but {listing([label])} has negative "
            'values. Shift them, or use link="log".'
        )


def read_covariates(
    covariates: Matrix | None, nodes: pd.Index, link: str
) -> tuple[FloatArray, tuple[str, ...]]:
    """An N x q matrix in the order of `nodes`, and its column names."""
    if covariates is None:
        return np.empty((len(nodes), 0)), ()
    table = as_site_table(covariates, "covariates", nodes, "the nodes")
    unnamed = is_numbered(table.columns)
    names = tuple(f"column {label}" if unnamed else str(label) for label in table.columns)
    check_int(len(names), "The number of covariates", limit=MOST_COVARIATES)
    for name, column in zip(names, table.values.T, strict=True):
        _check_regressor(column, "covariates", name, link)
    return np.array(table.values, order="C"), names


def check_exog(
    by_node: list[FloatArray], names: tuple[Hashable, ...], link: str
) -> tuple[FloatArray, ...]:
    """Exogenous series, given as N x T, as T x N copies."""
    for name, values in zip(names, by_node, strict=True):
        _check_regressor(values, "exog", name, link)
    return tuple(np.array(values.T, order="C") for values in by_node)


def check_exposure(values: FloatArray) -> FloatArray:
    """A C-ordered copy of positive numbers."""
    if not ((values >= 1e-50) & (values <= 1e50)).all():
        raise InputError(
            "exposure must lie between 1e-50 and 1e50, with nothing missing. Where it is zero or "
            "unknown, mark the count as missing and give any positive exposure."
        )
    return np.array(values, order="C")


def read_exposure(
    exposure: Matrix | Vector, network: Network, times: pd.Index, order: IntArray | None
) -> FloatArray:
    """One row if there is a value for each node; else a row for each time."""
    numbers = isinstance(exposure, Mapping) and all(map(np.isscalar, exposure.values()))
    given: Any = exposure if numbers else to_pandas(exposure, "exposure")
    shape = [] if numbers else list(np.shape(given))
    # Up to two columns are the nodes' values, perhaps beside their labels.
    if len(shape) == 2 and (shape[1] > 2 or shape[1] == network.n_nodes):
        return check_exposure(align_exog(given, "exposure", network, times, order).T)
    by_node = per_node(given, network.nodes, "exposure")
    return check_exposure(as_numbers(by_node, "exposure")[None, :])

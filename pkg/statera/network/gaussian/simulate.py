"""Simulating GNAR and GNARX processes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from statera._core.arguments import check_int
from statera._core.errors import InputError, warn
from statera._core.seeds import Seed, make_rng
from statera._core.types import FloatArray
from statera._inputs.numbers import as_numbers
from statera._inputs.panels import as_panel
from statera._inputs.times import time_order
from statera._inputs.types import Vector
from statera.network.exog import Exog, align_panel, split_exog
from statera.network.gaussian import inputs
from statera.network.gaussian.forecasting.dynamics import Dynamics, lag_matrix
from statera.network.graph.matching import as_list, per_node
from statera.network.graph.network import Network
from statera.network.graph.stages import check_depth, check_stages, stage_weights
from statera.network.series import NetworkLike, as_network, in_order

BURN_IN = 50


def _node_values(value: Any, network: Network, name: str) -> FloatArray:
    """A number, or one for each node, as N numbers."""
    if pd.api.types.is_list_like(value):
        value = per_node(value, network.nodes, name)
    numbers = as_numbers(value, name, allow_missing=False)
    if numbers.ndim > 1:
        raise InputError(f"{name} must be a number, or one number for each node.")
    return np.broadcast_to(numbers, network.n_nodes)


def _columns(values: Sequence[Any], network: Network, name: str) -> FloatArray:
    columns = [_node_values(value, network, f"An entry of {name}") for value in values]
    return np.array(columns).reshape(len(columns), network.n_nodes).T


def _nested(values: Any, name: str, outer: str, inner: str) -> list[list[Any]]:
    rows = as_list(values, name, f"one list for each {outer}")
    return [as_list(row, f"Each entry of {name}", inner) for row in rows]


def check_scale(sigma: Any, network: Network) -> FloatArray:
    """The noise's standard deviation at each node."""
    scale = _node_values(sigma, network, "sigma")
    if (scale < 0).any():
        raise InputError("sigma must not be negative.")
    return scale


def fresh_path(
    dynamics: Dynamics,
    drivers: Sequence[FloatArray],
    n_times: int,
    scale: FloatArray,
    burn_in: int,
    rng: np.random.Generator,
    level: FloatArray | float = 0.0,
) -> FloatArray:
    """A time-by-node path started from noise about `level`; a driver is zero before it starts."""
    forcing = dynamics.forcing(drivers, burn_in + n_times)
    first = level + scale * rng.standard_normal((len(dynamics.matrices), len(scale)))
    forcing += scale * rng.standard_normal(forcing.shape)
    states = np.array([dynamics.at_rest(row) for row in first])
    return dynamics.run(states, forcing)[burn_in:, : len(scale)]


def simulate_gnar(
    net: NetworkLike,
    n_times: int,
    alphas: Sequence[float | Vector] = (0.2,),
    betas: Sequence[Sequence[float | Vector]] = ((0.5,),),
    *,
    sigma: float | Vector = 1.0,
    exog: Exog = None,
    lambdas: Sequence[Sequence[float | Vector]] = (),
    burn_in: int = BURN_IN,
    seed: Seed = None,
) -> pd.DataFrame:
    """Simulate a GNAR process with independent normal noise; warn if it is not stationary.

    Any coefficient, and `sigma`, may be one number or one for each node, which gives per-node
    and grouped models.

    Parameters
    ----------
    net : Network or symmetric matrix
    n_times : int
        Rows to return.
    alphas : list
        The coefficient of each own lag.
    betas : list of lists
        For each lag, the coefficient of each stage; an empty list for none.
    sigma : float or one per node
        Standard deviation of the noise.
    exog : optional
        Exogenous series with `n_times` rows, as in `gnar`.
    lambdas : list of lists
        For each exogenous series, its coefficients from lag 0 on.
    burn_in : int
        Rows drawn first and discarded.
    seed : int or Generator, optional

    Returns
    -------
    DataFrame
        Times by nodes, with the index of the first exogenous series if it has one.

    Examples
    --------
    >>> import statera as st
    >>> net = st.Network.random_bernoulli(10, 0.3, seed=1)
    >>> st.network.simulate_gnar(net, 100, alphas=[0.2], betas=[[0.4]], seed=2).shape
    (100, 10)
    """
    network = as_network(net)
    n_times = check_int(n_times, "n_times", minimum=1, limit=inputs.MOST_STEPS)
    burn_in = check_int(burn_in, "burn_in", limit=inputs.MOST_STEPS)
    own = as_list(alphas, "alphas", "one entry for each lag")
    stagewise = _nested(betas, "betas", "lag", "one coefficient for each stage")
    if len(own) != len(stagewise):
        raise InputError(f"alphas has {len(own)} lag(s), but betas has {len(stagewise)}.")
    depth = max(check_stages([len(row) for row in stagewise]))
    weights = stage_weights(network.distances(), depth)
    check_depth(weights, " in betas")
    named = split_exog(exog)
    loadings = _nested(lambdas, "lambdas", "exogenous series", "coefficients from lag 0 on")
    if len(named) != len(loadings):
        raise InputError(f"exog has {len(named)} series, but lambdas has {len(loadings)}.")
    names = [f"exog {key!r}" for key in named]
    panels = [as_panel(x, name, series=True) for x, name in zip(named.values(), names, strict=True)]
    times = pd.RangeIndex(n_times)
    order = None
    if panels and len(panels[0].rows) == n_times:
        order = time_order(panels[0].rows, names[0])
        times = in_order(panels[0].rows, order)
    extra = [align_panel(*each, network, times, order) for each in zip(panels, names, strict=True)]
    if any(np.isnan(x).any() for x in extra):
        raise InputError("exog has missing values; a simulation needs all of them.")
    dynamics = Dynamics(
        [
            lag_matrix(_columns([alpha, *row], network, "alphas or betas"), weights)
            for alpha, row in zip(own, stagewise, strict=True)
        ],
        [_columns(row, network, "lambdas") for row in loadings],
    )
    if dynamics.bound > 1 - 1e-9 and not (check := dynamics.stationarity()).stationary:
        warn(f"The process is not stationary: its spectral radius is {check.radius:.4g}.")
    scale = check_scale(sigma, network)
    path = fresh_path(dynamics, extra, n_times, scale, burn_in, make_rng(seed))
    return pd.DataFrame(path, times, network.nodes, copy=False)

"""Plots that belong to no single result. Each loads matplotlib only when called."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from statera._inputs.types import Matrix
from statera.network.gaussian import relevance
from statera.network.gaussian.autocorrelation import NetworkACF
from statera.network.series import NetworkLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_r_corbit(results: Mapping[Any, NetworkACF], ax: Axes | None = None) -> Axes:
    """Draw on `ax` an R-Corbit plot of `results` of `nacf` or `pnacf`, by name; return the axes."""
    from statera.network.gaussian import corbit

    return corbit.draw_several(results, ax)


def plot_node_relevance(net: NetworkLike, max_stage: int = 1, ax: Axes | None = None) -> Axes:
    """Draw `node_relevance(net, max_stage)` on `ax` in ascending order, and return the axes."""
    from statera.network.gaussian import plots

    return plots.node_relevance(relevance.node_relevance(net, max_stage), ax)


def plot_local_relevance(net: NetworkLike, max_stage: int = 1, ax: Axes | None = None) -> Axes:
    """Draw `local_relevance(net, max_stage)` on `ax` as a heat map, and return the axes."""
    from statera.network.gaussian import plots

    table = relevance.local_relevance(net, max_stage)
    return plots.heat_map(table, ax, "Local relevance", "Influencing node")


def plot_cross_correlation(y: Matrix, lag: int = 1, ax: Axes | None = None) -> Axes:
    """Draw `cross_correlation(y, lag)` on `ax` as a heat map, and return the axes."""
    from statera.network.gaussian import plots

    table = relevance.cross_correlation(y, lag)
    return plots.heat_map(table, ax, "Correlation", f"Node, {lag} step(s) earlier", signed=True)

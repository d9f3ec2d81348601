"""Plots that belong to no single result. Each loads matplotlib only when called."""

from collections.abc import Mapping
from typing import Any

from statera.network.gaussian import relevance
from statera.network.gaussian.autocorrelation import NetworkACF


def plot_r_corbit(results: Mapping[Any, NetworkACF], ax: Any = None) -> Any:
    """Draw an R-Corbit plot of several named results of `nacf` or `pnacf`; return the axes."""
    from statera.network.gaussian import corbit

    return corbit.draw_several(results, ax)


def plot_node_relevance(net: Any, max_stage: int = 1, ax: Any = None) -> Any:
    """Draw `node_relevance` in ascending order, and return the axes."""
    from statera.network.gaussian import plots

    return plots.node_relevance(relevance.node_relevance(net, max_stage), ax)


def plot_local_relevance(net: Any, max_stage: int = 1, ax: Any = None) -> Any:
    """Draw `local_relevance` as a heat map, and return the axes."""
    from statera.network.gaussian import plots

    table = relevance.local_relevance(net, max_stage)
    return plots.heat_map(table, ax, "Local relevance", "Influencing node")


def plot_cross_correlation(y: Any, lag: int = 1, ax: Any = None) -> Any:
    """Draw `cross_correlation` as a heat map, and return the axes."""
    from statera.network.gaussian import plots

    table = relevance.cross_correlation(y, lag)
    return plots.heat_map(table, ax, "Correlation", f"Node, {lag} step(s) earlier", signed=True)

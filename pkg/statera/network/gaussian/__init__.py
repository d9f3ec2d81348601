"""Generalised network autoregression (GNAR) and network autocorrelation."""

from statera.network.gaussian import migrations  # noqa: F401
from statera.network.gaussian.api import gnar, gnar_design
from statera.network.gaussian.autocorrelation import NetworkACF, nacf, pnacf
from statera.network.gaussian.forecasting.dynamics import Stationarity
from statera.network.gaussian.plot_functions import (
    plot_cross_correlation,
    plot_local_relevance,
    plot_node_relevance,
    plot_r_corbit,
)
from statera.network.gaussian.relevance import cross_correlation, local_relevance, node_relevance
from statera.network.gaussian.results import GNARResult
from statera.network.gaussian.selection import GNARSelection, select_gnar
from statera.network.gaussian.simulate import simulate_gnar

__all__ = [
    "GNARResult",
    "GNARSelection",
    "NetworkACF",
    "Stationarity",
    "cross_correlation",
    "gnar",
    "gnar_design",
    "local_relevance",
    "nacf",
    "node_relevance",
    "plot_cross_correlation",
    "plot_local_relevance",
    "plot_node_relevance",
    "plot_r_corbit",
    "pnacf",
    "select_gnar",
    "simulate_gnar",
]

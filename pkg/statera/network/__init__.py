"""Time series on networks: GNAR for real values, PNAR for counts."""

from statera.network import migrations as migrations
from statera.network.forecast import Forecast
from statera.network.gaussian.api import gnar, gnar_design
from statera.network.gaussian.autocorrelation import NetworkACF, nacf, pnacf
from statera.network.gaussian.dynamics import Stationarity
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
from statera.network.graph import Network
from statera.network.poisson import (
    Copula,
    InterceptDrift,
    LinearityTest,
    PNARResult,
    PNARSelection,
    SmoothTransition,
    Threshold,
    pnar,
    select_pnar,
    simulate_pnar,
)
from statera.network.rolling import RollingForecast
from statera.network.series import ForecastInterval

__all__ = [
    "Copula",
    "Forecast",
    "ForecastInterval",
    "GNARResult",
    "GNARSelection",
    "InterceptDrift",
    "LinearityTest",
    "Network",
    "NetworkACF",
    "PNARResult",
    "PNARSelection",
    "RollingForecast",
    "SmoothTransition",
    "Stationarity",
    "Threshold",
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
    "pnar",
    "select_gnar",
    "select_pnar",
    "simulate_gnar",
    "simulate_pnar",
]

"""Time series on networks: GNAR for real values, PNAR for counts, and a choice among them."""

from statera.network import migrations as migrations
from statera.network.auto.api import auto_forecast
from statera.network.auto.results import AutoForecast
from statera.network.forecasting.forecast import Forecast
from statera.network.forecasting.rolling import RollingForecast
from statera.network.gaussian import (
    GNARResult,
    GNARSelection,
    NetworkACF,
    Stationarity,
    cross_correlation,
    gnar,
    gnar_design,
    local_relevance,
    nacf,
    node_relevance,
    plot_cross_correlation,
    plot_local_relevance,
    plot_node_relevance,
    plot_r_corbit,
    pnacf,
    select_gnar,
    simulate_gnar,
)
from statera.network.graph.network import Network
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
from statera.network.series import ForecastInterval

__all__ = [
    "AutoForecast",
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
    "auto_forecast",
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

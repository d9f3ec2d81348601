"""Poisson network autoregression: fits, linearity tests, simulation and forecasts."""

from statera.network.poisson import migrations  # noqa: F401
from statera.network.poisson.api import pnar
from statera.network.poisson.forecasting.copula import Copula
from statera.network.poisson.linearity.results import LinearityTest
from statera.network.poisson.nonlinear import InterceptDrift, SmoothTransition, Threshold
from statera.network.poisson.results import PNARResult
from statera.network.poisson.selection import PNARSelection, select_pnar
from statera.network.poisson.simulate import simulate_pnar

__all__ = [
    "Copula",
    "InterceptDrift",
    "LinearityTest",
    "PNARResult",
    "PNARSelection",
    "SmoothTransition",
    "Threshold",
    "pnar",
    "select_pnar",
    "simulate_pnar",
]

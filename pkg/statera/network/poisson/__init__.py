"""Poisson network autoregression: fits, linearity tests, simulation and forecasts."""

from statera.network.poisson.copula import Copula
from statera.network.poisson.fit import pnar
from statera.network.poisson.linearity_result import LinearityTest
from statera.network.poisson.nonlinear import InterceptDrift, SmoothTransition, Threshold
from statera.network.poisson.results import PnarResult
from statera.network.poisson.selection import PnarSelection, select_pnar
from statera.network.poisson.simulate import simulate_pnar

__all__ = [
    "Copula",
    "InterceptDrift",
    "LinearityTest",
    "PnarResult",
    "PnarSelection",
    "SmoothTransition",
    "Threshold",
    "pnar",
    "select_pnar",
    "simulate_pnar",
]

"""Autocorrelograms of point-process time series (Gervini, 2025)."""

from statera.pointprocess import migrations  # noqa: F401
from statera.pointprocess.api import count_acf, point_acf
from statera.pointprocess.cross_results import CrossCorrelogram
from statera.pointprocess.fit.time_scale import TimeScale
from statera.pointprocess.grouped_results import GroupedCorrelograms
from statera.pointprocess.results import Correlogram
from statera.pointprocess.simulate import CoxSeries, simulate_cox

__all__ = [
    "Correlogram",
    "CoxSeries",
    "CrossCorrelogram",
    "GroupedCorrelograms",
    "TimeScale",
    "count_acf",
    "point_acf",
    "simulate_cox",
]

"""Time series on networks."""

from statera.network.graph import Network
from statera.network.series import ForecastInterval

__all__ = ["ForecastInterval", "Network"]

"""Fast estimators for grouped, spatial and network data, each checkable against R."""

from statera import changepoint, datasets, mixed, network, pointprocess, r, tail
from statera._core.errors import (
    ConvergenceWarning,
    DataRemovedError,
    DataWarning,
    InputError,
    RError,
    RUnavailableError,
    StateraError,
    StateraWarning,
    TooLargeError,
)
from statera._core.storage import publish_stored_paths as _publish_stored_paths
from statera._inputs.reshape import panel
from statera._r.reticulate import welcome_r as _welcome_r
from statera.changepoint import changepoints, homogenise
from statera.mixed import glmer, lmer
from statera.network import Network, auto_forecast, gnar, pnar
from statera.pointprocess import count_acf, point_acf
from statera.tail import block_maxima, gev_regression, tail_regression

__version__ = "0.3.0"

__all__ = [
    "ConvergenceWarning",
    "DataRemovedError",
    "DataWarning",
    "InputError",
    "Network",
    "RError",
    "RUnavailableError",
    "StateraError",
    "StateraWarning",
    "TooLargeError",
    "auto_forecast",
    "block_maxima",
    "changepoint",
    "changepoints",
    "count_acf",
    "datasets",
    "gev_regression",
    "glmer",
    "gnar",
    "homogenise",
    "lmer",
    "mixed",
    "network",
    "panel",
    "pnar",
    "point_acf",
    "pointprocess",
    "r",
    "tail",
    "tail_regression",
]

_publish_stored_paths()
_welcome_r(__name__)

"""Change points in spatio-temporal records, and the removal of stations' breaks."""

from statera.changepoint import migrations as _migrations  # noqa: F401
from statera.changepoint.api import changepoints
from statera.changepoint.homogenisation.api import homogenise
from statera.changepoint.homogenisation.results import Homogenised
from statera.changepoint.models import Model
from statera.changepoint.results import ChangePoints
from statera.changepoint.seasonal import fourier_terms, standardise_seasons
from statera.changepoint.simulate import grid_coords, simulate_field

__all__ = [
    "ChangePoints",
    "Homogenised",
    "Model",
    "changepoints",
    "fourier_terms",
    "grid_coords",
    "homogenise",
    "simulate_field",
    "standardise_seasons",
]

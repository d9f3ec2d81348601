"""Fast estimators for grouped, spatial and network data, each checkable against R."""

from importlib import import_module
from typing import Any

from statera._core.errors import (
    ConvergenceWarning,
    DataWarning,
    InputError,
    RError,
    RUnavailableError,
    StateraError,
    StateraWarning,
    TooLargeError,
)

_HOMES = {
    "tail_regression": "tail",
    "glmer": "mixed",
    "changepoints": "changepoint",
    "point_acf": "pointprocess",
    "count_acf": "pointprocess",
    "Network": "network",
    "gnar": "network",
    "pnar": "network.poisson",
}

__all__ = [
    "ConvergenceWarning",
    "DataWarning",
    "InputError",
    "RError",
    "RUnavailableError",
    "StateraError",
    "StateraWarning",
    "TooLargeError",
]


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"statera.{_HOMES[name]}"), name)
    if name in ("changepoint", "datasets", "mixed", "network", "pointprocess", "r", "tail"):
        return import_module(f"statera.{name}")
    raise AttributeError(f"module 'statera' has no attribute {name!r}")

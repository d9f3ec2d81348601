"""Checks against R. Nothing here starts R until it is called."""

from importlib import import_module
from typing import Any

from statera.r.comparison import Comparison
from statera.r.installation import status

_HOMES = {"glmer": "glmer_bridge", "gnar": "gnar_bridge", "pnar": "pnar_bridge"}

__all__ = ["Comparison", "status"]


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"statera.r.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'statera.r' has no attribute {name!r}")

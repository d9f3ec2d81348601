"""Checks against R, and R's objects and files. Nothing here starts R until it is called."""

from statera._from_r import from_r, read
from statera._r.comparison import Comparison, DisagreementError
from statera._r.installation import Status, status
from statera.mixed.r.check import RMixedFit, glmer
from statera.network.gaussian.r.check import gnar
from statera.network.poisson.r.check import pnar

__all__ = [
    "Comparison",
    "DisagreementError",
    "RMixedFit",
    "Status",
    "from_r",
    "glmer",
    "gnar",
    "pnar",
    "read",
    "status",
]

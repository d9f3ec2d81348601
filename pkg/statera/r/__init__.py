"""Checks against R. Nothing here starts R until it is called."""

from statera.r.comparison import Comparison, DisagreementError
from statera.r.glmer_bridge import RMixedFit, glmer
from statera.r.gnar_bridge import gnar
from statera.r.installation import Status, status
from statera.r.pnar_bridge import pnar

__all__ = [
    "Comparison",
    "DisagreementError",
    "RMixedFit",
    "Status",
    "glmer",
    "gnar",
    "pnar",
    "status",
]

"""The terms that a formula may use. A new term adds its class to `TERMS`."""

from statera.mixed.terms.base import Term
from statera.mixed.terms.car import Car
from statera.mixed.terms.distance import Distance
from statera.mixed.terms.known import Known
from statera.mixed.terms.serial import Autoregressive, Banded, OrnsteinUhlenbeck
from statera.mixed.terms.smooth import Smooth
from statera.mixed.terms.spatial import Spatial

TERMS: tuple[type[Term], ...] = (
    Autoregressive,
    OrnsteinUhlenbeck,
    Banded,
    Distance,
    Spatial,
    Smooth,
    Car,
    Known,
)


def term_class(function: str, with_bar: bool) -> type[Term] | None:
    """The class behind a call such as s(x) or, `with_bar`, such as ou(0 + time | g)."""
    matches = (each for each in TERMS if function in each.functions and each.takes_bar == with_bar)
    return next(matches, None)

"""The terms that a formula may use. A new term adds its class to `TERMS`."""

from statera.mixed.terms.base import Term

TERMS: tuple[type[Term], ...] = ()


def term_class(function: str, with_bar: bool) -> type[Term] | None:
    """The class behind a call such as s(x) or, `with_bar`, such as ou(0 + time | g)."""
    matches = (each for each in TERMS if function in each.functions and each.takes_bar == with_bar)
    return next(matches, None)

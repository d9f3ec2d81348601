"""The comparisons with R. Each module here lists its own in `CASES`."""

import pkgutil
from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module

from statera.r import Comparison


@dataclass(frozen=True)
class Case:
    """A seeded native fit and its comparison with R.

    `run` fits and returns `compare_r()`. A `slow` case runs live only in the validation report.
    A case whose data comes from R cannot be replayed, and sets `recorded=False`.
    """

    name: str
    run: Callable[[], Comparison]
    packages: tuple[str, ...]
    expected: str = "agrees"
    slow: bool = False
    recorded: bool = True


def all_cases(prefix: str = "") -> list[Case]:
    """Every case whose name starts with `prefix`."""
    modules = (import_module(f"{__name__}.{m.name}") for m in pkgutil.iter_modules(__path__))
    return [case for module in modules for case in module.CASES if case.name.startswith(prefix)]

"""The layout that all tables of predictions share: an estimate, `lower` and `upper`."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from statera._core.errors import InputError
from statera._core.types import FloatArray
from statera._inputs.numbers import as_numbers


class Keys(NamedTuple):
    """The probabilities, values or periods asked for, and whether they came as a list."""

    values: pd.Index
    is_list: bool

    def table(self, name: str, found: Iterable[FloatArray], index: pd.Index) -> pd.DataFrame:
        """`found` holds three rows for each key. A list of keys adds a level to the index."""
        tables = [pd.DataFrame(each.T, index, [name, "lower", "upper"]) for each in found]
        return pd.concat(tables, keys=self.values) if self.is_list else tables[0]


def read_keys(values: ArrayLike, name: str, check: Callable[[object, str], float]) -> Keys:
    """A number or a list of numbers, each of which passes `check`."""
    given = np.atleast_1d(as_numbers(values, name, allow_missing=False))
    if np.ndim(given) != 1 or len(given) == 0:
        raise InputError(f"{name} must be a number or a list of numbers.")
    return Keys(pd.Index([check(x, name) for x in given.tolist()], name=name), np.ndim(values) > 0)


def swap_bounds(table: pd.DataFrame, name: str) -> pd.DataFrame:
    """Prepares a table for a decreasing function of its estimate, which is then called `name`."""
    return table.iloc[:, [0, 2, 1]].set_axis([name, "lower", "upper"], axis=1)

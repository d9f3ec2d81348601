"""Any result as plain data frames, for where R has no class to hold it."""

import inspect
from collections.abc import Mapping
from contextlib import suppress
from datetime import date
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from statera._core.errors import StateraError

# Methods that take no argument and give a table that a reader expects.
_TABLE_METHODS = ("coef_table", "cov_params", "variance_components")


def with_labels(table: pd.DataFrame | pd.Series) -> pd.DataFrame:
    """The labels of the rows as the first columns, since R's row names must be distinct text."""
    if isinstance(table, pd.Series):
        table = table.to_frame("value" if table.name is None else table.name)
    if isinstance(table.columns, pd.MultiIndex):
        table = table.set_axis([".".join(map(str, each)) for each in table.columns], axis=1)
    index = table.index
    if index.names == [None] and index.equals(pd.RangeIndex(len(index))):
        return table
    names = ["label" if name is None else name for name in index.names]
    return table.reset_index(names=names, allow_duplicates=True)


def _is_scalar(value: object) -> bool:
    return isinstance(value, str | Real | np.bool_ | date | pd.Period)


def _members(result: object) -> dict[str, Any]:
    """The public attributes and properties, less those that this result refuses to give."""
    found = {}
    for name in dir(result):
        is_method = inspect.isfunction(inspect.getattr_static(result, name, None))
        if name.startswith("_") or (is_method and name not in _TABLE_METHODS):
            continue
        with suppress(StateraError):
            value = getattr(result, name)
            found[name] = value() if is_method else value
    return found


def _as_tables(value: Any) -> Any:
    """A frame, or a dict of such values; None for what is no table."""
    if isinstance(value, pd.DataFrame | pd.Series):
        return with_labels(value)
    if hasattr(value, "_asdict"):
        value = value._asdict()
    elif hasattr(value, "coef_table"):  # a fit within a fit
        value = _members(value)
    if isinstance(value, Mapping):
        scalars = {str(name): [each] for name, each in value.items() if _is_scalar(each)}
        parts = {str(name): _as_tables(each) for name, each in value.items()}
        found = {name: part for name, part in parts.items() if part is not None}
        if scalars and not found:
            return pd.DataFrame(scalars)
        return {"scalars": pd.DataFrame(scalars), **found} if scalars else found or None
    if isinstance(value, list | tuple) and value and all(map(_is_scalar, value)):
        return pd.DataFrame({"value": value})
    if isinstance(value, np.ndarray | pd.Index) and value.ndim == 1:
        return pd.DataFrame({"value": value})
    if isinstance(value, np.ndarray) and value.ndim == 2:
        return pd.DataFrame(value).rename(columns=lambda k: f"V{k + 1}")
    return None


def result_tables(result: object) -> dict[str, Any]:
    """Each public table under its own name, and the single numbers in one row, as "scalars"."""
    found = _as_tables(_members(result))
    return found if isinstance(found, dict) else {"scalars": found}

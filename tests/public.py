"""Every number that a user can read from a result, each with a way to replace it."""

import copy
import dataclasses
import inspect
from collections.abc import Mapping
from numbers import Real

import numpy as np
import pandas as pd
from scipy import sparse

_NOT_NUMBERS = (
    "summary",
    "compare_r",
    "to_r",
    "export_r",
    "remove_data",
    "raise_if_failed",
    "to_networkx",
    "to_marginaleffects",
)


def public_names(result):
    """Attributes, properties and methods, without plots and the like."""
    names = (name for name in dir(result) if not name.startswith(("_", "plot")))
    return [name for name in names if name not in _NOT_NUMBERS]


def is_method(result, name):
    return inspect.isroutine(inspect.getattr_static(type(result), name, None)) and callable(
        getattr(result, name)
    )


def needs_arguments(method):
    parameters = inspect.signature(method).parameters.values()
    return any(
        p.default is p.empty and p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD) for p in parameters
    )


def _with_item(container, key, item):
    if isinstance(container, Mapping):
        return {**container, key: item}
    items = [item if i == key else each for i, each in enumerate(container)]
    return container._make(items) if hasattr(container, "_make") else type(container)(items)


def _with_column(frame, position, values):
    frame = frame.copy()
    frame.isetitem(position, values)
    return frame


def _with_attribute(record, name, value):
    record = copy.copy(record)
    object.__setattr__(record, name, value)
    return record


def _parts(value):
    """(key, part, function that returns the whole with that part replaced)."""
    if isinstance(value, pd.DataFrame):
        for j, key in enumerate(value.columns):
            yield key, value.iloc[:, j], lambda new, j=j: _with_column(value, j, new)
    elif isinstance(value, Mapping):
        for key, part in value.items():
            yield key, part, lambda new, key=key: _with_item(value, key, new)
    elif isinstance(value, list | tuple):
        for i, key in enumerate(getattr(value, "_fields", range(len(value)))):
            yield key, value[i], lambda new, i=i: _with_item(value, i, new)
    elif dataclasses.is_dataclass(value) and not isinstance(value, type):
        for key in (f.name for f in dataclasses.fields(value) if f.name[0] != "_"):
            yield key, getattr(value, key), lambda new, key=key: _with_attribute(value, key, new)


def numbers(value, path=()):
    """(path, array, function from a new array to a new `value`) for each run of numbers inside."""
    if isinstance(value, bool | np.bool_):
        return
    if isinstance(value, Real):
        yield path, np.array(value), lambda new: new.item()
    elif isinstance(value, np.ndarray) and value.dtype.kind in "iuf":
        yield path, value, lambda new: new
    elif isinstance(value, pd.Series) and value.dtype.kind in "iuf":
        plain = value.to_numpy(float, na_value=np.nan) if value.hasnans else value.to_numpy()
        yield path, plain, lambda new: pd.Series(new, value.index, name=value.name)
    elif sparse.issparse(value):
        yield path, value.toarray(), sparse.csr_array
    else:
        for key, part, put in _parts(value):
            for inner, array, rebuild in numbers(part, (*path, str(key))):
                yield inner, array, lambda new, put=put, rebuild=rebuild: put(rebuild(new))

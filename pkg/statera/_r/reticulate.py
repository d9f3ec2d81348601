"""statera as R users see it, through reticulate. reticulate.R is the other half.

Values travel as (kind, content). Data is in R's storage format, so it arrives as it does from rpy2
or from a file. Anything else, such as a fit, stays a Python object.
"""

import os
import sys
from collections.abc import Callable, Mapping
from datetime import date
from numbers import Real
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from statera._core.errors import StateraWarning, warn
from statera._inputs.r_format import RValue, Serialised, decode
from statera._inputs.r_objects import RObject, is_inside_r, to_python
from statera._r.convert import encode, with_attributes
from statera._r.tables import with_labels

Packed = tuple[Any, ...]


class ModuleInR(ModuleType):
    """R chooses methods by class, so the package takes this class to get its own `$`."""


def welcome_r(package: str) -> None:
    """If R started this Python, let R's data and formulas reach the package unharmed."""
    evaluate = getattr(sys.modules.get("__main__"), "r", None)  # reticulate's door back into R
    if not is_inside_r() or type(evaluate).__name__ != "R":
        return
    try:
        libraries = evaluate[Path(__file__).with_suffix(".R").read_text("utf-8")]  # type: ignore[index]
    except Exception as error:  # reticulate has no one type for R's errors
        warn(
            f"statera could not set itself up in R ({error}). Pass formulas as text, and remove "
            "rows with NA first, as reticulate's own conversion may misread them.",
            StateraWarning,
        )
        return
    os.environ.setdefault("R_LIBS", libraries)
    sys.modules[package].__class__ = ModuleInR


def _bare_vector(value: RValue) -> Any:
    """R has no scalars and writes whole numbers as doubles, so 9 is taken as Python's 9."""
    items = pd.Series(to_python(value)).astype(object)
    found = items.where(items.notna(), None).tolist()
    if len(found) != 1:
        return found if value.kind != "double" else value.data.tolist()
    is_whole = isinstance(found[0], float) and found[0].is_integer()
    return int(found[0]) if is_whole else found[0]


def _unpack(packed: Packed) -> Any:
    kind, content = packed
    if kind == "list" and isinstance(content, Mapping):
        return {name: _unpack(item) for name, item in content.items()}
    if kind == "list":
        return [_unpack(item) for item in content]
    if kind == "object":
        return content
    if kind == "model":
        return RObject(Serialised(content[0]), content[1])
    value = decode(bytes(content), "An argument")
    if value.kind in ("logical", "integer", "double", "character") and not value.attributes:
        return _bare_vector(value)
    found = to_python(value, "An argument")
    is_one_time = value.inherits("Date", "POSIXct", "difftime") and value.shape == (1,)
    return found[0] if is_one_time else found


def _is_scalar(value: object) -> bool:
    return isinstance(value, str | Real | np.bool_ | date)


def _labelled(table: pd.DataFrame | pd.Series) -> Any:
    """A named vector, or a data frame with row names, where the labels allow it."""
    index = table.index
    if isinstance(index, pd.MultiIndex) or not index.is_unique:
        return with_labels(table)
    plain = table if isinstance(table, pd.Series) else with_labels(table.reset_index(drop=True))
    if index.equals(pd.RangeIndex(len(index))):
        return plain
    key = "names" if isinstance(table, pd.Series) else "row.names"
    return with_attributes(plain, {key: index.astype(str).to_numpy(dtype=object)})


def _pack(value: Any) -> Packed:
    if isinstance(value, Serialised):
        return "data", bytearray(value)
    if isinstance(value, pd.DataFrame | pd.Series):
        return "data", bytearray(encode(_labelled(value)))
    if isinstance(value, Path):
        return _pack(str(value))
    if isinstance(value, date):
        return _pack(pd.DatetimeIndex([value]))
    if value is None or _is_scalar(value) or isinstance(value, np.ndarray | pd.Index):
        return "data", bytearray(encode(value))
    if hasattr(value, "_asdict") and not hasattr(value, "summary"):
        value = value._asdict()
    if isinstance(value, Mapping):
        return "list", [_pack(item) for item in value.values()], [str(name) for name in value]
    if type(value) in (list, tuple):
        if value and all(map(_is_scalar, value)):
            return _pack(pd.Series(value))
        return "list", [_pack(item) for item in value], None
    return "callable" if callable(value) else "object", value


def member(owner: object, name: str) -> Packed:
    """R's owner$name."""
    return _pack(getattr(owner, name))


def invoke(function: Callable[..., Any], keywords: list[str], arguments: list[Packed]) -> Packed:
    """A call from R. An argument without a name has the keyword ""."""
    given = list(zip(keywords, map(_unpack, arguments), strict=True))
    named = {keyword: value for keyword, value in given if keyword}
    return _pack(function(*(value for keyword, value in given if not keyword), **named))

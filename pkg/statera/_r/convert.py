"""Values to and from R, in R's own storage format. The package rdata writes the bytes.

One format serves R in this process, R in a child process and exported files alike.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from statera._core.errors import RError
from statera._inputs.r_format import RValue
from statera._r.language import Call, Symbol

_LARGEST_INTEGER = 2**31 - 1
_INTEGER_NA = -(2**31)
_UTF8_FLAG = 8
# Format 2, which every R since 2.3.0 reads, has none of format 3's compact representations.
_FORMAT, _WRITER, _OLDEST_READER = 2, 0x040200, 0x020300


def _texts(values: Iterable[Any]) -> RValue:
    is_missing = (pd.api.types.is_scalar(x) and pd.isna(x) for x in values)
    texts = [None if missing else str(x) for x, missing in zip(values, is_missing, strict=True)]
    return RValue("character", np.array(texts, dtype=object))


def with_attributes(value: Any, attributes: Mapping[str, Any]) -> RValue:
    """A value with further attributes, as R's structure() makes it."""
    found = as_r_value(value)
    return RValue(found.kind, found.data, {**found.attributes, **attributes})


def _factor(factor: pd.Categorical) -> RValue:
    codes = np.where(factor.codes < 0, np.nan, factor.codes + 1.0)
    classes = ["ordered", "factor"] if factor.ordered else ["factor"]
    return RValue("integer", codes, {"levels": _texts(factor.categories), "class": _texts(classes)})


def _dates(times: pd.DatetimeIndex) -> RValue:
    """R's Date for whole days, and otherwise its POSIXct."""
    seconds = ((times - pd.Timestamp(0, tz=times.tz)) / pd.Timedelta(seconds=1)).to_numpy()
    if times.tz is None and times.dropna().is_normalized:
        return RValue("double", seconds / 86_400, {"class": "Date"})
    classes = _texts(["POSIXct", "POSIXt"])
    return RValue("double", seconds, {"class": classes, "tzone": str(times.tz or "UTC")})


def _vector(values: Any) -> RValue:
    if isinstance(values.dtype, pd.CategoricalDtype):
        return _factor(pd.Categorical(values))
    kind = values.dtype.kind
    if kind == "M":
        return _dates(pd.DatetimeIndex(values))
    if kind not in "biuf":
        return _texts(values)
    if not isinstance(values.dtype, np.dtype):
        values = values.to_numpy(np.float64, na_value=np.nan)
    numbers = np.asarray(values, dtype=np.float64)
    if kind == "b":
        return RValue("logical", numbers)
    is_integer = kind in "iu" and not (np.abs(numbers) > _LARGEST_INTEGER).any()
    return RValue("integer" if is_integer else "double", numbers)


def as_r_value(value: Any) -> RValue:
    """None, scalars, arrays, Series, frames, dicts (named lists) and lists (unnamed lists).

    The labels of rows are left behind.
    """
    if isinstance(value, RValue):
        return value
    if value is None:
        return RValue("NULL")
    if isinstance(value, pd.DataFrame):
        columns = [column for _, column in value.items()]
        numbered = RValue("integer", np.array([np.nan, -len(value)]))  # R's short form of 1:n
        shape = {"names": _texts(value.columns), "class": "data.frame", "row.names": numbered}
        return RValue("list", columns, shape)
    if isinstance(value, Mapping):
        return RValue("list", list(value.values()), {"names": _texts(value)} if value else {})
    if isinstance(value, list | tuple):
        return RValue("list", list(value))
    if isinstance(value, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        return _vector(value)
    array = np.asarray(value)
    vector = _vector(array.ravel(order="F"))
    return with_attributes(vector, {"dim": np.array(array.shape)}) if array.ndim > 1 else vector


def _node(kind: str, value: Any = None, attributes: Any = None, tag: Any = None) -> Any:
    """One object in rdata's terms. `attributes` is a mapping."""
    from rdata.parser import RObject, RObjectInfo, RObjectType

    info = RObjectInfo(
        RObjectType[kind],
        object="class" in (attributes or ()),
        attributes=bool(attributes),
        tag=tag is not None,
        gp=_UTF8_FLAG if kind == "CHAR" and value is not None else 0,
        reference=0,
    )
    return RObject(info, value, _pairlist(attributes.items()) if attributes else None, tag)


def _string(text: str | None) -> Any:
    return _node("CHAR", None if text is None else text.encode("utf-8", "replace"))


def _pairlist(pairs: Iterable[tuple[str, Any]]) -> Any:
    rest = _node("NILVALUE")
    for name, item in reversed(list(pairs)):
        rest = _node("LIST", (_object(item), rest), tag=_object(Symbol(name)) if name else None)
    return rest


def _object(value: Any) -> Any:
    from rdata.missing import R_FLOAT_NA

    if isinstance(value, Symbol):
        return _node("SYM", _string(value.name))
    if isinstance(value, Call):
        package, _, name = value.function.rpartition("::")
        head: Call | Symbol = Symbol(value.function)
        if package:
            head = Call("::", (("", Symbol(package)), ("", Symbol(name))))
        return _node("LANG", (_object(head), _pairlist(value.arguments)))
    found = as_r_value(value)
    if found.kind == "NULL":
        return _node("NILVALUE")
    if found.kind == "list":
        return _node("VEC", [_object(item) for item in found.data], found.attributes)
    if found.kind == "character":
        return _node("STR", [_string(text) for text in found.data], found.attributes)
    missing = np.isnan(found.data)
    if found.kind == "double":  # missing is NA in R, a different bit pattern from NaN
        return _node("REAL", np.where(missing, R_FLOAT_NA, found.data), found.attributes)
    whole = np.where(missing, _INTEGER_NA, found.data).astype(np.int32)
    return _node("LGL" if found.kind == "logical" else "INT", whole, found.attributes)


def encode(value: Any) -> bytes:
    """The bytes that R's unserialize() and readRDS() turn into this value, or into this call."""
    from rdata.parser import RData, RExtraInfo, RVersions
    from rdata.unparser import unparse_data

    versions = RVersions(_FORMAT, _WRITER, _OLDEST_READER)
    return bytes(unparse_data(RData(versions, RExtraInfo(None), _object(value))))


def as_plain(value: RValue) -> Any:
    """Vectors and matrices become arrays (without names), lists dicts or lists, frames frames."""
    if value.kind == "NULL":
        return None
    if value.kind == "list":
        items = [as_plain(item) for item in value.data]
        if "names" not in value.attributes:
            return items
        named = dict(zip(value.texts("names"), items, strict=True))
        return pd.DataFrame(named) if value.inherits("data.frame") else named
    if value.data is None:
        raise RError("R returned a function or another object that has no Python form.")
    array = value.data
    if value.inherits("factor"):
        codes = np.nan_to_num(array, nan=0).astype(np.int64) - 1
        return pd.Categorical.from_codes(codes, value.texts("levels"), value.inherits("ordered"))
    if value.kind in ("logical", "integer") and not np.isnan(array).any():
        array = array.astype(bool if value.kind == "logical" else np.int64)
    return array.reshape(value.shape, order="F")

"""Values to and from R, through rpy2's low-level interface.

rpy2's stock converters misread integer, logical and string NA, and integer categoricals.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from statera._core.errors import RError

_LARGEST_INTEGER = 2**31 - 1


def _base(name: str) -> Any:
    from rpy2 import rinterface

    return rinterface.baseenv[name]


def _text(values: Any) -> Any:
    from rpy2 import rinterface

    return rinterface.StrSexpVector(
        [rinterface.NA_Character if pd.isna(x) else str(x) for x in values]
    )


def _doubles(values: np.ndarray) -> Any:
    from rpy2 import rinterface

    if values.size == 0:
        return rinterface.FloatSexpVector([])
    flat = np.array(values, dtype=np.float64)
    vector = rinterface.FloatSexpVector.from_memoryview(memoryview(flat.data))
    if np.isnan(flat).any():  # missing is NA in R, a different bit pattern from NaN
        vector = _base("replace")(vector, _base("is.na")(vector), _base("as.double")(_text([None])))
    return vector


def _vector(values: Any) -> Any:
    if isinstance(values.dtype, pd.CategoricalDtype):
        factor = pd.Categorical(values)
        vector = _base("as.integer")(
            _doubles(np.where(factor.codes < 0, np.nan, factor.codes + 1.0))
        )
        vector.do_slot_assign("levels", _text(factor.categories))
        classes = ["ordered", "factor"] if factor.ordered else ["factor"]
        return _base("class<-")(vector, _text(classes))
    kind = values.dtype.kind
    if kind not in "biuf":
        return _text(values)
    if not isinstance(values.dtype, np.dtype):
        values = values.to_numpy(np.float64, na_value=np.nan)
    numbers = np.asarray(values, dtype=np.float64)
    if kind == "b":
        return _base("as.logical")(_doubles(numbers))
    if kind in "iu" and not (np.abs(numbers) > _LARGEST_INTEGER).any():
        return _base("as.integer")(_doubles(numbers))
    return _doubles(numbers)


def to_r(value: Any) -> Any:
    """None, scalars, arrays, Series, frames, dicts (named lists) and lists (unnamed lists)."""
    from rpy2 import rinterface

    if value is None:
        return rinterface.NULL
    if isinstance(value, pd.DataFrame):
        frame = to_r({str(name): column for name, column in value.items()})
        return _base("list2DF")(frame, nrow=len(value))
    if isinstance(value, Mapping):
        items = to_r(list(value.values()))
        if value:
            items.do_slot_assign("names", _text(value))
        return items
    if isinstance(value, list | tuple):
        return _base("list")(*map(to_r, value))
    if isinstance(value, pd.Series | pd.Index | pd.Categorical):
        return _vector(value)
    array = np.asarray(value)
    vector = _vector(array.ravel(order="F"))
    if array.ndim > 1:
        vector.do_slot_assign("dim", rinterface.IntSexpVector(array.shape))
    return vector


def _attribute(value: Any, name: str) -> Any:
    return from_r(_base("attr")(value, name, exact=True))


def _copy_doubles(vector: Any) -> np.ndarray:
    """Not by rpy2's memoryview(), which loses a reference to None in each call. Before Python
    3.12, that aborts the interpreter after some hundreds of comparisons."""
    from rpy2.rinterface_lib import openrlib

    if not len(vector):
        return np.zeros(0)
    start = openrlib.REAL(vector.__sexp__._cdata)  # noqa: SLF001
    return np.frombuffer(openrlib.ffi.buffer(start, 8 * len(vector)), np.float64).copy()


def from_r(value: Any) -> Any:
    """Vectors and matrices become arrays (without names), lists dicts or lists, frames frames."""
    from rpy2 import rinterface

    kind = value.typeof.name
    if kind == "NILSXP":
        return None
    if kind == "VECSXP":
        names = _attribute(value, "names")
        items = [from_r(_item(value, i)) for i in range(len(value))]
        if names is None:
            return items
        named = dict(zip(names, items, strict=True))
        return pd.DataFrame(named) if "data.frame" in value.rclass else named
    if kind == "STRSXP":
        missing = from_r(_base("is.na")(value)).ravel(order="F")
        text = _base("enc2utf8")(value)
        array = np.array([None if na else text[i] for i, na in enumerate(missing)], dtype=object)
    elif kind in ("REALSXP", "INTSXP", "LGLSXP"):
        array = _copy_doubles(_base("as.double")(_base("unclass")(value)))
        array[np.isnan(array)] = np.nan  # R's NA is a signalling NaN, on which NumPy warns
        if "factor" in value.rclass:
            codes = np.nan_to_num(array, nan=0).astype(np.int64) - 1
            levels = _attribute(value, "levels")
            return pd.Categorical.from_codes(codes, levels, ordered="ordered" in value.rclass)
        if kind != "REALSXP" and not np.isnan(array).any():
            array = array.astype(bool if kind == "LGLSXP" else np.int64)
    else:
        raise RError(f"R returned a value of type {kind}, which has no Python form.")
    dim = _base("attr")(value, "dim", exact=True)
    return array if dim is rinterface.NULL else array.reshape(tuple(dim), order="F")


def _item(values: Any, position: int) -> Any:
    return _base(".subset2")(values, position + 1)

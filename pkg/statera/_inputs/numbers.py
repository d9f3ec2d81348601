"""Checked arrays of numbers, from any container."""

from decimal import Decimal
from numbers import Real

import numpy as np
import pandas as pd
from scipy import sparse

from statera._core.errors import InputError
from statera._core.memory import require_memory
from statera._core.types import FloatArray
from statera._inputs.containers import all_numbers
from statera._inputs.r_objects import with_na_missing
from statera._inputs.tables import to_pandas


def _from_objects(values: np.ndarray, name: str) -> FloatArray:
    missing = pd.isna(values)
    present = values[~missing]
    text = [x for x in present if isinstance(x, str | bytes)]
    if text:
        # The most useful example is one that a plain conversion would also trip over.
        odd = pd.to_numeric(pd.Series(text, dtype=object), errors="coerce").isna().to_numpy()
        raise InputError(
            f"{name} holds text, such as {str(text[int(odd.argmax())])!r}, where numbers are "
            "needed. Convert it first, for example with pandas.to_numeric."
        )
    for value in present:
        if not isinstance(value, Real | Decimal | np.bool_):
            raise InputError(f"{name} must hold numbers, but has {value!r}.")
    out = np.full(values.shape, np.nan)
    out[~missing] = present.astype(np.float64)
    return out


def as_real_array(given: object, name: str) -> np.ndarray:
    """`as_numbers` without its pass over the values, and in their own type."""
    if isinstance(given, pd.DataFrame) and all_numbers(given):
        return with_na_missing(given).to_numpy(np.float64)
    values = to_pandas(given, name)
    if isinstance(values, pd.api.extensions.ExtensionArray):
        values = pd.Series(values)
    if sparse.issparse(values):
        n_values = np.prod(values.shape, dtype=float)
        require_memory(8.0 * n_values, f"A dense {name}", "Select a part of it.")
        values = values.toarray()
    if isinstance(values, pd.DataFrame):
        if all(isinstance(t, np.dtype) and t.kind in "biuf" for t in set(values.dtypes)):
            values = values.to_numpy(dtype=np.float64)
        else:
            parts = [as_numbers(c, f"Column {label!r} of {name}") for label, c in values.items()]
            values = np.column_stack(parts)
    elif isinstance(values, pd.Series | pd.Index) and values.dtype.kind in "biuf":
        plain = isinstance(values.dtype, np.dtype)
        values = values.to_numpy() if plain else values.to_numpy(np.float64, na_value=np.nan)
    elif isinstance(values, np.ma.MaskedArray) and values.dtype.kind in "biuf":
        values = np.ma.filled(values.astype(np.float64), np.nan)
    try:
        array = np.asarray(values)
    except ValueError:
        raise InputError(f"{name} has rows of different lengths.") from None
    if array.dtype.kind in "OUST":
        array = _from_objects(np.atleast_1d(array).astype(object), name).reshape(array.shape)
    elif array.dtype.kind not in "biuf":
        raise InputError(f"{name} must hold real numbers, not {array.dtype}.")
    return array


def as_numbers(values: object, name: str, allow_missing: bool = True) -> FloatArray:
    """Float64 values with NaN for missing. Text and infinities are refused.

    The result may share memory with the input: copy it before writing to it or storing it.
    """
    array = as_real_array(values, name)
    may_be_odd = array.dtype.kind == "f"
    array = array.astype(np.float64, copy=False)
    if may_be_odd and not np.isfinite(array).all():
        _refuse_any(np.isinf(array), name, "infinite", "Remove them or mark them as missing.")
        if not allow_missing:
            _refuse_any(np.isnan(array), name, "missing", "Fill them in or remove them.")
    return array


def _refuse_any(found: np.ndarray, name: str, kind: str, remedy: str) -> None:
    if found.any():
        first = ", ".join(map(str, np.unravel_index(found.argmax(), found.shape)))
        raise InputError(
            f"{name} has {found.sum():,} {kind} value(s), the first at position {first}. {remedy}"
        )

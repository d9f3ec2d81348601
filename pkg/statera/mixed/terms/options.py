"""Checks of a term's arguments."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from statera._core.arguments import check_int
from statera._core.errors import InputError, listing
from statera._core.types import FloatArray
from statera.mixed.formula.columns import Columns, Numbers, check_size
from statera.mixed.terms.base import TermCall


def check_options(call: TermCall, known: Collection[str]) -> None:
    """Refuse a named argument that the term does not take."""
    if unknown := [name for name in call.options if name not in known]:
        takes = f"it takes {listing(known, 10)}" if known else "it takes no named arguments"
        raise InputError(f"{call.label} has the argument {unknown[0]!r}, but {takes}.")


def whole_option(call: TermCall, name: str, default: int, minimum: int) -> int:
    """A named argument that counts something. A formula's numbers arrive as floats."""
    value = call.options.get(name, default)
    whole = int(value) if isinstance(value, float) and value.is_integer() else value
    return check_int(whole, f"{name} in {call.label}", minimum)


def numeric_columns(call: TermCall, values: Columns, labels: Collection[str]) -> FloatArray:
    """Rows x variables."""
    columns = []
    for label in labels:
        variable = values.variables[label]
        if not isinstance(variable, Numbers):
            raise InputError(f"{call.label} needs numbers, but {label} holds labels or dates.")
        if variable.values.size != len(variable.values):
            raise InputError(f"{call.label} needs single columns, but {label} has several.")
        check_size(variable.values, label)
        columns.append(variable.values)
    return np.column_stack(columns)


def distinct_rows(x: FloatArray) -> FloatArray:
    """Sorted. Hashing first is many times faster than NumPy's own search."""
    rows = pd.DataFrame(x).drop_duplicates().to_numpy()
    return np.asarray(rows[np.lexsort(rows.T[::-1])])


def plain_name(label: str) -> str:
    """A column's name without the backticks that a formula may need."""
    return label[1:-1] if label[0] == label[-1] == "`" else label

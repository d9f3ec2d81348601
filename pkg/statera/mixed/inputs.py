"""The arguments of a glmer call, checked but otherwise as the user gave them."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from statera._core.errors import InputError
from statera._core.storage import stored
from statera._core.types import FloatArray
from statera._inputs.labels import match_labels
from statera._inputs.numbers import as_numbers
from statera._inputs.tables import get_column
from statera.mixed.families import Family
from statera.mixed.formula.terms import Formula


@stored("mixed.specification", was="mixed.specification.Specification")
@dataclass(frozen=True)
class Specification:
    """Enough to fit the model again, here or in R."""

    formula: Formula
    raw: dict[str, pd.Series]
    family: Family
    points: int
    reml: bool
    weights: FloatArray | None
    offset: FloatArray | None
    offset_column: str | None


def per_row(value: Any, frame: pd.DataFrame, name: str) -> FloatArray | None:
    """A copy of one number per row, from a column name, an array, or a Series matched by label."""
    if value is None:
        return None
    if isinstance(value, str):
        value = get_column(frame, value)
    elif isinstance(value, pd.Series) and not value.index.equals(frame.index):
        value = value.iloc[match_labels(frame.index, value.index, "the data", name)]
    numbers = as_numbers(value, name)
    if numbers.shape != (len(frame),):
        raise InputError(f"{name} needs {len(frame):,} values, one per row, not {numbers.shape}.")
    return numbers.copy()

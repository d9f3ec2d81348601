"""Data columns as the two things a formula knows: numbers and factors."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from statera._core.errors import InputError, warn
from statera._core.storage import stored
from statera._core.types import BoolArray, FloatArray, IntArray
from statera._inputs.numbers import as_numbers
from statera._inputs.tables import as_columns
from statera._inputs.text import dictionary_key, warn_of_near_twins
from statera._inputs.times import is_time, label_times
from statera._inputs.types import Table
from statera.mixed.formula.contrasts import Contrast
from statera.mixed.formula.syntax import number_text

_LOOKS_NUMERIC = re.compile(r"\s*[-+−$€£]?\s*[\d.,'\s]*\d[\d.,'\s]*([eE][-+]?\d+)?\s*[%€]?\s*")


@stored("formula.numbers", was="mixed.formula.columns.Numbers")
@dataclass(frozen=True)
class Numbers:
    """One column, or several with the suffixes that R appends to their names. NaN is missing."""

    values: FloatArray
    suffixes: tuple[str, ...] = ("",)
    exact: Any = None  # the column itself, where float64 would blur its values as labels

    @property
    def missing(self) -> BoolArray:
        gaps = np.isnan(self.values)
        return gaps if gaps.ndim == 1 else np.asarray(gaps.any(axis=1))

    def take(self, rows: IntArray) -> "Numbers":
        exact = None if self.exact is None else self.exact.take(rows)
        return Numbers(self.values[rows], self.suffixes, exact)


@stored("formula.factor", was="mixed.formula.columns.Factor")
@dataclass(frozen=True)
class Factor:
    """Codes into `levels`; -1 is missing. `kind` is "factor", "ordered", "text", "logical" or
    "date"; only the first two were declared categorical by the user."""

    codes: IntArray
    levels: list[Any]
    kind: str = "factor"
    contrast: Contrast | None = None

    @property
    def missing(self) -> BoolArray:
        return self.codes < 0

    def take(self, rows: IntArray) -> "Factor":
        return replace(self, codes=self.codes[rows])

    def reordered(self, order: Any) -> "Factor":
        """Only the levels at these positions, in this order."""
        recode = np.full(len(self.levels) + 1, -1)
        recode[order] = np.arange(len(order))
        return replace(self, codes=recode[self.codes], levels=[self.levels[i] for i in order])

    def without_unused(self) -> "Factor":
        used = np.bincount(self.codes + 1, minlength=len(self.levels) + 1)[1:] > 0
        return self if used.all() else self.reordered(np.flatnonzero(used))


Variable = Numbers | Factor


def level_text(level: object) -> str:
    """A level as R writes it in a coefficient's name."""
    if type(level) is str:
        return level
    if isinstance(level, bool | np.bool_):
        return "TRUE" if level else "FALSE"
    if isinstance(level, float) or (isinstance(level, int) and level % 100_000 == 0):
        return number_text(level) if abs(level) < 1e15 else str(level)
    if isinstance(level, pd.Timestamp):
        return str(level).removesuffix(" 00:00:00")
    return str(level)


def text_factor(codes: IntArray, levels: list[str]) -> Factor:
    """Text as R's factor() orders it."""
    order = sorted(range(len(levels)), key=lambda i: dictionary_key(levels[i]))
    return Factor(codes, levels, "text").reordered(order)


def _by_counting(values: FloatArray) -> Factor | None:
    """Whole numbers in a short range need no hashing, and are the usual group labels."""
    if len(values) == 0 or not (low := values.min()) > values.max() - 4 * len(values):
        return None
    shifted = (values - low).astype(np.int64)
    if not low.is_integer() or (shifted != values - low).any():
        return None
    used = np.bincount(shifted) > 0
    levels = [int(low) + step for step in np.flatnonzero(used).tolist()]
    return Factor(shifted if used.all() else (used.cumsum() - 1)[shifted], levels)


def as_factor(variable: Variable) -> Factor:
    """R's factor(): numbers become levels in increasing order."""
    if isinstance(variable, Factor):
        return variable if variable.kind == "ordered" else replace(variable, kind="factor")
    if variable.values.ndim > 1:
        raise InputError("A term with several columns cannot be a factor.")
    if variable.exact is None and (counted := _by_counting(variable.values)) is not None:
        return counted
    if variable.exact is not None:
        codes, uniques = pd.factorize(pd.Series(variable.exact), sort=True)
        levels = [int(x) if x == int(x) else float(str(x)) for x in uniques.to_numpy()]
    else:
        codes, uniques = pd.factorize(variable.values, sort=True)
        levels = uniques.tolist()
    if all(float(x).is_integer() for x in levels):
        levels = [int(x) for x in levels]
    return Factor(codes.astype(np.int64, copy=False), levels)


def interaction(parts: list[Factor]) -> Factor:
    """The combinations that occur in complete rows, named as in R's a:b."""
    combined = parts[0].without_unused()
    for part in parts[1:]:
        width = len(part.levels)
        names = [level_text(level) for level in part.levels]
        codes, pairs = pd.factorize(combined.codes * width + part.codes, sort=True)
        outer = [level_text(level) for level in combined.levels]
        levels = [f"{outer[pair // width]}:{names[pair % width]}" for pair in pairs.tolist()]
        combined = Factor(codes.astype(np.int64, copy=False), levels)
    return combined


def check_size(values: FloatArray, label: str) -> None:
    """Refuse numbers whose squares, and so the standard errors, would leave floating point."""
    size = max(-values.min(), values.max())
    if size and not 1e-120 < size < 1e120:
        raise InputError(f"{label} reaches {size:.0e}, too far from 1 to square. Rescale it.")


def numeric_text(factor: Factor) -> str | None:
    """An example, if this text column is mostly numbers."""
    if factor.kind != "text":
        return None
    numbers = [x for x in factor.levels if len(x) < 60 and _LOOKS_NUMERIC.fullmatch(x)]
    if 2 * len(numbers) <= len(factor.levels):
        return None
    # The most useful example is one that kept the column from being read as numbers.
    odd = [x for x in numbers if "," in x] + sorted(set(factor.levels) - set(numbers))
    return (odd or numbers)[0]


def warn_of_labels(variable: Variable, label: str) -> None:
    """Warn of levels that are seldom meant: near twins in text, and ids that floats have merged."""
    if isinstance(variable, Factor):
        if variable.kind == "text":
            warn_of_near_twins(variable.without_unused().levels, label, "level")
        return
    held = variable.values if variable.exact is None else variable.exact
    if held.dtype.kind == "f":
        digits = np.finfo(f"f{held.dtype.itemsize}").nmant + 1
        if max(variable.values.max(), -variable.values.min()) > 2.0**digits:
            warn(
                f"{label} holds ids above 2^{digits} as {held.dtype}, which cannot tell close "
                "ids apart, so groups may have merged. Read the column as integers or text."
            )


def is_date_text(factor: Factor) -> bool:
    """Whether a text column spells dates."""
    if factor.kind != "text" or not any(c.isdigit() for c in factor.levels[0]):
        return False
    try:
        return is_time(label_times(pd.Index(factor.levels), "the levels"))
    except InputError:  # dates that could be read in two ways
        return True


def _from_labels(column: pd.Series, name: str) -> Variable:
    try:
        codes, uniques = pd.factorize(column)
    except TypeError:
        raise InputError(f"Column {name!r} must hold numbers or labels.") from None
    levels = uniques.tolist()
    codes = codes.astype(np.int64, copy=False)
    if levels and all(isinstance(level, str) for level in levels):
        return text_factor(codes, levels)
    if levels and all(isinstance(level, bool | np.bool_) for level in levels):
        return Factor(np.append(levels, -1).astype(np.int64)[codes], [False, True], "logical")
    if column.dtype.kind in "mM" or pd.api.types.infer_dtype(uniques) in ("date", "period"):
        return Factor(codes, levels, "date").reordered(uniques.argsort())
    if len({isinstance(level, str) for level in levels}) > 1:
        example = next(level for level in levels if isinstance(level, str))
        raise InputError(
            f"Column {name!r} mixes text, such as {example!r}, with other values. Convert it "
            "with pandas.to_numeric or, if it holds labels, with .astype(str)."
        )
    if not any(isinstance(level, Real | Decimal | complex) for level in levels) and levels:
        try:  # UUIDs, bytes, tuples and their like
            order = sorted(range(len(levels)), key=levels.__getitem__)
        except TypeError:
            order = sorted(range(len(levels)), key=lambda i: str(levels[i]))
        return Factor(codes, levels).reordered(order)
    return _from_numbers(column, name)


def _from_numbers(column: pd.Series, name: str) -> Numbers:
    numbers = as_numbers(column, f"Column {name!r}")
    single = column.dtype.kind == "f" and column.dtype.itemsize < 8
    blurred = single or (column.dtype.kind != "f" and (np.abs(numbers) >= 2**53).any())
    return Numbers(numbers, exact=column.array if blurred else None)


def read_column(column: pd.Series, name: str) -> Variable:
    """Numbers or a factor, by the column's type."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        values = column.array
        kind = "ordered" if values.ordered else "factor"
        return Factor(values.codes.astype(np.int64), values.categories.tolist(), kind)
    if isinstance(column.dtype, pd.SparseDtype):
        column = column.sparse.to_dense()
    return (_from_numbers if column.dtype.kind in "iufc" else _from_labels)(column, name)


@stored("formula.columns", was="mixed.formula.columns.Columns")
@dataclass(frozen=True)
class Columns:
    """The columns that a model reads, with the index of their rows."""

    variables: dict[str, Variable]
    index: pd.Index

    def take(self, rows: IntArray) -> "Columns":
        return Columns({k: v.take(rows) for k, v in self.variables.items()}, self.index[rows])

    def complete_rows(self) -> IntArray:
        missing = np.zeros(len(self.index), dtype=bool)
        for variable in self.variables.values():
            missing |= variable.missing
        return np.flatnonzero(~missing)


def read_series(
    data: Table, names: Iterable[str], label: str = "data"
) -> tuple[dict[str, pd.Series], pd.Index]:
    """The named columns, which may share memory with `data`, and the rows' labels.

    `pi` is the constant unless a column has that name.
    """
    wanted = dict.fromkeys(names)
    constants = ["pi"] if "pi" in wanted else []
    found, index = as_columns(data, label, [name for name in wanted if name != "pi"], constants)
    if len(index) == 0:
        raise InputError(f"{label} has no rows.")
    return {name: pd.Series(np.pi, index) for name in constants} | found, index


def as_table(columns: dict[str, pd.Series], index: pd.Index) -> pd.DataFrame:
    return pd.DataFrame({name: each.array for name, each in columns.items()}, index, copy=False)


def read_table(data: Table, names: Iterable[str], label: str = "data") -> pd.DataFrame:
    """`read_series` as a frame."""
    return as_table(*read_series(data, names, label))


def copy_columns(data: Table, names: Iterable[str], label: str = "data") -> dict[str, pd.Series]:
    """The named columns, copied so that later edits to `data` cannot reach a fit."""
    return {name: column.copy() for name, column in read_series(data, names, label)[0].items()}


def read_columns(raw: dict[str, pd.Series], index: pd.Index | None = None) -> Columns:
    """Check and convert copied columns; `index` is needed only if there may be none."""
    if index is None:
        if not raw:
            raise InputError("The formula uses no column of the data.")
        index = next(iter(raw.values())).index
    return Columns({name: read_column(column, name) for name, column in raw.items()}, index)

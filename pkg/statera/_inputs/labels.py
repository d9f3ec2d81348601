"""The one rule by which two inputs are lined up.

Labels match when they are equal, or print alike (7 and "7"), or name the same time. Two labelled
inputs must hold the same labels. Rows go by position only where the labels do not match and one
side is merely numbered 0, 1, 2, ...
"""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from statera._core.errors import InputError, listing, warn
from statera._core.types import IntArray
from statera._inputs.tables import to_pandas
from statera._inputs.text import label_text
from statera._inputs.times import is_time, label_times

# What a row index is called once it has been saved to a file and read again.
_SAVED_INDEX = re.compile(r"|Unnamed: 0(\.\d)?|index|level_0|column0+|__index_level_0__")
_ID_NAME = re.compile(
    r"(?i:(.*[_ .])?(id|code|fips|name|label|key)|(station|site|node|region|district)"
    r"([_ .]?(id|no|nr|number))?)"
    r"|.*[a-z](Id|ID)"
)
_NUMBER_TEXT = re.compile(r"\s*[-+]?\d*[.,]\d+\s*")


def is_id_name(name: object) -> bool:
    """Whether a column with this name holds labels, even if they are numbers."""
    return is_saved_index(name) or _ID_NAME.fullmatch(str(name)) is not None


def is_saved_index(name: object) -> bool:
    """Whether a column with this name is a row index that a file has made into a column."""
    return isinstance(name, str) and _SAVED_INDEX.fullmatch(name) is not None


def is_numbered(labels: pd.Index) -> bool:
    """Whether the labels are 0, 1, 2, ..., which is to say that there are none."""
    return labels.dtype.kind in "iu" and labels.equals(pd.RangeIndex(len(labels)))


def refuse_repeats(labels: pd.Index, name: str) -> None:
    """Labels that repeat can match nothing."""
    if labels.has_duplicates:
        raise InputError(f"{name} repeats labels: {listing(labels[labels.duplicated()].unique())}.")


def _as_text(labels: pd.Index) -> pd.Index:
    return pd.Index([label_text(label) for label in labels.tolist()])


def _as_instants(labels: pd.Index) -> pd.Index | None:
    try:
        times = label_times(labels, "the labels", "UTC")
    except InputError:
        return None
    if isinstance(times, pd.PeriodIndex):
        return times.to_timestamp()
    return times if is_time(times) else None


def locate(wanted: pd.Index, given: pd.Index) -> IntArray:
    """The position in `given`, whose labels are distinct, of each of `wanted`; -1 where absent."""
    wanted = wanted.to_flat_index()
    given = given.to_flat_index()
    best = np.asarray(given.get_indexer(wanted), dtype=np.int64)
    for spell in (_as_text, _as_instants):
        if (best >= 0).all():
            break
        keys = spell(wanted)
        among = spell(given)
        if keys is not None and among is not None and among.is_unique:
            best = np.where(best < 0, among.get_indexer(keys), best)
    return best


def _same_labels(wanted: pd.Index, given: pd.Index) -> IntArray | None:
    """The positions in `given`, if it holds just the labels of `wanted`."""
    if len(wanted) != len(given) or given.has_duplicates:
        return None
    if isinstance(wanted, pd.MultiIndex) != isinstance(given, pd.MultiIndex):
        times = _as_instants(wanted), _as_instants(given)
        if times[0] is not None and times[1] is not None:
            wanted, given = times
    positions = locate(wanted, given)
    return positions if np.array_equal(np.sort(positions), np.arange(len(given))) else None


def match_labels(wanted: pd.Index, given: pd.Index, wanted_name: str, given_name: str) -> IntArray:
    """The position in `given` of each label of `wanted`; the two must hold the same labels."""
    if (positions := _same_labels(wanted, given)) is not None:
        return positions
    refuse_repeats(wanted, wanted_name)
    refuse_repeats(given, given_name)
    sides = (wanted_name, wanted, given), (given_name, given, wanted)
    only = {name: own[locate(own, other) < 0] for name, own, other in sides}
    detail = " ".join(f"Only in {name}: {listing(x)}." for name, x in only.items() if len(x))
    raise InputError(f"The labels of {wanted_name} and {given_name} differ. {detail}")


def align(wanted: pd.Index, given: pd.Index, wanted_name: str, given_name: str) -> IntArray:
    """For each of `wanted`, its row in `given`: by label, or by position where a side has none."""
    if given.equals(wanted):
        return np.arange(len(wanted))
    if not (is_numbered(wanted) or is_numbered(given)):
        return match_labels(wanted, given, wanted_name, given_name)
    if len(wanted) != len(given):
        raise InputError(
            f"{given_name} has {len(given):,} entries, for {len(wanted):,} in {wanted_name}."
        )
    other, name = (given, given_name) if is_numbered(wanted) else (wanted, wanted_name)
    if not is_time(other) and (positions := _same_labels(wanted, given)) is not None:
        return positions
    unsorted_rows = other.dtype.kind in "iu" and not other.is_monotonic_increasing
    if unsorted_rows and other.is_unique and (other < len(other)).mean() > 0.5:
        warn(
            f"{given_name} is matched to {wanted_name} by position, as their labels differ; but "
            f"the labels of {name} look like reordered row numbers. Give both the same labels."
        )
    return np.arange(len(wanted))


def _labels_rows(column: pd.Series, wanted: pd.Index | None) -> bool:
    """Whether a column names its table's rows, rather than measuring something."""
    if column.hasnans or pd.api.types.infer_dtype(column) in ("decimal", "boolean", "mixed"):
        return False
    if column.dtype.kind not in "iuf":
        measured = pd.api.types.infer_dtype(column) in ("floating", "mixed-integer-float")
        return not measured and column.is_unique and not _NUMBER_TEXT.fullmatch(str(column.iloc[0]))
    if (column % 1 != 0).any() or not column.is_unique:
        return False
    named = is_id_name(column.name)
    if named or wanted is None or is_numbered(wanted):
        return named
    # A column that holds 1, 2, 3 may be a measurement, even where the labels are 1, 2, 3 too.
    return bool(column.max() > len(column)) and _same_labels(wanted, pd.Index(column)) is not None


def with_row_labels(frame: pd.DataFrame, wanted: pd.Index | None = None) -> pd.DataFrame:
    """A table of sites or nodes, with its id column as its index if it has no other.

    Only pandas has an index, so other tables carry their labels in a column. Where several columns
    name the rows, the one that holds `wanted` is taken.
    """
    index = frame.index
    row_numbers = is_numbered(index) or (
        index.dtype.kind in "iu"
        and index.name is None  # what filtering or sorting leaves, unless they are the labels
        and (wanted is None or _same_labels(wanted, index) is None)
    )
    if not row_numbers or frame.shape[1] < 2 or not frame.columns.is_unique:
        return frame
    found = [name for name, column in frame.items() if _labels_rows(column, wanted)]
    if not found or len(found) == frame.shape[1]:
        return frame
    ids = [name for name in found if not is_saved_index(name)] or found
    if wanted is not None:
        matching = [x for x in found if _same_labels(wanted, pd.Index(frame[x])) is not None]
        ids = matching or ids
    return frame.drop(columns=found).set_axis(pd.Index(frame[ids[0]]))


def per_label(values: Any, labels: pd.Index, name: str, against: str) -> pd.Series:
    """One value for each of `labels`, in their order, from a Series, a mapping or a list."""
    if isinstance(values, Mapping):
        keys = pd.Index(list(values), tupleize_cols=False)
        column = pd.Series(list(values.values()), keys)
        positions = match_labels(labels, keys, against, name)
    else:
        column = to_pandas(values, name)
        if isinstance(column, pd.DataFrame):
            column = with_row_labels(column, labels).squeeze(axis=1)
        ordered = pd.api.types.is_list_like(column, allow_sets=False)
        if not ordered or getattr(column, "ndim", 1) != 1:
            raise InputError(f"{name} must be a list with one entry for each of {against}.")
        has_labels = isinstance(column, pd.Series)
        column = column if has_labels else pd.Series(column)
        wanted = labels if has_labels else pd.RangeIndex(len(labels))
        positions = align(wanted, column.index, against, name)
    return column.iloc[positions].set_axis(labels)

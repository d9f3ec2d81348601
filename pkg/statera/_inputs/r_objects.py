"""R's data as pandas objects and lists of links, with their NA, order, labels and contrasts.

Objects of rpy2 are recognised without importing it: whoever has one has imported it already.
"""

from __future__ import annotations

import sys
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from statera._core.errors import InputError
from statera._core.types import FloatArray, IntArray
from statera._inputs.r_format import RValue, Serialised, decode

INTEGER_NA = -(2**31)
_INTEGER, _OBJECT = np.dtype(np.int32), np.dtype(object)
_PERIODS = {12: "M", 4: "Q"}  # by the frequency of a ts
_SECONDS = {"secs": 1, "mins": 60, "hours": 3_600, "days": 86_400, "weeks": 604_800}
_CONTRASTS = "r_contrasts"  # the key in DataFrame.attrs


@dataclass(frozen=True)
class RGraph:
    """A network from R. Link k runs from node `source[k]` to node `target[k]`, counted from 0, and
    a link that runs both ways is listed twice.

    `kind` is "distance" or "weight", or None where the links have no values. `labels` is None if
    the nodes are only numbered.
    """

    source: IntArray
    target: IntArray
    values: FloatArray
    kind: str | None
    n_nodes: int
    labels: list[Any] | None


class RObject(NamedTuple):
    """An R object that has not been converted, such as a fitted model, and its classes."""

    stored: Serialised
    classes: list[str]


def is_inside_r() -> bool:
    """Whether R started this Python, through reticulate, which loads a module of this name."""
    return "rpycall" in sys.modules


def is_r_object(data: object) -> bool:
    """Whether `data` is an object of rpy2."""
    return isinstance(data, getattr(sys.modules.get("rpy2.rinterface"), "Sexp", ()))


def whole_object(data: Any) -> RObject:
    """An object of rpy2 in R's storage format."""
    # Sexp's own method, as the subclasses in rpy2.robjects add their Python attributes to it.
    stored = sys.modules["rpy2.rinterface"].Sexp.__getstate__(data)
    return RObject(Serialised(stored), list(data.rclass))


def is_r_graph(data: Any) -> bool:
    """Whether `data` is one of R's networks."""
    kinds = {"GNARnet", "igraph", "nb", "listw"}
    return isinstance(data, RGraph) or (is_r_object(data) and bool(kinds & set(data.rclass)))


def from_rpy2(data: Any, name: str = "data", columns: list[str] | None = None) -> Any:
    """An object of rpy2 in its Python form, and a formula as text. The rest is left as it is.

    Of a data frame, only `columns` are read, if they are given.
    """
    if not is_r_object(data):
        return data
    rinterface = sys.modules["rpy2.rinterface"]
    base = rinterface.baseenv
    if columns is not None and "data.frame" in data.rclass:
        data = base["["](base["as.data.frame"](data), rinterface.StrSexpVector(columns))
    if data.typeof.name == "LANGSXP":
        return str(base["lapply"](base["list"](data), base["deparse1"])[0][0])
    return to_python(decode(whole_object(data).stored, name), name)


def rpy2_column_names(data: Any) -> list[str] | None:
    """The names in an R data frame or list, without reading its columns; None for other objects."""
    is_list = data.typeof.name == "VECSXP" and {"data.frame", "list"} & set(data.rclass)
    return list(data.do_slot("names")) if is_list and "names" in data.list_attrs() else None


def _marks_of_na(values: Any) -> Any:
    """Where an array or Series holds R's NA as a converter left it; None if it holds none."""
    marks = None
    if values.dtype == _INTEGER:
        marks = np.asarray(values) == INTEGER_NA
    elif values.dtype == _OBJECT and (module := sys.modules.get("rpy2.rinterface_lib.sexp")):
        kinds = {module.NACharacterType, module.NALogicalType}
        if not kinds.isdisjoint(map(type, np.ravel(values))):
            marks = np.reshape([type(x) in kinds for x in np.ravel(values)], values.shape)
    return marks if marks is not None and marks.any() else None


def _column_types(frame: pd.DataFrame) -> Any:
    """The public `dtypes` builds a Series, which shows in the time of a small fit."""
    quick = getattr(getattr(frame, "_mgr", None), "get_dtypes", None)
    return quick() if quick else frame.dtypes.to_numpy()


def with_na_missing(values: Any) -> Any:
    """An array, Series or DataFrame in which R's NA is missing.

    The converters of rpy2 and reticulate leave an integer NA as the least 32-bit integer, and
    rpy2's leave a logical or character NA as an object of its own.
    """
    if isinstance(values, pd.DataFrame):
        kinds = _column_types(values)
        suspects = (
            values.loc[:, [x == kind for x in kinds]] for kind in set(kinds) & {_INTEGER, _OBJECT}
        )
        if all(_marks_of_na(part.to_numpy()) is None for part in suspects):
            return values
        parts = {j: with_na_missing(part).array for j, (_, part) in enumerate(values.items())}
        return pd.DataFrame(parts, values.index).set_axis(values.columns, axis=1)
    if (marks := _marks_of_na(values)) is None:
        return values
    if isinstance(values, pd.Series):
        return (values if values.dtype == object else values.astype("Int64")).mask(marks)
    return np.where(marks | np.ma.getmaskarray(values), np.nan, values)


def _factor(value: RValue) -> pd.Categorical:
    """A level that is NA, as addNA() makes it, is a level like any other in R's models."""
    levels = ["NA" if level is None else level for level in value.texts("levels")]
    codes = np.nan_to_num(value.data, nan=0).astype(np.int64) - 1
    return pd.Categorical.from_codes(codes, levels, value.inherits("ordered"))


def _instants(value: RValue) -> Any:
    """POSIXct. Without a time zone of its own, R shows it on the local clock."""
    from dateutil.tz import tzlocal

    times = pd.to_datetime(np.round(value.data * 1e6), unit="us", utc=True)
    zone = (value.texts("tzone") or [""])[0]
    return (times.tz_convert(zone) if zone else times.tz_convert(tzlocal()).tz_localize(None)).array


def _column(value: RValue, name: str) -> Any:
    """A vector without its labels. Whole numbers and flags with gaps take pandas' own types."""
    if value.inherits("factor"):
        return _factor(value)
    if value.inherits("Date"):
        return pd.to_datetime(np.floor(value.data), unit="D").array
    if value.inherits("POSIXct"):
        return _instants(value)
    if value.inherits("difftime"):
        return pd.to_timedelta(value.data * _SECONDS[value.texts("units")[0]], unit="s").array
    if value.kind == "integer64":  # its NA is the least number
        return pd.arrays.IntegerArray(value.data, value.data == np.iinfo(np.int64).min)
    if value.inherits("POSIXlt") or value.data is None:
        remedy = "as.POSIXct()" if value.inherits("POSIXlt") else "as.numeric() or as.character()"
        raise InputError(f"{name} is {describe(value)}. In R, convert it with {remedy}.")
    if value.kind == "list":
        return pd.Series([to_python(item, name) for item in value.data], dtype=object).to_numpy()
    if value.kind in ("double", "character"):
        return value.data
    missing = np.isnan(value.data)
    filled = np.where(missing, 0, value.data).astype(bool if value.kind == "logical" else np.int64)
    return pd.Series(pd.array(filled)).mask(missing).array if missing.any() else filled


def _labels(value: RValue) -> pd.Index | None:
    """Row names or dimnames; None where R only numbers the rows."""
    if value.kind == "character":
        return pd.Index(list(value.data))
    if value.data is None or len(value.data) == 0 or np.isnan(value.data[0]):
        return None
    numbers = value.data.astype(np.int64)
    return None if np.array_equal(numbers, np.arange(1, len(numbers) + 1)) else pd.Index(numbers)


def _series_times(start: float, frequency: float, count: int) -> pd.Index:
    """The times of a ts: months or quarters if it has them, and otherwise R's time()."""
    first = round(start * frequency)
    is_whole = abs(start * frequency - first) < 1e-5  # R's option ts.eps
    if is_whole and frequency in _PERIODS and 1000 <= start < 3000:
        year, part = divmod(first, int(frequency))
        opening = pd.Period(year=year, month=1, freq="M").asfreq(_PERIODS[int(frequency)]) + part
        return pd.period_range(opening, periods=count)
    if is_whole and frequency == 1:
        return pd.RangeIndex(first, first + count)
    return pd.Index(start + np.arange(count) / frequency)


def _array(value: RValue, name: str) -> Any:
    """A vector, matrix, ts, zoo or xts: a Series or a DataFrame if it has labels."""
    shape = value.shape
    given = value.attribute("dimnames").data or [value.attribute("names")]
    rows, columns = ([_labels(each) for each in given] + [None])[:2]
    if "tsp" in value.attributes:
        start, _, frequency = value.attribute("tsp").data
        rows = _series_times(start, frequency, shape[0])
        if columns is not None and list(columns) == [f"Series {k + 1}" for k in range(shape[1])]:
            columns = None  # ts() makes these up
    elif value.inherits("xts"):
        rows = pd.Index(_instants(value.attribute("index")))
    elif value.inherits("zoo"):
        rows = pd.Index(_column(value.attribute("index"), name))
    if len(shape) == 1:
        values = _column(value, name)
        return values if rows is None else pd.Series(values, rows)
    has_gaps = value.kind in ("logical", "integer") and np.isnan(value.data).any()
    matrix = np.asarray(value.data if has_gaps else _column(value, name)).reshape(shape, order="F")
    if len(shape) > 2 or (rows is None and columns is None):
        return matrix
    return pd.DataFrame(matrix, rows, columns)


def _stored_contrast(value: RValue, levels: list[str]) -> Any:
    """A name, or a matrix as plain lists, which pandas can compare when it joins frames."""
    if value.kind == "character":
        return value.data[0]
    columns = _labels((value.attribute("dimnames").data or [RValue("NULL")] * 2)[1])
    return {
        "data": value.data.reshape(value.shape, order="F").tolist(),
        "index": levels,
        "columns": None if columns is None else list(columns),
    }


def carried_contrasts(data: Any) -> dict[str, str | pd.DataFrame]:
    """The contrasts that were set on the factors of an R data frame, by column."""
    frame = data
    if is_r_object(data) and (names := rpy2_column_names(data)):
        column = sys.modules["rpy2.rinterface"].baseenv[".subset2"]
        coded = [x for k, x in enumerate(names, 1) if "contrasts" in column(data, k).list_attrs()]
        frame = from_rpy2(data, columns=coded) if coded else None
    stored = frame.attrs.get(_CONTRASTS, {}) if isinstance(frame, pd.DataFrame) else {}
    return {
        name: coding if isinstance(coding, str) else pd.DataFrame(**coding)
        for name, coding in stored.items()
        if name in frame and isinstance(frame[name].dtype, pd.CategoricalDtype)
    }


def _frame(value: RValue, name: str) -> pd.DataFrame:
    names, columns, contrasts = [], [], {}
    for label, column in zip(value.texts("names"), value.data, strict=True):
        where = f"Column {label!r} of {name}"
        if column.inherits("data.frame") or column.shape[1:] not in ((), (1,)):
            inner = pd.DataFrame(to_python(column, where))  # named as R prints them
            parts = inner.columns + 1 if isinstance(inner.columns, pd.RangeIndex) else inner.columns
            names += [f"{label}.{part}" for part in parts]
            columns += [part.array for _, part in inner.items()]
            continue
        names.append(label)
        columns.append(_column(column, where))
        if column.attribute("contrasts").data is not None:
            levels = list(columns[-1].categories)
            contrasts[label] = _stored_contrast(column.attribute("contrasts"), levels)
    frame = pd.DataFrame(dict(enumerate(columns)), _labels(value.attribute("row.names")))
    frame.columns = pd.Index(names)
    if contrasts:
        frame.attrs[_CONTRASTS] = contrasts
    return frame


def _counts_of_sts(value: RValue, name: str) -> pd.DataFrame:
    """The observed counts of surveillance's sts, by date if it has dates."""
    counts = pd.DataFrame(_array(value.attribute("observed"), name))
    if value.attribute("epochAsDate").data[0]:
        return counts.set_axis(pd.to_datetime(value.attribute("epoch").data, unit="D"))
    year, part = value.attribute("start").data
    frequency = value.attribute("freq").data[0]
    return counts.set_axis(_series_times(year + (part - 1) / frequency, frequency, len(counts)))


def _listed_links(lists: list[RValue]) -> tuple[IntArray, IntArray]:
    """Each node with each node in its list. spdep's list for a node without neighbours is 0."""
    others = [np.zeros(0) if each.data is None else each.data[each.data > 0] for each in lists]
    own = np.repeat(np.arange(len(lists)), [len(each) for each in others])
    return own, np.concatenate([np.zeros(0), *others]).astype(np.int64) - 1


def _joined(lists: list[RValue]) -> FloatArray:
    return np.concatenate([np.zeros(0), *(each.data for each in lists if each.data is not None)])


def _gnar_net(value: RValue) -> RGraph:
    """Node i lists the nodes that it influences."""
    source, target = _listed_links(value["edges"].data)
    distances = _joined(value["dist"].data)
    return RGraph(source, target, distances, "distance", len(value["edges"].data), None)


def _spatial_weights(value: RValue) -> RGraph:
    """spdep's nb or listw, in which node i lists the nodes that influence it."""
    has_weights = value.inherits("listw")
    neighbours = value["neighbours"] if has_weights else value
    target, source = _listed_links(neighbours.data)
    weights = _joined(value["weights"].data) if has_weights else np.ones(len(source))
    count, labels = len(neighbours.data), _labels(neighbours.attribute("region.id"))
    is_numbered = labels is None or list(labels) == [str(k + 1) for k in range(count)]
    names = None if labels is None or is_numbered else list(labels)
    return RGraph(source, target, weights, "weight" if has_weights else None, count, names)


def _igraph(value: RValue, name: str) -> RGraph:
    """igraph stores the number of nodes, the direction and the two ends first, and the attributes
    of the graph, its nodes and its links in ninth place."""
    count, directed, source, target = (part.data for part in value.data[:4])
    _, _, of_nodes, of_links = value.data[8].data
    kind = next((x for x in ("weight", "distance") if of_links[x].data is not None), None)
    values = np.ones(len(source)) if kind is None else of_links[kind].data
    labels = None if of_nodes["name"].data is None else list(_column(of_nodes["name"], name))
    if not directed[0]:
        source, target = np.append(source, target), np.append(target, source)
        values = np.tile(values, 2)
    ends = source.astype(np.int64), target.astype(np.int64)
    return RGraph(*ends, values, kind, int(count[0]), labels)


def _sparse_matrix(value: RValue) -> Any:
    """The package Matrix's dgCMatrix or symmetric dsCMatrix; dense if it has labels to keep."""
    from scipy import sparse

    rows, starts, shape = (value.attribute(x).data.astype(np.int64) for x in ("i", "p", "Dim"))
    matrix = sparse.csc_array((value.attribute("x").data, rows, starts), shape=tuple(shape))
    labels = [_labels(each) for each in value.attribute("Dimnames").data]
    if value.inherits("dsCMatrix"):  # which stores one triangle, and perhaps one set of labels
        matrix = matrix + sparse.triu(matrix, 1).T + sparse.tril(matrix, -1).T
        labels = [labels[1] if labels[0] is None else labels[0]] * 2
    return matrix if all(x is None for x in labels) else pd.DataFrame(matrix.toarray(), *labels)


def describe(value: RValue) -> str:
    """What an object is, for a message."""
    classes = value.texts("class")
    return f"an R object of class {classes[0]!r}" if classes else "an R object that is not data"


def to_python(value: RValue, name: str = "data") -> Any:
    """A DataFrame, Series, array, `RGraph`, or a dict or list of those."""
    if value.kind == "NULL":
        return None
    if value.inherits("data.frame"):
        return _frame(value, name)
    if value.inherits("GNARnet"):
        return _gnar_net(value)
    if value.inherits("nb", "listw"):
        return _spatial_weights(value)
    if value.inherits("igraph"):
        return _igraph(value, name)
    if value.kind == "S4" and {"observed", "epoch"} <= set(value.attributes):  # sts and its heirs
        return _counts_of_sts(value, name)
    if value.inherits("dgCMatrix", "dsCMatrix"):
        return _sparse_matrix(value)
    if value.data is None:
        raise InputError(
            f"{name} is {describe(value)}, which statera cannot read. In R, convert it to a data "
            "frame or a matrix."
        )
    if value.kind != "list" or value.inherits("POSIXlt"):
        return _array(value, name)
    items = [to_python(item, name) for item in value.data]
    names = value.texts("names")
    is_named = all(names) and len(set(names)) == len(items) > 0
    return dict(zip(names, items, strict=True)) if is_named else items

"""Each container that users hold data in, as a function of a pandas frame."""

import io

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import xarray as xr


def _arrow(frame):
    return pa.Table.from_pandas(frame.rename(columns=str), preserve_index=False)


def _csv(frame, **options):
    return pd.read_csv(io.StringIO(frame.to_csv()), float_precision="round_trip", **options)


def _polars_categories(frame):
    return pl.from_arrow(_arrow(frame)).with_columns(pl.col(pl.String).cast(pl.Categorical))


def _dataset_with_categories(frame):
    text = [x for x in frame if pd.api.types.is_string_dtype(frame[x])]
    return frame.astype(dict.fromkeys(text, "category")).rename_axis("row").to_xarray()


def _duckdb_grouped(frame):
    """The rows pass through a grouping, which leaves them in any order, and are then sorted."""
    numbered = duckdb.from_arrow(_arrow(frame.assign(row=np.arange(len(frame)))))
    return numbered.distinct().order("row").project("* EXCLUDE (row)")


# For a frame whose index means nothing.
TABLES = {
    "nullable": lambda frame: frame.convert_dtypes(),
    "arrow-backed": lambda frame: _arrow(frame).to_pandas(types_mapper=pd.ArrowDtype),
    "objects": lambda frame: frame.astype(object),
    "saved": _csv,
    "polars": lambda frame: pl.from_arrow(_arrow(frame)),
    "polars-lazy": lambda frame: pl.from_arrow(_arrow(frame)).lazy(),
    "polars-categories": _polars_categories,
    "pyarrow": _arrow,
    "duckdb-grouped": _duckdb_grouped,
    "duckdb": lambda frame: duckdb.from_arrow(_arrow(frame)),
    "dataset": lambda frame: xr.Dataset({x: ("row", np.asarray(frame[x])) for x in frame}),
    "dataset-categories": lambda frame: _dataset_with_categories(frame).drop_vars("row"),
    "dict": lambda frame: {x: frame[x].tolist() for x in frame},
    "dict-of-polars": lambda frame: pl.from_arrow(_arrow(frame)).to_dict(),
}

# For a frame whose index holds times or sites; most containers keep those in a column.
LABELLED = {name: lambda frame, f=f: f(frame.reset_index()) for name, f in TABLES.items()} | {
    "column": lambda frame: frame.reset_index(),
    "arrow-index": lambda frame: _csv(frame, index_col=0, dtype_backend="pyarrow"),
    "pyarrow-index": pa.Table.from_pandas,
    "data-array": xr.DataArray,
    "data-array-transposed": lambda frame: xr.DataArray(frame).T,
    "dataset-index": lambda frame: frame.to_xarray(),
}

MONTHS = pd.date_range("1961-01-01", periods=72, freq="MS")
DAYS = pd.date_range("2020-12-01", periods=72)
WEEKS = pd.date_range("2020-01-06", periods=72, freq="W-MON")
QUARTERS = pd.period_range("1991Q1", periods=72, freq="Q")
MID_MONTHS = MONTHS + (MONTHS.shift(1) - MONTHS) / 2
OSLO_DAYS = pd.date_range("2021-02-01", periods=72, tz="Europe/Oslo")  # the clocks change in March

# Each spelling of 72 times in order, with the time that follows them.
SPELLINGS = {
    "03/1961": (MONTHS.strftime("%m/%Y"), "1967-01-01"),
    "3.1961": (pd.Index([f"{t.month}.{t.year}" for t in MONTHS]), "1967-01-01"),
    "1961M03": (MONTHS.strftime("%YM%m"), "1967-01-01"),
    "Jan-61": (MONTHS.strftime("%b-%y"), "1967-01-01"),
    "Jan-99": (MONTHS.shift(432).strftime("%b-%y"), "2003-01-01"),
    "Jan-11": (MONTHS.shift(600).strftime("%b-%y"), "2017-01-01"),
    "March 1961": (MONTHS.strftime("%B %Y"), "1967-01-01"),
    "196103": (MONTHS.strftime("%Y%m").astype(int), "1967-01-01"),
    "(1961, 3)": (pd.MultiIndex.from_arrays([MONTHS.year, MONTHS.month]), "1967-01-01"),
    "(Mar, 1961)": (
        pd.MultiIndex.from_arrays([MONTHS.strftime("%b"), MONTHS.year], names=["Month", "Year"]),
        "1967-01-01",
    ),
    "2001Q1": (QUARTERS.astype(str), "2009Q1"),
    "Q1 2001": (QUARTERS.strftime("Q%q %Y"), "2009Q1"),
    "2001-W01": (WEEKS.strftime("%G-W%V"), "2021-05-24"),
    "20201201": (DAYS.strftime("%Y%m%d").astype(int), "2021-02-11"),
    "'20201201'": (DAYS.strftime("%Y%m%d"), "2021-02-11"),
    "01/12/2020": (DAYS.strftime("%d/%m/%Y"), "2021-02-11"),
    "date32": (pd.Index(DAYS.date, dtype=pd.ArrowDtype(pa.date32())), "2021-02-11"),
    "timestamp": (DAYS.astype(pd.ArrowDtype(pa.timestamp("ms"))), "2021-02-11"),
    "zoned": (DAYS.tz_localize("Asia/Tokyo"), "2021-02-11"),
    "mid-month": (MID_MONTHS, "1967-01-16 12:00"),
    "business days": (pd.bdate_range("2021-01-07", periods=72).strftime("%F"), "2021-04-19"),
    "local days": (OSLO_DAYS.astype(str), "2021-04-14 00:00:00+02:00"),
    "local days in UTC": (OSLO_DAYS.tz_convert("UTC"), "2021-04-13 22:00"),
    "periods": (MONTHS.to_period("M"), "1967-01"),
    "years": (pd.Index(np.arange(1901, 1973)), "1973"),
    "named": (pd.Index(np.arange(1, 73), name="week"), "73"),
}

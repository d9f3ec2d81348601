import cftime
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr

import statera as st
from statera._inputs.panels import as_panel
from statera._inputs.times import label_times, time_order

DAYS = pd.date_range("2021-03-01", periods=4, name="date")
GRID = xr.DataArray(
    np.arange(24.0).reshape(2, 4, 3),
    {"lat": [51.0, 50.0], "when": DAYS[::-1].to_numpy(), "lon": [1.0, 2.0, 3.0]},
    name="pm10",
)
LONG = pd.DataFrame({"date": DAYS[[3, 0, 0, 1]], "at": list("aaba"), "n": [1, 2, 3, 4]})


@pytest.mark.parametrize("held", [GRID, GRID.to_dataset()], ids=["array", "dataset"])
def test_a_grid_becomes_times_by_cells(held):
    wide = st.panel(held)
    assert wide.index.is_monotonic_increasing and wide.columns.names == ["lat", "lon"]
    for (lat, lon), column in wide.items():
        np.testing.assert_array_equal(column, GRID.sel(lat=lat, lon=lon, when=wide.index.values))
    long = st.panel(GRID.to_dataframe(), "when", ["lat", "lon"], "pm10")
    np.testing.assert_array_equal(long[wide.columns], wide)


def test_a_grids_cells_give_their_own_coordinates():
    wide = st.panel(GRID)
    net = st.Network.from_coords(wide.columns.to_frame(), k=1, metric="geodesic")
    assert net.neighbours((50.0, 1.0)).to_dict() == {(50.0, 2.0): pytest.approx(71.7, abs=0.1)}


def test_absent_rows_are_missing_or_filled_and_repeats_are_combined():
    with pytest.warns(st.DataWarning, match="not evenly spaced"):
        assert st.panel(LONG, site="at")["b"].isna().tolist() == [False, True, True]
    assert st.panel(LONG, site="at", fill=0, freq="D").T.values.tolist() == [
        [2, 4, 0, 1],
        [3, 0, 0, 0],
    ]
    twice = pd.concat([LONG, LONG])
    assert st.panel(twice, site="at", aggregate="sum", freq="D").sum().tolist() == [14, 6]
    assert st.panel(twice, site="at", aggregate="mean", freq="D").sum().tolist() == [7, 3]


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (pd.concat([LONG, LONG]), {"site": "at"}, "repeat a time and site.*aggregate"),
        (LONG, {}, "Name the columns"),
        (LONG, {"site": "at", "freq": "2D"}, "do not fall on"),
        (LONG, {"site": "at", "freq": "often"}, "pandas frequency"),
        (LONG.assign(at=["a", None, "b", "a"]), {"site": "at"}, "'at' has 1 missing"),
        (LONG.assign(date=list("dabc")), {"site": "at"}, "cannot be read as times"),
        (GRID.drop_vars("when"), {}, "time="),
        (GRID, {"site": "lat"}, "other dimensions"),
    ],
)
def test_refusals_name_the_remedy(data, options, message):
    with pytest.raises(st.InputError, match=message):
        st.panel(data, **options)


@pytest.mark.parametrize(
    "columns",
    [
        {"year": [2001, 2000, 2000, 2000], "month": [1, 12, 11, 10]},
        {"Year": [2003, 2002, 2001, 2000]},
        {"date": [20210304, 20210303, 20210302, 20210301]},
        {"week": [4, 3, 2, 1]},
        {"t": [4, 3, 2, 1]},
        {"date": ["2021-03-02"] * 2 + ["2021-03-01"] * 2, "hour": [1, 0, 23, 22]},
        {"when": DAYS[::-1], "year": [2021] * 4, "Month": [3] * 4},
        {"Unnamed: 0": [0, 1, 2, 3], "anything": DAYS[::-1]},
        {"Unnamed: 0": ["Apr-61", "Mar-61", "Feb-61", "Jan-61"]},
    ],
    ids=str,
)
def test_a_wide_tables_time_columns_are_its_axis(columns):
    values, rows, sites, _ = as_panel(pl.DataFrame({"a": [4, 3, 2, 1]} | columns), "y")
    assert list(sites) == ["a"] and values[time_order(rows, "y"), 0].tolist() == [1, 2, 3, 4]


def test_counts_in_a_column_named_day_are_no_time_axis():
    assert as_panel({"day": [3, 0, 7, 2], "night": [1, 1, 0, 2]}, "y").values.shape == (4, 2)


@pytest.mark.parametrize(
    "labels",
    [
        [cftime.Datetime360Day(2000, 2, day) for day in (30, 29, 28)],
        ["2022-W01", "2021-W53", "2021-W52"],
        ["2021-01", "2020-53", "2020-52"],
        [202101, 202053, 202052],
        [1961.5, 1961.25, 1961.0],
        ["1961.5", "1961.25", "1961.0"],
        [2020010102, 2020010101, 2020010100],
        pd.MultiIndex.from_tuples([(2021, 1), (2020, 53), (2020, 52)]),
    ],
    ids=lambda labels: str(labels[0]),
)
def test_labels_that_are_no_dates_but_have_an_order_are_sorted(labels):
    index = labels if isinstance(labels, pd.Index) else pd.Index(labels)
    assert time_order(index, "y").tolist() == [2, 1, 0]


def test_days_of_a_month_are_not_mistaken_for_years():
    days = pd.date_range("2021-01-20", periods=30).strftime("%b-%d")
    assert label_times(days, "y").equals(days)


def test_the_advice_on_excel_serials_gives_the_right_year():
    with pytest.raises(st.InputError, match='unit="D", origin="1899-12-30"'):
        st.point_acf({"time": [41275.5, 41276.5]})
    assert pd.to_datetime(41275, unit="D", origin="1899-12-30") == pd.Timestamp("2013-01-01")


def test_dates_along_the_columns_draw_a_warning():
    with pytest.warns(st.DataWarning, match="transposed"):
        as_panel(pd.DataFrame(np.eye(4), columns=DAYS.astype(str)), "y")


def test_an_arrays_other_coordinates_label_it():
    coords = {"valid": ("step", DAYS), "name": ("station", ["b", "a"])}
    found = as_panel(xr.DataArray(np.ones((2, 4)), coords, ["station", "step"]), "y")
    assert list(found.rows) == list(DAYS) and list(found.columns) == ["b", "a"]

"""From events to counts, against pandas, with the calendar's traps."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as some

import statera as st
from r_compare.cases.pointprocess import HOUSTON, bikes, burglaries, houston
from statera._kernels.pointprocess_binning import count_events


def events(days=30, seed=0, start="2021-03-01"):
    rng = np.random.default_rng(seed)
    day = np.repeat(np.arange(days), rng.poisson(150 * rng.lognormal(0, 0.7, days)) + 5)
    time = pd.Timestamp(start) + pd.to_timedelta(
        86400 * day + rng.integers(86400, size=len(day)), "s"
    )
    place = {axis: rng.integers(0, 13, len(day)) / 4 for axis in "xy"}
    return pd.DataFrame({"time": time, **place, "site": rng.choice(["a", "é b"], len(day))})


def with_times(*times):
    return pd.concat(
        [events()[["time"]], pd.DataFrame({"time": pd.to_datetime(times, format="ISO8601")})]
    )


@pytest.mark.filterwarnings("ignore:Sparse bins", "ignore:The bound exceeds")
@given(
    seed=some.integers(0, 999),
    bins=some.tuples(some.sampled_from([1, 2, 7]), some.integers(1, 3), some.integers(1, 2)),
)
def test_counts_equal_a_plain_tabulation(seed, bins):
    table = events(seed=seed)
    fit = st.point_acf(
        table,
        coords=["x", "y"],
        window=("08:00", "22:00"),
        region=(0, 3, 1, 2),
        bins=bins,
        n_boot=19,
    )
    day = (table["time"] - pd.Timestamp("2021-03-01")).dt.days
    second = (table["time"] - table["time"].dt.normalize()).dt.total_seconds()
    limits = [(0, 30), (8 * 3600, 22 * 3600), (0, 3), (1, 2)]
    expected = np.histogramdd(
        np.c_[day + 0.5, second + 0.01, table[["x", "y"]]], (30, *bins), limits
    )[0]
    np.testing.assert_array_equal(fit.counts, expected.reshape(30, -1))
    assert sum(fit.dropped.values()) == len(table) - expected.sum()


@given(seed=some.integers(0, 999), unit=some.sampled_from(["s", "ms", "us", "ns"]))
def test_row_order_containers_zones_and_units_do_not_matter(seed, unit):
    table = events(seed=seed, start="2021-06-01")
    before, expected = (
        table.copy(),
        st.point_acf(table, coords=["x", "y"], bins=(2, 2, 2), n_boot=19).acf,
    )
    pd.testing.assert_frame_equal(table, before)
    shuffled = table.sample(frac=1, random_state=seed).assign(
        time=lambda d: d["time"].dt.as_unit(unit)
    )
    for other in (
        shuffled.assign(x=lambda d: 1024 * d["x"] - 7).astype({"y": "Float32"}),
        shuffled.assign(time=lambda d: d["time"].dt.tz_localize("Asia/Kolkata")),
        shuffled.assign(time=lambda d: d["time"].astype(str)),
        shuffled.assign(time=lambda d: d["time"].dt.strftime("%d/%m/%Y %H:%M:%S")),
        pl.DataFrame(
            {
                name: table[name].to_numpy().astype("M8[us]" if name == "time" else float)
                for name in ("time", "x", "y")
            }
        ),
    ):
        pd.testing.assert_series_equal(
            st.point_acf(other, coords=["x", "y"], bins=(2, 2, 2), n_boot=19).acf, expected
        )


@pytest.mark.parametrize(
    ("period", "rule"), [("h", "h"), ("6h", "6h"), ("W", "W-MON"), ("M", "MS")]
)
def test_periods_follow_the_calendar(period, rule):
    table = events(20 if "h" in period else 400, start="2021-03-04")
    expected = table.resample(rule, on="time", closed="left", label="left").size()
    counts = st.point_acf(table, period=period, bins=1, max_lag=2).counts
    assert list(counts.index) == list(expected.index) and list(counts.iloc[:, 0]) == list(expected)


def test_the_series_runs_from_first_to_last_event_unless_told():
    table = events()
    assert list(st.point_acf(table).counts.index[[0, -1]].day) == [1, 30]
    fit = st.point_acf(table, start="2021-02-27", end="2021-03-20")
    assert len(fit.counts) == 22 and not fit.counts[:2].any(axis=None)
    assert fit.dropped == {"outside start and end": (table["time"] >= "2021-03-21").sum()}


def test_an_empty_period_is_zeros_and_an_unobserved_one_keeps_the_calendar():
    table = events()
    quiet = table[table["time"].dt.day != 10]
    zeros, gap = st.point_acf(quiet), st.point_acf(table, unobserved=["2021-03-10"])
    assert zeros.nobs == 30 and not zeros.counts.loc["2021-03-10"].any()
    with_nan = zeros.counts.astype(float)
    with_nan.loc["2021-03-10"] = np.nan
    pd.testing.assert_series_equal(gap.acf, st.count_acf(with_nan).acf)
    closed_up = st.count_acf(with_nan.dropna().to_numpy())
    assert gap.nobs == 29 and abs(gap.acf[1] - closed_up.acf[1]) > 1e-4 < abs(
        gap.acf[1] - zeros.acf[1]
    )


def test_bins_are_half_open_and_a_window_may_cross_midnight():
    options = {"window": ("22:00", "02:00"), "bins": 2, "start": "2021-03-01", "end": "2021-03-29"}
    added = with_times(
        "2021-03-05 22:00", "2021-03-06 00:00", "2021-03-06 01:59:59", "2021-03-06 02:00"
    )
    change = st.point_acf(added, **options).counts - st.point_acf(events(), **options).counts
    assert list(change.loc["2021-03-05"]) == [1, 2] and change.sum().sum() == 3


@pytest.mark.parametrize(
    ("start", "day", "hours"), [("2021-03-15", "2021-03-28", 3), ("2021-10-15", "2021-10-31", 5)]
)
@pytest.mark.filterwarnings("ignore:The events are more regular")
def test_days_of_23_and_25_hours_use_the_local_clock(start, day, hours):
    minutes = pd.date_range(start, periods=30 * 1440, freq="min", tz="Europe/Oslo")
    time = minutes.repeat(1 + 3 * (minutes.day % 3 == 0))
    counts = st.point_acf(time, bins=6).counts
    assert list(counts.loc[day]) == [60 * hours] + [240] * 5
    pd.testing.assert_frame_equal(
        st.point_acf(time.tz_convert("UTC"), bins=6, tz="Europe/Oslo").counts, counts
    )


def test_rounded_times_warn_only_if_they_do_not_divide_the_bins():
    table = events().assign(time=lambda d: d["time"].dt.floor("h"))
    with pytest.warns(st.DataWarning, match="fall unevenly"):
        st.point_acf(table, bins=5)
    assert not st.point_acf(table, bins=6).notes


def test_stray_and_missing_coordinates_warn():
    table = events()
    table.loc[0, "x"], table.loc[1, "y"] = 500, np.nan
    with (
        pytest.warns(st.DataWarning),
        pytest.raises(st.InputError, match="tighter window or region"),
    ):
        st.point_acf(table, coords=["x", "y"], bins=(3, 3), estimator="paper")
    with pytest.warns(st.DataWarning) as caught:
        fit = st.point_acf(table, coords=["x", "y"])
    assert fit.counts.equals(st.point_acf(table[2:], coords=["x", "y"]).counts)
    assert "stray coordinates" in str(caught[0].message) and "1 event(s) lack" in str(
        caught[1].message
    )


def test_groups_equal_separate_fits_and_failures_are_kept():
    table = events()
    table.loc[0, "site"] = "rare"
    with pytest.warns(st.DataWarning, match="'rare' have no correlogram"):
        grouped = st.point_acf(table, by="site", n_jobs=2)
    pd.testing.assert_series_equal(
        grouped["é b"].acf, st.point_acf(table[table["site"] == "é b"]).acf
    )
    assert list(grouped) == ["a", "é b"] and "rare" in repr(grouped)
    np.testing.assert_array_equal(grouped.plot().images[0].get_array(), grouped.acf.T)


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (
            {"time": ["01/02/2021", "03/04/2021"]},
            {},
            "'time' could be day-first or month-first.*01/02/2021",
        ),
        ({"time": ["2021-13-01"]}, {}, "not a valid date"),
        ({"time": [1.5, 2.5]}, {}, "must hold dates.*period as a number"),
        ({"when": ["2021-01-01"]}, {}, "no column 'time'"),
        ({"time": ["2021-01-01"], "x": ["1,5"]}, {"coords": "x"}, "text, such as '1,5'"),
        (None, {"period": 5}, "plain number goes with numeric times"),
        ({"time": [1.5, 2.5]}, {"period": -1}, "greater than 0"),
        ({"time": [1.5, 2e13]}, {"period": 0.5}, "too large for a period"),
        ({"time": [1.5, 2.5]}, {"period": 1, "window": (0, 2)}, "does not fit"),
        (None, {"bins": 10**6}, "the limit is"),
        (None, {"bins": (3, 3)}, "needs coords"),
        (None, {"period": "fortnightly"}, "period must be"),
        (None, {"period": "1s", "start": "1900-01-01"}, "the limit is"),
        (None, {"coords": ["x", "y"], "region": (3, 0, 0, 3)}, "minimum first"),
        (None, {"coords": ["x", "y"], "region": (7, 8, 7, 8)}, "No event falls"),
        (None, {"unobserved": ["2030-01-01"]}, "2030-01-01"),
    ],
)
def test_bad_events_are_named(table, options, message):
    with pytest.raises(st.InputError, match=message):
        st.point_acf(events() if table is None else table, **options)


@pytest.mark.filterwarnings("ignore::statera.DataWarning")
def test_bay_area_bikes_have_a_weekly_season_at_every_busy_station():
    table = bikes()
    fits = st.point_acf(table, window=("08:00", "22:00"), by="station", max_lag=7, n_boot=199)
    assert len(fits) == 70 and fits[70].acf.idxmax() == 7
    assert (fits.pvalues.loc[7, table["station"].value_counts().index[:10]] < 0.01).all()


def test_chicago_burglaries_are_all_counted():
    assert st.point_acf(burglaries()).counts.shape == (366, 1)
    fit = st.point_acf(burglaries(), coords=["lon", "lat"])
    assert (
        fit.counts.shape == (366, 9) and fit.counts.sum().sum() == 11_699 and fit.acf.notna().all()
    )


def test_houston_loses_only_its_stray_points():
    table = houston()
    assert len(st.point_acf(table).bins) == 4  # whole hours
    with pytest.warns(st.DataWarning) as caught:
        fit = st.point_acf(table, coords=["lon", "lat"])
    assert "stray coordinates" in str(caught[0].message) and len(fit.bins) > 5
    assert fit.dropped["outside the region"] <= 210
    with pytest.warns(st.DataWarning, match="4 event"):
        fit = st.point_acf(table, coords=["lon", "lat"], region=HOUSTON, bins=(2, 2))
    assert fit.dropped == {"incomplete": 4, "outside the region": 210}


@pytest.mark.filterwarnings("ignore:The bound exceeds")
@pytest.mark.parametrize(("stray", "end"), [("1970-01-01", "start"), ("2021-06-01", "end")])
def test_a_stray_time_warns_unless_that_end_is_given(stray, end):
    with pytest.warns(st.DataWarning, match=f"stray events stretch the series.*{stray}"):
        st.point_acf(with_times(stray), n_boot=19)
    assert st.point_acf(with_times(stray), n_boot=19, **{end: "2021-03-15"}).dropped


@pytest.mark.parametrize(
    "form", [list, pd.Series.to_numpy, lambda times: pd.DataFrame(index=times)]
)
def test_times_alone_are_events(form):
    table = events()
    np.testing.assert_array_equal(
        st.point_acf(form(table["time"])).counts, st.point_acf(table).counts
    )


@pytest.mark.parametrize("region", [None, (0, 3, 0, 3)])
def test_an_infinite_coordinate_is_refused_even_outside_the_window(region):
    table = with_times("2021-03-02 01:00").assign(x=1.0)
    table["y"] = np.append(events()["y"], -np.inf)
    with pytest.raises(st.InputError, match="infinite") as caught:
        st.point_acf(table, coords=["x", "y"], region=region, window=("08:00", "22:00"))
    assert "'y'" in str(caught.value)


@given(
    low=some.floats(-1e7, 1e7),
    width=some.floats(1e-3, 1e7),
    size=some.integers(1, 50),
    length=some.integers(50, 10**15),
)
def test_the_kernel_places_values_beside_every_edge(low, width, size, length):
    edges = low + width * np.arange(size + 1) / size
    time_edges = -(-length * np.arange(size + 1) // size)
    x = np.concatenate([edges, np.nextafter(edges, -np.inf), np.nextafter(edges, np.inf)])
    ticks = 3 * length + np.concatenate([time_edges, time_edges - 1, time_edges + 1])
    counts, dropped = np.zeros((1, 5, size**2), np.int64), np.zeros(5, np.int64)
    no_y, no_groups = np.empty(0), np.empty(0, np.int64)
    count_events(ticks, x, no_y, no_groups, 0, length, time_edges, edges, edges, counts, dropped)
    points = np.c_[ticks // length, ticks % length, x]
    expected = np.histogramdd(points, [np.arange(6), time_edges, edges])[0]
    np.testing.assert_array_equal(counts.ravel(), expected.ravel())
    assert dropped.tolist() == [0, 0, 0, 0, len(x) - expected.sum()]

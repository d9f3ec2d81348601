"""Calendars whose steps differ in length are still regular, and forecasts continue them."""

import numpy as np
import pandas as pd
import pytest
from pandas.tseries.holiday import USFederalHolidayCalendar

import statera as st
from statera._inputs.times import forecast_index, time_order


def middles(freq, count=41):
    edges = pd.date_range("2000-01-01", periods=count + 1, freq=freq)
    return edges[:-1] + (edges[1:] - edges[:-1]) / 2


def without_freq(times):
    return pd.DatetimeIndex(list(times))


REGULAR = {
    "middles of months": middles("MS", 53),
    "middles of months, as dates": middles("MS", 53).normalize(),
    "middles of quarters": middles("QS"),
    "middles of years": middles("YS"),
    "business days": pd.bdate_range("2021-01-04", periods=40),
    "Sunday to Thursday": pd.bdate_range(
        "2021-01-03", periods=40, freq="C", weekmask="Sun Mon Tue Wed Thu"
    ),
    "local weeks in UTC": pd.date_range(
        "2021-01-04", periods=30, freq="W-MON", tz="America/New_York"
    ).tz_convert("UTC"),
}


@pytest.mark.parametrize("name", REGULAR)
def test_the_last_times_follow_from_the_others(name):
    times = without_freq(REGULAR[name])
    assert time_order(times[::-1], "y").tolist() == list(range(len(times)))[::-1]  # no warning
    assert forecast_index(times[:-7], 7).tolist() == times[-7:].tolist()


@pytest.mark.parametrize("freq", ["D", "W", "MS", "h"])
@pytest.mark.parametrize("zone", ["Europe/London", "America/Chicago"])
def test_local_times_from_a_file_cross_a_clock_change(freq, zone):
    times = pd.date_range("2021-03-01", periods=800 if freq == "h" else 40, freq=freq, tz=zone)
    assert forecast_index(times[:-2].astype(str), 2).tolist() == times[-2:].tolist()


def test_holidays_are_no_gaps_but_a_lost_week_is():
    trading = pd.offsets.CustomBusinessDay(calendar=USFederalHolidayCalendar())
    days = without_freq(pd.date_range("2021-01-04", periods=300, freq=trading))
    assert len(time_order(days, "y")) == 300
    for gappy in (days.delete(range(50, 55)), days[np.arange(300) % 7 > 0]):
        with pytest.warns(st.DataWarning, match="not evenly spaced"):
            time_order(gappy, "y")


def test_a_missing_day_of_a_seven_day_week_still_warns():
    with pytest.warns(st.DataWarning, match="not evenly spaced"):
        time_order(pd.date_range("2021-01-04", periods=60).delete(20), "y")


@pytest.mark.parametrize("calendar", ["noleap", "360_day"])
def test_a_climate_models_months_are_continued(calendar):
    cftime = pytest.importorskip("cftime")
    dates = [cftime.datetime(2001 + k // 12, k % 12 + 1, 16, calendar=calendar) for k in range(40)]
    assert forecast_index(pd.Index(dates[:25]), 15).tolist() == dates[25:]


@pytest.mark.parametrize("name", ["middles of months", "business days", "Sunday to Thursday"])
def test_later_rows_continue_a_fit(name):
    times = without_freq(REGULAR[name])
    y = pd.DataFrame(np.random.default_rng(1).normal(size=(len(times), 3)), times, list("abc"))
    fit = st.gnar(y[:-6], st.Network.from_edges([("a", "b"), ("b", "c")]), [1])
    assert fit.forecast(1, history=y[-20:-1]).index[0] == times[-1]

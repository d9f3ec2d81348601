import pandas as pd
import pytest

from statera import InputError
from statera._inputs.seasons import cycle_length, cycle_places, is_cycle, split_seasons


def dates(freq, n=400, **options):
    return pd.date_range("2021-01-06", periods=n, freq=freq, **options)


@pytest.mark.parametrize(
    ("name", "times", "rows"),
    [
        ("day", dates("5min"), 288),
        ("week", dates("h"), 168),
        ("day", dates("h", 4000, tz="Europe/Berlin"), 24),
        ("week", dates("B"), 5),
        ("day", dates("bh"), 8),
        ("year", dates("D"), 365.25),
        ("year", dates("W"), 365.25 / 7),
        ("year", dates("ME"), 12),
        ("year", pd.period_range("2001Q1", periods=9, freq="Q"), 4),
        ("week", dates("D").strftime("%Y-%m-%d"), 7),
        (52.18, pd.RangeIndex(9), 52.18),
    ],
)
def test_the_length_of_a_cycle(name, times, rows):
    assert cycle_length(name, times) == pytest.approx(rows)


def test_places_in_a_cycle():
    assert cycle_places(3, pd.RangeIndex(5)).tolist() == [0, 1, 2, 0, 1]
    assert cycle_places(2.5, pd.RangeIndex(6)).tolist() == [0, 1, 2, 0, 1, 0]
    assert (cycle_places("week", dates("B", 5)) // 86400).tolist() == [2, 3, 4, 0, 1]
    assert cycle_places("year", dates("QE", 5)).tolist() == [2, 5, 8, 11, 2]


def test_one_entry_or_several():
    assert [split_seasons(x) for x in (None, "day", (24, "week"))] == [[], ["day"], [24, "week"]]
    assert is_cycle("day") and is_cycle(7) and not is_cycle("month") and not is_cycle(len)


@pytest.mark.parametrize(
    ("entry", "times", "message"),
    [
        ("month", dates("D"), "length of a cycle"),
        ("week", pd.RangeIndex(30), "needs dates"),
        ("day", dates("D"), "two rows in each day"),
        ("week", dates("ME"), "two rows in each week"),
        (0, dates("D"), "greater than 0"),
        (True, dates("D"), "finite number"),
    ],
)
def test_refusals(entry, times, message):
    with pytest.raises(InputError, match=message):
        cycle_length(entry, times)

from importlib import resources

import numpy as np
import pytest

from statera import datasets


def test_stock_volatility_uses_only_earlier_days():
    data = datasets.load_stock_returns()
    assert data["stock"].nunique() == 20 and not data.isna().any(axis=None)
    one = data[data["stock"] == "KO"].reset_index()
    assert one["volatility"][50] == pytest.approx(np.std(one["ret"][30:50], ddof=1))
    assert (one["loss"] == -one["ret"]).all()


def test_wind_stations_match_the_series():
    speeds, stations = datasets.load_irish_wind()
    assert speeds.shape == (6574, 12) and list(speeds.columns) == list(stations.index)
    assert stations["lon"].between(-11, -6).all() and stations["lat"].between(51, 56).all()


def test_influenza_parts_share_their_labels():
    counts, districts, borders = datasets.load_influenza()
    assert counts.shape == (416, 140) and list(counts.columns) == list(districts.index)
    assert set(borders["from"]) | set(borders["to"]) == set(districts.index)


def test_flights_are_late_and_in_2013():
    flights = datasets.load_flight_delays()
    assert flights["delay"].min() == 15 and set(flights["time"].dt.year) == {2013}


def test_the_data_stays_small():
    files = (resources.files("statera.datasets") / "data").iterdir()
    assert sum(len(file.read_bytes()) for file in files) < 2_000_000

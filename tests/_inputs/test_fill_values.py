"""Codes for missing values are found, and ordinary extremes are left alone."""

import numpy as np
import pandas as pd
import pytest

import statera as st
from statera._inputs.fill_values import find_fill_values

rng = np.random.default_rng(0)
TEMPERATURES = rng.normal(10, 8, 500)
FLOWS = rng.lognormal(7, 1.5, 500)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("code", [-999, -99.9, 9999, -32768, 1e20, 9.96921e36])
def test_each_usual_code_is_found(code, dtype):
    values = np.append(TEMPERATURES, [code, np.nan]).astype(dtype)
    assert find_fill_values(values) == [pytest.approx(code)]


def test_one_code_does_not_hide_another():
    values = np.r_[TEMPERATURES, [-9999] * 50, -99.9, [999] * 50]
    assert sorted(find_fill_values(values)) == [-9999, -99.9, 999]


def test_a_negative_code_stands_out_among_large_positive_values():
    assert find_fill_values(np.append(FLOWS, -999)) == [-999]


@pytest.mark.parametrize(
    "values",
    [
        np.append(FLOWS, -1.47978e12),
        np.arange(1000),
        np.arange(-999, 0),
        np.append(TEMPERATURES, 500),
        np.array([1, 2, 999]),
    ],
)
def test_ordinary_extremes_are_no_codes(values):
    assert not find_fill_values(values)


def test_the_bundled_data_has_none():
    tables = [st.datasets.load_irish_wind().speeds, st.datasets.load_influenza().counts]
    assert not any(find_fill_values(column.to_numpy()) for x in tables for _, column in x.items())


def test_a_mean_does_not_disguise_a_code():
    long = pd.DataFrame({"time": np.arange(500) // 5, "site": "a", "value": TEMPERATURES})
    long.loc[7, "value"] = -999
    with pytest.warns(st.DataWarning, match="-999"):
        st.panel(long, site="site", aggregate="mean")


def test_a_code_among_coordinates_warns():
    coords = pd.DataFrame(rng.random((30, 2)), columns=["x", "y"])
    coords.loc[3, "y"] = -9999
    with pytest.warns(st.DataWarning, match="Column 'y' of coords holds 1 value"):
        st.Network.from_coords(coords, k=2)

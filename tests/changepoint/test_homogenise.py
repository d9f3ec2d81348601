"""The breaks of stations, and the adjusted series."""

import pickle

import numpy as np
import pandas as pd
import pytest

import statera as st
from r_compare.jobs.homogenisation import mean_scores, simulated_network
from statera.changepoint import homogenise

MONTHS = pd.period_range("1981-01", periods=360, freq="M", name="month")
NAMES, ROWS = list("abcdefghij"), np.arange(360)


def clean(seed=0):
    rng = np.random.default_rng(seed)
    climate = rng.normal(size=360) + ROWS / 360
    return pd.DataFrame(climate[:, None] + 0.3 * rng.normal(size=(360, 10)), MONTHS, NAMES)


def broken(y):
    y = y.copy()
    y.loc[:"1990-12", "c"] -= 1.5
    y.loc["2001-01":, "c"] -= 1.8
    y.loc["1996-01":, "h"] += 2.0
    return y


def listed(fit):
    return fit.breaks[["site", "position"]].values.tolist()


FOUND = [["c", 120], ["c", 240], ["h", 180]]


def test_the_breaks_the_adjusted_series_and_the_trends():
    y = broken(clean())
    fit = homogenise(y)
    assert listed(fit) == FOUND and str(fit.breaks.loc[0, "time"]) == "1990-12"
    assert fit.breaks["shift"].tolist() == pytest.approx([1.5, -1.8, 2], abs=0.1)
    assert (fit.adjusted - clean()).std().max() < 0.05
    assert fit.adjusted.iloc[240:].equals(y.iloc[240:])
    assert fit.trends.loc["h", "after"] == pytest.approx(fit.trends.loc["a", "before"], abs=0.005)
    assert fit.trends.loc["h", "before"] > fit.trends.loc["h", "after"] + 0.09  # per year


def test_what_all_stations_share_is_kept():
    y = clean(1).add(5.0 * (ROWS >= 200), axis=0)
    assert homogenise(y).adjusted.equals(y)


def test_networks_with_five_breaks_a_station():
    scores = mean_scores([simulated_network(seed) for seed in (100, 101, 102)])
    assert scores["rmse"] < 0.1 and scores["large_found"] > 0.93 and scores["false"] < 0.1


@pytest.mark.parametrize("season", ["auto", 12, "year", [12, 6]])
def test_seasons_gaps_unequal_records_and_outliers(season):
    rng = np.random.default_rng(2)
    waves = np.sin(2 * np.pi * ROWS[:, None] / 12 + rng.random(10)) * rng.uniform(5, 12, 10)
    y = (broken(clean()) + waves + 10 * np.arange(10)).mask(rng.random((360, 10)) < 0.1)
    y.iloc[:200, :2] = y.iloc[150:, 3:5] = np.nan
    y.iloc[77, 6] += 40
    fit = homogenise(y.iloc[::-1], season=season)
    assert fit.breaks["site"].tolist() == ["c", "c", "h"] and fit.n_outliers >= 1
    assert fit.breaks["position"].tolist() == pytest.approx([120, 240, 180], abs=2)
    assert fit.adjusted.isna().equals(y.iloc[::-1].isna())
    assert "12 rows" in repr(homogenise(y.to_numpy()))


def test_ratios_keep_zeros():
    rain = np.exp(clean(3)).where(lambda x: x > 0.3, 0.0)
    moved = rain.copy()
    moved.iloc[:150, 4] *= 0.5
    fit = homogenise(moved, ratio=True)
    assert fit.breaks["ratio"].tolist() == pytest.approx([2], rel=0.08)
    assert (fit.adjusted == 0).equals(rain == 0)


@pytest.mark.parametrize(
    "known",
    [
        {"e": "1993-07-15", "a": ["1999-01"]},
        [("e", pd.Timestamp("1993-07-01")), ("a", pd.Period("1999-01"))],
        pd.DataFrame({"site": ["e", "a"], "time": ["1993-07", "1999-01"]}),
        pd.DataFrame({"site": ["e", "a"], "position": [150, 216]}),
    ],
)
def test_a_known_date_is_a_hint(known):
    y = clean()
    y.iloc[150:, 4] += 0.13
    assert listed(homogenise(y)) == []
    fit = homogenise(y, known=known)
    assert listed(fit) == [["e", 150]] and fit.breaks["known"].all()


def test_steady_drifts_are_not_cut_into_steps():
    y = clean(4) + np.outer(ROWS / 360, np.linspace(-2, 2, 10))
    assert listed(homogenise(y)) == [] and listed(homogenise(broken(y))) == FOUND
    assert "drift" in repr(homogenise(y)) and "drift" not in repr(homogenise(y, trend=False))


def test_a_grid_keeps_its_shape_and_its_labels():
    xr = pytest.importorskip("xarray")
    values = np.random.default_rng(5).normal(size=(120, 4, 5))
    values[60:, 1, 2] += 5
    values[:, 0, 0] = np.nan
    dates = MONTHS[:120].to_timestamp().to_numpy()
    axes = {"time": dates, "lat": np.arange(50.0, 54), "lon": np.arange(5.0)}
    cube = xr.DataArray(values, axes).transpose("lon", "time", "lat")
    assert listed(homogenise(values)) == [[(1, 2), 60]]
    assert cube.copy(data=homogenise(cube).adjusted).sel(lat=51, lon=2).std() < 1.2
    assert st.changepoints(values).local_changes["sites"].tolist() == [[(1, 2)]]
    fit = st.changepoints(cube)
    assert fit.local_changes["sites"].tolist() == [[(2.0, 51.0)]] and " km" in repr(fit)
    assert fit.plot_map().collections[-1].get_offsets().tolist() == [[2, 51]]


def test_plot_pickle_and_remove_data():
    fit = homogenise(broken(clean()))
    level = fit.plot(site="c").lines[1].get_ydata()
    np.testing.assert_allclose(np.diff(level)[[119, 239]], fit.breaks["shift"][:2])
    assert fit.plot().get_ylabel().startswith("h ")
    assert pickle.loads(pickle.dumps(fit)).adjusted.equals(fit.adjusted)
    data = pickle.dumps(fit.remove_data())
    assert len(data) < 4000 and listed(pickle.loads(data)) == FOUND and "Breaks" in repr(fit)
    with pytest.raises(st.DataRemovedError):
        fit.plot()


def test_stations_that_cannot_be_adjusted_are_named():
    y = broken(clean())
    y.iloc[20:, 0] = np.nan
    with pytest.warns(st.DataWarning, match="fewer than 36 values.*'a'"):
        assert homogenise(y).adjusted["a"].equals(y["a"])
    with pytest.warns(st.DataWarning, match="only two"):
        assert listed(homogenise(y[["b", "h"]])) == [["h", 180]]
    y.iloc[:100, 1:] = np.nan
    with pytest.warns(st.DataWarning, match="share no rows.*'a'"):
        homogenise(y, season=None)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"y": clean()["a"]}, "at least two columns"),
        ({"y": clean()[:8]}, "too short"),
        ({"ratio": True}, "at least 0"),
        ({"known": {"z": "1990-01"}}, "'z', which are not columns"),
        ({"known": {"a": "soon"}}, "cannot be placed"),
        ({"known": ["1990-01"]}, "must map each site"),
        ({"season": 300}, "half of the 360 rows"),
    ],
)
def test_refusals_name_their_cause(options, message):
    with pytest.raises(st.InputError, match=message):
        homogenise(**({"y": clean()} | options))


@pytest.mark.live_r("Matrix")
def test_r_notices_a_wrong_joint_fit(monkeypatch):
    from statera.changepoint.local import stations

    assert homogenise(broken(clean())).compare_r().ok and homogenise(clean()).compare_r().ok
    monkeypatch.setattr(stations.StationSearch, "fit_levels", lambda self: None)
    assert not homogenise(broken(clean())).compare_r().ok

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import statera as st
from statera import network as nw
from statera.network import auto_forecast

NET = st.Network.random_bernoulli(8, 0.3, seed=1)
RNG = np.random.default_rng(0)
Z = nw.simulate_gnar(NET, 140, [0.1], [[0.7]], seed=1)
DAYS = pd.date_range("2021-01-04", periods=140)
COUNTS = pd.DataFrame(
    RNG.poisson(np.exp(1.5 + 0.3 * Z + np.tile(RNG.normal(size=(7, 8)), (20, 1)) / 2)), DAYS
)


@pytest.fixture(scope="module")
def fit():
    return auto_forecast(COUNTS[:120], NET, "week", 2)


def test_it_shows_what_it_tried_and_hands_over_its_members(fit):
    table = fit.candidates
    assert table.crps.is_monotonic_increasing and table.weight.sum() == pytest.approx(1)
    assert set(fit.members) == set(table.index[table.weight > 0]) and fit.season == (7,)
    assert table.call.str.startswith("pnar").any() and not table.failure.any()
    for name, member in fit.members.items():
        again = eval(f"st.{table.call[name]}", {"st": st, "y": COUNTS[:120], "net": NET})
        pd.testing.assert_series_equal(again.params, member.params)


def test_a_quantile_is_the_weighted_mean_of_the_members():
    fit = auto_forecast(Z, NET, steps=2)
    medians = {k: x.forecast_distribution(2).quantile(0.5) for k, x in fit.members.items()}
    median = sum(weight * medians[name] for name, weight in fit.weights.items())
    upper = sum(w * fit.members[k].forecast_interval(2).upper for k, w in fit.weights.items())
    stretch = fit.summary().facts.get("Intervals stretched by", 1)
    np.testing.assert_allclose(fit.forecast_interval().upper, median + stretch * (upper - median))


def test_later_rows_move_neither_a_choice_nor_a_forecast(fit):
    changed = COUNTS.mul(1 + 3 * (np.arange(140) >= 130), axis=0)
    levels = [0.1, 0.5, 0.9]
    result = auto_forecast(changed, NET, "week", 2).rolling_forecast(120, quantiles=levels)
    table = result.to_frame()
    for origin in (120, 130):
        ours = fit.forecast_distribution(history=COUNTS[:origin]).to_frame(levels)
        theirs = table[table.origin_date == DAYS[origin - 1]].reset_index(drop=True)
        pd.testing.assert_frame_equal(ours, theirs)
    assert not np.allclose(fit.forecast(history=COUNTS[:132]), result.forecasts.loc[DAYS[131]])


def test_it_forecasts_scores_plots_and_stores_as_any_fit(fit):
    forecast = fit.forecast_distribution(3)
    paths = forecast.paths()
    assert list(forecast.mean.index) == list(DAYS[120:123])
    assert (paths % 1 == 0).all(axis=None) and paths.min(axis=None) >= 0
    np.testing.assert_allclose(paths.groupby(level=1).mean(), forecast.mean, rtol=0.1, atol=0.1)
    assert forecast.score(COUNTS).crps.notna().all() and len(forecast.total().interval().lower) == 3
    assert fit.plot().has_data() and fit.plot_forecast().has_data()
    again = pickle.loads(pickle.dumps(fit))
    pd.testing.assert_frame_equal(again.forecast(), fit.forecast())
    shared = pickle.dumps(again.remove_data())
    assert repr(pickle.loads(shared)) == repr(fit) and len(shared) < len(pickle.dumps(fit))
    for each in (again, *again.members.values()):
        with pytest.raises(st.DataRemovedError):
            each.forecast()


def test_it_says_what_the_network_is_worth():
    wrong = NET.relabel(np.random.default_rng(1).permutation(8))
    gains = [auto_forecast(Z, net).network_gain for net in (NET, wrong, None)]
    assert gains[0] > 0.08 and abs(gains[1]) < 0.03 and gains[2] is None


def test_on_noise_it_is_as_good_as_the_truth():
    y = np.random.default_rng(1).normal(size=(400, 10))
    table = auto_forecast(y[:200], season=12).forecast_distribution(1).quantile([0.1, 0.9])
    np.testing.assert_allclose(table.mean(axis=1), stats.norm.ppf([0.1, 0.9]), atol=0.2)
    result = auto_forecast(y, season=12).rolling_forecast(200)
    assert result.table.crps[1] < 1.02 * result.baselines.crps["mean", 1]
    assert 0.93 < result.table.coverage[1] < 0.97


def test_intervals_are_stretched_where_the_backtest_shows_them_too_short():
    rng = np.random.default_rng(2)
    y = rng.normal(size=(120, 10)) * np.where(np.arange(120) < 90, 1, 3)[:, None]
    assert auto_forecast(y).summary().facts["Intervals stretched by"] > 1.2


def awkward():
    y = COUNTS[:40].astype(float)
    y[1], y[2] = 0, 5
    y.iloc[:33, 3] = y.iloc[-2:, 4] = y.iloc[17] = np.nan
    return y


@pytest.mark.parametrize(
    "y",
    [
        awkward(),
        COUNTS[0][:30],
        Z[[0, 1]][:24] * 1e9,
        (COUNTS[:50] > 15) * 1,
        pd.Series(np.arange(40.0)),
        Z[0][:57].mask(np.arange(57) % 4 == 1),
    ],
    ids=["gaps", "one", "two", "rare", "line", "sparse"],
)
def test_small_awkward_data_gets_finite_ordered_intervals(y):
    lower, upper = auto_forecast(y, season=7, steps=2).forecast_interval()
    assert np.isfinite([lower, upper]).all() and (lower <= upper).all(axis=None)
    assert upper.max(axis=None) < 10 * np.nanmax(np.abs(y))


def test_what_it_cannot_do_is_said():
    for arguments, message in (
        ({"y": Z[:15], "steps": 2}, "too short"),
        ({"y": 0 * Z}, "constant"),
        ({"y": Z, "steps": 0}, "steps must be"),
        ({"y": Z, "season": "week"}, "needs dates"),
        ({"y": Z[:60].reindex(range(90))}, "too few values"),
    ):
        with pytest.raises(st.InputError, match=message):
            auto_forecast(**arguments)
    with pytest.warns(st.DataWarning, match="cycle of 52"):
        auto_forecast(Z[:40], season=52)
    with pytest.warns(st.DataWarning, match="no values for 8"):
        assert auto_forecast(Z[:40].reindex(columns=range(9))).forecast().notna().all(axis=None)

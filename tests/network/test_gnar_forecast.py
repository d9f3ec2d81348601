import pickle

import joblib
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import statera as st
from r_compare.papers.gnar import coverage
from statera.network import simulate_gnar
from statera.network.gaussian.forecasting import dynamics
from tests.network import twins


def test_forecasts_and_intervals_follow_the_dense_var(chain):
    fit = st.gnar(*chain, [2, 1], global_alpha=False)
    (a1, a2), y = twins.lag_matrices(fit), chain[0].to_numpy()
    first = a1 @ y[-1] + a2 @ y[-2]
    forecast = fit.forecast(3)
    np.testing.assert_allclose(forecast[:2], [first, a1 @ first + a2 @ y[-1]])
    assert forecast.index[0] == pd.Timestamp("2020-05-30")
    noise = fit.resid.T @ fit.resid / (df := fit.df_resid / 6)
    variance = np.cumsum(
        [np.diag(m @ noise.to_numpy() @ m.T) for m in (np.eye(6), a1, a1 @ a1 + a2)], 0
    )
    lower, upper = fit.forecast_interval(3, 0.1, estimation_error=False)
    np.testing.assert_allclose(upper - forecast, stats.t.ppf(0.95, df) * np.sqrt(variance))
    np.testing.assert_allclose(forecast - lower, upper - forecast)


def test_a_missing_last_value_is_predicted_and_widens_the_interval(chain):
    y, net = chain
    y.iloc[-1, 1] = np.nan
    fit = st.gnar(y, net, [1])
    (a,) = twins.lag_matrices(fit)
    last = y.iloc[-1].fillna((a @ y.iloc[-2])[1])
    np.testing.assert_allclose(fit.forecast().iloc[0], a @ last)
    df = fit.resid.count() * fit.df_resid / fit.nobs
    own = (fit.resid**2).sum() / df
    half = stats.t.ppf(0.975, df) * np.sqrt(own + a[:, 1] ** 2 * own.iloc[1])
    upper = fit.forecast_interval(estimation_error=False).upper
    np.testing.assert_allclose((upper - fit.forecast()).iloc[0], half)


def test_a_node_that_is_never_seen_gets_a_wider_interval_than_the_noise(chain):
    fit = st.gnar(chain[0].assign(e=np.nan), chain[1], [1])
    lower, upper = fit.forecast_interval()
    assert 1 < (upper - lower)["e"].iloc[0] / (2 * 1.96 * fit.sigma) < 1.3


def test_exogenous_forecasts_use_past_and_new_values(chain):
    y, net = chain
    price, rain = np.random.default_rng(1).normal(size=(152, 6)), np.arange(152.0) % 7
    fit = st.gnar(
        y,
        net,
        [0],
        exog={"price": price[:150], "rain": rain[:150]},
        exog_lags={"rain": 0, "price": 2},
    )
    expected = y.iloc[-1].to_numpy()
    for t in (150, 151):
        columns = np.column_stack([expected, *price[[t, t - 1, t - 2]], np.full(6, rain[t])])
        expected = columns @ fit.params
    new = {"rain": rain[150:], "price": price[150:]}
    np.testing.assert_allclose(fit.forecast(2, exog=new).iloc[1], expected)
    pd.testing.assert_frame_equal(fit.simulate(2, sigma=0, exog=new), fit.forecast(2, exog=new))
    with pytest.raises(st.InputError, match="Pass their values"):
        fit.forecast(2)
    with pytest.raises(st.InputError, match="needs 3 rows"):
        fit.forecast(3, exog=new)


def test_simulated_models_are_recovered_and_covered():
    table = coverage(25)
    assert table.filter(like="Forecast").mean(axis=1).between(92, 98).all()
    assert (table["Largest bias"] < 0.05).all()


def test_simulating_from_a_fit_reproduces_it(chain):
    fit = st.gnar(*chain, [2, 1])
    path = fit.simulate(5000, future=False, seed=1)
    again = st.gnar(path, chain[1], [2, 1])
    assert (abs(again.params - fit.params) < 4 * again.bse).all()
    assert again.sigma == pytest.approx(fit.sigma, rel=0.02)
    pd.testing.assert_frame_equal(fit.simulate(4, seed=2), fit.simulate(4, seed=2))


@pytest.mark.parametrize("dense_states", [500, 0])
def test_stationarity_is_the_companion_radius(chain, monkeypatch, dense_states):
    monkeypatch.setattr(dynamics, "_DENSE_STATES", dense_states)
    fit = st.gnar(*chain, [2, 1])
    companion = np.vstack([np.hstack(twins.lag_matrices(fit)), np.eye(6, 12)])
    stationary, radius, bound = fit.stationarity()
    assert stationary
    assert radius == pytest.approx(abs(np.linalg.eigvals(companion)).max())
    assert bound == pytest.approx(fit.params.abs().sum())


def test_simulation_warns_only_when_not_stationary():
    simulate_gnar(twins.path(5), 10, [1.2, -0.5], [[], []], seed=0)
    with pytest.warns(st.DataWarning, match="radius is 1.1"):
        simulate_gnar(twins.path(1500), 10, [0.6], [[0.5]], seed=0)
    with pytest.warns(st.DataWarning), pytest.raises(st.InputError, match="explosive"):
        simulate_gnar(twins.path(5), 1000, [9], [[]], seed=0)
    with pytest.raises(st.InputError, match="betas has 1"):
        simulate_gnar(twins.path(5), 10, [0.1, 0.1], [[0.1]])
    with pytest.raises(st.TooLargeError):
        simulate_gnar(twins.path(5000), 10**7)


@pytest.mark.parametrize("window", [None, 60])
def test_rolling_forecasts_are_those_of_separate_fits(chain, window):
    y, net = chain
    y.iloc[144, 2] = np.nan
    x = pd.DataFrame(np.random.default_rng(0).normal(size=y.shape), y.index, y.columns)
    with pytest.warns(st.DataWarning, match="actual values of exog"):
        rolling = st.gnar(y, net, exog=x, exog_lags=1).rolling_forecast(140, 2, window=window)
    for origin in (140, 145, 148):
        seen = slice(origin - (window or origin), origin)
        fit = st.gnar(y[seen], net, exog=x[seen], exog_lags=1)
        errors = y[origin : origin + 2] - fit.forecast(2, exog=x[origin : origin + 2])
        np.testing.assert_allclose(rolling.errors.loc[y.index[origin - 1]], errors)
    assert list(rolling.table["n"]) == [59, 53]
    one_step = rolling.errors.xs(1, level="step")
    assert rolling.table["rmse"][1] == pytest.approx(np.nanmean(one_step**2) ** 0.5)
    naive = (y - y.ffill().shift())[140:]
    assert rolling.table["rmse_naive"][1] == pytest.approx(np.nanmean(naive**2) ** 0.5)


def test_rolling_forecasts_do_not_depend_on_workers(chain):
    fit = st.gnar(*chain)
    serial = fit.rolling_forecast(100, 3, refit_every=7)
    with joblib.parallel_config(backend="loky"):
        shared = fit.rolling_forecast(100, 3, refit_every=7, n_jobs=2)
    assert pickle.loads(pickle.dumps(shared)).forecasts.equals(serial.forecasts)
    every = fit.rolling_forecast(100, 3).forecasts
    assert every.iloc[21].equals(serial.forecasts.iloc[21])
    assert not every.iloc[18].equals(serial.forecasts.iloc[18])

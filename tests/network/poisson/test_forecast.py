import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import statera as st
from statera.network.poisson import Copula, pnar, select_pnar
from statera.network.poisson.diagnostics import residual_correlations
from tests.network.poisson import twins

Y, NET = twins.example()
W = NET.weights().toarray()


def next_means(fit, newest, before):
    b, scale = fit.params.to_numpy(), np.log1p if fit.link == "log" else np.asarray
    newest, before = scale(newest), scale(before)
    predictor = b[0] + (b[1] * newest + b[2] * before) @ W.T + b[3] * newest + b[4] * before
    return np.exp(predictor) if fit.link == "log" else predictor


def test_linear_means_follow_the_recursion_to_the_stationary_mean():
    fit = pnar(pd.DataFrame(Y, pd.period_range("2010-01", periods=80, freq="M")), NET, 2)
    forecast, b = fit.forecast(300), fit.params.to_numpy()
    first = next_means(fit, Y[-1], Y[-2])
    assert_allclose(forecast[:2], [first, next_means(fit, first, Y[-1])])
    limit = np.linalg.solve((1 - b[3] - b[4]) * np.eye(12) - (b[1] + b[2]) * W, np.full(12, b[0]))
    assert_allclose(forecast.iloc[-1], limit)
    assert forecast.index[0] == pd.Period("2016-09", "M")


def test_log_linear_means_average_over_paths():
    fit = pnar(Y, NET, 2, "log")
    first = next_means(fit, Y[-1], Y[-2])
    second = next_means(fit, np.random.default_rng(0).poisson(first, (100_000, 12)), Y[-1])
    assert_allclose(fit.forecast(2, n_sim=40_000), [first, second.mean(axis=0)], rtol=0.006)
    assert (next_means(fit, first, Y[-1]) > 1.01 * second.mean(axis=0)).all()
    assert_array_equal(fit.forecast(3), fit.forecast(3))


def test_intervals_are_quantiles_of_the_future():
    y = twins.example(params=(15, 0.2, 0.15, 0.4, 0.1))[0]
    fit, rng = pnar(y, NET, 2), np.random.default_rng(0)
    bounds = np.array(fit.forecast_interval(2, 0.1, n_sim=20_000, seed=1))
    first = next_means(fit, y[-1], y[-2])
    assert_array_equal(bounds[:, 0], stats.poisson.ppf([[0.05], [0.95]], first))
    second = rng.poisson(next_means(fit, rng.poisson(first, (40_000, 12)), y[-1]))
    assert_allclose(bounds[:, 1], np.quantile(second, [0.05, 0.95], axis=0), atol=1)
    tied = fit.forecast_interval(6, copula=Copula("gaussian", 0.9), n_sim=400, seed=1)
    apart = fit.forecast_interval(6, seed=1)
    assert (tied.upper - tied.lower).iloc[-1].mean() > (apart.upper - apart.lower).iloc[-1].mean()


def test_a_missing_last_count_is_replaced_by_its_forecast():
    y, filled = Y.copy(), Y[-1].copy()
    y[-1, 2] = y[0, 1] = np.nan
    fit = pnar(y, NET, 2)
    filled[2] = next_means(fit, Y[-2], Y[-3])[2]
    with pytest.warns(st.DataWarning, match="1 count"):
        assert_allclose(fit.forecast().iloc[0], next_means(fit, filled, Y[-2]))


def test_bad_forecasts():
    fit = pnar(*twins.example(n_times=30, params=(0.5, 0.6, 0.55)), constrained=False)
    with pytest.raises(st.InputError, match="explosive"):
        fit.forecast(1000)
    with pytest.raises(st.InputError, match="steps must be at least 1"):
        fit.forecast(0)
    with pytest.raises(st.TooLargeError, match="GiB"):
        fit.forecast_interval(100_000, n_sim=1_000_000)
    with pytest.warns(st.DataWarning, match="too few"):
        fit.forecast_interval(2, n_sim=10)


def test_diagnostics_tell_a_true_model_from_a_false_one():
    y, net = twins.example(n=40, n_times=400)
    true, short, spread = pnar(y, net, 2), pnar(y, net, 1), pnar(4 * y, net, 2).pit()
    assert_allclose(true.pit(), 1, atol=0.08)
    assert spread.mean() == pytest.approx(1) and min(spread.iloc[[0, -1]]) > 2 * spread.iloc[5]
    right, wrong = (
        residual_correlations(fit.resid_pearson.to_numpy(), net.weights(), 3)
        for fit in (true, short)
    )
    assert right.loc[1:, ["own", "neighbours"]].abs().max().max() < 0.05 < 0.1 < wrong.loc[2, "own"]
    assert right.loc[0, "neighbours"] > 0.2


def test_plots_draw_the_results():
    fit, selection = pnar(Y, NET, 2), select_pnar(Y, NET, 4)
    assert_allclose(fit.plot().lines[0].get_ydata(), Y[2:].sum(axis=1))
    assert_allclose(fit.plot(node=3).lines[1].get_ydata(), fit.fittedvalues[3])
    assert_allclose([bar.get_height() for bar in fit.plot_pit(bins=5).patches], fit.pit(5))
    ax = fit.plot_residuals(max_lag=4)
    assert len(ax.patches) == 9 + 8 and fit.plot_pit(ax) is ax
    qic = selection.table["qic"]
    assert_allclose(selection.plot().lines[0].get_ydata(), qic - qic.min())
    for test in (fit.test_smooth_transition(), fit.test_threshold()):
        assert_allclose(test.plot().lines[0].get_ydata()[:-1], test.profile)
    drift = fit.test_intercept_drift()
    assert drift.plot().lines[1].get_xdata()[0] == drift.statistic
    with pytest.raises(st.InputError, match="no node 'x'"):
        fit.plot(node="x")

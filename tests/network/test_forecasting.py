import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import statera as st
from statera.network.forecasting.history import extend
from statera.network.series import read_series
from tests.network import twins

TRADING_DAYS = pd.bdate_range("2020", periods=160).delete([5, 40, 141, 143])[:150]


@pytest.mark.parametrize(
    "times",
    [
        pd.date_range("2020-03-01", periods=150, tz="Europe/Dublin"),
        pd.date_range("1990", periods=150, freq="MS").strftime("%m/%Y"),
        pd.period_range("1980", periods=150, freq="Q"),
        pd.Index(np.arange(1850, 2000), name="year"),
        pd.RangeIndex(150),
        pytest.param(TRADING_DAYS, marks=pytest.mark.filterwarnings("ignore:The rows of")),
    ],
)
def test_history_may_be_the_new_rows_or_the_whole_series(chain, times):
    y, net = chain[0].set_axis(times), chain[1]
    series, values = read_series(y.iloc[:140], net)[0], y.to_numpy()
    for history in (y, y.iloc[140:], y.iloc[130:, ::-1], values, values[140:]):
        longer, known = extend(series, history)
        np.testing.assert_array_equal(longer.values, values)
        assert known == 140
    earlier, known = extend(series, y.iloc[90:100])
    assert (len(earlier.times), known) == (100, 100)


def test_history_keeps_the_season_and_the_exogenous_lags(chain):
    y, net = chain
    x = pd.Series(np.random.default_rng(0).normal(size=150), y.index)
    fit = st.gnar(y[:120], net, exog=x, exog_lags=3, intercept="node", season=7)
    whole = st.gnar(y, net, exog=x, exog_lags=3, intercept="node", season=7)
    with pytest.warns(st.DataWarning, match="actual values of exog"):
        rolling = whole.rolling_forecast(120, 2, refit_every=None)
    for history, exog in ((y[120:131], x), (y[:131], x.to_numpy()[120:133]), (y[128:131], x[120:])):
        forecast = fit.forecast(2, history=history, exog=exog)
        assert list(forecast.index) == list(y.index[131:133])
        np.testing.assert_allclose(forecast, rolling.forecasts.loc[y.index[130]])
        upper = fit.forecast_interval(2, history=history, exog=exog).upper
        np.testing.assert_allclose(upper, rolling.upper.loc[y.index[130]])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda y: y[140:].shift(6, freq="h"), "do not continue"),
        (lambda y: y[140:].rename(columns={"a": "z"}), "Only in history: 'z'"),
        (lambda y: y.to_numpy()[140:, :3], "3 entries"),
        (lambda y: y[:1], "lags need 2"),
    ],
)
def test_bad_history_is_refused(chain, change, message):
    with pytest.raises(st.InputError, match=message):
        st.gnar(chain[0][:140], chain[1]).forecast(history=change(chain[0]))


def test_estimation_error_is_the_delta_method(chain):
    fit = st.gnar(chain[0][:40], chain[1], intercept="node", season=7, cov_type="robust")

    def moved(j, step):
        other = copy.deepcopy(fit)
        other.params.iloc[j] += step
        return other.forecast(3).to_numpy()

    slope = np.array([moved(j, 1e-5) - moved(j, -1e-5) for j in range(len(fit.params))]) / 2e-5
    covariance = fit.cov_params().to_numpy() * 37 / 38 * fit.nobs / fit.df_resid
    expected = np.einsum("jsi,jk,ksi->si", slope, covariance, slope)
    wide, narrow = (
        (fit.forecast_interval(3, estimation_error=flag).upper - fit.forecast(3)) ** 2
        for flag in (True, False)
    )
    quantile = stats.t.ppf(0.975, fit.df_resid / 6)
    np.testing.assert_allclose((wide - narrow) / quantile**2, expected, rtol=1e-6)


def test_paths_follow_the_quantiles_and_totals_keep_the_correlation(chain):
    y, net = chain
    y = y + np.random.default_rng(0).normal(size=(150, 1))
    fit = st.gnar(y, net, intercept="node")
    forecast = fit.forecast_distribution(3, history=y.assign(a=y.a[:-1]), n_sim=20_000)
    paths, quantiles = forecast.paths(), forecast.quantile([0.1, 0.9])
    for q in (0.1, 0.9):
        np.testing.assert_allclose(paths.groupby(level=1).quantile(q), quantiles.loc[q], atol=0.08)
    groups = forecast.total({node: node in "ef" for node in net.nodes})
    np.testing.assert_allclose(groups.mean[True], forecast.mean.e + forecast.mean.f)
    np.testing.assert_allclose(groups.paths()[True], paths.e + paths.f)
    lower, upper = fit.forecast_distribution(n_sim=20_000).total().interval()
    width = 2 * 1.98 * fit.resid.sum(axis=1).std()
    assert (upper - lower).iloc[0, 0] == pytest.approx(width, rel=0.05)
    assert repr(pickle.loads(pickle.dumps(groups))) == repr(groups)


def test_rolling_scores_are_those_of_the_forecast_distribution(chain):
    y, net = chain
    y.iloc[148, 0] = np.nan
    rolling = st.gnar(y, net, intercept="common").rolling_forecast(148, 2, alpha=0.5)
    forecast = st.gnar(y[:148], net, intercept="common").forecast_distribution(2)
    scores = forecast.score(y, alpha=0.5)
    np.testing.assert_allclose(scores.iloc[1], rolling.table.loc[2, scores.columns])
    np.testing.assert_allclose(scores["crps"], rolling.crps.iloc[:2].mean(axis=1))
    total = forecast.total().score(y[148:].sum(axis=1))
    assert total["crps"].notna().all() and total["log_score"].isna().all()
    with pytest.raises(st.InputError, match="needs the rows of the 2 time"):
        forecast.score(y[:100])


def test_baselines_are_the_simple_models(chain):
    y, net = chain[0] + 3, chain[1]
    rolling = st.gnar(y, net, [0, 0], False, intercept="node", season=7).rolling_forecast(130, 3)
    rivals = rolling.baselines["rmse"]
    np.testing.assert_allclose(rivals["autoregression"], rolling.table["rmse"])
    np.testing.assert_allclose(rivals["naive"], rolling.table["rmse_naive"])
    errors = (y - y.expanding().mean().shift())[130:]
    assert rivals["mean", 1] == pytest.approx((errors**2).mean(axis=None) ** 0.5)


@pytest.mark.parametrize("steps", [1, 5])
def test_forecasts_are_drawn_against_their_dates(chain, steps):
    y, net = chain
    fit = st.gnar(y, net)
    observed, forecast = fit.plot_forecast("e", steps).lines
    assert observed.get_xdata()[-1] == y.index[-1]
    assert forecast.get_xdata()[0] == fit.forecast().index[0]
    np.testing.assert_allclose(forecast.get_ydata(), fit.forecast(steps).e)
    total = fit.plot_forecast(steps=steps).lines[1].get_ydata()
    np.testing.assert_allclose(total, fit.forecast(steps).sum(axis=1))
    assert st.gnar(y.to_numpy(), twins.path(6)).plot_forecast(2).lines[1].get_xdata()[0] == 150

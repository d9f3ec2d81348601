"""The options for forecasting: added terms, transforms, the adaptive spread, learned networks."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.signal import lfilter

import statera as st
from statera import network as nw
from statera.network.forecasting.distributions import LEVELS, Counts, Support, Tabulated
from statera.network.gaussian import selection
from statera.network.gaussian.forecasting import constant
from statera.network.graph import learning
from statera.network.terms.profile import fit_profile

NET = st.Network.random_bernoulli(8, 0.4, seed=1)
RNG = np.random.default_rng(0)
SHAPE = RNG.normal(size=(12, 8))
Z = nw.simulate_gnar(NET, 240, [0.4], [[0.3]], seed=1)
Y = np.exp(2 + 0.3 * Z + 0.4 * np.tile(SHAPE, (20, 1)))
COUNTS = pd.DataFrame(RNG.poisson(Y))
TERMS = {"profile": 12, "overall": True, "averages": [4, 16]}
ADAPTIVE = {"intercept": "node", "transform": "sqrt", "spread": "adaptive"}


def average(y, window):
    weights = (1 - 1 / window) ** np.arange(len(y))[::-1]
    return weights @ y / weights.sum()


def test_gnar_forecasts_the_overall_mean_and_the_averages_too():
    fit = st.gnar(Z, NET, [1], intercept="common", overall=True, averages=5)
    b, y, weights = fit.params, Z.to_numpy(), NET.weights()
    for _ in range(4):
        terms = 1, y[-1], weights @ y[-1], y[-1].mean(), average(y, 5)
        y = np.vstack([y, sum(c * x for c, x in zip(b, terms, strict=True))])
    assert list(b.index) == ["intercept", "alpha1", "beta1.1", "overall1", "average5"]
    np.testing.assert_allclose(fit.forecast(4), y[-4:], atol=1e-10)


def test_pnar_forecasts_them_too_and_its_paths_agree():
    rng = np.random.default_rng(5)
    swing = lfilter([0.25], [1, -0.8], rng.normal(size=(200, 1)), axis=0)
    y = pd.DataFrame(rng.poisson(np.exp(swing) * np.linspace(4, 8, 8)))
    fit = st.pnar(y, NET, overall=True, averages=5)
    b, y, weights = fit.params, y.to_numpy(float), NET.weights()
    for _ in range(3):
        terms = 1, weights @ y[-1], y[-1], y[-1].mean(), average(y, 5)
        y = np.vstack([y, sum(c * x for c, x in zip(b, terms, strict=True))])
    assert b.overall1 > 0.02 and b.average5 > 0.02 and fit.persistence <= 1 + 1e-12
    np.testing.assert_allclose(fit.forecast(3), y[-3:])
    with pytest.warns(st.DataWarning, match="negative_binomial"):
        paths = fit.forecast_distribution(3, n_sim=4000).paths()
    np.testing.assert_allclose(paths.groupby(level=1).mean(), y[-3:], rtol=0.03)


FITS = {
    "constant": lambda y: st.gnar(y, "learn", intercept="node", transform="log1p", **TERMS),
    "adaptive": lambda y: st.gnar(y, NET, **ADAPTIVE, **TERMS),
    "pnar": lambda y: st.pnar(y, "learn", 2, family="negative_binomial", **TERMS),
}


@pytest.mark.filterwarnings("ignore:The (links|nodes|classical)")
@pytest.mark.parametrize("fit", FITS.values(), ids=FITS)
def test_a_backtest_is_a_fit_to_earlier_rows_and_ignores_later_ones(fit):
    y = COUNTS.mask(np.arange(COUNTS.size).reshape(COUNTS.shape) % 97 == 5)
    changed = y.mul(1 + 2 * (y.index >= 225), axis=0)
    one, other = (fit(x).rolling_forecast(220, 3, refit_every=None) for x in (y, changed))
    for name in ("forecasts", "lower", "upper"):
        np.testing.assert_allclose(*(getattr(x, name).loc[:224] for x in (one, other)), rtol=1e-12)
    assert not np.allclose(one.forecasts.loc[225], other.forecasts.loc[225])
    earlier = pickle.loads(pickle.dumps(fit(y[:220])))
    np.testing.assert_allclose(earlier.forecast(3, history=y[:230]), one.forecasts.loc[229])
    np.testing.assert_allclose(
        earlier.forecast_interval(history=y[:230]).upper, one.upper.loc[229][:1]
    )
    assert earlier.simulate(30, seed=1).min(axis=None) >= 0
    assert repr(earlier) == repr(earlier.remove_data())


def test_the_profile_is_shrunk_towards_the_common_one_and_to_nothing():
    rng = np.random.default_rng(1)
    common, own, noise = (
        rng.normal(size=(20, 1)),
        rng.normal(size=(20, 40)),
        rng.normal(size=(80, 40)),
    )

    def error(truth):
        fitted = fit_profile(np.tile(truth, (4, 1)) + noise, [20]).deviations(80, 100)
        return np.sqrt(np.mean((fitted - truth + truth.mean(axis=0)) ** 2))

    # A node's plain mean of its four cycles has an error of 0.5.
    assert error(0 * own) < 0.1 and error(common + 0 * own) < 0.2 and error(own) < 0.48


@pytest.mark.parametrize(
    ("period", "lags", "n_nodes"), [(7, 8, 3), (4, 3, 1), (2, 3, 5), (12, 12, 1)]
)
def test_lags_of_a_profile_do_not_give_away_the_value(period, lags, n_nodes):
    rng = np.random.default_rng(2)
    y = np.tile(2 * rng.normal(size=(period, n_nodes)), (168 // period, 1))
    y += rng.normal(size=y.shape)
    assert st.gnar(y, None, [0] * lags, intercept="node", profile=period).sigma > 0.85


def test_a_profile_does_not_find_noise_in_itself():
    noise = np.random.default_rng(2).normal(size=(105, 30))
    fit = st.gnar(noise, None, [0], profile=26.3)
    assert fit.sigma > 0.98 and fit.seasonal_profile.shape == (27, 30)


@pytest.mark.parametrize(
    ("name", "forward"), [("log", np.log), ("log1p", np.log1p), (0.5, np.sqrt)]
)
def test_a_transform_is_the_fit_on_that_scale(name, forward):
    fit, plain = (
        st.gnar(Y, NET, intercept="node", transform=name),
        st.gnar(forward(Y), NET, intercept="node"),
    )
    np.testing.assert_allclose(fit.params, plain.params)
    np.testing.assert_allclose(
        forward(np.array(fit.forecast_interval(2))), plain.forecast_interval(2)
    )
    forecast = fit.forecast_distribution(2, n_sim=20_000)
    np.testing.assert_allclose(forecast.paths().groupby(level=1).mean(), fit.forecast(2), rtol=0.02)


def test_the_adaptive_spread_covers_in_calm_and_in_stormy_times():
    rng = np.random.default_rng(3)
    scale = np.exp(lfilter([0.15], [1, -0.98], rng.normal(size=(900, 12)), axis=0))
    y = lfilter([1], [1, -0.5], scale * rng.normal(size=scale.shape), axis=0)
    stormy = scale[600:] > np.quantile(scale, 0.8)
    found = {}
    for spread in ("constant", "adaptive"):
        result = st.gnar(y, None, 0, intercept="node", spread=spread).rolling_forecast(
            600, refit_every=None
        )
        inside = ((result.lower <= y[600:]) & (y[600:] <= result.upper)).to_numpy()
        found[spread] = inside[stormy].mean(), inside[~stormy].mean(), result.table.crps[1]
    assert found["constant"][0] < 0.85 < 0.9 < found["adaptive"][0]
    assert 0.93 < found["adaptive"][1] < 0.975 and found["adaptive"][2] < found["constant"][2]


def test_adaptive_paths_have_the_margins_and_the_dependence_of_the_errors():
    rng = np.random.default_rng(4)
    y = rng.normal(size=(500, 1)) + 0.3 * rng.normal(size=(500, 6))
    forecast = st.gnar(y, None, 0, spread="adaptive").forecast_distribution(2, n_sim=4000)
    paths = forecast.paths()
    np.testing.assert_allclose(
        paths.groupby(level=1).quantile(0.8), forecast.quantile(0.8), atol=0.1
    )
    assert np.corrcoef(paths.T)[0, 1] == pytest.approx(1 / 1.09, abs=0.03)


def test_skewed_series_warn_and_the_remedy_works():
    y = np.exp(0.8 * Z)
    for method in ("forecast_interval", "forecast_distribution"):
        with pytest.warns(st.DataWarning, match='transform="sqrt"'):
            getattr(st.gnar(y, NET, intercept="node"), method)(2)
    y.iloc[7, 2] = -0.01  # a stray reading
    assert st.gnar(y, NET, **ADAPTIVE).forecast_interval(2, 0.001).lower.min(axis=None) >= 0


@pytest.mark.parametrize("block", [1000, 4])
def test_the_learned_network_is_the_true_one(block, monkeypatch):
    monkeypatch.setattr(learning, "_BLOCK", block)
    pairs = st.Network.from_edges([(k, k + 1) for k in range(0, 8, 2)], directed=True)
    y = nw.simulate_gnar(pairs, 600, [0.7], [[0.6]], seed=1)
    found = st.Network.from_series(y, k=1).distances().toarray() > 0
    true = pairs.distances().toarray() > 0
    assert found[true].sum() >= (4 if block > 8 else 2) and found[~true].sum() <= 2
    with pytest.warns(st.DataWarning, match="chosen from these same rows"):
        st.gnar(y, "learn", 1).conf_int()


def test_no_network_is_a_network_at_stage_0():
    assert st.gnar(Z, None, [1, 1]).params.equals(st.gnar(Z, NET, [0, 0]).params)
    np.testing.assert_allclose(st.pnar(COUNTS).params, st.pnar(COUNTS, NET, stages=0).params)
    single = st.gnar(Z[0], stages=[0])
    slope = Z[0][1:].to_numpy() @ Z[0][:-1] / (Z[0][:-1] ** 2).sum()
    assert single.forecast(history=Z[0][:100]).iloc[0, 0] == pytest.approx(slope * Z[0][99])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"transform": "cube"}, "one of 'sqrt'"),
        ({"transform": 2}, "between 0 and 1"),
        ({"y": Z, "transform": "sqrt"}, "cannot be negative"),
        ({"y": COUNTS, "transform": "log"}, "positive values"),
        ({"averages": [1]}, "greater than 1"),
        ({"profile": True}, "takes the cycle"),
        ({"profile": 200}, "1.25 whole cycles"),
        ({"profile": 12, "season": 12}, "in both season and profile"),
        ({"spread": "garch"}, "spread must be"),
        ({"net": "lern"}, "net must be"),
        ({"y": Y[0], "net": "learn"}, "at least 2 nodes"),
    ],
)
def test_bad_options_name_the_cause(options, message):
    with pytest.raises(st.InputError, match=message):
        st.gnar(**{"y": Y, "net": NET, "intercept": "node"} | options)


def test_the_seasonal_baseline_is_the_value_one_cycle_ago():
    y = Y.to_numpy()
    result = st.gnar(y, NET, profile=12, transform="log").rolling_forecast(
        200, 13, refit_every=None
    )
    rmse = result.baselines.rmse["seasonal_naive"]
    assert rmse[1] == pytest.approx(np.sqrt(np.mean((y[200:] - y[188:-12]) ** 2)))
    assert rmse[13] == pytest.approx(np.sqrt(np.mean((y[212:] - y[188:-24]) ** 2)))


def test_backtests_warn_as_forecasts_do_and_say_what_they_read():
    with pytest.warns(st.DataWarning, match="negative_binomial"):
        st.pnar(COUNTS, NET).rolling_forecast(235)
    fit = st.pnar(COUNTS, NET, family="negative_binomial", exog=COUNTS.mean(axis=1).shift())
    with pytest.warns(st.DataWarning, match="overall=True"):
        fit.rolling_forecast(235, 2, n_sim=10)
    assert "values of exog" in repr(fit.rolling_forecast(238))


def test_sharing_the_estimation_error_between_origins_barely_moves_the_intervals(monkeypatch):
    fit = st.gnar(Z, NET, global_alpha=False, intercept="node", season=12)
    exact = fit.rolling_forecast(200, 2, refit_every=None)
    monkeypatch.setattr(constant, "_WORK_PER_ORIGIN", 500)
    shared = fit.rolling_forecast(200, 2, refit_every=None)
    ratio = ((shared.upper - shared.lower) / (exact.upper - exact.lower)).stack()
    assert shared.forecasts.equals(exact.forecasts) and 0 < (ratio - 1).abs().mean() < 0.01


def test_the_stepwise_search_finds_lag_12_and_what_the_full_search_finds(monkeypatch):
    y = nw.simulate_gnar(NET, 400, [0.2] + [0.0] * 10 + [0.4], [[0.2]] + [[]] * 11, seed=7)
    assert len(nw.select_gnar(y, NET, max_lag=13).stages) == 12
    y = nw.simulate_gnar(NET, 400, [0.2, 0.1, 0.1], [[0.2, 0.1], [], [0.2]], seed=1)
    full = nw.select_gnar(y, NET, 4)
    monkeypatch.setattr(selection, "MOST_CANDIDATES", 100)
    stepwise = nw.select_gnar(y, NET, 4)
    assert stepwise.stages == full.stages and len(stepwise.table) < len(full.table) / 3


def test_long_tables_hold_the_quantiles_under_their_dates():
    y = Y.set_axis(pd.date_range("2020-01-05", periods=240, freq="W")).add_prefix("n")
    fit = st.gnar(y, None, **ADAPTIVE, season="year")
    forecast = fit.forecast_distribution(2)
    hub = forecast.to_frame().set_index(["location", "horizon", "output_type_id"])
    row = hub.loc["n3", 2, 0.975]
    assert len(hub) == 8 * 2 * 23 and row.value == forecast.quantile(0.975)["n3"].iloc[1]
    assert (row.origin_date, row.target_end_date) == (y.index[-1], forecast.mean.index[1])
    result = fit.rolling_forecast(236, 2, quantiles=[0.5, 0.025, 0.975])
    table = result.to_frame(layout="nixtla")
    names = ["statera", "statera-lo-95", "statera-median", "statera-hi-95"]
    assert list(table) == ["unique_id", "ds", "cutoff", "y", *names] and len(table) == 8 * 7
    row = table.set_index(["unique_id", "cutoff", "ds"]).loc["n3", y.index[236], y.index[238]]
    assert row.y == y["n3"].iloc[238]
    assert row["statera-hi-95"] == pytest.approx(result.upper["n3"][y.index[236], 2])


def test_a_table_of_quantiles_stands_for_its_distribution():
    table = Tabulated(stats.norm.ppf(LEVELS)[:, None])
    levels = np.array([0.01, 0.025, 0.3, 0.9])
    np.testing.assert_allclose(table.quantiles(levels)[:, 0], stats.norm.ppf(levels), atol=0.005)
    exact = 0.7 * (2 * stats.norm.cdf(0.7) - 1) + 2 * stats.norm.pdf(0.7) - np.pi**-0.5
    assert table.crps(np.array([0.7]))[0] == pytest.approx(exact, rel=1e-3)
    counts = Counts(np.array([0.0, 0.02, 3.0, 900.0]), 2.0)
    expected = stats.nbinom.ppf(LEVELS[:, None], 2, 2 / (2 + counts.mean))
    np.testing.assert_array_equal(counts.quantiles(LEVELS), expected)
    np.testing.assert_array_equal(
        Tabulated(expected, Support(True, True)).quantiles(LEVELS), expected
    )

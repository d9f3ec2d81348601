import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import statera as st
from statera import network as nw
from tests.network import twins

NET = st.Network.random_bernoulli(30, 0.15, seed=1)


@pytest.mark.parametrize("intercept", ["node", "common"])
@pytest.mark.parametrize("options", [{}, {"global_alpha": False}, {"groups": list("abbaab")}])
@pytest.mark.parametrize("cov_type", ["classical", "robust"])
def test_fit_is_ols_with_dummies(chain, intercept, options, cov_type):
    y, net = chain[0] + np.arange(6), chain[1]
    fit = st.gnar(y, net, [2, 1], **options, intercept=intercept, season=12, cov_type=cov_type)
    response, lags = twins.design(y.to_numpy(), net, [2, 1], **options)
    angle = 2 * np.pi * np.arange(2, 150) / 12
    member = np.eye(6) if intercept == "node" else pd.get_dummies(options.get("groups", [0] * 6))
    calendar = np.kron(member, np.column_stack([np.ones(148), np.sin(angle), np.cos(angle)]))
    ols = sm.OLS(response, np.hstack([calendar, lags])).fit()
    expected = ols.cov_params()
    if cov_type == "robust":
        times = np.tile(np.arange(148), 6)
        expected = sm.stats.sandwich_covariance.cov_cluster(ols, times, False) * 148 / 147
    lagged, own = fit.params.index.str.match("alpha|beta"), slice(calendar.shape[1], None)
    np.testing.assert_allclose(fit.params[lagged], ols.params[own], atol=1e-10)
    np.testing.assert_allclose(fit.intercepts, member @ ols.params[: own.start].reshape(-1, 3))
    np.testing.assert_allclose(fit.cov_params().loc[lagged, lagged], expected[own, own], atol=1e-12)
    np.testing.assert_allclose(np.sort(fit.bse**2), np.sort(np.diag(expected)))
    np.testing.assert_allclose(fit.resid.to_numpy().T.ravel(), ols.resid, atol=1e-10)


def test_a_model_with_no_shared_term_is_each_node_alone(chain):
    y, net = chain
    fit = st.gnar(y, net, [0], False, intercept="node")
    alone = sm.OLS(y.e.to_numpy()[1:], sm.add_constant(y.e.to_numpy()[:-1])).fit()
    own = ["interceptnode5", "alpha1node5"]
    np.testing.assert_allclose(fit.params[own], alone.params)
    unscaled = fit.cov_params().loc[own, own] / fit.sigma**2
    np.testing.assert_allclose(unscaled, alone.normalized_cov_params)
    assert "per node" in repr(fit)


def test_with_intercepts_the_nodes_levels_change_nothing_even_with_gaps(chain):
    y, net = chain
    y, levels = y.mask(np.random.default_rng(0).random(y.shape) < 0.1), 1000 * np.arange(6.0)
    low, high = (st.gnar(x, net, intercept="node", season=7) for x in (y, y + levels))
    pd.testing.assert_frame_equal(low.coef_table()[18:], high.coef_table()[18:], atol=1e-8)
    np.testing.assert_allclose(high.forecast(3) - levels, low.forecast(3), atol=1e-7)
    low, high = (nw.pnacf(x, net, 2, 2, intercept="node").acf for x in (y, y + levels))
    np.testing.assert_allclose(low, high, atol=1e-9)


@pytest.mark.parametrize("method", [st.gnar, nw.select_gnar, nw.pnacf])
def test_noise_around_ten_warns_and_has_no_network_effect_with_intercepts(method):
    y = 10 + np.random.default_rng(0).normal(size=(300, 30))
    with pytest.warns(st.DataWarning, match='not centred.*intercept="node"') as caught:
        method(y, NET)
    assert len(caught) == 1
    method(y, NET, intercept="node")
    assert abs(st.gnar(y, NET, [1], intercept="node").tvalues["beta1.1"]) < 3


def test_a_mean_that_exog_explains_gives_no_warning():
    x = 5 + np.random.default_rng(0).normal(size=(200, 30))
    y = nw.simulate_gnar(NET, 200, exog=x, lambdas=[[1.0]], seed=1)
    st.gnar(y, NET, [1], exog=x)
    st.gnar(y + 50, NET, [1], exog=np.ones(200))
    with pytest.warns(st.DataWarning, match="not centred"):
        st.gnar(y + 50, NET, [1], exog=x)


def test_a_season_is_not_taken_for_autocorrelation():
    wave = np.outer(np.sin(2 * np.pi * np.arange(240) / 24), np.linspace(1, 3, 30))
    y = 5 + wave + np.random.default_rng(0).normal(size=wave.shape)
    assert nw.nacf(y, NET).acf.abs().max(axis=None) > 0.3
    assert nw.nacf(y, NET, season=24).acf.abs().max(axis=None) < 0.03
    fit = st.gnar(y, NET, [1], intercept="node", season=24)
    np.testing.assert_allclose(fit.forecast(24), 5 + wave[:24], atol=0.6)
    np.testing.assert_allclose(fit.simulate(24, future=False, sigma=0), fit.forecast(24), atol=0.1)
    with pytest.warns(st.DataWarning, match="less than one season"):
        st.gnar(y, NET, [1], intercept="node", season=365)


def test_short_series_of_many_nodes_warn_of_their_bias_and_can_lose_it():
    net = st.Network.random_bernoulli(2000, 0.002, seed=0)
    y = 3 + nw.simulate_gnar(net, 30, [0.3], [[0.2]], seed=0)
    with pytest.warns(st.DataWarning, match="too low by about 0.04.*debiased_params"):
        fit = st.gnar(y, net, [1], intercept="node")
    assert fit.params["alpha1"] == pytest.approx(0.3 - 0.045, abs=0.01)
    np.testing.assert_allclose(fit.debiased_params(), [0.3, 0.2], atol=0.015)


def test_a_small_bias_warns_only_where_it_is_the_whole_effect():
    net = st.Network.random_bernoulli(1500, 0.002, seed=0)
    y = nw.simulate_gnar(net, 120, [0.3], [[0.2]], seed=0)
    assert "too low" in repr(st.gnar(y, net, [1], intercept="node"))
    with pytest.warns(st.DataWarning, match="too low"):
        assert st.gnar(y, net, [1, 1], intercept="node").pvalues["alpha2"] < 0.05  # truly 0


@pytest.mark.parametrize(
    "make",
    [
        lambda y, net: st.gnar(y, net, intercept="node", exog=y.shift(5)),
        lambda y, net: st.gnar(y, net, global_alpha=False, cov_type="robust"),
        lambda y, net: st.gnar(y, net).rolling_forecast(140, 2),
        lambda y, net: nw.select_gnar(y, net, 2, 1),
        nw.nacf,
    ],
)
def test_removed_data_is_not_in_the_pickle(chain, make):
    y, net = chain
    result = make(y.set_axis([f"secret {t}" for t in range(150)]), net)
    shown, before = repr(result), pickle.dumps(result)
    data = pickle.dumps(result.remove_data().remove_data())
    rows = [value.tobytes() for value in y.to_numpy().ravel()]
    assert b"secret" in before and any(row in before for row in rows)
    assert b"secret" not in data and not any(row in data for row in rows)
    assert len(data) < len(before) / 2
    again = pickle.loads(data)
    assert repr(again) == shown and again.plot().has_data()
    with pytest.raises(st.DataRemovedError):
        again.compare_r()


@pytest.mark.parametrize("cov_type", ["classical", "robust"])
def test_estimates_outlive_the_data(chain, cov_type):
    whole, bare = (st.gnar(*chain, intercept="node", cov_type=cov_type) for _ in range(2))
    bare.remove_data()
    assert bare.cov_params().equals(whole.cov_params()) and bare.bic == whole.bic
    assert bare.stationarity() == whole.stationarity()
    for read in (bare.forecast, bare.design_matrix, lambda: bare.resid, lambda: bare.simulate(2)):
        with pytest.raises(st.DataRemovedError):
            read()

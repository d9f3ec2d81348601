import json
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as hs

import statera as st
from r_compare.cases.gnar import package_data
from r_compare.data import external_path
from r_compare.timing import peak_bytes
from statera.network import gnar_design, nacf, pnacf, simulate_gnar
from statera.network.gaussian.fit import model
from tests.network import twins

as_in_r = pytest.mark.filterwarnings("ignore:y is not centred")


def reference(name):
    cases = json.loads(external_path("../reference/networks.json").read_text())["cases"]
    return next(case for case in cases if case["id"] == name)


@pytest.mark.parametrize(
    ("name", "data", "stages"),
    [
        ("fivenode_2_11_global", ["fivenode"], [1, 1]),
        ("vswind_1_1_global_unit", ["vswind", "edges_unit"], [1]),
        ("vswind_1_1_global_dist", ["vswind", "edges_dist"], [1]),
    ],
)
@as_in_r
@pytest.mark.filterwarnings("ignore:The classical standard errors")
def test_reference_fits(name, data, stages):
    case, fit = reference(name), st.gnar(*package_data(*data), stages)
    assert list(fit.params.index) == case["names"]
    ours = {
        "coef": fit.params,
        "se": fit.bse,
        "p_value": fit.pvalues,
        "sigma": fit.sigma,
        "rows_used": fit.nobs,
        "loglik": fit.llf,
        "aic": fit.aic,
        "bic": fit.bic,
        "forecast3_default": fit.forecast(3, significance=0.05),
        "forecast3_allcoefs": fit.forecast(3),
    }
    for key, value in ours.items():
        np.testing.assert_allclose(value, case[key], rtol=1e-8, err_msg=key)


def test_reference_autocorrelations():
    case, (y, net) = reference("fivenode_nacf_pnacf"), package_data("fivenode")
    np.testing.assert_allclose(
        sum(net.weights(r) for r in (1, 2, 3)).toarray(), case["weights"], 1e-8
    )
    np.testing.assert_allclose(nacf(y, net, 10, 3).acf, case["nacf"], rtol=1e-8)
    np.testing.assert_allclose(pnacf(y, net, 10, 3).acf, case["pnacf"], rtol=1e-8)


@given(
    hs.integers(0, 999),
    hs.lists(hs.integers(0, 2), min_size=1, max_size=3),
    hs.sampled_from([{}, {"global_alpha": False}, {"groups": list("bbabaab")}]),
    hs.lists(hs.integers(0, 4), max_size=2),
    hs.sampled_from([0, 0.07]),
    hs.booleans(),
)
def test_fit_is_ols_on_the_literal_design(seed, stages, options, lags, missing, robust):
    rng = np.random.default_rng(seed)
    y, *exog = rng.normal(size=(1 + len(lags), 50, 7))
    y[rng.random(y.shape) < missing] = np.nan
    for x in exog:
        x[20, 3] = np.nan
    links = twins.random_network(rng, 7, directed=True, density=0.1).to_scipy().toarray()
    net = st.Network.from_adjacency(links + np.eye(7, k=1))
    options = options | ({"exog": exog, "exog_lags": lags} if lags else {})
    response, design = twins.design(y, net, stages, **options)
    np.testing.assert_allclose(gnar_design(y, net, stages, **options), design, atol=1e-12)
    used = ~np.isnan(response + design.sum(axis=1))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(model, "_BLOCK_VALUES", 1000)  # several blocks
        fit = st.gnar(y, net, stages, **options, cov_type="robust" if robust else "classical")
        cov, resid = fit.cov_params(), fit.resid.to_numpy().T.ravel()
    ols = sm.OLS(response[used], design[used]).fit()
    expected = ols.cov_params()
    if robust:
        times = np.tile(np.arange(len(used) // 7), 7)[used]
        count = len(set(times))
        expected = sm.stats.sandwich_covariance.cov_cluster(ols, times, False) * count / (count - 1)
    else:
        np.testing.assert_allclose(fit.conf_int(), ols.conf_int(), atol=1e-10)
    assert fit.nobs == used.sum()
    np.testing.assert_allclose(fit.params, ols.params, atol=1e-10)
    np.testing.assert_allclose(cov, expected, atol=1e-12)
    np.testing.assert_allclose(fit.bse**2, np.diag(expected), atol=1e-12)
    np.testing.assert_allclose(resid[used], ols.resid, atol=1e-10)
    assert np.isnan(resid[~used]).all()


@as_in_r
def test_a_large_mean_costs_no_accuracy(chain):
    y, net = chain[0].to_numpy() + 1e6, chain[1]
    response, design = twins.design(y, net, [2, 1], global_alpha=False)
    expected = np.linalg.lstsq(design, response, rcond=None)[0]
    np.testing.assert_allclose(st.gnar(y, net, [2, 1], False).params, expected, atol=1e-7)


@given(hs.permutations(range(6)), hs.integers(-100, 100))
def test_order_and_units_do_not_matter(order, power):
    rng, net = np.random.default_rng(0), twins.path(6, directed=True).relabel(list("abcdef"))
    y, x = (
        pd.DataFrame(v, pd.date_range("2020", periods=60), net.nodes)
        for v in rng.normal(size=(2, 60, 6))
    )
    groups, unit = pd.Series(list("uuvvuv"), net.nodes), 10.0**power
    one = st.gnar(y, net, [2], groups=groups, exog=x)
    two = st.gnar(
        unit * y.iloc[::-1, order],
        net,
        [2],
        groups=groups[::-1],
        exog=unit * x.sample(frac=1, random_state=1),
    )
    pd.testing.assert_frame_equal(two.coef_table(), one.coef_table(), check_like=True, rtol=1e-8)
    assert two.bic == pytest.approx(one.bic + 12 * np.log(unit), abs=1e-8)


def test_containers_and_dtypes_do_not_matter(chain):
    y, net = (10 * chain[0]).round(), chain[1]
    before, expected = y.copy(), st.gnar(y, net).params
    for data in (
        y.astype("Int64"),
        y.astype("float32"),
        y.tz_localize("Asia/Tokyo"),
        np.asfortranarray(y.astype(int)),
        pl.DataFrame(y.iloc[:, ::-1].to_dict("list")),
    ):
        np.testing.assert_allclose(st.gnar(data, net).params, expected)
    np.testing.assert_allclose(st.gnar(y, net.to_scipy()).params, expected)
    pd.testing.assert_frame_equal(y, before)


def test_results_own_their_data_and_survive_pickling(chain):
    y, net = chain[0].to_numpy().copy(order="F"), chain[1]
    x = np.asfortranarray(np.random.default_rng(0).normal(size=y.shape))
    fit = st.gnar(y, net, global_alpha=False, exog=x)
    stored = pickle.loads(pickle.dumps(fit))
    y[:], x[:] = 0, 0
    pd.testing.assert_frame_equal(stored.resid, fit.resid)
    assert repr(stored) == repr(fit)
    assert "beta2.1" in fit._repr_html_()


def test_threads_give_the_same_fit(chain):
    with ThreadPoolExecutor(4) as pool:
        fits = list(pool.map(lambda _: st.gnar(*chain, [2, 1], False).coef_table(), range(8)))
    assert all(fit.equals(fits[0]) for fit in fits)


def test_many_nodes_need_memory_in_proportion_and_have_no_criteria():
    net = st.Network.random_bernoulli(20_000, 5e-4, seed=0)
    y, fits = simulate_gnar(net, 100, seed=1), []
    peak = peak_bytes(lambda: fits.append(st.gnar(y, net, [1], False, cov_type="robust")))
    assert peak < 5 * 8 * y.size
    assert fits[0].params["beta1.1"] == pytest.approx(0.5, abs=0.02)
    assert "more nodes (20,000) than fitted times (99)" in repr(fits[0])
    with pytest.warns(st.DataWarning, match="more nodes"):
        assert np.isnan(fits[0].bic)


@as_in_r
def test_singular_terms_can_be_dropped(chain):
    y, net = chain
    fit, smaller = st.gnar(y, net, [6], singular="drop"), st.gnar(y, net, [5])
    assert list(fit.params.index[fit.bse.isna()]) == ["beta1.6"]
    pd.testing.assert_frame_equal(fit.coef_table().dropna(), smaller.coef_table())
    pd.testing.assert_frame_equal(fit.forecast(2), smaller.forecast(2))
    flat = st.gnar(y.assign(a=1.0, e=0.0), net, global_alpha=False, singular="drop")
    assert set(flat.params.index[flat.params.isna()]) == {
        "alpha2node1",
        "alpha1node5",
        "alpha2node5",
    }
    response, design = twins.design(y.assign(a=1.0, e=0.0).to_numpy(), net, [1, 1], False)
    ols = sm.OLS(response, design[:, flat.params.notna()]).fit()
    np.testing.assert_allclose(flat.coef_table().dropna().iloc[:, :2].T, [ols.params, ols.bse])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda y: {"y": y.T}, "transposed"),
        (lambda y: {"y": y.iloc[:2]}, "too short"),
        (lambda y: {"y": y.iloc[:4], "global_alpha": False}, "12 usable rows for 14"),
        (lambda y: {"y": y * np.nan}, "0 usable rows"),
        (lambda y: {"y": y.rename(columns={"a": "A"})}, "Only in y: 'A'"),
        (lambda y: {"y": y.assign(a="1,5")}, "'1,5'"),
        (lambda y: {"y": y.assign(a=np.inf)}, "infinite"),
        (lambda y: {"y": y * 1e200}, "too large"),
        (lambda y: {"y": y * 1e-160}, "too small"),
        (lambda y: {"net": pd.DataFrame({"source": [0], "target": [1]})}, "table of links"),
        (lambda y: {"y": y.assign(e=0.0), "global_alpha": False}, r"node\(s\) 'e'"),
        (lambda y: {"stages": [6]}, "Stage 6 is empty"),
        (lambda y: {"stages": {1, 2}}, "must be a list"),
        (lambda y: {"stages": []}, "empty"),
        (lambda y: {"stages": [-1]}, "at least 0"),
        (lambda y: {"stages": [10**9]}, "limit"),
        (lambda y: {"stages": [5], "groups": list("aabbaa")}, "beta1.4 'b'"),
        (lambda y: {"groups": [1, 2]}, "2 entries, for 6"),
        (lambda y: {"groups": [1, 2, None, 1, 1, 1]}, "missing for 'é'"),
        (lambda y: {"groups": [1] * 6, "global_alpha": False}, "global_alpha=True"),
        (lambda y: {"exog": y.to_numpy()[1:]}, "149 rows"),
        (lambda y: {"exog": y.shift(1, freq="D")}, "no rows for the times 2020-01-01"),
        (lambda y: {"exog": [y**2, y**2]}, "'lambda2.0' cannot"),
        (lambda y: {"exog": y**2, "exog_lags": [1, 1]}, "2 entries for 1"),
        (lambda y: {"exog_lags": 1}, "without exog"),
        (lambda y: {"intercept": True}, "'node', 'common'"),
        (lambda y: {"y": y.assign(e=np.nan), "intercept": "node"}, "No intercept.*'e'"),
        (lambda y: {"season": "month"}, "cycle in rows"),
        (lambda y: {"season": 7, "harmonics": 4}, "cannot hold 4"),
        (lambda y: {"season": [7, 30], "harmonics": [1]}, "1 entries for 2"),
        (lambda y: {"harmonics": 2}, "without season"),
    ],
)
@pytest.mark.filterwarnings("ignore:The columns of y are dates")
def test_bad_input_names_the_cause(chain, change, message):
    with pytest.raises(st.InputError, match=message):
        st.gnar(**{"y": chain[0], "net": chain[1]} | change(chain[0]))

import pickle
import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as hs

import statera as st
from statera import network as nw
from tests.network import twins


@given(hs.integers(0, 999), hs.booleans(), hs.sampled_from([0, 0.15]), hs.sampled_from([2, None]))
def test_nacf_is_the_literal_formula(seed, directed, missing, depth):
    rng = np.random.default_rng(seed)
    links = twins.random_network(rng, 9, directed, 0.1).to_scipy().toarray() + np.eye(9, k=1)
    net = st.Network.from_adjacency(links if directed else links + links.T)
    y = np.where(rng.random((20, 9)) < missing, np.nan, rng.normal(100, 1, (20, 9)))
    result = nw.nacf(y, net, 2, 2, depth=depth)
    expected = [[twins.nacf(y, net, h, r, depth or 8) for r in range(3)] for h in (1, 2)]
    np.testing.assert_allclose(np.column_stack([result.own, result.acf]), expected, atol=1e-12)


def test_pnacf_is_the_nacf_of_residuals(chain):
    y, net = chain
    y.iloc[30, 2] = np.nan
    result = nw.pnacf(y, net, 3, 2)
    residuals = st.gnar(y, net, [1, 1]).resid.to_numpy()
    assert result.acf.loc[3, 2] == pytest.approx(twins.nacf(residuals, net, 3, 2, 5))
    assert result.acf.loc[1, 1] == pytest.approx(nw.nacf(y, net).acf.loc[1, 1])
    assert pickle.loads(pickle.dumps(nw.pnacf(y, net, 3, 2, n_jobs=2))).acf.equals(result.acf)


@pytest.mark.parametrize("options", [{}, {"global_alpha": False}, {"groups": list("abbbba")}])
def test_selection_matches_fits_on_the_common_sample(chain, options):
    y, net = chain
    search = nw.select_gnar(y, net, 3, 2, **options)
    assert len(search.table) == 39
    for stages, _, size, _, bic in search.table.iloc[::4].itertuples(index=False):
        fit = st.gnar(y.iloc[3 - len(stages) :], net, stages, **options)
        log_det = np.linalg.slogdet(fit.resid.T @ fit.resid / 150)[1]
        assert (size, bic) == (len(fit.params), pytest.approx(log_det + size * np.log(150) / 150))
    assert search.table["bic"].is_monotonic_increasing
    assert search.best.params.equals(st.gnar(y, net, search.stages, **options).params)
    again = nw.select_gnar(y, net, 3, 2, n_jobs=2, **options)
    assert pickle.loads(pickle.dumps(again)).table.equals(search.table)


def test_selection_with_more_nodes_than_times():
    net = st.Network.random_bernoulli(300, 0.01, seed=0)
    y = nw.simulate_gnar(net, 60, [0.2, 0.1], [[0.3, 0.2], [-0.15]], seed=0)
    search = nw.select_gnar(y, net)
    assert (search.stages, search.covariance) == ((2, 1), "pooled")
    assert nw.select_gnar(y, net, candidates=[[1], [0, 1], [2]]).stages == (2,)
    with pytest.raises(st.InputError, match="more nodes"):
        nw.select_gnar(y, net, covariance="full")


def test_relevance_tables(chain):
    y, net = chain
    np.testing.assert_allclose(nw.node_relevance(net) * 1.5, [0.5, 1.5, 1, 1, 1.5, 0.5])
    np.testing.assert_allclose(nw.local_relevance(net, 2).loc["a"], [0, 1, 1 / 2, 1 / 6, 1 / 8, 0])
    fit = st.gnar(y, net, [2, 1])
    size = fit.params.abs()
    effects = (size["beta1.1"] + size["beta2.1"]) * net.weights(1) + size["beta1.2"] * net.weights(
        2
    )
    np.testing.assert_allclose(fit.active_nodes(), twins.normalised(effects.toarray()))
    np.testing.assert_allclose(nw.cross_correlation(y, 0), y.corr() * 149 / 150)
    z = (y - y.mean()) / y.std()
    assert nw.cross_correlation(y, 2).loc["a", "e"] == pytest.approx(
        (z.a * z.e.shift(2)).sum() / 150
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda y, net: nw.nacf(y, net, 150), "too short"),
        (lambda y, net: nw.pnacf(y, net, 80), "too short"),
        (lambda y, net: nw.nacf(y, net, 10**9), "limit"),
        (lambda y, net: nw.nacf(y, net, 2, 6), "Stage 6 is empty"),
        (lambda y, net: nw.nacf(y, net, 2, 3, depth=2), "at least 3"),
        (lambda y, net: nw.nacf(0 * y + 0.1, net), "does not vary"),
        (lambda y, net: nw.cross_correlation(y.assign(a=0.1)), "'a'"),
        (lambda y, net: nw.select_gnar(y, net, candidates=[1, 1]), "list of stages"),
        (lambda y, net: nw.plot_r_corbit({1: nw.nacf(y, net), 2: nw.nacf(y, net, 3)}), "max_lag"),
        (lambda y, net: st.gnar(y, net).forecast(10**12), "limit"),
        (lambda y, net: st.gnar(y, net).rolling_forecast(149, 2), "beyond"),
    ],
)
def test_bad_requests_name_the_cause(chain, call, message):
    with pytest.raises(st.InputError, match=message):
        call(*chain)


def test_every_plot_draws_on_the_given_axes(chain):
    y, net = chain
    fit, acf = st.gnar(y, net, global_alpha=False), nw.nacf(y, net, 4, 2)
    figure, axes = plt.subplots(4, 4)
    draws = [
        net.plot,
        lambda ax: twins.path(3, directed=True).plot(ax, values=[1, 2, 3]),
        fit.plot,
        fit.plot_active_nodes,
        lambda ax: fit.plot_forecast("$d$", ax=ax),
        fit.rolling_forecast(145, 2).plot,
        nw.select_gnar(y, net, 2, 1).plot,
        lambda ax: acf.plot(ax, kind="lines"),
        lambda ax: acf.plot(ax, kind="grid"),
        lambda ax: nw.plot_r_corbit({"all": acf, "late": nw.nacf(y[75:], net, 4, 2)}, ax),
        lambda ax: nw.plot_node_relevance(net, 2, ax),
        lambda ax: nw.plot_local_relevance(net, 2, ax),
        lambda ax: nw.plot_cross_correlation(y, 1, ax),
    ]
    for draw, ax in zip(draws, axes.flat, strict=False):
        assert draw(ax) is ax
        assert ax.has_data()
    figure.canvas.draw()


def test_plots_put_values_where_they_belong(chain):
    y, net = chain
    acf = nw.nacf(y, net, 4, 2)
    dots = acf.plot().collections[0]
    np.testing.assert_allclose(dots.get_offsets()[3], [0, 2], atol=1e-12)
    assert dots.get_array()[3] == acf.acf.loc[2, 2]
    coords = pd.DataFrame(np.arange(12.0).reshape(6, 2), net.nodes)
    np.testing.assert_array_equal(
        net.plot(coords=coords[::-1]).collections[1].get_offsets(), coords
    )


def test_fitting_loads_neither_r_nor_matplotlib():
    code = "import sys, statera as st; st.gnar; print({'matplotlib', 'rpy2'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"

import pickle

import networkx as nx
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as hs
from pyproj import Geod
from scipy import sparse

import statera as st
from statera._inputs.times import forecast_index
from statera.network.series import read_series
from tests.network import twins

Network = st.Network
EDGES = pd.DataFrame({"from": list("abc"), "to": list("bcd"), "d": [1.0, 2.0, 4.0]})


@given(hs.integers(0, 999), hs.integers(1, 12), hs.booleans(), hs.integers(1, 4))
def test_stages_match_min_plus_powers(seed, n, directed, stage):
    net = twins.random_network(np.random.default_rng(seed), n, directed)
    np.testing.assert_allclose(net.weights(stage).toarray(), twins.stage_weights(net, stage))
    last = twins.stage_distances(net, stage)[-1]
    found = net.neighbours(net.nodes[-1], stage)
    assert list(found.index) == list(net.nodes[np.isfinite(last)])
    np.testing.assert_allclose(found, last[np.isfinite(last)])


def test_search_resumes_across_blocks():
    net = twins.path(900)
    assert net.diameter() == 899
    assert net.distances(700).nnz == 400
    assert net.neighbours(899, 700).to_dict() == {199: 700.0}


def test_a_link_means_influence_in_every_constructor():
    net = Network.from_edges(EDGES, distance="d", directed=True)
    assert net.neighbours("c").to_dict() == {"b": 2.0}
    assert net.neighbours("c", 2).to_dict() == {"a": 3.0}
    adjacency = np.diag([1, 0.5, 0.25], 1)
    frame = pd.DataFrame(adjacency, list("abcd"), list("abcd"))
    for other in (
        Network.from_adjacency(adjacency, list("abcd")),
        Network.from_adjacency(frame.iloc[::-1]),
        Network.from_adjacency(net.to_scipy(), net.nodes),
        Network.from_weights(sparse.coo_matrix(adjacency.T), list("abcd")),
        Network.from_networkx(net.to_networkx()),
        Network.from_networkx(net.to_networkx(), distance="distance"),
        Network.from_edges(EDGES.iloc[::-1].assign(w=1 / EDGES.d), weight="w", directed=True),
        Network.from_edges(pl.DataFrame(EDGES.to_dict("list")), distance="d", directed=True),
        pickle.loads(pickle.dumps(net)),
    ):
        assert other.directed
        pd.testing.assert_frame_equal(other.to_edges(), net.to_edges())


def test_networkx_tuple_labels_and_isolated_nodes():
    graph = nx.grid_2d_graph(3, 3)
    graph.add_node((9, 9))
    net = Network.from_networkx(graph)
    assert (net.n_nodes, net.n_edges, net.diameter()) == (10, 12, 4)
    assert set(net.neighbours((0, 0)).index) == {(0, 1), (1, 0)}
    assert set(map(frozenset, net.to_networkx().edges)) == set(map(frozenset, graph.edges))
    assert net.summary().facts["Components"] == 2


@pytest.mark.parametrize("metric", ["euclidean", "geodesic"])
def test_coords_match_all_pairs(metric):
    points = np.random.default_rng(0).uniform([-180, -80], [180, 80], (60, 2))
    a, b = np.repeat(points, 60, axis=0), np.tile(points, (60, 1))
    if metric == "geodesic":
        full = Geod(ellps="WGS84").inv(*a.T, *b.T)[2].reshape(60, 60) / 1000
    else:
        full = np.linalg.norm(a - b, axis=1).reshape(60, 60)
    near, close = full <= np.sort(full)[:, [3]], full <= (cut := np.quantile(full, 0.0701))
    for options, kept in (
        ({"k": 3, "directed": True}, near),
        ({"k": 3}, near | near.T),
        ({"max_distance": cut}, close),
        ({"k": 3, "max_distance": cut, "directed": True}, near & close),
    ):
        net = Network.from_coords(points, metric=metric, **options)
        np.testing.assert_allclose(net.distances().toarray(), full * kept)


def test_tied_neighbours_all_stay():
    grid = [(i / 10, j / 10) for i in range(4) for j in range(4)]
    assert Network.from_coords(grid, k=1).n_edges == 24


@pytest.mark.parametrize("directed", [False, True])
def test_random_blocks_have_their_probabilities(directed):
    linked = (
        Network.random_blocks(600, 3, 0.2, 0.02, directed=directed, seed=1).to_scipy().toarray()
    )
    same = np.equal.outer(np.arange(600) // 200, np.arange(600) // 200)
    assert linked[same].mean() == pytest.approx(0.2, abs=0.006)
    assert linked[~same].mean() == pytest.approx(0.02, abs=0.002)
    assert (linked == linked.T).all() != directed
    assert Network.random_bernoulli(7, 1, directed=directed).to_scipy().nnz == 42
    assert Network.random_bernoulli(1, 0.5).n_edges == 0


def test_a_large_random_graph_is_sparse_and_seeded():
    one, two = (Network.random_bernoulli(100_000, 2e-5, seed=3) for _ in range(2))
    assert one.n_edges == pytest.approx(100_000, rel=0.02)
    assert (one.weights() != two.weights()).nnz == 0


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Network.from_edges(EDGES.assign(to=list("acd"))), "self-loops at 'a'"),
        (lambda: Network.from_adjacency(np.eye(2)), "self-loops"),
        (lambda: Network.from_edges(EDGES.assign(d=[1, -2, 1]), distance="d"), "'c' is negative"),
        (lambda: Network.from_edges(EDGES.assign(d=[1, 0, 1]), distance="d"), "is zero"),
        (lambda: Network.from_edges(EDGES.assign(d=[1, None, 1]), weight="d"), "is missing"),
        (lambda: Network.from_edges(EDGES.assign(d="1,5"), distance="d"), "text"),
        (lambda: Network.from_edges(EDGES, distance="d", weight="d"), "not both"),
        (lambda: Network.from_edges(EDGES, nodes=list("abc")), "not in nodes: 'd'"),
        (lambda: Network.from_edges(EDGES.assign(to=list("bad")), distance="d"), "Two different"),
        (lambda: Network.from_adjacency([[0, -1], [1, 0]]), "negative"),
        (lambda: Network.from_adjacency(np.zeros((2, 3))), "square"),
        (lambda: Network.from_coords([[0, 0], [0, 0], [1, 1]], k=1), "share their coordinates"),
        (lambda: Network.from_coords([[0, 0], [1, 1]]), "k=, max_distance="),
        (lambda: Network.random_bernoulli(10**6, 0.5), "GiB"),
        (lambda: Network(np.zeros((2, 2))), "from_edges"),
    ],
)
def test_bad_networks_are_refused(build, message):
    with pytest.raises(st.InputError, match=message):
        build()


@pytest.mark.filterwarnings("ignore:The columns of y are dates")
def test_series_are_matched_by_label_and_sorted_by_date():
    net = Network.from_edges(EDGES, distance="d", directed=True)
    y = pd.DataFrame(np.arange(24.0).reshape(6, 4), pd.date_range("2020", periods=6), list("dbca"))
    series = read_series(y.iloc[::-1], net)[0]
    np.testing.assert_array_equal(series.values, y)
    assert list(series.network.nodes) == list("dbca")
    assert series.network.weights()[0, 2] == 1
    assert list(read_series(y, 1 - np.eye(4))[0].network.nodes) == list("dbca")
    with pytest.warns(st.DataWarning, match="sorted order: 'a', 'b', 'c', 'd'"):
        assert not np.shares_memory(read_series(bare := y.to_numpy().copy(), net)[0].values, bare)
    assert list(read_series(bare, net.reorder(list("dbca")))[0].network.nodes) == list("dbca")
    for bad, other, message in (
        (y.T, net, "transposed"),
        (y.iloc[:4].T, net, "transposed"),
        (y.rename(columns={"a": "z"}), net, "Only in y: 'z'. Only in the network: 'a'"),
        (bare[:, :3], net, "3 columns"),
        (y, net.to_scipy(), "not symmetric"),
        (y, EDGES, "from_edges"),
        (y.iloc[[0, 0, 1]], net, "one row per time"),
    ):
        with pytest.raises(st.InputError, match=message):
            read_series(bad, other)


@pytest.mark.parametrize(
    "index",
    [
        pd.DatetimeIndex(list(pd.date_range("2020-03-23", periods=8, tz="Europe/Dublin"))),
        pd.DatetimeIndex(list(pd.date_range("2020", periods=8, freq="MS"))),
        pd.period_range("2020", periods=8, freq="Q"),
        pd.Index(np.arange(1960, 2000, 5)),
    ],
)
def test_forecast_index_continues(index):
    assert list(forecast_index(index[:5], 3)) == list(index[5:])
    assert list(forecast_index(pd.Index(list("abc")), 2)) == [1, 2]


@pytest.mark.parametrize(
    "ends", [{"from": ["a", "b"], "to": [" b", "c"]}, {"from": [1, 2], "to": ["2", "3"]}]
)
def test_labels_that_look_alike_warn(ends):
    with pytest.warns(st.DataWarning, match="differ only by spaces, case or type"):
        assert Network.from_edges(ends).n_nodes == 4

import geopandas
import libpysal
import networkx as nx
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray

import statera as st

Network = st.Network
FLOWS = pd.DataFrame(
    {"origin": list("aabbcc"), "destination": list("bbabad"), "weight": [2.0, 3, 4, 9, 1, 0]}
)
WEIGHTS = pd.DataFrame(np.diag([1, 0.5, 0.25], 1), list("abcd"), list("abcd"))


def links(net):
    return {(a, b): 1 / d for a, b, d in net.to_edges().itertuples(index=False)}


@pytest.mark.parametrize("directed", [False, True])
def test_a_network_comes_back_from_its_own_edges(directed):
    net = Network.from_coords(np.random.default_rng(0).random((9, 2)), k=2, directed=directed)
    table = net.to_edges()
    renamed = table.set_axis(["Source", "Target", "Weight"], axis=1).assign(
        Weight=1 / table.distance
    )
    for edges in (
        table,
        renamed,
        table.assign(weight=1 / table.distance),
        pl.DataFrame(table.to_dict("list")).lazy(),
        list(renamed.itertuples(index=False)),
    ):
        assert links(Network.from_edges(edges, directed=directed)) == pytest.approx(links(net))
    named = table.set_axis(["u", "v", "km"], axis=1)
    again = Network.from_edges(named, source="u", target="v", distance="km", directed=directed)
    assert links(again) == links(net)
    assert set(links(Network.from_edges(table, distance=False, directed=directed)).values()) == {1}


def test_flows_are_combined_as_asked():
    options = {"drop_self_loops": True, "drop_zeros": True}
    directed = Network.from_edges(FLOWS, directed=True, repeats="sum", **options)
    assert links(directed) == {("a", "b"): 5, ("b", "a"): 4, ("c", "a"): 1}
    assert list(directed.nodes) == list("abcd")
    for rule, expected in {"sum": 9, "mean": 3, "min": 2, "max": 4}.items():
        assert links(Network.from_edges(FLOWS, repeats=rule, **options))["a", "b"] == expected
    counted = Network.from_edges(FLOWS, weight=False, repeats="sum", **options)
    assert links(counted)["a", "b"] == 3


def test_repeats_never_collapse_silently():
    graph = nx.MultiGraph([(1, 2), (2, 1), (2, 3)])
    with pytest.warns(st.DataWarning, match='1 link.*repeats="sum"'):
        assert links(Network.from_networkx(graph))[1, 2] == 1
    assert links(Network.from_networkx(graph, repeats="once"))[1, 2] == 1
    assert links(Network.from_networkx(graph, repeats="sum"))[1, 2] == 2
    assert Network.from_edges([(1, 2), (2, 1)]).n_edges == 1  # listed from both ends


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Network.from_edges(FLOWS), "drop_self_loops=True"),
        (lambda: Network.from_edges(FLOWS, drop_self_loops=True), "drop_zeros=True"),
        (lambda: Network.from_edges(FLOWS[:2]), 'repeats="sum"'),
        (lambda: Network.from_edges(FLOWS[:2], distance="weight", repeats="sum"), "adds up"),
        (lambda: Network.from_edges(FLOWS[:1].assign(distance=7)), "Choose with"),
        (lambda: Network.from_edges({"u": [1], "v": [2]}), "source= and target="),
        (lambda: Network.from_edges([[1, 2, 3, 4], [2, 3, 4, 5]]), "two lists of ends"),
        (lambda: Network.from_edges({"from": [[1]], "to": [[2]]}), "one label"),
        (lambda: Network.from_adjacency(WEIGHTS.rename(index={"a": "z"})), "Only in"),
        (lambda: Network.from_adjacency(WEIGHTS).subgraph(["a", "z"]), "no node 'z'"),
        (lambda: Network.from_edges(nx.path_graph(3).edges), "from_networkx"),
        (lambda: Network.from_networkx(FLOWS), "networkx graph"),
    ],
)
def test_refusals_name_the_remedy(build, message):
    with pytest.raises(st.InputError, match=message):
        build()


def test_long_ids_stay_distinct():
    ids = 2**62 + np.arange(4)
    for to in (ids[1:], ids[1:].astype(np.uint64), ids[1:].astype(object)):
        assert list(Network.from_edges({"from": ids[:-1], "to": to}).nodes) == list(ids)


def test_a_matrix_keeps_its_labels_in_any_container():
    shuffled = WEIGHTS.iloc[[2, 0, 3, 1]]
    with_column = shuffled.reset_index(names="x")
    for matrix in (
        with_column,
        with_column.reset_index(names="Unnamed: 0"),
        pl.DataFrame(with_column.to_dict("list")),
        xarray.DataArray(shuffled),
        shuffled.to_dict(),
        WEIGHTS.set_axis(range(4), axis=1),
    ):
        assert links(Network.from_adjacency(matrix)) == links(Network.from_adjacency(WEIGHTS))
    from_file = pd.DataFrame(WEIGHTS.to_numpy(), [1, 2, 3, 4], list("1234"))[::-1]
    assert links(Network.from_adjacency(from_file))["3", "4"] == 0.25
    assert Network.from_weights(WEIGHTS + np.eye(4), drop_self_loops=True).n_edges == 3


def test_libpysal_rows_hold_who_influences():
    neighbours = {"c": ["a"], "a": ["b", "c"], "b": ["a"]}
    weights = libpysal.weights.W(neighbours, {"c": [1], "a": [3, 1], "b": [1]}, list("cab"))
    y = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 3)), columns=list("abc"))
    graph = libpysal.graph.Graph.from_W(weights)
    for given in (weights, graph):
        assert Network.from_weights(given).neighbours("a").to_dict() == {"b": 1 / 3, "c": 1}
        design = st.network.gnar_design(y, given, [1]).loc["a", "beta1.1"]
        np.testing.assert_allclose(design, (0.75 * y.b + 0.25 * y.c)[:-1])
    listed = Network.from_edges(graph.adjacency.reset_index(), directed=True)
    assert links(listed) == links(Network.from_weights(graph))


def test_points_of_a_geodataframe_make_a_network_and_a_map():
    table = st.datasets.load_irish_wind()[1][["lon", "lat"]]
    points = geopandas.points_from_xy(table.lon, table.lat, crs=4326)
    shapes = geopandas.GeoDataFrame({"id": table.index}, geometry=points)
    net, plain = (Network.from_coords(x, k=2, metric="geodesic") for x in (shapes, table))
    assert links(net) == links(plain)
    stretch = 1 / np.cos(np.radians((table.lat.min() + table.lat.max()) / 2))
    for coords in (shapes, table[["lat", "lon"]]):
        ax = net.plot(coords=coords)
        assert ax.get_aspect() == pytest.approx(stretch)
        np.testing.assert_allclose(ax.collections[1].get_offsets(), table)
    assert net.plot(coords=table.to_numpy()).get_aspect() == 1


def test_a_subgraph_keeps_the_links_among_its_nodes():
    part = Network.from_adjacency(WEIGHTS).subgraph(["d", "c", "a"])
    assert (list(part.nodes), links(part)) == (list("dca"), {("c", "d"): 0.25})

"""car(), pedigrees and known covariances, against dense covariance matrices."""

import pickle

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import statera as st
from r_compare.trials.mixed_structured import CORPUS, corpus_entries, corpus_inputs, fit_natively
from statera.mixed.structures.reading import read_structure

# A 5 x 5 lattice, a separate pair, and an island.
GRAPH = nx.convert_node_labels_to_integers(nx.grid_2d_graph(5, 5))
GRAPH.add_edge(25, 26)
GRAPH.add_node(27)
GRAPH = nx.relabel_nodes(GRAPH, lambda k: f"a{k}")
W = nx.to_pandas_adjacency(GRAPH)


def scaled_intrinsic():
    w, out = W.to_numpy(), np.eye(28)
    for part in (slice(0, 25), slice(25, 27)):
        inverse = np.linalg.pinv(np.diag(w.sum(axis=1))[part, part] - w[part, part], 1e-10)
        out[part, part] = inverse / np.exp(np.log(inverse.diagonal()).mean())
    return out


def car_covariance(kind, found):
    w = W.to_numpy()
    totals = w.sum(axis=1).clip(1)
    if kind == "proper":
        return np.linalg.inv(np.diag(totals) - found["rho"] * w)
    if kind == "sar":
        root = np.linalg.inv(np.eye(28) - found["rho"] * w / totals[:, None])
        return root @ root.T
    share = found.get("spatial_share", 1)
    return share * scaled_intrinsic() + (1 - share) * np.eye(28)


def assert_dense_fit(fit, data, name, covariance, codes):
    """The likelihood, and the best linear predictor of every level, with rows or without."""
    covariance = fit.term_params[name]["sd"] ** 2 * covariance
    variance = covariance[np.ix_(codes, codes)] + fit.sigma**2 * np.eye(len(codes))
    residuals = data["y"].to_numpy() - fit.params.iloc[0]
    weights = np.linalg.solve(variance, residuals)
    llf = -(np.linalg.slogdet(2 * np.pi * variance)[1] + residuals @ weights) / 2
    assert fit.converged and fit.llf == pytest.approx(llf, abs=1e-4)
    return covariance[:, codes] @ weights


@pytest.fixture(scope="module")
def areas():
    """Three rows in every area but the first."""
    rng = np.random.default_rng(1)
    effects = rng.multivariate_normal(np.zeros(28), scaled_intrinsic() + 0.3 * np.eye(28))
    codes = np.repeat(np.arange(1, 28), 3)
    return pd.DataFrame(
        {"area": W.index[codes], "code": codes, "y": rng.normal(effects[codes], 0.5)}
    )


@pytest.mark.parametrize("kind", ["bym2", "icar", "proper", "sar"])
def test_each_type_has_its_textbook_covariance(areas, kind):
    fit = st.lmer(f"y ~ car(area, type = '{kind}')", areas, REML=False, structures={"area": GRAPH})
    covariance = car_covariance(kind, fit.term_params["car(area)"])
    effects = assert_dense_fit(fit, areas, "car(area)", covariance, areas["code"].to_numpy())
    assert fit.predict_term()["estimate"][W.index].to_numpy() == pytest.approx(effects, abs=1e-6)
    again = pickle.loads(pickle.dumps(fit)).predict({"area": ["a0"]})
    assert again.item() == pytest.approx(fit.params.iloc[0] + effects[0], abs=1e-6)


def test_every_container_of_a_graph_gives_one_fit(areas):
    def llf(graph):
        return st.lmer("y ~ car(area)", areas, structures={"area": graph}).llf

    lists = {area: list(GRAPH[area]) for area in GRAPH}
    expected = pytest.approx(llf(GRAPH), abs=1e-7)
    assert [llf(x) for x in (st.Network.from_networkx(GRAPH), W, W.iloc[::-1], lists)] == [
        expected
    ] * 4
    with pytest.warns(st.DataWarning, match="'a27'.*islands"):
        assert llf(nx.to_pandas_edgelist(GRAPH)) == expected
    with pytest.warns(st.DataWarning, match="not symmetric"):
        assert llf(W.div(W.sum(axis=1).clip(1), axis=0)) == expected


def test_one_normal_row_for_each_area_leaves_out_the_independent_part(areas):
    once = areas.drop_duplicates("area")
    fit = st.lmer("y ~ car(area)", once, structures={"area": GRAPH})
    same = st.lmer("y ~ car(area, type = 'icar')", once, structures={"area": GRAPH})
    assert fit.converged and fit.llf == pytest.approx(same.llf)
    assert "cannot be told from the residual" in str(fit.summary())


def test_an_area_outside_the_graph_is_a_new_level(areas):
    fit = st.lmer("y ~ car(area)", areas, structures={"area": GRAPH})
    with pytest.raises(st.InputError, match="allow_new_levels"):
        fit.predict({"area": ["elsewhere"]})
    found = fit.predict({"area": ["elsewhere"]}, allow_new_levels=True, se=True)
    spread = np.hypot(fit.term_params["car(area)"]["sd"], fit.bse.iloc[0])
    assert found["se"].item() == pytest.approx(spread)
    places = pd.DataFrame(np.divmod(np.arange(28), 5), ["x", "y"], W.index).T
    assert len(fit.plot_map(coords=places).collections[0].get_array()) == 28


def inbred_pedigree(size=60):
    """With its relationship matrix by the tabular method. Some parents are unknown."""
    rng, a = np.random.default_rng(2), np.zeros((size + 1, size + 1))
    parents = np.array(
        [rng.integers(max(i - 8, 0), i, 2) if i > 4 else (-1, -1) for i in range(size)]
    )
    parents[rng.random(parents.shape) < 0.15] = -1
    for i, (dam, sire) in enumerate(parents):
        a[i] = a[:, i] = (a[dam] + a[sire]) / 2
        a[i, i] = 1 + a[dam, sire] / 2
    table = pd.DataFrame(np.where(parents < 0, np.nan, parents + 1), columns=["dam", "sire"])
    ids = np.arange(1, size + 1)
    return table.assign(id=ids), pd.DataFrame(a[:-1, :-1], ids, ids)


def test_a_pedigree_is_its_relationship_matrix():
    table, a = inbred_pedigree()
    assert a.to_numpy().diagonal().max() > 1.3
    rng, codes = np.random.default_rng(3), np.repeat(np.arange(10, 60), 2)
    values = rng.multivariate_normal(np.zeros(60), a)
    data = pd.DataFrame({"animal": codes + 1, "y": rng.normal(values[codes], 0.5)})
    without_founders = table.iloc[5:].fillna(0).astype(int)
    for given in (table.sample(frac=1, random_state=0), without_founders, a):
        fit = st.lmer("y ~ (1 | animal)", data, REML=False, structures={"animal": given})
        effects = assert_dense_fit(fit, data, "animal", a.to_numpy(), codes)
        found = fit.predict_term()["estimate"]
        assert found.to_numpy() == pytest.approx(effects[found.index - 1], abs=1e-6)


def test_a_singular_covariance_in_any_unit(areas):
    markers = np.random.default_rng(4).normal(size=(28, 10))
    genomic = pd.DataFrame(1e6 * markers @ markers.T, W.index, W.index)
    fit = st.lmer("y ~ (1 | area)", areas, REML=False, structures={"area": genomic})
    assert fit.term_params["area"]["sd"] > 0
    assert_dense_fit(fit, areas, "area", genomic.to_numpy(), areas["code"].to_numpy())


@pytest.mark.parametrize(
    ("term", "given", "message"),
    [
        ("car(area)", None, "structures={'area'"),
        ("car(area)", W + 5 * np.eye(28), r"write \(1 \| area\)"),
        ("car(area)", W.iloc[:20, :20], "'a20'.*lacks"),
        ("car(area)", -W, "positive"),
        ("car(area, type = 'leroux')", W, "must be one of"),
        ("(1 | area)", W, r"Write car\(area\)"),
        ("(1 | area)", W + np.eye(28), "negative eigenvalue"),
        ("(1 | area)", np.eye(28), "DataFrame whose index"),
        ("(1 | area)", np.triu(W) + np.eye(28), "not symmetric"),
        ("(1 | area)", "kinship.csv", "must be a Network"),
        ("(code | area)", W + 5 * np.eye(28), "takes one effect"),
    ],
)
def test_bad_structures_are_explained(areas, term, given, message):
    with pytest.raises(st.InputError, match=message):
        st.lmer(f"y ~ {term}", areas, structures=None if given is None else {"area": given})


def test_bad_pedigrees_are_explained():
    with pytest.raises(st.InputError, match="its own ancestor"):
        read_structure({"id": [1, 2, 3], "dam": [2, 3, 1], "sire": [0, 0, 0]}, "animal")
    with pytest.raises(st.InputError, match="repeats labels"):
        read_structure({"id": [1, 2, 2, 3], "dam": [0, 1, 1, 2], "sire": [0] * 4}, "animal")


@pytest.mark.parametrize("name", ["gryphon-animal", "volcano-exp", "hessianfly-exp"])
def test_published_fits(name):
    entry, (formula, options) = corpus_entries()[name], CORPUS[name]
    data, structure = corpus_inputs(entry)
    fit, r = fit_natively(formula, data, options, structure), entry["reference"]
    assert fit.llf == pytest.approx(r["logLik"], abs=1e-3)
    assert fit.params.to_dict() == pytest.approx(r["fixef"], abs=0.01 * fit.bse.min())

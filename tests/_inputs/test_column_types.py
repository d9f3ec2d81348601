"""A column means the same in every container, and labels that look alike do not pass unseen."""

import unicodedata

import duckdb
import geopandas as gpd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import statera as st
from statera._inputs.tables import as_columns

rng = np.random.default_rng(1)
DATA = pd.DataFrame({"g": np.repeat(np.arange(10), 6), "x": np.tile(np.arange(6), 10)})
DATA["y"] = DATA["x"] + rng.normal(size=10)[DATA["g"]] + rng.normal(size=60)
DATA["dose"] = pd.Categorical.from_codes(DATA["x"] % 3, ["low", "medium", "high"])
DECOMPOSED = unicodedata.normalize("NFD", "Zürich")


def column(table, name):
    return as_columns(table, "data", [name])[0][name]


def test_intervals_are_durations():
    query = "select * from (values (interval 90 minute), (null), (interval '-3' day)) t(since)"
    expected = pd.to_timedelta(["90min", None, "-3D"])
    arrow = pa.table(duckdb.sql(query))
    for table in (duckdb.sql(query), arrow, pd.DataFrame({"since": expected.astype(object)})):
        assert pd.TimedeltaIndex(column(table, "since")).equals(expected)
        assert column(table, "since").dtype.kind == "m"
    assert column(arrow.slice(2), "since").tolist() == [expected[2]]
    with pytest.raises(st.InputError, match="no fixed length"):
        column(duckdb.sql("select interval 2 month as since"), "since")


@pytest.mark.parametrize("index", [[], ["g", "x"], ["dose", "g", "x"]])
def test_a_dataset_keeps_the_order_of_categories(index):
    dataset = (DATA.set_index(index) if index else DATA).to_xarray()
    if index == ["g", "x"]:  # a variable along one of two dimensions
        dataset["dose"] = ("x", DATA["dose"].array[:6])
    fit = st.lmer("y ~ dose + (1 | g)", dataset)
    pd.testing.assert_series_equal(fit.params, st.lmer("y ~ dose + (1 | g)", DATA).params)


def test_polars_categories_of_digits_are_a_factor():
    data = DATA.drop(columns="dose").assign(arm=(DATA["x"] % 3 * 5).astype(str))
    table = pl.from_pandas(data).with_columns(pl.col("arm").cast(pl.Categorical))
    expected = st.lmer("y ~ arm + (1 | g)", data.astype({"arm": "category"})).params
    pd.testing.assert_series_equal(st.lmer("y ~ arm + (1 | g)", table).params, expected)


@pytest.mark.parametrize("dtype", [object, "category"])
@pytest.mark.parametrize("twin", [DECOMPOSED, "\ufeffZürich", "Zürich\u200b"])
def test_labels_that_look_alike_warn(twin, dtype):
    data = DATA.assign(city=pd.Series(["Zürich", twin, "Bern"] * 20, dtype=dtype))
    with pytest.warns(st.DataWarning, match="differ in their Unicode characters"):
        st.lmer("y ~ city + (1 | g)", data)


def test_labels_match_across_unicode_forms():
    y = pd.DataFrame(rng.normal(size=(40, 3)), columns=["Bern", DECOMPOSED, "Chur"])
    net = st.Network.from_edges([("Zürich", "Bern"), ("Bern", "Chur")])
    same = st.gnar(y.rename(columns={DECOMPOSED: "Zürich"}), net, [1])
    pd.testing.assert_series_equal(st.gnar(y, net, [1]).params, same.params)
    assert column(y, "Zürich").tolist() == y[DECOMPOSED].tolist()


POINTS = gpd.GeoSeries.from_xy(rng.uniform(8, 14, 40), rng.uniform(58, 62, 40), crs=4326)


@pytest.mark.parametrize("crs", [3857, 3395, 4087])  # two Mercators, and plate carrée
def test_a_projection_that_stretches_distances_warns_and_the_remedies_work(crs):
    projected = POINTS.to_crs(crs)
    with pytest.warns(st.DataWarning, match="times those on the ground"):
        st.Network.from_coords(projected, max_distance=100e3)
    right = st.Network.from_coords(POINTS, max_distance=100, metric="geodesic").n_edges
    assert st.Network.from_coords(projected, max_distance=100, metric="geodesic").n_edges == right
    local = projected.to_crs(projected.estimate_utm_crs())
    assert abs(st.Network.from_coords(local, max_distance=100e3).n_edges - right) <= 2

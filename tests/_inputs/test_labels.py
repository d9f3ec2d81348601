import uuid
from decimal import Decimal

import duckdb
import geopandas
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given as for_any
from hypothesis import strategies as some
from scipy.spatial.distance import cdist

import statera as st
from statera._inputs.labels import align, per_label
from statera._inputs.neighbours import find_neighbours
from statera._inputs.sites import read_sites
from statera._inputs.tables import as_frame

MONTHS = pd.date_range("2020-01-01", periods=3, freq="MS")


@pytest.mark.parametrize(
    ("wanted", "given", "rows"),
    [
        (["a", "b", "c"], ["c", "a", "b"], [1, 2, 0]),
        ([7, 8, 9], ["9", "8", "7"], [2, 1, 0]),
        (["7", "8", "9"], [9.0, 8.0, 7.0], [2, 1, 0]),
        (MONTHS, ["03/2020", "02/2020", "01/2020"], [2, 1, 0]),
        (MONTHS.to_period("M"), MONTHS[::-1], [2, 1, 0]),
        (range(3), [2, 0, 1], [1, 2, 0]),
        (["c", "a", "b"], range(3), [0, 1, 2]),
        ([1, 2, 3], range(3), [0, 1, 2]),
    ],
)
def test_the_one_rule(wanted, given, rows):
    assert align(pd.Index(wanted), pd.Index(given), "y", "x").tolist() == rows


def test_what_the_rule_refuses_or_doubts():
    for given_labels, message in ((["a", "B"], "Only in x: 'B'"), (["a", "a"], "repeats")):
        with pytest.raises(st.InputError, match=message):
            align(pd.Index(["a", "b"]), pd.Index(given_labels), "y", "x")
    with pytest.warns(st.DataWarning, match="by position"):
        align(pd.RangeIndex(4), pd.Index([5, 0, 2, 1]), "y", "x")


def test_unused_columns_are_never_read():
    lazy = pl.LazyFrame({"x": [1.0], "bad": ["a"]}).with_columns(pl.col("bad").cast(pl.Int64))
    query = duckdb.sql("select 1.0::double as x, error('read') as bad")
    for table in (lazy, query, {"x": [1.0], "bad": object(), "ragged": [1, 2]}):
        assert as_frame(table, "data", ["x"], ["absent"]).to_dict("list") == {"x": [1.0]}


@pytest.mark.parametrize(
    "ids",
    [
        [10**18 + 1, None, 10**18 + 2],
        [Decimal(10**18 + 1), None, Decimal(10**18 + 2)],
        [uuid.UUID(int=1), None, uuid.UUID(int=2)],
    ],
    ids=["integers", "decimals", "uuids"],
)
def test_long_ids_stay_apart(ids):
    packed = [x and x.bytes for x in ids] if isinstance(ids[0], uuid.UUID) else None
    table = pa.table({"id": pa.array(packed, pa.uuid()) if packed else ids})
    for held in (table, {"id": ids}, pl.DataFrame({"id": ids}), duckdb.from_arrow(table)):
        column = as_frame(held)["id"]
        assert column.nunique() == 2 and column.isna().tolist() == [False, True, False]


POINTS = pd.DataFrame({"x": [0.5, 1.5, 4.0, 2.5], "y": [0.1, 2.0, 1.0, 3.0]})


@pytest.mark.parametrize("name", ["id", "station_id", "Unnamed: 0", "siteID", "FIPS"])
def test_an_id_column_labels_the_sites(name):
    sites = read_sites(
        POINTS.set_axis(["u", "v"], axis=1).assign(**{name: [9, 4, 7, 5]}), "euclidean"
    )
    assert sites.points.shape == (4, 2) and list(sites.labels) == [9, 4, 7, 5]


def test_other_columns_are_no_coordinates_unless_they_may_be():
    assert read_sites(POINTS.assign(people=[5, 5, 9, 1], z=0.5), "euclidean").points.shape == (4, 3)
    with pytest.warns(st.DataWarning, match="looks like an id"):
        read_sites(np.column_stack([[1, 2, 3, 4], POINTS]), "euclidean")


def test_points_of_a_geodataframe():
    shapes = geopandas.points_from_xy(POINTS["x"], POINTS["y"], crs=4326)
    frame = geopandas.GeoDataFrame(
        {"name": list("dcba"), "people": [1.5, 2, 3, 4]}, geometry=shapes
    )
    sites = read_sites(frame, "geodesic", pd.Index(list("abcd")))
    np.testing.assert_array_equal(sites.points, POINTS[::-1])
    with pytest.warns(st.DataWarning, match="degrees"):
        read_sites(frame.geometry, "euclidean")
    with pytest.raises(st.InputError, match="centroid"):
        read_sites(frame.set_crs(None, allow_override=True).buffer(1), "euclidean")


@for_any(some.integers(0, 99), some.integers(1, 12), some.sampled_from([1.0, 2.0, np.inf]))
def test_neighbours_with_ties_equal_brute_force(seed, k, reach):
    cells = np.random.default_rng(seed).permutation(25)[:12]
    points = np.column_stack(np.divmod(cells, 5)).astype(float)
    apart = cdist(points, points) + np.diag(np.full(12, np.nan))
    near = apart <= np.minimum(np.sort(apart)[:, [min(k, 11) - 1]], reach)
    found = find_neighbours(points, "euclidean", reach, k)
    np.testing.assert_array_equal([found.first, found.second], np.nonzero(near))


def test_a_bare_list_goes_by_position_even_beside_shuffled_row_numbers():
    shuffled = pd.Index([2, 0, 1])
    assert per_label([5, 6, 7], shuffled, "w", "the rows").tolist() == [5, 6, 7]
    assert per_label(pd.Series([5, 6, 7]), shuffled, "w", "the rows").tolist() == [7, 5, 6]
    assert read_sites(np.eye(3), "euclidean", shuffled).points.tolist() == np.eye(3).tolist()


def test_a_dict_of_points_gives_one_site_per_key():
    sites = read_sites({"a": (0, 1), "b": (2, 3), "c": (1, 1)}, "euclidean")
    assert list(sites.labels) == list("abc") and sites.points[1].tolist() == [2, 3]


def test_numbers_held_as_text_are_not_taken_for_labels():
    with pytest.raises(st.InputError, match="text, such as '1,5'"):
        read_sites({"x": ["1,5", "2,5"], "y": [1.0, 2.0]}, "euclidean")


def test_leftover_row_numbers_yield_to_an_id_column():
    filtered = POINTS.assign(station=list("abcd")).iloc[[3, 0, 1]]
    assert list(read_sites(filtered, "euclidean").labels) == list("dab")
    assert read_sites(filtered, "euclidean", pd.Index([0, 1, 3])).points[2, 0] == 2.5

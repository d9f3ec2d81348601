"""Nothing is paired silently with the rows of a lazy query that has no fixed order."""

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pytest

import statera as st
from statera._inputs.queries import has_no_fixed_order

rng = np.random.default_rng(1)
DATA = pd.DataFrame({"g": np.repeat(np.arange(10), 6), "x": np.tile(np.arange(6), 10)})
DATA["y"] = DATA["x"] + rng.normal(size=10)[DATA["g"]] + rng.normal(size=60)
POLARS, DUCKDB = pl.from_pandas(DATA).lazy(), duckdb.from_df(DATA)
COUNTS = pl.DataFrame(
    {"date": pd.date_range("2020", periods=60).to_numpy()}
    | {name: rng.negative_binomial(3, 0.2, 60) for name in "abc"}
).lazy()


def test_which_steps_lose_the_order():
    kept = [
        DATA,
        POLARS.filter(pl.col("x") > 1).sort("y"),
        POLARS.group_by("g", maintain_order=True).mean(),
        DUCKDB.filter("x > 1").order("y"),
    ]
    lost = [
        POLARS.group_by("g").mean(),
        POLARS.unique(),
        POLARS.join(POLARS, on="g"),
        DUCKDB.aggregate("g, avg(y)"),
        DUCKDB.distinct(),
        DUCKDB.set_alias("a").join(DUCKDB.set_alias("b"), "g"),
        DUCKDB.project("avg(y) over (partition by g)"),
    ]
    assert not any(map(has_no_fixed_order, kept)) and all(map(has_no_fixed_order, lost))


@pytest.mark.parametrize("query", [POLARS.unique(), DUCKDB.distinct()])
def test_arrays_beside_a_query_and_predictions_for_it_warn(query):
    with pytest.warns(st.DataWarning, match="weights may be paired with the wrong rows"):
        st.lmer("y ~ x + (1 | g)", query, weights=np.ones(60))
    fit = st.lmer("y ~ x + (1 | g)", query, offset="x")  # a column stays with its row
    with pytest.warns(st.DataWarning, match="cannot be paired with its rows"):
        fit.predict(query)


def test_undated_covariates_beside_a_series_warn():
    with pytest.warns(st.DataWarning, match="covariates may be paired with the wrong rows"):
        st.count_acf(COUNTS.unique(), covariates=DATA["y"].to_numpy(), n_boot=19)


def test_a_series_or_a_table_of_sites_needs_labels():
    with pytest.warns(st.DataWarning, match="no column of times"):
        st.count_acf(COUNTS.unique().drop("date"))
    with pytest.warns(st.DataWarning, match="no column that names the sites"):
        st.Network.from_coords(POLARS.unique().select("x", "y"), k=2)
    assert st.count_acf(COUNTS.unique()).acf.equals(st.count_acf(COUNTS).acf)

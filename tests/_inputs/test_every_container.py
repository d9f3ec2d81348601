"""Every public entry point gives the pandas answer on every container and spelling of time."""

import inspect
import warnings
from functools import cache

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr

import statera as st
from statera import changepoint, network, tail
from tests._inputs.containers import LABELLED, MONTHS, SPELLINGS, TABLES

rng = np.random.default_rng(0)
NAMES = pd.Index([30, 7, 112, 45, 9, 61, 200, 18], name="station")
SITES = pd.DataFrame(rng.random((8, 2)), NAMES, ["x", "y"])
NET = st.Network.from_coords(SITES, k=2)
HEIGHT = pd.DataFrame({"height": rng.random(8)}, NAMES)
COUNTS = network.simulate_pnar(NET, [2, 0.3, 0.4], 72, seed=1).set_axis(MONTHS.rename("date"))
COUNTS = COUNTS.rename_axis(columns=None)
WIDE = COUNTS - COUNTS.mean() + rng.normal(size=COUNTS.shape)
WIDE.iloc[40:] *= 2
ROWS = tail.simulate_tail(8, 60, seed=1).assign(w=rng.integers(1, 4, 480), when=MONTHS[0])
ROWS = ROWS.assign(group="site " + ROWS["group"].astype(str), count=rng.poisson(2, 480))
ROWS.loc[5, "x"] = np.nan
EVENTS = st.pointprocess.simulate_cox(30, ar=0.4, seed=1).to_frame()
EVENTS = EVENTS.assign(east=rng.random(len(EVENTS)), kind=rng.choice(["a", "b"], len(EVENTS)))
LONG = WIDE.rename_axis(columns="station").stack().rename("value").reset_index()
EDGES = NET.to_edges()
MATRIX = pd.DataFrame(NET.to_scipy().toarray(), NAMES, NAMES.rename(None))
FORMULA = "y ~ x + (1 | group)"


@cache
def tail_fit():
    return st.tail_regression(FORMULA, ROWS, threshold=1)


def links(net):
    order = np.argsort([int(node) for node in net.nodes])
    return net.distances().toarray()[np.ix_(order, order)]


def by_node(frame):
    return frame.rename(columns=int).sort_index(axis=1)


def drawn(ax):
    return np.sort(np.ma.filled(np.ma.ravel([*ax.images, *ax.collections][0].get_array()), 0))


def changes(y, coords=SITES, **options):
    return st.changepoints(y, coords, penalty="mdl", **options).segments["cl"]


# name: (the frame, what to do with it)
ON_TABLES = {
    "lmer": (ROWS, lambda d: st.lmer("log(y) ~ x + (1 | group)", d, weights="w").params),
    "glmer": (ROWS, lambda d: st.glmer("count ~ x + (1|group)", d, "poisson", offset="x").params),
    "predict": (ROWS[9:], lambda d: st.lmer("log(y) ~ x + (1 | group)", ROWS).predict(d)),
    "tail_regression": (ROWS, lambda d: st.tail_regression(FORMULA, d, threshold=1).params),
    "quantile": (ROWS[9:19], lambda d: tail_fit().quantile(0.999, d)["quantile"]),
    "direct_estimates": (ROWS, lambda d: tail.direct_estimates(FORMULA, d, top=20).coefficients),
    "fixed_effects": (ROWS, lambda d: tail.fixed_effects(FORMULA, d, top=20).coefficients),
    "gev_regression": (ROWS[:120], lambda d: st.gev_regression("log(y) ~ x", d).params),
    "block_maxima": (
        LONG[::-1],
        lambda d: np.sort(st.block_maxima(d, "value", time="date", by="station")["value"]),
    ),
    "hill": (ROWS[["y"]], lambda d: tail.hill(_column(d, "y"), top=30)),
    "point_acf": (EVENTS, lambda d: st.point_acf(d, coords="east", bins=2, by="kind").acf),
    "panel": (LONG[::-1], lambda d: by_node(st.panel(d, "date", "station", "value"))),
    "from_edges": (EDGES, lambda d: links(st.Network.from_edges(d))),
}
ON_SITES = {
    "from_coords": (SITES, lambda d: links(st.Network.from_coords(d, k=2))),
    "from_adjacency": (MATRIX, lambda d: links(st.Network.from_adjacency(d))),
    "from_weights": (MATRIX, lambda d: links(st.Network.from_weights(d))),
    "changepoints-coords": (SITES, lambda d: changes(WIDE, d)),
    "changepoints-covariates": (HEIGHT, lambda d: changes(WIDE, covariates=d)),
    "pnar-covariates": (HEIGHT, lambda d: st.pnar(COUNTS, NET, 1, "log", d, False).params),
    "simulate_pnar": (
        HEIGHT,
        lambda d: network.simulate_pnar(NET, [1, 0.2, 0.2, 1], 5, covariates=d, seed=1),
    ),
}
ON_SERIES = {
    "gnar": (WIDE, lambda y: by_node(st.gnar(y, NET, [1]).forecast(2))),
    "gnar-exog": (WIDE**2 - 9, lambda x: st.gnar(WIDE, NET, [1], exog=[x]).params),
    "gnar_design": (WIDE, lambda y: np.sort(network.gnar_design(y, NET, [1]), axis=0)),
    "select_gnar": (WIDE, lambda y: network.select_gnar(y, NET, 2, 1).table["bic"]),
    "nacf": (WIDE, lambda y: network.nacf(y, NET, 2, 1).acf),
    "pnacf": (WIDE, lambda y: network.pnacf(y, NET, 2, 1).acf),
    "cross_correlation": (WIDE, lambda y: np.sort(network.cross_correlation(y, 1), axis=None)),
    "plot_cross_correlation": (WIDE, lambda y: drawn(network.plot_cross_correlation(y, 1))),
    "pnar": (COUNTS, lambda y: by_node(st.pnar(y, NET).forecast(2))),
    "select_pnar": (COUNTS, lambda y: network.select_pnar(y, NET, 2).table["aic"]),
    "changepoints": (WIDE, changes),
    "homogenise": (WIDE, lambda y: np.sort(st.homogenise(y, season=None).adjusted, axis=None)),
    "standardise_seasons": (
        WIDE,
        lambda y: np.sort(changepoint.standardise_seasons(y, season=5), axis=None),
    ),
    "count_acf": (COUNTS, lambda y: st.count_acf(y, 3).acf),
    "count_acf-paper": (COUNTS, lambda y: st.count_acf(y, 3, estimator="paper").acf),
}


def _column(table, name):
    lazy = isinstance(table, pl.LazyFrame | duckdb.DuckDBPyRelation)
    return table.select(name) if lazy else table[name]


def answer(call, data):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", st.StateraWarning)
        return np.asarray(call(data), dtype=float)


@cache
def expected(name):
    frame, call = (ON_TABLES | ON_SITES | ON_SERIES)[name]
    found = answer(call, frame)
    assert np.isfinite(found).any() and np.nanmax(np.abs(found)) > 0
    return found


def check(name, call, data):
    np.testing.assert_allclose(answer(call, data), expected(name), rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("container", TABLES)
@pytest.mark.parametrize("name", ON_TABLES)
def test_tables(name, container):
    frame, call = ON_TABLES[name]
    check(name, call, TABLES[container](frame))


@pytest.mark.parametrize("container", LABELLED)
@pytest.mark.parametrize("name", ON_SITES)
def test_sites_in_another_order(name, container):
    frame, call = ON_SITES[name]
    if container == "data-array-transposed" and name.startswith("from_"):
        container = "data-array"  # with nothing to match, the first dimension is the sites
    check(name, call, LABELLED[container](frame[::-1]))


@pytest.mark.parametrize("container", LABELLED)
@pytest.mark.parametrize("name", ON_SERIES)
def test_series_with_rows_and_columns_reversed(name, container):
    frame, call = ON_SERIES[name]
    check(name, call, LABELLED[container](frame.iloc[::-1, ::-1]))


@pytest.mark.parametrize("spelling", SPELLINGS)
# The default correlogram allows for the lengths of months, so other times rightly change it.
@pytest.mark.parametrize("name", [x for x in ON_SERIES if x not in ("gnar-exog", "count_acf")])
def test_shuffled_times_in_every_spelling(name, spelling):
    frame, call = ON_SERIES[name]
    check(name, call, frame.set_axis(SPELLINGS[spelling][0]).sample(frac=1, random_state=1))


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_forecasts_continue_every_spelling(spelling):
    labels, following = SPELLINGS[spelling]
    for fit in (st.gnar(WIDE.set_axis(labels)[::-1], NET), st.pnar(COUNTS.set_axis(labels), NET)):
        assert str(fit.forecast(1).index[0]).startswith(following)


@pytest.mark.parametrize(
    ("name", "container"),
    [
        (name, container)
        for name in ON_SERIES
        for container in ("nullable", "polars-lazy", "duckdb", "indexed", "grid")
        if container != "grid" or name not in ("changepoints", "homogenise")  # these read grids
    ],
)
def test_long_tables_and_grids_are_sent_to_panel(name, container):
    others = {
        "indexed": lambda long: long.set_index(["date", "station"]),
        "grid": lambda _: xr.DataArray(WIDE.to_numpy().reshape(72, 2, 4), dims=["time", "y", "x"]),
    }
    with pytest.raises(st.InputError, match=r"st\.panel"):
        answer(ON_SERIES[name][1], (TABLES | others)[container](LONG))


@pytest.mark.parametrize("name", ON_SERIES)
def test_a_fill_value_in_a_series_warns_once(name):
    frame, call = ON_SERIES[name]
    spoilt = frame.copy()
    spoilt.iloc[20, 3] = 9999
    with pytest.warns(st.StateraWarning) as caught:
        call(spoilt)
    assert sum("1 value(s) of 9999" in str(each.message) for each in caught) == 1


@pytest.mark.parametrize("container", TABLES)
@pytest.mark.parametrize("name", ["lmer", "predict", "tail_regression"])
def test_a_fill_value_in_a_table_warns(name, container):
    frame, call = ON_TABLES[name]
    spoilt = frame.assign(x=frame["x"].mask(frame.index == 12, -99.9))
    with pytest.warns(st.StateraWarning) as caught:
        call(TABLES[container](spoilt))
    assert any("1 value(s) of -99.9" in str(each.message) for each in caught)


@pytest.mark.parametrize("container", ["polars-lazy", "data-array-transposed"])
def test_auto_forecast(container):
    """It fits many models, so it meets only two containers; it reads them as gnar does."""
    frame = WIDE.iloc[:40, :2]
    found = st.auto_forecast(LABELLED[container](frame[::-1])).forecast(1)
    np.testing.assert_allclose(found, st.auto_forecast(frame).forecast(1))


def test_no_entry_point_is_left_out():
    """The rest take no data, or hand it to one of those above."""
    covered = {name.partition("-")[0] for name in ON_TABLES | ON_SITES | ON_SERIES}
    modules = (st, st.mixed, tail, changepoint, st.pointprocess, network)
    public = {name: getattr(module, name) for module in modules for name in module.__all__}
    takes_data = {
        name
        for name, item in public.items()
        if inspect.isfunction(item)
        and {"data", "y", "events", "counts"} & set(inspect.signature(item).parameters)
    }
    assert takes_data - covered <= {"plot_r_corbit", "auto_forecast"} and len(takes_data) > 12

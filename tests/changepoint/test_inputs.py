"""What may not change a result, and what is refused."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as hs

import statera as st
from statera.changepoint import Model, grid_coords, simulate_field

GRID = grid_coords(3)
POINTS = GRID + np.random.default_rng(0).uniform(-0.3, 0.3, GRID.shape)
REGIMES = [{"phi": 0.3, "rho": 1.5}, {"phi": 0.6, "rho": 1.5, "mu": 3}]
Y = simulate_field([25, 25], POINTS, REGIMES, seed=1)
NAMES = [f"Å site {i}" for i in range(9)]
DAYS = pd.date_range("2020-01-01", periods=50, tz="Europe/Dublin")


def fit(y=Y, coords=POINTS, **options):
    return st.changepoints(y, coords, **({"seed": 1, "n_boot": 99} | options))


def assert_same(one, other):
    assert one.positions.tolist() == other.positions.tolist()
    np.testing.assert_allclose(one.step_pvalues, other.step_pvalues, 1e-8)
    pd.testing.assert_frame_equal(one.segments, other.segments, rtol=1e-9)


@settings(max_examples=8)
@given(
    sites=hs.permutations(range(9)),
    rows=hs.permutations(range(50)),
    most=hs.sampled_from([None, 3]),
)
def test_order_and_labels_do_not_matter(sites, rows, most):
    z, w = np.arange(9.0) ** 2, np.cos(np.arange(50))
    y = Y + 3 * (np.arange(50) >= 25)[:, None]
    shuffled = fit(
        pd.DataFrame(y, DAYS, NAMES).iloc[rows, sites],
        pd.DataFrame(GRID, NAMES)[::-1],
        covariates=pd.Series(z, NAMES, name="x1").iloc[sites[::-1]],
        time_covariates=pd.DataFrame({"w1": w}, DAYS),
        n_neighbours=most,
    )
    assert_same(shuffled, fit(y, GRID, covariates=z, time_covariates=w, n_neighbours=most))
    assert shuffled.times.tolist() == [DAYS[24]]


@settings(max_examples=12)
@given(
    unit=hs.sampled_from([1e-30, 1e-3, -7.0, 1e40]),
    origin=hs.sampled_from([0, 1e6]),
    length=hs.sampled_from([1e-9, 1e3, 1e12]),
    model=hs.sampled_from(["exponential", "matern", "cressie-huang"]),
)
def test_units_do_not_matter(unit, origin, length, model):
    plain = fit(model=model, max_lag=2, covariates=POINTS)
    moved = (POINTS + origin / 1000) * length
    scaled = fit((Y + origin) * unit, moved, model=model, max_lag=2, covariates=moved)
    assert scaled.positions.tolist() == plain.positions.tolist()
    assert scaled.mdl_positions.tolist() == plain.mdl_positions.tolist()
    np.testing.assert_allclose(scaled.step_pvalues, plain.step_pvalues, 1e-4)
    reach = "range" if model == "cressie-huang" else "rho"
    for name, factor in {"sigma2": unit**2, reach: length, "x1": unit / length}.items():
        np.testing.assert_allclose(scaled.segments[name] / factor, plain.segments[name], rtol=1e-4)
        np.testing.assert_allclose(scaled.bse[name] / abs(factor), plain.bse[name], rtol=1e-2)


@pytest.mark.parametrize(
    "convert",
    [
        np.asfortranarray,
        np.ndarray.tolist,
        lambda y: y.astype(np.float32),
        lambda y: pd.DataFrame(y, index=7 * np.arange(50)).astype("Int64"),
        lambda y: pl.DataFrame(y, schema=NAMES),
        np.ma.masked_invalid,
    ],
)
def test_containers_and_dtypes_do_not_matter(convert):
    y = np.round(100 * Y)
    y[3, 2] = np.nan
    before = y.copy()
    assert_same(fit(convert(y)), fit(y))
    np.testing.assert_array_equal(y, before)


def test_empty_and_constant_sites_are_left_out_and_counted():
    y = np.column_stack([Y, np.full(50, np.nan), np.full(50, 0.1)])
    with pytest.warns(st.DataWarning) as said:
        found = fit(y, np.vstack([POINTS, POINTS[:2]]))
    assert ["no values: 9" in str(said[0].message), "vary: 10" in str(said[1].message)] == [
        True
    ] * 2
    assert_same(found, fit())
    assert "2 empty or constant: 9, 10" in repr(found)
    assert found.fittedvalues.isna().all().tolist() == [False] * 9 + [True] * 2


def test_longitude_and_latitude_are_read_by_name():
    degrees = pd.DataFrame(POINTS + [-100, 40], columns=["Longitude", "lat"])
    assert_same(
        fit(Y, degrees.iloc[:, ::-1], metric="geodesic"), fit(Y, degrees, metric="geodesic")
    )
    with pytest.warns(st.DataWarning, match="taken as planar"):
        fit(Y, degrees)


def test_uneven_dates_and_lonely_sites_warn():
    with pytest.warns(st.DataWarning, match="not evenly spaced"):
        fit(pd.DataFrame(Y, DAYS).drop(DAYS[10:14]))
    with pytest.warns(st.DataWarning, match="7 of 9 sites have no neighbour"):
        fit(Y, np.vstack([GRID[:8], [[0, 0.1]]]), max_distance=0.2)


def test_the_default_distance_is_reported():
    found = fit(Y, GRID)
    assert found.max_distance == pytest.approx(np.sqrt(2))
    assert "1.414 (default)" in repr(found)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"coords": POINTS[[0, 0, *range(2, 9)]], "nugget": False},
            "Sites [01], [01] have the same coordinates",
        ),
        (
            {
                "coords": np.vstack([GRID[2:], [[180, 5], [-180, 5]]]),
                "metric": "geodesic",
                "nugget": False,
            },
            "same co",
        ),
        ({"coords": None, "model": "matern"}, "give coords"),
        ({"coords": None, "max_distance": 1}, "need coords"),
        ({"coords": None, "max_lag": 0, "ar_order": 0}, "max_lag must be at least 1"),
        ({"coords": None, "nugget": True}, "too few distances and lags"),
        ({"fixed": {"nugget": 1}}, "share of the variance"),
        ({"site_effects": True, "covariates": POINTS}, "nothing for covariates"),
        ({"trend": True, "time_covariates": pd.DataFrame({"trend": Y[:, 0]})}, "repeat a name"),
        ({"alpha": 0.1, "level": 0.2}, "one setting"),
        ({"max_distance": 0.01}, "No two sites lie within"),
        ({"coords": POINTS + [40, -100], "metric": "geodesic"}, "look swapped"),
        ({"coords": POINTS * 1e5, "metric": "geodesic"}, "not degrees"),
        ({"coords": POINTS[:8]}, "8 entries, for 9 in the columns"),
        ({"coords": np.ones((9, 3))}, "two columns"),
        ({"coords": POINTS * [1, np.nan]}, "coords has 9 missing"),
        (
            {"y": pd.DataFrame(Y, columns=NAMES), "coords": pd.DataFrame(GRID, NAMES[1:] + ["q"])},
            "Only in the columns of y: 'Å site 0'. Only in coords: 'q'",
        ),
        ({"y": Y[:1]}, "too short"),
        ({"y": Y[:5]}, "too short"),
        ({"y": Y[:15], "min_length": 0.1}, "too short"),
        ({"min_length": 26}, "too short for a change"),
        ({"min_length": 2.5}, "count of rows or a share"),
        ({"y": np.ones((50, 9))}, "at least two sites"),
        (
            {"y": np.repeat([0, 1], 225).reshape(50, 9), "penalty": "mdl"},
            "Every allowed change leaves",
        ),
        ({"y": Y * 1e200}, "Rescale"),
        ({"y": Y.astype(str)}, "holds text"),
        ({"y": np.where(Y > 4, np.inf, Y)}, "infinite"),
        ({"y": pd.DataFrame(Y, DAYS[[0, *range(49)]])}, "one row per time"),
        (
            {
                "y": np.tile(np.arange(50.0), (9, 1)).T,
                "time_covariates": np.arange(50),
                "penalty": "mdl",
            },
            "none that v",
        ),
        ({"covariates": np.ones(9)}, "'x1' is constant"),
        ({"covariates": POINTS[:, [0, 0]]}, "'x2' is constant, or a combination"),
        ({"covariates": pd.DataFrame({"rho": POINTS[:, 0]})}, "Rename the covariate 'rho'"),
        ({"model": "gaussian"}, "model must be one of"),
        ({"model": []}, "at least 1"),
        ({"model": Model("cressie-huang", ar_order=2)}, "does not apply"),
        ({"nu": 1.5}, "does not apply"),
        ({"model": "matern", "nu": 500}, "between"),
        ({"model": "matern", "coords": GRID, "max_distance": 1}, "cannot be told from the range"),
        ({"ar_order": 2}, "needs max_lag of at least 2"),
        ({"fixed": {"sigma": 1}}, "fixed names 'sigma'"),
        ({"fixed": {"phi": 1.2}}, "No stationary"),
        ({"fixed": {"mu": 0, "phi": 0, "rho": 1, "sigma2": 1}}, "nothing to calibrate"),
        ({"positions": [30, 20]}, "must rise"),
        ({"step": 49}, "leaves no row"),
        ({"n_boot": 10**9}, "the limit is"),
        ({"max_lag": 10**6}, "the limit is 100"),
        ({"n_jobs": 0}, "n_jobs"),
    ],
)
def test_refusals_name_their_cause(options, message):
    with pytest.raises(st.InputError, match=message):
        fit(**options)


def test_too_many_pairs_or_segments_are_refused():
    rng = np.random.default_rng(2)
    with pytest.raises(st.TooLargeError, match="pairs of sites"):
        fit(rng.normal(size=(30, 3600)), grid_coords(60), max_distance=100)
    with pytest.raises(st.TooLargeError, match="raise step"):
        fit(rng.normal(size=(100_000, 2)), GRID[:2], penalty="mdl")


@pytest.mark.filterwarnings("ignore::statera.StateraWarning")
@settings(max_examples=40)
@given(
    seed=hs.integers(0, 10**6),
    n_times=hs.integers(6, 24),
    n_sites=hs.integers(2, 6),
    kind=hs.sampled_from(["noise", "binary", "copies", "walk", "spike", "steps", "alternating"]),
    missing=hs.sampled_from([0, 0.3, 0.8]),
    model=hs.sampled_from(["exponential", "matern", "cressie-huang"]),
    penalty=hs.sampled_from(["calibrated", "none", "infill"]),
    terms=hs.sampled_from([(), ("covariates",), ("covariates", "time_covariates")]),
)
def test_degenerate_records_are_fitted_or_refused(
    seed, n_times, n_sites, kind, missing, model, penalty, terms
):
    rng = np.random.default_rng(seed)
    noise, rows = rng.normal(size=(n_times, n_sites)), np.arange(n_times)[:, None]
    y = {
        "noise": noise,
        "binary": 1.0 * (noise > 1),
        "copies": noise[:, :1] + 0 * noise,
        "walk": noise.cumsum(axis=0),
        "spike": noise * np.where(rows == 3, 1e9, 1),
        "steps": (rows > 7) + 0 * noise,
        "alternating": (-1.0) ** rows + 0 * noise,
    }[kind]
    y[rng.random(y.shape) < missing] = np.nan
    sizes = {"covariates": n_sites, "time_covariates": n_times}
    options = {name: rng.normal(size=sizes[name]) for name in terms}
    try:
        found = fit(y, POINTS[:n_sites], model=model, penalty=penalty, min_length=3, **options)
        intervals = found.conf_int(0.5, n_sim=4)
    except st.InputError:
        return
    # A constant segment is fitted exactly, so its likelihood is infinite.
    is_exact = (found.segments["sigma2"] == 0).any()
    assert found.criterion == -np.inf if is_exact else np.isfinite(found.criterion)
    assert "Segments" in repr(found)
    assert 0 < found.pvalue <= 1 or penalty != "calibrated"
    assert (intervals["lower"] <= found.positions).all()
    assert (intervals["upper"] >= found.positions).all()

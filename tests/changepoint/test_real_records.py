"""Nuggets, site effects, trends, series without places, and the warnings."""

import numpy as np
import pandas as pd
import pytest

import statera as st
from r_compare.data import read_external
from r_compare.trials._changepoint_records import field
from statera.changepoint import fourier_terms, grid_coords, simulate_field, standardise_seasons
from tests.changepoint import twins

COORDS, ROWS = grid_coords(5), np.arange(120)[:, None]
Y = field(np.random.default_rng(0))


@pytest.mark.parametrize(
    ("model", "truth"),
    [
        ("exponential", {"phi": 0.7, "rho": 2.0, "sigma2": 2.0}),
        ("cressie-huang", {"a": 0.7, "b": 0.5, "c": 1.5, "sigma2": 2.0}),
    ],
)
def test_a_nugget_is_recovered_and_its_likelihood_is_the_literal_one(model, truth):
    coords, truth = np.vstack([COORDS, COORDS[:3]]), truth | {"nugget": 0.3}
    y = simulate_field(1000, coords, truth, model=model, seed=1)
    fit = st.changepoints(y, coords, model, "zero", max_lag=2, max_distance=1.5, positions=[])
    row = fit.segments.loc[0]
    for name, value in truth.items():
        assert abs(row[name] - value) < 3.5 * fit.bse.loc[0, name] < 1.2 * value
    distances = twins.distance_matrix(coords)
    near = [[j for j in np.flatnonzero(d <= 1.5) if j != s] for s, d in enumerate(distances)]
    literal = twins.composite_loglik(y, twins.parameters(row), distances, near, 2)[0]
    assert row["cl"] == pytest.approx(literal, rel=1e-10)


@pytest.mark.parametrize("apart", [0, 1e-3])
@pytest.mark.parametrize("noise", [0.3, 0.03])
def test_a_twin_does_not_collapse_the_range(apart, noise):
    twin = Y[:, 12] + noise * np.random.default_rng(1).normal(size=120)
    fit = st.changepoints(
        np.column_stack([Y, twin]), np.vstack([COORDS, COORDS[12] + apart]), seed=1
    )
    alone = st.changepoints(Y, COORDS, seed=1).segments
    assert fit.segments.loc[0, "rho"] == pytest.approx(alone.loc[0, "rho"], rel=0.2)
    assert "nugget" not in alone


def test_site_effects_do_not_take_up_a_change_as_stations_turn_over():
    levels, scales = np.linspace(-10, 10, 25), np.tile([0.5, 2, 1, 2, 0.5], 5)
    y = levels + scales * (Y + 3 * (ROWS >= 60))
    y[:60, :8] = y[60:, -8:] = np.nan
    fit = st.changepoints(y, COORDS, seed=1, local=False)
    assert fit.positions.tolist() == [60] and "site_effects" in repr(fit)
    assert fit.segments["mu"].diff()[1] == pytest.approx(3, rel=0.15)
    np.testing.assert_allclose(fit.site_effects["scale"], scales, rtol=0.35)
    assert np.nanmax(np.abs(((y - fit.fittedvalues) / scales).mean())) < 0.01
    assert not st.changepoints(y, COORDS, seed=1, site_effects=False).site_effects["level"].any()


def test_a_trend_is_no_change_but_a_bend_is():
    assert st.changepoints(Y + 0.05 * ROWS, COORDS, trend=True, seed=1).positions.size == 0
    fit = st.changepoints(Y + 0.1 * np.maximum(ROWS - 70, 0), COORDS, trend=True, seed=1)
    change = fit.changes.squeeze()
    assert change["lower"] <= 70 <= change["upper"] and change["changed"] == "trend"
    assert fit.segments["trend"].tolist() == pytest.approx([0, 0.1], abs=0.02)


@pytest.mark.parametrize("penalty", ["calibrated", "mdl"])
@pytest.mark.parametrize("columns", [0, [0, 24], [0, 4, 12, 24]])
def test_series_without_coordinates(columns, penalty):
    fit = st.changepoints((Y + 4 * (ROWS >= 50))[:, columns], penalty=penalty, seed=1)
    assert fit.positions.tolist() == [50] and fit.changes.loc[0, "changed"] == "mean"
    assert fit.bse.columns.tolist() == ["mu", "phi", "sigma2"] and fit.plot().has_data()


def test_two_series_that_stop_moving_together():
    y = np.random.default_rng(2).normal(size=(200, 2))
    y[:120, 1] = 0.95 * y[:120, 0] + 0.3 * y[:120, 1]
    change = st.changepoints(y, seed=1).changes.squeeze()
    assert change["lower"] <= 120 <= change["upper"] and change["changed"] == "correlation"


@pytest.mark.parametrize("code", [-999, -99.9, 9999, -32768, 9.96921e36])
def test_a_fill_value_warns_and_hides_nothing(code):
    y = Y + 1.5 * (ROWS >= 50)
    y[90, 3] = code
    with pytest.warns(st.DataWarning, match=r"column\(s\) 3. If that code"):
        assert st.changepoints(y, COORDS, seed=1).positions.tolist() == pytest.approx([50], abs=1)


@pytest.mark.parametrize("period", [12, 30])
def test_a_season_warns_until_it_is_described(period):
    y = Y + 2 * np.sin(2 * np.pi * ROWS / period)
    with pytest.warns(st.DataWarning, match=f"cycle of about {period}"):
        st.changepoints(y, COORDS, seed=1)
    terms = fourier_terms(120, 1, period=period)
    assert st.changepoints(y, COORDS, time_covariates=terms, seed=1).positions.size == 0


def test_a_short_episode_is_a_segment():
    assert st.changepoints(Y + 6 * ((ROWS >= 60) & (ROWS < 65)), COORDS).positions.tolist() == [
        60,
        65,
    ]


def test_a_random_walk_is_too_persistent_to_decide():
    with pytest.warns(st.DataWarning, match="too persistent to decide whether its mean"):
        st.changepoints(Y.cumsum(axis=0), COORDS, seed=1)


def test_standardising_the_months_of_one_year_warns():
    with pytest.warns(st.DataWarning, match="erases any change"):
        standardise_seasons(pd.DataFrame(Y, pd.date_range("2020-01-01", periods=120)))


@pytest.mark.filterwarnings("ignore::statera.DataWarning")
def test_the_jumps_of_a_bank_balance_are_its_noise():
    """None of the data set's annotators marked a change in it."""
    values = read_external("../benchmarks/turing/values.csv.gz")
    assert not len(st.changepoints(values.query("series == 'bank'")["value"].to_numpy()).positions)

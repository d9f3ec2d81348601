"""Intervals for changes, and sandwich errors for parameters."""

import numpy as np
import pytest

import statera as st
from statera.changepoint import grid_coords, simulate_field
from statera.changepoint.likelihood.intervals import RowLikelihood
from statera.changepoint.settings import pairs_of
from tests.changepoint import twins

COORDS, BASE = grid_coords(4), {"phi": 0.4, "rho": 1.5}


@pytest.mark.parametrize("model", ["exponential", "cressie-huang"])
@pytest.mark.parametrize("n_sites", [6, 40])  # dense and sparse matrices
def test_the_walks_steps_add_up_to_the_literal_likelihood(model, n_sites):
    rng = np.random.default_rng(1)
    coords = np.sort(rng.uniform(0, 3, (n_sites, 2)), axis=0)
    y = simulate_field(20, coords, BASE, seed=rng)
    y[rng.random(y.shape) < 0.2] = np.nan
    options = {"max_lag": 2, "n_neighbours": 2, "max_distance": 9, "positions": []}
    fit = st.changepoints(y, coords, model, "zero", **options)
    regime, distances = fit._regimes[0], twins.distance_matrix(coords)
    rows = RowLikelihood(regime, pairs_of(fit._record, fit._settings))
    forward, backward = rows.by_row(np.nan_to_num(y).T[..., None], 1.0 * ~np.isnan(y).T)
    near = twins.neighbourhoods(distances, 9, 2)
    for ours, part in ((forward[:8], y[:8]), (backward[8:], y[8:])):
        literal = twins.composite_loglik(part, regime.params, distances, near, 2)[0]
        assert ours.sum() == pytest.approx(literal, rel=1e-10)


def test_intervals_cover_at_about_their_level():
    rng, covered, widths = np.random.default_rng(2), [], []
    for _ in range(50):
        y = simulate_field([60, 60], COORDS, [BASE, BASE | {"mu": 0.8}], seed=rng)
        fit = st.changepoints(y, COORDS, penalty="none", max_changes=1, seed=rng)
        lower, upper = fit.conf_int(0.1, n_sim=60).iloc[0, :2]
        covered.append(lower <= 60 <= upper)
        widths.append(upper - lower)
    assert np.mean(covered) >= 0.76
    assert 2 < np.median(widths) < 30


@pytest.mark.parametrize("model", ["exponential", "cressie-huang"])
def test_intervals_repeat_nest_and_collapse(model):
    y = simulate_field([40, 40, 40], COORDS, [BASE, BASE | {"mu": 0.7}, BASE | {"mu": 30}], seed=3)
    fit = st.changepoints(y, COORDS, model, positions=[40, 80])
    wide, narrow = fit.conf_int(0.02, n_sim=200), fit.conf_int(0.5, n_sim=200)
    assert wide.equals(fit.conf_int(0.02, n_sim=200))
    assert wide.loc[40, "lower"] < narrow.loc[40, "lower"] <= 40
    assert wide.loc[40, "upper"] > narrow.loc[40, "upper"] >= 40
    assert wide.loc[80].tolist() == [80, 80, 79, 79]


def test_an_interval_spans_a_gap_in_the_record():
    y = simulate_field([40, 40], COORDS, [BASE, BASE | {"mu": 30}], seed=4)
    y[35:45] = np.nan
    interval = st.changepoints(y, COORDS, seed=1).conf_int().iloc[0]
    assert interval["lower"] <= 35 and interval["upper"] >= 45


@pytest.mark.parametrize("options", [{}, {"covariates": COORDS, "fixed": {"sigma2": 1}}])
def test_sandwich_errors_match_the_spread_of_estimates(options):
    rng = np.random.default_rng(5)
    records = (simulate_field(200, COORDS, BASE, seed=rng) for _ in range(120))
    fits = [st.changepoints(y, COORDS, positions=[], **options) for y in records]
    for name in fits[0].bse.columns.difference(options.get("fixed", ())):
        spread = np.std([fit.segments.loc[0, name] for fit in fits])  # good to about 6.5%
        assert np.mean([fit.bse.loc[0, name] for fit in fits]) == pytest.approx(spread, rel=0.2)


def test_on_the_ridge_only_the_range_and_variance_have_errors():
    y = simulate_field(
        300, COORDS, {"a": 1e-3, "b": 3e-4, "c": 1e-6}, model="cressie-huang", seed=2
    )
    slow = simulate_field(300, COORDS, {"phi": 0.9, "rho": 100}, seed=2)
    fit = st.changepoints(y + 0.2 * slow, COORDS, "cressie-huang", max_lag=3, positions=[])
    assert fit.converged and fit.segments.loc[0, "a"] < 1e-4
    assert fit.bse.columns[fit.bse.loc[0].notna()].tolist() == ["mu", "sigma2", "range"]

"""Simulators and seasonal helpers."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

import statera as st
from statera.changepoint import fourier_terms, grid_coords, simulate_field, standardise_seasons
from statera.changepoint.fields import Field
from statera.changepoint.simulate import specify
from tests.changepoint import twins


@pytest.mark.parametrize(
    ("model", "params"),
    [
        ("exponential", {"rho": 1.0}),
        ("exponential", {"phi": 0.8, "rho": 1.0}),
        ("matern", {"phi1": 0.5, "phi2": 0.3, "rho": 1.0, "nu": 2.0}),
        ("cressie-huang", {"a": 1.0, "b": 1.0, "c": 3.0, "nu": 0.2}),
        ("cressie-huang", {"a": 0.4, "b": 0.5, "c": 0.2}),
    ],
)
def test_draws_have_the_models_covariance_from_the_first_row(model, params):
    coords, params = np.array([[0, 0], [0.5, 0], [0, 1.3]]), params | {"sigma2": 2.0}
    candidate = specify(model, params)
    draws = Field(candidate, candidate.fixed, coords, "euclidean").draw(
        4, 20_000, np.random.default_rng(1)
    )
    h = twins.distance_matrix(coords)
    cells = [(t, s) for t in range(4) for s in range(3)]
    exact = [[twins.covariance(params, h[s, z], abs(t - u)) for t, s in cells] for u, z in cells]
    np.testing.assert_allclose(np.cov(draws.reshape(-1, 12).T), exact, atol=0.04 * exact[0][0])


def test_the_nonseparable_model_needs_no_space_time_matrix():
    tracemalloc.start()
    y = simulate_field(720, grid_coords(9), {"a": 1, "b": 1, "c": 3}, model="cressie-huang", seed=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert y.shape == (720, 81) and peak < 50e6  # the full matrix would take 27 GB


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((9, {"phi": 1.0, "rho": 1}), "not a stationary"),
        ((9, {"phi": 0.5}), "lacks 'rho'"),
        ((9, {"rho": 1, "a": 1}), "params names 'a'"),
        ((9, {"rho": -1}), "greater than 0"),
        (([9, 9], {"rho": 1}), "same segments"),
        ((10**13, {"rho": 1}), "GiB"),
    ],
)
def test_bad_simulations_are_refused(arguments, message):
    with pytest.raises(st.InputError, match=message):
        simulate_field(arguments[0], grid_coords(2), arguments[1])


def test_standardising_matches_the_formula():
    rng = np.random.default_rng(2)
    y = pd.DataFrame(rng.gamma(2, size=(60, 3)), pd.period_range("2000-03", periods=60, freq="M"))
    y.iloc[12, 1] = np.nan
    z, march = standardise_seasons(y, log1p=True), np.log(y.to_numpy()[::12] + 1)
    expected = (march - np.nanmean(march, 0)) / np.nanstd(march, 0, ddof=1)
    np.testing.assert_allclose(z.iloc[::12], expected)
    np.testing.assert_allclose(standardise_seasons(y.to_numpy(), season=12, log1p=True), z)
    labels = pd.Series(y.index.month, y.index)[::-1]
    pd.testing.assert_frame_equal(standardise_seasons(y, season=labels, log1p=True), z)


def test_standardising_says_what_it_cannot_do():
    y = np.random.default_rng(3).normal(size=(8, 2))
    with pytest.raises(st.InputError, match="no dates"):
        standardise_seasons(y)
    with pytest.raises(st.InputError, match="above -1"):
        standardise_seasons(y - 5, season=2, log1p=True)
    y[::2, 0] = 0.1
    with pytest.warns(st.DataWarning, match="4 value"):
        assert np.isnan(standardise_seasons(y, season=2)).sum() == 4


def test_fourier_terms_follow_their_period():
    terms = fourier_terms(8, 1, period=4)
    np.testing.assert_allclose(
        terms[["cos1", "sin1"]].T, [[0, -1, 0, 1] * 2, [1, 0, -1, 0] * 2], atol=1e-12
    )
    with pytest.raises(st.InputError, match="below half the period"):
        fourier_terms(8, 4)

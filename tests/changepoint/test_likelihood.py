"""The kernel against the literal pair sum, and its optima against a general optimiser."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as hs
from scipy import optimize

import statera as st
from statera._kernels.changepoint_fit import matern_in_place
from statera.changepoint import Model, fourier_terms, grid_coords, simulate_field
from statera.changepoint.fitting import segment_fits
from statera.changepoint.likelihood.covariances import covariance_of
from statera.changepoint.simulate import specify
from tests.changepoint import twins

pytestmark = pytest.mark.filterwarnings("ignore::statera.DataWarning")

TRUTHS = [
    ("exponential", {"phi": -0.6, "rho": 1.3, "sigma2": 2.0}),
    ("exponential", {"phi1": 0.5, "phi2": -0.3, "rho": 0.7, "sigma2": 0.5}),
    ("matern", {"phi": 0.4, "rho": 1.0, "nu": 1.5, "sigma2": 1.0}),
    ("matern", {"phi": 0.7, "rho": 0.8, "nu": 4.2, "sigma2": 1.0}),
    ("cressie-huang", {"a": 0.7, "b": 1.1, "c": 2.0, "nu": 0.5, "sigma2": 3.0}),
    ("cressie-huang", {"a": 1.0, "b": 0.4, "c": 0.3, "nu": 0.2, "sigma2": 1.0}),
]


def model_of(name, truth, **options):
    order = sum(key.startswith("phi") for key in truth) or None
    return Model(name, ar_order=order, **options)


def literal(fit, y, coords, k, metric="euclidean", most=None, weight=0.5):
    distances = twins.distance_matrix(coords, metric)
    near = twins.neighbourhoods(distances, fit.max_distance * (1 + 1e-9), most)
    residuals = y - fit.fittedvalues.to_numpy()

    def at(segment, **changed):
        row = fit.segments.loc[segment]
        p = twins.parameters(row) | changed
        x = residuals[row["start"] : row["end"]] - (p.get("mu", 0) - row.get("mu", 0))
        return twins.composite_loglik(x, p, distances, near, k, weight)

    return at


@settings(max_examples=60)
@given(
    seed=hs.integers(0, 10**6),
    truth=hs.sampled_from(TRUTHS),
    layout=hs.sampled_from(["grid", "irregular", "geodesic"]),
    k=hs.integers(2, 3),
    missing=hs.sampled_from([0, 0.25]),
    most=hs.sampled_from([None, 3]),
    same_time=hs.sampled_from(["once", "twice"]),
    mean=hs.sampled_from(["zero", "constant", "site", "time", "both"]),
    held=hs.booleans(),
)
def test_kernel_equals_the_literal_pair_sum(
    seed, truth, layout, k, missing, most, same_time, mean, held
):
    rng, (name, params) = np.random.default_rng(seed), truth
    coords = grid_coords(3) if layout == "grid" else rng.uniform(0, 3, (11, 2))
    most, metric = None if layout == "grid" else most, "euclidean"
    if layout == "geodesic":
        coords, metric = coords / 100 + [179.99, 40], "geodesic"
    y = 5 * (mean != "zero") + simulate_field(
        50, coords, params, model=name, metric=metric, seed=rng
    )
    y[rng.random(y.shape) < missing] = np.nan
    fit = st.changepoints(
        y,
        coords,
        model_of(
            name, params, fixed=params if held else {"nu": params["nu"]} if "nu" in params else {}
        ),
        mean="zero" if mean == "zero" else "constant",
        covariates=rng.normal(3, 2, (len(coords), 2)) if mean in ("site", "both") else None,
        time_covariates=fourier_terms(50, 1, period=12) if mean in ("time", "both") else None,
        max_lag=k,
        max_distance=2.5,
        metric=metric,
        n_neighbours=most,
        same_time_pairs=same_time,
        positions=[21],
    )
    at = literal(fit, y, coords, k, metric, most, 0.5 if same_time == "once" else 1)
    for segment in (0, 1):
        cl, uses = at(segment)
        assert fit.segments.loc[segment, "cl"] == pytest.approx(cl, rel=1e-10)
        assert np.ptp(uses, axis=0).max() == 0
        assert fit.penalty_weight == pytest.approx(uses.mean())


@pytest.mark.parametrize("rho", [0.02, 0.3, 30])
@pytest.mark.parametrize("nu", [0.1, 0.5, 3.0])
def test_interpolating_in_distance_keeps_ten_digits(rho, nu):
    rng = np.random.default_rng(1)
    coords = np.vstack([rng.uniform(0, 1, (20, 2)), rng.uniform(0, 0.1, (12, 2))])
    params = {"phi": 0.5, "rho": rho if nu < 1 else min(rho, 0.3), "nu": nu, "sigma2": 1.0}
    y = simulate_field(8, coords, params, model="matern", seed=1)
    fit = st.changepoints(y, coords, "matern", max_distance=2, fixed=params, positions=[])
    assert len(segment_fits(fit._record, fit._settings).pairs.panels) >= 2
    assert fit.segments.loc[0, "cl"] == pytest.approx(literal(fit, y, coords, 1)(0)[0], rel=1e-10)


def test_every_value_counts_equally_often_with_gaps_and_nearest_neighbours():
    rng = np.random.default_rng(2)
    coords, y = rng.uniform(0, 1, (9, 2)), rng.normal(size=(12, 9))
    y[rng.random(y.shape) < 0.3] = np.nan
    independent = {"phi": 0, "rho": 1e-9, "sigma2": 1}

    def cl(values):
        options = {"max_lag": 2, "n_neighbours": 2, "max_distance": 2, "positions": [5]}
        fit = st.changepoints(values, coords, mean="zero", fixed=independent, **options)
        return fit.segments["cl"].sum()

    near = twins.neighbourhoods(twins.distance_matrix(coords), 2, 2)
    assert any(s not in near[other] for s in range(9) for other in near[s])
    for site in (0, 4):
        expected = 4 + 2.5 * (2 + sum(site in each for each in near))
        for row in np.flatnonzero(~np.isnan(y[:, site])):
            moved = y.copy()
            moved[row, site] = np.sqrt(y[row, site] ** 2 + 2)  # lowers its log-density by 1
            assert cl(y) - cl(moved) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("truth", "held"),
    [(0, []), (0, ["sigma2"]), (1, ["phi2", "sigma2"]), (2, []), (2, ["rho"]), (4, ["nu"])]
    + [(5, []), (4, ["a", "nu"]), (4, ["b", "nu"]), (5, ["c"])],
)
def test_no_nearby_point_is_better(truth, held):
    name, params = TRUTHS[truth]
    coords = np.random.default_rng(3).uniform(0, 2, (5, 2))
    y = simulate_field(150, coords, params | {"mu": 1}, model=name, seed=3)
    y[::7, 1] = np.nan
    free_nu = "free" if "nu" in params and "nu" not in held else None
    model = model_of(name, params, fixed={key: params[key] for key in held}, nu=free_nu)
    fit = st.changepoints(y, coords, model, max_lag=2, max_distance=3, positions=[])
    at, found = literal(fit, y, coords, 2), twins.parameters(fit.segments.loc[0])
    for key, value in found.items():
        if key in held:
            assert value == params[key]
            continue
        down, up = (at(0, **{key: value * factor})[0] - at(0)[0] for factor in (0.999, 1.001))
        assert max(down, up) < 0
        assert abs(up - down) < 0.02 * abs(up + down) + 1e-7, key


def test_the_optimum_is_a_general_optimisers():
    coords = grid_coords(2)
    y = simulate_field(60, coords, TRUTHS[0][1], seed=4)
    fit = st.changepoints(y, coords, mean="zero", positions=[])
    at = literal(fit, y, coords, 1)

    def loss(x):
        return -at(0, phi=np.tanh(x[0]), rho=np.exp(x[1]), sigma2=np.exp(x[2]))[0]

    best = optimize.minimize(loss, np.zeros(3), method="BFGS")
    assert fit.segments.loc[0, "cl"] == pytest.approx(-best.fun, abs=1e-6)


def test_regression_means_are_least_squares():
    rng, coords = np.random.default_rng(5), grid_coords(3)
    z, w = rng.normal(100, 5, (9, 2)), rng.normal(size=(40, 1))
    y = rng.normal(size=(40, 9)) + z @ [1, -2] + 3 * w
    y[rng.random(y.shape) < 0.2] = np.nan
    fit = st.changepoints(y, coords, covariates=z, time_covariates=w, positions=[15])
    t, s = np.nonzero(~np.isnan(y[15:]))
    design = np.column_stack([np.ones(len(t)), z[s], w[15:][t]])
    expected = np.linalg.lstsq(design, y[15:][t, s], rcond=None)[0]
    assert fit.segments.loc[1, ["mu", "x1", "x2", "w1"]].tolist() == pytest.approx(expected)


@pytest.mark.parametrize("nu", [0.01, 0.2, 0.5, 1.0, 1.5, 2.5, 7.3, 50])
def test_matern_matches_the_bessel_function(nu):
    x = np.append(0, np.geomspace(1e-4, 200, 40))
    ours = x.copy()
    matern_in_place(ours, nu)
    np.testing.assert_allclose(ours, [twins.matern(each, nu) for each in x], rtol=1e-12)


@pytest.mark.parametrize("held", [[], ["c"]])
@pytest.mark.parametrize(("name", "params"), TRUTHS)
def test_slopes_match_differences(name, params, held):
    candidate, distance = specify(name, params), np.array([0, 0.3, 1.7])
    for key in set(params) - set(held):
        del candidate.fixed[key]
    covariance = covariance_of(candidate, 2.0)
    theta = covariance.own_point(params)
    slopes = covariance.correlations(theta, distance, 4).slopes
    for slope, step in zip(slopes, 1e-5 * np.eye(len(theta))[covariance.free], strict=True):
        ahead, behind = (covariance.correlations(theta + s, distance, 4).rho for s in (step, -step))
        np.testing.assert_allclose(slope, (ahead - behind) / 2e-5, atol=1e-7)

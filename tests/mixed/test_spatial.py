"""spatial(), exp() and mat(), against the dense formulas of a Gaussian process."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import special
from scipy.spatial.distance import cdist

import statera as st
from r_compare.benchmarks.mixed_spatial import survey
from statera._inputs.neighbours import distances
from statera.mixed.space.matern import JITTER, matern
from statera.mixed.terms.base import Term

NAME = "spatial(e, n)"


def literal_matern(distance, scale, nu):
    t = np.where(distance > 0, distance / scale, 1)
    values = t**nu * special.kv(nu, t) / (2 ** (nu - 1) * special.gamma(nu))
    return np.where(distance > 0, values, 1)


def covariance(fit, a, b, nu=0.5, name=NAME):
    found = fit.term_params[name]
    gaps = cdist(a[["e", "n"]], b[["e", "n"]])
    return found["sd"] ** 2 * literal_matern(gaps, found["range"], nu) * (1 - JITTER * (gaps > 0))


def normal_llf(residuals, variance):
    squares = residuals @ np.linalg.solve(variance, residuals)
    return -(np.linalg.slogdet(2 * np.pi * variance)[1] + squares) / 2


def spatial_term(fit):
    return fit.record().model.matrices.terms[0].term


@pytest.fixture(scope="module")
def data():
    return survey(150, seed=3)


@pytest.fixture(scope="module")
def fit(data):
    return st.lmer(f"y ~ x + {NAME}", data.iloc[:120], REML=False)


@pytest.mark.parametrize("nu", [0.2, 0.5, 1, 1.5, 2.5, 7.3, 40])
def test_the_correlation_and_its_slope(nu):
    t = np.array([1e-3, 0.3, 2, 15])
    values, slopes = matern(t, nu), matern(t, nu, slope=True)
    rise = literal_matern(t, np.exp(1e-5), nu) - literal_matern(t, np.exp(-1e-5), nu)
    assert values == pytest.approx(literal_matern(t, 1, nu), rel=1e-10)
    assert slopes == pytest.approx(rise / 2e-5, rel=1e-5, abs=1e-9)
    assert matern(np.array([0, np.inf]), nu).tolist() == [1, 0]
    many = np.geomspace(1e-3, 30, 5000)
    assert matern(many, nu) == pytest.approx(literal_matern(many, 1, nu), abs=1e-8)


@pytest.mark.parametrize("nu", [0.5, 1.2])
def test_the_likelihood_with_groups_is_the_dense_one(data, nu):
    fit = st.lmer(f"y ~ x + spatial(e, n, nu = {nu}) + (1 | g)", data, REML=False)
    same = np.equal.outer(*[data["g"].to_numpy()] * 2)
    variance = covariance(fit, data, data, nu) + fit.cov_re["g"].iloc[0, 0] * same
    residuals = data["y"] - fit.params.iloc[0] - fit.params["x"] * data["x"]
    assert fit.converged
    assert fit.llf == pytest.approx(
        normal_llf(residuals, variance + fit.sigma**2 * np.eye(150)), abs=1e-5
    )


def test_prediction_is_universal_kriging(data, fit):
    old, new = data.iloc[:120], data.iloc[115:].copy()
    new.iloc[-1, :2] = 50  # far from every site
    x, x_new = (np.column_stack([np.ones(len(d)), d["x"]]) for d in (old, new))
    inverse = np.linalg.inv(covariance(fit, old, old) + fit.sigma**2 * np.eye(120))
    across = covariance(fit, new, old)
    rest = x_new - across @ inverse @ x
    mean = x_new @ fit.params + across @ inverse @ (old["y"] - x @ fit.params)
    variance = covariance(fit, new, new) - across @ inverse @ across.T
    variance += rest @ np.linalg.solve(x.T @ inverse @ x, rest.T)
    found = fit.predict(new, se=True)
    assert found["fit"].to_numpy() == pytest.approx(mean, abs=1e-6)
    assert found["se"].to_numpy() == pytest.approx(np.sqrt(variance.diagonal()), rel=1e-5)


def test_the_sparse_field_with_all_neighbours_is_exact(data):
    old, new = data.iloc[:40], data.iloc[40:50]
    exact = st.lmer(f"y ~ x + {NAME}", old)
    sparse = st.lmer("y ~ x + spatial(e, n, neighbours = 39)", old)
    assert sparse.llf == pytest.approx(exact.llf, abs=1e-6)
    pd.testing.assert_frame_equal(*(f.predict(new, se=True) for f in (exact, sparse)), rtol=1e-3)


def test_the_default_approximation_is_close():
    data = survey(350, seed=4)
    sparse = st.glmer(f"count ~ x + {NAME}", data, "poisson")
    exact = st.glmer("count ~ x + spatial(e, n, exact = TRUE)", data, "poisson")
    assert 0 < abs(sparse.llf - exact.llf) < 0.3
    assert (abs(sparse.params - exact.params) < 0.05 * exact.bse).all()


@pytest.mark.parametrize("options", ["", ", neighbours = 6", ", knots = 50, nu = 1.3"])
def test_exact_derivatives_equal_differences(data, options):
    term = spatial_term(st.lmer(f"y ~ spatial(e, n{options})", data))
    at, rng = term.starts(0.7)[1], np.random.default_rng(0)
    prior = term.prior(at)
    by = (
        rng.normal(size=np.shape(prior.loading) or term.size),
        rng.normal(size=len(prior.precision)),
    )
    assert term.gradient(at, *by) == pytest.approx(Term.gradient(term, at, *by), rel=1e-5)


def test_knots_give_the_fitted_rows_their_fitted_values(data):
    fit = st.lmer("y ~ x + spatial(e, n, knots = 50)", data)
    assert fit.predict(data).to_numpy() == pytest.approx(fit.predict().to_numpy())
    assert any("50 knots" in note for note in fit.summary().notes)


def test_prediction_intervals_do_not_count_what_the_knots_leave_out_twice():
    data = survey(1500, seed=6)
    fit = st.lmer("y ~ x + spatial(e, n, knots = 100) + (1 | g)", data.iloc[:500])
    found, new = fit.predict(data.iloc[500:], interval="prediction"), data.iloc[500:]
    assert 0.93 < new["y"].between(found["lower"], found["upper"]).mean() < 0.97


def test_order_units_and_origin_do_not_matter(data):
    formula = "y ~ x + spatial(e, n, knots = 80)"
    moved = data.assign(e=1000 * data["e"] + 5e5, n=1000 * data["n"] + 6e6).iloc[::-1]
    first, second = st.lmer(formula, data), st.lmer(formula, moved)
    assert second.llf == pytest.approx(first.llf, abs=1e-5)
    ratios = second.term_params[NAME] / first.term_params[NAME]
    assert ratios.tolist() == pytest.approx([1, 1000], rel=1e-3)


def test_degrees_are_kilometres_even_across_the_date_line(data):
    near = data.assign(lon=4 * data["e"], lat=60 + 2 * data["n"])
    across = near.assign(lon=(near["lon"] + 358) % 360 - 180)
    first, second = st.lmer("y ~ spatial(lon, lat)", near), st.lmer("y ~ spatial(lat, lon)", across)
    assert second.llf == pytest.approx(first.llf, abs=1e-6)
    term, others = spatial_term(first), np.arange(1, 150)
    true = distances(term.coordinates, 0 * others, others, "geodesic")
    assert term.distances()[0, 1:] == pytest.approx(true, rel=2e-4)


def test_sites_that_differ_by_rounding_are_one(data):
    twice = pd.concat([data, data.assign(e=data["e"] + 1e-15, y=data["y"] + data["g"] / 20)])
    assert spatial_term(st.lmer(f"y ~ {NAME}", twice)).size == 150


def test_exp_is_the_exponential_field(data, fit):
    old, new = data.iloc[:120].assign(one=1), data.iloc[120:].assign(one=1)
    same = st.lmer("y ~ x + exp(numFactor(e, n) + 0 | one)", old, REML=False)
    assert same.llf == pytest.approx(fit.llf, abs=1e-5)
    pd.testing.assert_frame_equal(*(f.predict(new, se=True) for f in (fit, same)), atol=1e-3)


def test_mat_estimates_the_smoothness():
    old = survey(150, seed=5).assign(one=1)
    fit = st.lmer(f"y ~ x + {NAME}", old, REML=False)
    free = st.lmer("y ~ x + mat(numFactor(e, n) + 0 | one)", old, REML=False)
    ((name, found),) = free.term_params.items()
    variance = covariance(free, old, old, found["nu"], name) + free.sigma**2 * np.eye(150)
    residuals = old["y"] - free.params.iloc[0] - free.params["x"] * old["x"]
    assert free.llf == pytest.approx(normal_llf(residuals, variance), abs=1e-4)
    assert free.llf > fit.llf


def test_noise_and_trends_end_at_a_maximum(data):
    for seed in range(2):
        noise = np.random.default_rng(seed).normal(size=150)
        assert st.lmer(f"y ~ {NAME}", data.assign(y=noise)).converged
    trend = st.lmer(f"y ~ {NAME}", data.assign(y=20 * data["e"] + noise))
    smooth = st.lmer("y ~ spatial(e, n, nu = 2.5)", data.assign(y=5 * data["e"] + noise))
    assert smooth.sigma == pytest.approx(noise.std(), rel=0.05)
    assert trend.converged and "far longer than the region" in str(trend.summary())


def test_the_variogram_is_the_literal_one_and_sees_a_missing_field(data, fit):
    plain = st.lmer("y ~ x + (1 | g)", data)
    table = plain.variogram(["e", "n"], bins=1, max_distance=0.06)
    gaps, r = cdist(*[data[["e", "n"]]] * 2), (plain.resid / plain.sigma).to_numpy()
    close = np.triu(gaps <= 0.06, 1)
    assert table["pairs"].tolist() == [close.sum()]
    assert table["semivariance"][0] == pytest.approx(
        (np.subtract.outer(r, r)[close] ** 2).mean() / 2
    )
    assert table["semivariance"][0] < table["lower"][0]
    pd.testing.assert_frame_equal(
        table, plain.variogram(data[["e", "n"]], bins=1, max_distance=0.06)
    )
    left = fit.variogram()
    assert (left["semivariance"] > 0.8 * left["lower"]).all()


def test_effects_maps_and_storage(data, fit):
    effects = fit.predict_term(newdata=data)
    without = fit.predict(data, group_effects=False)
    assert effects["estimate"].to_numpy() == pytest.approx((fit.predict(data) - without).to_numpy())
    assert len(fit.predict_term()) == 120
    assert np.ptp(fit.plot_map().collections[0].get_array().compressed()) > 1
    assert fit.plot_map(se=True).collections[0].get_array().min() > 0
    assert fit.plot_variogram().get_xlabel() == "Distance"
    again = pickle.loads(pickle.dumps(fit))
    pd.testing.assert_frame_equal(again.predict(data, se=True), fit.predict(data, se=True))
    assert NAME in str(again.remove_data().summary())


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("spatial(e, n, nu = 0)", "greater than 0"),
        ("spatial(e, n, k = 5)", "has the argument 'k'"),
        ("spatial(e, n, exact = TRUE, knots = 9)", "takes no knots"),
        ("spatial(e, factor(g))", "needs numbers"),
        ("spatial(round(e), round(e))", "at least 3 distinct sites"),
        ("spatial(e, I(1000 * n), metric = 'geodesic')", "not degrees"),
    ],
)
def test_bad_calls_are_explained(data, term, message):
    with pytest.raises(st.InputError, match=message):
        st.lmer(f"y ~ {term}", data)

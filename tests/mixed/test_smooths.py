"""s(), against penalised least squares, SciPy's splines and mgcv's published results."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.interpolate import CubicSpline, RBFInterpolator

import statera as st
from r_compare.trials.mixed_structured import CORPUS, corpus_entries, corpus_inputs, fit_natively
from statera.mixed.smooths import bases, significance


@pytest.fixture(scope="module")
def data():
    rng, n = np.random.default_rng(0), 200
    d = pd.DataFrame(rng.random((n, 2)), columns=["x", "z"])
    d = d.assign(
        f=rng.choice(list("abc"), n), g=np.arange(n) % 10, truth=np.sin(2 * np.pi * d["x"])
    )
    return d.assign(y=d["truth"] + rng.normal(0, 0.4, 10)[d["g"]] + rng.normal(0, 0.3, n))


@pytest.fixture(scope="module")
def fit(data):
    return st.lmer("y ~ f + s(x) + s(z, bs = 'cr') + (1 | g)", data)


@pytest.mark.parametrize("cyclic", [False, True])
def test_cubic_bases_are_splines_whose_penalty_is_their_curvature(cyclic):
    knots = np.array([0, 0.5, 1.7, 2, 3.5, 4])
    parts, x = bases.cubic(knots, cyclic), np.linspace(0, 4, 4001)
    u = np.random.default_rng(1).normal(size=(parts.rough.shape[1], 1))
    values = parts.basis.times(knots[:, None], parts.rough @ u)
    spline = CubicSpline(knots, values, bc_type="periodic" if cyclic else "natural")
    assert parts.basis.times(x[:, None], parts.rough @ u) == pytest.approx(spline(x), abs=1e-10)
    assert np.mean(spline((x[1:] + x[:-1]) / 2, 2) ** 2) * 4 == pytest.approx(
        np.sum(u**2), rel=1e-4
    )
    beyond = spline(1.0) if cyclic else spline(4.0) + spline(4.0, 1)
    assert parts.basis.times(np.array([[5.0]]), parts.rough @ u)[0] == pytest.approx(beyond)


def test_a_full_thin_plate_basis_is_the_thin_plate_spline():
    rng = np.random.default_rng(2)
    x, y, new = rng.random((25, 2)), rng.normal(size=25), rng.random((9, 2))
    basis = bases.thin_plate(x, x, 25, 2).basis
    coefficients = np.linalg.solve(basis.times(x, np.eye(25)), y[:, None])
    assert basis.times(new, coefficients)[:, 0] == pytest.approx(RBFInterpolator(x, y)(new))


def test_the_leading_eigenvectors_of_a_grid_come_with_their_repeats():
    grid = np.indices((18, 18)).reshape(2, -1).T / 18
    matrix = bases._radial(grid, grid, 2)
    every = np.linalg.eigvalsh(matrix)
    found = bases._leading_eigenpairs(matrix.dot, 324, 30)[0]
    assert np.abs(found) == pytest.approx(np.sort(np.abs(every))[::-1][:30], rel=1e-9)


@pytest.mark.parametrize(
    "name", ["mcycle-s", "co2-hgam", "columbus-mrf", "scotlip-icar", "brain-gamma-2d"]
)
def test_mgcv_s_results(name):
    entry, (formula, options) = corpus_entries()[name], CORPUS[name]
    data, structure = corpus_inputs(entry)
    fit, r = fit_natively(formula, data, options, structure), entry["reference"]
    found = fit.predict(se=True).iloc[np.array(r["rows1"]) - 1]
    assert fit.llf == pytest.approx(-r["criterion"], abs=1e-3)
    assert fit.smooths["edf"].to_dict() == pytest.approx(r["edf"], rel=0.02)
    assert (np.abs(found["fit"] - r["link_at_rows"]) < 0.01 * found["se"]).all()
    assert fit.smooths["pvalue"].tolist() == pytest.approx(np.ravel(r["smooth_p"]), abs=1e-5)


def test_edf_is_the_trace_of_the_smoother(data):
    fit = st.lmer("y ~ s(x, k = 8)", data)
    rows = fit.record().model.matrices
    columns = np.hstack([rows.x, rows.terms[0].z])
    ratio = (fit.sigma / fit.term_params["s(x)"]["sd"]) ** 2
    inverse = np.linalg.inv(columns.T @ columns + np.diag([0, 0, *[ratio] * 6]))
    smoother = columns @ inverse @ columns.T
    found = fit.predict(se=True)
    assert fit.reml and fit.smooths["edf"].item() == pytest.approx(smoother.trace() - 1)
    assert found["fit"].to_numpy() == pytest.approx(smoother @ data["y"].to_numpy())
    assert found["se"].to_numpy() == pytest.approx(fit.sigma * np.sqrt(smoother.diagonal()))
    band = fit.predict_term(newdata=data)
    assert band["estimate"].to_numpy() == pytest.approx(found["fit"] - fit.params["(Intercept)"])
    assert band["se"].to_numpy() == pytest.approx(found["se"])


def test_the_table_tells_a_curve_from_nothing(fit):
    assert fit.smooths["pvalue"]["s(x)"] < 1e-10 < 0.01 < fit.smooths["pvalue"]["s(z)"]
    assert fit.smooths["max_edf"].tolist() == [9, 9]
    assert "s(x)Fx1" in fit.params and "s(x)Fx1" not in str(fit.summary())


def test_a_whole_number_of_degrees_gives_the_f_test():
    found = significance.truncated_wald(
        np.array([3.0, 1, 2]), np.eye(3), np.diag([9.0, 4, 1]), 2, 12
    )
    assert found.statistic == pytest.approx(10)
    assert found.pvalue == pytest.approx(stats.f.sf(5, 2, 12), rel=1e-4)


def test_a_random_smooth_is_a_random_effect(data):
    data = data.assign(g=data["g"].astype("category"))
    smooth = st.lmer("y ~ s(x) + s(g, bs = 're') + s(g, z, bs = 're')", data)
    bars = st.lmer("y ~ s(x) + (z || g)", data)
    assert smooth.llf == pytest.approx(bars.llf, abs=1e-5)
    assert 8 < smooth.smooths["edf"]["s(g)"] < 9 and smooth.smooths["pvalue"]["s(g)"] < 1e-6


def test_by_gives_each_level_or_slope_its_curve(data):
    data = data.assign(w=data["y"] - data["truth"] * (data["f"] != "b"))
    fit = st.lmer("w ~ f + s(x, by = f) + (1 | g)", data)
    assert (fit.smooths["pvalue"] < 1e-4).to_dict() == {"s(x):fa": 0, "s(x):fb": 1, "s(x):fc": 0}
    with pytest.raises(st.InputError, match="has not seen"):
        fit.predict(data.assign(f="d"))
    slope = st.lmer("y ~ s(z, by = truth) + (1 | g)", data)
    assert slope.predict_term()["estimate"].to_numpy() == pytest.approx(np.ones(200), abs=0.2)


def test_a_cycle_repeats_with_the_period_given(data):
    fit = st.lmer("y ~ s(x, bs = 'cc', knots = c(0, 1))", data)
    assert np.ptp(fit.predict({"x": [-0.7, 0.3, 5.3]})) < 1e-10


def test_units_do_not_matter_and_the_default_size_yields_to_the_data(data, fit):
    moved = data.assign(x=1e6 * data["x"] + 1e9, z=data["z"] / 1e6)
    again = st.lmer(fit.formula, moved)
    pd.testing.assert_frame_equal(again.smooths, fit.smooths, rtol=1e-3)
    assert st.lmer("y ~ s(round(5 * x))", data).smooths["max_edf"].item() == 5


def test_too_small_a_basis_is_pointed_out(data):
    wiggly = data.assign(y=data["y"] / 3 + np.sin(25 * data["x"]))
    assert "larger k" in str(st.lmer("y ~ s(x)", wiggly).summary())
    assert "larger k" not in str(st.lmer("y ~ s(x, k = 40)", wiggly).summary())


def test_smooths_stay_in_the_population_mean(data, fit):
    new = data.iloc[:2].assign(x=[0.25, 0.75], z=0.5, f="a")
    assert -fit.predict(new, group_effects=False).diff().iloc[1] == pytest.approx(2, abs=0.3)
    assert np.corrcoef(fit.simulate(30, seed=0).mean(axis=1), data["truth"])[0, 1] > 0.95


def test_plots_and_storage(data, fit):
    assert fit.plot_smooth().get_ylabel().startswith("s(x)")
    assert fit.plot_smooth(term="s(z)").get_xlabel() == "z"
    assert st.lmer("y ~ s(x, z)", data).plot_smooth().get_ylabel() == "z"
    again = pickle.loads(pickle.dumps(fit))
    pd.testing.assert_series_equal(again.predict(data), fit.predict(data))
    bare = pickle.loads(pickle.dumps(again.remove_data()))
    pd.testing.assert_frame_equal(bare.smooths, fit.smooths)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("s(x, bs = 'ps')", "must be one of"),
        ("s(x, k = 2)", "at least 3"),
        ("s(x, k = 4.5)", "whole number"),
        ("s(g, k = 20)", "Set k = 10 or less"),
        ("s(round(x))", "linear term"),
        ("s(x, f)", "by = f"),
        ("s(x, z, bs = 'cr')", "one variable"),
        ("s(x, I(2 * x))", "collinear"),
        ("s(x, fx = TRUE)", "has the argument 'fx'"),
        ("s(g, bs = 're')", "needs a factor"),
        ("s(x, bs = 'cc', knots = c(1, 0))", "increasing"),
    ],
)
def test_bad_calls_are_explained(data, term, message):
    with pytest.raises(st.InputError, match=message):
        st.lmer(f"y ~ {term}", data)

import json
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as some
from scipy import integrate, optimize, stats

import statera as st
from r_compare.cases.tail import CRYPTO_FORMULA, crypto
from r_compare.data import external_path
from statera.mixed.engine.problem import Problem
from statera.tail import simulate_tail
from tests.mixed import twins

FORMULA = "y ~ x + (1 | group)"
SIGMA = [[0.3, 0.1], [0.1, 0.2]]


def test_crypto_case_equals_the_reference():
    reference = json.loads(external_path("../reference/crypto-tail.json").read_text())
    with pytest.warns(st.DataWarning, match="misses the most extreme"):  # as a plain power law does
        fit = st.tail_regression(CRYPTO_FORMULA, crypto(), quantile=0.9, cluster="date")
    assert (fit.nobs, len(fit.groups)) == (reference["exceedances"], reference["groups"])
    assert list(fit.params.index) == list(reference["params"])
    np.testing.assert_allclose(fit.params, list(reference["params"].values()), rtol=0, atol=1e-4)
    assert fit.cov_re["coin"].iloc[0, 0] == pytest.approx(reference["variance"], abs=1e-5)
    assert fit.llf == pytest.approx(reference["llf"], abs=0.01)


def eq_10(data, intercept, slope, variance):
    """The paper's log-likelihood, by scipy's adaptive integration."""
    total = 0.0
    for _, rows in data.groupby("group"):
        z, eta = np.log(rows["y"].to_numpy()), intercept + slope * rows["x"].to_numpy()

        def integrand(u, z=z, eta=eta):
            return np.exp(-(eta + u + z * np.exp(-eta - u)).sum() - u * u / (2 * variance))

        total += np.log(
            integrate.quad(integrand, -8, 8, epsabs=0, epsrel=1e-12)[0]
            / np.sqrt(2 * np.pi * variance)
        )
    return total


def test_estimates_errors_and_modes_follow_from_direct_integration():
    data = simulate_tail(8, 6, variance=0.6, seed=1)
    fit = st.tail_regression(FORMULA, data, threshold=1)
    at = np.array([*fit.params, fit.cov_re["group"].iloc[0, 0]])
    assert fit.llf == pytest.approx(eq_10(data, *at), abs=1e-5)

    def gradient(point):
        return twins.numerical_gradient(lambda each: eq_10(data, *each), point, 1e-3)

    covariance = np.linalg.inv(-twins.numerical_gradient(gradient, at, 1e-3))
    assert np.abs(covariance @ gradient(at)).max() < 1e-4
    errors = [*fit.bse, fit.cov_re_errors["group"].iloc[0, 0]]
    np.testing.assert_allclose(errors, np.sqrt(covariance.diagonal()), rtol=1e-3)

    rows = data[data["group"] == 3]
    ratio = (np.log(rows["y"]) * np.exp(-at[0] - at[1] * rows["x"])).sum()
    mode = optimize.brentq(lambda u: ratio * np.exp(-u) - len(rows) - u / at[2], -5, 5)
    assert fit.random_effects["group"].loc[3].item() == pytest.approx(mode, abs=1e-8)
    assert fit.random_effects_sd["group"].loc[3].item() == pytest.approx(
        (ratio * np.exp(-mode) + 1 / at[2]) ** -0.5
    )


@pytest.mark.parametrize(
    ("effects", "size", "variance", "many", "grid"),
    [("1", 2, 2.0, 150, 801), ("x", 5, SIGMA, 45, 101), ("x + I(x^2)", 8, SIGMA, 21, 41)],
)
def test_default_quadrature_is_accurate_for_up_to_three_effects(
    effects, size, variance, many, grid
):
    data = simulate_tail(25, size, variance=variance, intercept=-1.5, covariate="uniform", seed=2)
    formula = f"y ~ x + ({effects} | group)"
    fit, fine = (st.tail_regression(formula, data, threshold=1, nAGQ=n) for n in (None, many))
    np.testing.assert_allclose(fit.params, fine.params, rtol=0, atol=1e-4)
    np.testing.assert_allclose(fit.cov_re["group"], fine.cov_re["group"], rtol=0, atol=1e-4)
    problem = Problem(fit._model.response, fit._model.matrices)
    point = problem.to_point(fit._estimate.beta, fit._estimate.loadings, 1.0)
    assert fit.llf == pytest.approx(twins.on_a_grid(problem, point, grid), abs=1e-3)


def test_a_zero_variance_is_an_ordinary_result():
    data = simulate_tail(30, 20, variance=0, seed=3)
    fit = st.tail_regression(FORMULA, data, threshold=1)
    plain = sm.GLM(
        np.log(data["y"]), sm.add_constant(data["x"]), sm.families.Gamma(sm.families.links.Log())
    )
    assert fit.singular and fit.converged and fit.cov_re["group"].iloc[0, 0] == 0
    np.testing.assert_allclose(fit.params, plain.fit(tol=1e-13).params, atol=1e-6)
    assert (fit.random_effects["group"] == 0).all(axis=None) and fit.lr_test().pvalue == 1
    assert np.isfinite(fit.tail_index()).all(axis=None)


def test_boundary_test_halves_the_chi_square_tail():
    data = simulate_tail(20, 10, variance=0.1, seed=5)
    fit, z = st.tail_regression("y ~ (1 | group)", data, threshold=1), np.log(data["y"])
    statistic = 2 * (fit.llf - stats.expon.logpdf(z, scale=z.mean()).sum())
    assert fit.lr_test()[:3] == pytest.approx((statistic, 1, stats.chi2.sf(statistic, 1) / 2))
    larger = st.tail_regression(FORMULA, data, threshold=1)
    assert larger.lr_test(fit).pvalue == pytest.approx(stats.chi2.sf(2 * (larger.llf - fit.llf), 1))


@pytest.mark.filterwarnings("ignore:The fitted tail misses")
def test_theorem_1_and_eq_13_literally():
    data = simulate_tail(12, 40, variance=SIGMA, seed=1).assign(v=lambda d: np.cos(3 * d["x"]))
    fit = st.tail_regression(
        "y ~ v + x + I(v^2) + (x | group)", data, threshold=1.3, cov_type="theorem"
    )
    sigma, total = fit.cov_re["group"].to_numpy(), 0
    for _, rows in data[data["y"] > 1.3].groupby("group"):
        a, b = np.c_[np.ones(len(rows)), rows["x"]], np.c_[rows["v"], rows["v"] ** 2]
        total += (b.T @ b - b.T @ a @ np.linalg.solve(a.T @ a, a.T @ b)) / len(rows)
    cov = fit.cov_params().to_numpy()
    np.testing.assert_allclose(cov[np.ix_([0, 2], [0, 2])], sigma / 12)
    np.testing.assert_allclose(cov[np.ix_([1, 3], [1, 3])], np.linalg.inv(total / 12) / fit.nobs)
    star = np.linalg.pinv(np.array([[1, 0, 0], [0, 1, 0], [0, 1, 0], [0, 0, 1]]))
    expected = np.sqrt(np.diag(2 * star @ np.kron(sigma, sigma) @ star.T) / 12)
    np.testing.assert_allclose(fit.cov_re_errors["group"].to_numpy()[np.triu_indices(2)], expected)
    np.testing.assert_allclose(
        fit.pvalues, 2 * stats.norm.sf(np.abs(fit.params) / np.sqrt(cov.diagonal()))
    )
    with pytest.raises(st.InputError, match="does not vary within groups"):
        st.tail_regression("y ~ sqrt(group) + (1 | group)", data, threshold=1, cov_type="theorem")


@given(
    seed=some.integers(0, 999),
    unit=some.sampled_from([1e-8, 1e9]),
    rule=some.sampled_from([{}, {"threshold": "discrepancy"}, {"top": 15}, {"quantile": 0.7}]),
)
def test_row_order_labels_units_and_side_do_not_matter(seed, unit, rule):
    data = simulate_tail(10, 60, distribution="burr", seed=seed)
    changed = data.sample(frac=1, random_state=seed).assign(
        y=lambda d: -unit * d["y"],
        x=lambda d: d["x"] * unit,
        group=lambda d: "g" + (9 - d["group"]).astype(str),
    )
    a = st.tail_regression(FORMULA, data, **rule)
    b = st.tail_regression(
        FORMULA, changed, tail="lower", **({"quantile": 0.3} if "quantile" in rule else rule)
    )
    assert b.llf == pytest.approx(a.llf, abs=1e-7)
    np.testing.assert_allclose(b.params * [1, unit], a.params, atol=1e-6)
    mirrored = -b.quantile(0.001)[::-1][["quantile", "upper", "lower"]] / unit
    np.testing.assert_allclose(mirrored, a.quantile(0.999), rtol=1e-3)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (FORMULA, {"threshold": 1e12}, "no exceedances"),
        (FORMULA, {"threshold": 0}, "must be positive"),
        (FORMULA, {"threshold": 2, "tail": "lower"}, "must be negative"),
        (FORMULA, {"quantile": 0.9, "tail": "lower"}, "quantile=0.1"),
        (FORMULA, {"threshold": "1,5"}, "threshold must be"),
        (
            FORMULA,
            {"threshold": {0: 1.0, 9: 1.0}},
            "Only in group: 1, 2, 3, 4. Only in threshold: 9",
        ),
        (FORMULA, {"quantile": 90}, "between 0 and 1"),
        (FORMULA, {"quantile": 0.9, "top": 5}, "only one"),
        (FORMULA, {"top": 10**30}, "too few rows"),
        (FORMULA, {"candidates": (10, 10**7)}, "the limit is"),
        (FORMULA, {"nAGQ": 0}, "at least 1"),
        ("y ~ x + (1 | one)", {"top": 9}, "one group"),
        ("y ~ infinite + (1 | group)", {"top": 9}, "'infinite' has 1 infinite"),
        ("infinite ~ x + (1 | group)", {"top": 9}, "'infinite' has 1 infinite"),
        ("y ~ x + (1 | grop)", {"top": 9}, "no column 'grop'. Did you mean 'group'"),
        ("text ~ x + (1 | group)", {"top": 9}, "text holds text, such as '1,5'"),
        ("y ~ text + (1 | group)", {"top": 9}, "text holds numbers as text, such as '1,5'"),
        ("y ~ gaps + (1 | group)", {"top": 9}, "Every row has a missing value"),
    ],
)
def test_bad_input_is_named(formula, options, message):
    data = simulate_tail(5, 40, seed=1).assign(
        one="a", infinite=2.0, text=["1,5", "2,5"] * 100, gaps=np.nan
    )
    data.loc[7, "infinite"] = np.inf
    with pytest.raises(st.InputError, match=message) as caught:
        st.tail_regression(formula, data, **options)
    assert isinstance(caught.value, ValueError) and isinstance(caught.value, st.StateraError)


def test_missing_rows_and_dependent_columns_are_reported():
    data = simulate_tail(8, 40, seed=1).eval("twice = 2 * x").assign(same=1)
    data.loc[:4, "y"], data.loc[5, "x"] = np.nan, np.nan
    before = data.copy()
    with pytest.warns(st.DataWarning, match="'twice', 'same'"):
        fit = st.tail_regression("y ~ x + twice + same + (1 | group)", data, quantile=0.5)
    pd.testing.assert_frame_equal(data, before)
    assert "Dropped 6 row(s)" in repr(fit) and "collinear" in repr(fit)
    pd.testing.assert_series_equal(
        fit.params, st.tail_regression(FORMULA, data[6:], quantile=0.5).params
    )


def test_a_group_without_exceedances_is_left_out_and_predicted_at_zero():
    data = simulate_tail(8, 40, seed=1)
    thresholds = pd.Series([-1, 1e9] + [1.0] * 6)[::-1]
    with pytest.warns(st.DataWarning) as caught:
        fit = st.tail_regression("y ~ (1 | group)", data, threshold=thresholds)
    assert "no positive threshold: 0" in str(caught[0].message) and "no exceedance: 1" in str(
        caught[1].message
    )
    half = stats.norm.ppf(0.975) * np.sqrt(fit.bse.item() ** 2 + fit.cov_re["group"].iloc[0, 0])
    expected = np.exp(fit.params.item() + np.array([0, -half, half]))
    np.testing.assert_allclose(fit.tail_index().loc[[0, 1]], [expected, expected])
    np.testing.assert_allclose(
        fit.tail_index({"group": [1, 77]}, allow_new_levels=True), [expected, expected]
    )
    with pytest.raises(st.InputError, match="has not seen the group.*77"):
        fit.tail_index({"group": [1, 77]})
    with pytest.warns(st.DataWarning, match="2 row"):
        assert list(fit.quantile(0.99)["quantile"].isna()) == [True] * 2 + [False] * 6


def test_quantiles_and_shortfall_match_the_pareto_law():
    data = simulate_tail(6, 20_000, intercept=-1.2, slope=0, variance=0.05, seed=1)
    fit, alpha = (
        st.tail_regression(FORMULA, data, quantile=0.9),
        1 / data.groupby("group")["tail_index"].first(),
    )
    quantile, shortfall = (
        fit.quantile(0.9999, alpha=0.001),
        fit.expected_shortfall(0.9999, alpha=0.001),
    )
    truth = stats.pareto.ppf(0.9999, alpha)
    assert (quantile["lower"] < truth).all() and (truth < quantile["upper"]).all()
    assert (quantile["upper"] < 1.6 * quantile["lower"]).all()
    assert (truth * alpha / (alpha - 1)).between(shortfall["lower"], shortfall["upper"]).all()
    gamma = np.exp(fit.params @ [1, 2] + fit.random_effects["group"].loc[4].item())
    row = pd.DataFrame({"x": [2.0, np.nan], "group": 4}, ["a", "b"])
    np.testing.assert_allclose(
        fit.quantile(0.999, row)["quantile"], [fit.thresholds[4] * 100**gamma, np.nan]
    )


def test_shortfall_is_infinite_from_an_index_of_one():
    fit = st.tail_regression(
        FORMULA, simulate_tail(2, 500, effects=[-0.5, 1.0], seed=1), threshold=1
    )
    with pytest.warns(st.DataWarning, match="1 or more for 1: the mean"):
        assert list(np.isinf(fit.expected_shortfall(0.99)["shortfall"])) == [False, True]


def test_stability_refits_and_plots_show_the_tables():
    data = simulate_tail(10, 300, seed=1)
    fit = st.tail_regression("y ~ (1 | group)", data, quantile=0.8)
    other, table = st.tail_regression(fit.formula, data, quantile=0.9), fit.stability([0.8, 0.9])
    assert table.loc[0.9, "tail_index"] == pytest.approx(np.exp(other.params.item()))
    np.testing.assert_allclose(
        fit.plot_stability().lines[0].get_ydata(), fit.stability()["tail_index"]
    )
    np.testing.assert_allclose(
        fit.plot_index().lines[0].get_xdata(), np.sort(fit.tail_index()["tail_index"])
    )
    assert len(fit.plot(only=3).lines[1].get_ydata()) == 60
    assert stats.kstest(fit.plot().lines[1].get_ydata(), "uniform").pvalue > 0.05


def test_a_pickled_fit_is_whole_and_independent_of_the_data():
    data = simulate_tail(6, 60, seed=1)
    fit = st.tail_regression("y ~ x + (x | group)", data, top=40)
    expected = fit.stability([0.3])
    data["y"] *= 2 + data["x"].abs()
    again = pickle.loads(pickle.dumps(fit))
    assert repr(again) == repr(fit)
    pd.testing.assert_frame_equal(again.stability([0.3]), expected)


@pytest.mark.parametrize(
    ("name", "survival"),
    [
        ("pareto", lambda y, g: y ** (-1 / g)),
        ("student", lambda y, g: stats.t.sf(y, 1 / g)),
        ("burr", lambda y, g: stats.burr12.sf(y, 1 / g, 1)),
        ("hall", lambda y, g: 1.5 * y ** (-1 / g) / (1 + 0.5 * y ** (-1 / g))),
    ],
)
def test_simulators_draw_from_their_laws(name, survival):
    data = simulate_tail(400, 20, distribution=name, covariate="uniform", seed=1)
    assert stats.kstest(survival(data["y"], data["tail_index"]), "uniform").pvalue > 0.01
    effects = (np.log(data["tail_index"]) - 0.2 * data["x"]).groupby(data["group"]).mean()
    assert stats.kstest(effects, stats.norm(-0.5, 0.2**0.5).cdf).pvalue > 0.01

"""Tables of tests, hypotheses, and comparisons of fits."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import statera as st
from statera.mixed import anova, lr_test
from tests.mixed.twins import grouped, omits_slope

DATA = grouped("gaussian", sd=1.0).assign(k=np.random.default_rng(5).choice(list("uvw"), 240))
ALWAYS_LEFT = {"seconds", "optimiser", "simulate", "bootstrap", "check_residuals", "update"}
IN_R = pytest.mark.live_r("lme4", "lmerTest", "pbkrtest", "emmeans", "car")


@IN_R
@pytest.mark.parametrize(
    ("formula", "family", "options"),
    [
        ("y ~ f * k + x * f + (x | g)", "gaussian", {"weights": "w", "contrasts": "sum"}),
        ("y ~ 0 + f + k + (0 + f || g)", "gaussian", {"REML": False, "offset": "w"}),
        ("log(y + 20) ~ f / ordered(k) + x + (1 | g)", "gaussian", {"ddf": "kenward-roger"}),
        ("y ~ f * k + poly(x, 2) + offset(log(w)) + (1 | g)", "poisson", {}),
    ],
)
def test_everything_after_the_fit_agrees_with_r(formula, family, options):
    data = grouped(family, n=120, sd=1.0).assign(k=DATA["k"][:120])
    data.loc[:3, "x"] = np.nan
    comparison = st.glmer(formula, data, family, **options).compare_r()
    comparison.raise_if_failed()
    assert set(comparison.not_checked) - {"solver", "monte_carlo"} == ALWAYS_LEFT | {
        "predict_term",
        "variogram",
    }


def test_type_3_ignores_the_coding_and_tests_the_marginal_means():
    fits = [st.lmer("y ~ f * k + (1 | g)", DATA, contrasts=c) for c in (None, "sum", "helmert")]
    for fit in fits:
        pd.testing.assert_frame_equal(fit.anova(), fits[0].anova(), rtol=1e-5)
        test = fit.emmeans("f").pairs().test()
        assert (test.df, test.statistic) == pytest.approx(tuple(fit.anova().iloc[0, [0, 2]]))


def test_types_1_and_2_are_the_sums_of_squares_where_groups_do_not_differ():
    data = DATA.assign(g=np.arange(240) % 2)
    data = pd.concat([data.assign(g=0), data.assign(g=1)])
    fit = st.lmer("y ~ f * k + (1 | g)", data)

    def squares(terms):
        x = pd.get_dummies(data[terms].agg("".join, axis=1) if terms == ["k", "f"] else data[terms])
        return ((data["y"] - x @ np.linalg.lstsq(x * 1.0, data["y"], rcond=None)[0]) ** 2).sum()

    total = ((data["y"] - data["y"].mean()) ** 2).sum()
    for kind, gain in ((1, total - squares(["f"])), ("II", squares(["k"]) - squares(["f", "k"]))):
        assert fit.anova(kind).loc["f", "F value"] == pytest.approx(gain / 2 / fit.sigma**2)


def test_an_empty_cell_costs_a_degree_of_freedom_and_its_means():
    with pytest.warns(st.DataWarning, match="collinear"):
        fit = st.lmer("y ~ f * k + (1 | g)", DATA.query("not (f == 'a' and k == 'v')"))
    assert list(fit.anova()["NumDF"]) == [2, 2, 3] and list(fit.drop1()["NumDF"]) == [3]
    means = fit.emmeans("f")
    assert list(means.table["estimate"].isna()) == [True, False, False] and "Blank" in repr(means)
    assert list(means.pairs().table["pvalue"].notna()) == [False, False, True]
    assert fit.emmeans("f", weights="cells").table.notna().all(axis=None)


@omits_slope
def test_a_hypothesis_may_be_spelt_in_any_way():
    fit = st.lmer("y ~ x + f + (1 | g)", DATA)
    joint = fit.anova().loc["f", "Pr(>F)"]
    for matrix in (["fB", "fc"], np.eye(4)[2:], np.eye(4)[[2, 3, 3]], {"fB": [1, 0], "fc": [0, 1]}):
        assert fit.test(matrix).pvalue == pytest.approx(joint)
    assert fit.test({"fB": 1, "fc": -1}).pvalue == pytest.approx(
        fit.emmeans("f").pairs("none").table.loc["B - c", "pvalue"]
    )
    assert fit.test("x", fit.conf_int().loc["x", "upper"]).pvalue == pytest.approx(0.05)
    for matrix, value, message in (
        ("fd", 0, "one of"),
        ([1, 0], 0, "rows of 4 numbers"),
        (np.eye(4)[[1, 1]], [0, 1], "contradict"),
        ("x", [0, 1], "each of the 1"),
    ):
        with pytest.raises(st.InputError, match=message):
            fit.test(matrix, value)


@omits_slope
def test_drop1_keeps_the_rows_and_respects_marginality():
    data = grouped().assign(w=lambda d: d["w"].mask(d.index < 30)).set_axis(["same"] * 240)
    fit = st.glmer("y ~ x * f + w + (1 | g)", data, "poisson")
    without, table = st.glmer("y ~ x * f + (1 | g)", data[30:], "poisson"), fit.drop1()
    assert list(table.index) == ["w", "x:f"]
    assert table.loc["w", "LRT"] == pytest.approx(2 * (fit.llf - without.llf), abs=1e-6)


def test_the_bootstrap_test_is_near_the_exact_one_where_chi_square_is_not():
    rng, g = np.random.default_rng(1), np.repeat(np.arange(6), 5)
    data = {"y": 2 * rng.normal(size=6)[g] + 4 * (g % 2) + rng.normal(size=30), "t": g % 2, "g": g}
    fit = st.lmer("y ~ t + (1 | g)", data)
    test = lr_test(fit, fit.update(". ~ . - t"), method="bootstrap", n_boot=199, seed=1)
    exact = fit.pvalues["t"]
    assert abs(test.pvalue - exact) < 2.5 * np.sqrt(exact * (1 - exact) / 199)
    assert test.naive_pvalue < 0.6 * exact and "bootstrap, 199 draws" in repr(test)
    draws = [fit.drop1("bootstrap", n_boot=19, seed=2).loc["t", "Pr(boot)"] for _ in range(2)]
    assert draws[0] == draws[1] and round(20 * draws[0], 9) % 1 == 0


def test_nesting_does_not_depend_on_coding_or_names():
    shift = np.random.default_rng(0).normal(size=(20, 3))[DATA["g"], DATA["f"].factorize()[0]]
    data = DATA.assign(y=DATA["y"] + shift, same=-DATA["g"])
    terms = ["(1 | g)", "(0 + f | g)", "(f | same)", "(1 | g / f)", "(0 + f || g)", "(1 | h)"]
    one, cells, usual, nested, diagonal, other = (st.lmer(f"y ~ f + {x}", data) for x in terms)
    assert lr_test(one, cells).statistic == pytest.approx(lr_test(one, usual).statistic, abs=1e-4)
    assert lr_test(nested, cells).reference == "chi2(4)"
    assert list(anova(one, nested, cells)["df"][1:]) == [1, 4]
    for small, large in ((one, diagonal), (other, cells), (nested, diagonal)):
        with pytest.raises(st.InputError, match="not a special case"):
            lr_test(small, large)


def test_further_formulas_are_tested_too():
    data = grouped("negative_binomial")
    plain = st.glmer("y ~ x + (1 | g)", data, "nbinom2")
    zeros, spread = plain.update(ziformula="~ 1"), plain.update(dispformula="~ f")
    assert lr_test(plain, zeros).reference == "0.5 chi2(0) + 0.5 chi2(1)"
    test = lr_test(plain, spread)
    assert test.pvalue == pytest.approx(stats.chi2.sf(2 * (spread.llf - plain.llf), 2))
    with pytest.raises(st.InputError, match="not a special case"):
        lr_test(zeros, spread)


def test_a_factor_that_is_both_fixed_and_random_is_unidentified():
    with pytest.warns(st.DataWarning, match=r"\(Intercept\) in f is not identified"):
        fit = st.lmer("y ~ f + (1 | f) + (1 | g)", DATA)
    table = fit.variance_components().set_index("group")["vcov"]
    assert list(table.isna()) == [False, True, False] and table["Residual"] == pytest.approx(
        fit.sigma**2
    )
    assert "Singular" not in repr(fit) and np.isnan(fit.icc())
    pd.testing.assert_frame_equal(
        fit.coef_table(), st.lmer("y ~ f + (1 | g)", DATA).coef_table(), rtol=1e-3
    )

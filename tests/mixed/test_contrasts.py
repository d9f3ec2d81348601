"""Families of contrasts, letters, joint tests, and tables of likelihood-ratio tests."""

import itertools

import numpy as np
import pytest
from scipy import stats

import statera as st
from statera.mixed.inference.multiplicity import adjusted
from statera.mixed.means.contrasts import letter_display, named_contrasts
from tests.mixed.twins import grouped, omits_slope

pytestmark = omits_slope
DATA = grouped("gaussian").assign(arm=np.arange(240) // 7 % 2)
FIT = st.lmer("y ~ f * factor(h) + arm * x + (1 | g)", DATA)


def test_polynomials_are_those_of_the_printed_tables():
    names, weights = named_contrasts("poly", list("abcde"), 0, "-")
    assert names == ["linear", "quadratic", "cubic", "quartic"]
    expected = [[-2, -1, 0, 1, 2], [2, -1, -2, -1, 2], [-1, 2, 0, -2, 1], [1, -4, 6, -4, 1]]
    np.testing.assert_array_equal(weights, expected)


@pytest.mark.parametrize(
    ("count", "df", "published"), [(2, 10, 2.57), (5, 20, 2.73), (9, np.inf, 2.69)]
)
def test_dunnetts_critical_values(count, df, published):
    root = np.linalg.cholesky((np.eye(count) + 1) / 2)
    pvalues, critical = adjusted(
        "mvt", np.full(count, published), np.full(count, df), 0.05, 0, root
    )
    assert critical == pytest.approx(published, abs=0.006)
    assert pvalues == pytest.approx(0.05, abs=8e-4)


def test_the_multivariate_t_is_sidaks_for_independent_tests_even_far_out():
    statistic, df = np.array([0.5, 1, 2, 3, 5, 8.0]), np.full(6, np.inf)
    found = adjusted("mvt", statistic, df, 0.05, 0, np.eye(6))[0]
    np.testing.assert_allclose(found, adjusted("sidak", statistic, df, 0.05, 0)[0], rtol=5e-3)


def test_an_interaction_contrast_is_a_difference_of_differences():
    means = FIT.emmeans(["f", "h"])
    cell = means.table["estimate"]
    found = means.contrast(interaction=["pairwise", {"ends": {0: -1, 4: 1}}]).table
    expected = cell["a", 4] - cell["a", 0] - (cell["c", 4] - cell["c", 0])
    assert found.loc[("a - c", "ends"), "estimate"] == pytest.approx(expected)
    joint = means.contrast(interaction="consec").joint_tests()
    assert joint["F value"].item() == pytest.approx(FIT.anova().loc["f:factor(h)", "F value"])


def test_joint_tests_by_group_are_the_tests_of_simple_effects():
    table = FIT.joint_tests(by="h")
    alone = FIT.emmeans("f", at={"h": 3}).pairs().test()
    assert table.loc[(3, "f"), "F value"] == pytest.approx(alone.statistic)
    assert table.loc[(3, "f"), "NumDF"] == 2
    slope = FIT.emtrends(var="x").table
    assert table.loc[(0, "x"), "F value"] == pytest.approx(
        (slope["estimate"] / slope["se"]).item() ** 2
    )
    assert FIT.emmeans("f", by="h").joint_tests().loc[3].equals(table.loc[(3, "f")].rename(3))


def test_a_joint_test_covers_what_an_empty_cell_leaves():
    with pytest.warns(st.DataWarning, match="collinear"):
        fit = st.lmer("y ~ f * factor(h) + (1 | g)", DATA.query("not (f == 'a' and h == 0)"))
    found, expected = fit.joint_tests().loc["f:h"], fit.anova().loc["f:factor(h)"]
    assert found["NumDF"] == 7 and found["F value"] == pytest.approx(expected["F value"])


@pytest.mark.parametrize("seed", range(5))
def test_means_share_a_letter_exactly_if_they_do_not_differ(seed):
    upper = np.triu(np.random.default_rng(seed).random((9, 9)) < 0.4, 1)
    letters = letter_display(upper | upper.T)
    for a, b in itertools.combinations(range(9), 2):
        assert bool(set(letters[a]) & set(letters[b])) != upper[a, b]


def test_letters_follow_the_sorted_means():
    data = DATA.assign(y=DATA["y"] + 3 * (DATA["f"] == "B"))
    table = st.lmer("y ~ f + arm + (1 | g)", data).emmeans("f", by="arm").letters()
    assert table["letters"].tolist() == ["a", "a", "b"] * 2 and table.index[2] == (0, "B")


@pytest.mark.parametrize("rest", ["", "+ x", "* factor(h)"])
def test_type_3_is_the_same_when_a_factor_stands_for_the_intercept(rest):
    data = DATA.assign(y=DATA["y"] + 10)
    tables = [st.lmer(f"y ~ {first} + f {rest} + (1 | g)", data).anova() for first in "10"]
    np.testing.assert_allclose(*tables, rtol=1e-4)


def test_likelihood_ratio_tables_equal_refits_without_the_columns():
    data = grouped().assign(a=np.arange(240) // 7 % 2 * 2 - 1, b=np.arange(240) // 11 % 2 * 2 - 1)

    def llf(terms):
        return st.glmer(f"y ~ {terms} + (1 | g)", data, "poisson").llf

    fit = st.glmer("y ~ factor(a) * factor(b) + (1 | g)", data, "poisson")
    gains = {3: fit.llf - llf("b + I(a * b)"), 2: llf("a + b") - llf("b"), 1: llf("a") - llf("1")}
    for kind, gain in gains.items():
        statistic, df, pvalue = fit.anova(kind, method="lrt").iloc[0]
        assert statistic == pytest.approx(2 * gain, abs=1e-5) and df == 1
        assert pvalue == pytest.approx(stats.chi2.sf(statistic, 1))
    drawn = fit.anova(method="bootstrap", n_boot=19, n_jobs=1)
    assert drawn["LRT"].equals(fit.anova(method="lrt")["LRT"]) and (drawn["Pr(boot)"] >= 0.05).all()


@pytest.mark.live_r("lme4", "lmerTest", "emmeans")
@pytest.mark.parametrize(
    "formula", ["y ~ f * factor(h) + x + (1 | g)", "y ~ 0 + f + arm + (1 | g)"]
)
def test_contrasts_agree_with_emmeans(formula):
    comparison = st.lmer(formula, DATA).compare_r()
    comparison.raise_if_failed()
    names = " ".join(comparison.table["quantity"])
    assert all(x in names for x in ("Dunnett", "polynomial", "joint tests", "type 3"))

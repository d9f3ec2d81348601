"""Thresholds, the comparators and their cross-validation, against plain versions."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as some
from scipy import stats

import statera as st
from statera.tail import direct_estimates, fixed_effects, hill, simulate_tail
from statera.tail.comparators.cross_validation import score_fold

FORMULA = "y ~ x + (1 | group)"


def exponential_glm(z, x):
    family = sm.families.Gamma(sm.families.links.Log())
    start = np.linalg.lstsq(x, np.log(z) + np.euler_gamma, rcond=None)[0]
    return sm.GLM(z, x, family).fit(start, scale=1.0, tol=1e-14, maxiter=2000)


def discrepancy(z, index):
    u = np.exp(-np.asarray(z / index))
    return np.mean((u - stats.rankdata(u.round(12)) / len(u)) ** 2)


def literal_choice(y, index_of, last):
    candidates = [t for t in np.unique(np.sort(y)[-last:])[::-1] if (y > t).sum() >= 9]
    excesses = [np.log(y[y > t] / t) for t in candidates]
    return candidates[np.argmin([discrepancy(z, index_of(z)) for z in excesses])]


@given(
    seed=some.integers(0, 999),
    share=some.sampled_from([0.25, 0.5, 0.57, 0.8]),
    digits=some.sampled_from([1, 9]),
)
def test_quantile_and_top_thresholds(seed, share, digits):
    data = simulate_tail(5, 150, seed=seed).round(digits).sample(frac=0.7, random_state=seed)
    groups, fit = data.groupby("group")["y"], st.tail_regression(FORMULA, data, quantile=share)
    np.testing.assert_allclose(fit.thresholds, groups.quantile(share), rtol=1e-12)
    assert fit.nobs == (data["y"] > fit.thresholds[data["group"]].to_numpy()).sum()
    top = st.tail_regression(FORMULA, data, top=20)
    np.testing.assert_array_equal(top.thresholds, groups.apply(lambda y: y.nlargest(21).iloc[-1]))


@given(seed=some.integers(0, 999), digits=some.sampled_from([1, 9]))
def test_discrepancy_choice_without_covariates_and_with_ties(seed, digits):
    data = simulate_tail(3, 200, distribution="burr", seed=seed).round(digits)
    expected = data.groupby("group")["y"].apply(lambda y: literal_choice(y.values, np.mean, 100))
    fit = st.tail_regression("y ~ (1 | group)", data, threshold="discrepancy")
    np.testing.assert_array_equal(fit.thresholds, expected)


def test_discrepancy_choice_fits_each_groups_own_slope():
    data = simulate_tail(3, 200, distribution="student", seed=4)

    def index_of(z):
        return exponential_glm(z, sm.add_constant(data["x"][z.index])).fittedvalues

    expected = data.groupby("group")["y"].apply(lambda y: literal_choice(y, index_of, 30))
    fit = st.tail_regression(FORMULA, data, threshold="auto", candidates=(10, 30))
    np.testing.assert_array_equal(fit.thresholds, expected)


def test_choice_is_the_same_for_any_n_jobs_and_skips_small_groups():
    data = simulate_tail(150, 40, seed=1)[35:]
    with pytest.warns(st.DataWarning, match="too few distinct positive values\\): 0"):
        serial, parallel = (
            st.tail_regression(FORMULA, data, threshold="discrepancy", n_jobs=n) for n in (1, 2)
        )
    pd.testing.assert_series_equal(serial.thresholds, parallel.thresholds, check_exact=True)


def test_direct_estimates_are_each_groups_glm_and_hill():
    data = simulate_tail(4, 80, seed=1)
    fit = direct_estimates(FORMULA, data, threshold=1.2)
    for group, rows in data[data["y"] > 1.2].groupby("group"):
        glm = exponential_glm(np.log(rows["y"] / 1.2), sm.add_constant(rows["x"]))
        np.testing.assert_allclose(fit.coefficients.loc[group], glm.params, atol=1e-6)
        np.testing.assert_allclose(fit.std_errors.loc[group], glm.bse, rtol=1e-6)
        at_mean = glm.get_prediction([1, rows["x"].mean()]).summary_frame()
        np.testing.assert_allclose(
            fit.tail_index().loc[group], at_mean.iloc[0, [0, 2, 3]], rtol=1e-5
        )
    logs = np.log(np.sort(data["y"])[::-1])
    assert hill(data["y"], top=50)["tail_index"] == pytest.approx(logs[:50].mean() - logs[50])


def test_fixed_effects_are_a_glm_with_group_dummies():
    data = simulate_tail(5, 40, seed=1)
    with pytest.warns(st.DataWarning, match="'sqrt\\(group\\)' cannot be estimated"):
        fit = fixed_effects("y ~ sqrt(group) + x + (1 | group)", data, threshold=1)
    x = np.c_[np.eye(5)[data["group"]], data["x"]]
    glm = exponential_glm(np.log(data["y"]).to_numpy(), x)
    for ours, theirs in ((fit.coefficients, glm.params), (fit.std_errors, glm.bse)):
        np.testing.assert_allclose([*ours["(Intercept)"], ours["x"][0]], theirs, atol=1e-6)
    assert fit.llf == pytest.approx(glm.llf) and fit.aic == pytest.approx(12 - 2 * glm.llf)
    at_means = glm.get_prediction(x.reshape(5, 40, 6).mean(axis=1)).summary_frame()
    np.testing.assert_allclose(fit.tail_index(), at_means.iloc[:, [0, 2, 3]], rtol=1e-5)
    assert "fixed effects" in repr(fit) and len(fit.plot().lines[0].get_xdata()) == 5


def test_a_fold_scores_the_public_fits_on_the_other_half():
    data = simulate_tail(6, 120, seed=1)
    chosen = st.tail_regression(FORMULA, data, quantile=0.6).record().selection
    scores, train, test = (
        score_fold(chosen.sample, chosen.rule, 11, np.arange(0, 720, 2)),
        data[::2],
        data[1::2],
    )
    mixed = st.tail_regression(FORMULA, train, quantile=0.6, nAGQ=11)
    for group, threshold in mixed.thresholds.items():
        rows = test[(test["group"] == group) & (test["y"] > threshold)]
        indices = [mixed.tail_index(rows)["tail_index"]]
        for method in (fixed_effects, direct_estimates):
            intercept, slope = method(FORMULA, train, quantile=0.6).coefficients.loc[group]
            indices.append(np.exp(intercept + slope * rows["x"]))
        expected = [discrepancy(np.log(rows["y"] / threshold), index) for index in indices]
        np.testing.assert_allclose(scores[group], expected, rtol=1e-6)


def test_pooling_wins_the_cross_validation_for_any_n_jobs_and_row_order():
    data = simulate_tail(40, 60, variance=0.05, seed=1)
    found = st.tail_regression(FORMULA, data, top=20).cross_validate(4, seed=1)
    assert list(found.discrepancy.mean().sort_values().index) == ["mixed", "fixed", "direct"]
    again = st.tail_regression(FORMULA, data[::-1], top=20).cross_validate(4, seed=1, n_jobs=2)
    pd.testing.assert_frame_equal(found.discrepancy, again.discrepancy, check_exact=True)
    assert "mixed is better in" in repr(found) and len(found.plot().lines) == 3

"""What a fit reports, and what it does with awkward data."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as some
from scipy import stats

import statera as st
from statera.mixed import anova, lmer, lr_test
from statera.mixed.families.family import KERNEL_CODES
from tests.mixed import twins
from tests.mixed.twins import grouped, omits_slope

SLOPES = "y ~ x + f + (x | g) + (1 | h)"


@pytest.mark.parametrize(("family", "link"), KERNEL_CODES)
@given(seed=some.integers(0, 10**6), sd=some.sampled_from([0.0, 0.2, 0.7]))
def test_every_family_converges_and_beats_its_submodel(family, link, seed, sd):
    data = grouped(family, link, n=120, groups=8, seed=seed, sd=sd)
    options = {"link": link, "weights": "size" if family == "binomial" else None, "REML": False}
    large = st.glmer("y ~ x + (x | g) + (1 | h)", data, family, **options)
    small = st.glmer("y ~ x + (1 | g)", data, family, **options)
    assert large.converged and np.isfinite(large.bse).all()
    assert large.llf >= small.llf - 1e-6


@pytest.mark.parametrize("family", ["poisson", "gaussian", "gamma"])
@given(
    seed=some.integers(0, 999),
    unit=some.sampled_from([1e-6, 1e7]),
    origin=some.sampled_from([0, 2e3]),
)
def test_row_order_labels_and_units_do_not_matter(family, seed, unit, origin):
    data, y_unit = grouped(family, seed=seed), 1 if family == "poisson" else 1 / unit
    changed = data.sample(frac=1, random_state=seed).assign(
        x=lambda d: (d["x"] + origin) * unit,
        g=lambda d: "é " + (99 - d["g"]).astype(str) + "x",
        y=lambda d: d["y"] * y_unit,
    )
    a, b = (st.glmer(SLOPES, each, family, REML=False) for each in (data, changed))
    assert b.llf + len(data) * np.log(y_unit) == pytest.approx(a.llf, abs=1e-6)
    np.testing.assert_allclose(b.tvalues[1:], a.tvalues[1:], rtol=1e-3, atol=1e-4)
    np.testing.assert_allclose(
        b.fittedvalues[data.index] / y_unit, a.fittedvalues, rtol=1e-4, atol=1e-4
    )


def test_containers_and_dtypes_do_not_matter_and_inputs_are_untouched():
    import polars as pl

    data = grouped().assign(x=lambda d: d["x"].astype("float32").astype(float))
    before, expected = data.copy(), st.glmer(SLOPES, data, "poisson")
    pd.testing.assert_frame_equal(data, before)
    columns = {name: column.tolist() for name, column in data.items()}
    for other in (
        data.astype({"x": "float32", "y": "uint8", "g": float, "f": object}),
        data.convert_dtypes().set_axis(["same"] * len(data)),
        data.astype({"g": "category", "y": object}),
        columns,
        pl.DataFrame(columns),
    ):
        pd.testing.assert_series_equal(
            st.glmer(SLOPES, other, "poisson").params, expected.params, rtol=1e-9
        )


def test_binomial_responses_in_every_form_agree():
    data = grouped("binomial").eval("won = y * size")
    expected = st.glmer("cbind(won, size - won) ~ x + (1 | g)", data)
    shares = st.glmer("y ~ x + (1 | g)", data, weights=data["size"][::-1])
    assert shares.llf == pytest.approx(expected.llf, abs=1e-9)
    long = data.loc[data.index.repeat(data["size"])]
    hit = (long.groupby(level=0).cumcount() < long["won"].round()).to_numpy()
    text = np.where(hit, "yes", "no")
    for y in (hit, hit.astype(int), text, pd.Categorical(np.where(hit, "a", "z"), ["z", "a"])):
        fit = st.glmer("y ~ x + (1 | g)", long.assign(y=y))
        np.testing.assert_allclose(fit.params, expected.params, atol=1e-7)


def test_weights_repeat_rows():
    data = grouped("negative_binomial")
    weighted = st.glmer(SLOPES, data, "negative_binomial", weights="size")
    repeated = st.glmer(SLOPES, data.loc[data.index.repeat(data["size"])], "negative_binomial")
    assert (weighted.llf, weighted.theta) == pytest.approx((repeated.llf, repeated.theta))
    with pytest.raises(st.InputError, match="Repeat the rows"):
        weighted.simulate()


def test_counts_without_overdispersion_reach_the_poisson_limit():
    data = grouped().assign(y=lambda d: np.random.default_rng(1).binomial(4, 0.2 + 0.05 * d["g"]))
    fit = st.glmer("y ~ (1 | g)", data, "negative_binomial")
    assert fit.theta == np.inf and fit.converged
    assert fit.llf == pytest.approx(st.glmer("y ~ (1 | g)", data, "poisson").llf, abs=1e-8)


def test_balanced_one_way_reml_equals_the_analysis_of_variance():
    data = grouped("gaussian", sd=1.0)
    means, fit = data.groupby("g")["y"].mean(), lmer("y ~ (1 | g)", data)
    within = data.groupby("g")["y"].var().mean()
    between = means.var() - within / 20
    assert (fit.sigma**2, fit.cov_re["g"].iloc[0, 0]) == pytest.approx((within, between), rel=1e-6)
    shrink = between / means.var()
    np.testing.assert_allclose(
        fit.random_effects["g"].iloc[:, 0], shrink * (means - means.mean()), atol=1e-6
    )
    np.testing.assert_allclose(
        fit.random_effects_sd["g"], np.sqrt(between * (1 - shrink)), rtol=1e-5
    )


def test_a_residual_far_below_the_group_spread():
    data = grouped("gaussian").assign(y=lambda d: 1e6 + 1e3 * d["g"] + 0.01 * d["x"])
    assert lmer("y ~ (1 | g)", data).sigma ** 2 == pytest.approx(
        data.groupby("g")["y"].var().mean(), rel=1e-3
    )


def test_prediction_variance_equals_hendersons_equations():
    data = grouped("gaussian", n=60)
    for formula in (SLOPES, "y ~ x + (x | g)"):
        fit = lmer(formula, data)
        rows = fit._model.matrices
        a = twins.dense_a(rows.groupings, fit._estimate.loadings)
        both = np.hstack([rows.x, a])
        prior = np.diag(np.arange(both.shape[1]) >= rows.x.shape[1])
        expected = np.diag(both @ np.linalg.solve(both.T @ both / fit.sigma**2 + prior, both.T))
        np.testing.assert_allclose(fit.predict(se=True)["se"] ** 2, expected, rtol=1e-6)


def test_a_zero_variance_is_reported_as_singular():
    data = grouped("gaussian").assign(y=lambda d: d["y"] - d.groupby("g")["y"].transform("mean"))
    fit = lmer("y ~ (1 | g)", data)
    assert fit.singular and fit.converged and fit.cov_re["g"].iloc[0, 0] == 0
    assert "Singular fit" in repr(fit) and lr_test(fit).pvalue == 1


def test_missing_and_weightless_rows_are_counted():
    data = grouped().astype({"y": float})
    data.loc[:2, "y"], data.loc[3, "f"], data.loc[4:5, "w"] = np.nan, None, 0
    fit = st.glmer(SLOPES, data, "poisson", weights="w")
    assert "4 row(s) with a missing value" in repr(fit) and "2 row(s) with no weight" in repr(fit)
    assert fit.llf == st.glmer(SLOPES, data[6:], "poisson", weights="w").llf
    assert list(fit.resid.index) == list(data.index[6:])


def test_dependent_columns_are_dropped_with_a_warning():
    data = grouped().eval("twice = 2 * x + 1").assign(same=3.0)
    with pytest.warns(st.DataWarning, match="'twice', 'same'"):
        fit = st.glmer("y ~ x + twice + same + f + (1 | g)", data, "poisson")
    pd.testing.assert_series_equal(
        fit.params, st.glmer("y ~ x + f + (1 | g)", data, "poisson").params
    )
    np.testing.assert_allclose(fit.predict(data), fit.predict())


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
@pytest.mark.parametrize("bars", ["(1 | g)", "(1 | g) + (1 | h)"])
def test_separation_warns(link, bars):
    data = grouped()
    partial = (data["y"] > 2) & (data["f"] != "c")
    for y, message in ((data["x"] > 0, "'x'"), (partial, "'fc'"), (data["g"] < 5, "level of g")):
        with pytest.warns(st.ConvergenceWarning, match=f"Separation.*{message}"):
            fit = st.glmer(f"y ~ x + f + {bars}", data.assign(y=y), link=link)
        assert not fit.converged and "Separation" in repr(fit)


@pytest.mark.parametrize(
    ("formula", "family", "options", "message"),
    [
        ("y ~ (1 | row)", "gaussian", {}, "one level per row"),
        ("I(y > 2) ~ (1 | row)", "binomial", {}, "one level per row"),
        ("I(0 * y + 1) ~ (1 | g)", "poisson", {}, "is constant"),
        ("I(2 * x) ~ x + (1 | g)", "gaussian", {}, "exactly"),
        ("g ~ (1 | g)", "gaussian", {}, "does not vary within"),
        ("y ~ (1 | one)", "poisson", {}, "one group"),
        ("y ~ factor(one) + (1 | g)", "poisson", {}, "one level"),
        ("y ~ (one | g)", "poisson", {}, "constant or collinear"),
        ("y ~ (1 | g) + (x | g)", "poisson", {}, "two random effects"),
        ("y ~ (1 | g)", "binomial", {}, "between 0 and 1"),
        ("w / 2 ~ (1 | g)", "binomial", {}, "number of trials"),
        ("f ~ (1 | g)", "binomial", {}, "two levels"),
        ("x ~ (1 | g)", "poisson", {}, "whole numbers"),
        ("y ~ (1 | g)", "gamma", {}, "positive"),
        ("cbind(y, y) ~ (1 | g)", "poisson", {}, "binomial response"),
        ("y ~ text + (1 | g)", "poisson", {}, "numbers as text, such as '0,5'"),
        ("y ~ day + (1 | g)", "poisson", {}, "dates"),
        ("y ~ log(x) + (1 | g)", "poisson", {}, r"log\(x\) is infinite or undefined"),
        ("y ~ I(x * 1e200) + (1 | g)", "poisson", {}, "Rescale"),
        ("I(x * 1e200) ~ (1 | g)", "gaussian", {}, "Rescale"),
        ("y ~ xx + (1 | g)", "poisson", {}, "Did you mean 'x'"),
        ("y ~ (1 | g)", "normal", {}, "family must be one of"),
        ("y ~ (1 | g)", "poisson", {"link": "logit"}, "link of the poisson"),
        ("y ~ (1 | g)", "poisson", {"REML": True, "nAGQ": 5}, "REML"),
        ("y ~ (1 | g)", "poisson", {"weights": "x"}, "negative"),
        ("y ~ (1 | g)", "poisson", {"offset": [1, 2]}, "one per row"),
        ("y ~ (1 | g) + (1 | h)", "poisson", {"nAGQ": 5}, "single grouping"),
        ("y ~ (x + w | g)", "poisson", {"nAGQ": 100}, "the limit is"),
        ("y ~ (1 | g)", "poisson", {"nAGQ": 10**9}, "the limit is"),
    ],
)
def test_bad_input_is_named(formula, family, options, message):
    data = grouped().assign(
        row=range(240), one=1, text=lambda d: d["w"].astype(str).str.replace(".", ",")
    )
    with pytest.raises(st.InputError, match=message):
        st.glmer(formula, data.assign(day=pd.date_range("2020", periods=240)), family, **options)


def test_predictions_reuse_the_fitted_transforms_and_offsets():
    data = grouped().assign(extra=lambda d: d["w"] / 3)
    formula = "y ~ poly(x, 2) + scale(w) + relevel(f, 'c') + offset(log(size)) + (scale(x) | g / h)"
    fit = st.glmer(formula, data, "poisson", offset="extra")
    pd.testing.assert_series_equal(fit.predict(data[7:8]), fit.predict()[7:8])
    plain = fit.predict(data.drop(columns=["g", "h"]), group_effects=False, type="response")
    np.testing.assert_allclose(
        np.log(plain), fit._model.matrices.x @ fit.params + np.log(data["size"]) + data["extra"]
    )
    assert list(fit.predict(data[:3].assign(x=[0, np.nan, 1])).isna()) == [False, True, False]
    with pytest.raises(st.InputError, match="pass offset="):
        st.glmer(SLOPES, data, "poisson", offset=data["extra"]).predict(data)


@pytest.mark.parametrize(
    "family", ["binomial", "poisson", "negative_binomial", "gamma", "gaussian"]
)
def test_simulated_responses_have_the_fitted_mean_and_variance(family):
    weights = {"binomial": "size", "gaussian": "w"}.get(family)
    fit = st.glmer("y ~ x + (1 | g)", grouped(family), family, weights=weights)
    draws, mu = fit.simulate(400, new_effects=False, seed=1), fit.fittedvalues
    scaled = (
        draws.sub(mu, axis=0)
        .mul(fit.residuals("pearson") / fit.resid / fit.sigma, axis=0)
        .to_numpy()
    )
    assert abs(scaled.mean()) < 0.012 and scaled.var() == pytest.approx(1, abs=0.025)


def test_likelihood_ratio_tests():
    data = grouped("gaussian", sd=0.3)
    fits = [lmer(f"y ~ {terms}", data) for terms in ("(1 | g)", "x + (1 | g)", "x + (x | g)")]
    ml = [lmer(fit.formula, data, REML=False).llf for fit in fits]
    table, gains = anova(*fits[::-1]), 2 * np.diff(ml)
    np.testing.assert_allclose(table["statistic"][1:], gains)
    expected = [stats.chi2.sf(gains[0], 1), stats.chi2.sf(gains[1], [1, 2]).mean()]
    np.testing.assert_allclose(table["pvalue"][1:], expected)
    plain = stats.norm.logpdf(data["y"], data["y"].mean(), data["y"].std(ddof=0)).sum()
    assert lr_test(fits[0]).statistic == pytest.approx(2 * (ml[0] - plain))
    for other, message in (
        (lmer("y ~ w + f + (1 | g)", data), "not a special case"),
        (lmer("y ~ x + w + (1 | h)", data), "not a special case"),
        (lmer("y ~ x + w + (1 | g)", data[1:]), "different data"),
    ):
        with pytest.raises(st.InputError, match=message):
            lr_test(fits[1], other)


@omits_slope
def test_profile_ends_are_where_the_likelihood_has_dropped_enough():
    data = grouped()
    fit = st.glmer("y ~ x + (1 | g)", data, "poisson", nAGQ=5)
    for end in fit.conf_int(method="profile", parameters=["x"]).loc["x"]:
        held = st.glmer("y ~ (1 | g)", data, "poisson", nAGQ=5, offset=end * data["x"])
        assert 2 * (fit.llf - held.llf) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=1e-4)


@pytest.mark.parametrize(
    ("family", "sd"), [("negative_binomial", 0.6), ("gamma", 0.6), ("poisson", 0.0)]
)
def test_profile_intervals_hold_their_estimates(family, sd):
    fit = st.glmer("y ~ x + (x | g)", grouped(family, "log", sd=sd), family, link="log")
    interval = fit.conf_int(method="profile")
    sds = fit.variance_components()["sdcor"].fillna(0)[[0, 2, 1]]
    scale = {"negative_binomial": [fit.theta], "gamma": [fit.sigma]}.get(family, [])
    estimates = np.array([*sds, *scale, *fit.params]).round(12)
    assert ((interval["lower"] <= estimates) & (estimates <= interval["upper"])).all()


@omits_slope
def test_bootstrap_matches_wald_errors_for_any_n_jobs():
    fit = st.glmer("y ~ x + (1 | g)", grouped(groups=30), "poisson")
    draws = fit.bootstrap(200, seed=1)
    np.testing.assert_allclose(draws[fit.params.index].std(), fit.bse, rtol=0.15)
    pd.testing.assert_frame_equal(fit.bootstrap(20, seed=1, n_jobs=2), draws[:20], check_exact=True)
    interval = fit.conf_int(0.5, method="bootstrap", n_boot=20, seed=1)
    assert interval.loc["x", "lower"] < fit.params["x"] < interval.loc["x", "upper"]


def test_results_pickle_print_and_plot():
    data = grouped().rename(columns={"g": "<b>$g$"})
    fit = st.glmer("y ~ x + (x | `<b>$g$`)", data, "poisson")
    again = pickle.loads(pickle.dumps(fit))
    assert repr(again) == repr(fit) and again.predict(data).equals(fit.predict(data))
    assert "<b>$g$" not in fit._repr_html_() and "&lt;b&gt;$g$" in fit._repr_html_()
    assert len(fit.plot().lines[0].get_xdata()) == len(data)
    drawn = fit.plot_effects(effect="x").lines[0].get_xdata()
    np.testing.assert_array_equal(drawn, np.sort(fit.random_effects["<b>$g$"]["x"]))

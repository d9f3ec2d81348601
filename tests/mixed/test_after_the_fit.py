"""Prediction errors, shares of variance, refits, influence, residual checks and other packages."""

import pickle

import numpy as np
import pandas as pd
import pytest

import statera as st
from tests.mixed.twins import grouped, omits_slope

DATA = grouped("gaussian", sd=1.0)
FIT = st.lmer("y ~ x + f + (w | g) + (1 | h)", DATA)


def test_predictions_with_some_terms_need_only_their_columns():
    fixed, own = FIT.predict(group_effects=False), FIT.random_effects["h"].iloc[:, 0]
    for rows in (None, DATA.drop(columns=["g", "w"])):
        found = FIT.predict(rows, group_effects=["h"])
        np.testing.assert_allclose(found, fixed + own[DATA["h"]].to_numpy())
    with pytest.raises(st.InputError, match="group_effects must be one of 'g', 'h'"):
        FIT.predict(group_effects=["k"])


@omits_slope
def test_errors_without_groups_are_those_of_the_coefficients():
    row = {"x": [1.0, np.nan], "f": ["B", "a"]}
    found, test = FIT.predict(row, group_effects=False, se=True), FIT.test([1, 1, 1, 0]).table
    np.testing.assert_allclose(found.iloc[0], test.loc[0, ["estimate", "se", "lower", "upper"]])
    assert found.iloc[1].isna().all()


def test_a_new_response_in_a_new_group_has_every_variance():
    row, z = {"x": [1.0], "f": ["B"], "w": [2.0], "g": [-1], "h": [-1]}, np.array([1, 2.0])
    variance = FIT.test([1, 1, 1, 0]).table["se"].item() ** 2 + FIT.sigma**2 / 4
    variance += z @ FIT.cov_re["g"].to_numpy() @ z + FIT.cov_re["h"].iloc[0, 0]
    for options in ({"allow_new_levels": True}, {"group_effects": False}):
        found = FIT.predict(row, interval="prediction", weights=[4], **options)
        assert found["se"].item() ** 2 == pytest.approx(variance)


@pytest.mark.parametrize(
    ("family", "options"),
    [("gaussian", {}), ("gamma", {"link": "log"}), ("poisson", {"ziformula": "~ x"})],
)
def test_prediction_intervals_cover_new_responses(family, options):
    data = grouped(family, options.get("link"), n=900, groups=30)
    if "ziformula" in options:
        data["y"] *= np.random.default_rng(0).random(900) > 0.3
    fit, new = st.glmer("y ~ x + f + (x | g) + (1 | h)", data[:600], family, **options), data[600:]
    ends = fit.predict(new, type="response", interval="prediction", alpha=0.2, seed=1)
    closed, strict = (
        new["y"].between(ends["lower"], ends["upper"], x) for x in ("both", "neither")
    )
    assert closed.mean() > 0.74 and strict.mean() < 0.86
    mean = fit.predict(new, type="response", se=True)
    assert (mean["lower"] < mean["fit"]).all() and (mean["se"] < ends["se"]).all()


def test_r2_icc_and_coefficients_of_a_random_intercept():
    fit = st.lmer("y ~ x + (1 | g)", DATA)
    between, within = fit.variance_components()["vcov"]
    fixed = (fit.params["x"] * DATA["x"]).var()
    assert fit.icc() == pytest.approx(between / (between + within)) == fit.icc(by_group=True)["g"]
    np.testing.assert_allclose(
        fit.r2(), np.array([fixed, fixed + between]) / (fixed + between + within)
    )
    own = fit.coef()["g"].loc[DATA["g"]].to_numpy()
    np.testing.assert_allclose(own[:, 0] + own[:, 1] * DATA["x"], fit.fittedvalues)


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        (". ~ . - f + size", "y ~ x + size + (w | g) + (1 | h)"),
        ("~ . - (1 | h) + offset(w)", "y ~ x + f + (w | g) + offset(w)"),
        ("I(2 * .) ~ .^2 - 1", "I(2 * y) ~ 0 + x + f + x:f + (w | g) + (1 | h)"),
        ("y ~ 1 | g", "y ~ 1 | g"),
    ],
)
def test_update_rewrites_the_formula(change, expected):
    fit = FIT.update(change)
    assert fit.formula == expected and fit.llf == st.lmer(expected, DATA).llf


@omits_slope
def test_update_keeps_the_other_arguments_and_notices_changed_data():
    data, options = DATA.copy(), {"weights": "w", "contrasts": {"f": "sum"}, "ddf": "kenward-roger"}
    fit = st.lmer("y ~ f + (1 | g)", data, **options)
    expected = st.lmer("y ~ f + x + (1 | g)", data[9:], **options).coef_table()
    pd.testing.assert_frame_equal(fit.update(". ~ . + x", data[9:]).coef_table(), expected)
    assert fit.update(". ~ . - f", REML=False).ddf == "satterthwaite"
    assert fit.update("size ~ .", family="poisson", weights=None).link == "log"
    data.loc[0, "y"] += 1
    assert fit.update().llf == fit.llf
    for old, change, message in (
        (fit, "~ . + x", "data has changed"),
        (pickle.loads(pickle.dumps(fit)), "~ . + x", "pass data="),
        (fit, "~ . - (1 | h)", r"it has \(1 \| g\)"),
    ):
        with pytest.raises(st.InputError, match=message):
            old.update(change)


@pytest.mark.parametrize(
    ("family", "terms"), [("gaussian", "(1 | g) + (1 | h)"), ("poisson", "(1 | g)")]
)
def test_influence_finds_an_odd_group_and_follows_the_refits(family, terms):
    data = grouped(family, n=400, groups=20)
    data.loc[data["g"] == 7, "x"] *= -2
    fit = st.glmer(f"y ~ x + {terms}", data, family)
    quick, full = fit.influence(), fit.influence(refit=True)
    without = fit.update(data=data.query("g != 7"))
    np.testing.assert_allclose(
        full.loc[7, fit.params.index], (fit.params - without.params) / fit.bse, atol=1e-4
    )
    assert full.loc[7, "sd_(Intercept)|g"] ** 2 == pytest.approx(
        without.cov_re["g"].iloc[0, 0], 1e-4
    )
    assert quick["cooks_distance"].idxmax() == 7
    np.testing.assert_allclose(quick["x"], full["x"], rtol=0.1, atol=0.05)


def test_a_coefficient_that_rests_on_one_group_has_no_influence():
    fit = st.lmer("y ~ I(g == 3) + (1 | g)", DATA)
    for refit in (False, True):
        with pytest.warns(st.ConvergenceWarning, match="without g 3"):
            assert fit.influence(refit=refit)["cooks_distance"].isna().sum() == 1


def counts(rng, fault):
    g, x = np.arange(800) % 40, rng.normal(size=800)
    effects = 1.5 * (np.arange(40) < 4) if fault == "effects of g" else rng.normal(0, 0.5, 40)
    mean = np.exp(1 + 0.4 * x + effects[g] + 0.25 * x**2 * (fault == "trend"))
    y = rng.poisson(mean * (rng.gamma(3, 1 / 3, 800) if fault == "dispersion" else 1))
    return {"y": y * (rng.random(800) > 0.1 * (fault == "zeros")), "x": x, "g": g}


@pytest.mark.parametrize("fault", [None, "dispersion", "zeros", "trend", "effects of g"])
def test_simulated_residuals_name_the_fault(fault):
    fit = st.glmer("y ~ x + (1 | g)", counts(np.random.default_rng(1), fault), "poisson")
    check = fit.check_residuals(seed=1)
    assert check.ok if fault is None else check.table.loc[fault, "adjusted"] < 0.05
    assert repr(pickle.loads(pickle.dumps(check))) == repr(fit.check_residuals(seed=1))
    np.testing.assert_array_equal(check.plot(kind="trend").lines[0].get_ydata(), check.residuals)


@omits_slope
def test_statsmodels_tabulates_fits():
    summary_col = pytest.importorskip("statsmodels.iolib.summary2").summary_col
    text = summary_col([FIT, FIT.update("~ . - f")], stars=True).as_text()
    assert f"{FIT.params['fB']:.4f}" in text and f"({FIT.bse['x']:.4f})" in text


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_marginaleffects_takes_a_fit():
    package, data = pytest.importorskip("marginaleffects"), grouped()
    fit = st.glmer("y ~ x + f + (1 | g)", data, "poisson", offset=np.log(data["w"]))
    slope = package.avg_slopes(fit.to_marginaleffects(), variables="x")
    assert slope["estimate"].item() == pytest.approx(
        fit.params["x"] * fit.fittedvalues.mean(), 1e-4
    )
    changes = package.avg_comparisons(fit.to_marginaleffects(type="link"), variables="x")
    np.testing.assert_allclose(changes["std_error"], fit.bse["x"], rtol=1e-4)

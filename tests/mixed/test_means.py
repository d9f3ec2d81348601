"""Marginal means, trends and contrasts."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import statera as st
from statera._r import session
from statera.mixed.inference.multiplicity import adjusted, studentised_range_tail
from tests.mixed.twins import grouped, omits_slope

EXTRA = {"k": np.random.default_rng(5).choice([2, 10, 30], 240), "flag": np.arange(240) % 7 < 2}
DATA = grouped("gaussian", sd=1.0).assign(**EXTRA)
FIT = st.lmer("y ~ f * factor(k) + flag * poly(x, 2) + log(w) + (1 | g)", DATA)


@omits_slope
def test_means_are_averages_of_predictions_over_the_whole_grid():
    cells = itertools.product("aBc", [2, 10, 30], [False, True], [-1, 2])
    grid = pd.DataFrame(cells, columns=["f", "k", "flag", "x"]).assign(w=DATA["w"].mean())
    grid["fit"] = FIT.predict(grid, group_effects=False)
    means = FIT.emmeans("f", by="x", at={"x": [-1, 2]})
    np.testing.assert_allclose(
        means.table["estimate"], grid.groupby(["x", "f"])["fit"].mean()[means.table.index]
    )
    assert "may differ by k, flag" in repr(means)
    for weights, data in (("proportional", DATA), ("cells", DATA.query("f == 'B'"))):
        rows = data.assign(f="B", x=DATA["x"].mean(), w=DATA["w"].mean())
        found = FIT.emmeans("f", weights=weights).table.loc["B", "estimate"]
        assert found == pytest.approx(FIT.predict(rows, group_effects=False).mean())


def test_trends_are_derivatives_of_the_means():
    ends = FIT.emmeans("x", by="flag", at={"x": [0.5, 1.5]}).contrast("consec").table
    slopes = FIT.emtrends("flag", "x", at={"x": 1}).table
    np.testing.assert_allclose(
        slopes[["estimate", "se", "df"]], ends[["estimate", "se", "df"]], 1e-6
    )


def test_named_and_custom_contrasts():
    means = FIT.emmeans("k")
    values, pairs = means.table["estimate"], means.pairs("holm").table
    assert list(pairs.index) == ["2 - 10", "2 - 30", "10 - 30"]
    np.testing.assert_allclose(means.contrast().table["estimate"], values - values.mean())
    against = means.contrast("trt.vs.ctrl", ref=30).table
    np.testing.assert_allclose(against["estimate"], pairs["estimate"][1:])
    custom = means.contrast({"a": [1, -1, 0], "b": {30: -1, 2: 1}, "c": {"10": 1, "30": -1}})
    np.testing.assert_allclose(custom.table, pairs)
    assert repr(pickle.loads(pickle.dumps(custom))) == repr(custom)


def test_the_response_scale_gives_ratios_or_after_regrid_differences():
    fit = st.glmer("y ~ f + (1 | g)", grouped("binomial"), weights="size")
    means = fit.emmeans("f", type="response")
    chance = fit.predict({"f": list("aBc")}, type="response", group_effects=False, se=True)
    np.testing.assert_allclose(means.table.drop(columns="df"), chance, rtol=1e-6)
    ratio = means.pairs("none", reverse=True).table.loc["B / a"]
    np.testing.assert_allclose(ratio[["lower", "upper"]], np.exp(fit.conf_int().loc["fB"]))
    difference = means.regrid().pairs().table.loc["a - B", "estimate"]
    assert difference == pytest.approx(chance["fit"][0] - chance["fit"][1])
    logged = st.lmer("log10(y + 20) ~ f + (1 | g)", DATA)
    ratio = logged.emmeans("f", type="response").pairs().table.loc["a / B", "estimate"]
    assert ratio == pytest.approx(10 ** -logged.params["fB"])


def test_further_formulas_have_means_and_tests_too():
    data = grouped().assign(y=lambda d: d["y"] * (np.random.default_rng(0).random(240) > 0.3))
    fit = st.glmer("y ~ x + (1 | g)", data, "poisson", ziformula="~ f + x")
    new = {"f": list("aBc"), "x": [data["x"].mean()] * 3}
    chances = fit.predict(new, type="zprob", group_effects=False, se=True)
    means = fit.emmeans("f", type="response", component="zi").table
    np.testing.assert_allclose(means.drop(columns="df"), chances, rtol=1e-6)
    assert fit.anova(component="zi").loc["x", "Pr(>Chisq)"] == pytest.approx(fit.zi.pvalues["x"])


def test_an_offset_stands_at_the_means_or_where_it_is_put():
    data = grouped()
    fit = st.glmer("y ~ offset(log(w)) + (1 | g)", data, "poisson", offset="x")
    total, rate = (fit.emmeans(offset=x).table["estimate"].item() for x in (None, 0))
    assert (rate, total - rate) == pytest.approx(
        (fit.params.item(), np.log(data["w"].mean()) + data["x"].mean())
    )


@pytest.mark.parametrize(("k", "df"), [(3, 1.5), (4, 5), (10, 30), (60, 2.5), (200, 4000)])
def test_the_studentised_range_equals_scipys(k, df):
    q = np.array([0.5, 3, 5, 7])
    expected = stats.studentized_range.sf(q, k, df)
    np.testing.assert_allclose(studentised_range_tail(q, k, np.full(4, df)), expected, 1e-4, 1e-10)
    half = adjusted("tukey", q, np.full(4, df), 0.05, k)[1][0]
    assert stats.studentized_range.sf(half * np.sqrt(2), k, df) == pytest.approx(0.05, rel=1e-4)


def test_the_range_of_two_is_students_t_far_into_the_tail():
    t, df = np.array([1, 10, 30, 8, 200.0]), np.array([3, 50, 1e4, np.inf, 6])
    found = studentised_range_tail(np.sqrt(2) * t, 2, df)
    np.testing.assert_allclose(found, 2 * stats.t.sf(t, df), rtol=1e-4)


_ADJUST = """adjust <- function(t, df, how) {
  grid <- emmeans::emmobj(t, diag(length(t)), seq_along(t), df = df)
  unname(as.matrix(summary(grid, infer = TRUE, adjust = how)[c("p.value", "upper.CL")]))
}"""


@pytest.mark.live_r("emmeans")
@pytest.mark.parametrize("how", ["holm", "bonferroni", "sidak", "fdr", "none"])
def test_adjustments_equal_emmeans(how):
    t = np.array([2.5, -0.3, 2.4, 4.0, -1.9])
    r = session.run_code(_ADJUST, "adjust", {"t": t, "df": 9, "how": how}).value
    p, half = adjusted(how, t, np.full(5, 9.0), 0.05, 0)
    np.testing.assert_allclose(np.column_stack([p, t + half]), r, rtol=1e-7)


def test_the_plot_draws_the_table():
    means = FIT.emmeans("f", by="flag")
    drawn = [line.get_xdata() for line in means.plot().lines]
    np.testing.assert_allclose(np.ravel(drawn), means.table["estimate"])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: FIT.emmeans("g"), "the fixed effects read 'f', 'k'"),
        (lambda: FIT.emmeans("f", at={"k": 3}), "k has no level 3"),
        (lambda: FIT.emmeans("x").pairs(), "only one mean"),
        (lambda: FIT.emmeans("f").contrast("eff", "tukey"), "for all pairs"),
        (lambda: FIT.emmeans("f").contrast({"a": [1, -1]}), "needs 3 weights"),
        (lambda: FIT.emmeans("f").contrast({"a": {"d": 1}}), "not one of a, B, c"),
        (lambda: FIT.emtrends("f", "k"), "var must be one of 'x', 'w'"),
    ],
)
def test_bad_requests_are_named(call, message):
    with pytest.raises(st.InputError, match=message):
        call()

"""Satterthwaite and Kenward-Roger against exact tests, and against their literal formulas."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import statera as st
from statera.mixed.engine.structures import covariance_directions
from statera.mixed.inference import kenward_roger
from tests.mixed.twins import grouped, omits_slope

METHODS = ["satterthwaite", "kenward-roger"]


@pytest.mark.parametrize("ddf", METHODS)
@pytest.mark.parametrize("groups", [4, 6, 12])
def test_a_balanced_design_gives_the_t_test_of_group_means(ddf, groups):
    rng, g = np.random.default_rng(1), np.repeat(np.arange(groups), 10)
    y = 2 * rng.normal(size=groups)[g] + 2 * (g % 2) + rng.normal(size=len(g))
    means = y.reshape(groups, 10).mean(axis=1)
    fit = st.lmer("y ~ t + (1 | g)", {"y": y, "t": g % 2, "g": g}, ddf=ddf)
    exact = stats.ttest_ind(means[1::2], means[::2])
    assert fit.pvalues["t"] == pytest.approx(exact.pvalue, rel=1e-4)
    assert fit.anova().loc["t", "Pr(>F)"] == pytest.approx(exact.pvalue, rel=1e-4)
    np.testing.assert_allclose(fit.conf_int().loc["t"], exact.confidence_interval(), rtol=1e-4)


@pytest.mark.parametrize("ddf", METHODS)
def test_a_split_plot_gives_the_classical_analysis_of_variance(ddf):
    rng = np.random.default_rng(0)
    block, whole, part = np.indices((5, 3, 4)).reshape(3, -1)
    y = 3 * rng.normal(size=5)[block] + 2 * rng.normal(size=(5, 3))[block, whole]
    data = pd.DataFrame({"y": y + rng.normal(size=60), "block": block, "a": whole, "b": part})
    table = st.lmer("y ~ factor(a) * factor(b) + (1 | block / a)", data, ddf=ddf).anova()
    np.testing.assert_allclose(table[["NumDF", "DenDF"]], [[2, 8], [3, 36], [6, 36]], rtol=1e-4)
    plots = data["y"].to_numpy().reshape(5, 3, 4).mean(axis=2)
    plots -= plots.mean(axis=1, keepdims=True)
    error = ((plots - plots.mean(axis=0)) ** 2).sum() / 8
    assert table["F value"].iloc[0] == pytest.approx(
        5 * plots.mean(axis=0).var(ddof=1) / error, 1e-5
    )


def in_full_matrices(fit):
    """Kenward and Roger's covariance, and df of each coefficient, as the paper writes them."""
    record = fit.record()
    x, weights = record.model.matrices.x, record.model.response.weights
    parts, v = [np.diag(1 / weights)], np.diag(fit.sigma**2 / weights)
    for g, loading in zip(record.model.matrices.groupings, record.estimate.loadings, strict=True):
        same = g.codes[:, None] == g.codes
        v += same * (g.z @ loading @ loading.T @ g.z.T)
        parts += [same * (g.z @ e @ g.z.T) for e in covariance_directions(g, loading)]
    return literal_kenward_roger(x, v, parts)


def literal_kenward_roger(x, v, parts):
    """`parts` are the derivatives of V."""
    inverse = np.linalg.inv(v)
    phi, vx = np.linalg.inv(x.T @ inverse @ x), inverse @ x
    projection = inverse - vx @ phi @ vx.T
    w = np.linalg.inv(
        [[np.trace(projection @ a @ projection @ b) / 2 for a in parts] for b in parts]
    )
    inner = [[vx.T @ a @ projection @ b @ vx for a in parts] for b in parts]
    slopes = np.array([np.diag(phi @ vx.T @ a @ vx @ phi) for a in parts])
    df = 2 * phi.diagonal() ** 2 / np.einsum("rk,rs,sk->k", slopes, w, slopes)
    return phi + 2 * phi @ np.einsum("rs,rsab->ab", w, np.array(inner)) @ phi, df


@pytest.mark.parametrize(
    "terms",
    ["(x | g)", "(x | g) + (1 | h)", "(1 | g / f)", "(x || g) + (w | h)", "ar1(0 + f | g)"],
)
def test_kenward_roger_equals_its_formula(terms, monkeypatch):
    monkeypatch.setattr(kenward_roger, "_CHUNK_ENTRIES", 150)
    data = grouped("gaussian", n=90, sd=1.0).sample(75, random_state=0)
    fit = st.lmer(f"y ~ x + f + {terms}", data, weights="w", ddf="kenward-roger")
    covariance, df = in_full_matrices(fit)
    np.testing.assert_allclose(fit.cov_params(), covariance, rtol=1e-6, atol=1e-10)
    np.testing.assert_allclose(fit.df, df, rtol=1e-6)


def test_ar1_of_two_times_has_the_degrees_of_freedom_of_nested_groups():
    data = grouped("gaussian", sd=1.0).query("f != 'c'")
    shift = np.random.default_rng(0).normal(size=(20, 2))
    data = data.assign(y=data["y"] + shift[data["g"], (data["f"] == "a") * 1])
    ar1 = st.lmer("y ~ x + f + ar1(0 + f | g)", data)
    np.testing.assert_allclose(ar1.df, st.lmer("y ~ x + f + (1 | g / f)", data).df, rtol=1e-3)


@pytest.mark.parametrize("ddf", METHODS)
def test_units_do_not_change_the_degrees_of_freedom(ddf):
    data = grouped("gaussian", sd=1.0)
    changed = data.assign(x=(data["x"] + 2000) * 1e6, y=data["y"] * 1e-40)
    a, b = (st.lmer("y ~ x * f + (x | g)", each, ddf=ddf).anova() for each in (data, changed))
    np.testing.assert_allclose(a.drop("f").iloc[:1], b.drop("f").iloc[:1], rtol=1e-3)


@omits_slope
def test_the_normal_tests_stay_reachable():
    data = grouped("gaussian")
    fit, normal = (st.lmer("y ~ x + (1 | g)", data, ddf=ddf) for ddf in ("satterthwaite", "normal"))
    released = ["Estimate", "Std. Error", "z value", "Pr(>|z|)"]
    pd.testing.assert_frame_equal(fit.coef_table()[released], normal.coef_table())
    pd.testing.assert_frame_equal(fit.coef_table("normal"), normal.coef_table())
    np.testing.assert_allclose(normal.pvalues, 2 * stats.norm.sf(normal.tvalues.abs()))
    assert "Pr(>|t|)" in repr(fit) and "Pr(>|z|)" not in repr(fit)
    assert pickle.loads(pickle.dumps(fit)).df.equals(fit.df)


def test_methods_that_do_not_apply_are_refused():
    with pytest.raises(st.InputError, match="needs a REML fit"):
        st.lmer("y ~ x + (1 | g)", grouped("gaussian"), REML=False).anova(ddf="kenward-roger")


def test_few_groups_warn_once_and_name_a_remedy_that_does_not_warn():
    def fit(terms="I(g > 4)", **options):
        return st.glmer(f"y ~ {terms} + (1 | g)", grouped(sd=0.2), "poisson", **options)

    with pytest.warns(st.DataWarning, match="only 12 levels.*ddf='satterthwaite'"):
        (plain := fit()).anova()
    name = "I(g > 4)TRUE"
    assert "ddf=" in repr(plain) and "ddf=" not in repr(fit("f"))
    adjusted = fit(ddf="satterthwaite")
    assert adjusted.params.equals(plain.params) and adjusted.bse[name] > plain.bse[name]
    assert adjusted.pvalues[name] == fit().coef_table("satterthwaite").loc[name, "Pr(>|t|)"]
    assert adjusted.drop1()["Pr(>F)"].item() == pytest.approx(adjusted.pvalues[name])


@pytest.mark.parametrize("ddf", METHODS)
def test_large_counts_give_the_t_test_of_the_groups_logs(ddf):
    rng, g = np.random.default_rng(0), np.repeat(np.arange(8), 5)
    y = rng.poisson(np.exp(10 + rng.normal(0, 0.5, 8)[g]))
    logs = np.log(y.reshape(8, 5).mean(axis=1))
    fit = st.glmer("y ~ t + (1 | g)", {"y": y, "t": g % 2, "g": g}, "poisson", ddf=ddf)
    assert fit.pvalues["t"] == pytest.approx(
        stats.ttest_ind(logs[1::2], logs[::2]).pvalue, rel=1e-3
    )
    assert fit.df["t"] == pytest.approx(6, rel=1e-3)


@omits_slope
@pytest.mark.live_r("lme4", "glmmTMB", "pbkrtest", "emmeans")
@pytest.mark.parametrize(
    ("family", "ddf"), [("poisson", "satterthwaite"), ("gamma", "kenward-roger")]
)
def test_other_families_agree_with_pbkrtest_on_the_working_model(family, ddf):
    data = grouped(family, "log", n=90, groups=9).eval("arm = g % 3")
    fit = st.glmer("y ~ x + factor(arm) + (1 | g)", data, family, link="log", ddf=ddf)
    comparison = fit.compare_r()
    comparison.raise_if_failed()
    assert not {"bse", "df", "anova", "emmeans"} & set(comparison.not_checked)

"""Cluster-robust errors, against the papers' formulas on whole matrices and against R."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import statera as st
from tests.mixed.test_families import drawn
from tests.mixed.twins import dense_a, grouped

DATA = grouped("gaussian", n=400).sample(230, random_state=0).eval("arm = g % 3 == 0")


def power(matrix, exponent):
    values, axes = np.linalg.eigh(matrix)
    kept = values > 1e-10 * values.max()
    return axes[:, kept] * values[kept] ** exponent @ axes[:, kept].T


def literal(x, v, residuals, cluster):
    """Pustejovsky and Tipton (2018): the covariance, and each coefficient's df."""
    w = np.linalg.inv(v)
    bread = np.linalg.inv(x.T @ w @ x)
    remainder = v - x @ bread @ x.T
    g = np.zeros((cluster.max() + 1, *x.shape))
    for j in np.unique(cluster):
        rows = cluster == j
        own = np.ix_(rows, rows)
        d = linalg.cholesky(v[own])
        g[j, rows] = d.T @ power(d @ remainder[own] @ d.T, -0.5) @ d @ (w @ x @ bread)[rows]
    scores, p = residuals @ g, np.einsum("jia,ik,lka->ajl", g, remainder, g, optimize=True)
    return scores.T @ scores, np.einsum("ajj->a", p) ** 2 / (p**2).sum(axis=(1, 2))


@pytest.mark.parametrize(
    ("terms", "weights"),
    [
        ("x + f + arm + (1 | g)", None),
        ("x * arm + (x | g)", "w"),
        ("x + (1 | g / h)", None),
        ("x + factor(g) + (1 | g:h)", None),
    ],
)
@pytest.mark.filterwarnings("ignore:.*rest on a single cluster")
def test_linear_models_equal_the_formula(terms, weights):
    fit = st.lmer(f"y ~ {terms}", DATA, weights=weights, cluster="g")
    record = fit.record()
    x, scale = record.model.matrices.x, np.sqrt(record.model.response.weights)
    a = scale[:, None] * dense_a(record.model.matrices.groupings, record.estimate.loadings)
    v, residuals = a @ a.T + fit.sigma**2 * np.eye(len(x)), scale * (DATA["y"] - x @ fit.params)
    covariance, df = literal(scale[:, None] * x, v, residuals.to_numpy(), DATA["g"].to_numpy())
    np.testing.assert_allclose(fit.cov_params(), covariance, 1e-6, 1e-12)
    np.testing.assert_allclose(fit.df, df, rtol=1e-6)


def test_a_treatment_of_equal_clusters_gives_welchs_standard_error():
    data = grouped("gaussian").eval("arm = g < 4")
    means = data.groupby(["arm", "g"])["y"].mean()
    fit = st.lmer("y ~ arm + (1 | g)", data, cluster="g")
    assert fit.tvalues.iloc[1] == pytest.approx(
        stats.ttest_ind(means[True], means[False], equal_var=False)[0]
    )
    assert fit.df.iloc[1] == pytest.approx((1 / 4 + 1 / 8) ** 2 / (1 / 48 + 1 / 448))


@pytest.mark.parametrize(
    ("family", "options"), [("poisson", {}), ("ordinal", {}), ("poisson", {"ziformula": "~ 1"})]
)
def test_other_families_approach_the_jackknife(family, options):
    data = drawn("ordinal", 800, 40)
    if family == "poisson":
        data["y"] = data["y"] * 3 * (np.random.default_rng(0).random(800) > 0.2 * bool(options))
    fit = st.glmer("y ~ x + (1 | g)", data, family, cluster="g", **options)
    refits = [
        st.glmer(fit.formula, data[data["g"] != j], family, **options).params for j in range(40)
    ]
    np.testing.assert_allclose(fit.bse, np.sqrt(39 * np.var(refits, axis=0)), rtol=0.08)


def test_every_table_uses_the_robust_errors():
    fit = st.lmer("y ~ x + f + arm + (1 | g)", DATA, cluster="g")
    row, name = fit.coef_table().loc["armTRUE"], "arm"
    pair = fit.emmeans(name).pairs().table.iloc[0]
    assert (pair["se"], pair["df"]) == pytest.approx((row["Std. Error"], row["df"]))
    tables = fit.anova(), fit.anova(2), fit.drop1(), fit.joint_tests()
    pvalues = [table.loc[name, "Pr(>F)"] for table in tables] + [fit.test("armTRUE").pvalue]
    assert pvalues == pytest.approx([row["Pr(>|t|)"]] * 5)
    assert fit.emtrends().table["se"].item() == pytest.approx(fit.bse["x"])
    origin = pd.DataFrame({"x": [0], "f": "a", "arm": False})
    assert fit.predict(origin, group_effects=False, se=True)["se"][0] == pytest.approx(
        fit.bse.iloc[0]
    )
    assert fit.coef_table("normal")["Std. Error"].equals(fit.bse.rename("Std. Error"))
    assert fit.update(". ~ . - f").cluster == "g" and "CR2, 12 clusters of g" in repr(fit)
    table = fit.coef_table()
    assert pickle.loads(pickle.dumps(fit.remove_data())).coef_table().equals(table)


def test_large_clusters_need_no_matrix_of_their_rows():
    data = grouped("gaussian", n=60_000, groups=6)
    tracemalloc.start()
    fit = st.lmer("y ~ x + (1 | g)", data, cluster="g")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 80e6 and fit.df["x"] == pytest.approx(5, abs=0.01)  # one such matrix has 800 MB


def test_a_test_of_more_rows_than_the_clusters_allow_is_blank():
    data = DATA.query("g < 3")
    assert np.isnan(st.lmer("y ~ factor(h) + (1 | g)", data, cluster="g").anova()["Pr(>F)"]).all()


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ("(1 | g)", {"cluster": "f", "correlation": "corAR1(form = ~ 1 | g)"}, "links the rows"),
        ("(1 | g)", {"cluster": "gap"}, "missing in 1 of"),
        ("(1 | g)", {"cluster": "one"}, "has one value"),
        ("(1 | g)", {"cluster": ["g", "h"]}, "name of one column"),
        ("(1 | g)", {"cluster": "g", "ddf": "kenward-roger"}, "leave out ddf"),
    ],
)
def test_clusters_that_cannot_be_used(terms, options, message):
    data = DATA.assign(one=1, gap=DATA["g"].where(np.arange(len(DATA)) > 0))
    with pytest.raises(st.InputError, match=message):
        st.lmer(f"y ~ x + {terms}", data, **options)


@pytest.mark.live_r("lme4", "emmeans", "clubSandwich")
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_agreement_with_clubsandwich(family):
    data = grouped(family).iloc[17:200].assign(x=lambda d: d["x"].where(d.index != 20))
    comparison = st.glmer("y ~ x + f + (1 | g)", data, family, cluster="g").compare_r()
    comparison.raise_if_failed()
    assert not {"bse", "df", "anova", "emmeans"} & set(comparison.not_checked)


def test_a_default_fit_warns_where_robust_errors_are_plainly_larger():
    rng, g = np.random.default_rng(0), np.repeat(np.arange(60), 5)
    noise, arm = rng.normal(size=60)[g] + rng.normal(size=300), g < 12
    data = pd.DataFrame({"y": noise * (1 + 3 * arm), "even": noise, "arm": arm, "g": g})
    with pytest.warns(st.DataWarning, match="error of armTRUE is about .* cluster='g'"):
        st.lmer("y ~ arm + (1 | g)", data).anova()
    st.lmer("even ~ arm + (1 | g)", data).anova()  # any warning here would be an error
    assert "times the model's" in repr(st.lmer("y ~ arm + (1 | g)", data, cluster="g"))


def test_a_treatment_of_one_cluster_warns():
    with pytest.warns(st.DataWarning, match="rest on a single cluster"):
        st.lmer("y ~ I(g == 0) + (1 | g)", DATA, cluster="g").coef_table()

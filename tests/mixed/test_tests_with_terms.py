"""Tests and checks of models with smooths, fields, serial terms and correlated residuals."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import statera as st
from statera._r import session
from tests.mixed.test_degrees_of_freedom import literal_kenward_roger
from tests.mixed.test_families import drawn
from tests.mixed.test_robust import literal


def visits(groups=14, times=7, seed=0):
    """AR(1) residuals, whose spread is twice as large in one arm, with some visits missed."""
    rng = np.random.default_rng(seed)
    g, t = np.indices((groups, times)).reshape(2, -1)
    root = np.linalg.cholesky(linalg.toeplitz(0.6 ** np.arange(times)))
    noise = (rng.normal(size=(groups, times)) @ root.T).ravel() * (1 + g % 2)
    x = rng.normal(size=len(g))
    y = 1.5 * rng.normal(size=groups)[g] + np.sin(2 * x) + noise
    data = pd.DataFrame({"y": y, "x": x, "t": t + 1, "g": g, "arm": g % 2})
    return data.sample(frac=0.85, random_state=seed).sort_index()


DATA = visits()
SAME = DATA["g"].to_numpy()[:, None] == DATA["g"].to_numpy()
LAGS = np.abs(DATA["t"].to_numpy()[:, None] - DATA["t"].to_numpy())
SERIAL = {"correlation": "corCAR1(form = ~ t | g)", "dispformula": "~ arm"}


def serial_covariance(between, level, by_arm, phi):
    sd = np.exp((level + by_arm * DATA["arm"].to_numpy()) / 2)
    return SAME * (between + np.outer(sd, sd) * phi**LAGS)


def serial_fit(**options):
    fit = st.lmer("y ~ x + arm + (1 | g)", DATA, **SERIAL, **options)
    (phi,) = fit.correlation
    return fit, np.array([fit.cov_re["g"].iat[0, 0], *fit.disp.params, phi])


def slopes(function, at, step=1e-5):
    return [
        (function(*(at + h)) - function(*(at - h))) / (2 * step) for h in step * np.eye(len(at))
    ]


def test_kenward_roger_with_correlated_residuals_of_uneven_spread():
    fit, at = serial_fit(ddf="kenward-roger")
    x = fit.record().model.matrices.x
    covariance, df = literal_kenward_roger(x, serial_covariance(*at), slopes(serial_covariance, at))
    np.testing.assert_allclose(fit.cov_params(), covariance, rtol=1e-5)
    np.testing.assert_allclose(fit.df, df, rtol=1e-5)


def test_satterthwaite_with_correlated_residuals_of_uneven_spread():
    fit, at = serial_fit()
    x, y = fit.record().model.matrices.x, DATA["y"].to_numpy()

    def variances(*at):
        return np.linalg.inv(x.T @ np.linalg.solve(serial_covariance(*at), x)).diagonal()

    def restricted(*at):
        w = np.linalg.inv(serial_covariance(*at))
        residuals = y - x @ np.linalg.solve(x.T @ w @ x, x.T @ w @ y)
        determinants = np.linalg.slogdet(w)[1] - np.linalg.slogdet(x.T @ w @ x)[1]
        return (determinants - residuals @ w @ residuals) / 2

    hessian = slopes(lambda *at: np.array(slopes(restricted, np.array(at), 1e-4)), at, 1e-4)
    gradient = np.array(slopes(variances, at))
    spread = (gradient * np.linalg.solve(-np.array(hessian), gradient)).sum(axis=0)
    np.testing.assert_allclose(fit.df, 2 * variances(*at) ** 2 / spread, rtol=1e-3)


def test_a_term_and_the_same_model_as_residuals_give_the_same_tests():
    options = {"ddf": "kenward-roger"}
    data = DATA.assign(y=DATA["y"] + np.random.default_rng(1).normal(0, 1, len(DATA)))
    as_term = st.lmer("y ~ x + arm + ou(0 + t | g)", data, **options)
    as_residuals = st.lmer(
        "y ~ x + arm", data, correlation="corExp(form = ~ t | g, nugget = TRUE)", **options
    )
    np.testing.assert_allclose(as_term.coef_table(), as_residuals.coef_table(), rtol=1e-3)
    robust = [each.update(cluster="g").coef_table() for each in (as_term, as_residuals)]
    np.testing.assert_allclose(*robust, rtol=1e-3)


def test_complete_visits_give_the_two_sample_t_test():
    g, t = np.indices((16, 4)).reshape(2, -1)
    y = np.random.default_rng(0).normal(size=(16, 4)).cumsum(axis=1)
    data = {"y": y.ravel(), "g": g, "t": t, "arm": g % 2}
    formula = "y ~ factor(arm) * factor(t) + us(0 + factor(t) | g)"
    fit = st.lmer(formula, data, dispformula="~ 0")
    for ddf in ("satterthwaite", "kenward-roger"):
        found = fit.emmeans("arm", by="t", ddf=ddf).pairs().table["pvalue"]
        np.testing.assert_allclose(found, stats.ttest_ind(y[::2], y[1::2]).pvalue, rtol=2e-3)


def test_robust_errors_with_correlated_residuals_of_uneven_spread():
    fit, at = serial_fit(cluster="g")
    x = fit.record().model.matrices.x
    residuals = DATA["y"].to_numpy() - x @ fit.params.to_numpy()
    covariance, df = literal(x, serial_covariance(*at), residuals, DATA["g"].to_numpy())
    np.testing.assert_allclose(fit.cov_params(), covariance, rtol=1e-5)
    np.testing.assert_allclose(fit.df, df, rtol=1e-5)


@pytest.mark.live_r("nlme", "clubSandwich")
def test_robust_errors_agree_with_clubsandwich_on_lme():
    code = """robust <- function(d) {
      serial <- nlme::corCAR1(form = ~ t | g)
      fit <- nlme::lme(y ~ x + arm, d, ~ 1 | g, serial, nlme::varIdent(form = ~ 1 | arm))
      unname(as.matrix(clubSandwich::coef_test(fit, "CR2")[c("SE", "df_Satt")]))
    }"""
    theirs = session.run_code(code, "robust", {"d": DATA}, ["nlme", "clubSandwich"]).value
    fit = serial_fit(cluster="g")[0]
    np.testing.assert_allclose(np.column_stack([fit.bse, fit.df]), theirs, rtol=1e-3)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_terms_that_span_clusters_leave_the_robust_covariance_unbiased(family):
    data = DATA.assign(y=DATA["y"] + DATA["t"] % 3)
    if family == "poisson":
        data["y"] = np.random.default_rng(0).poisson(np.exp(1 + 0.4 * data["y"]))
    fit = st.glmer("y ~ arm + s(x, k = 6) + (1 | t) + (1 | g)", data, family, cluster="g")
    robust, units = fit._uncertainty(), np.eye(len(fit.params))
    np.testing.assert_allclose(
        robust.plain, fit.update(cluster=None).cov_params(), rtol=1e-4, atol=1e-9
    )
    np.testing.assert_allclose(robust.expected(units), robust.plain, rtol=1e-6, atol=1e-10)
    assert "'t', 's(x)' span several clusters" in repr(fit)
    assert fit.df["arm"] == pytest.approx(12, abs=1)


def test_influence_is_exact_when_the_variances_are_held():
    fit, at = serial_fit()
    x, y, kept = fit.record().model.matrices.x, DATA["y"].to_numpy(), DATA["g"].to_numpy() != 3
    weighted = np.linalg.solve(serial_covariance(*at)[np.ix_(kept, kept)], x[kept]).T
    without = np.linalg.solve(weighted @ x[kept], weighted @ y[kept])
    found = fit.influence().loc[3, fit.params.index]
    np.testing.assert_allclose(found.to_numpy(float), (fit.params - without) / fit.bse, rtol=1e-5)


@pytest.mark.parametrize("options", [SERIAL, {"dispformula": "~ arm"}])
def test_residual_checks_pass_the_right_model(options):
    data = visits(groups=60)
    terms = "(1 | g)" if "correlation" in options else "(1 | g) + ou(0 + t | g)"
    fit = st.lmer(f"y ~ arm + s(x) + {terms}", data, **options)
    check = fit.check_residuals()
    scores = stats.norm.ppf(check.residuals.to_numpy())
    assert check.ok and abs(np.corrcoef(scores[1:], scores[:-1])[0, 1]) < 0.15
    assert fit.r2()["marginal"] > 0.03 + fit.update("y ~ arm + (1 | g)").r2()["marginal"]


def test_likelihood_ratio_tests_know_terms_and_correlations():
    plain = st.lmer("y ~ x + (1 | g)", DATA)
    first, second = (plain.update(correlation=f"corARMA(form = ~ t | g, p = {p})") for p in (1, 2))
    assert (
        st.mixed.lr_test(plain, first).reference
        == st.mixed.lr_test(first, second).reference
        == "chi2(1)"
    )
    smooth = plain.update("y ~ s(x) + (1 | g)")
    assert st.mixed.lr_test(plain, smooth).reference == "0.5 chi2(0) + 0.5 chi2(1)"
    assert st.mixed.lr_test(smooth).df == 1
    for other in (smooth, plain.update(correlation="corCAR1(form = ~ t | g)")):
        with pytest.raises(st.InputError, match="not a special case"):
            st.mixed.lr_test(other, second)


@pytest.mark.parametrize("family", ["ordinal", "tweedie", "t"])
@pytest.mark.parametrize("term", ["s(x, k = 5)", "ou(0 + t | g)", "spatial(g, h)", "(1 | h)"])
def test_the_new_families_take_every_kind_of_term(family, term):
    data = drawn(family).assign(t=np.arange(240) // 12)
    known = pd.DataFrame(linalg.toeplitz(0.5 ** np.arange(6)), list("012345"), list("012345"))
    options = {"structures": {"h": known}} if term == "(1 | h)" else {}
    fit = st.glmer(f"y ~ f + {term} + (1 | g)", data, family, REML=False, **options)
    assert fit.converged and fit.llf > st.glmer("y ~ f + (1 | g)", data, family).llf - 1e-4
    means = fit.emmeans("f", type="response", ddf="kenward-roger").table
    assert np.isfinite(means.to_numpy()).all() and (means["se"] > 0).all()
    assert np.isfinite(fit.predict(data[:3], type="response", se=True).to_numpy()).all()

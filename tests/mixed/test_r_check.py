import numpy as np
import pytest

import statera as st
from r_compare.cases.glmer import CBPP, r_data
from statera._r import session
from statera.mixed.engine.search.optimise import Optimum, Search
from tests.mixed.twins import grouped

pytestmark = pytest.mark.live_r("lme4")


def nudge_coefficient(fit):
    fit.params.iloc[1] += 0.01 * fit.bse.iloc[1]


def nudge_variance(fit):
    fit.cov_re["g"].iloc[0, 0] *= 1.01


def nudge_mode(fit):
    fit.random_effects["g"].iloc[3, 0] += 0.01


def nudge_llf(fit):
    fit.llf += 0.01


def nudge_errors(fit):
    fit._estimate.cov_beta[0, 0] *= 1.05


@pytest.mark.parametrize("family", ["poisson", "gaussian"])
@pytest.mark.parametrize(
    "nudge", [nudge_coefficient, nudge_variance, nudge_mode, nudge_llf, nudge_errors]
)
def test_an_altered_estimate_fails(family, nudge):
    fit = st.glmer("y ~ x + (1 | g)", grouped(family), family)
    nudge(fit)
    comparison = fit.compare_r()
    assert not comparison.ok
    with pytest.raises(st.StateraError, match="disagrees with lme4"):
        comparison.raise_if_failed()


@pytest.mark.parametrize("nudge", [nudge_coefficient, nudge_variance, nudge_llf])
def test_an_altered_estimate_fails_the_literal_quadrature(nudge):
    fit = st.glmer("y ~ x + (x | g)", grouped(), "poisson", nAGQ=3)
    nudge(fit)
    assert not fit.compare_r().ok


@pytest.mark.parametrize(("family", "nodes"), [("gaussian", 1), ("poisson", 1), ("poisson", 3)])
def test_a_search_that_stops_short_fails(family, nodes, monkeypatch):
    def stop_short(search, *arguments, **options):
        search.climb(tolerance=0.1)
        return Optimum(search.point, search.value, search.covariance, 0.0, True, 1, False)

    monkeypatch.setattr(Search, "maximise", stop_short)
    table = st.glmer("y ~ x + (x | g)", grouped(family), family, nodes).compare_r().table
    failed = table["quantity"][table["verdict"] == "disagrees"]
    assert "distance to R's maximum, in standard errors" in set(failed)


@pytest.mark.live_r("glmmTMB")
def test_formulas_that_r_would_misread_agree():
    data = grouped("gamma", "log").eval("g = g + 1_000_000_000_000_000_000")
    formula = "y ~ exp(x / 3) + I(x > 1 | w > 1.5) + C(h, sum) + f + (1 | g)"
    fit = st.glmer(formula, data, "gamma", link="log", contrasts={"f": "helmert"})
    assert fit.compare_r().verdict == "agrees"


def test_quotes_and_backticks_stay_text():
    name, level = 'x`); stop("ran") #', "'); stop('ran') # é\\"
    data = grouped().rename(columns={"x": name, "g": "my group"}).replace({"f": {"c": level}})
    quoted = "`" + name.replace("`", "\\`") + "`"
    comparison = st.glmer(
        f"y ~ {quoted} + f + ({quoted} || `my group`)", data, "poisson"
    ).compare_r()
    assert comparison.verdict == "agrees" and name not in comparison.r_code
    assert quoted in set(comparison.table["quantity"])


def test_dropped_rows_and_columns_agree():
    data = grouped("binomial").eval("won = y * size").eval("twice = 2 * x").round({"won": 0})
    data.loc[:2, "x"], data.loc[3, ["won", "size"]], data.loc[4, "w"] = np.nan, 0, 0
    with pytest.warns(st.DataWarning):
        fit = st.glmer(
            "cbind(won, size - won) ~ scale(x) + twice + (1 | g)",
            data,
            weights=np.ceil(data["w"]),
            offset="w",
        )
    assert fit.nobs == 235 and fit.compare_r().verdict == "agrees"


def test_r_alone_takes_the_native_signature():
    theirs, ours = st.r.glmer(CBPP, r_data("lme4::cbpp")), st.glmer(CBPP, r_data("lme4::cbpp"))
    assert list(theirs.params.index) == list(ours.params.index) and "lme4" in repr(theirs)
    np.testing.assert_allclose(theirs.params, ours.params, atol=1e-5)
    np.testing.assert_allclose(theirs.cov_re["herd"], ours.cov_re["herd"], atol=1e-5)


_AFTER_THE_FIT = """after <- function(text, family) {
  data <- if (family == "gaussian") lme4::sleepstudy else lme4::cbpp
  formula <- as.formula(text, env = new.env())
  fit <- if (family == "gaussian") lme4::lmer(formula, data) else
    lme4::glmer(formula, data, binomial, control = lme4::glmerControl("bobyqa", tolPwrss = 1e-12))
  list(
    residuals = sapply(c("deviance", "pearson", "response"), residuals, object = fit),
    link = predict(fit), population = predict(fit, re.form = NA, type = "response"),
    variances = attr(lme4::ranef(fit)[[1]], "postVar"), criteria = c(AIC(fit), BIC(fit)),
    profile = confint(fit, oldNames = FALSE, quiet = TRUE),
    names = rownames(confint(fit, oldNames = FALSE, method = "Wald"))
  )
}"""


@pytest.mark.parametrize(
    ("name", "formula", "family"),
    [("cbpp", CBPP, "binomial"), ("sleepstudy", "Reaction ~ Days + (Days | Subject)", "gaussian")],
)
@pytest.mark.filterwarnings("ignore:The cluster-robust standard error")  # cbpp is overdispersed
def test_what_follows_a_fit_equals_lme4(name, formula, family):
    fit = st.glmer(formula, r_data(f"lme4::{name}"), family)
    r = session.run_code(_AFTER_THE_FIT, "after", {"text": formula, "family": family}).value
    residuals = [fit.residuals(kind) for kind in ("deviance", "pearson", "response")]
    profile = fit.conf_int(method="profile")
    assert list(profile.index) == list(r["names"])
    ours = {
        "residuals": np.column_stack(residuals),
        "link": fit.predict(),
        "population": fit.predict(group_effects=False, type="response"),
        "variances": next(iter(fit.random_effects_cov.values())).transpose(1, 2, 0),
        "criteria": [fit.aic, fit.bic],
        "profile": profile,
    }
    for key, value in ours.items():
        np.testing.assert_allclose(value, r[key], rtol=1e-3, atol=1e-3, err_msg=key)

"""Right fits on which R's own estimate or arithmetic is no yardstick, and wrong ones like them."""

import numpy as np
import pandas as pd
import pytest

import statera as st
from r_compare.checks import glmer, mixed_families
from statera._r import session
from statera.mixed.formula.design import Grouping
from statera.mixed.r.equivalent import Covariances, proof_of_absorption, proof_of_equivalence
from statera.mixed.r.predictors import LITERAL
from statera.mixed.r.rows import SCRIPTS
from tests.mixed.twins import grouped


def confounded(family="gaussian"):
    """`twin` repeats g, `side` is constant within g, and each `pair` has one row of each `half`."""
    data = grouped(family, n=96, sd=1.0)
    rows = np.arange(len(data))
    sides, halves = np.where(data["g"] % 2, "a", "b"), np.where(rows < 48, "a", "b")
    return data.assign(twin=data["g"], side=sides, pair=rows % 48, half=halves)


def with_a_survivor():
    """One of 200 survives a dose at which the fitted chance of that is below 1e-16."""
    rng = np.random.default_rng(0)
    x, g = np.tile(np.linspace(-2, 1, 6), 6), np.arange(36) // 6
    dead = rng.binomial(2000, -np.expm1(-np.exp(x + rng.normal(0, 0.2, 6)[g])))
    data = pd.DataFrame({"dead": dead, "alive": 2000 - dead, "x": x, "g": g})
    data.loc[0] = 199, 1, 4.2, 0
    return st.glmer("cbind(dead, alive) ~ x + (1 | g)", data, link="cloglog")


def pair(z, ours, r, codes=None):
    codes = np.arange(len(z)) % 6 if codes is None else codes
    size = z.shape[1]
    g = Grouping("g", codes, list(range(6)), z, list("abc")[:size], [slice(0, size)])
    return Covariances(g, np.array(ours, float), np.array(r, float), np.full(size, 1e-3))


def test_only_the_sum_of_two_identical_factors_is_excused():
    def proof(first, second, codes=None):
        ones = np.ones((30, 1))
        pairs = [pair(ones, [[first]], [[1]]), pair(ones, [[second]], [[3]], codes)]
        return proof_of_equivalence(pairs, 2e-3)

    assert proof(2.5, 1.5) and proof(4, 0)
    assert not proof(2.5, 1.53)
    assert not proof(2.5, 1.5, codes=np.r_[1, np.arange(1, 30) % 6])  # one row tells them apart


def test_only_the_covariance_of_effects_that_never_meet_is_excused():
    z = np.eye(2)[np.arange(30) % 2]
    assert proof_of_equivalence([pair(z, [[1, 0], [0, 2]], [[1, 0.7], [0.7, 2]])], 2e-3)
    assert not proof_of_equivalence([pair(z, [[1.01, 0], [0, 2]], [[1, 0.7], [0.7, 2]])], 2e-3)
    z[0] = 1
    assert not proof_of_equivalence([pair(z, [[1, 0], [0, 2]], [[1, 0.7], [0.7, 2]])], 2e-3)


@pytest.mark.parametrize("centre", [0, 2e3, 1e6])
def test_an_uncentred_slope_is_no_excuse(centre):
    z = np.column_stack([np.ones(30), centre + np.linspace(-1, 1, 30)])
    shift = np.array([[1, -centre], [0, 1]])
    ours, r = (shift @ np.diag([1, slope]) @ shift.T for slope in (1.05, 1))
    assert not proof_of_equivalence([pair(z, ours, r)], 2e-3)


@pytest.mark.live_r("lme4")
@pytest.mark.filterwarnings("ignore::statera.StateraWarning")
@pytest.mark.parametrize(
    ("terms", "family"),
    [
        ("(0 + side | g)", "gaussian"),
        ("(x | g) + (0 + side | g)", "gaussian"),
        ("(x | g) + (1 | twin)", "gaussian"),
        ("(1 | pair) + (0 + half || pair)", "gaussian"),
        ("(x || g) + (1 | twin)", "poisson"),
    ],
)
def test_covariances_that_the_data_cannot_identify(terms, family):
    comparison = st.glmer(f"y ~ 1 + {terms}", confounded(family), family).compare_r()
    comparison.raise_if_failed()
    excused = comparison.table.query("verdict == 'R differs'")
    assert excused["quantity"].str.match("covariance of|sigma").all()
    assert len(excused) and excused["proof"].str.contains("does not identify").all()


@pytest.mark.live_r("lme4")
def test_coefficients_that_absorb_a_random_effect():
    with pytest.warns(st.StateraWarning, match="not identified"):
        fit = st.lmer("y ~ w + factor(g) + (x | g)", confounded())
    assert fit.compare_r().verdict == "R differs"
    model, gap = fit.record().model, 1.0 * (fit.params.index != "w")
    bounds = np.full(len(gap), 1e-3)
    assert proof_of_absorption(model.matrices, fit.unidentified, gap, bounds)
    assert not proof_of_absorption(model.matrices, fit.unidentified, gap + 0.01, bounds)


@pytest.mark.live_r("lme4")
@pytest.mark.filterwarnings("ignore::statera.StateraWarning")
def test_a_probability_that_lme4_rounds_to_one():
    fit = with_a_survivor()
    assert np.exp(fit.predict().iloc[0]) > 37
    comparison = fit.compare_r()
    comparison.raise_if_failed()
    assert comparison.counterpart == LITERAL and "lme4 rounds" in comparison.notes[0]


@pytest.mark.live_r("lme4")
def test_the_literal_likelihood_stands_in_where_lme4_stops(monkeypatch):
    run_code = session.run_code

    def without_glmer(code, *rest):
        return run_code(code + '\nfit_lme4 <- function(model) stop("no step helps")', *rest)

    monkeypatch.setattr(session, "run_code", without_glmer)
    fit = st.glmer("y ~ 1 + (1 | g)", grouped(n=60, groups=6), "poisson")
    comparison = fit.compare_r()
    assert (comparison.verdict, comparison.counterpart) == ("agrees", LITERAL)
    assert "no step helps" in comparison.notes[0]
    fit.llf += 0.01
    assert not fit.compare_r().ok


_ROUGH = """
smooth_lme4 <- fit_lme4
fit_lme4 <- function(model) {
  fitted <- smooth_lme4(model)
  replace(fitted, "llf", list(function(estimate) fitted$llf(estimate) + rnorm(1, sd = 1e-4)))
}"""


@pytest.mark.live_r("lme4")
@pytest.mark.parametrize("factor", [1, 1.01])
def test_a_rough_likelihood_excuses_only_a_right_covariance(factor, monkeypatch):
    run_code = session.run_code
    monkeypatch.setattr(session, "run_code", lambda code, *rest: run_code(code + _ROUGH, *rest))
    fit = st.glmer("y ~ 1 + (1 | g)", grouped(n=60, groups=6), "poisson")
    fit.record().estimate.cov_beta[:] *= factor
    rows = fit.compare_r().table.set_index("quantity")
    assert rows.loc["covariance of the coefficients", "verdict"] == (
        "R differs" if factor == 1 else "disagrees"
    )
    assert (rows.loc["literal: covariance of the coefficients", "verdict"] == "agrees") == (
        factor == 1
    )


@pytest.mark.live_r("lme4", "lmerTest")
def test_a_variance_just_above_zero_is_a_maximum():
    """R's first differences put this fit 0.0052 standard errors from the maximum."""
    assert glmer.ordinary_fit("Linear, ML", 115).compare_r().verdict == "agrees"


@pytest.mark.live_r("lme4", "glmmTMB")
@pytest.mark.filterwarnings("ignore::statera.StateraWarning")
@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(61, id="a lower maximum without inflation"),
        pytest.param(76, id="glmmTMB climbs its rounding"),
        pytest.param(158, id="wide zi"),
        pytest.param(198, id="flat zi"),
    ],
)
def test_zero_inflated_fits_near_a_limit(seed):
    mixed_families.ordinary_fit("Zero-inflated nbinom1", seed).compare_r().raise_if_failed()


_RIDGE = """ridge <- function(claimed) {
  llf <- function(at) -(at$beta^2 + 400 * (log(at$sigma) - at$beta - sin(3 * at$beta)^2 / 3)^2) / 2
  estimate <- list(beta = 0, covariances = list(), sigma = 1)
  around(llf, estimate, list(), matrix(claimed), TRUE)$cov_beta
}"""


@pytest.mark.live_r("lme4")
@pytest.mark.parametrize("claimed", [1, 1.02])
def test_differences_settle_on_a_curved_ridge_whatever_we_claim(claimed):
    """The variance of beta is 1."""
    code = "\n".join([*(script.read_text("utf-8") for script in SCRIPTS), _RIDGE])
    found = session.run_code(code, "ridge", {"claimed": claimed}).value
    assert found.item() == pytest.approx(1, abs=5e-4)


_COUNTED = """
counted <- function(...) {
  calls <- 0
  home <- asNamespace("pbkrtest")
  trace("get_SigmaG", function() calls <<- calls + 1, where = home, print = FALSE)
  on.exit(untrace("get_SigmaG", where = home))
  methods <- function() c(home$vcovAdj.lmerMod, home$.__S3MethodsTable__.$vcovAdj.lmerMod)
  before <- methods()
  found <- infer(...)
  c(found, calls = calls, restored = identical(methods(), before))
}"""


@pytest.mark.live_r("lme4", "lmerTest", "pbkrtest", "emmeans")
def test_pbkrtest_adjusts_once_and_is_left_as_it_was(monkeypatch):
    run_code, seen = session.run_code, []

    def counted(code, function, *rest):
        if function != "infer":
            return run_code(code, function, *rest)
        run = run_code(code + _COUNTED, "counted", *rest)
        seen.append((run.value["calls"].item(), run.value["restored"].item()))
        return run

    monkeypatch.setattr(session, "run_code", counted)
    comparison = st.lmer("y ~ x + f + (1 | g)", confounded(), ddf="kenward-roger").compare_r()
    assert comparison.verdict == "agrees" and not {"anova", "emmeans"} & set(comparison.not_checked)
    assert seen == [(1, True)]


@pytest.mark.live_r("lme4", "glmmTMB")
@pytest.mark.filterwarnings("ignore::statera.StateraWarning")
def test_a_curved_ridge_is_followed_to_its_singular_end():
    fit = mixed_families.ordinary_fit("Gaussian, dispformula", 94)
    assert fit.converged and fit.compare_r().verdict == "agrees"


@pytest.mark.live_r("lme4", "glmmTMB")
@pytest.mark.filterwarnings("ignore::statera.StateraWarning")
@pytest.mark.parametrize(
    ("kind", "seed"),
    [
        pytest.param("ar1", 85, id="a variance that only another correlation shows"),
        pytest.param("cs", 178, id="glmmTMB climbs its rounding at a correlation of 1"),
    ],
)
def test_structured_covariances_at_a_limit(kind, seed):
    mixed_families.ordinary_fit(kind, seed).compare_r().raise_if_failed()

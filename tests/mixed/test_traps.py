"""Faults that users of other tools have reported, one test each."""

import warnings

import numpy as np
import pytest
from scipy import optimize

import statera as st
from r_compare.cases.glmer import CBPP, GROUSE, r_data
from statera.mixed.engine.problem import Problem
from tests.mixed import twins
from tests.mixed.twins import grouped


def test_gamma_fit_maximises_the_real_likelihood():
    fit = st.glmer(
        "y ~ x + (1 | g)", grouped("gamma", "log", n=60, groups=6), "gamma", 15, link="log"
    )
    problem, found = Problem(fit._model.response, fit._model.matrices), fit._estimate
    point = problem.to_point(found.beta, found.loadings, found.scale)
    best = optimize.minimize(lambda at: -twins.on_a_grid(problem, at, 401), point + 0.05)
    assert fit.llf == pytest.approx(-best.fun, abs=1e-6)
    assert fit.cov_re["g"].iloc[0, 0] == pytest.approx(best.x[2] ** 2, rel=1e-3)


@pytest.mark.live_r("nlme")
def test_gaussian_with_a_log_link():
    fit = st.glmer("travel ~ (1 | Rail)", r_data("nlme::Rail"), "gaussian", link="log")
    assert fit.llf == pytest.approx(-64.59, abs=0.005)


@pytest.mark.live_r("lme4")
def test_quadrature_keeps_every_constant():
    assert st.glmer(CBPP, r_data("lme4::cbpp"), nAGQ=9).llf == pytest.approx(-91.983372, abs=1e-6)


@pytest.mark.live_r("lme4")
def test_standard_errors_do_not_collapse():
    assert st.glmer(CBPP, r_data("lme4::cbpp")).bse["(Intercept)"] == pytest.approx(
        0.2325, abs=5e-5
    )


@pytest.mark.live_r("lme4")
def test_raw_covariates_converge_without_a_warning():
    data = r_data("lme4::grouseticks")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        raw = st.glmer(GROUSE.replace("cHEIGHT", "HEIGHT"), data, "poisson")
    centred = st.glmer(GROUSE, data, "poisson")
    assert raw.converged and raw.llf == pytest.approx(centred.llf, abs=1e-8)
    assert raw.params["HEIGHT"] == pytest.approx(centred.params["cHEIGHT"], rel=1e-6)


def test_log_link_binomial_with_many_successes_converges_or_says_why():
    rng, data = np.random.default_rng(2), grouped(n=1200)
    risk = 0.8 * np.exp(rng.normal(0, 0.06, 12)[data["g"]]) * np.where(data["f"] == "a", 0.8, 1)
    fit = st.glmer("y ~ f + (1 | g)", data.assign(y=rng.random(1200) < risk), link="log")
    assert fit.converged and abs(fit.params["fB"] + np.log(0.8)) < 3 * fit.bse["fB"]
    certain = data.assign(y=(rng.random(1200) < risk) | (data["f"] == "c"))
    with pytest.warns(st.ConvergenceWarning, match="edge of the log link's range"):
        assert not st.glmer("y ~ f + (1 | g)", certain, link="log").converged


def test_new_levels_and_single_rows():
    data = grouped()
    fit, row = st.glmer("y ~ x + f + (x | g)", data, "poisson"), data[5:6]
    assert fit.predict(row).item() == pytest.approx(fit.predict()[5])
    with pytest.raises(st.InputError, match="allow_new_levels"):
        fit.predict(row.assign(g=99))
    unseen = fit.predict(row.assign(g=99), allow_new_levels=True)
    assert unseen.item() == pytest.approx(fit.predict(group_effects=False)[5])
    with pytest.raises(st.InputError, match="f has level.*'new'"):
        fit.predict(row.assign(f="new"), allow_new_levels=True)


def test_a_double_bar_is_diagonal_for_a_factor():
    fit = st.glmer("y ~ f + (f || g)", grouped(), "poisson")
    cov = fit.cov_re["g"].to_numpy()
    assert cov.shape == (3, 3) and fit.n_parameters == 6
    np.testing.assert_array_equal(cov, np.diag(cov.diagonal()))


def test_doubling_the_exposure_moves_the_intercept():
    data = grouped()
    once = st.glmer("y ~ x + offset(log(w)) + (1 | g)", data, "poisson")
    twice = st.glmer("y ~ x + (1 | g)", data, "poisson", offset=np.log(2 * data["w"]))
    np.testing.assert_allclose(twice.params - once.params, [-np.log(2), 0], atol=1e-8)


def test_binomial_residuals_stay_finite_where_the_mean_rounds_to_one():
    x, g = np.tile(np.linspace(-3, 1.5, 10), 4), np.repeat(np.arange(4), 10)
    won = np.random.default_rng(0).binomial(100_000, -np.expm1(-np.exp(x)))
    data = {"won": [*won, 99], "lost": [*(100_000 - won), 1], "x": [*x, 4.2], "g": [*g, 0]}
    fit = st.glmer("cbind(won, lost) ~ x + (1 | g)", data, link="cloglog")
    log_rest = -np.exp(fit.predict().iloc[-1])
    deviance = 2 * (99 * np.log(0.99) + np.log(0.01) - log_rest)
    assert fit.fittedvalues.iloc[-1] == 1
    assert fit.residuals().iloc[-1] == pytest.approx(-np.sqrt(deviance))
    assert fit.residuals("pearson").iloc[-1] == pytest.approx(-0.1 * np.exp(-log_rest / 2))

"""Time terms and correlated residuals, against dense covariances written from their definitions."""

import pickle
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, sparse, stats
from statsmodels.tsa.arima_process import arma_acf

import statera as st
from statera.mixed.building import build_model, specify
from statera.mixed.engine.fit import Profiled, make_likelihood
from statera.mixed.engine.likelihoods.laplace import JointMode, Laplace
from statera.mixed.families.distributions import DISTRIBUTIONS
from statera.mixed.terms import registry
from statera.mixed.terms.cholesky import SparseCholesky
from statera.mixed.terms.correlations import Arma
from statera.mixed.terms.pattern import SymmetricPattern
from statera.mixed.terms.sites import Sites
from tests.mixed.twins import numerical_gradient


def visits(times=range(7), groups=9, keep=0.85, seed=0):
    """Shuffled rows with gaps, a level for each group, and serial noise."""
    rng, times = np.random.default_rng(seed), np.array(times)
    data = pd.DataFrame(
        {"g": np.repeat(np.arange(groups), len(times)), "t": np.tile(times, groups)}
    )
    root = np.linalg.cholesky(0.7 ** np.abs(np.subtract.outer(times, times)))
    serial = (rng.normal(size=(groups, len(times))) @ root.T).ravel()
    n = len(data)
    data = data.assign(
        x=rng.normal(size=n), e=rng.random(n), n=rng.random(n), w=rng.random(n) + 0.5
    )
    data["h"], data["arm"] = rng.integers(5, size=n), data.g % 2
    eta = 0.5 * data.x + serial + rng.normal(size=groups)[data.g] + rng.normal(size=5)[data.h] / 2
    data["y"] = eta + 0.5 * rng.normal(size=n)
    data["count"] = rng.poisson(np.exp(eta / 2 + 1)) * (rng.random(n) < 0.85)
    return data.sample(frac=keep, random_state=1).reset_index(drop=True)


def gaps(a, b=None):
    return np.abs(np.subtract.outer(np.asarray(a), np.asarray(a if b is None else b)))


def distances(data):
    return np.hypot(gaps(data.e), gaps(data.n))


def arma(p, data):
    ar = [x for name, x in p.items() if name.startswith("Phi")]
    ma = [x for name, x in p.items() if name.startswith("Theta")]
    return arma_acf(np.append(1, np.negative(ar)), np.append(1, ma), 100)[gaps(data.t)]


def unstructured(p, data):
    matrix = np.eye(data.t.nunique())
    matrix[np.triu_indices(len(matrix), 1)] = p
    return (matrix + matrix.T - np.eye(len(matrix)))[np.ix_(data.t, data.t)]


def spherical(p, data):
    d = np.minimum(distances(data) / p["range"], 1)
    return (1 - p["nugget"]) * (1 - 1.5 * d + 0.5 * d**3)


CORRELATIONS = {
    "corAR1(form = ~ t | g)": arma,
    "corARMA(form = ~ t | g, p = 3)": arma,
    "corARMA(form = ~ t | g, p = 1, q = 2)": arma,
    "corCAR1(form = ~ e | g)": lambda p, d: p["Phi"] ** gaps(d.e),
    "corCompSymm(form = ~ 1 | g)": lambda p, d: p["Rho"],
    "corSymm(form = ~ t | g)": unstructured,
    "corExp(form = ~ t | g, nugget = TRUE)": lambda p, d: (
        (1 - p["nugget"]) * np.exp(-gaps(d.t) / p["range"])
    ),
    "corExp(form = ~ e + n | g, metric = 'manhattan')": lambda p, d: np.exp(
        -(gaps(d.e) + gaps(d.n)) / p["range"]
    ),
    "corGaus(form = ~ t | g)": lambda p, d: np.exp(-((gaps(d.t) / p["range"]) ** 2)),
    "corRatio(form = ~ t | g)": lambda p, d: 1 / (1 + (gaps(d.t) / p["range"]) ** 2),
    "corSpher(form = ~ e + n | g, nugget = TRUE)": spherical,
}


def gls(y, x, v, reml):
    """The log-likelihood, the coefficients and their covariance."""
    information = x.T @ np.linalg.solve(v, x)
    beta = np.linalg.solve(information, x.T @ np.linalg.solve(v, y))
    value = stats.multivariate_normal.logpdf(y, x @ beta, v)
    value -= reml * np.linalg.slogdet(information / (2 * np.pi))[1] / 2
    return value, beta, np.linalg.inv(information)


def assert_is_gls(fit, data, v):
    x = np.column_stack([np.ones(len(data)), data.x])
    value, beta, covariance = gls(data.y.to_numpy(), x, v, fit.reml)
    assert fit.converged and fit.llf == pytest.approx(value, abs=1e-6)
    np.testing.assert_allclose(fit.params, beta, atol=1e-6)
    np.testing.assert_allclose(fit.cov_params(), covariance, rtol=1e-5)
    marginal = fit.record().marginal()
    np.testing.assert_allclose(marginal.times_covariance(np.eye(len(v))), v, atol=1e-6)


def check_gradient(likelihood, point, entries):
    expected = numerical_gradient(lambda at: likelihood.evaluate(at)[0], point)
    np.testing.assert_allclose(
        likelihood.evaluate(point)[1][entries], expected[entries], 3e-5, 3e-5
    )


def off_the_maximum(fit):
    problem = fit.record().model.problem()
    point = fit.record().estimate.point(problem)
    moves = np.random.default_rng(0).uniform(0.05, 0.2, len(point))
    point[problem.free_entries()] += moves[problem.free_entries()]
    return problem, point


@pytest.mark.parametrize("reml", [True, False])
@pytest.mark.parametrize("text", CORRELATIONS)
def test_correlated_residuals_beside_a_crossed_group(text, reml):
    data = visits(range(4), 24) if "Symm(form = ~ t" in text else visits()
    options = {"dispformula": "~ arm"} if reml else {}
    fit = st.lmer("y ~ x + (1 | h)", data, correlation=text, weights="w", REML=reml, **options)
    correlation = CORRELATIONS[text](fit.correlation, data) * (gaps(data.g) == 0)
    np.fill_diagonal(correlation, 1)
    sd = fit.predict(type="disp").to_numpy() / np.sqrt(data.w.to_numpy())
    v = correlation * np.outer(sd, sd) + fit.cov_re["h"].iloc[0, 0] * (gaps(data.h) == 0)
    assert_is_gls(fit, data, v)
    problem, point = off_the_maximum(fit)
    profiled = Profiled(problem, reml, point)
    check_gradient(profiled.likelihood, point, profiled.free)


def test_one_large_block_and_the_likelihood_in_all_parameters():
    data = visits()
    fit = st.lmer("y ~ x", data, correlation="corSpher(form = ~ e + n, nugget = T)", REML=False)
    v = spherical(fit.correlation, data)
    np.fill_diagonal(v, 1)
    assert_is_gls(fit, data, fit.sigma**2 * v)
    problem, point = off_the_maximum(fit)
    whole = make_likelihood(problem, 1)
    assert whole.evaluate(fit.record().estimate.point(problem))[0] == pytest.approx(fit.llf)
    check_gradient(whole, point, slice(None))


def toeplitz(p, data):
    sd = p.filter(like="sd").to_numpy()[data.t]
    return np.append(1, p.filter(like="lag"))[gaps(data.t)] * np.outer(sd, sd)


TERMS = {
    "ar1(0 + t | g)": lambda p, d: p["sd"] ** 2 * p["Phi"] ** gaps(d.t),
    "ou(numFactor(t) + 0 | g)": lambda p, d: p["sd"] ** 2 * np.exp(-gaps(d.t) / p["range"]),
    "toep(0 + factor(t) | g)": toeplitz,
}


@pytest.mark.parametrize("term", TERMS)
def test_time_terms_and_their_predictions(term):
    every = visits(range(4) if "toep" in term else range(9), 25 if "toep" in term else 9, keep=1)
    data, new = every[15:], every[:15].assign(g=lambda d: d.g.where(d.index > 2, 99))
    fit = st.lmer(f"y ~ x + (1 | h) + {term}", data)
    both, n = pd.concat([data, new]), len(data)
    (parameters,) = fit.term_params.values()
    latent = TERMS[term](parameters, both) * (gaps(both.g) == 0)
    latent += fit.cov_re["h"].iloc[0, 0] * (gaps(both.h) == 0)
    v = latent[:n, :n] + fit.sigma**2 * np.eye(n)
    assert_is_gls(fit, data, v)

    # Universal kriging, at new times of known groups and in a new group.
    x = np.column_stack([np.ones(len(both)), both.x])
    weights = np.linalg.solve(v, latent[:n, n:]).T
    left = x[n:] - weights @ x[:n]
    variance = latent[n:, n:] - weights @ latent[:n, n:] + left @ fit.cov_params().values @ left.T
    found = fit.predict(new, se=True, allow_new_levels=True)
    np.testing.assert_allclose(found["fit"], left @ fit.params + weights @ data.y, atol=1e-6)
    np.testing.assert_allclose(found["se"] ** 2, variance.diagonal(), rtol=1e-5)
    many = fit.predict(pd.concat([new] * 5), se=True, allow_new_levels=True)  # by a wider factor
    np.testing.assert_allclose(many[:15], found, rtol=1e-7)
    with pytest.raises(st.InputError, match="allow_new_levels"):
        fit.predict(new)

    stranger = fit.predict(new.drop(columns=["g", "h"]), group_effects=False, interval="prediction")
    expected = (latent[n:, n:] + x[n:] @ fit.cov_params().values @ x[n:].T).diagonal()
    np.testing.assert_allclose(stranger["se"] ** 2, expected + fit.sigma**2, rtol=1e-6)


@pytest.mark.parametrize(
    ("formula", "family", "options"),
    [
        ("count ~ x + ar1(0 + t | g) + (x | h)", "poisson", {}),
        ("count ~ s(x, k = 5) + ou(0 + t | g)", "negative_binomial", {}),
        ("I(y > 0) ~ s(x, k = 5) + (1 | g)", "binomial", {"link": "probit"}),
        ("count ~ x + ar1(0 + t | g)", "poisson", {"ziformula": "~ s(e, k = 4) + (1 | h)"}),
        ("count ~ x", "poisson", {"ziformula": "~ ou(0 + t | g)"}),
    ],
)
@pytest.mark.parametrize("restricted", [False, True])
def test_the_gradient_of_laplaces_approximation(formula, family, options, restricted):
    usual = {"nAGQ": 1, "link": None, "weights": None, "offset": None, "REML": None}
    problem = build_model(specify(formula, visits(), family, **usual | options))[0].problem()
    point = np.random.default_rng(0).uniform(0.2, 0.6, problem.size)
    likelihood = JointMode(problem, is_restricted=True) if restricted else Laplace(problem)
    check_gradient(likelihood, point, slice(problem.fixed[0].at.stop * restricted, None))


def test_reml_of_a_poisson_model_is_the_literal_laplace_approximation():
    data = visits()
    fit = st.glmer("count ~ x + ar1(0 + t | g)", data, "poisson", REML=True)
    prior = TERMS["ar1(0 + t | g)"](fit.term_params["ar1(g)"], data) * (gaps(data.g) == 0)
    x, mu = np.column_stack([np.ones(len(data)), data.x]), fit.fittedvalues.to_numpy()
    effects, design = np.log(mu) - x @ fit.params, np.hstack([x, np.eye(len(data))])
    penalty = linalg.block_diag(np.zeros((2, 2)), np.linalg.inv(prior))
    hessian = design.T * mu @ design + penalty
    score = design.T @ (data["count"] - mu) - penalty @ np.append(fit.params, effects)
    value = stats.poisson.logpmf(data["count"], mu).sum()
    value += stats.multivariate_normal.logpdf(effects, cov=prior)
    assert np.abs(score).max() < 1e-5
    assert fit.llf == pytest.approx(value - np.linalg.slogdet(hessian / (2 * np.pi))[1] / 2)
    np.testing.assert_allclose(fit.cov_params(), np.linalg.inv(hessian)[:2, :2], rtol=1e-5)


@pytest.mark.parametrize(("size", "density"), [(1, 1), (60, 0.04), (300, 0.01), (150, 0.5)])
def test_the_sparse_factor(size, density):
    rng = np.random.default_rng(size)
    root = rng.normal(size=(size, size)) * (rng.random((size, size)) < density)
    matrix = root @ root.T + np.eye(size)
    pattern, inverse = SymmetricPattern.of(sparse.csr_array(matrix)), np.linalg.inv(matrix)
    factor = SparseCholesky(pattern.sparse(pattern.entries(matrix)))
    places = factor.places(pattern.rows, pattern.columns)
    factor.values[places] = pattern.entries(matrix)
    assert factor.factorise() == pytest.approx(np.linalg.slogdet(matrix)[1])
    factor.invert()
    np.testing.assert_allclose(factor.inverse[places], pattern.entries(inverse), atol=1e-10)
    for right in (np.eye(size), np.ones((size, 1))):
        np.testing.assert_allclose(factor.solve(right), inverse @ right, atol=1e-10)
    factor.values[:] = 0
    factor.values[places] = pattern.entries(matrix - 1.01 * np.diag(matrix.diagonal()))
    assert np.isnan(factor.factorise())


def test_the_order_keeps_a_shuffled_grid_sparse():
    line = sparse.diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=(60, 60))
    order = np.random.default_rng(0).permutation(3600)
    grid = sparse.csr_array(sparse.kronsum(line, line))[order][:, order]
    assert len(SparseCholesky(grid).values) < 40 * 3600  # a band would need 60 a column


@pytest.mark.parametrize("p", [1, 3])
def test_an_autoregression_stays_sparse_with_gaps(p):
    times = np.flatnonzero(np.random.default_rng(0).random(20_000) < 0.95).astype(float)
    blocks = Sites(Arma(p), np.zeros(len(times), int), times[:, None]).blocks
    assert len(blocks.pattern.rows) < (p + 1.5) * len(times)


def test_a_numeric_time_is_no_slope_and_keeps_its_gaps():
    data = visits(keep=1)
    as_factor = st.lmer("y ~ ar1(0 + factor(t) | g)", data)
    assert st.lmer("y ~ ar1(0 + t | g)", data).llf == pytest.approx(as_factor.llf)
    uneven = visits([0, 1, 2, 4, 8, 12], 30, keep=1)
    fit = st.lmer("y ~ x + ar1(0 + t | g)", uneven)
    latent = TERMS["ar1(0 + t | g)"](fit.term_params["ar1(g)"], uneven) * (gaps(uneven.g) == 0)
    assert_is_gls(fit, uneven, latent + fit.sigma**2 * np.eye(len(uneven)))
    for formula in ("y ~ ar1(0 + factor(t) | g)", "y ~ toep(0 + t | g)"):
        with pytest.warns(st.DataWarning, match="equally spaced"):
            st.lmer(formula, uneven, dispformula="~ 0")


@pytest.mark.parametrize(("length", "groups"), [(52, 4), (25, 1)])
def test_long_and_single_series(length, groups):
    data = visits(range(length), groups, keep=1)
    fit = st.lmer("y ~ x + ar1(0 + factor(t) | g)", data, REML=False)
    latent = TERMS["ar1(0 + t | g)"](fit.term_params["ar1(g)"], data) * (gaps(data.g) == 0)
    assert_is_gls(fit, data, latent + fit.sigma**2 * np.eye(len(data)))


def test_dates_count_in_days():
    data = visits().assign(day=lambda d: pd.Timestamp("2020-01-01") + pd.to_timedelta(7 * d.t, "D"))
    weekly, daily = (
        st.lmer(f"y ~ ou(0 + {x} | g)", data).term_params["ou(g)"] for x in ("t", "day")
    )
    assert daily["range"] == pytest.approx(7 * weekly["range"], rel=1e-4)


def test_complete_repeated_measures_give_the_t_test():
    data = visits(range(4), 16, keep=1)
    last = data[data.t == 3]
    expected = stats.ttest_ind(last.y[last.arm == 0], last.y[last.arm == 1]).pvalue
    fixed = "y ~ factor(arm) * factor(t)"
    for fit in (
        st.lmer(fixed, data, correlation="corSymm(form = ~ t | g)", dispformula="~ factor(t)"),
        st.lmer(f"{fixed} + us(0 + factor(t) | g)", data, dispformula="~ 0"),
    ):
        found = fit.emmeans("arm", by="t").pairs().table["pvalue"].iloc[-1]
        assert found == pytest.approx(expected, rel=1e-3)


def test_a_variance_for_each_arm_gives_welchs_test():
    data = visits().assign(y=lambda d: d.y * (1 + 2 * d.arm))
    welch = stats.ttest_ind(data.y[data.arm == 0], data.y[data.arm == 1], equal_var=False)
    fit = st.lmer("y ~ arm", data, dispformula="~ arm")
    assert (fit.pvalues["arm"], fit.df["arm"]) == pytest.approx((welch.pvalue, welch.df), rel=1e-4)
    as_before = st.glmer("y ~ arm", data, "gaussian", dispformula="~ arm")
    assert (as_before.reml, as_before.ddf) == (False, "normal")


def test_draws_have_the_fitted_covariance():
    data = visits(range(5), 6)
    fit = st.lmer("y ~ x + ou(0 + e | h)", data, correlation="corAR1(0.6, ~ t | g, fixed = TRUE)")
    assert fit.correlation["Phi"] == pytest.approx(0.6) and fit.n_parameters == 5
    v = fit.record().marginal().times_covariance(np.eye(len(data)))
    drawn = np.cov(fit.simulate(3000, seed=0))
    assert np.abs(drawn - v).max() < 5 * np.sqrt(2 / 3000) * v.max()


def test_the_profile_of_a_correlation():
    data = visits()
    fit = st.lmer("y ~ x", data, correlation="corAR1(form = ~ t | g)", REML=False)
    for end in fit.conf_int(method="profile", parameters=["Phi|corAR1"], n_jobs=1).iloc[0]:
        held = fit.update(correlation=f"corAR1({end}, form = ~ t | g, fixed = TRUE)")
        assert 2 * (fit.llf - held.llf) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=1e-3)
    assert "Phi|corAR1" in fit.bootstrap(2, seed=0, n_jobs=1)


def test_marginal_means_follow_a_smooth():
    data = visits().assign(y=lambda d: d.y + 2 * np.sin(6 * d.e), f=lambda d: d.h.astype(str) + "a")
    fit = st.lmer("y ~ f + s(e, k = 6) + (1 | g)", data)
    means = fit.emmeans("f", at={"e": 0.25}).table
    rows = pd.DataFrame({"f": sorted(set(data.f)), "e": 0.25})
    expected = fit.predict(rows, group_effects=False, se=True)
    np.testing.assert_allclose(means[["estimate", "se"]], expected[["fit", "se"]], rtol=1e-6)
    assert list(fit.anova().index) == ["f"]


def test_a_stored_fit_predicts_and_a_bare_one_keeps_no_rows():
    data = visits()
    fit = st.lmer("y ~ x + ar1(0 + t | g)", data, correlation="corCompSymm(form = ~ 1 | h)")
    copy = pickle.loads(pickle.dumps(fit))
    later = data[:5].assign(t=20)
    pd.testing.assert_frame_equal(copy.predict(later, se=True), fit.predict(later, se=True))
    bare = pickle.loads(pickle.dumps(copy.remove_data()))
    assert not bare.term_effects and "Rho" in str(bare.summary())


def test_a_form_without_a_bar_takes_the_innermost_groups():
    data = visits(keep=1).sort_values(["g", "t"])
    implied = st.lmer("y ~ x + (1 | arm/g)", data, correlation="corAR1")
    named = st.lmer("y ~ x + (1 | arm/g)", data, correlation="corAR1(form = ~ t | g)")
    assert implied.llf == pytest.approx(named.llf)
    with pytest.warns(st.DataWarning, match="consecutive"):
        st.lmer("y ~ x + (1 | g)", data.assign(x=data.x.where(data.t != 3)), correlation="corAR1()")


@pytest.mark.parametrize(
    ("formula", "correlation", "message"),
    [
        ("y ~ x", "corAR2()", "corAR1"),
        ("y ~ x", 0.5, "must be text"),
        ("y ~ x", "corAR1(form = ~ e | g)", "corCAR1"),
        ("y ~ x", "corAR1(form = ~ I(86400 * t) | g)", "86,400 apart"),
        ("y ~ x", "corARMA(form = ~ I(2 * t) | g, q = 1)", "Divide the time"),
        ("y ~ x", "corAR1(form = ~ t)", "same t"),
        ("y ~ x", "corAR1(1.2, form = ~ t | g)", "no valid correlation"),
        ("y ~ x", "corAR1(c(0.1, 0.2), form = ~ t | g)", "Phi"),
        ("y ~ x", "corAR1(form = ~ t | g, fixed = TRUE)", "needs a value"),
        ("y ~ x", "corAR1(form = ~ t | g, p = 2)", "has the argument 'p'"),
        ("y ~ x", "corARMA(form = ~ t | g)", "needs p or q"),
        ("y ~ x", "corAR1(form = ~ t | e)", "one row"),
        ("y ~ x", "corExp(form = ~ t + h)", "nugget"),
        ("y ~ x", "corSymm(form = ~ e | g)", "visits"),
        ("y ~ x + (1 | g) + (1 | h)", "corAR1()", "crossed"),
        ("y ~ ar1(0 + e | g)", None, "ou\\(0"),
        ("y ~ ou(0 + arm | g)", None, "one time or place"),
        ("y ~ ou(0 + numFactor(e, n) | g)", None, "one variable"),
        ("y ~ te(e, n)", None, "s\\(x, z\\)"),
        ("y ~ ou(t | g)", None, "no intercept"),
        ("y ~ ou(0 + t | g) + ou(0 + e | g)", None, "twice"),
    ],
)
def test_bad_input_is_named(formula, correlation, message):
    with pytest.raises(st.InputError, match=message):
        st.lmer(formula, visits(), correlation=correlation)


def test_a_correlation_that_repeats_an_intercept_warns():
    with pytest.warns(st.DataWarning, match="random intercept of g"):
        both = st.lmer("y ~ x + (1 | g)", visits(), correlation="corCompSymm()")
    assert both.llf == pytest.approx(st.lmer("y ~ x + (1 | g)", visits()).llf)


@pytest.mark.parametrize("step", [7, 30, 365])
def test_the_unit_of_a_whole_time_does_not_change_the_fit(step):
    data = visits()
    for formula, text in (("y ~ x", "corAR1(form = ~ t | g)"), ("y ~ x + ar1(0 + t | g)", None)):
        fine = st.lmer(formula, data.assign(t=data.t * step), correlation=text)
        assert fine.llf == pytest.approx(st.lmer(formula, data, correlation=text).llf, abs=1e-4)


def test_what_the_times_cannot_show_is_said():
    data = visits()
    with pytest.warns(st.DataWarning, match="equally spaced and in order"):  # "week 10" is third
        st.lmer("y ~ ar1(0 + t | g)", data.assign(t="week " + (2 * data.t).astype(str)))
    apart = data[(data.t < 3) & (data.t != 2 * data.arm)]
    with pytest.warns(st.DataWarning, match="never occur in one group"):
        st.lmer("y ~ x", apart, correlation="corSymm(form = ~ t | g)")


@pytest.mark.parametrize(
    ("formula", "options"),
    [("x + (1 | g)", {"REML": True}), ("x + (1 | g)", {"nAGQ": 0}), ("s(x)", {})],
)
def test_separation_is_named_where_beta_is_found_with_the_modes(formula, options):
    with pytest.warns(st.ConvergenceWarning, match="Separation"):
        assert not st.glmer(f"I(x > 0) ~ {formula}", visits(), **options).converged


def test_the_higher_maximum_between_groups_and_correlation_is_found():
    text = "corARMA(form = ~ t | g, p = 2)"
    fit = st.lmer("y ~ x + (1 | g)", visits(), correlation=text, dispformula="~ arm")
    assert fit.llf == pytest.approx(-92.467569, abs=1e-5)  # nlme's; the other is at -92.708


def test_a_term_that_leaves_no_residual_ends_at_the_same_model_without_one():
    data = visits(seed=105)
    fit = st.lmer("y ~ x + (1 | g) + ar1(0 + t | g)", data)
    without = st.lmer("y ~ x + (1 | g)", data, correlation="corAR1(form = ~ t | g)")
    assert fit.converged and fit.singular and fit.sigma < 1e-3
    assert fit.llf == pytest.approx(without.llf, abs=1e-5)
    np.testing.assert_allclose(fit.df, without.df, rtol=0.02)


def test_a_trend_sends_the_range_far_without_a_long_search():
    data = visits().assign(y=lambda d: d.x + 3 * d.e)
    fit = st.lmer("y ~ 1", data, correlation="corExp(form = ~ e + n, nugget = TRUE)")
    assert fit.converged and fit.optimiser["evaluations"] < 80
    assert "far beyond" in str(fit.summary())


def test_other_families_are_sent_to_a_term():
    with pytest.raises(st.InputError, match="ar1\\(0 \\+ time"):
        st.glmer("count ~ x", visits(), "poisson", correlation="corAR1(form = ~ t | g)")
    with pytest.raises(st.InputError, match="structures names 'area'"):
        st.lmer("y ~ (1 | g)", visits(), structures={"area": np.eye(2)})


def test_the_examples_for_contributors_work(monkeypatch):
    page = (Path(__file__).parents[2] / "docs" / "contributing.md").read_text("utf-8")
    monkeypatch.setitem(DISTRIBUTIONS, "geometric", None)  # so that it is removed afterwards
    monkeypatch.setattr("statera._core.storage.stored", lambda name: lambda cls: cls)
    made = {}
    for code in re.findall(r"```py\n(.*?)```", page, re.DOTALL):
        exec(code, made)
    monkeypatch.setattr(registry, "TERMS", (*registry.TERMS, made["Walk"]))
    data = visits(range(20), 3)
    fit = st.lmer("y ~ x + walk(t)", data)
    t = data.t.to_numpy()
    walk = fit.term_params["walk(t)"]["sd"] ** 2 * (np.minimum.outer(t, t) + 1)
    assert_is_gls(fit, data, walk + fit.sigma**2 * np.eye(len(data)))
    counts = "count ~ x + walk(t)"
    same = st.glmer(counts, data, "negative_binomial", theta=1)
    assert st.glmer(counts, data, "geometric").llf == pytest.approx(same.llf)

"""Zero-inflation, dispersion formulas, further families, covariance structures and nAGQ = 0."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import statera as st
from r_compare.cases.mixed_families import simulated
from statera.mixed.building import build_model, specify
from statera.mixed.engine.fit import make_likelihood
from statera.mixed.engine.search.plain import fit_plain
from statera.mixed.engine.search.start import starting_point
from statera.mixed.engine.structures import covariance_directions
from tests.mixed import twins
from tests.mixed.test_distributions import scipy_values

BASE = "y ~ x + (1 | g)"


def setting(formula, family, link, points=1, **sides):
    data = simulated(family, link, 96, 6, zeros="ziformula" in sides)
    spec = specify(formula, data, family, points, link, None, None, False, **sides)
    problem = build_model(spec)[0].problem()
    point = problem.contract(starting_point(problem, fit_plain(problem)))
    point[problem.variance_entries()] += 0.05
    return problem, point


@pytest.fixture(scope="module")
def zeros():
    return simulated("negative_binomial", "log", 300, 15, zeros=True, varying=True)


@pytest.fixture(scope="module")
def inflated(zeros):
    return st.glmer(BASE, zeros, "nbinom2", ziformula="~ x + (1 | g)", dispformula="~ x")


@pytest.mark.parametrize(
    ("formula", "family", "link", "options"),
    [
        ("y ~ x + (x | g) + (1 | h)", "nbinom1", "log", {"ziformula": "~ x + (x | g)"}),
        (BASE, "beta", "logit", {"ziformula": "~ (1 | h)", "dispformula": "~ x + (1 | g)"}),
        ("y ~ x", "gaussian", "identity", {"dispformula": "~ x + (1 | g)"}),
        ("y ~ x", "negative_binomial", "log", {"ziformula": "~ x"}),
        ("y ~ x + ar1(0 + t | g) + cs(0 + f | h)", "poisson", "sqrt", {}),
        ("y ~ x + cs(0 + t | g) + (0 + x | g)", "gamma", "log", {}),
        ("y ~ x + (x | g) + (1 | h)", "negative_binomial", "log", {"points": 0}),
    ],
)
def test_gradient_is_exact(formula, family, link, options):
    problem, point = setting(formula, family, link, **options)
    likelihood = make_likelihood(problem, options.get("points", 1))
    numerical = twins.numerical_gradient(lambda at: likelihood.evaluate(at)[0], point)
    np.testing.assert_allclose(likelihood.evaluate(point)[1], numerical, 2e-5, 2e-5)


def test_laplace_with_three_random_predictors_equals_its_dense_twin():
    sides = {"ziformula": "~ (1 | h)", "dispformula": "~ (1 | g)"}
    problem, point = setting(BASE, "negative_binomial", "log", **sides)
    pairs = zip(problem.groupings, problem.loadings(point), strict=True)
    a = np.array([twins.dense_a([g], [loading]) for g, loading in pairs])
    fixed = np.array(problem.fixed_predictors(point))

    def height(u):
        etas = fixed + np.einsum("kij,kj->ki", a, u.reshape(3, -1))
        return scipy_values(problem.response, etas).sum() - u @ u / 2

    def slope(u):
        return twins.numerical_gradient(height, u, 1e-4)

    u = optimize.minimize(lambda u: -height(u), np.zeros(18)).x
    expected = height(u) - np.linalg.slogdet(twins.numerical_gradient(slope, u, 1e-3))[1] / 2
    assert make_likelihood(problem, 1).evaluate(point)[0] == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("structure", ["ar1", "cs"])
def test_structures_maximise_the_multivariate_normal(structure):
    data = simulated("gaussian", "identity", 320, 40)
    walks = np.random.default_rng(0).normal(0, 0.4, (40, 4)).cumsum(axis=1)
    data["y"] += walks[data["g"], pd.factorize(data["t"])[0]]
    fit = st.lmer(f"y ~ x + {structure}(0 + t | g)", data, REML=False)
    lags = np.abs(np.subtract.outer(*[np.arange(4)] * 2))
    y, x = (data.sort_values("g", kind="stable")[name].to_numpy().reshape(40, 8) for name in "yx")

    def covariance(at):
        return np.outer(*[at[4:] * np.ones(4)] * 2) * at[3] ** (
            lags if structure == "ar1" else lags > 0
        )

    def loss(at):
        total = np.tile(covariance(at), (2, 2)) + at[2] ** 2 * np.eye(8)
        return -stats.multivariate_normal.logpdf(y - at[0] - at[1] * x, cov=total).sum()

    start = [3, 0.1, 0.4, 0.5, *[0.3] * (1 if structure == "ar1" else 4)]
    best = optimize.minimize(loss, start, options={"hess_inv0": 1e-3 * np.eye(len(start))})
    assert fit.llf == pytest.approx(-best.fun, abs=1e-5) and fit.n_parameters == len(start)
    np.testing.assert_allclose(fit.cov_re["g"], covariance(best.x), rtol=2e-3)

    record = fit.record()
    ours = covariance_directions(record.model.matrices.groupings[0], record.estimate.loadings[0])
    theirs = twins.numerical_gradient(covariance, best.x)[3:]
    assert np.linalg.matrix_rank(np.reshape([*ours, *theirs], (-1, 16)), 1e-2) == len(ours)

    name = "cor_tq.tp|g"
    for end in fit.conf_int(method="profile", parameters=[name], n_jobs=1).loc[name]:
        held = optimize.minimize(
            lambda at, end=end: loss(np.insert(at, 3, end)), np.delete(best.x, 3)
        )
        assert 2 * (held.fun - best.fun) == pytest.approx(stats.chi2.isf(0.05, 1), abs=1e-3)


def test_a_hurdle_is_two_separate_models():
    data = simulated("truncated_poisson", "log", zeros=True)
    both = st.glmer(BASE, data, "truncated_poisson", ziformula="~ .")
    counts = st.glmer(BASE, data[data["y"] > 0], "truncated_poisson")
    hurdle = st.glmer(BASE, data.assign(y=data["y"] == 0))
    assert both.llf == pytest.approx(counts.llf + hurdle.llf, abs=1e-7)
    np.testing.assert_allclose(both.params, counts.params, rtol=1e-5)
    np.testing.assert_allclose(both.zi.coef_table(), hurdle.coef_table(), rtol=2e-3)
    np.testing.assert_allclose(both.predict(type="zprob"), hurdle.fittedvalues, rtol=1e-5)


@pytest.mark.parametrize("ziformula", ["~ 1", "~ f", "~ (1 | g)"])
def test_zero_inflation_that_vanishes_is_an_ordinary_result(ziformula):
    data = simulated("poisson", "log")
    data["y"] = data["y"].where((data["y"] > 0) | (data.index % 4 == 0), 1)
    fit, plain = (
        st.glmer(BASE, data, "poisson", ziformula=ziformula),
        st.glmer(BASE, data, "poisson"),
    )
    assert fit.converged and "zero-inflation is estimated as zero" in str(fit.summary())
    assert fit.llf == pytest.approx(plain.llf, abs=1e-6)
    np.testing.assert_allclose(fit.coef_table().iloc[:, :2], plain.coef_table().iloc[:, :2], 1e-3)


@pytest.mark.parametrize(
    ("family", "simpler"), [("nbinom1", "poisson"), ("betabinomial", "binomial")]
)
def test_overdispersion_that_vanishes_gives_the_simpler_family(family, simpler):
    data = simulated("binomial", "logit").assign(won=lambda d: np.rint(2 + 3 * d["y"]))
    formula = ("won" if simpler == "poisson" else "cbind(won, 7 - won)") + " ~ x + (1 | g)"
    fit = st.glmer(formula, data, family)
    assert fit.converged and fit.theta == (0 if simpler == "poisson" else np.inf)
    assert fit.llf == pytest.approx(st.glmer(formula, data, simpler).llf, abs=1e-7)


def test_theta_held_at_its_estimate_changes_only_the_count(zeros):
    free = st.glmer(BASE, zeros, "negative_binomial")
    held = st.glmer(BASE, zeros, "negative_binomial", theta=free.theta)
    assert held.llf == pytest.approx(free.llf, abs=1e-8) and held.theta == pytest.approx(free.theta)
    assert held.n_parameters == free.n_parameters - 1
    assert st.glmer(BASE, zeros, "negative.binomial(2)").theta == 2


@pytest.mark.parametrize("unit", [1e-7, 1e7])
@pytest.mark.parametrize(
    ("family", "link"), [("gaussian", "identity"), ("inverse_gaussian", "1/mu^2")]
)
def test_units_do_not_matter(family, link, unit):
    data = simulated(family, link, varying=True)
    fit, scaled = (
        st.glmer(BASE, each, family, dispformula="~ x")
        for each in (data, data.assign(y=unit * data["y"], x=data["x"] / unit))
    )
    assert scaled.llf + len(data) * np.log(unit) == pytest.approx(fit.llf, abs=1e-6)
    np.testing.assert_allclose(scaled.tvalues, fit.tvalues, rtol=1e-3)


def test_known_variances_and_no_residual_variance():
    data = simulated("gaussian", "identity").assign(row=np.arange(240))
    usual = st.lmer(BASE, data, REML=False)
    moved = st.glmer(BASE + " + (1 | row)", data, "gaussian", dispformula="~ 0")
    assert moved.llf == pytest.approx(usual.llf, abs=1e-5)
    assert moved.cov_re["row"].iloc[0, 0] == pytest.approx(usual.sigma**2, rel=1e-4)
    data["v"] = usual.sigma**2
    known = st.glmer(BASE, data, "gaussian", dispformula="~ 0 + offset(log(v))")
    assert known.llf == pytest.approx(usual.llf, abs=1e-7) and np.isnan(known.sigma)


def test_predictions_for_new_rows(inflated, zeros):
    new = zeros[::-7].assign(x=lambda d: d["x"].mask(d.index == 299))
    for kind in ("link", "response", "conditional", "zprob", "zlink", "disp"):
        expected = inflated.predict(type=kind)[new.index].mask(new["x"].isna())
        pd.testing.assert_series_equal(inflated.predict(new, type=kind), expected)
    zi, x = inflated.zi.params, zeros["x"]
    expected = np.exp(inflated.params @ [1 + 0 * x, x]) * special.expit(-(zi @ [1 + 0 * x, x]))
    np.testing.assert_allclose(inflated.predict(type="response", group_effects=False), expected)


def test_a_value_missing_from_a_further_formula_drops_its_row(zeros):
    data = zeros.assign(w=zeros["w"].mask(zeros.index < 5))
    fit, cut = (st.glmer(BASE, d, "poisson", ziformula="~ w") for d in (data, data[5:]))
    assert fit.nobs == 295 and fit.llf == pytest.approx(cut.llf)


def test_draws_have_the_fitted_moments(inflated, zeros):
    draws = inflated.simulate(400, new_effects=False, seed=0).to_numpy()
    spread = (inflated.resid / inflated.residuals("pearson")).to_numpy()
    scaled = (draws - inflated.fittedvalues.to_numpy()[:, None]) / spread[:, None]
    assert abs(scaled.mean()) < 0.01 and scaled.var() == pytest.approx(1, abs=0.03)


def test_intervals_cover_every_predictor(inflated, zeros):
    wald, names = inflated.conf_int(parameters="zi~x"), ["zi~x", "zi~sd_(Intercept)|g", "disp~x"]
    assert wald.loc["zi~x"].mean() == pytest.approx(inflated.zi.params["x"])
    profile = inflated.conf_int(method="profile", parameters=names[0], n_jobs=1)
    for end in profile.loc["zi~x"]:
        data, sides = zeros.assign(o=end * zeros["x"]), "~ offset(o) + (1 | g)"
        held = st.glmer(BASE, data, "nbinom2", ziformula=sides, dispformula="~ x")
        assert 2 * (inflated.llf - held.llf) == pytest.approx(stats.chi2.isf(0.05, 1), abs=1e-3)
    assert inflated.bootstrap(4, seed=1, n_jobs=1)[names].notna().all(axis=None)


def test_storing_and_sharing(inflated, zeros):
    again = pickle.loads(pickle.dumps(inflated))
    assert str(again.summary()) == str(inflated.summary())
    pd.testing.assert_series_equal(again.fittedvalues, inflated.fittedvalues)
    bare = pickle.dumps(again.remove_data())
    assert not any(x.tobytes() in bare for x in zeros["x"].to_numpy())
    assert "Zero-inflation" in str(pickle.loads(bare).summary())


def test_nagq_0_finds_beta_with_the_modes():
    data = simulated("poisson", "log")
    fit = st.glmer(BASE, data, "poisson", nAGQ=0)
    assert fit.nAGQ == 0 and -0.1 < fit.llf - st.glmer(BASE, data, "poisson").llf < 0
    np.testing.assert_allclose([fit.resid.sum(), fit.resid @ data["x"]], 0, atol=1e-7)


@pytest.mark.parametrize(
    ("family", "options", "message"),
    [
        ("gaussian", {"ziformula": "~ 1"}, "does not apply"),
        ("poisson", {"dispformula": "~ x"}, "use family='nbinom2'"),
        ("poisson", {"theta": 2}, "theta= fixes"),
        ("nbinom2", {"theta": -1}, "theta must be"),
        ("nbinom2", {"dispformula": "~ 0"}, "is for a Gaussian"),
        ("truncated_poisson", {}, "ziformula='~ 1' models zeros"),
        ("beta", {}, "strictly between 0 and 1"),
        ("poisson", {"ziformula": "~ (1 | g)", "nAGQ": 5}, "use nAGQ=1"),
        ("poisson", {"ziformula": "~ 1", "nAGQ": 0}, "use nAGQ=1"),
        ("poisson", {"ziformula": "~ absent"}, "absent"),
    ],
)
def test_bad_input_is_named(zeros, family, options, message):
    with pytest.raises(st.InputError, match=message):
        st.glmer(BASE, zeros, family, **options)


def test_levels_with_only_zeros(zeros):
    data = zeros.assign(y=zeros["y"] * (zeros["f"] != "c"))
    with pytest.raises(st.InputError, match="rows above zero say nothing of.*fc"):
        st.glmer("y ~ f + (1 | g)", data, "truncated_poisson", ziformula="~ 1")
    with pytest.warns(st.ConvergenceWarning, match="Separation: 'fc'"):
        st.glmer("y ~ f + (1 | g)", data, "poisson", ziformula="~ 1")

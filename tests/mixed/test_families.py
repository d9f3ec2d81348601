"""The ordinal, Tweedie and t families, and quadrature for families without a kernel."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import statera as st
from r_compare.trials.mixed_structured import corpus_entries, corpus_inputs
from statera.mixed.engine.fit import make_likelihood
from statera.mixed.engine.likelihoods.rows import FormulaRows, row_derivatives
from statera.mixed.families.family import Family
from statera.mixed.prediction.moments import RowDistributions
from statera.mixed.response import Response
from tests.mixed.twins import grouped, omits_slope

pytestmark = [omits_slope, pytest.mark.filterwarnings("ignore:.* has only .* levels")]
LATENT = {
    "logit": stats.logistic,
    "probit": stats.norm,
    "cloglog": stats.gumbel_l,
    "cauchit": stats.cauchy,
}
CUTS = np.array([-1.2, -0.1, 0.6, 1.8])


def drawn(family, n=240, groups=12, seed=0, link="logit"):
    rng = np.random.default_rng(seed)
    g, x, f = np.arange(n) % groups, rng.normal(size=n), rng.choice(["a", "b", "c"], n)
    eta = 0.6 * x + 0.5 * (f == "b") + rng.normal(0, 0.7, groups)[g]
    if family == "ordinal":
        y = 1 + np.searchsorted(CUTS, eta + LATENT[link].rvs(size=n, random_state=rng))
    elif family == "t":
        y = eta + rng.standard_t(4, n)
    else:
        y = rng.gamma(2.0 * rng.poisson(np.exp(0.7 * eta)), np.exp(0.3 * eta))
    return pd.DataFrame({"y": y, "x": x, "f": f, "g": g, "h": rng.integers(6, size=n)})


def tweedie_log_density(y, mu, d, p):
    """The Poisson mixture of Gammas, term by term."""
    rate, counts = mu ** (2 - p) / (d * (2 - p)), np.arange(1, 30_000)[:, None]
    amounts = stats.gamma(counts * (2 - p) / (p - 1), scale=d * (p - 1) * mu ** (p - 1))
    terms = stats.poisson.logpmf(counts, rate) + amounts.logpdf(np.where(y > 0, y, 1))
    return np.where(y > 0, special.logsumexp(terms, axis=0), -rate)


def setting(name, link, n=20):
    """A response, its predictors, and SciPy's log-densities."""
    rng = np.random.default_rng(2)
    eta, disp, weights = rng.normal(size=n), rng.normal(0, 0.5, n), rng.uniform(0.5, 2, n)
    if name == "ordinal":
        family, y = Family(name, link, ("disp",), categories=(1, 2, 3, 4, 5)), np.arange(n) % 5 + 1
        constants, cuts = np.diff(CUTS), np.r_[-np.inf, CUTS - CUTS.mean(), np.inf]
        upper, lower = (LATENT[link].sf((cuts[k] - eta) / np.exp(disp)) for k in (y, y - 1))
        expected = np.log(lower - upper)
    elif name == "t":
        family, y, constants = (
            Family(name, "identity", ("disp",)),
            3 * rng.normal(size=n),
            [np.log(link)],
        )
        expected = stats.t.logpdf(y, link, eta, np.exp(disp / 2))
    else:  # from a series of one term to one of hundreds
        family, constants = Family(name, "log", ("disp",)), [special.logit(link - 1)]
        y, disp = (
            np.exp(eta + rng.normal(0, 0.2, n)) * (np.arange(n) % 4 > 0),
            np.linspace(-5, 2, n),
        )
        expected = tweedie_log_density(y, np.exp(eta), np.exp(disp), link)
    etas = np.array([eta, disp, *(np.full(n, each) for each in constants)])
    return Response(family, y.astype(float), weights), etas, weights * expected


@pytest.mark.parametrize(
    ("name", "link"),
    [
        *(("ordinal", link) for link in LATENT),
        ("t", 2.5),
        ("t", 500),
        *(("tweedie", p) for p in (1.05, 1.5, 1.9)),
    ],
)
def test_the_density_and_every_derivative_that_a_fit_uses(name, link):
    response, etas, expected = setting(name, link)
    values, score, weight = row_derivatives(response, etas)
    np.testing.assert_allclose(values, expected, rtol=1e-8, atol=1e-9)
    rows = FormulaRows(response, [0, 1])  # random effects in the mean and in the dispersion
    rows.load(list(etas), 1.0)
    rows.evaluate(final=True)
    leverage = np.random.default_rng(0).normal(size=rows.weight.shape)
    through = rows.by_inputs(rows.by_random(leverage), leverage, 0 * rows.score)[0]
    for k, unit in enumerate(np.eye(len(etas))):
        up, down = (row_derivatives(response, etas + h * unit[:, None]) for h in (1e-5, -1e-5))
        slopes = [(a - b) / 2e-5 for a, b in zip(up, down, strict=True)]
        third = score[k] - 0.5 * (slopes[2][:2, :2] * leverage).sum(axis=(0, 1))
        for ours, numerical in (score[k], slopes[0]), (-weight[k], slopes[1]), (through[k], third):
            np.testing.assert_allclose(ours, numerical, 1e-5, 1e-5 * np.abs(numerical).max())


def test_a_category_far_in_a_tail_keeps_its_digits():
    family = Family("ordinal", "probit", categories=(1, 2, 3))
    response = Response(family, np.array([2.0, 2.0]), np.ones(2))
    values, score, _ = row_derivatives(response, np.array([[-30.0, 30.0], [1.0, 1.0]]))
    np.testing.assert_allclose(values, stats.norm.logsf(29.5), rtol=1e-12)
    assert score[0, 0] == pytest.approx(-score[0, 1]) and np.isfinite(score).all()


@pytest.mark.parametrize(("name", "link"), [("ordinal", "cloglog"), ("t", 9), ("tweedie", 1.4)])
def test_draws_have_the_stated_moments(name, link):
    response, etas, _ = setting(name, link)
    named = {
        k: np.full(40_000, x) for k, x in zip(response.family.predictors, etas[:, 15], strict=True)
    }
    laws = RowDistributions(response.family, named, 1.0)
    y, variance = laws.draw(np.random.default_rng(0), np.ones(40_000)), laws.variance(1.0)[0]
    assert abs(y.mean() - laws.predict("response")[0]) < 4 * np.sqrt(variance / len(y))
    assert y.var() == pytest.approx(variance, rel=0.05)


def test_quadrature_equals_the_integral():
    data = drawn("ordinal", n=30, groups=10)
    fit = st.glmer("y ~ x + (1 | g)", data, "ordinal", 25)
    cuts, sd = np.r_[-np.inf, fit.thresholds, np.inf], fit.cov_re["g"].iat[0, 0] ** 0.5

    def integrand(u, rows):
        eta = fit.params["x"] * rows["x"].to_numpy() + sd * u
        y = rows["y"].to_numpy()
        return (
            special.expit(cuts[y] - eta) - special.expit(cuts[y - 1] - eta)
        ).prod() * stats.norm.pdf(u)

    integrals = [integrate.quad(integrand, -8, 8, (rows,))[0] for _, rows in data.groupby("g")]
    assert sd > 0.3 and fit.llf == pytest.approx(np.log(integrals).sum(), abs=1e-6)


@pytest.mark.parametrize(
    ("family", "terms", "options"),
    [
        ("ordinal", "(x | g)", {"dispformula": "~ f"}),
        ("tweedie", "(1 | g)", {}),
        ("t", "(x || g)", {}),
        ("binomial", "(x | g)", {"link": "cauchit"}),
    ],
)
def test_the_gradient_of_quadrature_is_exact(family, terms, options):
    data = drawn("ordinal", 120).eval("y = y > 2") if family == "binomial" else drawn(family, 120)
    record = st.glmer(f"y ~ x + {terms}", data, family, **options).record()
    problem = record.model.problem()
    likelihood, free = make_likelihood(problem, 3), problem.free_entries()
    point = record.estimate.point(problem)
    point[free] += 0.1
    steps = 1e-5 * np.eye(len(point))[free]
    rises = [likelihood.evaluate(point + h)[0] - likelihood.evaluate(point - h)[0] for h in steps]
    np.testing.assert_allclose(
        likelihood.evaluate(point)[1][free], np.array(rises) / 2e-5, 1e-4, 1e-5
    )


def test_two_categories_are_the_binomial():
    data = drawn("ordinal").eval("y = y > 2")
    ordinal, binomial = (
        st.glmer("y ~ x + (1 | g)", data, each) for each in ("ordinal", "binomial")
    )
    assert ordinal.llf == pytest.approx(binomial.llf)
    np.testing.assert_allclose(ordinal.params * [-1, 1], binomial.params, atol=1e-6)
    np.testing.assert_allclose(ordinal.bse, binomial.bse, rtol=1e-3)


def test_weights_count_repeated_rows():
    data = drawn("ordinal")
    counted = data.groupby(["y", "f", "g"], as_index=False).size()
    whole = st.glmer("y ~ f + (1 | g)", data, "ordinal")
    short = st.glmer("y ~ f + (1 | g)", counted, "ordinal", weights="size")
    assert short.llf == pytest.approx(whole.llf)
    np.testing.assert_allclose(short.bse, whole.bse, rtol=1e-4)


def test_probabilities_follow_from_the_reported_coefficients():
    names = ["never", "rarely", "often", "mostly", "always"]
    data = drawn("ordinal")
    data["y"] = pd.Categorical.from_codes(data["y"] - 1, names, ordered=True)
    fit = st.glmer("y ~ x + f + (1 | g)", data, "ordinal", link="probit", dispformula="~ h")
    assert list(fit.params.index[:2]) == ["never|rarely", "rarely|often"]
    new = data.iloc[:5]
    scale = np.exp(fit.disp.params["h"] * new[["h"]].to_numpy())
    below = stats.norm.cdf(
        (fit.thresholds.to_numpy() - fit.predict(new).to_numpy()[:, None]) / scale
    )
    table = fit.predict(new, type="prob", se=True)
    np.testing.assert_allclose(table["fit"][names].cumsum(axis=1).iloc[:, :-1], below)
    np.testing.assert_allclose(table["fit"] @ np.arange(1, 6), fit.predict(new, type="response"))
    assert ((table["lower"] > 0) & (table["lower"] < table["fit"]) & (table["upper"] < 1)).all(
        axis=None
    )

    cells = pd.DataFrame({"f": ["a", "b", "c"], "x": 0.5, "h": 2})
    by_cell = fit.predict(cells, type="prob", se=True, group_effects=False)
    means = fit.emmeans("f", at={"x": 0.5, "h": 2}, type="prob").table
    np.testing.assert_allclose(means["estimate"], by_cell["fit"].T.to_numpy().ravel())
    np.testing.assert_allclose(means["se"], by_cell["se"].T.to_numpy().ravel(), rtol=1e-6)
    overall = fit.emmeans(at={"x": 0.5, "h": 2}, type="prob").table["estimate"]
    np.testing.assert_allclose(overall, by_cell["fit"].mean())


@pytest.mark.parametrize("family", ["ordinal", "tweedie", "t"])
def test_everything_after_the_fit_works(family):
    fit = st.glmer("y ~ x + f + (1 | g)", drawn(family), family)
    assert set(fit.params.index) <= set(fit.bootstrap(3, seed=0, n_jobs=1).dropna(axis=1))
    first = fit.params.index[0]
    profile = fit.conf_int(method="profile", parameters=[first], n_jobs=1)
    np.testing.assert_allclose(profile, fit.conf_int().loc[[first]], atol=0.25 * fit.bse[first])
    step, refit = (fit.influence(refit=each, n_jobs=1)["x"] for each in (False, True))
    assert np.corrcoef(step, refit)[0, 1] > 0.9
    assert fit.check_residuals().ok and 0 < fit.icc() < 0.5
    assert np.isfinite(fit.predict(type="response", interval="prediction").to_numpy()).all()
    assert fit.drop1()["LRT"]["x"] == pytest.approx(fit.anova(method="lrt")["LRT"]["x"], abs=1e-4)
    table = fit.coef_table()
    assert pickle.loads(pickle.dumps(fit.remove_data())).coef_table().equals(table)


def test_equal_spacing_and_a_constant_scale_can_be_tested():
    fit = st.glmer("y ~ x + (1 | g)", drawn("ordinal"), "ordinal")
    even = fit.update(thresholds="equidistant")
    np.testing.assert_allclose(np.diff(even.thresholds), even.params["spacing"])
    assert st.mixed.lr_test(even, fit).df == 2
    assert st.mixed.lr_test(fit, fit.update(dispformula="~ f")).df == 2
    with pytest.raises(st.InputError, match="not a special case"):
        st.mixed.lr_test(fit, even.update(". ~ . + factor(h)"))


def test_the_t_family_becomes_the_gaussian_on_light_tails():
    data = drawn("t").assign(y=lambda d: d["g"] % 3 + np.random.default_rng(0).random(240))
    fit = st.glmer("y ~ x + (1 | g)", data, "t")
    assert fit.family_params["df"] > 1e4
    assert fit.llf == pytest.approx(st.lmer("y ~ x + (1 | g)", data, REML=False).llf, abs=1e-3)


@pytest.mark.parametrize(
    ("formula", "family", "options", "message"),
    [
        ("f ~ x + (1 | g)", "ordinal", {}, "order is unknown"),
        ("x ~ f + (1 | g)", "ordinal", {}, "2 to 50 categories"),
        ("y ~ 0 + f + (1 | g)", "ordinal", {}, "keep their intercept"),
        ("y ~ x + (1 | g)", "ordinal", {"ziformula": "~ 1"}, "ziformula does not apply"),
        ("y ~ x + (1 | g)", "poisson", {"thresholds": "equidistant"}, "for family='ordinal'"),
        ("x ~ f + (1 | g)", "tweedie", {}, "zero or positive"),
    ],
)
def test_bad_input(formula, family, options, message):
    with pytest.raises(st.InputError, match=message):
        st.glmer(formula, drawn("ordinal"), family, **options)


def test_an_empty_category_is_left_out_with_a_warning():
    data = drawn("ordinal").assign(y=lambda d: pd.Categorical(d["y"], range(1, 7), ordered=True))
    with pytest.warns(st.DataWarning, match="categories 6"):
        assert len(st.glmer("y ~ x + (1 | g)", data, "ordinal").thresholds) == 4


def test_separation_at_a_middle_threshold_warns():
    with pytest.warns(st.ConvergenceWarning, match="Separation"):
        st.glmer("y ~ I(y > 3) + (1 | g)", drawn("ordinal"), "ordinal")


def test_the_interval_of_a_mean_rating_stays_within_the_ratings():
    fit = st.glmer("I(y - 3) ~ x + (1 | g)", drawn("ordinal"), "ordinal")
    table = fit.predict({"x": [-9, 0, 9]}, type="response", se=True, group_effects=False)
    steps = np.diff(table[["lower", "fit", "upper"]], prepend=-2, append=2)
    assert (steps > 0).all()


def test_counts_have_no_tweedie_fit():
    with pytest.warns(st.ConvergenceWarning, match="nbinom2"):
        st.glmer("y ~ x + (1 | g)", grouped(), "tweedie")


_SLEEP = "Reaction ~ Days + (Days | Subject)"
_WINE = "rating ~ temp + contact + (1 | judge)"
_SOUP = "SURENESS ~ PROD + (1 | RESP) + (1 | RESP:PROD)"
CORPUS = {
    "wine-clmm": (_WINE, {"family": "ordinal"}),
    "wine-clmm-agq": (_WINE, {"family": "ordinal", "nAGQ": 10}),
    "soup-probit-equidistant": (
        _SOUP,
        {"family": "ordinal", "link": "probit", "thresholds": "equidistant"},
    ),
    "pcod-tweedie": ("density ~ depth_scaled + depth_scaled2 + (1 | year)", {"family": "tweedie"}),
    "sleepstudy-t": (_SLEEP, {"family": "t"}),
    "sleepstudy-cr2": (_SLEEP, {"family": "gaussian", "cluster": "Subject"}),
    "sleepstudy-cr2-intercept": (
        "Reaction ~ Days + (1 | Subject)",
        {"family": "gaussian", "cluster": "Subject"},
    ),
}


@pytest.mark.parametrize("name", CORPUS)
def test_published_models_agree_with_r(name):
    entry, (formula, options) = corpus_entries()[name], CORPUS[name]
    fit, r = st.glmer(formula, corpus_inputs(entry)[0], **options), entry["reference"]
    assert fit.params.to_dict() == pytest.approx(r["fixef"], rel=1e-3)
    assert list(fit.bse) == pytest.approx(list(pd.Series(r["se"])), rel=1e-3)
    if fit.cluster:
        assert list(fit.df) == pytest.approx(r["df"], rel=1e-3)
    else:
        assert fit.llf == pytest.approx(r["logLik"], abs=1e-3)

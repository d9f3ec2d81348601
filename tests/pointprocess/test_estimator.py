"""Eq. 5, Theorem 3 and the adjustment, against literal formulas and known truths."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as some
from scipy import integrate, stats

import statera as st
from statera._kernels.pointprocess_chisquare import sum_logs
from statera._numerics import chisquare
from statera._numerics.chisquare import WeightedChiSquare
from statera.pointprocess import simulate_cox


def overdispersed(n=60, d=3, seed=0, mean=20):
    rng = np.random.default_rng(seed)
    return rng.poisson(mean * np.exp(0.5 * rng.normal(size=(n, 1)) + 0.3 * rng.normal(size=(n, d))))


def literal_gamma(y, k):
    """Rows of NaN are unobserved."""
    nu = np.nanmean(y, axis=0)
    products = [np.outer(y[t], y[t + k]) for t in range(len(y) - k)]
    c = np.nanmean(products, axis=0) - (k == 0) * np.diag(nu)
    return np.log(np.diag(1 / nu) @ c @ np.diag(1 / nu))


@pytest.mark.filterwarnings("ignore:The counts vary little")
@given(seed=some.integers(0, 999), d=some.integers(1, 6), gaps=some.booleans())
def test_eq_5_literally(seed, d, gaps):
    y = overdispersed(d=d, seed=seed).astype(float)
    y[[5, 6, 20] if gaps else []] = np.nan
    fit = st.count_acf(y, 6, n_boot=19, estimator="paper")
    expected = [
        np.linalg.norm(literal_gamma(y, k)) / np.trace(literal_gamma(y, 0)) for k in range(1, 7)
    ]
    np.testing.assert_allclose(fit.acf, expected, rtol=1e-10)
    for k in (0, 2):
        np.testing.assert_allclose(fit.gamma(k), literal_gamma(y, k), rtol=1e-10, atol=1e-13)


@given(seed=some.integers(0, 999), d=some.integers(1, 6), gaps=some.booleans())
def test_centred_products_literally(seed, d, gaps):
    y = overdispersed(d=d, seed=seed).astype(float)
    y[[5, 6, 20] if gaps else []] = np.nan
    fit, nu = st.count_acf(y, 6, n_boot=19), np.nanmean(y, axis=0)
    e = y / nu - 1
    r = pd.DataFrame(e).cov().to_numpy()
    trace = np.log(1 + np.diag(r) - 1 / nu).sum()
    for k in range(1, 7):
        products = np.nanmean([np.outer(e[t], e[t + k]) for t in range(60 - k)], axis=0)
        gamma = np.log(1 + products + r / fit.nobs)
        expected = np.linalg.norm(gamma) / trace, np.trace(gamma) / trace
        np.testing.assert_allclose((fit.acf[k], fit.signed[k]), expected, atol=1e-12)


def test_a_zero_product_stops_at_the_least_possible_covariance():
    fit = st.count_acf(overdispersed(d=1, mean=200) * (np.arange(60) % 2)[:, None], 2)
    variance = np.log1p((fit.counts / fit.counts.mean()).var().item())
    assert fit.gamma(1).iloc[0, 0] == pytest.approx(-variance) and fit.signed[1] < -0.9


def test_poisson_counts_are_tested_but_not_divided_by_chance():
    y = np.random.default_rng(0).poisson(9, (200, 1))
    with pytest.warns(st.DataWarning, match="no variation beyond Poisson"):
        fit = st.count_acf(y, 5)
    np.testing.assert_allclose(fit.signed, sm.tsa.acf(y, nlags=5)[1:], atol=0.01)
    assert fit.portmanteau.pvalue > 0.05 and (fit.conf_int()["upper"] == 1).all()


def test_the_limiting_distribution_is_used_only_where_it_equals_the_permutations():
    tame = np.random.default_rng(0).poisson(
        500 * np.exp(0.3 * np.random.default_rng(1).normal(size=(500, 1))), (500, 3)
    )
    fit, exact = st.count_acf(tame), st.count_acf(tame, method="permutation")
    assert fit.method == "asymptotic" and (fit.bounds / exact.bounds).mean() == pytest.approx(
        1, abs=0.02
    )
    spiked = tame * np.where(np.arange(500) % 200 == 9, 9, 1)[:, None]
    for y, options in [(tame[:90], {}), (spiked, {}), (tame, {"trend": 1})]:
        assert st.count_acf(y, n_boot=19, **options).method == "permutation"


def test_alpha_is_level():
    y = overdispersed()
    assert (
        st.count_acf(y, alpha=0.2).bound == st.count_acf(y, level=0.2).bound < st.count_acf(y).bound
    )
    with pytest.warns(st.DataWarning, match="alpha=0.05"):
        st.count_acf(y, level=0.95)


@pytest.mark.filterwarnings("ignore:The counts vary little")
def test_the_bound_equals_theorem_3_by_monte_carlo():
    y, kron, draws = overdispersed(d=4), np.kron, 400_000
    nu, o11, eye, one = y.mean(axis=0)[:, None], np.cov(y.T), np.eye(4), np.ones((4, 1))
    b = np.hstack(
        [-kron(one, eye / nu) - kron(eye / nu, one), np.diag(kron(1 / nu, 1 / nu).ravel())]
    )
    o12 = kron(nu.T, o11) + kron(o11, nu.T)
    o22 = kron(o11, o11) + kron(o11, nu @ nu.T) + kron(nu @ nu.T, o11)
    o22 += kron(nu, eye) @ o11 @ kron(eye, nu.T) + kron(eye, nu) @ o11 @ kron(nu.T, eye)
    z = np.random.default_rng(1).standard_normal((draws, 16))
    quadratic = ((z @ b @ np.block([[o11, o12], [o12.T, o22]]) @ b.T) * z).sum(axis=1)
    null, fit = (
        np.sqrt(quadratic / len(y)) / np.trace(literal_gamma(y, 0)),
        st.count_acf(y, 4, 0.1, estimator="paper"),
    )
    for value, chance in [(fit.bound, 0.1), *zip(fit.acf, fit.pvalues, strict=True)]:
        assert (null > value).mean() == pytest.approx(
            chance, abs=3.5 * np.sqrt(chance * (1 - chance) / draws)
        )


@pytest.mark.parametrize(("terms", "df"), [(1, 1), (3, 1), (30, 1), (60, 2), (2, 50)])
@pytest.mark.parametrize("chance", [1 - 1e-6, 0.5, 0.05, 1e-30])
def test_equal_weights_give_the_chi_square(terms, df, chance):
    law, exact = (
        WeightedChiSquare(np.full((terms, terms), 2.0), df),
        stats.chi2(terms**2 * df, scale=2),
    )
    assert law.sf(exact.isf(chance)) == pytest.approx(chance, rel=1e-8)
    assert law.isf(chance) == pytest.approx(exact.isf(chance), rel=1e-7)


def test_unequal_weights_against_a_convolution():
    inside = integrate.quad(
        lambda z: 2 * stats.norm.pdf(z) * stats.chi2.cdf((3 - z * z) / 0.01, 1), 0, 3**0.5
    )[0]
    assert WeightedChiSquare(np.array([1, 0.01])).sf(3) == pytest.approx(1 - inside, abs=1e-8)


def test_condensing_small_weights_keeps_the_probabilities(monkeypatch):
    values = np.random.default_rng(0).exponential(size=120) ** 2
    condensed = WeightedChiSquare(np.outer(values, values))
    monkeypatch.setattr(chisquare, "_EXACT_WEIGHTS", 10**6)
    exact = WeightedChiSquare(np.outer(values, values))
    assert len(condensed.weights) < len(exact.weights) / 5
    for chance in (0.99, 0.05, 1e-12):
        assert condensed.sf(exact.isf(chance)) == pytest.approx(chance, rel=1e-8)


def test_the_kernel_follows_the_logarithms_branch():
    rng, out = np.random.default_rng(0), np.empty((20, 2))
    weights, real, imag = rng.random(3000), rng.normal(0, 5, 20), rng.exponential(2, 20)
    sum_logs(weights, real, imag, out)
    np.testing.assert_allclose(
        out @ [1, 1j], np.log(1 + np.outer(real + 1j * imag, weights)).sum(axis=1)
    )


def test_permutation_pvalues_are_uniform_and_the_same_for_any_n_jobs():
    fits = [
        st.count_acf(overdispersed(30, seed=s), 2, method="permutation", n_boot=39, seed=s)
        for s in range(400)
    ]
    for pvalues in ([f.pvalues[1] for f in fits], [f.portmanteau.pvalue for f in fits]):
        assert stats.chisquare(np.histogram(np.array(pvalues) - 1e-9, 8, (0, 1))[0]).pvalue > 0.01
    assert all(((f.acf > f.bounds) == (f.pvalues <= 0.05)).all() for f in fits)
    a, b = (st.count_acf(overdispersed(), method="permutation", seed=1, n_jobs=n) for n in (1, 2))
    pd.testing.assert_series_equal(a.bounds, b.bounds, check_exact=True)


@pytest.mark.parametrize(
    "model", [{"ar": 0.5}, {"ma": 1.0}, {"ar": -0.6, "lag": 3}, {"ma": 3.732, "lag": 2}]
)
@pytest.mark.parametrize("spatial", [False, True])
def test_long_simulations_recover_their_true_autocorrelations(model, spatial):
    series = simulate_cox(6000, sd=0.4, mean=4, spatial=spatial, seed=1, **model)
    np.testing.assert_allclose(
        np.abs(sm.tsa.acf(series.latent, nlags=6)[1:]), series.true_acf(6), atol=0.05
    )
    fit = st.point_acf(series.points, bins=2, max_lag=6)
    np.testing.assert_allclose(fit.acf, series.true_acf(6), atol=0.06)


def test_adjustment_removes_a_trend_and_season_but_not_autocorrelation():
    days = np.arange(1400)
    mean = 3 + days / 1400 - 0.7 * (days % 7 > 4)
    white, ar = (simulate_cox(1400, mean=mean, sd=0.4, ar=a, seed=2).points for a in (0, 0.5))
    assert st.point_acf(white).portmanteau.pvalue < 1e-6
    fit = st.point_acf(white, trend=1, season=7)
    assert fit.portmanteau.pvalue > 0.05
    x = np.c_[days, np.eye(7)[days % 7]]
    glm = sm.GLM(fit.counts.iloc[:, 1].to_numpy(), x, sm.families.Poisson()).fit(tol=1e-12)
    np.testing.assert_allclose(fit.expected.iloc[:, 1], glm.fittedvalues, rtol=1e-7)
    np.testing.assert_allclose(st.point_acf(ar, trend=1, season=7).acf[:2], [0.5, 0.25], atol=0.07)


def test_cross_correlogram_finds_a_delay_and_is_symmetric():
    y = overdispersed(300)
    first, second = (
        st.count_acf(y),
        st.count_acf(np.random.default_rng(1).poisson(np.roll(y, 2, 0)[:, :2])),
    )
    cross = first.cross(second, max_lag=3)
    assert cross.ccf.idxmax() == 2 and cross.pvalue < 1e-9 and cross.pvalues.drop(2).min() > 0.01
    np.testing.assert_allclose(second.cross(first, max_lag=3).ccf[::-1], cross.ccf)
    a, b = (f.counts.to_numpy() / f.counts.mean().to_numpy() - 1 for f in (first, second))
    np.testing.assert_allclose(cross.gamma(2), np.log(1 + a[:-2].T @ b[2:] / 298))
    assert "permutations" in repr(cross) and cross.plot().get_ylabel() == "Cross-correlation"


def test_the_paper_warns_where_theorem_3_is_too_low():
    options = {"max_lag": 14, "estimator": "paper"}
    assert not st.point_acf(simulate_cox(200, seed=1).points, **options).notes
    with pytest.warns(st.DataWarning, match="too low.*method='permutation'"):
        steady = st.point_acf(simulate_cox(200, sd=0.3, seed=1).points, **options)
    exact = st.count_acf(steady.counts, method="permutation", **options)
    lags, spread = exact.bounds.index, (steady.counts / steady.counts.mean()).var().sum()
    predicted = np.sqrt(1 + 2 * 5 * lags / (200 - lags) / spread)
    np.testing.assert_allclose(exact.bounds / steady.bound, predicted, rtol=0.1)


def test_400_bins_need_no_matrix_of_their_squares():
    y = overdispersed(100, 400)
    tracemalloc.start()
    fit, peak = st.count_acf(y, 2, method="asymptotic"), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 40 * 8 * 400**2 and 0 < fit.bound < 1


def test_what_has_no_logarithm_is_said():
    y = overdispersed()
    with pytest.warns(st.DataWarning, match="1 empty bin"):
        fit = st.count_acf(np.c_[y, np.zeros(60)])
    pd.testing.assert_series_equal(fit.acf, st.count_acf(y).acf)
    with pytest.warns(st.DataWarning, match=r"zero lagged product.*lag\(s\) 1, 3"):
        fit = st.count_acf(y * (np.arange(60) % 2)[:, None], 4, estimator="paper")
    assert list(fit.acf.isna()) == [True, False, True, False]


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda y: 0 * y + 7, {}, "no variation beyond Poisson"),
        (lambda y: 0 * y, {}, "no events"),
        (lambda y: y > 25, {"estimator": "paper"}, "never hold two events"),
        (lambda y: y[:, :1] > 25, {}, "never hold two events"),
        (lambda y: y, {"estimator": "robust"}, "estimator must be"),
        (lambda y: y, {"alpha": 0.001, "n_boot": 99}, "at least 999"),
        (lambda y: y - 100, {}, "non-negative whole"),
        (lambda y: y / 2, {}, "non-negative whole"),
        (lambda y: np.where(y == y.max(), np.nan, y), {}, "partly missing"),
        (lambda y: y.astype(str), {}, "text"),
        (lambda y: y[:3], {}, "at least 4"),
        (lambda y: np.tile(y, 1000), {}, "the limit is 2,500"),
        (lambda y: y, {"max_lag": 60}, "less than the 60 periods"),
        (lambda y: y, {"max_lag": 10**9}, "the limit is"),
        (lambda y: y, {"level": 5}, "between 0 and 1"),
        (lambda y: y, {"season": "week"}, "needs dates"),
        (lambda y: y, {"season": 50}, "too many"),
        (
            lambda y: pd.DataFrame(y, pd.date_range("2020", periods=61).delete(9)),
            {},
            "not evenly spaced",
        ),
    ],
)
def test_bad_counts_are_named(change, options, message):
    with pytest.raises(st.InputError, match=message):
        st.count_acf(change(overdispersed()), **options)


def test_results_pickle_and_plot():
    fit = st.count_acf(pd.DataFrame(overdispersed(), columns=["<a>", "$b$", "c"]))
    assert repr(pickle.loads(pickle.dumps(fit))) == repr(fit)
    np.testing.assert_array_equal(fit.plot().lines[1].get_ydata(), fit.acf)
    np.testing.assert_array_equal(fit.plot_gamma(2).images[0].get_array(), fit.gamma(2))

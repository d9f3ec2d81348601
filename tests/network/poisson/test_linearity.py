import pickle

import joblib
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as hs
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import statera as st
from r_compare.cases.pnar import crime
from statera.network.poisson import InterceptDrift, SmoothTransition, Threshold, pnar, simulate_pnar
from statera.network.poisson.linearity import scores
from tests.network.poisson import twins

Y, NET = twins.example()
FIT = pnar(Y, NET, 2)
TESTS = ["test_intercept_drift", "test_smooth_transition", "test_threshold"]


@pytest.fixture(scope="module", params=["complete", "missing"])
def case(request):
    rng, y = np.random.default_rng(3), Y.copy()
    if request.param == "missing":
        y[rng.random(y.shape) < 0.05] = y[40] = np.nan
    z = rng.random((12, 1))
    fit = pnar(y, NET, 2, covariates=z)
    return fit, (fit.params.to_numpy(), *twins.design(y, NET, 2, z=z))


@pytest.mark.parametrize("second_derivative", [True, False])
def test_drift_matches_the_formula(case, second_derivative):
    fit, (params, x, y, times) = case
    logs = np.log1p(x[:, 2])
    added, extra = -params[0] * logs[:, None], (y / (x @ params) - 1) @ logs
    lm = twins.score_statistics(params, x, y, times, added, extra=extra * second_derivative)[0]
    test = fit.test_intercept_drift(2, second_derivative=second_derivative)
    one_sided = fit.test_intercept_drift(2, one_sided=True, second_derivative=second_derivative)
    assert_allclose([test.statistic, test.pvalue], [lm, stats.chi2.sf(lm, 1)], rtol=1e-8)
    assert_allclose(min(one_sided.pvalue, 1 - one_sided.pvalue), test.pvalue / 2)


def test_smooth_transition_matches_the_formula(case, monkeypatch):
    monkeypatch.setattr(scores, "_BLOCK_ENTRIES", 1)
    fit, plain = case
    test, x = fit.test_smooth_transition(2, n_grid=20, n_boot=5, seed=0), plain[1]

    def at(gamma):
        added = np.exp(-gamma * x[:, 2:3] ** 2) * x[:, 1:3]
        return twins.score_statistics(*plain, added, test._options.batches[0].draw(78))

    expected = np.array([at(gamma) for gamma in test.profile.index])
    assert_allclose(test.profile, expected[:, 0], rtol=1e-7)
    assert_allclose(test.replicates, expected[:, 1:].max(axis=0), rtol=1e-7)
    assert_allclose(test.statistic, at(test.gamma)[0], rtol=1e-7)
    assert test.statistic >= fit.test_smooth_transition(2, n_grid=999).profile.max() - 1e-7


@pytest.mark.parametrize("ends", [None, (0, 1e3)])
def test_threshold_matches_enumeration(case, ends, monkeypatch):
    monkeypatch.setattr(scores, "_TERMS_PER_CALL", 1e5)
    fit, plain = case
    test, x = fit.test_threshold(2, gamma_range=ends, n_boot=5, seed=0), plain[1]
    driver, (lower, upper) = x[:, 2].round(10), test.gamma_range
    steps = np.unique(
        [driver[driver <= lower].max(), *driver[(driver > lower) & (driver <= upper)]]
    )
    expected = np.zeros((len(steps), 6))
    for row, gamma in zip(expected, steps, strict=True):
        if gamma < driver.max():
            added = (driver <= gamma)[:, None] * x[:, :5]
            row[:] = twins.score_statistics(*plain, added, test._options.batches[0].draw(78))
    assert_allclose(test.profile, expected[:, 0], rtol=1e-5, atol=1e-7)
    assert_allclose(test.replicates, expected[:, 1:].max(axis=0), rtol=1e-5)
    assert test.statistic == test.profile.max() == test.profile[test.gamma]


def test_crime_figures():
    y, net = crime()
    threshold = pnar(y, net, 2).test_threshold(n_boot=0)
    assert threshold.statistic == pytest.approx(39.420, abs=5e-4) and np.isnan(threshold.pvalue)
    assert threshold.gamma_range == pytest.approx((0.6118, 1.8322), abs=5e-5)
    smooth = pnar(y, net).test_smooth_transition(n_boot=20_000, seed=0)
    assert smooth.davies_bound == pytest.approx(0.00225, abs=5e-6)
    assert smooth.pvalue < smooth.davies_bound


@pytest.mark.parametrize("name", TESTS[1:])
def test_replicates_at_a_fixed_gamma_are_chi_square(name):
    test = getattr(FIT, name)(gamma_range=(1, 1), n_boot=4000, seed=0)
    assert stats.kstest(test.replicates, stats.chi2(test.df).cdf).pvalue > 0.01
    assert test.pvalue == ((test.replicates >= test.statistic).sum() + 1) / 4001


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("test_intercept_drift", InterceptDrift(2.0)),
        ("test_smooth_transition", SmoothTransition(0.3, [0.9])),
        ("test_threshold", Threshold(2.0, [0.5, 0.2, 0.2])),
    ],
)
def test_each_test_finds_its_alternative(name, change):
    fit = pnar(simulate_pnar(NET, [1, 0.4, 0.2], 1500, nonlinear=change, seed=0), NET)
    assert getattr(fit, name)().pvalue < 0.01
    if name == TESTS[0]:
        assert fit.test_intercept_drift(one_sided=True).pvalue < 0.01
    if name == TESTS[2]:
        assert fit.test_threshold(n_boot=0).gamma == pytest.approx(2)


@settings(max_examples=5)
@given(hs.permutations(range(12)))
def test_node_order_does_not_matter(order):
    shuffled = pnar(Y[:, order], NET.reorder(order), 2)
    for name in TESTS[1:]:
        ours, theirs = (getattr(fit, name)(n_boot=20, seed=1) for fit in (shuffled, FIT))
        assert_allclose(ours.profile, theirs.profile, rtol=1e-7)
        assert_allclose(ours.replicates, theirs.replicates, rtol=1e-7)


@pytest.mark.parametrize("backend", ["threading", "loky"])
def test_same_numbers_for_any_n_jobs(backend):
    def run(n_jobs):
        options = {"seed": 5, "n_jobs": n_jobs}
        replicates = [getattr(FIT, name)(n_boot=600, **options).replicates for name in TESTS[1:]]
        upper = FIT.forecast_interval(3, n_sim=12_000, **options).upper
        return np.concatenate([*replicates, upper.to_numpy().ravel()])

    with joblib.parallel_config(backend=backend):
        assert_array_equal(run(2), run(1))


@pytest.mark.parametrize("name", TESTS)
def test_every_test_pickles_and_refuses_bad_input(name):
    test = getattr(FIT, name)()
    assert repr(pickle.loads(pickle.dumps(test))) == repr(test)
    with pytest.raises(st.InputError, match="delay is 3, above the model's order p = 2"):
        getattr(FIT, name)(3)
    with pytest.raises(st.InputError, match='link="identity"'):
        getattr(pnar(Y, NET, link="log"), name)()


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        (TESTS[1], {"gamma_range": (0, 1)}, "0 < lower"),
        (TESTS[1], {"n_grid": 10**8}, "limit"),
        (TESTS[1], {"gamma_range": (1e8, 1e9)}, "linear model again"),
        (TESTS[2], {"gamma_range": (2, 1)}, "lower <= upper"),
        (TESTS[2], {"gamma_range": (500, 600)}, "linear model again"),
        (TESTS[2], {"n_boot": 10**9}, "limit"),
    ],
)
def test_bad_options(name, options, message):
    with pytest.raises(st.InputError, match=message):
        getattr(pnar(Y, NET), name)(**options)

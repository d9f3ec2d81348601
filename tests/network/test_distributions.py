import numpy as np
import pytest
from scipy import integrate, stats

from statera.network.forecasting.baselines import Baselines
from statera.network.forecasting.distributions import Counts, Sample, SampledCounts, Student
from statera.network.season import NO_SEASON, check_season


@pytest.mark.parametrize("df", [2.5, 30, 1e6])
def test_student_scores_are_their_definitions(df):
    distribution, actual = (
        Student(np.ones(3), np.full(3, 2.0), np.full(3, df)),
        np.array([-4, 1.3, np.nan]),
    )
    exact = stats.t(df, 1, 2)
    np.testing.assert_allclose(distribution.log_score(actual), -exact.logpdf(actual), rtol=1e-8)
    np.testing.assert_allclose(quantile(distribution, 0.1), exact.ppf(0.1))
    for y, score in zip(actual[:2], distribution.crps(actual), strict=False):
        below = integrate.quad(lambda x: exact.cdf(x) ** 2, -np.inf, y)[0]
        above = integrate.quad(lambda x: exact.sf(x) ** 2, y, np.inf)[0]
        assert score == pytest.approx(below + above, rel=1e-7)


@pytest.mark.parametrize("size", [0.05, 1.7, 1e5, np.inf])
def test_count_scores_are_their_definitions(size):
    mean, actual = np.array([1e-6, 0.3, 4, 4, 250]), np.array([0.0, 2, 0, 30, 240])
    exact = stats.poisson(mean) if np.isinf(size) else stats.nbinom(size, size / (size + mean))
    distribution, counts = Counts(mean, size), np.arange(100_000 if size < 1 else 5000)[:, None]
    np.testing.assert_allclose(distribution.log_score(actual), -exact.logpmf(actual), 1e-7, 1e-9)
    ranked = ((exact.cdf(counts) - (counts >= actual)) ** 2).sum(axis=0)
    np.testing.assert_allclose(distribution.crps(actual), ranked, 1e-8, 1e-10)
    for probability in (0.025, 0.5, 0.999):
        np.testing.assert_array_equal(quantile(distribution, probability), exact.ppf(probability))


def quantile(distribution, level):
    return distribution.quantiles(np.array([level]))[0]


def test_a_mean_of_zero_and_a_missing_count_have_scores():
    distribution, actual = (
        Counts(np.array([0.0, 0, 2]), np.array([2, np.inf, 2])),
        np.array([0, 3, np.nan]),
    )
    np.testing.assert_allclose(distribution.crps(actual), [0, 3, np.nan])
    np.testing.assert_allclose(distribution.log_score(actual), [0, np.inf, np.nan])
    assert list(quantile(distribution, 0.9)[:2]) == [0, 0]


def test_a_gamma_mixture_of_poisson_paths_is_negative_binomial():
    rng, actual = np.random.default_rng(0), np.array([0.0, 7])
    means = rng.gamma(2, 2, (40_000, 2))
    distribution = SampledCounts(
        means, np.inf, rng.poisson(means).astype(float), means.mean(axis=0)
    )
    exact = Counts(np.full(2, 4.0), 2.0)
    np.testing.assert_allclose(distribution.log_score(actual), exact.log_score(actual), rtol=0.015)
    np.testing.assert_allclose(distribution.crps(actual), exact.crps(actual), rtol=0.015)
    np.testing.assert_array_equal(quantile(distribution, 0.75), quantile(exact, 0.75))
    assert Sample(np.array([[0.0], [2]]), np.ones(1)).crps(np.array([3.0])) == 1


@pytest.mark.parametrize("counts", [False, True])
def test_the_autoregressive_baseline_is_calibrated_where_it_is_true(counts):
    rng, y = np.random.default_rng(1), np.zeros((600, 30))
    for t in range(1, 600):
        mean = 20 + 0.6 * y[t - 1]
        y[t] = rng.poisson(mean) if counts else rng.normal(mean, 2)
    rivals = Baselines(y[50:], 1, NO_SEASON, counts)
    distribution = rivals.predict(rivals.fit(0, 350)[2], range(350, 540), 3)
    actual = y[50:][np.arange(350, 540)[:, None] + np.arange(3)]
    covered = (quantile(distribution, 0.05) <= actual) & (actual <= quantile(distribution, 0.95))
    np.testing.assert_allclose(covered.mean(axis=(0, 2)), 0.905, atol=0.025)


def test_seasons_have_no_wave_twice_and_none_that_is_zero():
    season = check_season([4, 2], [2, 1], None)
    assert season.names == ["sin(1/4)", "cos(1/4)", "cos(2/4)"]
    np.testing.assert_allclose(season.columns(1, 3), [[1, 0, -1], [0, -1, 1]], atol=1e-15)

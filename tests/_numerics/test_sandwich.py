import numpy as np
import pytest
import statsmodels.api as sm
from scipy.signal import lfilter

from statera._numerics.sandwich import cluster_totals, covariance_of_sum, long_run_covariance


def test_clustered_errors_are_those_of_statsmodels():
    rng, cluster = np.random.default_rng(0), np.arange(90) % 9
    x = np.column_stack([np.ones(90), rng.normal(size=90)])
    fit = sm.OLS(rng.normal(size=90), x).fit(cov_type="cluster", cov_kwds={"groups": cluster})
    influence = x * fit.resid[:, None] @ np.linalg.inv(x.T @ x)
    ours = covariance_of_sum(cluster_totals(cluster, 9) @ influence)
    np.testing.assert_allclose(ours * 89 / 88, fit.cov_params())  # it also corrects for the rows


def test_centred_influences_give_the_sample_covariance():
    influence = np.random.default_rng(0).normal(3, 1, (20, 2))
    np.testing.assert_allclose(covariance_of_sum(influence, centre=True), 20 * np.cov(influence.T))


def test_the_long_run_variance_of_an_autoregression():
    series = lfilter([1], [1, -0.7], np.random.default_rng(0).normal(size=100_000))
    assert long_run_covariance(series[:, None]).item() == pytest.approx(1e5 / 0.3**2, rel=0.08)

"""The scans' kernels and the placement's profile against literal versions."""

import numpy as np
import pytest
from scipy import linalg

from statera._kernels import changepoint_cusum as kernels
from statera.changepoint.calibrated.persistence import Alternatives, fit_null
from statera.changepoint.calibrated.placement import _step_gains
from tests.changepoint import twins


@pytest.mark.parametrize("width", [1, 2, 3])
def test_segment_gains_equal_enumeration(width):
    rng = np.random.default_rng(1)
    design = np.column_stack([rng.uniform(0.5, 1, 20), np.arange(20), 2 * np.arange(20)])[:, :width]
    values = rng.normal(size=(20, 2))
    grams, sums = (
        np.cumsum(np.pad(design[:, :, None] * x[:, None], ((1, 0), (0, 0), (0, 0))), axis=0)
        for x in (design, values)
    )
    best = kernels.segment_gains(grams, sums, np.maximum(np.arange(21) - 3, 0), 3)[0]
    literal = [[twins.best_gain(y, design, m, 4) for y in values.T] for m in range(4)]
    np.testing.assert_allclose(best[:, -1], literal, 1e-8)


@pytest.mark.parametrize("regressed", [False, True])
def test_flipped_maxima_equal_the_formula(regressed):
    slope = np.arange(-3, 4) * regressed
    leaves = np.float32(np.eye(7) - np.outer(slope, slope) / 28)
    blocks, shares, scales, signs = np.random.default_rng(2).random((4, 7, 7), np.float32)
    sums = np.cumsum(leaves @ (blocks[:, :, None] * (signs := np.sign(signs - 0.5))), axis=1)
    literal = (sums - shares[..., None] * sums[:, -1:]) ** 2 * scales[..., None]
    ours = kernels.flipped_maxima(blocks, shares, scales, leaves if regressed else None, signs)
    np.testing.assert_allclose(ours, literal.max(axis=(0, 1)), 1e-5)


@pytest.mark.parametrize("penalty", [0.5, 3, 1000])
def test_penalised_steps_equal_enumeration(penalty):
    values = np.random.default_rng(3).normal(size=20) + 3 * (np.arange(20) // 7 == 1)
    steps, means = kernels.penalised_steps(values, np.ones(20), 0.2, penalty)
    literal = max(twins.best_gain(values, np.ones((20, 1)), m, 4) - m * penalty for m in range(5))
    assert means @ means - steps.sum() * penalty == pytest.approx(literal)


def test_the_pooled_autoregression_recovers_what_centring_took():
    acov = np.array([twins.autocovariance(lag, 0.5, 0.3) for lag in range(6)])
    for n_rows in (1e12, 400):
        ar, long_run = kernels.pooled_autoregression(acov - 25 / n_rows, n_rows, 1e4)
        assert ar == pytest.approx([0.5, 0.3], abs=1e-3) and long_run == pytest.approx(25, rel=0.01)


@pytest.mark.parametrize(("moving", "r"), [(1, 0.0), (1, -0.6), (2, 0.4)])
def test_step_gains_equal_generalised_least_squares(moving, r):
    rng = np.random.default_rng(4)
    values, design = rng.normal(size=15), rng.normal(size=(15, 3))
    root = np.linalg.cholesky(linalg.toeplitz(r ** np.arange(15)) / (1 - r * r))

    def left(columns):
        return np.linalg.lstsq(np.linalg.solve(root, columns), np.linalg.solve(root, values), None)[
            1
        ][0]

    after = (design[:, :moving] * (np.arange(15) >= row)[:, None] for row in range(3, 13))
    literal = [left(design) - left(np.hstack([design, columns])) for columns in after]
    np.testing.assert_allclose(_step_gains(values, design, moving, r)[3:13], literal, 1e-6)


@pytest.mark.parametrize("width", [1, 5])
def test_spectra_are_weighed_by_their_restricted_likelihood(width):
    rng = np.random.default_rng(5)
    series, columns = rng.normal(size=30), rng.normal(size=(1 + width, 30))
    spectra, prior = np.vstack([np.ones(30), rng.uniform(0.5, 2, (2, 30))]), np.r_[0.5, 0.3, 0.2]
    null = fit_null(series, columns[:1], [Alternatives(columns[None, 1:], 0.0)], spectra, prior)
    contrasts, literal = linalg.null_space(columns), []
    for spectrum, weight in zip(spectra, prior, strict=True):
        covariance, y = contrasts.T * spectrum @ contrasts, series @ contrasts
        squares = y @ np.linalg.solve(covariance, y)
        literal.append(weight / np.sqrt(np.linalg.det(covariance) * squares ** len(y)))
    np.testing.assert_allclose(null.weights, literal / np.sum(literal), 1e-8)

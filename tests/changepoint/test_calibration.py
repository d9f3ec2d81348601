"""The calibrated penalty. Its size and power are measured at full scale in r_compare/papers."""

import numpy as np
import pytest

import statera as st
from statera._kernels.changepoint_cusum import ScoreScan
from statera.changepoint import fourier_terms, grid_coords, simulate_field
from statera.changepoint.score_test import combined_pvalue, plan_scan
from tests.changepoint import twins

COORDS, STRONG = grid_coords(5), {"phi": 0.1, "rho": 3}


@pytest.mark.parametrize("with_trend", [False, True])
def test_scan_equals_enumeration(with_trend):
    rng = np.random.default_rng(1)
    design = np.array([np.ones(24), np.ones(24), np.arange(24.0)]) * rng.uniform(0.5, 1, 24)
    columns = np.array([[0, 1], [1, 3] if with_trend else [0, 1]])
    scan = plan_scan(design, columns, np.arange(24), 24, 5, 3)
    innovations, ar = rng.normal(size=(2, 24)), np.array([[0.5, -0.2], [0.7, 0]])
    signs, ours = rng.choice(np.int8([-1, 1]), (2, 24)), np.zeros((2, 3, 2))
    ScoreScan(*scan).run(innovations, ar, signs, ours)
    for replicate, flips in zip(ours, signs, strict=True):
        series = np.pad(innovations * flips, ((0, 0), (2, 0)))
        for t in range(2, 26):
            series[:, t] += ar[:, 0] * series[:, t - 1] + ar[:, 1] * series[:, t - 2]
        np.testing.assert_allclose(replicate, twins.score_statistics(series[:, 2:], scan), 1e-8)


def test_combined_pvalue_is_uniform_over_exchangeable_rows():
    pooled = np.random.default_rng(2).chisquare([2, 5, 9], (50, 3))
    found = [combined_pvalue(row, np.delete(pooled, i, 0)) for i, row in enumerate(pooled)]
    assert sorted(found) == pytest.approx(np.arange(1, 51) / 50)


def test_strong_dependence_fools_mdl_and_not_the_calibration():
    rng, options = np.random.default_rng(3), {"n_boot": 99, "max_distance": 2}
    fits = [
        st.changepoints(simulate_field(80, COORDS, STRONG, seed=rng), COORDS, seed=rng, **options)
        for _ in range(80)
    ]
    assert sum(len(fit.mdl_positions) > 0 for fit in fits) > 40
    assert sum(len(fit.positions) > 0 for fit in fits) <= 10  # passed with chance 0.2% at 5%
    assert 0.38 < np.mean([fit.pvalue for fit in fits]) < 0.62
    assert all((fit.pvalue <= 0.05) == (len(fit.positions) > 0) for fit in fits)


def test_smooth_time_covariates_do_not_raise_false_alarms():
    rng, terms = np.random.default_rng(4), fourier_terms(100, 3)
    options = {"n_boot": 79, "step": 10, "time_covariates": terms, "seed": rng}
    records = (simulate_field(100, COORDS, STRONG | {"phi": 0.4}, seed=rng) for _ in range(60))
    assert sum(st.changepoints(y, COORDS, **options).pvalue <= 0.05 for y in records) <= 8


@pytest.mark.parametrize("jump", [3, 1000])
@pytest.mark.parametrize("n_segments", [2, 3, 5])
def test_large_changes_are_counted_exactly(n_segments, jump):
    regimes = [STRONG | {"mu": jump * (j % 2)} for j in range(n_segments)]
    fit = st.changepoints(
        simulate_field([37] * n_segments, COORDS, regimes, seed=5), COORDS, seed=5
    )
    assert fit.positions.tolist() == [37 * j for j in range(1, n_segments)]
    assert fit.pvalue == fit.step_pvalues[1] < 0.01


def test_a_change_in_a_site_covariates_slope_is_found():
    y = simulate_field(100, COORDS, {"phi": 0.3, "rho": 1}, seed=6)
    y[60:] += 0.5 * (COORDS[:, 0] - 2)
    assert st.changepoints(y, COORDS, covariates=COORDS, seed=6).positions.tolist() == [60]


def test_level_is_the_threshold_for_the_pvalue():
    y = simulate_field(80, COORDS, STRONG, seed=7)
    pvalue = st.changepoints(y, COORDS, seed=1).pvalue
    assert st.changepoints(y, COORDS, seed=1, level=pvalue - 1e-4).positions.size == 0
    assert st.changepoints(y, COORDS, seed=1, level=pvalue).positions.size > 0

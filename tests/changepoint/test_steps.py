"""The search's kernels and formulas against literal versions, and the faults that it mends."""

import numpy as np
import pytest
from scipy import linalg, sparse
from scipy.fft import dct

import statera as st
from statera._kernels import changepoint_partition as kernels
from statera.changepoint.calibrated import noise
from statera.changepoint.calibrated.scan import Profile, expected_exceedances
from statera.changepoint.calibrated.steps import Series, StepModel


def least_cost(values, weights, penalty, shortest):
    """Optimal partitioning with no pruning."""
    best = [0.0]
    for end in range(1, len(values) + 1):
        costs = [np.inf]
        for start in range(end - shortest + 1):
            x, w = values[start:end], weights[start:end]
            costs.append(best[start] + w @ (x - np.average(x, weights=w)) ** 2 + penalty)
        best.append(min(costs))
    return best[-1] - penalty


@pytest.mark.parametrize("penalty", [0.5, 4, 12, 1000])
@pytest.mark.parametrize("shortest", [2, 5])
def test_pruning_loses_no_optimum(penalty, shortest):
    rng = np.random.default_rng(shortest)
    values = rng.normal(size=(3, 70)) + 2 * (np.arange(70) // 17 % 2)
    weights = rng.uniform(0.3, 2, values.shape) * (rng.random(values.shape) > 0.15)
    levels, steps = kernels.optimal_partitions(
        values, weights, np.full(3, penalty, float), shortest
    )
    costs = np.sum(weights * (values - levels) ** 2, axis=1) + penalty * steps.sum(axis=1)
    literal = [
        least_cost(x[w > 0], w[w > 0], penalty, shortest)
        for x, w in zip(values, weights, strict=True)
    ]
    np.testing.assert_allclose(costs, literal)


def test_a_contrast_is_the_site_less_the_weighted_mean_of_the_neighbours_present():
    rng = np.random.default_rng(1)
    values, levels = rng.normal(size=(2, 4, 30))
    values[rng.random(values.shape) < 0.2] = np.nan
    strengths = np.array([0, 1, 2, 5.0])
    rest = np.ma.masked_invalid(values - levels)
    literal = (values[0] - np.ma.average(rest, 0, strengths)).filled(np.nan)
    links = sparse.csr_array(np.outer([1, 0, 0, 0], strengths))
    ones, known = np.ones((4, 30), np.float32), np.zeros((4, 30), np.uint8)
    found = kernels.sweep_sites(
        values, levels, links, ones, np.array([0]), np.ones((4, 2)), known, 3
    )
    np.testing.assert_allclose(np.where(found[1][0] > 0, found[0][0], np.nan), literal)


def test_deviations_are_from_the_running_median_of_the_values_present():
    from scipy.ndimage import median_filter

    values = np.random.default_rng(2).normal(size=(1, 60))
    values[0, ::7] = np.nan
    seen = values[~np.isnan(values)]
    deviations = kernels.running_deviations(values)[0][~np.isnan(values)]
    np.testing.assert_allclose(deviations, seen - median_filter(seen, 5, mode="mirror"))


def test_spectra_are_weighed_by_their_restricted_likelihood():
    series = np.random.default_rng(3).normal(size=(4, 40))
    spectra = noise.spectra_for(40)
    ours = noise.restricted_fits(noise.band_products(series, spectra), spectra)[0]
    contrasts = dct(linalg.null_space(series[:-1]), norm="ortho", axis=0)
    y, literal = dct(series[-1], norm="ortho") @ contrasts, []
    for power in np.repeat(spectra.power, spectra.counts, axis=1):
        covariance = contrasts.T * power @ contrasts
        squares = y @ np.linalg.solve(covariance, y)
        literal.append(-(np.linalg.slogdet(covariance)[1] + len(y) * np.log(squares)) / 2)
    np.testing.assert_allclose(ours - ours[0], literal - literal[0], atol=1e-5)


@pytest.mark.parametrize("slopes", [False, True])
def test_in_white_noise_the_test_is_the_f_test_and_the_profile_its_numerator(slopes):
    from scipy import stats

    rows = np.arange(40)
    y = np.tile([1.0, -1], 20) + 0.6 * (rows >= 20)
    prior = np.where(np.ptp(noise.spectra_for(40).power, axis=1) < 1e-9, 1, 1e-300)
    model = StepModel(Series("", y, np.ones(40), np.zeros((40, 0)), prior), slopes, 5)
    tests = model.test(np.array([20]), model.judge_noise(np.array([20])))
    design = np.vander(rows, 1 + slopes)
    null, full = (
        linalg.lstsq(x, y)[1] for x in (design, np.c_[design, design * (rows >= 20)[:, None]])
    )
    dof = 1 + slopes, 38 - 2 * slopes
    assert tests.pointwise.item() == pytest.approx(
        stats.f.sf((null - full) / dof[0] / (full / dof[1]), *dof)
    )
    assert Profile(0, y, np.ones(40), slopes).heights()[20] == pytest.approx(null - full)


def test_the_scan_formula_counts_what_white_noise_offers():
    from scipy import stats

    rows = np.arange(10, 191)
    y = np.random.default_rng(4).normal(size=(20_000, 200))
    sums = np.cumsum(y - y.mean(axis=1, keepdims=True), axis=1)[:, rows - 1]
    decay = 1 / rows + 1 / (200 - rows)
    simulated = np.mean(np.max(sums**2 * decay, axis=1) > 3.3**2)
    formula = expected_exceedances(2 * stats.norm.sf(3.3), len(rows), decay).mean()
    assert formula == pytest.approx(simulated, rel=0.15)


@pytest.mark.parametrize(("n_steps", "size"), [(7, 10), (3, 3), (12, 3), (20, 3), (40, 1000)])
@pytest.mark.parametrize("even", [True, False])
def test_many_steps_are_all_found(n_steps, size, even):
    rng = np.random.default_rng(n_steps)
    lengths = np.full(n_steps + 1, 30) if even else rng.integers(15, 60, n_steps + 1)
    y = np.repeat(size * (np.arange(n_steps + 1) % 2), lengths) + rng.normal(size=lengths.sum())
    assert st.changepoints(y).positions == pytest.approx(lengths.cumsum()[:-1], abs=3)


def test_short_records_and_constant_segments():
    y = np.repeat([0.0, 10, 2], [6, 7, 7])
    assert st.changepoints(y + np.random.default_rng(0).normal(size=20)).positions.tolist() == [
        6,
        13,
    ]
    exact = st.changepoints(np.c_[y, 2 * y], local=False, site_effects=True)
    assert exact.positions.tolist() == [6, 13] and "after rows" in repr(exact)
    flat = st.changepoints(np.repeat([500.0, 1100.0], [22, 13]))
    assert flat.segments[["end", "mu", "sigma2"]].values.tolist() == [[22, 500, 0], [35, 1100, 0]]
    assert flat.changes[["lower", "upper", "changed"]].values.tolist() == [[22, 22, "mean"]]


def test_steps_or_a_trend_unless_told():
    rows = np.arange(200)
    y = np.random.default_rng(5).normal(size=200) + rows / 30
    drifting = st.changepoints(y)
    assert drifting.positions.size == 0
    assert drifting.segments.loc[0, "trend"] == pytest.approx(1 / 30, rel=0.1)
    assert drifting.mdl_positions.tolist() == st.changepoints(y, penalty="mdl").positions.tolist()
    assert st.changepoints(y - 5 * (rows >= 120)).positions.tolist() == [120]
    assert "trend" not in st.changepoints(y - rows / 30 + 3 * (rows >= 120)).segments
    assert "trend" not in st.changepoints(y / 3 + np.sin(rows**2), trend=False).segments


def test_a_change_in_the_effect_of_a_covariate_of_time():
    x, errors = np.random.default_rng(6).normal(size=(2, 300))
    change = st.changepoints(errors + x * np.repeat([1, 3], 150), time_covariates=x).changes
    assert change["position"].tolist() == pytest.approx([150], abs=8)
    assert "slope on w1" in change.loc[0, "changed"]


@pytest.mark.filterwarnings("ignore:.*whether its variance")  # the odd row swamps that series
@pytest.mark.parametrize("between", [0.5, 2.5])
@pytest.mark.parametrize("size", [20, 1000])
def test_a_step_that_takes_a_row_or_overshoots(size, between):
    y = np.random.default_rng(7).normal(size=100) + size * np.repeat([0, between, 1], [50, 1, 49])
    assert st.changepoints(y).positions.tolist() in ([50], [51])

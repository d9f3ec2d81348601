"""The tests of a cross-correlogram, where the plain limit law fails."""

import numpy as np
import pytest

import statera as st
from r_compare.trials import pointprocess as trials
from statera.pointprocess import simulate_cox
from statera.pointprocess.fit import cross as cross_tests


def test_two_outliers_that_meet_by_chance_are_no_link():
    rng = np.random.default_rng(0)
    counts, rain = rng.poisson(20 * rng.lognormal(0, 0.2, (120, 2))), rng.random(120)
    counts[50], rain[53] = 400, 30
    cross = st.count_acf(counts).cross(rain, max_lag=12)
    assert cross.pvalues[3] < 1e-9 and cross.method == "permutation"
    assert 0.01 < cross.pvalue < 0.25  # one time in five they are at most 12 periods apart


@pytest.mark.parametrize("options", [{"method": "asymptotic"}, {"estimator": "paper"}])
def test_the_limit_law_keeps_bonferronis_bound(options):
    a, b = (st.point_acf(simulate_cox(200, seed=k).points, max_lag=2, **options) for k in (1, 2))
    cross = a.cross(b)
    assert cross.method == "asymptotic" and "permutations" not in repr(cross)
    assert cross.pvalue == min(1, 5 * cross.pvalues.min())


@pytest.mark.filterwarnings("ignore:The counts vary less")
def test_a_persistent_intensity_under_poisson_noise_keeps_its_size():
    found = trials.cross_row(40, np.random.default_rng(0), "alike", {}, ar=0.85, sd=0.4)
    assert 2 < found[1] < 7.5


@pytest.mark.live_r()
def test_a_result_stored_with_one_factor_for_all_components_proves_itself(monkeypatch):
    a, b = (st.point_acf(simulate_cox(80, ar=0.7, seed=k).points, n_boot=19) for k in (1, 2))
    today = a.cross(b, max_lag=2)
    with monkeypatch.context() as patch:
        patch.setattr(cross_tests, "_weights", cross_tests._white_weights)
        stored = a.cross(b, max_lag=2)
    stored.pvalue = min(1, 5 * stored.pvalues.min())
    del stored.method, stored._by_component
    assert not np.allclose(stored.bounds, today.bounds, rtol=1e-3)
    assert today.compare_r().ok and stored.compare_r().ok

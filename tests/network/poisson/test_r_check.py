import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import statera as st
from r_compare.cases.pnar import districts, weighted
from r_compare.checks.pnar import KINDS
from statera.network.poisson import pnar, simulate_pnar
from statera.network.poisson.linearity import scores

pytestmark = pytest.mark.live_r("nloptr")


@pytest.mark.live_r("PNAR")
def test_r_alone_takes_the_native_arguments():
    y, net, z = weighted()
    ours, theirs = pnar(y, net, 2, "log", z, False), st.r.pnar(y, net, 2, "log", z, False)
    pd.testing.assert_series_equal(theirs.params, ours.params, atol=1e-6, check_index_type=False)
    assert_allclose([theirs.llf, theirs.qic, *theirs.bse], [ours.llf, ours.qic, *ours.bse], 1e-6)
    assert "R's PNAR" in repr(theirs)
    with pytest.raises(st.InputError, match="missing"):
        st.r.pnar(y.mask(y == 3), net)


@pytest.mark.parametrize("gaps", [False, True])
def test_an_altered_estimate_disagrees(gaps):
    y, net, z = weighted()
    fit = pnar(y.mask(y == 9) if gaps else y, net, 1, covariates=z)
    assert fit.compare_r().ok
    fit.params.iloc[1] += 1e-4
    assert fit.compare_r().verdict == "disagrees"


@pytest.mark.live_r("PNAR")
@pytest.mark.filterwarnings("ignore:The stationarity constraint holds")
def test_beating_r_does_not_excuse_a_wrong_estimate():
    y, net, population = districts()
    fit = pnar(y, net, 2, "log", population)
    assert fit.compare_r().verdict == "R differs"
    fit.params.iloc[0] += 1e-3
    assert "R differs" not in set(fit.compare_r().table["verdict"])


@pytest.mark.parametrize("shift", [-0.01, 0.01])
def test_an_altered_statistic_disagrees(shift):
    y, net, _ = weighted()
    fit = pnar(y[:40], net)
    smooth = fit.test_smooth_transition(n_grid=10, seed=0)
    for test in (fit.test_intercept_drift(), smooth, fit.test_threshold(seed=0)):
        test.statistic += shift
        assert not test.compare_r().ok


def test_names_stay_text():
    y, net, z = weighted()
    names = [f'`{i}"); stop("é' for i in range(15)]
    covariates = pd.Series(z, names, name="`); q()")
    fit = pnar(pd.DataFrame(np.asarray(y), columns=names), net.relabel(names), 1, "log", covariates)
    assert fit.compare_r().ok


@pytest.mark.parametrize("seed", range(3))
def test_the_drift_test_agrees_on_large_counts(seed):
    net = weighted()[1]
    fit = pnar(simulate_pnar(net, [40, 0.3, 0.3], 100, seed=seed), net)
    assert fit.test_intercept_drift().compare_r().verdict == "agrees"


def test_a_lower_step_does_not_pass_for_the_supremum_on_a_bound():
    y, net, _ = weighted()
    fit = pnar(y[:50], net, 4)
    test = fit.test_threshold(n_boot=0)
    assert fit.active_constraints and test.compare_r().ok
    test.gamma, test.statistic = test.profile.idxmin(), test.profile.min()
    assert not test.compare_r().ok


def test_a_wrong_bootstrap_is_caught(monkeypatch):
    fit, sweep = pnar(*weighted()[:2]), scores.SortedSample.sweep
    monkeypatch.setattr(
        scores.SortedSample,
        "sweep",
        lambda self, z: sweep(self, z * (1 + 0.01 * (z.shape[1] == 44))),
    )
    assert not fit.test_threshold(n_boot=300, seed=0).compare_r().ok


@pytest.mark.live_r("surveillance")
@pytest.mark.parametrize("options", [{"season": 12}, {"family": "negative_binomial", "stages": 2}])
def test_hhh4_is_the_counterpart_where_the_model_is_its_own(options):
    net = weighted()[1]
    wider = st.Network.from_weights(net.weights() + 0.5 * net.weights(2))
    fit = pnar(simulate_pnar(wider, [1, 0.5, 0.3], 150, overdispersion=0.2, seed=0), net, **options)
    comparison = fit.compare_r()
    assert not fit.active_constraints
    assert comparison.ok and comparison.counterpart == "surveillance::hhh4"
    assert "surveillance" in comparison.versions


@pytest.mark.live_r("nloptr")
@pytest.mark.filterwarnings("ignore::statera.StateraWarning")
@pytest.mark.parametrize("seed", [69, 105, 120])
def test_a_drift_among_large_counts_loses_no_digits(seed):
    fit = KINDS["Non-linear fits"](seed)
    assert fit.params["beta0"] > 1e6
    fit.compare_r().raise_if_failed()

import pytest

import statera as st
from r_compare.checks.tail import ordinary_fit
from statera.tail import simulate_tail

pytestmark = pytest.mark.live_r("lme4")
FORMULA = "y ~ x + (1 | group)"


def test_an_altered_estimate_fails():
    fit = st.tail_regression(FORMULA, simulate_tail(15, 60, seed=1), quantile=0.5)
    assert fit.compare_r().verdict == "agrees"
    fit.params["x"] += 0.001
    comparison = fit.compare_r()
    assert not comparison.ok
    assert "x" in set(comparison.table.query("verdict == 'disagrees'")["quantity"])


def test_altered_comparators_and_thresholds_fail():
    data = simulate_tail(8, 60, seed=1)
    fit = st.tail.fixed_effects(FORMULA, data, top=30)
    fit.coefficients.iloc[2, 0] += 1e-4
    assert not fit.compare_r().ok
    fit = st.tail.direct_estimates(FORMULA, data, top=30)
    fit.groups.loc[3, "threshold"] *= 1.0001
    assert not fit.compare_r().ok


def test_the_gamma_recipe_is_shown_on_request():
    fit = st.tail_regression(FORMULA, simulate_tail(15, 20, seed=1), threshold=1)
    comparison = fit.compare_r(gamma_recipe=True)
    assert comparison.ok and "Gamma recipe estimates a dispersion" in repr(comparison)


@pytest.mark.filterwarnings("ignore::statera.DataWarning")
def test_left_out_groups_and_unusual_names_agree():
    data = simulate_tail(10, 40, seed=2).rename(columns={"group": "the 'group'"})
    data.loc[:3, "x"] = None
    thresholds = dict.fromkeys(range(10), 1.2) | {0: -1.0, 1: 1e9}
    fit = st.tail_regression("y ~ x + (1 | `the 'group'`)", data, threshold=thresholds)
    assert fit.compare_r().verdict == "agrees"


def test_a_variance_just_above_zero_agrees_but_a_wrong_error_of_it_does_not():
    fit = ordinary_fit("scale= and cluster=", 81)
    assert 0 < fit.cov_re["group"].iloc[0, 0] < 0.01 * fit.cov_re_errors["group"].iloc[0, 0]
    assert fit.compare_r().verdict == "agrees"
    fit.record().estimate.covariance_errors[0] *= 1.02
    assert fit.compare_r().verdict == "disagrees"

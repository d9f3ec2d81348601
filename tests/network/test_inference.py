"""The warnings that come when a fit's tests or intervals are first read. Any other is an error."""

import pickle
import warnings

import numpy as np
import pytest

import statera as st
from r_compare.trials.pnar import TRUTHS
from statera.network import select_gnar, select_pnar

SEASONAL, NET = TRUTHS["A common season"](0)
LEVELS = TRUTHS["Nodes differ in level"](0)[0]
RNG = np.random.default_rng(0)
CORRELATED = RNG.normal(size=(120, 40)) + RNG.normal(size=(120, 1))

each_misfit = pytest.mark.parametrize(
    ("method", "y", "remedy"),
    [
        (st.gnar, CORRELATED, 'too small.*cov_type="robust"'),
        (st.pnar, SEASONAL, "rise and fall together.*season="),
        (st.pnar, LEVELS, "differ in level.*node_effects=True"),
    ],
    ids=["correlated", "season", "levels"],
)


@each_misfit
@pytest.mark.parametrize(
    "name", ["bse", "tvalues", "pvalues", "conf_int", "cov_params", "coef_table", "summary"]
)
def test_the_first_reading_warns_once_at_the_users_line(method, y, remedy, name):
    fit = method(y, NET)
    with pytest.warns(st.DataWarning, match=remedy) as caught:
        found = getattr(fit, name)
        found = found() if callable(found) else found
    assert [each.filename for each in caught] == [__file__]
    assert str(caught[0].message) in fit.summary().notes


@each_misfit
def test_forecasts_do_not_warn_and_a_shared_fit_does(method, y, remedy):
    fit = method(y, NET)
    fit.forecast(2)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*Poisson intervals")  # which concerns forecasts
        fit.rolling_forecast(118)
    for _ in range(2):
        fit = pickle.loads(pickle.dumps(fit.remove_data()))
        with pytest.warns(st.DataWarning, match=remedy):
            fit.conf_int()


def test_a_search_is_silent_until_its_best_fit_is_read():
    for search in (select_gnar(CORRELATED, NET, 2, 1), select_pnar(SEASONAL, NET, 1)):
        search.summary()
        with pytest.warns(st.DataWarning):
            search.best.summary()


@pytest.mark.live_r("nloptr")
@each_misfit
def test_the_r_check_neither_warns_nor_uses_up_the_warning(method, y, remedy):
    fit = method(y, NET)
    fit.compare_r().raise_if_failed()
    with pytest.warns(st.DataWarning, match=remedy):
        fit.conf_int()


def test_each_remedy_ends_the_warning_and_the_false_effect():
    assert st.gnar(CORRELATED, NET, [1], cov_type="robust").pvalues["beta1.1"] > 0.01
    for y, options in [
        (SEASONAL, {"season": 12, "seasonal": "baseline"}),
        (SEASONAL, {"exog": SEASONAL.mean(axis=1).shift()}),
        (SEASONAL, {"exog": np.log1p(SEASONAL).mean(axis=1).shift(), "link": "log"}),
        (LEVELS, {"node_effects": True}),
    ]:
        assert st.pnar(y, NET, **options).pvalues["beta11"] > 0.01


def test_another_exogenous_series_does_not_end_the_warning():
    with pytest.warns(st.DataWarning, match="rise and fall"):
        st.pnar(SEASONAL, NET, exog=np.arange(120.0)).lag_effects.sum()

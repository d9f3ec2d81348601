import pytest

import statera as st
from r_compare.trials import gnar


def test_intercepts_restore_the_size_of_the_network_test():
    table = gnar.size(20).set_index("Noise")
    assert table["It warns (%)"][:7].min() >= 90
    assert table["No intercept (%)"].mean() > 80
    assert table["Robust (%)"].mean() < 10
    warns = table["Errors warn (%)"]
    correlated = warns.index.str.contains("orrelation|wind")
    assert warns[correlated].min() >= 75 and warns[~correlated].mean() < 2


def test_centred_series_seldom_warn():
    assert gnar.false_warnings(15)["It warns (%)"][:3].mean() < 3


def test_intervals_of_short_series_need_the_error_in_the_coefficients():
    table = gnar.short_series(8)
    assert table.iloc[:, 1:3].mean().between(92, 97).all()
    assert table["Step 1 (%)"].mean() > table["Step 1, coefficients as known (%)"].mean()


def test_on_raw_wind_intercepts_match_the_autoregressions_and_beat_the_mean():
    fit = st.gnar(*gnar.wind(), intercept="node", global_alpha=False)
    with pytest.warns(st.DataWarning, match="below zero"):
        rolling = fit.rolling_forecast(6209, 7, refit_every=None)
    rivals = rolling.baselines["rmse"]
    assert (rolling.table["rmse"] < 1.001 * rivals["autoregression"]).all()
    assert (rolling.table["rmse"] < rivals["mean"]).all()
    assert rolling.table["coverage"].between(0.93, 0.97).all()

"""Quantiles, chances, return levels and backtests."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import statera as st
from tests.tail.test_models import FORMULA, draw


@pytest.fixture(scope="module", params=["pareto", "gpd"])
def fit(request):
    return st.tail_regression(FORMULA, draw(stats.t(3), 4, 1000), model=request.param, scale="~ x")


def test_quantiles_chances_and_periods_invert_each_other(fit):
    row = {"g": [2], "x": [0.7]}
    table = fit.quantile([0.99, 0.9995], row)
    assert table.index.names[0] == "p" and table.loc[0.99].equals(fit.quantile(0.99, row))
    chances = fit.exceedance_probability(table["quantile"], row)
    np.testing.assert_allclose(chances["probability"], [0.01, 0.0005])
    at_bound = fit.exceedance_probability(table["upper"].iloc[1], row)
    assert at_bound["upper"].item() == pytest.approx(0.0005, rel=0.15)
    level = fit.return_level(8, row, per_year=250)
    np.testing.assert_allclose(level, table.loc[0.9995])
    period = fit.return_period(level.iloc[0, 0], row, per_year=250).iloc[0]
    assert period["lower"] < 8 < period["upper"] and period["return_period"] == pytest.approx(8)


def test_quantiles_rise_through_the_threshold(fit):
    for method in (fit.quantile, fit.expected_shortfall):
        table = method(np.linspace(0.7, 0.9, 41)).iloc[:, 0].unstack()
        assert (table.diff().iloc[1:] >= 0).all(axis=None)


def test_short_of_a_threshold_the_sample_answers():
    data = draw(stats.pareto(3), 2, 1000)
    fit = st.tail_regression(FORMULA, data, threshold={0: 1.5, 1: 4.0})
    own = np.sort(data["y"][data["g"] == 1])
    found = fit.quantile(0.95)["quantile"]
    assert found[1] == own[949] and found[0] == pytest.approx(20 ** (1 / 3), rel=0.1)
    assert fit.exceedance_probability(2).loc[1, "probability"] == pytest.approx((own > 2).mean())
    assert fit.expected_shortfall(0.5).loc[1, "shortfall"] == pytest.approx(
        own[500:].mean(), rel=0.03
    )


def test_a_short_tail_ends_and_the_lower_tail_mirrors():
    data = draw(stats.beta(2, 3), 3, 2000)
    upper = st.tail_regression(FORMULA, data, model="gpd")
    assert (upper.exceedance_probability(5.0) == 0).all(axis=None)
    assert np.isinf(upper.return_period(5.0)).all(axis=None)
    lower = st.tail_regression("I(-y) ~ (1 | g)", data, model="gpd", tail="lower")
    np.testing.assert_allclose(-lower.return_level(500).iloc[:, [0, 2, 1]], upper.return_level(500))
    np.testing.assert_allclose(
        lower.exceedance_probability(-0.8), upper.exceedance_probability(0.8)
    )


def test_bad_questions_are_named(fit):
    for call, message in [
        (lambda: fit.quantile([]), "a number or a list"),
        (lambda: fit.quantile([0.9, 99]), "between 0 and 1"),
        (lambda: fit.return_level(0.5), "longer than one row"),
        (lambda: fit.quantile(0.99, {"g": [1]}), "no column 'x'"),
        (lambda: fit.backtest({"g": [1], "x": [0.0]}, 0.99), "no column 'y'"),
        (lambda: fit.plot_return_levels(only=9), "not a group"),
    ]:
        with pytest.raises(st.InputError, match=message):
            call()


def test_backtest_equals_the_textbook_statistics(fit):
    later = draw(stats.t(3), 4, 600, seed=2)
    test = fit.backtest(later.sample(frac=1, random_state=1), 0.95, by="x", time="date")
    rest = later["y"] - fit.quantile(0.95, later)["quantile"]
    hit, row = rest > 0, test.table.loc["all"]
    assert list(test.table["rows"]) == [2400, 800, 800, 800] and row["violations"] == hit.sum()
    assert row["pinball"] == pytest.approx(np.maximum(0.95 * rest, -0.05 * rest).mean())
    gain = np.diff(stats.binom.logpmf(hit.sum(), 2400, [0.05, hit.mean()])).item()
    assert row["kupiec"] == pytest.approx(stats.chi2.sf(2 * gain, 1))
    pairs = pd.crosstab(hit.groupby(later["g"]).shift(), hit)
    expected = stats.chi2_contingency(pairs, correction=False, lambda_="log-likelihood").pvalue
    assert row["christoffersen"] == pytest.approx(expected)
    np.testing.assert_array_equal(test.plot().lines[1].get_xdata(), test.table["ratio"])
    assert fit.backtest(later.assign(y=2 * later["y"]), 0.95).table["kupiec"].max() < 1e-3
    assert len(pickle.dumps(test.remove_data())) < 3_000 and "kupiec" in repr(test)


def test_the_return_level_plot_shows_the_table(fit):
    curve = fit.plot_return_levels(only=1, per_year=250).lines[0]
    table = fit.return_level(curve.get_xdata()[1:], per_year=250)["return_level"]
    np.testing.assert_allclose(curve.get_ydata()[1:], table.xs(1, level="g"))

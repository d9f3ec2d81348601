"""Part periods, months of unequal length, sparse bins, and times that are not dates."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as some

import statera as st
from r_compare.trials.pointprocess import autoregression
from statera.pointprocess import simulate_cox
from statera.pointprocess.fit.merging import merge_sparse


def weekly(first, last, weeks=300):
    """Steady weeks with lag 1 at 0.7, less the `first` and the `last` days."""
    rng = np.random.default_rng(0)
    counts = rng.poisson(1000 * np.exp(0.1 * autoregression(weeks, [0.7], rng)))
    days = 7 * (np.repeat(np.arange(weeks), counts) + rng.random(counts.sum()))
    days = days[(days > first) & (days < 7 * weeks - last)]
    return pd.Timestamp("2018-01-01") + pd.to_timedelta((86400 * days).astype(int), "s")


@pytest.mark.parametrize("trend", [0, 1])
@pytest.mark.parametrize(
    ("first", "last", "part"), [(5, 6, ["first", "last"]), (0, 0.5, ["last"]), (0, 0, [])]
)
def test_part_weeks_are_left_out_and_named(first, last, part, trend):
    fit = st.point_acf(weekly(first, last), period="W", trend=trend, n_boot=19)
    assert fit.part_periods == part and fit.nobs == 300 - len(part)
    assert fit.signed[1] == pytest.approx(0.7, abs=0.08)
    assert all(f"The {end} period is only partly observed" in repr(fit) for end in part)


def test_start_and_end_vouch_only_for_what_they_cover():
    times, options = weekly(5, 6, 30), {"period": "W", "n_boot": 19}
    assert len(st.point_acf(times, start=times.min(), end=times.max(), **options).part_periods) == 2
    assert not st.point_acf(times, start="2018-01-01", end="2018-07-29", **options).part_periods


def test_the_paper_and_bare_counts_keep_part_weeks_with_a_warning():
    with pytest.warns(st.DataWarning, match="part of its first and last period"):
        fit = st.point_acf(weekly(5, 6, 30), period="W", estimator="paper", method="permutation")
    assert fit.nobs == 30 and "counted as whole" in repr(fit)
    with pytest.warns(st.DataWarning, match="2018-01-01.*far fewer events"):
        st.count_acf(fit.counts)


def test_quiet_nights_and_bare_dates_are_not_part_periods():
    late = st.datasets.load_flight_delays()
    for times, period in [(late["time"], "D"), (late["time"].dt.normalize(), "M")]:
        assert not st.point_acf(times, period=period, n_boot=19).part_periods


def test_the_lengths_of_months_are_no_yearly_cycle():
    rng, months = np.random.default_rng(0), pd.date_range("2001", periods=120, freq="MS")
    y = rng.poisson(200 * months.days_in_month * np.exp(0.02 * rng.normal(size=120)))
    fit = st.count_acf(pd.Series(y, months), 12)
    assert fit.pvalues[12] > 0.05 > st.count_acf(y, 12).pvalues[12]
    at_ends = st.count_acf(pd.Series(y, months + pd.offsets.MonthEnd()), 12)
    pd.testing.assert_series_equal(at_ends.acf, fit.acf)


@pytest.mark.parametrize(
    ("form", "period", "window"),
    [
        (lambda ms: ms, 100, (20, 80)),
        (lambda ms: ms + 10**18, 100, (20, 80)),
        (lambda ms: ms / 1000, 0.1, (0.02, 0.08)),
        (lambda ms: list(ms / 1000 + 1.7e9), 0.1, (0.02, 0.08)),
        (lambda ms: ms.astype("m8[ms]"), "100ms", ("20ms", "80ms")),
        (lambda ms: pd.to_timedelta(ms, "ms"), pd.Timedelta("0.1s"), ("0.02s", "0.08s")),
        (
            lambda ms: np.datetime64("2021-03-01T09", "ns") + ms.astype("m8[ms]"),
            "100ms",
            ("20ms", "80ms"),
        ),
    ],
)
def test_a_spike_train_in_any_unit(form, period, window):
    points = simulate_cox(80, ar=0.5, mean=4, sd=0.5, seed=1).points
    ms = np.concatenate([100 * t + (100 * each).astype(int) for t, each in enumerate(points)])
    expected = np.histogram2d(ms // 100, ms % 100 + 0.5, (80, 3), [(0, 80), (20, 80)])[0]
    fit = st.point_acf(form(ms), period=period, window=window, bins=3, n_boot=19)
    np.testing.assert_array_equal(fit.counts, expected)
    assert fit.counts.index.is_unique and fit.nobs == 80


def test_numeric_periods_run_from_start_to_end_and_have_labels():
    points = simulate_cox(60, seed=1).points
    times = np.concatenate([(t + each) / 10 for t, each in enumerate(points)])
    fit = st.point_acf(times, period=0.1, start=0.25, end=5.3, unobserved=[0.35], n_boot=19)
    assert list(fit.counts.index[[0, -1]]) == [0.25, 5.15] and fit.nobs == 49
    assert fit.counts.sum().sum() == ((times >= 0.25) & (times < 5.25)).sum()


def test_a_sparse_bin_joins_its_smaller_neighbour():
    y = simulate_cox(100, mean=4, sd=0.3, seed=1)
    y = st.point_acf(y.points, bins=3, n_boot=19).counts.to_numpy() * [2, 1, 1]
    table = pd.DataFrame(np.c_[y[:, 0], np.arange(100) == 7, y[:, 1:]], columns=list("abcd"))
    with pytest.warns(st.DataWarning, match="merged"):
        fit = st.count_acf(table)
    assert list(fit.merged_into) == ["a", "b + c", "b + c", "d"]
    by_hand = st.count_acf(table.assign(c=table["b"] + table["c"]).drop(columns="b"))
    pd.testing.assert_series_equal(fit.acf, by_hand.acf)


@given(seed=some.integers(0, 999))
def test_merging_ignores_the_order_of_periods_and_leaves_no_thin_bin(seed):
    rng = np.random.default_rng(seed)
    y = rng.poisson(rng.lognormal(0, 2, 12), (60, 12)).astype(float)
    members = merge_sparse(y, (1, 3, 4), True)
    np.testing.assert_array_equal(merge_sparse(rng.permutation(y), (1, 3, 4), True), members)
    means = np.bincount(members[members >= 0], y.mean(axis=0)[members >= 0])
    assert means.sum() == pytest.approx(y.mean(axis=0).sum()) and means.min() >= min(2, means.sum())

"""Regular events, outbursts and the time scale, against known truths."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import statera as st
from r_compare.data import read_external
from r_compare.trials import pointprocess_streams as trials
from r_compare.trials.pointprocess import autoregression
from statera.pointprocess.fit.noise import _Renewal

FEW = {"max_lag": 6, "n_boot": 19}


def rng(seed=0):
    return np.random.default_rng(seed)


def test_the_renewal_variance_equals_the_closed_form_for_gamma_2():
    quantiles = stats.gamma.ppf((np.arange(50_000) + 0.5) / 50_000, 2, scale=0.5)
    x = np.array([0.1, 0.5, 2, 10, 100])
    exact = x / 2 + (1 - np.exp(-4 * x)) / 8
    found = x + _Renewal(quantiles / quantiles.mean()).excess_variance(x)
    np.testing.assert_allclose(found, exact, rtol=3e-3)


@pytest.mark.parametrize("mean", [2, 15])
@pytest.mark.parametrize(
    ("intervals", "dispersion"), [("Gamma 2", 0.5), ("Gamma 8", 0.125), ("Dead time 0.4", 0.36)]
)
def test_regular_events_give_the_true_autocorrelation(intervals, dispersion, mean):
    times = trials.spike_times(intervals, mean, 10_000, rng(), ar=0.6, sd=0.45)
    fit = st.point_acf(times, period=1, **FEW)
    np.testing.assert_allclose(fit.signed[:2], [0.6, 0.36], atol=0.08)
    assert fit.dispersion == pytest.approx(dispersion, abs=0.12) and "Dispersion" in repr(fit)


def test_every_form_of_the_events_shows_their_regularity():
    times = trials.spike_times("Gamma 8", 15, 600, rng(), ar=0.6, sd=0.3)
    poisson = trials.spike_times("Poisson", 15, 600, rng(), ar=0.6, sd=0.3)
    table = pd.DataFrame(
        {"time": np.r_[times, poisson], "cell": ["a"] * len(times) + ["b"] * len(poisson)}
    ).sample(frac=1, random_state=1)
    groups = st.point_acf(table, period=1, by="cell", **FEW)
    fits = [
        groups["a"],
        st.point_acf(pd.Timestamp("2020") + pd.to_timedelta(times, "D"), **FEW),
        st.point_acf(times, period=1, window=(0.1, 0.9), unobserved=range(100, 150), **FEW),
        st.point_acf(np.split(times % 1, np.searchsorted(times, range(1, 600))), **FEW),
    ]
    assert [fit.dispersion for fit in fits] == pytest.approx([0.14] * 4, abs=0.04)
    assert groups["b"].dispersion == 1


def test_short_windows_do_not_make_poisson_events_look_regular():
    times = trials.spike_times("Poisson", 10, 4000, rng(), sd=0.3)
    assert st.point_acf(times, period=1, window=(0, 0.3), **FEW).dispersion == 1


@pytest.mark.filterwarnings("ignore::statera.DataWarning")
def test_a_refractory_period_is_not_taken_for_autocorrelation():
    assert max(trials.renewal_size("Gamma 8", 4, 500, 60, rng())) <= 12
    with trials.uncorrected():
        assert trials.renewal_size("Gamma 8", 4, 500, 20, rng())[0] > 20


def test_counts_alone_show_regularity_and_warn():
    chance = 0.5 * np.exp(0.15 * autoregression(3000, [0.6], rng()))
    counts = rng(1).binomial(20, chance.clip(max=1)[:, None], (3000, 4))
    with pytest.warns(st.DataWarning, match="more regular than Poisson"):
        fit = st.count_acf(counts, **FEW)
    assert fit.signed[1] == pytest.approx(0.6, abs=0.07)


def test_one_bin_of_regular_counts_gives_no_value_above_1():
    times = trials.spike_times("Gamma 2", 4, 4000, rng(), ar=0.6, sd=0.45)
    with pytest.warns(st.DataWarning, match="scaled down to at most 1"):
        fit = st.count_acf(np.bincount(times.astype(int)), **FEW)
    assert fit.signed.max() == pytest.approx(1)


@pytest.mark.filterwarnings("ignore:The correlograms of group")
def test_cockroach_neurons_have_possible_values():
    spikes = read_external("cockroach_spikes.csv.gz")
    fits = st.point_acf(spikes, "t", period=0.05, by="neuron", **FEW)
    assert fits.signed.max(axis=None) < 1 + 1e-9


@pytest.mark.parametrize("options", [{}, {"trend": 2, "season": 7}])
def test_outbursts_do_not_hide_dependence(options):
    counts = trials.with_outbursts(rng(), 0.6, mean=3)
    fit = st.count_acf(counts, n_boot=199, **options)
    assert fit.portmanteau.pvalue <= 0.02 and "outbursts capped" in repr(fit)
    with trials.uncorrected():
        assert st.count_acf(counts, n_boot=199, **options).portmanteau.pvalue > 0.05


def test_the_joint_test_of_outbursts_alone_is_uniform():
    pvalues = [
        st.count_acf(trials.with_outbursts(rng(s), 0, 3, 80), 3, n_boot=39, seed=s).portmanteau[1]
        for s in range(200)
    ]
    assert stats.chisquare(np.histogram(np.array(pvalues) - 1e-9, 5, (0, 1))[0]).pvalue > 0.01


def test_weekly_earthquakes_depend_on_each_other():
    quakes = read_external("italy_quakes.csv.gz")
    assert st.point_acf(quakes, "date", period="W").portmanteau.pvalue < 0.005


@pytest.mark.parametrize("name", ["Cox, n = 365, adjusted", "Gamma 2, 15 events, n = 1,000"])
def test_the_time_scale_is_found_and_covered(name):
    truth, fit = trials.TIME_SCALES[name]
    covered, estimate, lower, upper, _ = trials.time_scale_row(truth, fit, 40, rng())
    assert covered >= 85 and estimate == pytest.approx(truth, rel=0.12) and upper < 3.5 * lower


def counts_from(latent):
    return rng(1).poisson(30 * np.exp(0.3 * latent)[:, None], (len(latent), 2))


@pytest.mark.parametrize("ar", [0.0, -0.5])
def test_without_positive_dependence_there_is_no_time_scale(ar):
    fit = st.count_acf(counts_from(autoregression(500, [ar], rng())), **FEW)
    with pytest.warns(st.DataWarning, match="no time scale|one exponential"):
        assert not fit.time_scale().estimate > 0.5


def test_a_season_warns_until_it_is_adjusted_for():
    counts = counts_from(autoregression(1400, [np.exp(-1 / 3)], rng()) + (np.arange(1400) % 7 > 4))
    with pytest.warns(st.DataWarning, match="one exponential"):
        st.count_acf(counts, n_boot=19).time_scale()
    _, lower, upper = st.count_acf(counts, season=7, n_boot=19).time_scale()
    assert lower < 3 < upper < 3 * lower


def test_a_time_of_day_needs_its_date():
    events = pd.DataFrame({"date": ["2020-01-01", "2020-01-02"], "time": ["12:27:54", "9:10"]})
    with pytest.raises(st.InputError, match="times of day without a date"):
        st.point_acf(events)


def test_a_drift_has_no_upper_limit():
    fit = st.count_acf(counts_from(np.linspace(-2, 2, 400)), n_boot=19)
    with pytest.warns(st.DataWarning, match="upper limit"):
        assert fit.time_scale().upper == np.inf


def test_the_time_scale_outlives_the_data_and_refuses_what_it_cannot_use():
    counts = counts_from(autoregression(800, [0.7], rng()))
    fit = st.count_acf(counts, n_boot=19)
    wide, narrow = st.count_acf(counts, n_boot=19).time_scale(), fit.time_scale(0.2)
    assert wide.lower < narrow.lower < wide.estimate < narrow.upper < wide.upper
    assert pickle.loads(pickle.dumps(fit.remove_data())).time_scale() == wide
    with pytest.raises(st.InputError, match="at least 3 lags"):
        st.count_acf(counts, 2, n_boot=19).time_scale()
    with pytest.raises(st.InputError, match="default estimator"):
        st.count_acf(counts, 3, estimator="paper", method="permutation", n_boot=19).time_scale()


def test_a_cross_correlogram_is_the_same_for_any_n_jobs():
    first, second = (st.count_acf(trials.with_outbursts(rng(s), 0, 3, 100), 3) for s in (1, 2))
    assert first.cross(second, n_jobs=2).pvalue == first.cross(second, n_jobs=1).pvalue
    with pytest.raises(st.InputError, match="n_jobs"):
        first.cross(second, n_jobs=0)

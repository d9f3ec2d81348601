"""Threshold models as a hydrologist uses them: rain, seasons, storms and ungauged sites."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import statera as st
from r_compare.data import read_external
from r_compare.trials import tail_rain
from r_compare.trials.tail import average
from statera.tail.diagnostics.goodness import misfit_score


def rng(seed=0):
    return np.random.default_rng(seed)


def test_dry_days_do_not_lower_the_threshold():
    r = rng()
    rain = {"y": (r.random(36500) < 0.22) * r.weibull(0.6, 36500) * 3}
    fit = st.tail_regression("y ~ 1", rain, model="gpd")
    _, low, high = fit.return_level(100, per_year=365).iloc[0]
    assert low < 3 * np.log(0.22 * 36500) ** (1 / 0.6) < high


def test_the_threshold_rises_until_the_tail_fits():
    data = {"y": rng().weibull(0.4, 100_000)}
    fit = st.tail_regression("y ~ 1", data, model="gpd")
    assert "chosen by the fit" in repr(fit) and fit.nobs < 2000
    _, low, high = fit.quantile(1 - 1e-5).iloc[0]
    assert low < np.log(1e5) ** 2.5 < high


@pytest.mark.parametrize("shape", [-0.2, 0.3])
def test_the_misfit_score_is_at_most_standard_normal_where_the_model_is_right(shape):
    """Part of its variance comes from values so rare that a sample seldom has one."""
    samples = stats.genpareto(shape).rvs((60, 3000), random_state=1)
    fits = (st.tail_regression("y ~ 1", {"y": y}, model="gpd", threshold=0) for y in samples)
    scores = [misfit_score(fit.record()) for fit in fits]
    assert abs(np.mean(scores)) < 0.4 and 0.6 < np.std(scores) < 1.25


def test_fort_collins():
    rain = read_external("fort_collins_daily.csv.gz")
    with pytest.warns(st.DataWarning, match='misses the most extreme.*model="gpd"'):
        st.tail_regression("inches ~ 1", rain)
    fit = st.tail_regression("inches ~ 1", rain, model="gpd", time="date")
    level, low, high = fit.return_level(100).iloc[0]
    assert low < 5.5 < high and level == pytest.approx(5.5, 0.1)


def test_a_record_far_above_the_fit_warns():
    y = np.append(rng().exponential(size=30000), 60)
    with pytest.warns(st.DataWarning, match="too mild"):
        st.tail_regression("y ~ 1", {"y": y}, model="gpd", quantile=0.5)


def test_a_seasonal_level_is_the_whole_years():
    day = 2 * np.pi * np.arange(365 * 30) / 365
    data = pd.DataFrame({"day": day, "y": 15 + 10 * np.cos(day) + 3 * rng().normal(size=len(day))})
    fit = st.tail_regression("y ~ 1", data, model="gpd", scale="~ cos(day) + sin(day)")
    means = 15 + 10 * np.cos(day[:365])
    truth = optimize.brentq(lambda v: stats.norm.sf(v, means, 3).sum() - 0.01, 20, 60)
    found = fit.return_level(100, per_year=365)
    assert found.iloc[0, 0] == pytest.approx(truth, abs=1.5)
    assert fit.return_period(found.iloc[0, 0], per_year=365).iloc[0, 0] == pytest.approx(100)
    year = data[:365].assign(place="here")
    by_days = fit.return_level(100, year, per_year=365, by="place")
    np.testing.assert_allclose(by_days, found, atol=0.2)
    chances = fit.exceedance_probability(by_days.iloc[0, 0], year)["probability"]
    assert chances.sum() == pytest.approx(0.01)


@pytest.mark.parametrize("theta", [0.4, 1.0])
def test_storms_count_once(theta):
    """A max-autoregression has unit Frechet margins and this extremal index."""
    shocks, y = theta / rng(1).exponential(size=40000), [1.0]
    for shock in shocks:
        y.append(max((1 - theta) * y[-1], shock))
    data = pd.DataFrame({"y": np.log(y), "date": pd.date_range("1900", periods=len(y))})
    fit = st.tail_regression(
        "y ~ 1", data.sample(frac=1, random_state=0), model="gpd", cluster="date"
    )
    assert fit.extremal_index == pytest.approx(theta, abs=0.08)
    assert fit.return_level(5).iloc[0, 0] == pytest.approx(np.log(5 * 365.25 * theta), abs=0.5)
    rows = fit.return_level(5 * fit.extremal_index, decluster=False)
    np.testing.assert_allclose(fit.return_level(5), rows)


def test_dates_tell_the_rows_in_a_year():
    days = pd.date_range("1950", "1989-12-31")
    records = {
        "daily, with a break": days[(days.year < 1960) | (days.year > 1975)],
        "summers": days[days.month.isin([6, 7, 8])],
        "weekdays": days[days.day_of_week < 5],
    }
    data = pd.concat({k: pd.Series(rng().pareto(3, len(v)), v) for k, v in records.items()})
    data = data.rename_axis(["g", "date"]).to_frame("y")
    by_index = st.tail_regression("y ~ (1 | g)", data, quantile=0.95, cluster="date")
    np.testing.assert_allclose(by_index.per_year, [365.25, 92, 261], 0.02)
    table = data.reset_index().astype({"date": str}).sample(frac=1, random_state=0)
    by_name = st.tail_regression("y ~ (1 | g)", table, quantile=0.95, time="date")
    pd.testing.assert_series_equal(by_name.per_year, by_index.per_year)
    assert st.tail_regression("y ~ (1 | g)", table, quantile=0.95).per_year is None
    with pytest.raises(st.InputError, match="must hold dates or numbers"):
        st.tail_regression("y ~ 1", table, time="g")


def test_a_small_run_of_the_rain_trial():
    found = average(lambda r: tail_rain.run("Weibull 0.8", 30, True, r), 8, seed=5)
    assert found["Covered"] > 0.7 and abs(found["Bias"]) < 0.15


@pytest.fixture(scope="module")
def network():
    r = rng(2)
    sites = pd.DataFrame(r.random((50, 3)), columns=["x", "y", "height"]).rename_axis("station")
    sites["size"] = np.exp(0.6 * sites["height"] + 0.5 * np.sin(4 * sites["x"]))
    data = sites[:40].loc[np.repeat(range(40), 300)].reset_index()
    data["v"] = data["size"] * (1 + r.pareto(4, len(data)))
    return data.assign(day=np.tile(range(300), 40)), sites[40:].reset_index()


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("v ~ (1 | station)", {"model": "gpd", "scale": "~ height + spatial(x, y)"}),
        ("v ~ spatial(x, y)", {"scale": "~ height", "cluster": "day"}),
        ("v ~ (1 | station)", {"scale": "~ height + s(x, k = 6)"}),
    ],
)
def test_an_ungauged_site_gets_its_level_from_covariates_and_neighbours(network, formula, options):
    data, new = network
    found = st.tail_regression(formula, data, **options).return_level(100, new, per_year=10)
    truth = new["size"] * 1000**0.25
    assert np.abs(np.log(found["return_level"] / truth)).mean() < 0.15
    assert (found["lower"] < truth).mean() >= 0.9 and (truth < found["upper"]).mean() >= 0.9


@pytest.mark.filterwarnings("ignore:Left out 1 group")
def test_a_new_site_has_only_a_tail(network):
    data, new = network
    fit = st.tail_regression("v ~ (1 | station)", data, threshold=3, scale="~ height", model="gpd")
    with pytest.warns(st.DataWarning, match="only values beyond the threshold"):
        found = fit.quantile([1e-6, 0.999], new)["quantile"]
    assert found[1e-6].isna().any() and (found[0.999] > 3).all()


@pytest.mark.live_r("lme4")
def test_fields_and_smooths_agree_with_the_transcription(network):
    data = network[0].query("station < 8 and day < 200")
    scale = "~ s(day, k = 4) + spatial(x, y)"
    fit = st.tail_regression("v ~ 1", data, model="gpd", scale=scale, cluster="day")
    assert fit.compare_r().verdict == "agrees"


def test_rounding_is_no_limit():
    station = np.repeat(np.arange(300), 25)
    for seed in range(3):
        r = rng(seed)
        scale = r.uniform(1.5, 3.5, 300)[station]
        y = r.normal(98, 4, 300)[station] - 4 * scale * ((-np.log(r.random(7500))) ** 0.25 - 1)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            st.tail_regression("y ~ (1 | s)", {"s": station, "y": y.round()}, quantile=0.6)
        assert not [each for each in caught if "censored=" in str(each.message)]


@pytest.mark.parametrize("seed", range(1, 6))
def test_groups_with_six_exceedances_converge(seed):
    r, station = rng(seed), np.repeat(np.arange(40), 30)
    y = np.exp(r.normal(3.5, 0.25, 40))[station] * (1 + 3 * ((-np.log(r.random(1200))) ** -0.1 - 1))
    assert st.tail_regression("y ~ (1 | s)", {"y": y, "s": station}, model="gpd").converged

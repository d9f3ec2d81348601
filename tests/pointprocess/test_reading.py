"""Signs, intervals, the partial correlogram and covariates; and small runs of the trials."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm

import statera as st
from r_compare.trials import pointprocess as trials
from statera.pointprocess import simulate_cox
from statera.pointprocess.fit.precision import partial_autocorrelations

DAYS = pd.date_range("2021-03-01", periods=200)


def weather_driven(delay=0, shape=(1, 1, 1)):
    rng = np.random.default_rng(0)
    heat = pd.Series(20 + 5 * trials.autoregression(200, [0.7], rng), DAYS, name="heat")
    effect = 0.06 * np.outer(np.roll(heat, delay) - 20, shape)
    return pd.DataFrame(rng.poisson(40 * np.exp(effect + rng.normal(0, 0.2, (200, 3)))), DAYS), heat


@pytest.mark.parametrize("options", [{}, trials.ADJUST | {"cycle": 7}])
def test_shuffled_flights_are_rejected_about_one_time_in_twenty(options):
    y = trials.default_counts(st.datasets.load_flight_delays())
    *_, lags, joint = trials.shuffled_sizes(y, 100, np.random.default_rng(0), **options)
    assert 4 < lags < 6.5 and joint <= 10


def test_the_default_has_the_papers_power():
    ours, paper = (
        trials.design_pvalues(100, False, 60, np.random.default_rng(0), ar=0.3) <= 0.05
    ).T
    assert ours.mean() >= paper.mean() > 0.3


@pytest.mark.parametrize(
    "known", [trials.paper_series(200, 0.5), trials.level_series(365, [0.6, -0.4])]
)
def test_intervals_cover_and_the_order_is_found(known):
    acf, signed, width, right, _ = trials.coverage(known, 50, np.random.default_rng(0))
    assert min(acf, signed) >= 88 and width < 0.45 and right >= 85


def test_signs_and_partials_equal_those_of_the_hidden_series():
    series = simulate_cox(4000, ar=-0.5, ma=-0.3, sd=0.3, mean=4, seed=1)
    fit = st.point_acf(series.points, max_lag=4, method="asymptotic")
    acf = sm.tsa.acf(series.latent, nlags=4)
    np.testing.assert_allclose(fit.signed, acf[1:], atol=0.04)
    np.testing.assert_allclose(fit.pacf, sm.tsa.pacf(series.latent, 4, "ldb")[1:], atol=0.06)
    np.testing.assert_allclose(
        partial_autocorrelations(acf[1:]), sm.tsa.pacf(series.latent, 4, "ldb")[1:]
    )
    assert np.isnan(partial_autocorrelations(np.array([0.9, 0.1, 0.0]))[1:]).all()


def test_a_covariate_is_found_and_takes_its_autocorrelation_with_it():
    y, heat = weather_driven()
    plain, fit = st.count_acf(y), st.count_acf(y, covariates=heat)
    assert plain.portmanteau.pvalue < 0.01 and fit.portmanteau.pvalue > 0.05
    glm = sm.GLM(y.sum(axis=1), sm.add_constant(heat), sm.families.Poisson()).fit(cov_type="HC1")
    effect, se, ccf, pvalue = fit.effects.loc["heat"]
    assert effect == pytest.approx(glm.params["heat"]) and pvalue < 1e-6
    assert se == pytest.approx(glm.bse["heat"], rel=0.25)
    pd.testing.assert_series_equal(fit.cross("heat").ccf, plain.cross(heat).ccf)
    assert fit.cross("heat").ccf[0] == pytest.approx(ccf) and "Covariates" in repr(fit)


def test_a_delayed_effect_and_one_on_the_shape_alone_are_found():
    y, heat = weather_driven(delay=2, shape=(-1, -1, -1))
    cross = st.count_acf(y).cross(heat, max_lag=5)
    assert cross.ccf.idxmax() == -2 and cross.signed[-2] == pytest.approx(-0.83, abs=0.1)
    y, heat = weather_driven(shape=(1, 0, -1))
    fit = st.count_acf(y, covariates=heat)
    assert fit.effects.at["heat", "pvalue"] < 1e-6 and abs(fit.cross("heat").signed[0]) < 0.1
    se = 0.27 / np.sqrt(200)  # from the latent and the Poisson noise
    np.testing.assert_allclose(
        fit.cross("heat").gamma(0)["heat"], 0.06 * heat.std() * np.r_[1, 0, -1], atol=3 * se
    )


def test_covariates_match_by_label_or_follow_the_rows_of_counts():
    y, heat = weather_driven()
    expected = st.count_acf(y, covariates=heat, n_boot=19).acf
    longer = heat.reindex(pd.date_range("2021", "2022"), fill_value=99.0).sample(
        frac=1, random_state=1
    )
    for covariates in (
        longer,
        longer.tz_localize("Europe/Oslo"),
        longer.to_period("D"),
        pl.DataFrame({"date": list(longer.index.strftime("%Y-%m-%d")), "heat": longer.to_numpy()}),
        1e6 + 1e-3 * heat.to_numpy()[::-1],
    ):
        found = st.count_acf(y[::-1], covariates=covariates, n_boot=19).acf
        pd.testing.assert_series_equal(found, expected, rtol=1e-5)
    with pytest.warns(st.DataWarning, match="2 period.*lack a covariate"):
        assert st.count_acf(y, covariates=heat.shift(1).drop(DAYS[9]), n_boot=19).nobs == 198


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: x.to_numpy()[1:], "199 entries"),
        (lambda x: x.resample("6h").ffill(), "one row per period"),
        (lambda x: x.shift(999, "D"), "one row per period"),
        (lambda x: 0 * x + 0.1, "is constant"),
        (lambda x: pd.DataFrame({"C": x, "F": 32 + 1.8 * x}), "'F'.*follows from"),
        (lambda x: x.astype(str), "text"),
    ],
)
def test_bad_covariates_are_named(change, message):
    y, heat = weather_driven()
    with pytest.raises(st.InputError, match=message):
        st.count_acf(y, covariates=change(heat))


def test_each_kind_of_plot_shows_its_values():
    fit = st.count_acf(weather_driven()[0], n_boot=19)
    for kind, values in [("signed", fit.signed), ("partial", fit.pacf)]:
        np.testing.assert_array_equal(fit.plot(kind=kind).lines[1].get_ydata(), values)


def test_a_saved_index_and_a_date_column_are_not_bins():
    y = weather_driven()[0].add_prefix("bin ")
    saved = y.reset_index(names="date").reset_index(names="Unnamed: 0")[::-1].reset_index(drop=True)
    pd.testing.assert_series_equal(st.count_acf(saved).acf, st.count_acf(y).acf)


def test_points_of_a_geodataframe_are_coordinates():
    geopandas = pytest.importorskip("geopandas")
    table = simulate_cox(40, mean=4, spatial=True, seed=1).to_frame()
    shapes = geopandas.GeoDataFrame(
        table[["time"]], geometry=geopandas.points_from_xy(table.x, table.y)
    )
    shapes.loc[0, "geometry"] = None
    with pytest.warns(st.DataWarning, match="1 event.*lack"):
        fit = st.point_acf(shapes.set_axis([7] * len(table)), coords="geometry", n_boot=19)
    assert fit.counts.equals(st.point_acf(table[1:], coords=["x", "y"], n_boot=19).counts)


@pytest.mark.parametrize("kind", ["series", "groups", "cross", "covariate"])
def test_removing_the_data_leaves_nothing_of_a_period_or_an_event(kind):
    events = simulate_cox(300, ar=0.5, mean=4, sd=0.5, seed=1).to_frame().iloc[25:]
    events["site"], heat = np.arange(len(events)) % 2, np.random.default_rng(0).normal(size=300)
    options = {"covariates": heat, "bins": 2, "max_lag": 2, "n_boot": 19}
    series = st.point_acf(events, **options)
    fit = {
        "series": lambda: st.point_acf(events, **options),
        "groups": lambda: st.point_acf(events, by="site", **options),
        "cross": lambda: series.cross(series),
        "covariate": lambda: series.cross("x1"),
    }[kind]()
    one = (lambda x: x[0]) if kind == "groups" else (lambda x: x)
    text, gamma, picked = repr(fit), one(fit).gamma(1), one(fit)
    data = pickle.dumps(fit.remove_data().remove_data())
    secrets = [
        series.counts.index.asi8[5],
        events["time"].to_numpy()[9],
        heat[5],
        series.expected.iloc[5, 0],
    ]
    assert not any(x.tobytes() in data for x in secrets) and b"2024" not in data
    assert len(data) < 9000  # one number per period would take 2,400 bytes more in each group
    again = pickle.loads(data)
    assert repr(again) == text and one(again).gamma(1).equals(gamma) and again.plot().has_data()
    with pytest.raises(st.DataRemovedError):
        again.compare_r()
    assert len(series.counts) == 300 and (kind != "groups" or len(picked.counts) == 300)

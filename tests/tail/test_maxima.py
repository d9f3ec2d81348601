"""GEV regression and block maxima, against SciPy, simulation and known truths."""

import pickle

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, sparse, stats

import statera as st
from r_compare.trials import tail_maxima as trials
from r_compare.trials._maxima import region
from r_compare.trials.tail import average
from statera.tail import block_maxima, gev_regression
from statera.tail.maxima.dependence import Layout, _pair_products
from statera.tail.maxima.distribution import Parameters, gev_family, standard_scores
from statera.tail.maxima.predictive import Predictive

FORMULA = trials.FORMULA
# Many tests also fit dependent stations without cluster=.
pytestmark = pytest.mark.filterwarnings("ignore:Rows with the same year are dependent")


@pytest.fixture(scope="module")
def small():
    return region(np.random.default_rng(1), stations=14, years=20)


@pytest.fixture(scope="module", params=["year", None])
def fit(request, small):
    return gev_regression(FORMULA, small.maxima, link="log", cluster=request.param)


def test_one_series_is_scipys_maximum_likelihood():
    y = stats.genextreme(-0.2, 30, 8).rvs(80, random_state=1)
    fit = gev_regression("y ~ 1", {"y": y}, shape_sd=None)
    found = optimize.minimize(
        stats.genextreme.nnlf, [0, 30, 8], (y,), "Nelder-Mead", options={"xatol": 1e-7}
    )
    np.testing.assert_allclose(fit.parameters().iloc[0], found.x[[1, 2, 0]] * [1, 1, -1], 1e-3)
    assert fit.llf == pytest.approx(-found.fun, abs=1e-6)
    plain = fit.return_level(100, average=False).iloc[0, 0]
    assert plain == pytest.approx(stats.genextreme.isf(0.01, *found.x), 1e-3)
    assert fit.return_level(100).iloc[0, 0] > plain


def test_the_prior_is_normal_and_is_not_part_of_the_likelihood():
    y = stats.genextreme(-0.4, 30, 8).rvs(20, random_state=2)
    fit = gev_regression("y ~ 1", {"y": y})
    found = optimize.minimize(
        lambda p: stats.genextreme.nnlf(p, y) + 0.5 * (p[0] / 0.25) ** 2,
        [0, 30, 8],
        method="Nelder-Mead",
        options={"xatol": 1e-7},
    )
    assert fit.shape_params.item() == pytest.approx(-found.x[0], abs=1e-3)
    assert fit.llf == pytest.approx(fit.log_density(average=False).sum())


def test_short_records_keep_sensible_shapes():
    y = stats.genextreme(-0.1, 30, 9).rvs((40, 8), random_state=3)
    data = {"y": y.ravel(), "site": np.repeat(np.arange(40), 8)}
    fit = gev_regression("y ~ factor(site)", data, shape="~ .")
    assert fit.converged and fit.parameters(data)["shape"].abs().max() < 0.6


@pytest.mark.parametrize("shape", [-0.3, 0.0, 0.4])
def test_the_scores_are_the_densitys_derivatives(shape):
    y, at = np.array([-0.8, 0.3, 2.5]), np.array([0, 0, shape])

    def density(p):
        return stats.genextreme.logpdf(y, -p[2], p[0], np.exp(p[1]))

    expected = [(density(at + h) - density(at - h)) / 2e-5 for h in 1e-5 * np.eye(3)]
    variates = Parameters(0, 1, np.array(shape), 1).gumbel(y)
    np.testing.assert_allclose(standard_scores(variates, shape), expected, atol=1e-4)


@pytest.mark.parametrize(("link", "eta", "sd"), [("identity", 30, 20), ("log", 3, 0.5)])
def test_averages_and_bounds_are_those_of_simulated_parameters(link, eta, sd):
    """The location's standard error is several scales, as at an ungauged site."""
    family, mean = gev_family(1, link), np.array([eta, 1 if link == "identity" else -2, 0.1])
    root = np.array([[sd, 0, 0], [0.1, 0.2, 0], [0, -0.03, 0.08]])
    found = Predictive(family, mean[:, None], (root @ root.T)[None])
    draws = mean[:, None] + root @ np.random.default_rng(0).standard_normal((3, 300_000))
    location, scale, shape, _ = Parameters.of(family, draws)
    each, level = stats.genextreme(-shape, location, scale), found.level(0.02)
    assert each.sf(level).mean() == pytest.approx(0.02, 0.03)
    assert found.chance(level).item() == pytest.approx(0.02, 1e-6)
    assert np.exp(found.log_density(level)).item() == pytest.approx(each.pdf(level).mean(), 0.03)
    expected = np.quantile(each.ppf(np.exp(-np.exp(-2))), [0.025, 0.975])
    bounds = found.bounds(lambda p: p.value(2.0), 0.05).ravel()
    np.testing.assert_allclose(bounds, expected, atol=0.02 * np.ptp(expected))


def test_a_value_beyond_the_estimated_end_still_has_a_density():
    y = stats.genextreme(0.3, 90, 3).rvs(2000, random_state=1)
    fit, beyond = gev_regression("y ~ 1", {"y": y}), {"y": [102.0, 110.0, np.nan]}
    assert np.isneginf(fit.log_density(beyond, average=False)[:2]).all()
    assert list(np.isfinite(fit.log_density(beyond))) == [True, True, False]


def test_predictions_invert_each_other(fit, small):
    site = small.sites.tail(1)
    level = fit.return_level(50, site)
    np.testing.assert_allclose(level, fit.quantile(0.98, site))
    assert fit.return_period(level.iloc[0, 0], site).iloc[0, 0] == pytest.approx(50)
    upper = fit.exceedance_probability(level["upper"].item(), site)["upper"].item()
    assert upper == pytest.approx(0.02, 0.02)
    grid = site.loc[site.index.repeat(600)].assign(rain=np.linspace(0, 300, 600))
    assert np.trapezoid(np.exp(fit.log_density(grid)), grid["rain"]) == pytest.approx(1, abs=1e-3)


def test_gauged_sites_are_the_default_rows_and_new_ones_are_less_sure(fit, small):
    gauged = small.sites.query("gauged")
    known = fit.return_level([10, 100])
    np.testing.assert_allclose(known, fit.return_level([10, 100], gauged))
    assert list(known.index.names) == ["period", "station"]
    far = fit.return_level([10, 100], gauged.assign(station="new", x=gauged["x"] + 5))
    assert (
        np.log(far["upper"] / far["lower"]).to_numpy() > np.log(known["upper"] / known["lower"])
    ).all()


@pytest.mark.parametrize("cluster", ["year", None])
def test_units_order_and_side_do_not_matter(small, cluster):
    expected = gev_regression(FORMULA, small.maxima, cluster=cluster).return_level(100)
    other = small.maxima.sample(frac=1, random_state=0).eval("rain = 5 - 1000 * rain")
    found = gev_regression(FORMULA, other, cluster=cluster, tail="lower").return_level(100)
    np.testing.assert_allclose((5 - found.iloc[:, 0]) / 1000, expected.iloc[:, 0], 2e-3)
    np.testing.assert_allclose((5 - found["lower"]) / 1000, expected["upper"], 1e-2)


def test_a_pickle_predicts_alike_and_data_can_be_removed(fit):
    copy = pickle.loads(pickle.dumps(fit))
    pd.testing.assert_frame_equal(copy.return_level(100), fit.return_level(100))
    assert repr(copy.remove_data()) == repr(fit) and len(pickle.dumps(copy)) < 6000
    with pytest.raises(st.DataRemovedError):
        copy.return_level(100)


def test_pair_products_are_the_literal_sum():
    rng = np.random.default_rng(0)
    layout = Layout(rng.integers(4, size=40), rng.integers(5, size=40), np.zeros((5, 5)))
    between = np.cov(rng.normal(size=(5, 9)))
    design = np.column_stack([np.eye(5)[layout.site], np.ones(40)]) * rng.normal(size=(40, 6))
    pairs = between[np.ix_(layout.site, layout.site)] * (layout.cluster == layout.cluster[:, None])
    found = _pair_products(sparse.csr_array(design), between, layout)
    np.testing.assert_allclose(found, design.T @ pairs @ design, atol=1e-12)


def test_stations_that_repeat_one_record_are_little_better_than_one():
    rng = np.random.default_rng(4)
    y = stats.genextreme(-0.1, 30, 9).rvs(60, random_state=rng)
    copies = {"y": np.tile(y, 12) + rng.normal(0, 0.1, 720), "year": np.tile(np.arange(60), 12)}
    alone = gev_regression("y ~ 1", {"y": y}).bse.item()
    assert gev_regression("y ~ 1", copies).bse.item() < 0.35 * alone
    assert gev_regression("y ~ 1", copies, cluster="year").bse.item() == pytest.approx(alone, 0.15)


def test_dependent_years_warn_and_independent_ones_do_not(small):
    with pytest.warns(st.DataWarning, match="Give cluster='water_year'"):
        gev_regression("rain ~ height", small.maxima.rename(columns={"year": "water_year"}))
    maxima = region(np.random.default_rng(2), "none", stations=14).maxima
    fit = gev_regression("rain ~ (1 | station)", maxima.assign(year=maxima["year"][5:]))
    assert "cluster=" not in repr(fit) and fit.nobs == len(maxima)


def test_shared_weather_is_not_taken_for_a_field():
    allowed, ignored = (
        average(lambda rng, c=cluster: trials.flat_run("Gaussian copula", c, rng), 4, seed=7)
        for cluster in ("year", None)
    )
    assert allowed["False pattern, %"] < 0.75 * ignored["False pattern, %"]
    assert allowed["Level covered"] > 0.9


def test_a_real_link_between_location_and_scale_is_not_taken_for_a_shared_error():
    rng = np.random.default_rng(5)
    size = np.exp(rng.normal(0, 0.3, 150))
    normal = np.sqrt(0.5) * (rng.normal(size=(15, 1)) + rng.normal(size=(15, 150)))
    y = size * stats.genextreme(-0.1, 30, 9).ppf(stats.norm.cdf(normal))
    data = {"y": y.ravel(), "site": np.tile(np.arange(150), 15), "year": np.repeat(range(15), 150)}
    with_it, without = (
        gev_regression("y ~ (1 | site)", data, cluster=c).parameters()["location"].mean()
        for c in ("year", None)
    )
    assert with_it == pytest.approx(without, abs=0.7)  # a third of the shared error's sd


@pytest.mark.parametrize("cluster", ["year", None])
@pytest.mark.parametrize(
    "formula", ["rain ~ car(station)", "rain ~ s(x, y, k = 8)", "rain ~ spatial(x, y)"]
)
def test_every_kind_of_term_predicts_at_new_sites(small, formula, cluster):
    structures = {"station": nx.path_graph(24)} if "car" in formula else None
    fit = gev_regression(formula, small.maxima, cluster=cluster, structures=structures)
    found = fit.return_level(100, small.sites)
    assert fit.converged and len(fit.return_level(100)) == 14
    assert np.abs(np.log(found["return_level"] / small.sites["level"])).mean() < 0.25


def test_plots_show_the_tables(fit, small):
    curve = fit.plot_return_levels(only=3).lines[0]
    expected = fit.return_level(curve.get_xdata())["return_level"].xs(3, level="station")
    np.testing.assert_allclose(curve.get_ydata(), expected)
    drawn = fit.plot_map(20, small.sites).collections[0].get_array()
    np.testing.assert_allclose(drawn, fit.return_level(20, small.sites)["return_level"])
    assert fit.plot_map().get_title() == "At the mean height"
    points = fit.plot(only=3, kind="uniform").lines[1].get_ydata()
    own = fit.uniform_residuals()[small.maxima["station"] == 3]
    np.testing.assert_allclose(points, np.sort(own))


@pytest.mark.parametrize(
    ("options", "change", "message"),
    [
        ({"link": "log"}, "rain = rain - 40", 'Use link="identity"'),
        ({"link": "sqrt"}, "x = x", "link must be one of"),
        ({"scale": "~ rain"}, "x = x", "uses the response"),
        ({"cluster": "year"}, "year = year % 3", "has 3 value"),
        ({"shape_sd": 0}, "x = x", "shape_sd"),
        ({}, "rain = 1", "fewer than 3 different values"),
        ({}, "rain = rain * (station != 3)", "same for station 3"),
    ],
)
def test_bad_input_is_named(small, options, change, message):
    with pytest.raises(st.InputError, match=message):
        gev_regression("rain ~ (1 | station)", small.maxima.eval(change), **options)


def test_bad_questions_are_named(small):
    fit = gev_regression("rain ~ (1 | station)", small.maxima)
    for call, message in [
        (lambda: fit.return_level(1), "longer than 1 block"),
        (fit.plot_map, "needs coordinates"),
        (lambda: fit.plot_return_levels(only=99), "not a gauged site"),
        (lambda: fit.log_density({"station": [1]}), "rain"),
    ]:
        with pytest.raises(st.InputError, match=message):
            call()


@pytest.mark.live_r("lme4", "evd", "mgcv")
def test_the_exported_script_refits_in_mgcv(small, tmp_path):
    fit = gev_regression("rain ~ height + (1 | station)", small.maxima)
    assert 's(station_factor, bs = "re")' in fit.export_r(tmp_path).read_text()
    assert fit.compare_r().verdict == "agrees"
    fit.shape_params += 0.002
    assert fit.compare_r().verdict == "disagrees"


@pytest.fixture(scope="module")
def daily():
    days = pd.date_range("2000-01-01", "2003-12-31", name="day")
    return pd.DataFrame(np.random.default_rng(0).gamma(1, size=(len(days), 2)), days, ["a", "b"])


def test_block_maxima_of_wide_long_and_single_series_agree(daily):
    wide = block_maxima(daily)
    expected = daily.groupby(daily.index.year).max().melt()["value"]
    np.testing.assert_array_equal(wide["value"], expected)
    assert (wide["coverage"] == 1).all() and wide["date"][0] == daily["a"]["2000"].idxmax()
    long = daily.melt(ignore_index=False, var_name="station").reset_index()
    long = long.astype({"day": str}).sample(frac=1, random_state=0)
    found = block_maxima(long, "value", time="day", by="station")
    assert found.drop(columns="date").equals(wide.drop(columns="date"))
    np.testing.assert_array_equal(block_maxima(-daily["b"], tail="lower")["value"], -expected[4:])


def test_water_years_are_named_by_their_end_and_incomplete_ones_are_left_out(daily):
    with pytest.warns(st.DataWarning, match="2 of 5 maxima.*2000, 2004"):
        found = block_maxima(daily["a"], start_month=10)
    assert list(found["year"]) == [2001, 2002, 2003]
    assert found["value"][0] == daily["a"]["2000-10":"2001-09"].max()
    gappy = daily["a"].mask((daily.index.year == 2002) & (daily.index.month < 3))
    with pytest.warns(st.DataWarning, match="1 of 4"):
        block_maxima(gappy)
    assert block_maxima(gappy, min_coverage=0)["coverage"][2] == pytest.approx(306 / 365)


def test_a_season_or_another_step_counts_its_own_times(daily):
    summers = daily["a"][daily.index.month.isin([6, 7, 8])]
    with pytest.raises(st.InputError, match="give months="):
        block_maxima(summers)
    assert (block_maxima(summers, months=[6, 7, 8])["coverage"] == 1).all()
    for step in ("6h", "MS"):
        assert len(block_maxima(daily["a"].resample(step).ffill())) == 4
    with pytest.raises(st.InputError, match="repeat a time"):
        block_maxima(daily.melt(ignore_index=False), "value")
    with pytest.raises(st.InputError, match="holds no dates"):
        block_maxima(daily.reset_index(drop=True))

"""The negative binomial, seasons, exposure, exog, stages, node effects and non-linear fits."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import statera as st
from r_compare.cases.pnar import crime, districts, spread
from r_compare.checks.pnar import sample
from r_compare.trials import pnar as trials
from statera import InputError
from statera.network import (
    InterceptDrift,
    Network,
    SmoothTransition,
    Threshold,
    pnar,
    select_pnar,
    simulate_pnar,
)
from statera.network.poisson.fit.design import CountDesign
from statera.network.poisson.inputs import read_counts
from statera.network.poisson.specification import specify
from statera.network.season import Season
from tests.network.poisson import twins

NB = "negative_binomial"
Y, NET = spread()
RNG = np.random.default_rng(0)
SIZES, WEATHER = RNG.uniform(1, 2, Y.shape), RNG.random(Y.shape)
EVERYTHING = {"family": NB, "season": 12, "stages": 2, "node_effects": True}


@pytest.mark.parametrize("link", ["identity", "log"])
@pytest.mark.parametrize(("scale", "phi"), [(1, 0.4), (1, 1e-4), (700, 0.02)])
def test_kernel_matches_the_plain_likelihood_and_its_derivatives(link, scale, phi):
    y, rng = scale * Y.to_numpy(float), np.random.default_rng(1)
    data = read_counts(y, NET, None, link, SIZES, WEATHER)
    design = CountDesign(
        data, specify(2, link, True, **EVERYTHING | {"season": Season((12,), (1,))}), 2
    )
    point = np.concatenate([rng.uniform(0.05, 0.3, 13), [phi], rng.normal(0, 0.3, 15)])

    def evaluate(x):
        at = design.evaluate(x[:14], x[14:])
        return at, np.append(at.scores.sum(axis=0), at.nodes.score)

    at, score = evaluate(point)
    means = twins.full_means(point[:14], point[14:], y, NET, link, SIZES, WEATHER)
    assert_allclose(design.means(point[:14], point[14:]), means, rtol=1e-12)
    plain = stats.nbinom.logpmf(y[2:], 1 / phi, 1 / (1 + phi * means))
    assert_allclose(at.llf, (plain - stats.poisson.logpmf(y[2:], 1) - 1).sum(), rtol=1e-10)
    cross = at.nodes.cross
    information = np.block([[at.information, cross], [cross.T, np.diag(at.nodes.information)]])
    sizes = np.sqrt(np.abs(information.diagonal()))
    for j, step in enumerate(1e-6 * np.eye(29)):
        (up, up_score), (down, down_score) = evaluate(point + step), evaluate(point - step)
        assert_allclose((up.llf - down.llf) / 2e-6, score[j], rtol=1e-5, atol=1e-8 * abs(at.llf))
        slopes = (down_score - up_score) / 2e-6
        assert_allclose(slopes / sizes / sizes[j], information[j] / sizes / sizes[j], atol=1e-5)


def test_the_log_link_is_a_negative_binomial_regression():
    x, y, _ = twins.design(Y.to_numpy(float), NET, 1, "log")
    theirs = sm.NegativeBinomial(y, x).fit(method="newton", disp=False, tol=1e-12)
    fit = pnar(Y, NET, link="log", constrained=False, family=NB)
    assert_allclose(fit.params, theirs.params, atol=1e-6)


def test_node_effects_settle_with_many_lags_on_a_short_series():
    y, net = crime()
    assert pnar(y[:60], net, 6, **EVERYTHING | {"stages": 3}).iterations < 40


def test_a_weak_season_is_sought_in_every_phase():
    fit = pnar(*sample(48, 0.2), family=NB, season=12)
    assert fit.llf == pytest.approx(-386.770925, abs=1e-5)  # hhh4's; another maximum has -388.7


def test_what_the_data_cannot_determine_is_held():
    y = np.random.default_rng(2).binomial(4, 0.5, (100, 15))
    y[1:] += y[:-1] @ NET.weights().T.toarray() < 2  # neighbours act against a node
    fit = pnar(y, NET, **EVERYTHING)
    held = {"beta11", "decay", "network.sin(1/12)", "network.cos(1/12)", "overdispersion"}
    assert fit.converged and held <= set(fit.active_constraints)
    assert (fit.params[list(held)] == 0).all() and np.isnan(fit.bse["decay"])
    assert (
        pnar(np.random.default_rng(0).binomial(4, 0.5, y.shape), NET, node_effects=True).node_sd
        == 0
    )
    assert np.isfinite([fit.bse["beta0"], fit.qic]).all()


@pytest.mark.parametrize("link", ["identity", "log"])
def test_the_units_of_exposure_do_not_matter(link):
    small, large = (pnar(Y, NET, 2, link, family=NB, exposure=SIZES[0] * c) for c in (1, 1e6))
    assert_allclose(large.params.iloc[1:], small.params.iloc[1:], atol=1e-6)
    assert_allclose(large.forecast(2), small.forecast(2), rtol=1e-3)


def test_exposure_and_exog_match_by_label():
    names, days = [f"n{i}" for i in range(15)], pd.date_range("2020", periods=72)
    y, net = pd.DataFrame(Y.to_numpy(), days, names), NET.relabel(names)
    table, sizes = (
        pd.DataFrame(SIZES, days, names).iloc[::-1, ::-1],
        pd.Series(SIZES[0], names)[::-1],
    )
    assert_allclose(pnar(y, net, exposure=table).params, pnar(Y, NET, exposure=SIZES).params)
    assert_allclose(pnar(y, net, exog=table).params, pnar(Y, NET, exog=SIZES).params)
    for given in (sizes, sizes.to_dict(), sizes.rename_axis("id").reset_index(name="people")):
        assert_allclose(pnar(y, net, exposure=given).params, pnar(Y, NET, exposure=SIZES[0]).params)


@pytest.mark.parametrize("link", ["identity", "log"])
def test_a_forecast_from_history_is_the_fitted_value_of_the_next_row(link):
    fit = pnar(Y[:60], NET, 2, link, exposure=SIZES[:60], exog=WEATHER[:60], **EVERYTHING)
    estimate = fit.params.to_numpy(), fit.node_effects.to_numpy()
    means = twins.full_means(*estimate, Y.to_numpy(float), NET, link, SIZES, WEATHER)
    news = {"history": Y[60:65], "exposure": SIZES[60:66], "exog": WEATHER[60:66]}
    assert_allclose(fit.forecast(**news).loc[65], means[63], rtol=1e-10)
    size = fit.forecast_variance.size(means[63])
    expected = stats.nbinom.ppf([[0.025], [0.975]], size, size / (size + means[63]))
    assert_array_equal(np.vstack(fit.forecast_interval(**news)), expected)
    with pytest.raises(st.InputError, match="exposure varies in time"):
        fit.forecast(exog=WEATHER[:1])
    with pytest.raises(st.InputError, match="history must hold counts"):
        fit.forecast(**news | {"history": Y[60:65] + 0.5})


def test_a_simulation_from_a_fit_gives_the_fit_back():
    options = {"family": NB, "season": 12, "seasonal": ["own", "baseline"], "exposure": SIZES[0]}
    fit = pnar(Y, NET, **options)
    again = pnar(fit.simulate(4000, seed=0), NET, **options)
    assert ((again.params - fit.params).abs() < 3.5 * again.bse).all() and again.bse.max() < 0.05
    assert again.forecast_variance.shared == pytest.approx(fit.forecast_variance.shared, abs=0.04)


@pytest.mark.parametrize("power", [2, 1.3])
def test_the_shared_factor_widens_totals_and_keeps_each_node_exact(power):
    fit = pnar(Y, NET, family=NB, variance_power=power)
    distribution, (scale, _, shared) = (
        fit.forecast_distribution(n_sim=40_000, seed=0),
        fit.forecast_variance,
    )
    mean, paths = distribution.mean.to_numpy()[0], distribution.paths().to_numpy()
    excess = scale * mean ** (power - 2)
    reach = mean * np.minimum(1, excess / shared)
    expected = shared * np.outer(reach, reach)
    np.fill_diagonal(expected, mean + excess * mean**2)
    assert shared > 0.05
    assert_allclose(np.cov(paths.T), expected, rtol=0.06, atol=0.15)
    zeros = stats.nbinom.pmf(0, 1 / excess, 1 / (1 + excess * mean))
    assert_allclose((paths == 0).mean(axis=0), zeros, atol=0.008)


def test_the_variance_power_is_2_unless_the_counts_show_another():
    for seed in range(10):
        y = simulate_pnar(NET, [0.5, 0.3, 0.5], 200, overdispersion=0.4, seed=seed)
        fit = pnar(y, NET, family=NB)
        assert fit.forecast_variance[:2] == (fit.params["overdispersion"], 2)
    truth = pnar(y, NET, family=NB, variance_power=1.3)
    found = pnar(truth.simulate(3000, seed=0), NET, family=NB).forecast_variance
    assert_allclose(found, truth.forecast_variance, atol=0.06)


@pytest.mark.parametrize(
    ("form", "truth", "params"),
    [
        ("intercept_drift", InterceptDrift(1.0), [2, 0.4, 0.2, 1.0]),
        ("smooth_transition", SmoothTransition(0.1, [0.7]), [1, 0.3, 0.2, 1.0, 0.1]),
        ("threshold", Threshold(2.0, [0.5, 0.2, 0.2]), [1, 0.3, 0.1, 1.5, 0.5, 0.3, 2.0]),
    ],
)
def test_non_linear_fits_find_their_truth(form, truth, params):
    net = Network.random_bernoulli(30, 0.1, seed=1)
    y, means = simulate_pnar(net, params[:3], 800, nonlinear=truth, return_intensity=True, seed=0)
    fit = pnar(y, net, nonlinear=form)
    assert fit.converged and type(fit.nonlinear) is type(truth)
    assert ((fit.params - params).abs() < 3.5 * fit.bse.fillna(1e-9)).all()
    assert fit.qic < pnar(y, net).qic - 10
    assert_allclose(fit.fittedvalues, means[1:], rtol=0.1)
    assert_allclose(fit.forecast(history=y[:700]).iloc[0], fit.fittedvalues.loc[700])


def test_selection_takes_the_options():
    options = {"exposure": SIZES, "exog": WEATHER} | EVERYTHING
    found = select_pnar(Y, NET, 3, **options)
    assert_array_equal(found.best.params, pnar(Y, NET, found.p, **options).params)
    assert found.table.loc[3, "qic"] == pnar(Y, NET, 3, **options).qic
    delayed = select_pnar(Y, NET, 3, nonlinear="intercept_drift", delay=2)
    assert list(delayed.table.index) == [2, 3]


def test_poisson_intervals_warn_of_overdispersion_and_only_then():
    for method in ("forecast_interval", "forecast_distribution"):
        with pytest.warns(st.DataWarning, match='family="negative_binomial"'):
            getattr(pnar(Y, NET), method)()
    for seed in range(20):
        pnar(*twins.example(seed), 2).forecast_interval()


def test_a_constraint_that_removes_an_effect_warns():
    y, net, _ = districts()
    with pytest.warns(st.DataWarning, match="'beta11' at exactly 0.*constrained=False"):
        assert pnar(y, net, link="log").params["beta11"] == 0
    with pytest.warns(st.DataWarning, match="can pass for"):
        assert pnar(y, net, link="log", constrained=False).tvalues["beta11"] > 3


def test_a_series_shorter_than_its_season_warns():
    with pytest.warns(st.DataWarning, match="less than one season of 80"):
        pnar(Y, NET, season=80, seasonal="baseline")


@pytest.mark.filterwarnings("ignore:The nodes (rise|differ)")
def test_lag_effects_are_sharp_where_the_yearly_mean_is_not():
    y, net, population = districts()
    fit, plain = pnar(y, net, family=NB, season=52, exposure=population, stages=5), pnar(y, net, 2)
    estimate, error = fit.lag_effects.loc["network"]
    assert estimate / error > 5 > 2 > fit.tvalues["beta11"] and "Lag effects" in repr(fit)
    variance = plain.cov_params().iloc[3:5, 3:5].sum().sum()
    assert_allclose(plain.lag_effects.loc["own"], [plain.params.iloc[3:5].sum(), variance**0.5])


def test_the_residual_band_holds_a_true_model():
    outside = []
    for seed in range(8):
        fit = pnar(*twins.example(seed, n_times=150), 2)
        bars = fit.plot_residuals().containers
        for heights, band in ((bars[0], bars[1]), (bars[2][1:], bars[3])):
            outside += [
                abs(a.get_height()) > -b.get_y() for a, b in zip(heights, band, strict=True)
            ]
    assert 0.005 < np.mean(outside) < 0.09


def test_remove_data_leaves_no_count_and_no_time():
    y = pd.DataFrame(Y.to_numpy(), [f"secret {t}" for t in range(72)])
    selection = select_pnar(y, NET, 2, exposure=SIZES, exog=WEATHER, **EVERYTHING)
    plain, shared = pnar(y, NET, covariates=Y.mean()), selection.best
    for result in (plain.test_threshold(seed=0), selection, plain, shared):
        before, whole = repr(result), pickle.dumps(result)
        bare = pickle.dumps(result.remove_data())
        assert b"secret" in whole and y.to_numpy(float)[5].tobytes() in whole
        rows = y.to_numpy(float)[5], SIZES[5], WEATHER[5]
        assert b"secret" not in bare and not any(row.tobytes() in bare for row in rows)
        assert repr(pickle.loads(bare).remove_data()) == before
        with pytest.raises(st.DataRemovedError):
            result.compare_r()
        assert result is shared or shared.fittedvalues.size
    with pytest.raises(st.DataRemovedError):
        selection.best.forecast()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "nb"}, "family must be"),
        ({"variance_power": 1.5}, "needs family"),
        ({"seasonal": "own"}, "give both or neither"),
        ({"season": 12, "seasonal": ["lags"]}, "seasonal must be"),
        ({"exposure": np.zeros(15)}, "exposure must lie"),
        ({"exposure": np.ones(72)}, "72 entries, for 15"),
        ({"exposure": 2.0}, "one entry for each"),
        ({"exog": -WEATHER}, "non-negative exog"),
        ({"exog": np.ones(72)}, "'beta0', 'lambda1'.*collinear"),
        ({"stages": 15}, "Use stages up to"),
        ({"node_effects": "yes"}, "True, False or"),
        ({"delay": 2, "p": 2}, "give nonlinear="),
        ({"nonlinear": "threshold", "link": "log"}, "non-linear models need"),
        ({"nonlinear": "threshold", "gamma_range": (900, 901)}, "another gamma_range"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(st.InputError, match=message):
        pnar(Y, NET, **options)


def test_linearity_tests_refuse_a_richer_model():
    with pytest.raises(st.InputError, match="compare the QIC"):
        pnar(Y, NET, family=NB).test_threshold()


def test_trial_node_effects_leave_the_lags_unbiased():
    _, penalised, adjusted = trials.node_effects(200, 50, 6)
    assert abs(adjusted["Network"] - 0.3) < 0.02 < 0.05 < 0.3 - penalised["Network"]
    assert penalised["It warns"] == 100 and adjusted["It warns"] < 20


@pytest.mark.parametrize(("n_nodes", "n_times", "runs"), [(40, 60, 150), (1000, 15, 25)])
def test_errors_with_node_effects_match_the_spread_of_the_estimates(n_nodes, n_times, runs):
    """Without their own terms, errors are a fifth too small here, and four times too large."""
    estimates, errors = [], []
    for seed in range(runs):
        rng = np.random.default_rng(seed)
        net = Network.random_bernoulli(n_nodes, 6 / n_nodes, seed=rng)
        levels = rng.lognormal(0, 1 if n_nodes < 100 else 0.5, n_nodes)
        options = {"covariates": levels, "overdispersion": 0.3, "burn_in": 20, "seed": rng}
        y = simulate_pnar(net, [0, 0.3, 0.3, 0.5], n_times, **options)
        fit = pnar(y, net, family=NB, node_effects=True)
        estimates.append(fit.params["beta11"])
        errors.append(fit.bse["beta11"])
    assert 0.9 < np.mean(errors) / np.std(estimates) < 1.6


def test_trial_a_common_season_is_flagged_and_can_be_modelled():
    found = trials.network_test("A common season", 10)
    assert found["It warns"] == 100 and found["Full"] <= 20 and found["Full warns"] == 0
    assert trials.network_test("Poisson", 10)["It warns"] == 0


def test_trial_influenza_beats_hhh4_and_covers_its_outbreaks():
    flu = trials.influenza()
    options = {"family": NB, "season": 52, "p": 3, "stages": 7, "exposure": flu.population}
    rolling = pnar(flu.y, flu.net, **options).rolling_forecast(312, refit_every=None)
    assert rolling.table.loc[1, "log_score"] < 0.566
    covered = trials.outbreaks(options, every=3, n_sim=300)
    assert all(90 < float(covered[f"Districts, {step} ahead"].split()[0]) < 99 for step in (1, 4))


def test_stages_and_family_are_spelt_as_in_other_methods():
    listed = pnar(Y, NET, stages=[2, 2], family="nbinom2")
    assert listed.params.equals(pnar(Y, NET, 2, stages=2, family=NB).params)
    with pytest.raises(InputError, match="2 entries for p = 3"):
        pnar(Y, NET, 3, stages=[1, 1])


@pytest.mark.parametrize("link", ["identity", "log"])
def test_each_lag_may_have_its_own_deepest_stage(link):
    fit = pnar(Y, NET, link=link, stages=[2, 1, 0])
    b = fit.params
    values = Y.to_numpy(float) if link == "identity" else np.log1p(Y.to_numpy(float))
    near, far = (fit.network.weights(stage) for stage in (1, 2))
    mixed = fit.stage_weights[1] * near + fit.stage_weights[2] * far
    own = b[["beta21", "beta22", "beta23"]] @ values[-2:-5:-1]
    last = b.beta0 + b.beta11 * (mixed @ values[-2]) + b.beta12 * (near @ values[-3]) + own
    assert b.beta13 == 0 and "beta13" not in fit.active_constraints and fit.converged
    last = last if link == "identity" else np.exp(last)
    np.testing.assert_allclose(fit.fittedvalues.iloc[-1], last)
    np.testing.assert_allclose(fit.forecast(history=Y.iloc[:-1]).iloc[0], last)

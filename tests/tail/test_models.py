"""The automatic threshold, scale=, model="gpd", censored= and cluster=."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, stats

import statera as st
from r_compare.trials import tail as trials
from statera._r import session
from statera.tail.distributions import BURR, GPD, PARETO, RHO

FORMULA = "y ~ (1 | g)"


def draw(distribution, groups=10, size=300, seed=1):
    rng, n = np.random.default_rng(seed), groups * size
    columns = {"g": np.arange(n) % groups, "date": np.arange(n) // groups, "x": rng.normal(size=n)}
    return pd.DataFrame({"y": distribution.rvs(n, random_state=rng)} | columns)


def maximum(log_likelihood, start):
    options = {"xatol": 1e-8, "fatol": 1e-10}
    found = optimize.minimize(
        lambda p: -log_likelihood(p), start, method="Nelder-Mead", options=options
    )
    return found.x, -found.fun


def test_the_default_is_a_truncated_burr_law_above_a_common_share():
    data = draw(stats.t(3), 1, 2000)
    fit = st.tail_regression("y ~ 1", data)
    top = np.sort(data["y"])[-401:]
    assert fit.thresholds.item() == top[0] and fit.nobs == 400

    def distribution(point):  # y^c has the survival function (1 + y^c / s)^-d, cut off below at 1
        c = RHO / np.exp(point[0])
        return stats.burr12(c, 1 / RHO, scale=np.expm1(-point[1]) ** (1 / c))

    ratios = top[1:] / top[0]
    point, llf = maximum(
        lambda p: (distribution(p).logpdf(ratios) - distribution(p).logsf(1)).sum(), [-1, -0.5]
    )
    np.testing.assert_allclose([fit.params.item(), fit.curvature], point, atol=1e-5)
    assert fit.llf == pytest.approx(llf + np.log(ratios).sum())
    expected = top[0] * distribution(point).isf(distribution(point).sf(1) * 0.001 / 0.2)
    assert fit.quantile(0.999)["quantile"].item() == pytest.approx(expected, rel=1e-4)


def test_a_rounded_threshold_moves_midway_and_few_rows_get_no_curvature():
    data = draw(stats.pareto(2), 3, 500).round({"y": 1})
    np.testing.assert_allclose(st.tail_regression(FORMULA, data).thresholds * 10 % 1, 0.5)
    with pytest.warns(st.DataWarning, match="40 exceedances are too few"):
        assert st.tail_regression("y ~ 1", draw(stats.pareto(2), 1, 200)).curvature is None
    with pytest.warns(st.DataWarning, match="nAGQ=9 was not used"):
        assert st.tail_regression(FORMULA, data, nAGQ=9).nAGQ == 1


@pytest.mark.parametrize(
    ("distribution", "eta"),
    [
        (PARETO, [-1]),
        (BURR, [-1, -0.8]),
        (BURR, [-0.5, 1.2]),
        (GPD, [0.4, 1]),
        (GPD, [0, 1]),
        (GPD, [-0.3, 1]),
    ],
)
def test_each_law_inverts_itself_and_has_the_mean_of_its_quantiles(distribution, eta):
    eta, value = (
        np.array(eta, dtype=float)[:, None],
        np.exp if distribution.logarithmic else np.asarray,
    )
    excess = distribution.excess(np.array([1.5]), eta)
    assert distribution.cumulative_hazard(excess, eta).item() == pytest.approx(1.5)
    mean = integrate.quad(
        lambda t: value(distribution.excess(1.5 + t, eta).item()) * np.exp(-t), 0, 200
    )[0]
    assert value(distribution.mean_beyond(excess, eta)).item() == pytest.approx(mean)


@pytest.mark.parametrize("shape", [-0.3, 0.0, 0.7])
def test_gpd_with_censoring_maximises_scipys_likelihood(shape):
    data = draw(stats.genpareto(shape), 1, 800).assign(y=lambda d: d["y"] * np.exp(d["x"] / 4))
    data = data.assign(capped=data["y"] > 2.5, y=data["y"].clip(upper=2.5) - 10)
    fit = st.tail_regression(
        "y ~ 1", data, model="gpd", threshold=-10, scale="~ x", censored="capped"
    )

    def log_likelihood(p):
        distribution = p[0], -10, np.exp(p[1] + p[2] * data["x"])
        parts = (
            stats.genpareto.logsf(data["y"], *distribution),
            stats.genpareto.logpdf(data["y"], *distribution),
        )
        return np.where(data["capped"], *parts).sum()

    point, llf = maximum(log_likelihood, [0.1, 0.1, 0.1])
    np.testing.assert_allclose([*fit.params, *fit.scale_params], point, atol=1e-5)
    assert fit.llf == pytest.approx(llf)


@pytest.mark.live_r("evd")
def test_gpd_of_one_series_equals_evd():
    y = st.datasets.load_irish_wind().speeds["DUB"].to_numpy()
    fit = st.tail_regression("y ~ 1", {"y": y}, model="gpd", threshold=18)
    code = """pot <- function(y) {
      fit <- evd::fpot(y, 18, control = list(reltol = 1e-14))
      level <- evd::fpot(y, 18, npp = 365.25, mper = 50, control = list(reltol = 1e-14))
      unname(c(fit$estimate, fit$std.err[2], fit$deviance, level$estimate[1]))
    }"""
    r = session.run_code(code, "pot", {"y": y}, ["evd"]).value
    level = fit.return_level(50, per_year=365.25)["return_level"].item()
    ours = [np.exp(fit.scale_params.item()), fit.params.item(), fit.bse.item(), -2 * fit.llf, level]
    np.testing.assert_allclose(ours, r, rtol=2e-3)


def test_scale_finds_the_volatility_and_frees_the_index():
    data = draw(stats.t(3), 10, 1000).assign(y=lambda d: d["y"] * np.exp(0.5 * d["x"]))
    with pytest.warns(st.DataWarning, match="depends on 'x'.*scale=\"~ x\""):
        assert st.tail_regression("y ~ x + (1 | g)", data).pvalues["x"] < 1e-4
    fit = st.tail_regression("y ~ x + (1 | g)", data, scale="~ x + g")  # g is the groups' own level
    assert list(fit.scale_params.index) == ["x"] and fit.pvalues["x"] > 0.05
    assert abs(fit.scale_params["x"] - 0.5) < 2 * fit.scale_bse["x"] < 0.06
    known = st.tail_regression(FORMULA, data, scale="~ offset(0.5 * x)")
    plain = st.tail_regression(FORMULA, data.assign(y=data["y"] / np.exp(0.5 * data["x"])))
    np.testing.assert_allclose(
        known.quantile(0.999, {"g": [3], "x": [2.0]}),
        np.e * plain.quantile(0.999).loc[[3]],
        rtol=1e-5,
    )


def test_a_gpd_threshold_adds_where_that_fits_better():
    data = draw(stats.norm(), 5, 1000).assign(y=lambda d: d["y"] + 3 * d["x"] - 20)
    fit = st.tail_regression(FORMULA, data, model="gpd", scale="~ x")
    assert "add to it" in repr(fit) and fit.threshold_params["x"] == pytest.approx(3, abs=0.1)
    found = fit.quantile(0.999, {"g": [0, 0], "x": [-1.0, 1.0]})["quantile"]
    np.testing.assert_allclose(found, stats.norm.ppf(0.999) + np.array([-23, -17]), atol=0.4)


def test_rows_censored_below_the_threshold_still_count_toward_the_rate():
    data = draw(stats.pareto(2), 2, 5000)
    limit = np.where(data["x"] > 0, 1.5, 30)
    data = data.assign(capped=data["y"] > limit, y=np.minimum(data["y"], limit))
    fit = st.tail_regression(FORMULA, data, threshold=3, censored="capped")
    assert (
        trials.covers(
            fit.exceedance_probability([1.2, 2, 10], alpha=0.01), np.repeat([1.2, 2, 10], 2) ** -2.0
        )
        == 1
    )
    assert (
        len(fit.plot(kind="exponential").lines[1].get_ydata()) == data["y"].between(3, 29.999).sum()
    )


def test_copies_of_rows_add_nothing_once_they_share_a_cluster():
    data = draw(stats.pareto(2), 1, 600)
    once = st.tail_regression("y ~ x", data, threshold=1, cluster="date")
    copied = st.tail_regression("y ~ x", pd.concat([data] * 9), threshold=1, cluster="date")
    np.testing.assert_allclose(copied.bse, once.bse, rtol=0.1)
    assert (copied.bse > 2.5 * np.sqrt(np.diag(copied.cov_params("observed")))).all()
    text = data.assign(date=pd.date_range("2001-01-01", periods=600).strftime("%d %b %Y"))
    shuffled = st.tail_regression(
        "y ~ x", text.sample(frac=1, random_state=1), threshold=1, cluster="date"
    )
    np.testing.assert_allclose(shuffled.bse, once.bse, rtol=1e-6)


def test_clustered_tests_find_real_differences_and_refuse_mixed_steps():
    data = draw(stats.pareto(2), 10, 600).assign(y=lambda d: d["y"] ** (1 + d["g"] / 6))
    small, large, slopes = (
        st.tail_regression(formula, data, cluster="date", quantile=0.7)
        for formula in (FORMULA, "y ~ x + (1 | g)", "y ~ x + (x || g)")
    )
    assert small.lr_test().pvalue < 1e-4 and slopes.lr_test(large).pvalue > 0.05
    assert st.tail.anova(small, large)["pvalue"].iloc[1] == pytest.approx(large.pvalues["x"])
    with pytest.raises(st.InputError, match="one step at a time"):
        slopes.lr_test(small)
    with pytest.raises(st.InputError, match="within one cluster"):
        st.tail_regression(FORMULA, data, cluster="g").lr_test()


def test_misfits_warn_and_name_their_remedy():
    capped = draw(stats.pareto(2), 20, 500).assign(y=lambda d: d["y"].clip(upper=0.03**-0.5))
    with pytest.warns(st.DataWarning) as caught:
        st.tail_regression(FORMULA, capped)
    assert "piled up at a maximum (5.7735)" in str(caught[0].message)
    with pytest.warns(st.DataWarning, match='not look heavy.*model="gpd"'):
        st.tail_regression(FORMULA, draw(stats.expon(), 20, 500))
    fit = st.tail_regression(
        "y ~ x + (1 | group)", st.tail.simulate_tail(9, 99, seed=1), threshold=1
    )
    with pytest.warns(st.DataWarning, match="'x' lies far outside"):
        fit.tail_index({"x": [9.0], "group": [0]})
    with pytest.warns(st.DataWarning, match="largest response seen"):
        fit.quantile(0.9999, {"x": [5.0], "group": [0]})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "gev"}, "model must be"),
        ({"scale": "~ x", "threshold": 2}, "cannot be fixed"),
        ({"scale": "~ log(y)"}, "uses the response"),
        ({"scale": "~ (x | g)"}, "no other random term"),
        (
            {"scale": "~ I(x > 1)", "data": lambda d: d.assign(y=d["y"].where(d["x"] <= 1, -1))},
            "No threshold moves",
        ),
        ({"cluster": ["date"]}, "name of a column"),
        ({"cluster": "day"}, "no column 'day'"),
        ({"cluster": "g"}, "at least 5 clusters"),
        ({"censored": "x"}, "must hold True or 1"),
        (
            {"censored": "c", "top": 9, "data": lambda d: d.assign(c=d["y"] > 1.5)},
            "Every exceedance",
        ),
        ({"model": "gpd", "candidates": (10, 20)}, "for the Pareto model"),
        ({"cluster": "date", "cov_type": "theorem"}, "Theorem 1 covers only"),
    ],
)
def test_bad_options_are_named(options, message):
    options = dict(options)
    data = options.pop("data", pd.DataFrame)(draw(stats.pareto(2), 4, 200))
    with pytest.raises(st.InputError, match=message):
        st.tail_regression(FORMULA, data, **options)


@pytest.mark.parametrize("model", ["pareto", "gpd", "direct"])
def test_removing_the_data_leaves_no_row_in_the_pickle(model):
    data = draw(stats.pareto(2), 5, 200).rename(index="private{}".format)
    if model == "direct":
        fit = st.tail.direct_estimates("y ~ x + (1 | g)", data, top=40)
    else:
        fit = st.tail_regression("y ~ x + (1 | g)", data, model=model, scale="~ x", cluster="date")
    before, index, values = repr(fit), fit.tail_index(), data[["y", "x"]].to_numpy().ravel()
    assert any(value.tobytes() in pickle.dumps(fit) for value in values[:9])
    stored = pickle.dumps(fit.remove_data())
    assert b"private" not in stored and len(stored) < 8_000
    assert {value for value in values if value.tobytes() in stored} <= set(fit.groups["threshold"])
    again = pickle.loads(stored)
    assert repr(again) == before and again.tail_index().equals(index)
    with pytest.raises(st.DataRemovedError):
        again.compare_r()


def test_a_small_run_of_the_trials():
    t3 = trials.average(lambda rng: trials.groups_run("t3", "equal", rng), 12)
    assert t3["False differences"] < 0.2 and t3["Warned"] == 0
    assert min(t3["Index covered"], t3["Quantile covered"]) > 0.85
    market = trials.average(lambda rng: trials.market_run("factor", "date", rng), 10)
    assert market["False slope"] <= 0.2 and market["Index covered"] > 0.85
    short = trials.average(lambda rng: trials.shape_run(-0.3, 0, rng), 8, seed=0)
    assert short["Warned"] == 0 and short["Mean shape"] == pytest.approx(-0.3, abs=0.03)

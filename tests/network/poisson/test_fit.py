import json
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as hs
from numpy.testing import assert_allclose, assert_array_equal

import statera as st
from r_compare.cases.pnar import crime
from r_compare.data import external_path
from statera.network import Network
from statera.network.poisson import pnar, select_pnar, simulate_pnar
from statera.network.poisson.fit import design, solver
from statera.network.poisson.fit.parameters import Layout
from statera.network.poisson.fit.region import Region
from statera.network.poisson.inputs import read_counts
from statera.network.poisson.specification import Specification
from tests.network.poisson import twins

SEEDS, LINKS = hs.integers(0, 10**6), hs.sampled_from(["identity", "log"])
Y, NET = twins.example()
Z = np.random.default_rng(1).random((12, 2))
NAMES = [f"né {i}" for i in range(12)]


@pytest.mark.filterwarnings("ignore:The nodes (rise|differ)")  # these are R's models
def test_every_reference_case():
    cases = json.loads(external_path("../reference/networks.json").read_text())["cases"]
    cases = [case for case in cases if case["package"] == "PNAR"]
    assert len(cases) == 7
    y, net = crime()
    for case in cases:
        link = "log" if "loglinear" in case["id"] else "identity"
        p, constrained = 1 + ("_p2" in case["id"]), "unconstrained" not in case["id"]
        fit = st.pnar(y, net, p, link, constrained=constrained)
        if "statistic" in case:
            test = fit.test_intercept_drift()
            assert test.statistic == pytest.approx(case["statistic"], abs=1e-5)
            assert test.pvalue == pytest.approx(case["p_value"], abs=1e-7)
            continue
        assert list(fit.params.index) == case["names"]
        assert_allclose([fit.params, fit.bse], [case["coef"], case["se"]], rtol=0, atol=1e-6)
        expected = [case[key] for key in ("loglik", "aic", "bic", "qic")]
        assert_allclose([fit.llf, fit.aic, fit.bic, fit.qic], expected, rtol=0, atol=1e-5)
        active = case["refined_optimum_not_from_package"]["stationarity_constraint_active"]
        assert ("stationarity" in fit.active_constraints) == active


@pytest.mark.parametrize("link", ["identity", "log"])
@pytest.mark.parametrize("n", [5, 661])
def test_kernel_matches_the_formulas_and_their_derivatives(link, n, monkeypatch):
    monkeypatch.setattr(design, "_TERMS_PER_CALL", 1000)
    rng = np.random.default_rng(n)
    (y, net), z = twins.example(1, n, 14), rng.random((n, 2))
    y[rng.random(y.shape) < 0.1] = np.nan
    ours = design.CountDesign(read_counts(y, net, z, link), Specification(2, link), 2)
    plain, params = twins.design(y, net, 2, link, z), rng.uniform(0.1, 0.9, 7)
    at, (llf, scores, information) = ours.evaluate(params), twins.likelihood(params, *plain, link)
    assert ours.nobs == len(plain[1])
    assert_allclose(at.llf, llf, rtol=1e-13)
    assert_allclose(at.scores[: len(scores)], scores, rtol=1e-11, atol=1e-12)
    assert_allclose(at.information, information, rtol=1e-12)
    weighted = plain[0].T / (1 if link == "log" else plain[0] @ params)
    assert_allclose(ours.moments(params)[0], weighted @ plain[0], rtol=1e-12)
    assert_allclose(ours.moments(params)[1], weighted @ plain[1], rtol=1e-12)
    for j, step in enumerate(1e-6 * np.eye(7)):
        up, down = ours.evaluate(params + step), ours.evaluate(params - step)
        assert_allclose((up.llf - down.llf) / 2e-6, at.scores[:, j].sum(), rtol=1e-5)
        assert_allclose((down.scores - up.scores).sum(axis=0) / 2e-6, information[j], rtol=1e-5)


def test_vector_exp_and_log_hold_over_their_whole_range():
    ours = design.CountDesign(read_counts(Y, NET, None, "log"), Specification(1, "log"), 1)
    linear = design.CountDesign(read_counts(Y, NET, None, "identity"), Specification(1), 1)
    assert_allclose(ours.regressors()[2], np.log1p(Y[:-1]), rtol=1e-15)
    for eta in np.linspace(-180, 180, 241):
        at = ours.evaluate(np.array([eta, 0, 0]))
        assert_allclose(at.information[0, 0] / ours.nobs, np.exp(eta), rtol=2e-14)
        llf = linear.evaluate(np.array([np.exp(eta), 0, 0])).llf
        assert_allclose(llf, linear.total * eta - linear.nobs * np.exp(eta), rtol=2e-14)
    assert linear.evaluate(np.zeros(3)).llf == -np.inf


@pytest.mark.filterwarnings("ignore:Values in x were outside bounds")  # from SciPy's SLSQP
@given(SEEDS, LINKS)
def test_quadratic_step_matches_a_general_optimiser(seed, link):
    rng, region = np.random.default_rng(seed), Region.of(Layout(Specification(3, link), 2, 0))
    root, gradient = rng.normal(size=(12, 9)), rng.normal(size=9) * rng.choice([0.3, 10])
    hessian, start = root.T @ root, rng.dirichlet(np.ones(9)) * (rng.random(9) < 0.7)

    def model(x):
        slope = gradient - hessian @ (x - start)
        return (gradient + slope) @ (x - start) / 2, slope

    found = region.maximise(start, gradient, hessian)
    assert_allclose(found, twins.maximise(model, start, *region), atol=1e-5)
    assert region.violation(found, model(found)[1]).max() < 1e-9
    assert region.violation(0.9 * found, model(0.9 * found)[1]).max() > 1e-4


@pytest.mark.filterwarnings("ignore:Values in x were outside bounds")  # from SciPy's SLSQP
@given(SEEDS, LINKS, hs.integers(1, 4), hs.booleans())
@pytest.mark.filterwarnings("ignore:The stationarity constraint holds")
def test_no_allowed_point_is_better(seed, link, p, growing):
    truth = (0.5, 0.55, 0.55) if growing else (0.5, 0.3, 0.2)
    y, net = twins.example(seed, n_times=30, params=truth)
    fit, plain = pnar(y, net, p, link, Z), twins.design(y, net, p, link, Z)

    def objective(params):
        llf, scores, _ = twins.likelihood(params, *plain, link)
        return llf / y.sum(), scores.sum(axis=0) / y.sum()

    region = Region.of(Layout(Specification(p, link), 2, 0))
    with np.errstate(all="ignore"):
        rival = twins.maximise(objective, np.full(2 * p + 3, 0.1), *region)
    assert fit.converged and fit.persistence <= 1 + 1e-12
    assert link == "log" or fit.params.min() >= 0
    assert fit.llf / y.sum() >= objective(rival)[0] - 1e-11


def test_unconstrained_log_link_is_a_poisson_regression_clustered_by_time():
    x, y, times = twins.design(Y, NET, 2, "log", Z - 0.5)
    options = {"groups": times, "use_correction": False}
    glm = sm.GLM(y, x, sm.families.Poisson()).fit(cov_type="cluster", cov_kwds=options, tol=1e-12)
    fit = pnar(Y, NET, 2, "log", Z - 0.5, constrained=False)
    assert_allclose(fit.params, glm.params, atol=1e-7)
    assert_allclose(fit.cov_params(), glm.cov_params(), rtol=1e-5)
    assert_allclose(fit.fittedvalues.to_numpy().ravel(), glm.fittedvalues, rtol=1e-6)
    assert_allclose(fit.resid.to_numpy().ravel(), glm.resid_response, atol=1e-6)
    assert_allclose(fit.dispersion, glm.pearson_chi2 / glm.df_resid, rtol=1e-6)


def test_active_constraints_are_flagged():
    y, net = twins.example(n_times=30, params=(0.5, 0.6, 0.55))
    held, free = pnar(y, net), pnar(y, net, constrained=False)
    with pytest.warns(st.DataWarning, match="can pass for"):  # the bound leaves growth unexplained
        assert held.active_constraints == ("stationarity",) and "on a bound" in repr(held)
    assert held.persistence == pytest.approx(1) and held.score["beta11"] > 1
    assert free.persistence > 1.05 and "stationarity" not in free.active_constraints
    long = pnar(Y, NET, 6)
    assert long.active_constraints == tuple(long.params.index[long.params == 0]) != ()


def test_a_dying_epidemic_has_intercept_zero():
    y = np.zeros((40, 12))
    y[0], rng = 20, np.random.default_rng(0)
    for t in range(1, 40):
        y[t] = rng.poisson(0.3 * NET.weights() @ y[t - 1] + 0.5 * y[t - 1])
    fit = pnar(y, NET)
    assert fit.converged and fit.active_constraints == ("beta0",)
    assert_allclose(fit.params, [0, 0.3, 0.5], atol=0.12)
    assert np.isfinite([*fit.bse, fit.dispersion, *fit.pit()]).all()
    with pytest.raises(st.InputError, match="intercept is 0"):
        fit.test_intercept_drift()


@pytest.mark.parametrize(("link", "intercept"), [("identity", 1e8), ("log", 6.0)])
def test_very_large_counts(link, intercept):
    y = simulate_pnar(NET, [intercept, 0.3, 0.4], 200, link=link, seed=0)
    fit = pnar(y, NET, link=link)
    assert fit.converged and (np.abs(fit.params - [intercept, 0.3, 0.4]) < 4 * fit.bse).all()


def test_failures_warn(monkeypatch):
    y, marker = Y.copy(), np.eye(12)[5]
    y[:, 5] = 0
    with pytest.warns(st.ConvergenceWarning, match="infinity"):
        assert not pnar(y, NET, 1, "log", marker).converged
    with pytest.warns(st.DataWarning, match="no standard errors"):
        assert pnar(y, NET, covariates=marker).params["delta1"] == 0
    with pytest.warns(st.DataWarning, match="rest on 3 times"):
        pnar(Y[:4], NET)
    monkeypatch.setattr(solver, "MOST_ITERATIONS", 1)
    with pytest.warns(st.ConvergenceWarning, match="optimality conditions"):
        assert "Not converged" in repr(pnar(Y, NET))


def test_missing_counts_are_counted():
    y = Y.copy()
    y[10, 0] = y[30] = np.nan
    fit, (x, response, times) = pnar(y, NET, 2), twins.design(y, NET, 2)
    assert fit.nobs == len(x) and fit.n_dropped == 78 * 12 - len(x) >= 39
    assert fit.fittedvalues.isna().sum().sum() == fit.n_dropped
    score = twins.likelihood(fit.params, x, response, times)[1].sum(axis=0)
    assert_allclose(score * fit.params, 0, atol=1e-5)
    assert score.max() < 1e-5


@given(SEEDS, LINKS, hs.sampled_from(["int32", "float32", "Int64", "object"]), hs.integers(-6, 6))
def test_order_labels_types_and_units_do_not_matter(seed, link, dtype, power):
    rng = np.random.default_rng(seed)
    days = pd.date_range("2020-01-01", periods=len(Y), tz="Asia/Tokyo")
    y = pd.DataFrame(Y, days, NAMES).astype(dtype).iloc[rng.permutation(80), rng.permutation(12)]
    z = pd.DataFrame(Z * 10.0**power, NAMES).iloc[rng.permutation(12)]
    before = y.copy()
    fit, plain = pnar(y, NET.relabel(NAMES), 2, link, z), pnar(Y, NET, 2, link, Z)
    units = np.array([1] * 5 + [10.0**power] * 2)
    assert_allclose([fit.params * units, fit.bse * units], [plain.params, plain.bse], atol=1e-7)
    assert_allclose(fit.forecast()[NAMES], plain.forecast(), rtol=1e-7)
    pd.testing.assert_frame_equal(y, before)


def test_other_containers():
    pl = pytest.importorskip("polars")
    expected = pnar(Y, NET, covariates=Z).params
    frames = pl.DataFrame(dict(zip(NAMES, Y.T, strict=True))), pl.DataFrame(Z)
    assert_allclose(pnar(frames[0], NET.relabel(NAMES), covariates=frames[1]).params, expected)
    columns = {"a": Z[:, 0], "b": Z[:, 1]}
    assert_allclose(pnar(np.asfortranarray(Y), NET, covariates=columns).params, expected)


def changed(value):
    y = Y.copy()
    y[7, 3] = value
    return y


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"y": changed(-1)}, "negative.*time 7, node 3"),
        ({"y": changed(1.5)}, "fractional.*1.5"),
        ({"y": changed(np.inf)}, "infinite"),
        ({"y": Y * 1e15}, "oversized"),
        ({"y": 0 * Y}, "all zero"),
        ({"y": np.vstack([Y[:1], 0 * Y])}, "all zero"),
        ({"y": 0 * Y + 3}, "collinear"),
        ({"y": Y[:2]}, "at least 3"),
        ({"y": np.where(np.arange(80)[:, None] % 2, Y, np.nan)}, "Only 0 counts"),
        ({"y": Y.T}, "transposed"),
        ({"net": np.zeros((12, 12))}, "no links"),
        ({"covariates": pd.DataFrame({"ok": Z[:, 0], "low": -Z[:, 1]})}, "non-negative.*'low'"),
        ({"covariates": np.ones(12)}, "'beta0', 'delta1'.*collinear"),
        ({"covariates": Y}, "80 entries, for 12"),
        ({"covariates": 3.0}, "one row per site"),
        ({"covariates": [np.nan] * 12}, "missing"),
        ({"net": NET.relabel(NAMES), "covariates": pd.Series(1, [*NAMES[1:], "x"])}, "'x'"),
        ({"p": 0}, "at least 1"),
        ({"p": 10**9}, "limit is 100"),
        ({"link": "logit"}, "link must be"),
        ({"constrained": "no"}, "True or False"),
    ],
)
def test_bad_input_names_its_cause(arguments, message):
    with pytest.raises(st.InputError, match=message):
        pnar(**{"y": Y, "net": NET} | arguments)


def test_results_keep_their_own_data_and_pickle():
    y = Y.copy()
    fit = pnar(y, NET, 2, covariates=pd.Series(Z[:, 0], name="<b>"))
    forecast = fit.forecast(2)
    y[:] = 0
    copy = pickle.loads(pickle.dumps(fit))
    assert_array_equal(copy.forecast(2), forecast)
    assert repr(copy) == repr(fit) and "&lt;b&gt;" in copy._repr_html_()


def test_threads_agree():
    def run(_):
        return pnar(Y, NET, 3).test_threshold(n_boot=50, seed=1).replicates

    with ThreadPoolExecutor(4) as pool:
        assert_array_equal(list(pool.map(run, range(8))), [run(0)] * 8)


def test_selection_uses_one_sample_and_finds_the_order():
    y, net = twins.example(n=30, n_times=300)
    found = select_pnar(y, net, 5, criterion="bic", n_jobs=2)
    assert found.p == 2 and found.best.llf == pnar(y, net, 2).llf
    trimmed = [pnar(y[5 - p :], net, p) for p in range(1, 6)]
    assert_allclose(found.table[["llf", "qic"]], [[fit.llf, fit.qic] for fit in trimmed])
    assert repr(pickle.loads(pickle.dumps(found))) == repr(select_pnar(y, net, 5, criterion="bic"))
    y[50, 4] = np.nan
    assert len({fit.nobs for fit in select_pnar(y, net, 3)._fits}) == 1


def test_a_large_sparse_network():
    net = Network.random_bernoulli(50_000, 1e-4, seed=0)
    fit = pnar(simulate_pnar(net, [0.5, 0.3, 0.2], 12, burn_in=5, seed=0), net)
    assert_allclose(fit.params, [0.5, 0.3, 0.2], atol=0.01)

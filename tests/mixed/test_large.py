"""The iterative path and the threads, as a user meets them."""

import pickle

import numpy as np
import pytest

import statera as st
from r_compare.trials.glmer_large import TRIALS, TWO, Trial, distance, fit_both, measure, simulate
from statera._core.errors import ConvergenceWarning, InputError, StateraWarning
from statera.mixed.engine import threads
from statera.mixed.engine.likelihoods import scalar
from statera.mixed.engine.likelihoods.quadrature import Quadrature
from statera.mixed.engine.search import monte_carlo
from statera.mixed.engine.solvers import exact, lanczos


@pytest.fixture(scope="module")
def data():
    return simulate(Trial(""), 2400, 300, 120, seed=0)


@pytest.fixture(scope="module")
def both(data):
    return fit_both(Trial(""), data)


@pytest.mark.parametrize("trial", TRIALS, ids=lambda trial: trial.name)
def test_the_two_paths_agree(trial):
    found = measure(trial, 0, 300, 100)
    assert found["Estimates, in SE"] < 0.05 and found["llf, in its stated errors"] < 6
    assert found["Standard errors, %"] < 0.5 and found["Conditional SD, %"] < 3


def test_the_summary_tells_of_the_solver_even_without_the_data(both):
    fit, plain = both
    assert (fit.solver, plain.solver, plain.monte_carlo) == ("iterative", "exact", None)
    assert "Monte Carlo" not in str(plain.summary())
    assert f"Monte Carlo error {fit.monte_carlo.llf_error:.2g}" in str(fit.summary())
    again = pickle.loads(pickle.dumps(fit))
    assert again.random_effects_sd["v"].equals(fit.random_effects_sd["v"])
    assert str(fit.monte_carlo) in str(again.remove_data().summary())


def test_row_order_changes_only_rounding(data, both):
    shuffled = st.lmer(TWO, data.sample(frac=1, random_state=0), REML=False, solver="iterative")
    assert shuffled.llf == pytest.approx(both[0].llf, abs=1e-7)
    assert shuffled.monte_carlo.llf_error == pytest.approx(both[0].monte_carlo.llf_error, rel=1e-4)


def test_reml_and_its_tests(data):
    fit, plain = (st.lmer(TWO, data, solver=solver) for solver in ("iterative", "exact"))
    assert fit.llf == pytest.approx(plain.llf, abs=6 * fit.monte_carlo.llf_error)
    np.testing.assert_allclose(fit.coef_table(), plain.coef_table(), rtol=5e-3, atol=1e-4)


def test_profiles_agree(both):
    names = ["sd_(Intercept)|v", "x"]
    ours, theirs = (fit.conf_int(method="profile", parameters=names) for fit in both)
    assert (np.abs(ours - theirs).max(axis=1) < 0.01 * (theirs["upper"] - theirs["lower"])).all()


def test_a_large_design_never_reaches_a_cholesky_factor(monkeypatch):
    monkeypatch.setattr(exact.Exact, "__init__", None)
    data = simulate(Trial(""), 30_000, 3000, 2500, seed=0)
    fit = st.lmer(TWO, data)
    assert fit.solver == "iterative" and fit.converged
    assert np.isfinite(fit.coef_table()).all(axis=None)
    assert 0 < fit.random_effects_sd["v"].max(axis=None) < np.sqrt(fit.cov_re["v"].iloc[0, 0])
    few, many = (fit.predict(rows, se=True)["se"][:8] ** 2 for rows in (data[:8], None))
    np.testing.assert_allclose(many, few, rtol=0.01)


@pytest.mark.parametrize(
    "formula, family, options",
    [
        (TWO, "gaussian", {"solver": "iterative"}),
        (TWO, "binomial", {"solver": "iterative"}),
        (TWO, "binomial", {"solver": "exact"}),
        ("y ~ x + (1 | v)", "binomial", {"nAGQ": 3}),
    ],
)
def test_the_numbers_do_not_depend_on_the_cores(monkeypatch, formula, family, options):
    data = simulate(Trial("", family=family), 3000, 200, 40, seed=0)
    whole, fits = st.glmer(formula, data, family, **options), []
    monkeypatch.setattr(threads, "LEAST_PIECE", 300)
    for cores in ("1", "3"):
        monkeypatch.setenv("OMP_NUM_THREADS", cores)
        fits.append(st.glmer(formula, data, family, **options))
    assert fits[0].llf == fits[1].llf and fits[0].cov_params().equals(fits[1].cov_params())
    assert fits[0].llf == pytest.approx(whole.llf, abs=1e-6)


@pytest.mark.parametrize(
    "family, link, term",
    [
        ("binomial", "logit", "1"),
        ("binomial", "probit", "0 + x"),
        ("negative_binomial", "log", "1"),
    ],
)
def test_closed_form_information_equals_differences_of_the_gradient(
    monkeypatch, family, link, term
):
    monkeypatch.setattr(threads, "LEAST_PIECE", 100)
    data = simulate(Trial("", family=family, slope=0.5), 600, 100, 20, seed=0)
    record = st.glmer(f"y ~ x + v + ({term} | u)", data, family, link=link).record()
    problem = record.model.problem()
    point, plain = record.estimate.point(problem) + 0.1, Quadrature(problem, 1)
    expected = [
        (plain.evaluate(point - step)[1] - plain.evaluate(point + step)[1]) / 2e-5
        for step in 1e-5 * np.eye(len(point))
    ]
    found = scalar.ScalarLaplace(problem, 1).information(point)
    np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-4)


def test_a_noisy_or_unfinished_solver_warns(monkeypatch):
    trial = TRIALS[-2]
    data = simulate(trial, 3600, 300, 100, seed=0)
    with monkeypatch.context() as patch:
        patch.setattr("statera.mixed.model.WORRYING_ERROR", 1e-6)
        with pytest.warns(StateraWarning, match="Monte Carlo error of"):
            st.lmer(trial.formula, data, solver="iterative")
    monkeypatch.setattr(lanczos, "MOST_STEPS", 9)
    monkeypatch.setattr(monte_carlo, "_MOST_DRAWS", 6)
    with pytest.warns(ConvergenceWarning, match="solver='exact'"):
        assert not st.lmer(trial.formula, data, solver="iterative").converged


def test_the_distance_sees_a_moved_estimate(data, both):
    moved = st.lmer(TWO, data.assign(y=data["y"] + 0.1 * both[1].bse["x"] * data["x"]), REML=False)
    assert distance(moved, both[1]) == pytest.approx(0.1, rel=0.02)


def test_progress_and_bad_arguments(data, capsys):
    st.lmer(TWO, data, solver="iterative", progress=True)
    assert "Fit" in capsys.readouterr().err
    assert st.lmer("y ~ x + (1 | u)", data, solver="iterative").solver == "exact"
    for wrong in ({"solver": "cg"}, {"progress": "yes"}):
        with pytest.raises(InputError, match=next(iter(wrong))):
            st.lmer(TWO, data, **wrong)

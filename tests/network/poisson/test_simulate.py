import pickle
import signal
import time

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import statera as st
from statera._kernels.pnar_copula import Arrivals, Dependence
from statera.network import Network
from statera.network.poisson import (
    Copula,
    InterceptDrift,
    SmoothTransition,
    Threshold,
    pnar,
    simulate_pnar,
)
from statera.network.poisson.forecasting.copula import CountSampler
from tests.network.poisson import twins

NET = twins.example()[1]
FOUR = Network.random_bernoulli(4, 1.0)
MATRIX = np.array([[1, 0.7, -0.3, 0], [0.7, 1, 0, 0.2], [-0.3, 0, 1, 0.5], [0, 0.2, 0.5, 1]])
COPULAS = [
    Copula("gaussian", 0.6),
    Copula("gaussian", -0.3),
    Copula("gaussian", -0.8, structure="toeplitz"),
    Copula("gaussian", MATRIX),
    Copula("t", 0.4),
    Copula("t", 0.8, structure="toeplitz", dof=4),
    Copula("t", MATRIX, dof=2.5),
    Copula("clayton", 2),
]


@pytest.mark.parametrize("copula", COPULAS, ids=repr)
def test_counts_match_the_plain_construction(copula):
    rng, means, rows = np.random.default_rng(0), np.array([3.0, 0.4, 4.0, 1.5]), 6000
    ours = CountSampler(copula, FOUR.nodes, rng).counts(np.tile(means, (5 * rows, 1)))
    plain = twins.copula_counts(copula, means, rows, rng, rounds=16)
    assert_allclose(np.corrcoef(ours.T), np.corrcoef(plain.T), atol=0.045)
    for column, mean in zip(ours.T, means, strict=True):
        shares = [(column <= k).mean() for k in range(8)]
        assert_allclose(shares, stats.poisson.cdf(range(8), mean), atol=0.011)


def test_normal_waits_are_exact_inside_and_outside_their_table():
    cell_edges = np.arange(-9, 9, 1 / 16)
    z = np.concatenate([np.linspace(-9, 9, 20_001), cell_edges, np.nextafter(cell_edges, -10)])
    arrivals, waits = Arrivals(len(z), Dependence.GIVEN, 0, 0), np.empty((1, len(z)))
    arrivals.supply(z, np.empty(0))
    assert arrivals.fill_waits(waits, 0) == 1
    assert_allclose(waits[0], -stats.norm.logcdf(z), rtol=1e-14, atol=1e-15)
    assert waits.min() >= 0


@pytest.mark.parametrize("dof", [1, 2, 3, 4, 7, 30, 99, 2.5, 500])
def test_student_distribution_function(dof):
    x, waits = np.array([-5e3, -40, -3, -0.2, 0, 1.1, 6, 2e3]), np.empty((1, 8))
    arrivals = Arrivals(8, Dependence.GIVEN, 0, dof)
    arrivals.supply(x, np.ones(1))
    assert arrivals.fill_waits(waits, 0) == 1
    assert_allclose(np.exp(-waits[0]), stats.t.cdf(x, dof), rtol=1e-9, atol=1e-14)


@pytest.mark.parametrize("rho", [-1 / 3, -0.2, 0, 0.5, 300])
def test_clayton_distribution_function(rho):
    u, corner = Copula("clayton", rho).sample(40_000, 4, seed=0), np.array([0.5, 0.8, 0.7, 0.6])
    expected = ((corner**-rho).sum() - 3) ** (-1 / rho) if rho else corner.prod()
    assert (u <= corner).all(axis=1).mean() == pytest.approx(expected, abs=0.008)
    assert min(stats.kstest(column, "uniform").pvalue for column in u.T) > 0.001


@pytest.mark.parametrize("copula", [None, COPULAS[0], COPULAS[5], COPULAS[7]], ids=repr)
def test_intensity_200_is_poisson(copula):
    y = simulate_pnar(FOUR, [200, 0, 0], 3000, copula=copula, seed=1).to_numpy()
    assert y.mean() == pytest.approx(200, abs=1) and y.var() == pytest.approx(200, abs=18)


@pytest.mark.parametrize(
    ("options", "intensity"),
    [
        ({}, lambda linear, x: linear),
        ({"link": "log"}, lambda linear, x: np.exp(linear)),
        (
            {"nonlinear": InterceptDrift(0.7, delay=2)},
            lambda linear, x: linear - 0.5 + 0.5 / (1 + x[:, 2]) ** 0.7,
        ),
        (
            {"nonlinear": SmoothTransition(0.3, [0.2, 0.1], delay=2)},
            lambda linear, x: linear + np.exp(-0.3 * x[:, 2] ** 2) * (x[:, 1:3] @ [0.2, 0.1]),
        ),
        (
            {"nonlinear": Threshold(1, [0.3, 0.1, -0.1, 0.2, 0.05])},
            lambda linear, x: (
                linear + (x[:, 1] < 1.0001) * (x[:, :5] @ [0.3, 0.1, -0.1, 0.2, 0.05])
            ),
        ),
    ],
)
def test_each_model_follows_its_formula(options, intensity):
    params, z = [0.5, 0.2, 0.1, 0.25, 0.15, 0.3], np.linspace(0, 1, 12)[:, None]
    y, means = simulate_pnar(NET, params, covariates=z, return_intensity=True, seed=0, **options)
    x, counts, _ = twins.design(y.to_numpy(), NET, 2, options.get("link"), z)
    expected = intensity(x @ params, x)
    assert_allclose(means[2:].to_numpy().ravel(), expected, rtol=1e-12)
    assert np.mean((counts - expected) ** 2 / expected) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("link", ["identity", "log"])
def test_a_refit_recovers_the_parameters(link):
    y = simulate_pnar(NET, [0.5, 0.3, 0.4], 2000, link=link, copula=COPULAS[-1], seed=0)
    fit = pnar(y, NET, link=link)
    assert (np.abs(fit.params - [0.5, 0.3, 0.4]) < 3.5 * fit.bse).all() and fit.bse.max() < 0.05
    shuffled = simulate_pnar(NET, fit.params[::-1], 30, link=link, seed=4)
    assert_array_equal(fit.simulate(30, seed=4), shuffled)


def test_a_labelled_matrix_is_matched_and_may_be_singular():
    matrix = np.eye(4)
    matrix[0, 1] = matrix[1, 0] = 1
    copula = Copula("gaussian", pd.DataFrame(matrix, list("dacb"), list("dacb")).sort_index())
    copula = pickle.loads(pickle.dumps(copula))
    y = simulate_pnar(FOUR.relabel(list("abcd")), [3, 0, 0], copula=copula, seed=0)
    assert y["a"].equals(y["d"]) and not y["a"].equals(y["b"])


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs interval timers")
def test_ctrl_c_stops_a_long_draw():
    previous = signal.signal(signal.SIGVTALRM, signal.default_int_handler)
    net, started = Network.random_bernoulli(2000, 0.001, seed=0), time.thread_time()
    signal.setitimer(signal.ITIMER_VIRTUAL, 0.1)
    try:
        with pytest.raises(KeyboardInterrupt):
            simulate_pnar(net, [9e5, 0, 0], copula=COPULAS[0])
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, previous)
    assert time.thread_time() - started < 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"params": [1, 0.2]}, "p network lags"),
        ({"params": [1, -0.2, 0.1]}, "non-negative"),
        ({"params": [1, 2, 2]}, "explosive"),
        ({"params": [1, 2, 2], "link": "log"}, "explosive"),
        ({"params": {"beta0": 1, "beta11": 0.1, "own": 0.1}}, "'own'"),
        ({"n_times": 10**12}, "limit"),
        ({"nonlinear": InterceptDrift(1, delay=2)}, "delay is 2, above"),
        ({"nonlinear": InterceptDrift(-1)}, "gamma must be"),
        ({"nonlinear": InterceptDrift(1), "link": "log"}, "identity"),
        ({"nonlinear": Threshold(1, [0.1])}, "3 value"),
        ({"nonlinear": SmoothTransition(1, [-0.5])}, "negative"),
        ({"nonlinear": "threshold"}, "must be an"),
        ({"copula": "gaussian"}, "must be like"),
        ({"copula": Copula("clayton", -0.5)}, "at least -0.0909"),
        ({"copula": Copula("gaussian", MATRIX)}, "4 rows"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(st.InputError, match=message):
        simulate_pnar(NET, **{"params": [1, 0.2, 0.2]} | options)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (("gaussian", 1.5), {}, "between -1 and 1"),
        (("gaussian", 0.5), {"dof": 3}, "t copula"),
        (("t", 0.5), {"dof": 0}, "at least 0.1"),
        (("clayton", MATRIX), {}, "one parameter"),
        (("gaussian", 2 * MATRIX), {}, "ones on its diagonal"),
        (("gaussian", 2 * MATRIX - np.eye(4)), {}, "eigenvalue"),
    ],
)
def test_bad_copulas(arguments, options, message):
    with pytest.raises(st.InputError, match=message):
        Copula(*arguments, **options)

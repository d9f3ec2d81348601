"""What docs/usage.md promises of every method."""

import os
import pickle
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import matplotlib.pyplot as plt
import numpy as np
import pytest

from statera._core import results
from tests.analyses import ANALYSES

each_method = pytest.mark.parametrize("analysis", ANALYSES, ids=lambda analysis: analysis.__name__)


@each_method
def test_results_share_one_interface(analysis):
    fit, ax = analysis()[0], plt.subplots()[1]
    assert fit.plot(ax=ax) is ax and ax.has_data() and fit.seconds > 0
    assert repr(fit) == repr(fit.summary()) and "<table" in fit._repr_html_()
    assert repr(pickle.loads(pickle.dumps(fit))) == repr(fit)
    if isinstance(fit, results.RegressionResult):
        assert list(fit.conf_int()) == ["lower", "upper"] and fit.converged
        assert fit.params.index.equals(fit.bse.index) and fit.pvalues.between(0, 1).all()
        assert np.isfinite([fit.llf, fit.aic, fit.bic, fit.nobs]).all()


@each_method
def test_fits_in_several_threads_give_the_same_numbers(analysis):
    with ThreadPoolExecutor(3) as pool:
        running = [pool.submit(analysis) for _ in range(3)]
    expected = analysis()[1]
    for each in running:
        np.testing.assert_array_equal(each.result()[1], expected)


# Each of these runs far longer than the test waits.
LONG_JOBS = {
    "quadrature": "tail('y ~ (x + I(x^2) | group)', draw(2, 10**5), threshold=1, nAGQ=35)",
    "thresholds": "tail('y ~ x + (1 | group)', draw(60, 10**4), candidates=(10, 10**4))",
    "crossed": "st.lmer('y ~ (1|a) + (1|b)', dict(zip('yab', draws)), solver='exact')",
    "iterative": "st.lmer('y ~ (1|a) + (1|b)', dict(zip('yab', draws))).bootstrap(10**4)",
    "changepoints": "st.changepoints(rng.normal(size=(20000, 9)), grid, penalty='mdl')",
    "matern": "st.changepoints(rng.normal(size=(5000, 25)), points, 'matern', penalty='mdl')",
    "permutations": "st.count_acf(rng.geometric(0.1, (999, 30)), n_boot=10**6, unobserved=[5])",
    "pnar": "st.pnar(rng.poisson(3, (300, 300)), net).test_threshold(n_boot=10**6)",
    "copula": "simulate_pnar(net, [9e4, 0, 0], 10**4, copula=Copula('t', 0.5, dof=3))",
}
_CHILD = """
import signal, sys, numpy as np, statera as st
from statera.network import Copula, simulate_pnar
signal.signal(signal.SIGINT, signal.default_int_handler)
tail, draw = st.tail_regression, lambda *size: st.tail.simulate_tail(*size, seed=1)
rng, net = np.random.default_rng(0), st.Network.random_bernoulli(300, 0.03, seed=1)
grid, points = st.changepoint.grid_coords(3), rng.random((25, 2))
draws = rng.integers(5000, size=(3, 10**5))
print(flush=True)
try:
    {}
except KeyboardInterrupt:
    sys.exit(7)
"""


@pytest.mark.skipif(os.name != "posix", reason="sends SIGINT")
@pytest.mark.parametrize("job", LONG_JOBS)
def test_ctrl_c_stops_a_long_job(job):
    with subprocess.Popen(
        [sys.executable, "-c", _CHILD.format(LONG_JOBS[job])], stdout=subprocess.PIPE
    ) as child:
        try:
            child.stdout.readline()
            time.sleep(2)
            child.send_signal(signal.SIGINT)
            assert child.wait(timeout=60) == 7
        finally:
            child.kill()

"""One small seeded analysis per method, for the tests of what all methods promise."""

import numpy as np

import statera as st
from tests.mixed.twins import grouped


def tail():
    fit = st.tail_regression("y ~ x + (1 | group)", st.tail.simulate_tail(70, 40, seed=1))
    return fit, fit.cross_validate(2, seed=1).discrepancy


def glmer():
    fit = st.glmer("y ~ x + (1 | g) + (1 | h)", grouped(n=120), "poisson")
    return fit, np.append(fit.bootstrap(20, seed=1), fit.conf_int(method="profile"))


def changepoints():
    coords = st.changepoint.grid_coords(4)
    regimes = [{"phi": phi, "rho": 0.6} for phi in (-0.5, 0.3)]
    y = st.changepoint.simulate_field([30, 30], coords, regimes, seed=1)
    fit = st.changepoints(y, coords)
    walked = fit.conf_int(method="walk", seed=1, n_sim=2000)
    return fit, np.append([fit.pvalue, *fit.segments["cl"]], walked)


def point_acf():
    fit = st.point_acf(
        st.pointprocess.simulate_cox(40, ar=0.4, seed=1).points, bins=3, method="permutation"
    )
    return fit, fit.bounds


def _counts():
    net = st.Network.random_bernoulli(12, 0.4, seed=1)
    return st.network.simulate_pnar(net, [0.5, 0.3, 0.3], 60, seed=1), net


def gnar():
    counts, net = _counts()
    fit = st.gnar(counts - 1, net, stages=[1, 1], intercept="node")
    return fit, fit.forecast_interval(3).upper


def pnar():
    fit = st.pnar(*_counts())
    return fit, np.append(
        fit.test_threshold(n_boot=600, seed=1).replicates, fit.forecast_interval(3, seed=1).upper
    )


ANALYSES = [tail, glmer, changepoints, point_acf, gnar, pnar]

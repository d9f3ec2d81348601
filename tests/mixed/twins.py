"""Simulated data, and plain dense versions of the likelihoods built on scipy.stats."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

from statera.mixed.building import build_model, specify
from statera.mixed.families.family import Family

MEANS = {
    "logit": stats.logistic.cdf,
    "probit": stats.norm.cdf,
    "cloglog": stats.gumbel_l.cdf,
    "log": np.exp,
    "inverse": lambda eta: 1 / eta,
    "identity": lambda eta: eta,
}


# For tests that fit `grouped` data without its random slope.
omits_slope = pytest.mark.filterwarnings("ignore:A slope varies between groups")


def grouped(family="poisson", link=None, n=240, groups=12, seed=0, sd=0.5):
    """Columns y, x, f, g, h, size, w; a binomial y is a share of `size`."""
    rng = np.random.default_rng(seed)
    g, h, x = np.arange(n) % groups, rng.integers(5, size=n), rng.normal(size=n)
    eta = 0.3 * x + rng.normal(0, sd, groups)[g] + rng.normal(0, sd / 2, groups)[g] * x
    eta += rng.normal(0, sd / 2, 5)[h]
    link = link or {"binomial": "logit", "gamma": "inverse", "gaussian": "identity"}.get(
        family, "log"
    )
    if Family(family, link).is_bounded:
        eta = 0.15 * eta + (1.5 if family == "gamma" else -1.5)
    mu, size = MEANS[link](eta + (family != "binomial")), rng.integers(5, 15, n)
    y = {
        "binomial": lambda: rng.binomial(size, mu) / size,
        "poisson": lambda: rng.poisson(mu),
        "negative_binomial": lambda: rng.poisson(rng.gamma(3, mu / 3)),
        "gamma": lambda: rng.gamma(40, mu / 40),
        "gaussian": lambda: rng.normal(mu, 0.5),
    }[family]()
    f = rng.choice(["a", "B", "c"], n)
    return pd.DataFrame({"y": y, "x": x, "f": f, "g": g, "h": h, "size": size, "w": size / 10})


def make_problem(formula, data, family, link=None, weights=None):
    model = build_model(specify(formula, data, family, 1, link, weights, None, None))[0]
    return model.problem()


def log_density(response, eta, scale):
    y, w, family = response.y, response.weights, response.family
    mu = MEANS[family.link](eta)
    if family.name == "binomial":
        return stats.binom.logpmf(np.rint(y * w), w, mu)
    if family.name == "poisson":
        return w * stats.poisson.logpmf(y, mu)
    if family.name == "negative_binomial":
        return w * stats.nbinom.logpmf(y, 1 / scale, 1 / (1 + scale * mu))
    if family.name == "gaussian":
        return stats.norm.logpdf(y, mu, (scale * w) ** -0.5)
    return w * stats.gamma.logpdf(y, scale, scale=mu / scale)


def dense_a(groupings, loadings):
    blocks = [
        (np.eye(len(g.levels))[g.codes][:, :, None] * (g.z @ loading)[:, None, :]).reshape(
            len(g.z), -1
        )
        for g, loading in zip(groupings, loadings, strict=True)
    ]
    return np.hstack(blocks)


def laplace(problem, point):
    """With numerical derivatives; binomial weights are the expected ones, as in lme4."""
    a, fixed = dense_a(problem.groupings, problem.loadings(point)), problem.fixed_predictor(point)
    response, scale, step = problem.response, problem.scale(point)[0], 1e-4

    def rows(u, shift=0.0):
        return log_density(response, fixed + a @ u + shift, scale)

    def slope(u):
        return a.T @ (rows(u, step) - rows(u, -step)) / (2 * step) - u

    rough = optimize.minimize(
        lambda u: u @ u / 2 - rows(u).sum(), np.zeros(a.shape[1]), jac=lambda u: -slope(u)
    )
    u = optimize.root(slope, rough.x, tol=1e-12).x
    weight = (2 * rows(u) - rows(u, 10 * step) - rows(u, -10 * step)) / (10 * step) ** 2
    if response.family.name == "binomial":
        below, mu, above = (
            MEANS[response.family.link](fixed + a @ u + d) for d in (-step, 0, step)
        )
        weight = response.weights * ((above - below) / (2 * step)) ** 2 / (mu * (1 - mu))
    return rows(u).sum() - u @ u / 2 - np.linalg.slogdet(np.eye(len(u)) + a.T * weight @ a)[1] / 2


def on_a_grid(problem, point, count, reach=6.0):
    """The integral itself, by the trapezoid rule on a fixed grid."""
    g, fixed = problem.groupings[0], problem.fixed_predictor(point)
    line, q = np.linspace(-reach, reach, count), len(g.columns)
    grid = np.array(np.meshgrid(*[line] * q)).reshape(q, -1).T
    prior = stats.norm.logpdf(grid).sum(axis=1) + q * np.log(line[1] - line[0])
    total = 0.0
    for level in range(len(g.levels)):
        rows = np.flatnonzero(g.codes == level)
        eta = fixed[rows] + grid @ (g.z[rows] @ problem.loadings(point)[0]).T
        values = log_density(problem.response.take(rows), eta, problem.scale(point)[0])
        total += np.logaddexp.reduce(values.sum(axis=1) + prior)
    return total


def numerical_gradient(function, point, step=1e-5):
    return np.array(
        [
            (function(point + d) - function(point - d)) / (2 * step)
            for d in step * np.eye(len(point))
        ]
    )

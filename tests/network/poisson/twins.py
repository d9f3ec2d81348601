"""PNAR's formulas written out plainly, and data for the tests."""

import numpy as np
from scipy import optimize, stats

from statera.network import Network
from statera.network.poisson import Copula, simulate_pnar


def example(seed=0, n=12, n_times=80, params=(0.6, 0.2, 0.15, 0.2, 0.15), link="identity"):
    """Counts on a directed, weighted network in which nothing influences node 0."""
    rng = np.random.default_rng(seed)
    weights = rng.integers(1, 4, (n, n)) * (rng.random((n, n)) < 4 / n) * (1 - np.eye(n))
    weights[0], weights[1, 2] = 0, 1
    net, copula = Network.from_weights(weights), Copula("gaussian", 0.3)
    y = simulate_pnar(net, params, n_times, link=link, copula=copula, burn_in=10, seed=rng)
    return np.array(y, dtype=float), net


def design(y, net, p, link="identity", z=None):
    """Regressors, responses and times of the complete observations."""
    w, own = net.weights().toarray(), np.log1p(y) if link == "log" else y
    means = np.zeros(y.shape)
    for t, i in np.ndindex(y.shape):
        seen = (w[i] > 0) & ~np.isnan(y[t])
        if w[i].any():
            means[t, i] = np.average(own[t, seen], weights=w[i, seen]) if seen.any() else np.nan
    z = np.empty((y.shape[1], 0)) if z is None else z
    rows = np.array(
        [
            [t - p, y[t, i], 1, *means[t - p : t, i][::-1], *own[t - p : t, i][::-1], *z[i]]
            for t in range(p, len(y))
            for i in range(y.shape[1])
        ]
    )
    rows = rows[~np.isnan(rows).any(axis=1)]
    return rows[:, 2:], rows[:, 1], rows[:, 0].astype(int)


def likelihood(params, x, y, times, link="identity"):
    """The quasi-likelihood, the scores by time, and minus the Hessian."""
    mean = np.exp(x @ params) if link == "log" else x @ params
    slope, curvature = (y - mean, mean) if link == "log" else (y / mean - 1, y / mean**2)
    scores = np.array([slope[times == t] @ x[times == t] for t in range(times.max() + 1)])
    return (y * np.log(mean) - mean).sum(), scores, x.T @ (x * curvature[:, None])


def full_means(params, effects, y, net, link, exposure, exog):
    """Two lags, one exog, two stages, a season of 12 in every part, and node effects."""
    own = np.log((1 + y) / exposure * stats.gmean(exposure[0])) if link == "log" else y / exposure
    decay, angle = params[6], 2 * np.pi * np.arange(2, len(y))[:, None] / 12
    x = own @ ((net.weights() + decay * net.weights(2)) / (1 + decay)).toarray().T
    seasons = [params[j] * np.sin(angle) + params[j + 1] * np.cos(angle) for j in (7, 9, 11)]
    base, level = params[0] + params[5] * exog[2:], seasons[0] + effects
    lags = np.exp(seasons[1]) * (params[1] * x[1:-1] + params[2] * x[:-2])
    lags += np.exp(seasons[2]) * (params[3] * own[1:-1] + params[4] * own[:-2])
    return exposure[2:] * (
        np.exp(base + level + lags) if link == "log" else base * np.exp(level) + lags
    )


def maximise(value_and_gradient, start, budgeted, non_negative):
    """SLSQP on the positive and negative parts, in which the budget is linear."""
    m = len(start)
    parts = np.eye(m) if non_negative.all() else np.hstack([np.eye(m), -np.eye(m)])
    cost = np.abs(parts[budgeted]).sum(axis=0)

    def loss(z):
        value, gradient = value_and_gradient(parts @ z)
        return -value, -gradient @ parts

    found = optimize.minimize(
        loss,
        np.maximum(start @ parts, 0),
        jac=True,
        method="SLSQP",
        bounds=[(1e-12, None)] * parts.shape[1],
        constraints={"type": "ineq", "fun": lambda z: 1 - cost @ z, "jac": lambda z: -cost},
        options={"ftol": 1e-14, "maxiter": 500},
    )
    best = parts @ found.x
    best[budgeted] /= max(1, np.abs(best[budgeted]).sum())
    return best


def score_statistics(params, x, y, times, added, multipliers=None, extra=0.0):
    """LM for the regressors `added`, followed by one replicate per column of multipliers."""
    m = len(params)
    null = np.append(params, np.zeros(added.shape[1]))
    _, scores, information = likelihood(null, np.hstack([x, added]), y, times)
    information[0, m] += extra
    v = scores[:, m:] - scores[:, :m] @ np.linalg.solve(information[:m, :m], information[:m, m:])
    z = np.ones((len(v), 1))
    z = z if multipliers is None else np.hstack([z, multipliers])
    inverse = np.linalg.pinv(v.T @ v, rcond=1e-12)
    return np.array([total @ inverse @ total for total in z.T @ v])


def copula_rows(copula, rows, n, rng):
    """Uniforms by the textbook constructions."""
    if copula.family == "clayton":
        frailty = rng.gamma(1 / copula.rho, size=(rows, 1))
        return (1 + rng.exponential(size=(rows, n)) / frailty) ** (-1 / copula.rho)
    apart = np.abs(np.subtract.outer(np.arange(n), np.arange(n)))
    matrix = copula.rho
    if np.ndim(matrix) == 0:
        matrix = copula.rho ** (apart if copula.structure == "toeplitz" else np.sign(apart))
    z = rng.multivariate_normal(np.zeros(n), matrix, rows)
    if copula.family == "gaussian":
        return stats.norm.cdf(z)
    return stats.t.cdf(z * np.sqrt(copula.dof / rng.chisquare(copula.dof, (rows, 1))), copula.dof)


def copula_counts(copula, means, rows, rng, rounds=25):
    """Arrivals by time `means`, with a full row of waiting times in every round."""
    waits = -np.log(copula_rows(copula, rows * rounds, len(means), rng))
    return (waits.reshape(rounds, rows, -1).cumsum(axis=0) <= means).sum(axis=0)

"""Slow, literal versions of the kernels, written from the paper's formulas."""

from functools import cache
from itertools import combinations

import numpy as np
from pyproj import Geod
from scipy import special
from statsmodels.tsa.arima_process import arma_acovf


def distance_matrix(coords, metric="euclidean"):
    a, b = np.broadcast_arrays(coords[:, None], coords[None])
    if metric == "geodesic":
        return Geod(ellps="WGS84").inv(a[..., 0], a[..., 1], b[..., 0], b[..., 1])[2] / 1000
    return np.sqrt(((a - b) ** 2).sum(axis=-1))


def neighbourhoods(distances, max_distance, most=None):
    ranked = [np.argsort(row, kind="stable")[1:] for row in distances]
    return [[j for j in r if distances[s, j] <= max_distance][:most] for s, r in enumerate(ranked)]


def matern(x, nu):
    return 1.0 if x == 0 else 2 ** (1 - nu) / special.gamma(nu) * x**nu * special.kv(nu, x)


@cache
def autocovariance(lag, *phi):
    return arma_acovf(np.append(1, np.negative(phi)), [1], lag + 1)[lag]


def covariance(p, h, u):
    """Equation 22 or 23, whichever the parameters belong to."""
    nu = p.get("nu", 0.5)
    if "a" in p:
        first, second = p["a"] ** 2 * u**2 + 1, p["a"] ** 2 * u**2 + p["c"]
        scale = p["sigma2"] * p["c"] / (first**nu * second)
        return scale * matern(p["b"] * np.sqrt(first / second) * h, nu)
    in_time = p["sigma2"] * autocovariance(u, *(p[n] for n in sorted(p) if n.startswith("phi")))
    return in_time * matern(np.sqrt(2 * nu) * h / p.get("rho", 1), nu)


def composite_loglik(x, p, distances, near, k, same_time_weight=0.5):
    """Equation 5 for residuals x, and how often each value was used."""
    n_times, n_sites = x.shape
    variance = covariance(p, 0, 0) / (1 - p.get("nugget", 0))
    uses, total = np.zeros(x.shape), 0.0

    def marginal(values):
        return -(np.log(2 * np.pi * variance) + values**2 / variance) / 2

    for s in range(n_sites):
        for lag in range(k + 1):
            weight = 1 if lag else same_time_weight
            for other in near[s] + [s] * (lag > 0):
                c = covariance(p, distances[s, other], lag)
                a, b, det = x[: n_times - lag, s], x[lag:, other], variance**2 - c**2
                form = (variance * (a**2 + b**2) - 2 * c * a * b) / det
                joint = -np.log(2 * np.pi) - np.log(det) / 2 - form / 2
                terms = np.where(
                    np.isnan(a), marginal(b), np.where(np.isnan(b), marginal(a), joint)
                )
                total += weight * np.nansum(terms)
                uses[: n_times - lag, s] += weight
                uses[lag:, other] += weight
        chosen_by = sum(s in each for each in near)
        for i in range(k):
            for row, partners in ((i, chosen_by), (n_times - 1 - i, len(near[s]))):
                total += (k - i) * (1 + partners) * np.nansum(marginal(x[row, s]))
                uses[row, s] += (k - i) * (1 + partners)
    return total, uses


def parameters(row):
    """A row of `segments` as a dict of the parameters that its model has."""
    return dict(row.drop(["start", "end", "model", "cl", "range"], errors="ignore").dropna())


def segmentations(n_times, min_length):
    """Every admissible tuple of positions."""
    for changes in range(n_times // min_length):
        for cuts in combinations(range(min_length, n_times - min_length + 1), changes):
            if np.all(np.diff(cuts) >= min_length):
                yield cuts


def best_gain(values, design, changes, min_length):
    """The most that regressions on the segments between so many changes explain."""

    def explained(start, end):
        x, y = design[start:end], values[start:end]
        return y @ x @ np.linalg.lstsq(x, y, rcond=None)[0]

    options = (c for c in segmentations(len(values), min_length) if len(c) == changes)
    return max(sum(map(explained, (0, *c), (*c, len(values)))) for c in options)

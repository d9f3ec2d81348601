"""Draws of stationary Gaussian fields, in memory of order S x S and never ST x ST."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from statera._core.errors import InputError, warn
from statera._core.memory import require_memory
from statera._core.types import FloatArray
from statera._inputs.neighbours import distances
from statera._kernels.changepoint_fit import matern_in_place
from statera.changepoint.geometry import tie_ranks
from statera.changepoint.likelihood.covariances import covariance_of
from statera.changepoint.models import Candidate

_MOST_PADDING = 8  # times the record's length; beyond that a warning gives the error that is left


def _root(matrix: FloatArray) -> tuple[FloatArray, float]:
    """R with R R' = matrix, and the total of any negative eigenvalues that had to be dropped."""
    try:
        return np.asarray(np.linalg.cholesky(matrix), float), 0.0
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(matrix)
        return vectors * np.sqrt(np.maximum(values, 0)), -float(values[values < 0].sum())


class Field:
    """A candidate's zero-mean field at given sites, with every covariance parameter given."""

    def __init__(
        self, candidate: Candidate, params: Mapping[str, float], coords: FloatArray, metric: str
    ) -> None:
        self.candidate = candidate
        self.params = dict(params)
        self.n_sites = len(coords)
        require_memory(100.0 * self.n_sites**2, "Simulating so many sites", "Use fewer.")
        first, second = np.triu_indices(self.n_sites, 1)
        apart = np.full(len(first), 1e100)
        if candidate.spatial:
            apart = distances(coords, first, second, metric)
        distinct, rank = tie_ranks(apart, 1e-12)
        self.distance = np.append(0.0, distinct)
        self.rank = np.zeros((self.n_sites, self.n_sites), dtype=np.int64)
        self.rank[first, second] = self.rank[second, first] = rank + 1
        nugget = params["nugget"] if candidate.nugget else 0.0
        self.variance = params["sigma2"]  # of the field without its nugget
        if candidate.covariance != "cressie-huang":
            rho, total = correlations_at(candidate, params, self.distance, 9)
            rho = rho / (1 - nugget)
            self.variance = total * (1 - nugget)
            self.autocorrelation = np.append(1.0, rho[1:, 0])
            rho[0, 0] = 1
            self.spatial_root = _root(rho[0][self.rank])[0]
        self.noise = np.sqrt(self.variance * nugget / (1 - nugget))

    def draw(self, n_times: int, count: int, rng: np.random.Generator) -> FloatArray:
        """`count` independent records: count x times x sites."""
        require_memory(100.0 * count * n_times * self.n_sites, "The simulation", "Ask for less.")
        separable = self.candidate.covariance != "cressie-huang"
        values = (self._autoregression if separable else self._by_frequency)(n_times, count, rng)
        return values + self.noise * rng.standard_normal(values.shape) if self.noise else values

    def _autoregression(self, n_times: int, count: int, rng: np.random.Generator) -> FloatArray:
        phi = [self.params[name] for name in self.candidate.ar_names]
        order = min(len(phi), n_times)
        noise = rng.standard_normal((n_times * count, self.n_sites)) @ self.spatial_root.T
        values = noise.reshape(n_times, -1)
        lags = np.abs(np.arange(order)[:, None] - np.arange(order))
        values[:order] = _root(self.variance * self.autocorrelation[lags])[0] @ values[:order]
        values[order:] *= np.sqrt(self.params["sigma2"])
        for t in range(order, n_times):
            for lag, coefficient in enumerate(phi, 1):
                values[t] += coefficient * values[t - lag]
        return values.reshape(n_times, count, -1).transpose(1, 0, 2)

    def _cressie_huang(self, lags: FloatArray) -> FloatArray:
        """Equation 23 by (lag, distance), over sigma2."""
        a, b, c, nu = (self.params[name] for name in ("a", "b", "c", "nu"))
        first = (a * lags) ** 2 + 1
        second = (a * lags) ** 2 + c
        out = b * np.sqrt(first / second)[:, None] * self.distance
        for row in out:
            matern_in_place(row, nu)
        return out * (c / (first**nu * second))[:, None]

    def _by_frequency(self, n_times: int, count: int, rng: np.random.Generator) -> FloatArray:
        """Circulant embedding in time: frequencies are independent, each with an S x S matrix."""
        a, c, nu = (self.params[name] for name in ("a", "c", "nu"))
        half = max(n_times, 8)
        while half < _MOST_PADDING * max(n_times, 64):
            if c / ((a * half) ** 2 + 1) ** nu / ((a * half) ** 2 + c) < 1e-4:
                break
            half *= 2
        require_memory(
            32.0 * half * (len(self.distance) + count * self.n_sites),
            "Simulating the Cressie-Huang model",
            "Use fewer sites or times.",
        )
        from scipy.fft import dct

        spectrum = dct(self._cressie_huang(np.arange(half + 1.0)), type=1, axis=0, overwrite_x=True)
        waves = np.empty((half + 1, count, self.n_sites), dtype=complex)
        dropped = 0.0
        for frequency, by_distance in enumerate(spectrum):
            root, lost = _root(by_distance[self.rank])
            real, imaginary = rng.standard_normal((2, count, self.n_sites)) @ root.T
            inner = 0 < frequency < half
            waves[frequency] = (real + 1j * imaginary) / np.sqrt(2) if inner else real
            dropped += lost / (half * self.n_sites)
        if dropped > 0.01:
            warn(f"The field's memory is too long: its variance is {dropped:.0%} too high.")
        values = np.fft.irfft(waves, axis=0, norm="ortho")[:n_times]
        return np.sqrt(self.params["sigma2"]) * values.transpose(1, 0, 2)


def correlations_at(
    candidate: Candidate, params: Mapping[str, float], distance: FloatArray, n_lags: int
) -> tuple[FloatArray, float]:
    """Correlations by (lag, distance), and the variance of a value. `distance` starts with 0."""
    covariance = covariance_of(replace(candidate, fixed=dict(params)), 1.0)
    found = covariance.correlations(covariance.held, distance, n_lags)
    if np.isnan(found.rho).any():
        raise InputError(
            f"{dict(params)} is not a stationary model: correlations must stay below 1 in size."
        )
    return found.rho, params["sigma2"] / found.share

"""How persistent the noise of a series is, judged with its steps left free.

The noise is taken to have one of a grid of spectra. The cosine transform makes stationary noise
nearly uncorrelated, so the likelihood of each spectrum is a weighted sum of squares (Whittle 1953).
Neighbouring frequencies are pooled in bands, which makes that sum short for any length of record.
"""

from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from statera._core.types import FloatArray, IntArray

# The prior probability that the noise is not a first-order autoregression. Set in the false-alarm
# trials: less lets clustered volatility pass for changes, and more hides small changes.
_PRIOR_NOT_AR1 = 0.2
# Roots are spaced in atanh, where a step of 0.1 changes the long-run variance by a fifth.
_ROOT_STEP = 0.1
_EM_STEPS = 20  # more only sharpen the mixture among spectra that are nearly alike
ROUNDING = 1e-10  # the least variance of series that are in units of the sites' scales


class Spectra(NamedTuple):
    """Band b holds the frequencies edges[b]:edges[b + 1]. `power` is spectra x bands."""

    edges: IntArray
    power: FloatArray
    prior: FloatArray

    @property
    def counts(self) -> IntArray:
        return np.diff(self.edges)


@lru_cache(maxsize=16)
def spectra_for(n_rows: int) -> Spectra:
    """The grid of spectra, each of variance 1, from alternating noise to a random walk.

    It holds AR(1) noise; ARMA(1, 1) noise, which includes a slow part hidden in white noise, as in
    Romano and others (2022); and the squares of those spectra, which describe smooth curves.
    """
    cuts = [0, *np.geomspace(1, n_rows, 24), *np.linspace(0, n_rows, 13)]
    edges = np.unique(np.round(cuts).astype(np.int64))
    cosines = np.cos(np.pi * np.maximum(np.arange(n_rows), 1) / n_rows)

    def factor(root: float) -> FloatArray:
        return 1 + root**2 - 2 * root * cosines

    def in_bands(spectrum: FloatArray) -> FloatArray:
        return np.add.reduceat(spectrum, edges[:-1]) / np.diff(edges) / spectrum.mean()

    # The last root has a memory as long as the record.
    roots = np.tanh(_ROOT_STEP * np.arange(-15, np.log(2 * n_rows) / 2 / _ROOT_STEP))
    power = [in_bands(1 / factor(root)) for root in roots]
    # AR(1) noise has a uniform prior in atanh. The roots of the others are uniform in (-1, 1), so
    # that a faint part as slow as the record is rare: it could not be told from a change.
    others = []
    coarse = roots[roots > -0.6][2::3]
    for pole in coarse[coarse > 0]:
        for zero in coarse[coarse < pole]:
            spectrum = factor(zero) / factor(pole)
            power += [in_bands(spectrum), in_bands(spectrum**2)]
            others += [(1 - pole**2) * (1 - zero**2)] * 2
    prior = np.append(
        np.full(len(roots), (1 - _PRIOR_NOT_AR1) / len(roots)),
        _PRIOR_NOT_AR1 * np.divide(others, sum(others)),
    )
    return Spectra(edges, np.array(power), prior)


def cosine_transform(series: FloatArray) -> FloatArray:
    """The orthonormal transform along the last axis."""
    from scipy.fft import dct

    return np.asarray(dct(series, norm="ortho"))


def band_products(series: FloatArray, spectra: Spectra) -> FloatArray:
    """Bands x series x series: the cross-products of the series within each band."""
    waves = cosine_transform(series)
    return np.array([waves[:, a:b] @ waves[:, a:b].T for a, b in pairwise(spectra.edges)])


def restricted_fits(products: FloatArray, spectra: Spectra) -> tuple[FloatArray, FloatArray]:
    """Generalised least squares of the last series on the others, under every spectrum.

    Returns the restricted log-likelihood (Patterson and Thompson 1971), which allows for the slow
    variation that fitted steps take from the noise; and the variance that scales the spectrum.
    """
    n_rows = spectra.edges[-1]
    grams = np.tensordot(1 / spectra.power, products, 1)
    columns = np.arange(grams.shape[1])
    # Neither an exact fit nor a step that repeats a covariate may break the factorisation.
    grams[:, columns, columns] *= 1 + 1e-12
    grams[:, -1, -1] += ROUNDING * n_rows
    pivots = np.linalg.cholesky(grams)[:, columns, columns]
    dof = n_rows - len(columns) + 1
    loglik = -np.log(spectra.power) @ spectra.counts / 2 - dof * np.log(pivots[:, -1])
    return loglik - np.log(pivots[:, :-1]).sum(axis=1), pivots[:, -1] ** 2 / dof


def band_power(series: FloatArray, spectra: Spectra) -> FloatArray:
    """Series x bands: the sums of squares."""
    return np.add.reduceat(cosine_transform(series) ** 2, spectra.edges[:-1], axis=1)


def residual_fits(
    residuals: FloatArray, n_values: IntArray, basis: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Series x spectra: the log-likelihood, and the variance that scales the spectrum.

    `residuals` is series x rows, with 0 in gaps. A constant and the orthonormal columns of `basis`
    have been regressed out of it, which takes degrees of freedom from some bands.
    """
    spectra = spectra_for(residuals.shape[1])
    left = np.maximum(spectra.counts - band_power(basis.T, spectra).sum(axis=0), 0)
    left[0] = 0
    squares = band_power(residuals, spectra)[:, 1:] @ (1 / spectra.power[:, 1:]).T
    shares_seen = np.maximum(n_values, 1)[:, None] / residuals.shape[1]
    variance = np.maximum(squares / (shares_seen * left.sum()), ROUNDING)
    loglik = -(np.log(spectra.power) @ left + left.sum() * np.log(variance)) / 2
    return shares_seen * loglik, variance


def mixture_shares(likelihood: FloatArray, prior: FloatArray) -> FloatArray:
    """How common each spectrum is among many series: the maximum-likelihood mixture (Laird 1978).

    `likelihood` is series x spectra. The shares are found by EM, with the prior counting as one
    series more.
    """
    shares = prior
    for _ in range(_EM_STEPS):
        totals = shares * (1 / (likelihood @ shares) @ likelihood)
        shares = (totals + prior) / (len(likelihood) + 1)
    return shares

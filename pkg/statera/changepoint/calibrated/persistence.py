"""How persistent a series would be if nothing changed.

One short series cannot tell slow noise from a step. But the contrasts between its sites have much
the same memory, and no change of the whole network touches them. Their spectrum is the favourite
among many, which are weighed by their marginal likelihood with the steps left free. The cosine
transform makes every such likelihood a weighted sum of squares.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special

from statera._core.types import FloatArray, IntArray
from statera._kernels.changepoint_cusum import pooled_autoregression
from statera.changepoint.calibrated.evidence import centred

_MOST_ORDER = 8
_AR = (-0.8, -0.6, -0.45, -0.3, -0.15, 0.15, 0.3, 0.45, 0.6, 0.7, 0.8, 0.87, 0.92, 0.96, 0.995)
_SLOW_AR, _SLOW_SHARES = (0.6, 0.8, 0.9, 0.96), (0.2, 0.4, 0.6, 0.75, 0.9)
_THINNED_SHARES = (0.5, 0.75, 0.9, 0.96, 1.0)
_DILUTED_SHARES = (0.1, 0.3, 0.5)
_PLAIN_Z = 4.2  # from which the diluted spectra have most of the prior weight, and gain no more
_BESIDE_FIELD = (-0.4, -0.2, 0.2, 0.4, 0.6)


class Memory(NamedTuple):
    """`by_scale` is a z-score, negative if wide patterns are forgotten sooner than narrow ones."""

    ar: FloatArray
    by_scale: float


def _lag_one(values: FloatArray) -> tuple[float, FloatArray]:
    """The columns' pooled lag-one correlation, and what each row adds to its error."""
    products = np.einsum("ts,ts->t", values[1:], values[:-1])
    squares = np.convolve(np.einsum("ts,ts->t", values, values), [0.5, 0.5], "valid")
    total = max(squares.sum(), 1e-300)
    r = float(products.sum() / total)
    return r, (products - r * squares) / total


def _memory_by_scale(rest: FloatArray, seen: FloatArray, pairs: IntArray) -> float:
    """The sites' lag-one correlation less that of neighbours' differences, over its error."""
    first, second = pairs
    seen = np.broadcast_to(seen, rest.shape)
    apart = (rest[:, first] - rest[:, second]) * seen[:, first] * seen[:, second]
    apart /= np.maximum(np.linalg.norm(apart, axis=0), 1e-300)
    (wide, wide_errors), (narrow, narrow_errors) = _lag_one(rest), _lag_one(apart)
    errors = np.convolve(wide_errors - narrow_errors, [1, 1]) / np.sqrt(2)  # Bartlett's window
    return (wide - narrow) / max(float(np.linalg.norm(errors)), 1e-9)


def field_memory(units: FloatArray, seen: FloatArray, pairs: IntArray | None) -> Memory | None:
    """The autoregression of the units' departures from their mean; None if there are none.

    Units follow a change unequally, so each is regressed on that mean.
    """
    counts = seen.sum(axis=1, keepdims=True)
    mean = units.sum(axis=1, keepdims=True) / np.maximum(counts, 1)
    if seen.all():  # one column then serves every unit
        seen = seen[:, :1]
    seen = seen * (counts > 1)
    mean, rest = centred(mean * seen, seen), centred(units * seen, seen)
    squares = np.maximum(np.einsum("ts,ts->s", mean, mean), 1e-300)
    rest -= np.einsum("ts,ts->s", rest, mean) / squares * mean
    rows, squares = seen.sum(axis=0), np.einsum("ts,ts->s", rest, rest)
    copies = len(squares) / len(rows)
    if len(squares) < 3 or squares.sum() <= 1e-12 * np.vdot(units, units):
        return None
    rest *= np.sqrt(rows / copies / np.maximum(squares, 1e-12 * squares.max()))
    n_rows = len(rest)
    lags = range(min(_MOST_ORDER, n_rows // 8) + 1)
    acov = [
        np.vdot(rest[lag:], rest[: n_rows - lag])
        / np.maximum(np.vdot(seen[lag:], seen[: n_rows - lag]), 1)
        for lag in lags
    ]
    length = rows @ rows / rows.sum() / 2  # the slope takes about as much as the level does
    ar = pooled_autoregression(np.array(acov), length, copies * rows.sum() / 2)[0]
    return Memory(ar, 0.0 if pairs is None else _memory_by_scale(rest, seen, pairs))


def _first_order(phis: tuple[float, ...], n_rows: int) -> FloatArray:
    phi = np.array(phis)[:, None]
    return (1 - phi**2) / (1 + phi**2 - 2 * phi * np.cos(np.pi * np.arange(n_rows) / n_rows))


@lru_cache(maxsize=8)
def _generic_spectra(n_rows: int) -> tuple[FloatArray, FloatArray, FloatArray]:
    shares = np.array(_SLOW_SHARES)[:, None, None]
    slow = (shares * _first_order(_SLOW_AR, n_rows) + 1 - shares).reshape(-1, n_rows)
    return _first_order((0.0, *_AR), n_rows), slow, _first_order(_BESIDE_FIELD, n_rows)


def null_spectra(
    memory: Memory | None, n_rows: int, slow_prior: float
) -> tuple[FloatArray, FloatArray]:
    """Spectra by cosine frequency, white noise first, and their prior weights.

    `slow_prior` is the weight of white noise with a slow part, such as volatility leaves.
    """
    plain, slow, tilts = _generic_spectra(n_rows)
    if memory is None:
        groups = [(plain, 1.0), (slow, max(slow_prior, 0.1))]
    else:
        field = 1 / np.abs(np.fft.rfft(np.append(1, -memory.ar), 2 * n_rows)) ** 2
        acov, field = np.fft.irfft(field)[:6], field[:n_rows]
        groups = [(plain, 0.1), (slow, slow_prior), (field[None], 0.6), (field * tilts, 0.08)]
        if acov[1] > 0.1 * acov[0]:
            # Averaging over sites thins out their white noise, and leaves what they share.
            decay = np.clip(acov[2:].sum() / max(acov[1:-1].sum(), 1e-9), 0.0, 0.995)
            shares = np.array(_THINNED_SHARES)[:, None]
            groups.append((shares * _first_order((decay,), n_rows) + 1 - shares, 0.3))
            # Or it thins out each site's own wandering, as far as wide patterns are seen to.
            shares, z = np.array(_DILUTED_SHARES)[:, None], np.clip(-memory.by_scale, 0, _PLAIN_Z)
            groups.append((shares * field / acov[0] + 1 - shares, 0.05 * np.exp(z**2 / 4)))
    prior = np.concatenate([np.full(len(each), weight / len(each)) for each, weight in groups])
    return np.vstack([each for each, _ in groups]), prior


class Alternatives(NamedTuple):
    """Regressors that may explain a change, as alternatives x columns x frequencies."""

    columns: FloatArray
    log_prior: float


class NullModel(NamedTuple):
    """A mixture: component i has the spectrum `which[i]`, times squares[i] / chi-square(dof[i])."""

    spectra: FloatArray
    weights: FloatArray
    which: np.ndarray
    squares: FloatArray
    dof: FloatArray
    innovations: FloatArray

    def independent_rows(self) -> float:
        """How many independent rows would tell as much of the mean, at the posterior median."""
        worth = (self.spectra.sum(axis=1) / self.spectra[:, 0])[self.which]
        order = np.argsort(worth)
        return float(worth[order[np.searchsorted(self.weights[order].cumsum(), 0.5)]])


def first_order_null(values: FloatArray, r: float) -> NullModel:
    """AR(1) noise alone, for a series whose lag-one autocorrelation is `r`."""
    innovations, dof = values - r * np.append(0, values[:-1]), np.array([len(values) - 2.0])
    innovations /= np.sqrt(np.mean(innovations**2))
    spectrum, squares = _first_order((r,), len(values)), np.array([values @ values])
    return NullModel(spectrum, np.ones(1), np.zeros(1, np.int64), squares, dof, innovations)


def _regress(columns: FloatArray, precisions: FloatArray) -> tuple[FloatArray, ...]:
    """The last column on the others: log |X'WX|, the squares left and the rank, by alternative and
    spectrum.
    """
    count, size, n_rows = columns.shape
    if size < 6:
        pairs = np.einsum("aif,ajf->ijaf", columns, columns).reshape(-1, n_rows)
        grams = (pairs @ precisions.T).reshape(size, size, count, -1)
    else:
        each = [(columns * row) @ columns.transpose(0, 2, 1) for row in precisions]
        grams = np.array(each).transpose(2, 3, 1, 0)
    whole = grams[np.arange(size), np.arange(size)]
    log_det, rank = np.zeros(whole.shape[1:]), np.zeros((count, 1))
    for j in range(size - 1):
        new = grams[0, 0, :, :1] > 1e-9 * whole[j, :, :1]
        pivot = np.where(new, np.maximum(grams[0, 0], 1e-14 * whole[j]), 1.0)
        log_det, rank = log_det + np.log(pivot), rank + new
        grams = grams[1:, 1:] - grams[1:, :1] * (grams[0, 1:] * (new / pivot))
    return log_det, np.maximum(grams[0, 0], 1e-13 * whole[-1]), rank


def fit_null(
    series: FloatArray,
    design: FloatArray,
    groups: list[Alternatives],
    spectra: FloatArray,
    prior: FloatArray,
) -> NullModel:
    """The posterior of the noise. `series` and the rows of `design` are cosine transforms.

    Each alternative's coefficients have a wide prior, on the scale of the whole series.
    """
    from scipy.fft import idct

    n_rows, precisions = len(series), 1 / spectra
    base = np.log(prior) - np.log(spectra).sum(axis=1) / 2
    shared, parts, top = np.vstack([design, series]), [], (-np.inf, design, 0)
    for added, log_prior in groups:
        columns = np.concatenate([added, np.broadcast_to(shared, (len(added), *shared.shape))], 1)
        log_det, squares, rank = _regress(columns, precisions)
        dof, extra = np.maximum(n_rows - rank, 1), np.maximum(rank - len(design), 1)
        score = base - (log_det - log_det[:, :1] + dof * np.log(np.pi * squares)) / 2
        score += special.gammaln(dof / 2) - extra / 2 * np.log(
            2 * np.pi * (series @ series) / extra
        )
        score += log_prior - np.log(len(added))
        a, k = np.unravel_index(score.argmax(), score.shape)
        top = max(top, (score[a, k], columns[a, :-1], int(k)), key=lambda each: each[0])
        parts.append(np.array([score, squares, dof + 0 * score]).reshape(3, -1))
    score, squares, dof = np.hstack(parts)
    weights, root = np.exp(score - score.max()), np.sqrt(precisions[top[2]])
    regressors, white = (top[1] * root).T, series * root
    left = idct(white - regressors @ np.linalg.lstsq(regressors, white, 1e-9)[0], norm="ortho")
    left = left / np.sqrt(np.mean(left**2)) if left.any() else np.ones(n_rows)
    which = np.arange(len(score)) % len(spectra)
    return NullModel(spectra, weights / weights.sum(), which, squares, dof, left)

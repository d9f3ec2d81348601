"""Records with no change, or with a known one, for the change-point trials."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy.signal import fftconvolve, lfilter

from r_compare.papers._changepoint_data import colorado, midwest
from statera._core.types import BoolArray, FloatArray
from statera.changepoint import grid_coords, standardise_seasons
from statera.datasets import load_irish_wind

N_TIMES, BURN_IN = 120, 200
Rng = np.random.Generator


class Background(NamedTuple):
    """`draw` gives a record without change, of about unit variance."""

    draw: Callable[[Rng], FloatArray]
    coords: FloatArray
    options: dict[str, Any]


@cache
def _root(side: int, rho: float) -> FloatArray:
    coords = grid_coords(side)
    return np.linalg.cholesky(np.exp(-np.linalg.norm(coords[:, None] - coords, axis=2) / rho))


def field(rng: Rng, ar: tuple[float, ...] = (0.3,), side: int = 5, rho: float = 2.0) -> FloatArray:
    noise = rng.normal(size=(BURN_IN + N_TIMES, side**2)) @ _root(side, rho).T
    y = lfilter([1], [1, *np.negative(ar)], noise, axis=0)
    return y[BURN_IN:] / y.std()


def _slow(rng: Rng, phi: float) -> FloatArray:
    noise = rng.normal(size=(BURN_IN + N_TIMES, 1))
    return lfilter([np.sqrt(1 - phi**2)], [1, -phi], noise, axis=0)[BURN_IN:]


def _garch(rng: Rng, shared: bool) -> FloatArray:
    """GARCH(0.1, 0.85), at each site or driven by one shock for all."""
    noise = rng.normal(size=(BURN_IN + N_TIMES, 25)) @ _root(5, 2.0).T
    variance = np.ones(25)
    for row in noise:
        row *= np.sqrt(variance)
        variance = 0.05 + 0.1 * (row[12] if shared else row) ** 2 + 0.85 * variance
    return noise[BURN_IN:]


def _coming_and_going(rng: Rng) -> FloatArray:
    y = field(rng) * np.exp(0.3 * rng.normal(size=25)) + 2 * rng.normal(size=25)
    rows, edges = np.arange(N_TIMES)[:, None], rng.integers(20, 100, 25)
    kind = rng.integers(3, size=25)
    return np.where(((kind == 1) & (rows < edges)) | ((kind == 2) & (rows >= edges)), np.nan, y)


def _long_memory(rng: Rng, d: float) -> FloatArray:
    lags = np.arange(1, 1000)
    weights = np.append(1, np.cumprod((lags - 1 + d) / lags))
    noise = rng.normal(size=(999 + N_TIMES, 25)) @ _root(5, 2.0).T
    return fftconvolve(noise, weights[:, None], "valid", axes=0)


def _own_persistence(rng: Rng) -> FloatArray:
    noise, phis = field(rng, (0.0,)), rng.uniform(0, 0.8, 25)
    return np.transpose([lfilter([1], [1, -p], x) for p, x in zip(phis, noise.T, strict=True)])


NULLS: dict[str, Callable[[Rng], FloatArray]] = {
    "AR(1), 0.3": field,
    "AR(2), (0.5, 0.3)": lambda rng: field(rng, (0.5, 0.3)),
    "AR(1), 0.9, plus a nugget": lambda rng: field(rng, (0.9,)) + 0.7 * rng.normal(size=(120, 25)),
    "Stations come and go": _coming_and_going,
    "Shared stochastic volatility": lambda rng: field(rng) * np.exp(0.4 * _slow(rng, 0.9)),
    "GARCH (0.1, 0.85), by site": lambda rng: _garch(rng, False),
    "GARCH (0.1, 0.85), shared": lambda rng: _garch(rng, True),
    "Each site its own AR(1), 0 to 0.8": _own_persistence,
    "Student's t, 3 degrees": lambda rng: field(rng) / np.sqrt(rng.chisquare(3, (120, 1))),
    "A shared AR(1), 0.9, in white noise": lambda rng: _slow(rng, 0.9) + rng.normal(size=(120, 25)),
    "Long memory, d = 0.2": lambda rng: _long_memory(rng, 0.2),
    "Long memory, d = 0.4": lambda rng: _long_memory(rng, 0.4),
}


def _shuffled(y: Any, coords: Any, n_years: int) -> Background:
    years = np.asarray(y).reshape(-1, 12, len(coords))

    def draw(rng: Rng) -> FloatArray:
        return rng.permutation(years)[:n_years].reshape(12 * n_years, -1)

    return Background(draw, np.asarray(coords), {"metric": "geodesic"})


@cache
def background(name: str) -> Background:
    """The real ones are monthly, and a draw takes 15 of their years in random order."""
    if name == "Simulated":
        return Background(field, grid_coords(5), {})
    if name == "Midwest":
        case = midwest()
        return _shuffled(case["y"], case["coords"], 15)
    if name == "Colorado":
        case = colorado()
        dense = case["y"].notna().mean().to_numpy() > 0.97
        return _shuffled(case["y"].loc[:, dense], case["coords"][dense], 15)
    speeds, stations = load_irish_wind()
    monthly = standardise_seasons(np.sqrt(speeds).resample("MS").mean())
    return _shuffled(monthly, stations[["lon", "lat"]], 15)


def _nearest(coords: FloatArray, rng: Rng, count: int) -> np.ndarray:
    distance = np.linalg.norm(coords - coords[rng.integers(len(coords))], axis=1)
    return distance.argsort().argsort() < count


def _north(coords: FloatArray) -> FloatArray:
    return np.where(coords[:, 1] > np.median(coords[:, 1]), 1.0, -1.0)


def _less_correlated(y: FloatArray, rng: Rng, fall: float) -> FloatArray:
    return np.sqrt(1 - fall) * y + np.sqrt(fall) * rng.normal(size=y.shape)


# What each adds to the sites after a change, at a strength of 1.
SHIFTS: dict[str, Callable[[FloatArray, Rng], FloatArray]] = {
    "All sites": lambda xy, rng: np.full(len(xy), 0.7),
    "Region": lambda xy, rng: 1.0 * _nearest(xy, rng, round(0.15 * len(xy))),
    "One site": lambda xy, rng: 2.0 * _nearest(xy, rng, 1),
    "North against south": lambda xy, rng: 0.5 * _north(xy),
}
CHANGES = (*SHIFTS, "Variance", "Correlation")


class Changed(NamedTuple):
    y: FloatArray
    position: int
    moved: BoolArray


def with_change(ground: Background, kind: str, size: float, rng: Rng) -> Changed:
    """A record with a change anywhere in its middle two fifths, at a strength of `size`."""
    y = ground.draw(rng)
    position, shifts = int(rng.integers(0.3 * len(y), 0.7 * len(y) + 1)), np.zeros(y.shape[1])
    if kind in SHIFTS:
        shifts = size * SHIFTS[kind](ground.coords, rng)
        y[position:] += shifts
    elif kind == "Variance":
        y[position:] *= np.sqrt(1 + size)
    else:
        y[position:] = _less_correlated(y[position:], rng, 0.15 * size)
    return Changed(y, position, shifts == shifts.max())

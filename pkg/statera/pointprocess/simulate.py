"""Log-Gaussian Cox series with known autocorrelations (Gervini 2025, section 4)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from statera._core.arguments import check_flag, check_float, check_int
from statera._core.errors import InputError
from statera._core.memory import require_memory
from statera._core.seeds import Seed, make_rng
from statera._core.storage import stored
from statera._core.types import FloatArray
from statera._inputs.numbers import as_numbers
from statera._inputs.types import Date, Vector


@stored("pointprocess.cox_series", was="pointprocess.simulate.CoxSeries")
@dataclass(repr=False)
class CoxSeries:
    """A simulated series.

    Attributes
    ----------
    points : list of arrays
        Each period's times in [0, 1), or its (x, y) rows in the unit square.
    latent : ndarray
        The Gaussian series U_t.
    ar, ma, lag
        The model of U_t.
    """

    points: list[FloatArray]
    latent: FloatArray
    ar: float
    ma: float
    lag: int

    def __repr__(self) -> str:
        return f"CoxSeries({len(self.points):,} periods, {sum(map(len, self.points)):,} events)"

    def true_acf(self, max_lag: int) -> pd.Series:
        """The functional autocorrelations (eq. 4) at lags 1 to `max_lag`.

        Parameters
        ----------
        max_lag : int
            The last lag.
        """
        lags = np.arange(1, check_int(max_lag, "max_lag", 1, 10**6) + 1)
        a, b = self.ar, self.ma
        first = abs((1 + a * b) * (a + b)) / (1 + 2 * a * b + b**2)
        values = first * abs(a) ** np.maximum(lags // self.lag - 1, 0) * (lags % self.lag == 0)
        return pd.Series(values, pd.Index(lags, name="lag"), name="acf")

    def to_frame(self, *, start: Date = "2024-01-01") -> pd.DataFrame:
        """An event table with one day per period: `time`, and `x` and `y` in space.

        Parameters
        ----------
        start : date
            The first day.
        """
        day = np.repeat(np.arange(len(self.points)), [len(p) for p in self.points])
        points = np.concatenate(self.points)
        seconds = 86400 * day + (np.floor(86400 * points).astype(int) if points.ndim == 1 else 0)
        frame = pd.DataFrame({"time": pd.Timestamp(start) + pd.to_timedelta(seconds, unit="s")})
        return frame if points.ndim == 1 else frame.assign(x=points[:, 0], y=points[:, 1])


def _latent(n: int, ar: float, ma: float, lag: int, rng: np.random.Generator) -> FloatArray:
    """A stationary ARMA(1, 1) series in steps of `lag`, with unit variance."""
    series = rng.standard_normal(n + lag)
    series[:lag] /= np.sqrt(1 - ar**2)
    for t in range(lag, n + lag):
        series[t] += ar * series[t - lag]
    variance = (1 + 2 * ar * ma + ma**2) / (1 - ar**2)
    return np.asarray((series[lag:] + ma * series[:n]) / np.sqrt(variance))


def simulate_cox(
    n: int,
    *,
    ar: float = 0.0,
    ma: float = 0.0,
    lag: int = 1,
    spatial: bool = False,
    mean: float | Vector = 3.0,
    sd: float = 1.0,
    seed: Seed = None,
) -> CoxSeries:
    """Simulate Poisson patterns with log intensity mean_t + U_t phi(s).

    phi is sqrt(2) sin(2 pi s) on [0, 1), or 2 sin(2 pi x) sin(2 pi y) on the unit square.
    The defaults are the paper's design.

    Parameters
    ----------
    n : int
        The number of periods.
    ar, ma : float
        U_t = ar U_{t-lag} + Z_t + ma Z_{t-lag}.
    lag : int
        Above 1, the seasonal forms.
    spatial : bool
        Locations in place of times.
    mean : float or array
        Mean log intensity; one value per period gives a trend or season.
    sd : float
        Standard deviation of U_t.
    seed : int, Generator or None
        For the random draws.

    Returns
    -------
    CoxSeries
    """
    n = check_int(n, "n", 1, 10**7)
    lag = check_int(lag, "lag", 1, 10**6)
    ar = check_float(ar, "ar", -1)
    ma = check_float(ma, "ma")
    sd = check_float(sd, "sd", 0)
    if ar >= 1:
        raise InputError(f"ar must lie strictly between -1 and 1, not {ar}.")
    means = as_numbers(mean, "mean", allow_missing=False)
    if means.shape not in ((), (n,)):
        raise InputError(f"mean must be one number or {n}, not of shape {means.shape}.")
    axes = 1 + check_flag(spatial, "spatial")
    rng = make_rng(seed)
    latent = sd * _latent(n, ar, ma, lag, rng)
    # Thinning from each period's highest intensity is exact.
    peak = np.sqrt(2) ** axes * np.abs(latent)
    ceiling = np.exp(np.minimum(means + peak, 100))
    require_memory(80 * ceiling.sum(), "The simulation", "Lower n, mean or sd.")
    period = np.repeat(np.arange(n), rng.poisson(ceiling))
    points = rng.random((len(period), axes))
    phi = (np.sqrt(2) * np.sin(2 * np.pi * points)).prod(axis=1)
    kept = rng.random(len(period)) < np.exp(latent[period] * phi - peak[period])
    points = points[kept] if spatial else points[kept, 0]
    cuts = np.searchsorted(period[kept], np.arange(n + 1))
    return CoxSeries([points[cuts[t] : cuts[t + 1]] for t in range(n)], latent, ar, ma, lag)

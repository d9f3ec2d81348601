"""The series in which a change of the whole network shows as a step.

Each is an average over sites, or over pairs of close sites, of something that has the same mean at
all of them. So it does not move when stations of different levels or scales come and go.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from statera._core.types import FloatArray, IntArray
from statera.changepoint.calibrated.noise import mixture_shares, residual_fits, spectra_for
from statera.changepoint.calibrated.steps import Series
from statera.changepoint.inputs import Record
from statera.changepoint.likelihood.pairs import PairSet
from statera.changepoint.models import Candidate
from statera.changepoint.sites import comparable, independent_columns, site_residuals

MEAN, SLOPE = "mean", "slope"
VARIANCE, CORRELATION, PERSISTENCE = "variance", "correlation", "persistence"

_NEIGHBOURS = 4  # as on a square grid
_MOST_SERIES_PAIRED = 30  # without coordinates all pairs are used, and their number grows fast
_ENOUGH_PAIRS = 8  # about five sites; the differences of fewer say less than their values do
_CELLS_AT_ONCE = 2**16  # of pairs, which are more than the sites
# The prior probability that a series has the same spectrum as its units' departures from it. The
# rest allows for slow noise that all sites share. Trials change little from 0.25 to 0.5.
_TRUST_IN_UNITS = 0.4
_SAMPLE = 100  # units that are enough to show their spectrum


class Aspects(NamedTuple):
    """What the candidates leave free to change. Covariates are given by their column."""

    mean: bool
    time_terms: IntArray
    site_terms: IntArray
    variance: bool
    correlation: bool
    lags: int


def aspects_of(record: Record, candidates: list[Candidate], has_trend: bool) -> Aspects:
    """With `has_trend`, the first covariate of time is the trend, which the search fits itself."""
    free = {name for each in candidates for name in each.free_names}
    by_time = np.flatnonzero([name in free for name in record.time_covariate_names])
    by_site = np.flatnonzero([name in free for name in record.covariate_names])
    mean = "mu" in free or len(by_time) > 0
    by_time = by_time[by_time >= has_trend]
    free -= {*record.time_covariate_names, *record.covariate_names}
    lags = max(each.ar_order * bool(free.intersection(each.ar_names)) for each in candidates)
    lags = lags or int(bool(free & {"a", "c"}))
    correlation = bool(free & {"rho", "b", "nu", "nugget"}) or not record.spatial
    return Aspects(mean, by_time, by_site, "sigma2" in free, correlation, lags)


def close_pairs(record: Record, pairs: PairSet) -> IntArray:
    """2 x pairs: each site with its nearest few; without coordinates, all pairs of a few series."""
    n_sites = len(record.used)
    if not record.spatial:
        return np.array(np.triu_indices(n_sites * (n_sites <= _MOST_SERIES_PAIRED), 1))
    first, second, distance, _ = (part[n_sites:] for part in pairs.lagged)
    order = np.lexsort((second, distance, first))
    first = first[order]
    second = second[order]
    near = np.arange(len(first)) - np.searchsorted(first, first) < _NEIGHBOURS
    keys = np.minimum(first, second) * n_sites + np.maximum(first, second)
    return np.array(np.divmod(np.unique(keys[near]), n_sites))


def _mean(values: FloatArray, axis: int = 0) -> FloatArray:
    """The mean of the values that are not NaN, or NaN if there are none."""
    seen = ~np.isnan(values)
    counts = seen.sum(axis=axis)
    return np.asarray(np.sum(values, axis=axis, where=seen) / np.where(counts, counts, np.nan))


def _over(values: FloatArray, sizes: FloatArray) -> FloatArray:
    """Columns over their sizes. One whose size is only rounding error becomes NaN."""
    return values / np.where(sizes > 1e-7, sizes, np.nan)


def _standardised(values: FloatArray) -> FloatArray:
    return _over(values, np.sqrt(_mean(values**2)))


def _magnitudes(values: FloatArray) -> FloatArray:
    return _over(np.abs(values), _mean(np.abs(values)))


def _lagged(values: FloatArray, lag: int) -> FloatArray:
    return np.vstack([np.full_like(values[:lag], np.nan), values[:-lag]])


def _innovations(z: FloatArray) -> FloatArray:
    """What a first-order autoregression, the same for all columns, leaves. It is standardised."""
    follows = ~np.isnan(z[1:] + z[:-1])
    squares = np.sum(z[1:] ** 2 + z[:-1] ** 2, where=follows) / 2
    phi = np.clip(np.sum(z[1:] * z[:-1], where=follows) / max(squares, 1e-300), -0.99, 0.99)
    fresh = z.copy()
    np.copyto(fresh[1:], (z[1:] - phi * z[:-1]) / np.sqrt(1 - phi**2), where=follows)
    return _standardised(fresh)


def _prior_from_units(units: FloatArray, terms: FloatArray) -> FloatArray | None:
    """One short series cannot tell slow noise from a step. But its units' departures from it often
    have the same memory, and no change of the whole network touches them.

    `terms` holds the series and its covariates. Units follow it unequally, so each is regressed.
    """
    if units.shape[1] < 3 or len(units) < 4:
        return None
    departures = site_residuals(units[:, :: -(-units.shape[1] // _SAMPLE)], terms).T
    n_values = np.sum(~np.isnan(departures), axis=1)
    loglik = residual_fits(np.nan_to_num(departures), n_values, independent_columns(terms))[0]
    prior = spectra_for(len(units)).prior
    shares = mixture_shares(special.softmax(loglik, axis=1), prior)
    return _TRUST_IN_UNITS * shares + (1 - _TRUST_IN_UNITS) * prior


class _Average:
    """The mean of units by row. They are added a few at a time, to save memory."""

    def __init__(self, units: FloatArray) -> None:
        self.sample = units
        self.totals = np.nansum(units, axis=1)
        self.counts = np.sum(~np.isnan(units), axis=1)

    def add(self, units: FloatArray) -> None:
        self.totals += np.nansum(units, axis=1)
        self.counts += np.sum(~np.isnan(units), axis=1)

    def series(self, name: str, covariates: FloatArray | None = None) -> Series:
        values = self.totals / np.maximum(self.counts, 1)
        covariates = np.zeros((len(values), 0)) if covariates is None else covariates
        # Units are correlated, so a row with a few of them weighs nearly as much as one with all.
        weights = self.counts / (self.counts + _NEIGHBOURS)
        rows = self.counts > 0
        prior = None
        if name in (MEAN, VARIANCE):  # for the others it lowered the power in trials
            terms = np.column_stack([values, covariates])
            prior = _prior_from_units(self.sample[rows], terms[rows])
        if name == VARIANCE:  # Wilson and Hilferty's power makes it nearly normal
            values = values ** (2 / 3)
        return Series(name, values, weights, covariates, prior)


class Evidence:
    """The series of a record. `values` is rows x sites used, less any fixed terms of the mean."""

    def __init__(
        self, record: Record, values: FloatArray, aspects: Aspects, pairs: IntArray
    ) -> None:
        self.aspects = aspects
        self.pairs = pairs
        self.by_pairs = record.spatial and pairs.shape[1] >= _ENOUGH_PAIRS
        self.time_terms = {
            record.time_covariate_names[j]: record.time_covariates[:, j] for j in aspects.time_terms
        }
        self.site_terms = {
            record.covariate_names[j]: record.covariates[record.used, j] for j in aspects.site_terms
        }
        self.time_covariates = record.time_covariates[:, aspects.time_terms]
        self.z = comparable(values)[0]

    def first_moments(self) -> list[Series]:
        """The network's mean, and its slope on each covariate of the sites."""
        mean = _Average(self.z).series(MEAN, self.time_covariates)
        found = [mean] if self.aspects.mean else []
        for name, covariate in self.site_terms.items():
            scores = (covariate - covariate.mean()) / covariate.std()
            units = (self.z - mean.values[:, None]) * scores
            found.append(_Average(units).series(f"{SLOPE} on {name}"))
        return found

    def second_moments(
        self, fitted: FloatArray, rows: slice = slice(None), split: int = 0
    ) -> list[Series]:
        """The series for the variance, the correlation and the persistence; and for the mean's
        slope on each covariate of time. `fitted` holds the changes of the first moments.

        With `split`, each is freed of the others' changes after so many of the rows.
        """
        z = site_residuals(self.z[rows], np.hstack([fitted, self.time_covariates[rows]]))
        z = _standardised(z)
        averages: dict[str, _Average] = {}
        for name, units in self._units(z, split):
            if name in averages:
                averages[name].add(units)
            else:
                averages[name] = _Average(units)
        found = [each.series(name) for name, each in averages.items()]
        for name, covariate in self.time_terms.items() if not split else ():
            units = z * ((covariate - covariate.mean()) / covariate.std())[:, None]
            found.append(_Average(units).series(f"{SLOPE} on {name}"))
        return found

    def _units(self, z: FloatArray, split: int) -> Iterator[tuple[str, FloatArray]]:
        """Rows x units for each series, a few units at a time.

        Differences between neighbours cancel the weather that they share, and so measure variance
        and persistence far better than single values do.
        """
        fresh = _innovations(_innovations(z))  # twice, which also whitens a smooth series
        if self.aspects.variance and (split or not self.by_pairs):
            yield VARIANCE, _magnitudes(fresh)
        if split:
            z, fresh = (
                np.vstack([_standardised(x[:split]), _standardised(x[split:])]) for x in (z, fresh)
            )
        if not self.by_pairs:
            yield from self._persistence(z, fresh)
        size = max(_CELLS_AT_ONCE // len(z), 1)
        for start in range(0, self.pairs.shape[1], size):
            first, second = self.pairs[:, start : start + size]
            apart = fresh[:, first] - fresh[:, second]
            gaps = _magnitudes(apart)
            if self.aspects.variance and self.by_pairs and not split:
                yield VARIANCE, gaps
            if self.aspects.correlation:
                unlike = gaps - (_magnitudes(fresh[:, first]) + _magnitudes(fresh[:, second])) / 2
                yield CORRELATION, unlike - _mean(unlike)
            if self.by_pairs:
                yield from self._persistence(
                    _standardised(z[:, first] - z[:, second]), _standardised(apart)
                )

    def _persistence(self, z: FloatArray, fresh: FloatArray) -> Iterator[tuple[str, FloatArray]]:
        """The scores of the autoregression: each innovation times an earlier value."""
        for lag in range(1, min(self.aspects.lags + 1, len(z))):
            # Bounding the earlier value keeps a long excursion from dominating the series.
            products = fresh * np.clip(_lagged(z, lag), -1, 1)
            products[np.isnan(_lagged(z, 1))] = np.nan
            yield (
                PERSISTENCE if lag == 1 else f"{PERSISTENCE} at lag {lag}",
                products - _mean(products),
            )

"""The series in which a change of the whole network shows as a step.

Each is an average over sites, or pairs of sites, of something that has mean zero at every one of
them. So it does not move when stations of different levels or scales come and go.
"""

from typing import NamedTuple

import numpy as np

from statera._core.storage import stored
from statera._core.types import FloatArray, IntArray
from statera.changepoint.inputs import Record
from statera.changepoint.likelihood.pairs import PairSet
from statera.changepoint.models import Candidate

MEAN, SLOPE = "mean", "slope"
SPREAD, CORRELATION, PERSISTENCE = "spread", "correlation", "persistence"

_NEIGHBOURS = 4
_MOST_SERIES_PAIRED = 30
_ENOUGH_PAIRS = 8


class Series(NamedTuple):
    """`units` is rows x units, and zero where `seen` is. Its mean is a regression on `design`.

    If the units are sites with places, `pairs` holds those that are neighbours.
    """

    name: str
    units: FloatArray
    seen: FloatArray
    design: FloatArray
    pairs: IntArray | None = None

    @property
    def kind(self) -> str:
        return self.name.partition(" ")[0]

    def averaged(self) -> tuple[FloatArray, FloatArray]:
        """Each row's mean and weight. Units are correlated, so a few weigh nearly as all do."""
        counts = self.seen.sum(axis=1)
        return self.units.sum(axis=1) / np.maximum(counts, 1), counts / (counts + 4)


@stored("changepoint.aspects")
class Aspects(NamedTuple):
    """What the candidates leave free to change. Covariates are given by their column."""

    mean: bool
    time_terms: IntArray
    site_terms: IntArray
    spread: bool
    correlation: bool
    lags: int


def aspects_of(record: Record, candidates: list[Candidate]) -> Aspects:
    free = {name for each in candidates for name in each.free_names}
    by_time, by_site = (
        np.flatnonzero([name in free for name in names])
        for names in (record.time_covariate_names, record.covariate_names)
    )
    mean = "mu" in free or len(by_time) > 0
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
    first, second = first[order], second[order]
    near = np.arange(len(first)) - np.searchsorted(first, first) < _NEIGHBOURS
    keys = np.minimum(first, second) * n_sites + np.maximum(first, second)
    return np.array(np.divmod(np.unique(keys[near]), n_sites))


def clipped(values: FloatArray) -> FloatArray:
    """Each site's wild values are pulled in, to its central range beyond that range's ends."""
    ordered, sites = np.sort(values, axis=0), np.arange(values.shape[1])
    last = np.maximum(np.sum(~np.isnan(values), axis=0) - 1, 0)
    cut = -(-last // 20)
    low, high = ordered[cut, sites], ordered[last - cut, sites]
    room = np.where(high > low, high - low, np.inf)
    return np.clip(values, low - room, high + room)


def centred(units: FloatArray, seen: FloatArray) -> FloatArray:
    units = units - units.sum(axis=0) / np.maximum(seen.sum(axis=0), 1)
    units *= seen
    return units


def site_residuals(units: FloatArray, seen: FloatArray, design: FloatArray) -> FloatArray:
    """What each site's own regression on `design`, which spans a constant, leaves."""
    units = centred(units, seen)
    if design.shape[1] == 1:
        return units
    basis, sizes, _ = np.linalg.svd(design, full_matrices=False)
    basis = basis[:, sizes > 1e-9 * sizes[0]]
    coef, size = units.T @ basis, basis.shape[1]
    if not seen.all():
        grams = seen.T @ (basis[:, :, None] * basis[:, None]).reshape(len(basis), -1)
        grams = grams.reshape(-1, size, size) + 1e-12 * np.eye(size)
        coef = np.linalg.solve(grams, coef[..., None])[..., 0]
    return (units - basis @ coef.T) * seen


def with_constant(covariates: FloatArray) -> FloatArray:
    """A constant, and the covariates that vary, standardised."""
    covariates = covariates[:, np.ptp(covariates, axis=0) > 0]
    scaled = (covariates - covariates.mean(axis=0)) / covariates.std(axis=0)
    return np.column_stack([np.ones(len(covariates)), scaled])


def _relative(
    units: FloatArray, seen: FloatArray, sizes: FloatArray, floor: FloatArray | float
) -> tuple[FloatArray, FloatArray]:
    """Units over their sizes. One whose size is only rounding error counts as not seen."""
    varies = sizes > floor
    return units * (varies / np.where(varies, sizes, 1)), seen * varies


def _standardised(
    units: FloatArray, seen: FloatArray, floor: FloatArray | float
) -> tuple[FloatArray, FloatArray]:
    squares = np.einsum("ts,ts->s", units, units) / np.maximum(seen.sum(axis=0), 1)
    return _relative(units, seen, np.sqrt(squares), floor)


def _magnitudes(units: FloatArray, seen: FloatArray) -> tuple[FloatArray, FloatArray]:
    sizes = np.abs(units) * seen
    sizes, seen = _relative(sizes, seen, sizes.sum(axis=0) / np.maximum(seen.sum(axis=0), 1), 1e-7)
    return sizes - seen, seen


def _relevelled(z: FloatArray, seen: FloatArray) -> FloatArray:
    """Each site is given the network's level at the times it reports.

    Centring took a change for the level of a site that saw only one side of it. This gives most
    of that back; repeating it would let the levels' errors add up as stations replace each other.
    """
    if seen.all():
        return z
    by_row = z.sum(axis=1) / np.maximum(seen.sum(axis=1), 1)
    return z + seen * (by_row @ seen / np.maximum(seen.sum(axis=0), 1))


class Evidence:
    """The series of any stretch of a record. `values` has one column per site used."""

    def __init__(
        self, record: Record, values: FloatArray, aspects: Aspects, pairs: IntArray
    ) -> None:
        self.values, self.aspects, self.pairs = values, aspects, pairs
        self.time_covariates = record.time_covariates[:, aspects.time_terms]
        self.slopes = {
            record.covariate_names[j]: record.covariates[record.used, j] for j in aspects.site_terms
        }
        self.by_pairs = record.spatial and pairs.shape[1] >= _ENOUGH_PAIRS

    def series(self, start: int, end: int, split: int | None = None) -> list[Series]:
        """With `split`, each series is freed of the others' changes at that row."""
        values = clipped(self.values[start:end])
        seen = 1.0 * ~np.isnan(values)
        values = np.where(seen > 0, values, 0.0)
        floor = 1e-13 * np.abs(values).max(axis=0)
        z, seen = _standardised(centred(values, seen), seen, floor)
        design = with_constant(self.time_covariates[start:end])
        pairs = self.pairs if self.by_pairs else None
        found = [Series(MEAN, _relevelled(z, seen), seen, design, pairs)] * self.aspects.mean
        for name, covariate in self.slopes.items():
            slope = (covariate - covariate.mean()) / (covariate.std() or 1.0)
            found.append(Series(f"{SLOPE} on {name}", z * slope, seen, design[:, :1]))
        if split is not None:
            design = np.hstack([design, design * (np.arange(start, end) >= split)[:, None]])
        if design.shape[1] > 1:
            z, seen = _standardised(site_residuals(z, seen, design), seen, 1e-7)
        second = self._second_moments(z, seen, split is None)
        if split is not None:
            sides = np.split(z, [split - start]), np.split(seen, [split - start])
            z, seen = np.hstack([_standardised(*side, 1e-7) for side in zip(*sides, strict=True)])
            unscaled = [
                each for each in self._second_moments(z, seen, False) if each.name != SPREAD
            ]
            second = second[: self.aspects.spread] + unscaled
        found += second
        return [each for each in found if each.seen.any(axis=1).sum() > each.design.shape[1] + 2]

    def _second_moments(self, z: FloatArray, seen: FloatArray, may_pair: bool) -> list[Series]:
        """From each site's innovations. Differences between neighbours cancel what they share, and
        so measure spread and persistence far better than single values do.
        """
        constant, follows = np.ones((len(z), 1)), seen[1:] * seen[:-1]
        squares = float(np.vdot(z[1:] ** 2 + z[:-1] ** 2, follows)) / 2
        phi = float(np.clip(np.vdot(z[1:], z[:-1]) / max(squares, 1e-300), -0.99, 0.99))
        fresh = z.copy()
        fresh[1:] += follows * ((z[1:] - phi * z[:-1]) / np.sqrt(1 - phi**2) - z[1:])
        fresh, seen = _standardised(fresh, seen, 1e-7)
        (first, second), found = self.pairs, []
        sizes = _magnitudes(fresh, seen)
        apart, paired = fresh[:, first] - fresh[:, second], seen[:, first] * seen[:, second]
        gaps, both = _magnitudes(apart, paired)
        if self.aspects.spread:
            found.append(
                Series(SPREAD, *((gaps, both) if self.by_pairs and may_pair else sizes), constant)
            )
        if self.aspects.correlation:
            unlike = (gaps - (sizes[0][:, first] + sizes[0][:, second]) / 2) * both
            found.append(Series(CORRELATION, centred(unlike, both), both, constant))
        if self.by_pairs and self.aspects.lags:
            fresh, seen = _standardised(apart * paired, paired, 1e-7)
            z, follows = (
                _standardised((z[:, first] - z[:, second]) * seen, seen, 1e-7)[0],
                seen[1:] * seen[:-1],
            )
        for lag in range(1, min(self.aspects.lags + 1, len(z))):
            products, both = np.zeros((2, *z.shape))
            both[lag:] = seen[lag:] * seen[:-lag] * follows[lag - 1 :]
            products[lag:] = fresh[lag:] * z[:-lag] * both[lag:]
            name = PERSISTENCE if lag == 1 else f"{PERSISTENCE} at lag {lag}"
            found.append(Series(name, centred(products, both), both, constant))
        return found

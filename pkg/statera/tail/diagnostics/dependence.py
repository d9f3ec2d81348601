"""Signs that rows are dependent, from their order and labels alone.

An exceedance's residual is its cumulative hazard less 1, which is the score of a Pareto index. So
the variance of their sums, over that of independent ones, is how far variances are understated.
Residuals have mean zero however often the threshold is passed, so an uneven rate leaves no trace.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from statera._core.blas import one_blas_thread
from statera._core.types import FloatArray, IntArray
from statera._inputs.times import is_time
from statera._kernels.mixed_groups import order_by_group
from statera.tail.fitted import FittedTail
from statera.tail.inference import clusters

_MATERIAL = 1.3  # times the variance, from which a test at 5% rejects over 8%
_CHANCE = 0.001  # that one look at independent rows finds so much
_FEWEST = 30  # exceedances
_SPELLS = (4, 16)  # exceedances in a row
_ONE_WAY = 0.95  # of the steps between sorted rows
_ENOUGH_ROWS = 50_000  # to see whether the rows are sorted
_OFF_CENTRE = 0.1  # the mean position of a group's larger half; 0.25 if it is fully sorted


class _Blocks(NamedTuple):
    """Each exceedance's block; and by block, its size and what centring leaves of its variance."""

    codes: IntArray
    sizes: IntArray
    expected: FloatArray


class _Exceedances:
    """In order of group, and then of row. `places` count a group's exceedances, and `positions`
    all its rows; `sizes` are the numbers of exceedances in their groups."""

    def __init__(self, fitted: FittedTail) -> None:
        self.sample = sample = fitted.sample
        rows = fitted.selection.rows
        self.order, self.starts = order_by_group(sample.group.codes, len(sample.group.levels))
        residuals = np.full(len(sample.y), np.nan)
        seen = 1 if sample.censored is None else ~sample.censored[rows]
        residuals[rows] = fitted.cumulative_hazards() - seen
        at = np.flatnonzero(~np.isnan(residuals[self.order]))
        self.rows = self.order[at]
        self.counts = np.diff(np.searchsorted(at, self.starts))
        self.firsts = self.counts.cumsum() - self.counts
        self.sizes = self.spread(self.counts)
        self.places = np.arange(len(at)) - self.spread(self.firsts)
        self.positions = at - self.spread(self.starts[:-1])
        self.residuals = self._centred(residuals[self.rows])

    def spread(self, by_group: np.ndarray) -> np.ndarray:
        return np.repeat(by_group, self.counts)

    def _centred(self, values: FloatArray) -> FloatArray:
        used = self.counts > 0
        means = np.add.reduceat(values, self.firsts[used]) / self.counts[used]
        return values - np.repeat(means, self.counts[used])

    @cached_property
    def _detrended(self) -> FloatArray:
        """Sorting by what moves the response leaves a trend, which is steepest at the ends."""
        along = (self.places + 0.5) / self.sizes
        trends = np.array([self._centred(x) for x in (along, np.log(along), np.log(1 - along))])
        slopes = np.linalg.lstsq(trends @ trends.T, trends @ self.residuals, rcond=1e-10)[0]
        return self.residuals - slopes @ trends

    @cached_property
    def _is_sorted(self) -> bool:
        """By the response or its size, at least in long stretches, or by something close to it."""
        # The first groups stand for all, so that the cost does not grow with the data.
        end = self.starts[
            min(int(np.searchsorted(self.starts, _ENOUGH_ROWS)), len(self.starts) - 1)
        ]
        sample = self.sample.take(self.order[:end])
        y = sample.response()
        for steps in (np.diff(y), np.diff(np.abs(y))):
            one_way = max(np.count_nonzero(steps > 0), np.count_nonzero(steps < 0))
            if one_way >= _ONE_WAY * np.count_nonzero(steps):
                return True
        sizes = sample.counts()
        at = np.flatnonzero(sample.y > np.repeat(sample.quantiles(0.5), sizes))
        codes = sample.group.codes[at]
        off_centre = (at - self.starts[codes] + 0.5) / sizes[codes] - 0.5
        return bool(abs(off_centre.sum()) > _OFF_CENTRE * len(at))

    def _ratio(self, values: FloatArray, blocks: _Blocks) -> float:
        pairs = blocks.expected @ (blocks.sizes - 1)
        expected = blocks.expected.sum()
        if not (pairs > 0 and values.any()):
            return 1.0
        variance = values @ values / (len(values) - np.count_nonzero(self.counts))
        sums = np.bincount(blocks.codes, values)
        ratio, df = sums @ sums / (variance * expected), expected**2 / pairs  # Satterthwaite's
        return float(ratio) if special.chdtrc(df, df * ratio) < _CHANCE else 1.0

    def inflation(self, blocks: _Blocks, by_order: bool = True) -> float:
        """The variance of the blocks' sums over that of independent rows; 1 if chance explains
        it or, for blocks that come from the order of the rows, if sorting does."""
        ratio = self._ratio(self.residuals, blocks)
        if by_order and ratio > _MATERIAL:
            ratio = self._ratio(self._detrended, blocks)
            return 1.0 if ratio > _MATERIAL and self._is_sorted else ratio
        return ratio

    def spells(self, length: int) -> _Blocks:
        """Blocks of a group's consecutive exceedances."""
        spells = -(-self.counts // length)
        codes = self.spread(spells.cumsum() - spells) + self.places // length
        sizes = np.bincount(codes)
        return _Blocks(codes, sizes, sizes * (1 - sizes / np.repeat(self.counts, spells)))

    def dates(self, codes: IntArray, mates: IntArray | int = 1) -> _Blocks:
        """`mates` counts, for each exceedance, those of its own group on its date."""
        expected = np.asarray(np.bincount(codes, 1 - mates / self.sizes), np.float64)
        return _Blocks(codes, np.bincount(codes), expected)


def _shared_dates(own: _Exceedances) -> Iterator[tuple[str, IntArray]]:
    """Each sign of a date on which extremes coincide, with every row's code. The signs are labels
    that repeat, and positions in groups that start together or end together."""
    sample = own.sample
    index = own.sample.columns.index
    for labels in map(index.get_level_values, range(index.nlevels)):
        if not labels.is_unique:
            dates = pd.factorize(labels, sort=is_time(labels), use_na_sentinel=False)[0]
            date_and_group = dates[own.rows] * len(own.counts) + sample.group.codes[own.rows]
            cells = pd.factorize(date_and_group)[0]
            blocks = own.dates(dates[own.rows], np.bincount(cells)[cells])
            # Labels other than times may be ranks or row numbers.
            if own.inflation(blocks, by_order=not is_time(labels)) > _MATERIAL:
                yield "label in the index", dates
    sizes = sample.counts()
    together = 0 * sizes
    to_the_end = sizes.max() - sizes
    for delays in (together, to_the_end) if to_the_end.any() else (together,):
        if own.inflation(own.dates(own.positions + own.spread(delays))) > _MATERIAL:
            dates = np.empty_like(own.order)
            dates[own.order] = np.arange(len(dates)) + np.repeat(delays - own.starts[:-1], sizes)
            yield "position in their groups", dates


def _inflation_by_date(fitted: FittedTail, dates: IntArray) -> float:
    """The most that a coefficient's variance grows. Where groups differ widely, a shock that they
    share may add little to it."""
    if clusters.too_few(dates):
        return 1.0
    selection = replace(fitted.selection, sample=replace(fitted.sample, cluster=dates))
    sandwich = FittedTail(fitted.model, fitted.estimate, selection).sandwich
    by_date = sandwich.covariances(np.arange(sandwich.n_fixed))[0]
    return float((by_date.diagonal() / fitted.estimate.cov_fixed.diagonal()).max(initial=1))


def _message(sign: str, inflation: float) -> str:
    return (
        f"{sign}, so they are not independent: some standard errors are "
        f"{np.sqrt(inflation):.1f} times too small or more, and tests reject too often. "
        "Name the column of dates in cluster=."
    )


@one_blas_thread()
def dependent_rows(fitted: FittedTail) -> str:
    """A warning's text, or "", for a fit that takes its rows as independent."""
    sample = fitted.sample
    rows = fitted.selection.rows
    if sample.cluster is not None or len(rows) < _FEWEST or not fitted.estimate.converged:
        return ""
    own = _Exceedances(fitted)
    if (inflation := max(own.inflation(own.spells(length)) for length in _SPELLS)) > _MATERIAL:
        return _message("Extremes come in runs of rows", inflation)
    for name, dates in _shared_dates(own):
        if (inflation := _inflation_by_date(fitted, dates)) > _MATERIAL:
            return _message(f"Extremes coincide in rows with the same {name}", inflation)
    return ""

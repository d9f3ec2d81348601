"""The breaks of every site in a network, each found against its neighbours.

Each site in turn is segmented against the mean of its neighbours' adjusted series. All levels are
then fitted jointly, as in Caussinus and Mestre (2004), and the search is repeated until the breaks
stay. At first the neighbours' own breaks add to the noise, so only large breaks are found; each
round cleans the neighbours and finds smaller ones. A network without breaks gets any with
probability alpha. Once breaks are found the threshold falls, so as to bound the share of false ones
(Benjamini and Hochberg 1995).

Arrays are sites x rows, in units of the sites' scales, with NaN for a missing value.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from statera._core.types import FloatArray, IntArray
from statera._kernels.changepoint_partition import optimal_partitions, overlap_sums, sweep_sites
from statera.changepoint.calibrated.scan import Profile, Segments
from statera.changepoint.local.thresholds import Searched, contrast_noise, white_variances
from statera.changepoint.sites import independent_columns, roughness, site_residuals, term_effects

# The search ends when no more than this share of the breaks still moves, or after so many rounds.
# A few breaks at the threshold can come and go for ever.
_SETTLED, _MOST_ROUNDS = 0.02, 8
# Beyond the first break, the false ones may be this share of alpha. The rest is for what `Searched`
# does not count: short episodes in the noise, and small breaks that are dated far off. On simulated
# networks with five breaks a station, 6% of the breaks are then more than 12 rows from a true one.
_SHARE_OF_ALPHA = 0.25
_RESTART = 9.0  # times the threshold, so a large break has three times the size of the smallest
_PLAIN = 3.0  # times Schwarz's penalty for white noise: enough for AR(1) noise up to 0.3
_REFITS = 3  # each leaves a site's error spread over its neighbours, and so many times smaller
_USUAL_ROW = 8.0  # the weight, in moves, of the belief that a row is as noisy as any other
_SITES_AT_ONCE = 128  # to save memory
_SPELL = 25  # rows, which measure the size of a site's noise to within a sixth


class Break(NamedTuple):
    """After `position` rows, a site's level moves by `shift`.

    `profile` is its contrast between its other breaks, and `pvalue` is the least alpha at which
    the break would stay, given the others.
    """

    site: int
    position: int
    shift: float
    pvalue: float
    profile: Profile


def _stepped_regression(
    values: FloatArray,
    weights: FloatArray,
    terms: FloatArray,
    rows: IntArray,
    penalties: FloatArray,
) -> tuple[IntArray, FloatArray, float]:
    """Least squares on a level, the terms, and those steps that explain more than their penalties.

    Returns the steps' rows, the terms' effect, and the squares left plus the penalties.
    """
    root = np.sqrt(weights)
    while True:
        design = np.column_stack([terms, np.arange(len(values))[:, None] >= np.append(0, rows)])
        weighted = design * root[:, None]
        gram = weighted.T @ weighted
        inverse = np.linalg.inv(gram + np.diag(1e-12 * np.diag(gram) + 1e-100))
        coef = inverse @ (values * root @ weighted)
        gains = (coef**2 / np.diag(inverse))[len(coef) - len(rows) :]
        if np.all(gains >= penalties):
            cost = weights @ (values - design @ coef) ** 2 + penalties.sum()
            return rows, terms @ coef[: terms.shape[1]], float(cost)
        weakest = np.argmin(gains - penalties)
        rows = np.delete(rows, weakest)
        penalties = np.delete(penalties, weakest)


def gain_of_drift(
    values: FloatArray, weights: FloatArray, terms: FloatArray, rows: IntArray, penalty: float
) -> float:
    """How much better a contrast is described with a steady drift, which costs as much as a step.

    The gain is in units of that penalty.
    """
    with_time = np.column_stack([terms, np.linspace(-1, 1, len(values))])
    penalties = np.full(len(rows), penalty)
    before = _stepped_regression(values, weights, terms, rows, penalties)[2]
    after = _stepped_regression(values, weights, with_time, rows, penalties)[2]
    return (before - after) / penalty - 1


class StationSearch:
    """`terms` is rows x covariates, on which each site has coefficients of its own.

    `known` is 1 at the first row after a date on which a site may well have a break. After `run`,
    `steps` is 1 at the first row after each break, and `values` less `levels` is the adjusted
    network, without its outliers and the effect of the terms.
    """

    def __init__(
        self,
        values: FloatArray,
        links: sparse.csr_array,
        min_length: int,
        terms: FloatArray,
        known: np.ndarray | None = None,
    ) -> None:
        self.links = links
        self.min_length = min_length
        self.known = np.zeros(values.shape, np.uint8) if known is None else known
        self.basis = independent_columns(terms)
        self.values = np.array(
            site_residuals(values.T, terms).T if terms.size else values, order="C"
        )
        self.levels = np.zeros(values.shape)
        self.precisions = np.ones(values.shape, np.float32)
        self.order = np.arange(len(values))
        no_steps = np.full((len(values), 2), np.inf)
        self._sweep(no_steps)
        # The terms' effects have taken up part of any step, and the weather of a site's own years.
        # So they are fitted again on the contrasts, beside the plainest steps.
        for _ in range(_REFITS if self.basis.size else 0):
            schwarz = self._schwarz()
            self.steps = optimal_partitions(self.contrasts, self.weights, schwarz, min_length)[1]
            self._refit_terms(_PLAIN * np.column_stack([schwarz, schwarz]))
            self._sweep(no_steps)
        self._weigh_rows()
        self._sweep(no_steps)

    def run(self, alpha: float) -> None:
        """Search until the breaks stay."""
        self.order = np.argsort(-self._strengths(), kind="stable")
        # Large breaks in the neighbours would pass for slow noise, and hide all breaks. So those
        # that are plain, and that Schwarz's criterion believes, are taken out before any test.
        self._judge_noise()
        plain = np.maximum(self.noise.believed, _PLAIN * self._schwarz())
        if np.isfinite(plain).any():
            self._round(plain, alpha)
            self._round(plain, alpha)
            self._judge_noise()
        self._settle(alpha)
        if np.count_nonzero(self.steps) > 1:
            # Small false breaks at many sites can support each other, and tilt the whole network.
            # So all but the large breaks are dropped, and sought again among clean neighbours.
            self._round(_RESTART * self.penalties, alpha)
            self._judge_noise()
            self._settle(alpha)
        if self.steps.any():
            self._centre_breaks()
            self.fit_levels()

    def _schwarz(self) -> FloatArray:
        """Schwarz's penalty for a step in each contrast, if its noise were white."""
        return 2 * np.log(self.values.shape[1]) * white_variances(self.contrasts, self.weights)

    def _judge_noise(self) -> None:
        n_segments = len(self.values) + int(np.count_nonzero(self.steps))
        self.searched = Searched(n_segments, int(np.count_nonzero(self.weights)), self.min_length)
        self.noise = contrast_noise(self.contrasts, self.weights, self.basis, self.searched)

    def _settle(self, alpha: float) -> None:
        for _ in range(_MOST_ROUNDS):
            before = self.steps
            found = np.count_nonzero(before)
            self.allowed_per_alpha = max(found * _SHARE_OF_ALPHA, 1)
            pointwise = self.searched.pointwise_for(alpha * self.allowed_per_alpha)
            self.penalties = self.noise.gain_at(pointwise)
            self._round(self.penalties, alpha)
            # A break that moves differs in two cells.
            if np.sum(self.steps != before) <= 2 * _SETTLED * found:
                break
            self._judge_noise()

    def _round(self, penalties: FloatArray, alpha: float) -> None:
        """At a known date no search is needed, so a plain test at alpha decides."""
        before = self.steps
        both = np.column_stack([penalties, self.noise.gain_at(alpha)])
        self._sweep(both)
        if self.steps.any() or before.any():
            if self.basis.size:
                self._refit_terms(both)
            self.fit_levels()

    def _sweep(self, penalties: FloatArray) -> None:
        self.contrasts = self.weights = np.zeros((0, 0))  # frees their memory first
        self.contrasts, self.weights, self.steps = sweep_sites(
            self.values,
            self.levels,
            self.links,
            self.precisions,
            self.order,
            penalties,
            self.known,
            self.min_length,
        )

    def _weigh_rows(self) -> None:
        """Leave out outliers. Give less weight to the rows at which all sites are noisier, and to
        the spells in which one site is.
        """
        from scipy.ndimage import uniform_filter1d

        self.contrasts[self.weights == 0] = np.nan
        self.weights = np.zeros((0, 0))
        excess, moves, sizes = roughness(self.contrasts.T)
        self.values[excess.T != 0] = np.nan
        moves /= np.where(sizes > 0, sizes, np.nan)
        # A row takes part in two moves: its own, and that of the next row.
        totals = np.convolve(np.nansum(moves, axis=1), [1, 1])[1:]
        counts = np.convolve(np.sum(moves >= 0, axis=1), [1, 1])[1:]
        self.row_weights = ((counts + _USUAL_ROW) / (totals + _USUAL_ROW)) ** 2
        moves *= np.sqrt(self.row_weights)[:, None]
        uniform_filter1d(np.nan_to_num(moves, copy=False, nan=1.0), _SPELL, axis=0, output=excess)
        self.precisions[:] = np.maximum(excess.T, 1, out=moves.T)
        self.precisions **= -2
        self.precisions *= self.row_weights

    def _strengths(self) -> FloatArray:
        """How far each site's running sum strays. The clearest break is taken out first, before it
        can show in its neighbours' contrasts. Between two sites that only have each other, their
        own series decide.
        """
        against = np.ptp(np.cumsum((self.contrasts - self.levels) * self.weights, axis=1), axis=1)
        alone = np.ptp(np.cumsum(np.nan_to_num(self.values) * self.weights, axis=1), axis=1)
        return np.asarray(against + alone)

    def fit_levels(self) -> None:
        """The levels of all segments, by least squares on the differences of all linked sites."""
        from scipy.sparse.linalg import cg

        starts = self.steps > 0
        starts[:, 0] = True
        segments = np.cumsum(starts, dtype=np.int32).reshape(starts.shape) - 1
        counts = starts.sum(axis=1)
        pairs = sparse.triu(self.links, format="coo")
        first = pairs.row.astype(np.int64)
        second = pairs.col.astype(np.int64)
        keys, sums = overlap_sums(
            self.values,
            np.where(np.isnan(self.values), np.int32(-1), segments),
            self.row_weights,
            first,
            second,
            int(np.sum(counts[first] + counts[second])),
        )
        link, own, other = keys.T
        mass, moved = sums.T * pairs.data[link]

        # The normal equations are those of a graph whose nodes are the segments.
        size = counts.sum()
        degree = np.bincount(own, mass, size) + np.bincount(other, mass, size)
        overlaps = sparse.csr_array((mass, (own, other)), (size, size))
        normal = sparse.diags_array(degree) - overlaps - overlaps.T
        levels = self.levels[starts]
        rest = np.bincount(own, moved, size) - np.bincount(other, moved, size) - normal @ levels
        # Only differences are determined. The small ridge keeps the rest where it was.
        normal = sparse.csr_array(normal + sparse.diags_array(1e-11 * degree))
        jacobi = sparse.diags_array(1 / np.where(degree > 0, degree, 1))
        levels += cg(normal, rest, rtol=1e-9, atol=1e-11 * degree.max(), maxiter=2000, M=jacobi)[0]
        self.levels = levels[segments]

    def _refit_terms(self, penalties: FloatArray) -> None:
        """Fit the covariates beside each site's steps, and drop the steps that they explain."""
        has_steps = self.steps.any(axis=1)
        plain = np.flatnonzero(~has_steps)
        for part in np.array_split(plain, len(plain) // _SITES_AT_ONCE + 1):
            contrasts = np.where(self.weights[part] > 0, self.contrasts[part], np.nan)
            effects = term_effects(contrasts.T, self.basis).T
            self.values[part] -= effects
            self.contrasts[part] -= effects
        for site in np.flatnonzero(has_steps):
            weights = self.weights[site]
            rows = np.flatnonzero(self.steps[site])
            own = penalties[site, self.known[site, rows]]
            rows, effect, _ = _stepped_regression(
                self.contrasts[site], weights, self.basis, rows, own
            )
            self.values[site] -= effect
            self.contrasts[site] -= effect
            self.steps[site] = 0
            self.steps[site, rows] = 1

    def _stepped_sites(self) -> Iterator[tuple[int, list[int]]]:
        """Each site that has breaks, with the bounds of its segments."""
        for site in np.flatnonzero(self.steps.any(axis=1)).tolist():
            yield site, [0, *np.flatnonzero(self.steps[site]).tolist(), self.steps.shape[1]]

    def _centre_breaks(self) -> None:
        """Move each break from its likeliest row to its posterior median.

        That row leaves the fewest values on the wrong side, on average.
        """
        for site, bounds in self._stepped_sites():
            segments = Segments(self.contrasts[site], self.weights[site])
            seen = np.flatnonzero(self.weights[site])
            for j in range(1, len(bounds) - 1):
                start, row, end = bounds[j - 1 : j + 2]
                first, last = np.searchsorted(seen, [start, end])
                rows = seen[first + self.min_length - 1 : max(last - self.min_length, 0)] + 1
                if self.known[site, row] or len(rows) == 0:
                    continue
                heights = segments.gains(start, rows, end) / self.noise.variance[site]
                chances = np.cumsum(np.exp((heights - heights.max()) / 2))
                bounds[j] = rows[np.searchsorted(chances, chances[-1] / 2)]
                self.steps[site, row] = 0
                self.steps[site, bounds[j]] = 1

    def gain_of_drifts(self) -> float:
        """`gain_of_drift`, summed over the sites that have breaks or would in whiter noise.

        A strong drift passes for slow noise, and so leaves no breaks.
        """
        penalties = np.minimum(self.penalties, _PLAIN * self._schwarz())
        steps = optimal_partitions(self.contrasts, self.weights, penalties, self.min_length)[1]
        total = 0.0
        for site in np.flatnonzero(steps.any(axis=1)):
            rows = np.flatnonzero(steps[site])
            contrast = self.contrasts[site]
            total += gain_of_drift(contrast, self.weights[site], self.basis, rows, penalties[site])
        return total

    def breaks(self) -> list[Break]:
        """By site, and then by row."""
        found = []
        for site, bounds in self._stepped_sites():
            variance = self.noise.variance[site]
            for start, row, end in zip(bounds, bounds[1:], bounds[2:], strict=False):
                contrast = self.contrasts[site, start:end].copy()
                profile = Profile(start, contrast, self.weights[site, start:end] / variance)
                gains = profile.heights() * variance
                if self.known[site, row]:
                    pvalue = self.noise.pointwise(site, gains[row - start])
                else:
                    expected = self.searched.false_steps(self.noise.pointwise(site, gains.max()))
                    pvalue = min(float(expected) / self.allowed_per_alpha, 1.0)
                shift = self.levels[site, row] - self.levels[site, row - 1]
                found.append(Break(site, row, float(shift), pvalue, profile))
        return found


def search_stations(
    values: FloatArray,
    links: sparse.csr_array,
    min_length: int,
    alpha: float,
    terms: FloatArray,
    drift: bool | None,
    known: np.ndarray | None = None,
) -> tuple[StationSearch, bool]:
    """The finished search, and whether it let each site drift steadily from its neighbours.

    With `drift` None it does so if drifts describe the sites' steps better than steps do.
    """
    if drift:
        terms = np.column_stack([terms, np.arange(len(terms))])
    search = StationSearch(values, links, min_length, terms, known)
    search.run(alpha)
    if drift is None and search.gain_of_drifts() > 0:
        del search
        return search_stations(values, links, min_length, alpha, terms, True, known)
    return search, bool(drift)

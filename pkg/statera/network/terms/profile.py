"""Each node's seasonal profile: its typical value at each place in a cycle.

Several estimates are made for each cycle. They differ in how much they smooth over neighbouring
places, and in whether they use the node's own rows or the shape that all nodes share. The profile
is the combination with non-negative weights that best predicts each cycle from the other cycles
(stacking: Breiman 1996, Stacked regressions). So a noisy node's profile is shrunk towards the
common one, and a season that does not repeat is shrunk to nothing.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from statera._core.errors import InputError
from statera._core.memory import require_memory
from statera._core.storage import stored
from statera._core.types import FloatArray, IntArray

# Standard deviations of the Gaussian smoothers, in rows. Stacking fills in between them.
BANDWIDTHS = (0, 1, 3, 9, 27)
# A smoother is cut off at 4 bandwidths, which must stay within half a cycle.
_BANDWIDTHS_PER_CYCLE = 8
# With fewer cycles, too few rows have a twin in another cycle by which to set the weights.
LEAST_CYCLES = 1.25
_LEAST_WEIGHT = 1e-3  # of observed rows at a place; with less, the profile fades to the level
_RIDGE = 1e-9  # makes the weights unique where two estimates are equal


@stored("network.profile")
class Profile(NamedTuple):
    """A fitted profile, as deviations from each node's `level`. Row numbers count from `first`.

    `tables` holds one table of places by nodes for each of `periods`. `held_out` is the profile at
    the rows that it was fitted to, each estimated without its own cycle: a regression on the
    tables themselves would find each value in its own regressor.
    """

    level: FloatArray
    periods: tuple[float, ...]
    tables: tuple[FloatArray, ...]
    held_out: FloatArray
    first: int

    def deviations(self, first: int, stop: int) -> FloatArray:
        """Time by node, for the rows from `first` up to `stop`."""
        rows = np.arange(first, stop) - self.first
        out = np.zeros((len(rows), len(self.level)))
        for period, table in zip(self.periods, self.tables, strict=True):
            out += table[_places(rows, period)]
        fitted = (rows >= 0) & (rows < len(self.held_out))
        out[fitted] = self.held_out[rows[fitted]]
        return out

    def values(self, first: int, stop: int) -> FloatArray:
        """`deviations` with the level added."""
        return self.level + self.deviations(first, stop)


def _places(rows: IntArray, period: float) -> IntArray:
    # The small addition keeps rounding from putting a whole number just below itself.
    places = (rows % period * (int(period) / period) + 1e-9).astype(np.int64)
    return places % int(period)


def _adding(groups: IntArray, n_groups: int) -> sparse.csr_array:
    """The matrix that sums rows by group."""
    rows = np.arange(len(groups))
    return sparse.csr_array((np.ones(len(groups)), (groups, rows)), (n_groups, len(groups)))


def _estimates(centred: FloatArray, seen: FloatArray, period: float) -> Iterator[FloatArray]:
    """Own and common profiles by bandwidth. Each has the places' rows, then the held-out rows."""
    from scipy.ndimage import gaussian_filter1d

    rows = np.arange(len(centred))
    places = _places(rows, period)
    cells = (rows // period).astype(np.int64) * int(period) + places
    by_place = _adding(places, int(period))
    by_cell = _adding(cells, cells.max() + 1)

    def sums(values: FloatArray, bandwidth: int) -> FloatArray:
        if bandwidth:
            values = gaussian_filter1d(values, bandwidth, axis=0, mode="constant")
        totals = by_place @ values
        return np.vstack([totals, totals[places] - (by_cell @ values)[cells]])

    spread = np.sqrt((centred**2).sum(axis=0) / np.maximum(seen.sum(axis=0), 1))
    standardise = 1 / np.where(spread > 0, spread, np.inf)
    for bandwidth in (b for b in BANDWIDTHS if b * _BANDWIDTHS_PER_CYCLE <= period):
        totals = sums(centred, bandwidth)
        counts = sums(seen, bandwidth)
        yield totals / np.maximum(counts, _LEAST_WEIGHT)
        # The common shape is the mean of the standardised nodes. Each node has its own multiple.
        common = totals @ standardise / np.maximum(counts.sum(axis=1), _LEAST_WEIGHT)
        held_out = common[int(period) :]
        squares = held_out**2 @ seen
        loadings = held_out @ centred / np.where(squares > 0, squares, np.inf)
        yield np.outer(common, np.maximum(loadings, 0))


def _stacking_weights(predictions: FloatArray, actual: FloatArray) -> FloatArray:
    """Non-negative least squares, from the cross-products. Each row predicts `actual`."""
    from scipy.optimize import nnls

    gram = predictions @ predictions.T
    if not gram.any():
        return np.zeros(len(gram))
    size = gram.trace()
    root = np.linalg.cholesky(gram / size + _RIDGE * np.eye(len(gram)))
    return np.asarray(nnls(root.T, np.linalg.solve(root, predictions @ actual / size))[0])


def fit_profile(values: FloatArray, periods: Sequence[float], first: int = 0) -> Profile:
    """The profile of a time-by-node table, whose first row has the number `first`."""
    n_times, n_nodes = values.shape
    if min(periods) < 2 or n_times < LEAST_CYCLES * max(periods):
        raise InputError(
            f"profile needs cycles of at least 2 rows, and {LEAST_CYCLES:g} whole cycles to learn "
            f"from. It has {n_times:,} rows for a cycle of {max(periods):g}. Use season= instead."
        )
    copies = 4 * len(BANDWIDTHS) * len(periods) + 8
    require_memory(8.0 * copies * values.size, "The seasonal profile", "Use season= instead.")
    observed = ~np.isnan(values)
    counts = observed.sum(axis=0)
    level = np.nansum(values, axis=0) / np.maximum(counts, 1)
    level[counts == 0] = level[counts > 0].mean() if counts.any() else 0.0
    centred = np.where(observed, values - level, 0.0)
    seen = observed.astype(float)
    estimates = [
        (k, estimate)
        for k, period in enumerate(periods)
        for estimate in _estimates(centred, seen, period)
    ]
    predictions = np.array([(estimate[-n_times:] * seen).ravel() for _, estimate in estimates])
    weights = _stacking_weights(predictions, centred.ravel())
    tables = [np.zeros((int(period), n_nodes)) for period in periods]
    held_out = np.zeros(values.shape)
    for weight, (k, estimate) in zip(weights, estimates, strict=True):
        if weight > 0:
            tables[k] += weight * estimate[:-n_times]
            held_out += weight * estimate[-n_times:]
    return Profile(level, tuple(periods), tuple(tables), held_out, first)

"""The inner loops of the search for steps in a mean."""

import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport INFINITY, NAN, fabs, isnan, sqrt


cdef class Partition:
    """The steps that minimise a weighted sum of squares plus a penalty for each step.

    This is optimal partitioning (Jackson and others 2005), with a simple form of functional pruning
    (Maidstone and others 2017): each possible start of the last segment keeps the range of levels
    at which no later start beats it, and a hole in which an earlier start does. It is dropped when
    no level is left.

    Only the `count` rows with a positive weight take part; the i-th of them ends before row
    `after[i]`. `total` and `mass` are running sums of the weighted values and of the weights.
    `cost[i]` starts as the penalty of a step there, and gains the least cost of the rows before.
    """

    cdef double[::1] total, mass, cost, low, high, hole_low, hole_high
    cdef long long[::1] after, starts, last
    cdef Py_ssize_t count, min_length

    def __init__(self, Py_ssize_t n_rows, Py_ssize_t min_length):
        self.total, self.mass, self.cost = np.zeros((3, n_rows + 1))
        self.low, self.high, self.hole_low, self.hole_high = np.zeros((4, n_rows + 1))
        self.after, self.starts, self.last = np.zeros((3, n_rows + 1), np.int64)
        self.min_length = min_length

    cdef void load(
        self, const double[::1] values, const double[::1] weights, double penalty
    ) noexcept nogil:
        cdef Py_ssize_t t, i = 0
        for t in range(values.shape[0]):
            if weights[t] > 0:
                i += 1
                self.total[i] = self.total[i - 1] + weights[t] * values[t]
                self.mass[i] = self.mass[i - 1] + weights[t]
                self.cost[i] = penalty
                self.after[i] = t + 1
        self.count = i

    cdef void favour(self, const unsigned char[::1] known, double penalty) noexcept nogil:
        """Give another penalty to a step just before each `known` row."""
        cdef Py_ssize_t t, i
        for i in range(1, self.count):
            for t in range(self.after[i], self.after[i + 1]):
                if known[t]:
                    self.cost[i] = penalty
                    self.after[i] = t

    cdef double level(self, Py_ssize_t start, Py_ssize_t end) noexcept nogil:
        return (self.total[end] - self.total[start]) / (self.mass[end] - self.mass[start])

    cdef Py_ssize_t admit(self, Py_ssize_t newest, Py_ssize_t count) noexcept nogil:
        """Add a start to the `count` there are, and drop those it beats. Returns the new count."""
        cdef Py_ssize_t i, start, kept = 0
        cdef double level, slack, radius, low, high, hole_low = INFINITY, hole_high = -INFINITY
        for i in range(count):
            start = self.starts[i]
            level = self.level(start, newest)
            slack = self.cost[newest] - self.cost[start]
            slack += (self.total[newest] - self.total[start]) * level
            if slack < 0:
                continue
            # `start` beats the newest within this radius of its own level.
            radius = sqrt(slack / (self.mass[newest] - self.mass[start]))
            if hole_low > hole_high or (level - radius <= hole_high and level + radius >= hole_low):
                hole_low = min(hole_low, level - radius)
                hole_high = max(hole_high, level + radius)
            low = self.low[start] = max(self.low[start], level - radius)
            high = self.high[start] = min(self.high[start], level + radius)
            if low <= high and (low <= self.hole_low[start] or high >= self.hole_high[start]):
                self.starts[kept] = start
                kept += 1
        self.starts[kept] = newest
        self.low[newest] = -INFINITY
        self.high[newest] = INFINITY
        self.hole_low[newest] = hole_low
        self.hole_high[newest] = hole_high
        return kept + 1

    cdef void solve(self, double[::1] levels, unsigned char[::1] steps) noexcept nogil:
        """Write each row's level, and 1 at the first row after each step."""
        cdef Py_ssize_t end, start, i, n_starts = 0, stop = levels.shape[0]
        cdef double trial, least
        self.last[self.count] = 0
        for end in range(self.min_length, self.count + 1):
            start = end - self.min_length
            if start == 0 or (start >= self.min_length and self.cost[start] < INFINITY):
                n_starts = self.admit(start, n_starts)
            least = INFINITY
            for i in range(n_starts):
                start = self.starts[i]
                trial = self.cost[start]
                trial -= (self.total[end] - self.total[start]) * self.level(start, end)
                if trial < least:
                    least = trial
                    self.last[end] = start
            self.cost[end] += least
        end = self.count
        while end > 0:
            start = self.last[end]
            levels[self.after[start] : stop] = self.level(start, end)
            steps[self.after[start]] = start > 0
            stop = self.after[start]
            end = start


def optimal_partitions(
    const double[:, ::1] values,
    const double[:, ::1] weights,
    const double[::1] penalties,
    Py_ssize_t min_length,
):
    """The best steps of each series, with its own penalty. Arrays are series x rows.

    Returns the fitted levels, and 1 at the first row after each step.
    """
    cdef Py_ssize_t n = values.shape[1], i
    cdef double[:, ::1] levels = np.zeros((values.shape[0], n))
    cdef unsigned char[:, ::1] steps = np.zeros((values.shape[0], n), np.uint8)
    cdef Partition partition = Partition(n, min_length)
    for i in range(values.shape[0]):
        PyErr_CheckSignals()
        with nogil:
            partition.load(values[i], weights[i], penalties[i])
            partition.solve(levels[i], steps[i])
    return np.asarray(levels), np.asarray(steps)


def sweep_sites(
    const double[:, ::1] values,
    double[:, ::1] levels,
    links,
    const float[:, ::1] precisions,
    const long long[::1] order,
    const double[:, ::1] penalties,
    const unsigned char[:, ::1] known,
    Py_ssize_t min_length,
):
    """Segment each site in `order` against its neighbours' values less their `levels`.

    Arrays are sites x rows, and a missing value is NaN. `links` is a CSR matrix of the neighbours'
    weights, and `precisions` weighs each row of each contrast. A step before row t costs
    penalties[site, known[site, t]]. `levels` is updated in place
    before the next site's turn. Returns the contrasts; their weights, which are 0 where the site or
    all its neighbours are missing; and 1 at the first row after each step.
    """
    cdef Py_ssize_t n = values.shape[1], site, other, k, t
    cdef const long long[::1] firsts = links.indptr.astype(np.int64)
    cdef const long long[::1] others = links.indices.astype(np.int64)
    cdef const double[::1] strengths = links.data
    cdef double[:, ::1] contrasts = np.zeros((values.shape[0], n))
    cdef double[:, ::1] weights = np.zeros((values.shape[0], n))
    cdef unsigned char[:, ::1] steps = np.zeros((values.shape[0], n), np.uint8)
    cdef Partition partition = Partition(n, min_length)
    cdef double *contrast
    cdef double *weight
    cdef double strength, typical, value
    for site in order:
        PyErr_CheckSignals()
        with nogil:
            contrast = &contrasts[site, 0]
            weight = &weights[site, 0]
            typical = 0
            for k in range(firsts[site], firsts[site + 1]):
                other = others[k]
                strength = strengths[k]
                typical += strength / (firsts[site + 1] - firsts[site])
                for t in range(n):
                    value = values[other, t] - levels[other, t]
                    contrast[t] += strength * value if value == value else 0
                    weight[t] += strength if value == value else 0
            for t in range(n):
                if isnan(values[site, t]) or weight[t] == 0:
                    contrast[t] = weight[t] = 0
                    continue
                contrast[t] = values[site, t] - contrast[t] / weight[t]
                # Against k neighbours that are as noisy as the site, the variance is 1 + 1 / k.
                weight[t] = precisions[site, t] * weight[t] / (weight[t] + typical)
            partition.load(contrasts[site], weights[site], penalties[site, 0])
            partition.favour(known[site], penalties[site, 1])
            partition.solve(levels[site], steps[site])
    return np.asarray(contrasts), np.asarray(weights), np.asarray(steps)


def running_deviations(const double[:, ::1] values):
    """How far each value lies from the median of the five nearest in its row, and from the one
    before it. NaN is skipped, and the row is mirrored at its ends.
    """
    cdef Py_ssize_t n = values.shape[1], site, t, count, i
    cdef double[:, ::1] deviations = np.full((values.shape[0], n), NAN)
    cdef double[:, ::1] moves = np.full((values.shape[0], n), NAN)
    cdef double[::1] x = np.zeros(n + 4)
    cdef long long[::1] rows = np.zeros(n, np.int64)
    cdef double low, high
    with nogil:
        for site in range(values.shape[0]):
            count = 0
            for t in range(n):
                if not isnan(values[site, t]):
                    rows[count] = t
                    x[count + 2] = values[site, t]
                    count += 1
            if count < 3:
                continue
            x[0], x[1], x[count + 2], x[count + 3] = x[4], x[3], x[count], x[count - 1]
            for i in range(count):
                # The middle two of the four neighbours, in either order.
                low = max(min(x[i], x[i + 1]), min(x[i + 3], x[i + 4]))
                high = min(max(x[i], x[i + 1]), max(x[i + 3], x[i + 4]))
                low, high = min(low, high), max(low, high)
                deviations[site, rows[i]] = x[i + 2] - min(max(x[i + 2], low), high)
                moves[site, rows[i]] = fabs(x[i + 2] - x[i + 1])
    return np.asarray(deviations), np.asarray(moves)


def overlap_sums(
    const double[:, ::1] values,
    const int[:, ::1] segments,
    const double[::1] row_weights,
    const long long[::1] first,
    const long long[::1] second,
    Py_ssize_t most,
):
    """Sums over the rows that a segment of site first[k] shares with one of site second[k].

    `values` and `segments` are sites x rows; `segments` numbers the segment of each value, and is
    -1 where the value is missing. There are at most `most` overlaps. Returns, for each, the link k
    and the two segments; and the sum of the row weights, and that of the weighted differences.
    """
    cdef long long[:, ::1] keys = np.empty((most, 3), np.int64)
    cdef double[:, ::1] sums = np.zeros((most, 2))
    cdef Py_ssize_t link, i, j, t, at = -1
    cdef int own, other, last_own, last_other
    with nogil:
        for link in range(first.shape[0]):
            i = first[link]
            j = second[link]
            last_own = last_other = -1
            for t in range(values.shape[1]):
                own = segments[i, t]
                other = segments[j, t]
                if own < 0 or other < 0:
                    continue
                if own != last_own or other != last_other:
                    at += 1
                    keys[at, 0] = link
                    keys[at, 1] = last_own = own
                    keys[at, 2] = last_other = other
                sums[at, 0] += row_weights[t]
                sums[at, 1] += row_weights[t] * (values[i, t] - values[j, t])
    return np.asarray(keys[: at + 1]), np.asarray(sums[: at + 1])

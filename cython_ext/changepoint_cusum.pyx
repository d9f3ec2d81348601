"""Studentised score statistics for 1, 2, ... changes, on wild-bootstrap series."""

import numpy as np

from libc.math cimport INFINITY


cdef class ScoreScan:
    """Series j is regressed, segment by segment, on design[columns[j, 0]:columns[j, 1]].

    Segments run between points of `grid`; allowed[e, s] marks those long enough, and
    inverses[:, :, e, s] is the inverse of their design's Gram matrix.
    """

    cdef const double[:, ::1] design
    cdef const long long[:, ::1] columns
    cdef const long long[::1] grid
    cdef const unsigned char[:, ::1] allowed
    cdef const double[:, :, :, ::1] inverses
    cdef double[:, ::1] series, gains, best
    cdef double[:, :, ::1] sums, left
    cdef long long[:, ::1] last
    cdef Py_ssize_t n_series, n_rows, n_grid, most

    def __init__(self, design, columns, grid, allowed, inverses, Py_ssize_t most):
        self.design, self.columns, self.grid = design, columns, grid
        self.allowed, self.inverses, self.most = allowed, inverses, most
        self.n_series, self.n_rows, self.n_grid = len(columns), design.shape[1], len(grid)
        self.series = np.zeros((self.n_series, self.n_rows))
        self.left = np.zeros((most, self.n_series, self.n_rows))
        self.sums = np.zeros((self.n_series, len(design), self.n_grid))
        self.gains = np.zeros((self.n_grid, self.n_grid))
        self.best = np.zeros((most + 1, self.n_grid))
        self.last = np.zeros((most + 1, self.n_grid), dtype=np.int64)

    @property
    def residuals(self):
        """What 1, 2, ... changes leave of the last replicate: changes x series x rows."""
        return np.array(self.left)

    cdef void accumulate(self, Py_ssize_t j) noexcept nogil:
        cdef Py_ssize_t k, g, t
        cdef double total
        for k in range(self.columns[j, 0], self.columns[j, 1]):
            total = 0
            for g in range(1, self.n_grid):
                for t in range(self.grid[g - 1], self.grid[g]):
                    total += self.design[k, t] * self.series[j, t]
                self.sums[j, k, g] = total

    cdef inline double subtract_fit(
        self, Py_ssize_t j, Py_ssize_t s, Py_ssize_t e, double* values
    ) noexcept nogil:
        """Take a segment's regression from `values`, and return the squares that it explains."""
        cdef Py_ssize_t k, i, t
        cdef double coef, explained = 0
        for k in range(self.columns[j, 0], self.columns[j, 1]):
            coef = 0
            for i in range(self.columns[j, 0], self.columns[j, 1]):
                coef += self.inverses[k, i, e, s] * (self.sums[j, i, e] - self.sums[j, i, s])
            for t in range(self.grid[s], self.grid[e]):
                values[t] -= coef * self.design[k, t]
            explained += coef * (self.sums[j, k, e] - self.sums[j, k, s])
        return explained

    cdef void partition(self) noexcept nogil:
        """The largest explained sum of squares for each number of changes."""
        cdef Py_ssize_t e, s, j, k, i, m, reach = 0, where
        cdef double top, total, twice, end_k, end_i
        cdef double* gains
        cdef const double *inverse
        cdef const double *sums_k
        cdef const double *sums_i
        for e in range(1, self.n_grid):
            while self.allowed[e, reach]:
                reach += 1
            gains = &self.gains[e, 0]
            for s in range(reach):
                gains[s] = 0
            for j in range(self.n_series):
                for k in range(self.columns[j, 0], self.columns[j, 1]):
                    for i in range(self.columns[j, 0], k + 1):
                        inverse, twice = &self.inverses[k, i, e, 0], 1 if i == k else 2
                        sums_k, sums_i = &self.sums[j, k, 0], &self.sums[j, i, 0]
                        end_k, end_i = sums_k[e], sums_i[e]
                        for s in range(reach):
                            gains[s] += (
                                twice * inverse[s] * (end_k - sums_k[s]) * (end_i - sums_i[s])
                            )
            self.best[0, e] = gains[0] if reach else -INFINITY
            for m in range(1, self.most + 1):
                top, where = -INFINITY, 0
                if m < self.most or e == self.n_grid - 1:
                    for s in range(m, reach):
                        total = self.best[m - 1, s] + gains[s]
                        where = s if total > top else where
                        top = total if total > top else top
                self.best[m, e], self.last[m, e] = top, where

    cdef double studentise(self, Py_ssize_t j, Py_ssize_t changes) noexcept nogil:
        """What the best changes explain of series j, over the rest's long-run variance as AR(1)."""
        cdef Py_ssize_t t, m, s, e = self.n_grid - 1
        cdef double explained = 0, squares, products = 0, r
        cdef double* values = &self.left[changes - 1, j, 0]
        for t in range(self.n_rows):
            values[t] = self.series[j, t]
        for m in range(changes, -1, -1):
            s = self.last[m, e]
            explained += self.subtract_fit(j, s, e, values)
            e = s
        squares = values[0] * values[0] + 1e-12 * explained + 1e-300
        for t in range(1, self.n_rows):
            squares += values[t] * values[t]
            products += values[t] * values[t - 1]
        r = max(products / squares, 0)
        return explained * self.n_rows / squares * (1 - r) / (1 + r)

    def run(
        self,
        const double[:, ::1] innovations,
        const double[:, ::1] ar,
        const signed char[:, ::1] signs,
        double[:, :, ::1] out,
    ):
        """out[b, m - 1, j]: series j's statistic for m changes, when signs[b] drive it."""
        cdef Py_ssize_t b, j, t, lag, m
        cdef double value
        with nogil:
            for b in range(signs.shape[0]):
                for t in range(self.n_rows):
                    for j in range(self.n_series):
                        value = signs[b, t] * innovations[j, t]
                        for lag in range(min(t, ar.shape[1])):
                            value += ar[j, lag] * self.series[j, t - 1 - lag]
                        self.series[j, t] = value
                for j in range(self.n_series):
                    self.accumulate(j)
                    self.subtract_fit(j, 0, self.n_grid - 1, &self.series[j, 0])
                    self.accumulate(j)
                self.partition()
                for m in range(1, self.most + 1):
                    if self.best[m, self.n_grid - 1] > -INFINITY:
                        for j in range(self.n_series):
                            out[b, m - 1, j] = self.studentise(j, m)

"""The threshold test's statistic at every threshold, in one sweep over sorted observations.

The regressors x are whitened, so the null model's information is the identity, and the
alternative adds the first k of them below the threshold. With s1[t] and s2[t] the two scores at
time t and H the information between them, the efficient score is v[t] = s2[t] - H s1[t].
"""

from libc.math cimport sqrt
from libc.stdint cimport int64_t

from pnar_simd cimport add_product, add_scaled, dot
from small_cholesky cimport eliminate_row

import numpy as np

# A direction of v with less than this share of its terms' variance is rounding error.
cdef double LEAST_PIVOT = 1e-10


cdef class Sweep:
    """Running sums over the observations below the threshold.

    `multipliers` is T x J; each column gives one statistic, and a column of ones the observed.
    """

    cdef const double[:, ::1] s1, multipliers, s1_s1, s1_totals
    cdef double[:, ::1] s2, s2_s2, s2_s1, s2_totals, information, spread, factor, standardised
    cdef double[::1] statistics
    cdef Py_ssize_t k, m, count

    def __init__(self, s1, multipliers, Py_ssize_t k):
        self.k, self.m, self.count = k, s1.shape[1], multipliers.shape[1]
        self.s1, self.multipliers = s1, multipliers
        self.s1_s1, self.s1_totals = s1.T @ s1, s1.T @ multipliers
        self.s2 = np.zeros((len(s1), k))
        self.s2_s2, self.factor = np.zeros((2, k, k))
        self.s2_s1, self.information, self.spread = np.zeros((3, k, self.m))
        self.s2_totals, self.standardised = np.zeros((2, k, self.count))
        self.statistics = np.zeros(self.count)

    cdef void _add(self, const double *x, double slope, double curvature, int64_t t) noexcept nogil:
        cdef Py_ssize_t a, b
        cdef double step
        for a in range(self.k):
            step = slope * x[a]
            for b in range(a + 1):
                self.s2_s2[a, b] += step * self.s2[t, b] + slope * x[b] * (self.s2[t, a] + step)
            for b in range(self.m):
                self.s2_s1[a, b] += step * self.s1[t, b]
                self.information[a, b] += curvature * x[a] * x[b]
            add_scaled(self.count, step, &self.multipliers[t, 0], &self.s2_totals[a, 0])
        for a in range(self.k):
            self.s2[t, a] += slope * x[a]

    cdef void _factorise(self) noexcept nogil:
        """Cholesky factor of the sum of v v', with a zero column for each empty direction."""
        cdef Py_ssize_t a, b, c
        cdef double value, projected, size = 0
        for a in range(self.k):
            for c in range(self.m):
                self.spread[a, c] = dot(self.m, &self.information[a, 0], &self.s1_s1[c, 0])
            for b in range(a + 1):
                projected = dot(self.m, &self.spread[a, 0], &self.information[b, 0])
                size = value = self.s2_s2[a, b] + projected
                value -= dot(self.m, &self.s2_s1[a, 0], &self.information[b, 0])
                value -= dot(self.m, &self.s2_s1[b, 0], &self.information[a, 0])
                self.factor[a, b] = value
            value = eliminate_row(&self.factor[0, 0], a, self.k)
            self.factor[a, a] = sqrt(value) if value > LEAST_PIVOT * size else 0

    cdef void _evaluate(self) noexcept nogil:
        cdef Py_ssize_t a, b, j, n = self.count
        cdef double *row
        cdef double scale
        self._factorise()
        for j in range(n):
            self.statistics[j] = 0
        for a in range(self.k):
            row = &self.standardised[a, 0]
            for j in range(n):
                row[j] = 0
            if self.factor[a, a] == 0:
                continue
            scale = 1 / self.factor[a, a]
            add_scaled(n, scale, &self.s2_totals[a, 0], row)
            for b in range(self.m):
                add_scaled(n, -scale * self.information[a, b], &self.s1_totals[b, 0], row)
            for b in range(a):
                add_scaled(n, -scale * self.factor[a, b], &self.standardised[b, 0], row)
            add_product(n, row, row, &self.statistics[0])

    def advance(
        self,
        const double[:, ::1] x,
        const double[::1] slope,
        const double[::1] curvature,
        const int64_t[::1] time,
        const unsigned char[::1] closes,
        double[::1] first,
        double[::1] largest,
    ):
        """Take in the next observations, and evaluate after each one that `closes` a threshold.

        `first` gets the first column's statistic there, and `largest` keeps each column's maximum.
        """
        cdef Py_ssize_t i, j
        with nogil:
            for i in range(x.shape[0]):
                self._add(&x[i, 0], slope[i], curvature[i], time[i])
                if closes[i]:
                    self._evaluate()
                    first[i] = self.statistics[0]
                    for j in range(self.count):
                        largest[j] = max(largest[j], self.statistics[j])

"""Poisson counts whose waiting times are tied by a copula.

A round gives one unit-exponential waiting time to each node that is still counting. The copula of
any subset of the nodes is known, so nodes that have finished cost nothing.
"""

from libc.math cimport M_PI, M_SQRT1_2, atan, erfc, exp, expm1, fmax, log, log1p, pow, sqrt
from libc.stdint cimport int64_t
from scipy.special.cython_special cimport betainc

import numpy as np
from scipy.special import log_ndtr


cpdef enum Dependence:
    EQUICORRELATION, TOEPLITZ, GIVEN, CLAYTON


cdef enum:
    REACH = 8
    CELLS_PER_UNIT = 16
    CELLS = 2 * REACH * CELLS_PER_UNIT
    TERMS = 7


cdef _tabulate_waits():
    """-log Phi(z) as a polynomial in each cell, through its Chebyshev nodes: good to rounding."""
    nodes = np.cos(np.pi * (np.arange(TERMS) + 0.5) / TERMS) / 2
    z = (np.arange(CELLS) + 0.5 + nodes[:, None]) / CELLS_PER_UNIT - REACH
    return np.linalg.solve(np.vander(nodes), -log_ndtr(z)).T.copy()


cdef const double[:, ::1] _wait_table = _tabulate_waits()


cdef inline double _normal_wait(double z) noexcept nogil:
    """-log Phi(z). The table is several times quicker than erfc and log."""
    cdef double place = (z + REACH) * CELLS_PER_UNIT, wait = 0
    if not 0 <= place < CELLS:
        return -log(0.5 * erfc(-M_SQRT1_2 * z))
    cdef int cell = <int>place, j
    place -= cell + 0.5
    for j in range(TERMS):
        wait = wait * place + _wait_table[cell, j]
    return wait


cdef double _student_by_beta(double x, double dof) noexcept nogil:
    """SciPy's stdtr changes its C name between releases, which would tie a wheel to one of them."""
    cdef double tail
    if x * x < min(dof, 4.0):
        tail = 0.5 - 0.5 * betainc[double](0.5, 0.5 * dof, x * x / (dof + x * x))
    else:
        tail = 0.5 * betainc[double](0.5 * dof, 0.5, dof / (dof + x * x))
    return tail if x < 0 else 1 - tail


cdef double _student_cdf(double x, double dof) noexcept nogil:
    """Whole degrees of freedom have a finite series (Abramowitz and Stegun, 26.7.3 and 26.7.4)."""
    if dof > 100 or dof != <int>dof or not -1e3 < x < 1e3:
        return _student_by_beta(x, dof)
    cdef int whole = <int>dof, j = whole % 2
    cdef double cos_squared = dof / (dof + x * x), term = 1, series = 0
    while j < whole - 1:
        series += term
        term *= cos_squared * (j + 1) / (j + 2)
        j += 2
    if whole % 2 == 0:
        return 0.5 + 0.5 * series * x * sqrt(cos_squared / dof)
    x /= sqrt(dof)
    return 0.5 + (atan(x) + series * x * cos_squared) / M_PI


cdef class Arrivals:
    """Turns the caller's random numbers into waiting times and counts. `dof` is 0 but for t."""

    cdef Dependence dependence
    cdef double rho, dof
    cdef const double[::1] noise, scales
    cdef double[::1] waits, left
    cdef int64_t[::1] counting
    cdef Py_ssize_t nodes, n_counting, next_noise, next_scale

    def __init__(self, Py_ssize_t nodes, Dependence dependence, double rho, double dof):
        self.nodes, self.dependence, self.rho, self.dof = nodes, dependence, rho, dof
        self.waits, self.left = np.zeros((2, nodes))
        self.counting = np.arange(nodes, dtype=np.int64)
        self.supply(np.empty(0), np.empty(0))

    def supply(self, const double[::1] noise, const double[::1] scales):
        """Replace the random numbers.

        `noise` is standard normal; for GIVEN it is correlated in runs of N, and for CLAYTON it is
        exponential. The t copula takes one of `scales`, sqrt(dof / chi-square), in each round.
        """
        self.noise, self.scales, self.next_noise, self.next_scale = noise, scales, 0, 0

    cdef bint _round(self, Py_ssize_t n) noexcept nogil:
        """Waiting times of the first n counting nodes; false if the random numbers have run out."""
        cdef Py_ssize_t need = self.nodes if self.dependence == GIVEN else n, i
        cdef double scale, u
        if self.next_noise + need > self.noise.shape[0]:
            return False
        if self.dof and self.next_scale == self.scales.shape[0]:
            return False
        cdef const double *noise = &self.noise[self.next_noise]
        self.next_noise += need
        if self.dependence == CLAYTON:
            self._clayton(n, noise)
            return True
        self._normals(n, noise)
        if self.dof:
            scale = self.scales[self.next_scale]
            self.next_scale += 1
            for i in range(n):
                u = _student_cdf(scale * self.waits[i], self.dof)
                self.waits[i] = -log(fmax(u, 1e-300))
        else:
            for i in range(n):
                self.waits[i] = _normal_wait(self.waits[i])
        return True

    cdef void _normals(self, Py_ssize_t n, const double *noise) noexcept nogil:
        cdef Py_ssize_t i
        cdef int64_t gap
        cdef double mean = 0, apart, together, link
        if self.dependence == GIVEN:
            for i in range(n):
                self.waits[i] = noise[self.counting[i]]
        elif self.dependence == TOEPLITZ:
            self.waits[0] = noise[0]
            for i in range(1, n):
                gap = self.counting[i] - self.counting[i - 1]
                link = self.rho if gap == 1 else pow(self.rho, <double>gap)
                self.waits[i] = link * self.waits[i - 1] + sqrt(1 - link * link) * noise[i]
        else:
            # The matrix's eigenvalues are 1 + (n - 1) rho for the mean and 1 - rho for the rest.
            for i in range(n):
                mean += noise[i]
            mean /= n
            apart, together = sqrt(1 - self.rho), sqrt(fmax(1 + (n - 1) * self.rho, 0))
            for i in range(n):
                self.waits[i] = apart * (noise[i] - mean) + together * mean

    cdef void _clayton(self, Py_ssize_t n, const double *noise) noexcept nogil:
        """Inverts each node's law given those before it, which also serves negative rho.

        `level` is the log of 1 + sum(u ** -rho - 1) over those nodes.
        """
        cdef Py_ssize_t i
        cdef double level = 0, rise
        for i in range(n):
            rise = noise[i] * self.rho / fmax(1 + i * self.rho, 1e-300)
            if level + rise < 500:
                self.waits[i] = log1p(exp(level) * expm1(rise)) / self.rho
            else:
                self.waits[i] = (level + rise + log(-expm1(-rise))) / self.rho
            level += rise

    def fill_waits(self, double[:, ::1] out, Py_ssize_t row):
        """Write whole rounds from `row` on. Returns the row reached, short if numbers ran out."""
        cdef Py_ssize_t i
        with nogil:
            while row < out.shape[0] and self._round(self.nodes):
                for i in range(self.nodes):
                    out[row, i] = self.waits[i]
                row += 1
        return row

    def count(self, const double[:, ::1] means, double[:, ::1] out, Py_ssize_t row):
        """Count each node's arrivals up to time `means[row, node]`, from `row` on.

        Returns the row reached. If that is short, supply more numbers and call again with it.
        """
        cdef Py_ssize_t i, kept
        cdef int64_t node
        with nogil:
            while row < out.shape[0]:
                if self.n_counting == 0:
                    self.n_counting = self.nodes
                    for i in range(self.nodes):
                        self.counting[i], self.left[i], out[row, i] = i, means[row, i], 0
                if not self._round(self.n_counting):
                    break
                kept = 0
                for i in range(self.n_counting):
                    node = self.counting[i]
                    self.left[node] -= self.waits[i]
                    if self.left[node] > 0:
                        out[row, node] += 1
                        self.counting[kept] = node
                        kept += 1
                self.n_counting = kept
                if kept == 0:
                    row += 1
        return row

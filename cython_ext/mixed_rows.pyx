"""Products with A = Z Lambda, row by row and predictor by predictor.

Row i of A has the entries a[i] in the columns columns[i]; entry c belongs to predictor owner[c].
"""

import numpy as np

from libc.stdint cimport int32_t, int64_t


cdef class Products:
    """For `count` predictors. Follows later changes to `a`."""

    cdef const double[:, ::1] a
    cdef const int32_t[:, ::1] columns
    cdef const int64_t[::1] owner
    cdef Py_ssize_t n, width, count

    def __init__(self, a, columns, owner, count):
        self.a, self.columns, self.owner = a, columns, owner
        self.n, self.width, self.count = len(a), len(owner), count

    def shifts(self, const double[::1] u):
        """A u: predictors x rows."""
        result = np.zeros((self.count, self.n))
        cdef double[:, ::1] out = result
        cdef Py_ssize_t i, c
        with nogil:
            for i in range(self.n):
                for c in range(self.width):
                    out[self.owner[c], i] += self.a[i, c] * u[self.columns[i, c]]
        return result

    def slope(self, const double[:, ::1] by_eta, u):
        """A' by_eta - u."""
        result = -u
        cdef double[::1] out = result
        cdef Py_ssize_t i, c
        with nogil:
            for i in range(self.n):
                for c in range(self.width):
                    out[self.columns[i, c]] += self.a[i, c] * by_eta[self.owner[c], i]
        return result

    def leverage(self, const double[:, :, ::1] inverse):
        """a_r' H^-1 a_s for each row, with a_r its part in predictor r; `inverse` is H^-1 a_r."""
        result = np.zeros((self.count, self.count, self.n))
        cdef double[:, :, ::1] out = result
        cdef Py_ssize_t r, i, c
        with nogil:
            for r in range(self.count):
                for i in range(self.n):
                    for c in range(self.width):
                        out[r, self.owner[c], i] += inverse[r, i, c] * self.a[i, c]
        return result

    def by_entries(
        self, const double[:, ::1] by_eta, const double[:, ::1] score,
        const double[:, :, ::1] curvature, const double[::1] mode, const double[::1] pull,
        double[:, :, ::1] inverse,
    ):
        """Overwrites inverse[0] with the derivative of Laplace's approximation in `a`."""
        cdef Py_ssize_t r, i, c, own, column
        cdef double total
        with nogil:
            for i in range(self.n):
                for c in range(self.width):
                    own, column = self.owner[c], self.columns[i, c]
                    total = by_eta[own, i] * mode[column] + score[own, i] * pull[column]
                    for r in range(self.count):
                        total -= curvature[own, r, i] * inverse[r, i, c]
                    inverse[0, i, c] = total

"""Inner loops of a sparse Matérn field: choosing knots, and many small kriging systems.

A kriging system has k neighbours and then its target. `pairs[i]` lists the lower triangle of system
i's correlation matrix, row by row and without the diagonal, as positions in a table of
correlations that all systems share.
"""

import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport INFINITY
from libc.stdint cimport int32_t, int64_t

from small_cholesky cimport cholesky, dot, solve


cdef inline void squared_distances(
    const double[:, ::1] axes, Py_ssize_t origin, Py_ssize_t count, double* out
) noexcept nogil:
    """From point `origin` to each of the first `count` points."""
    cdef Py_ssize_t i, a
    cdef const double* axis
    cdef double centre
    for i in range(count):
        out[i] = 0
    for a in range(axes.shape[0]):
        axis, centre = &axes[a, 0], axes[a, origin]
        for i in range(count):
            out[i] += (axis[i] - centre) * (axis[i] - centre)


def farthest_first(const double[:, ::1] axes, Py_ssize_t first, Py_ssize_t count):
    """`count` points, each the farthest from those before it. `axes` is coordinates x points."""
    cdef Py_ssize_t i, j, n = axes.shape[1], chosen = first
    cdef int64_t[::1] order = np.empty(count, dtype=np.int64)
    cdef double[::1] gaps = np.full(n, np.inf), squares = np.empty(n)
    cdef double widest
    for j in range(count):
        PyErr_CheckSignals()
        with nogil:
            order[j], widest = chosen, -1
            squared_distances(axes, chosen, n, &squares[0])
            gaps[chosen] = -1
            for i in range(n):
                gaps[i] = min(gaps[i], squares[i])
            for i in range(n):
                if gaps[i] > widest:
                    chosen, widest = i, gaps[i]
    return np.asarray(order)


def earlier_neighbours(const double[:, ::1] axes, Py_ssize_t k):
    """For each point, the k nearest among the points before it; -1 where there are too few."""
    cdef Py_ssize_t i, j, at, n = axes.shape[1]
    cdef int64_t[:, ::1] found = np.full((n, k), -1, dtype=np.int64)
    cdef double[::1] squares = np.empty(n), best = np.empty(k)
    for j in range(n):
        PyErr_CheckSignals()
        with nogil:
            best[:] = INFINITY
            squared_distances(axes, j, j, &squares[0])
            for i in range(j):
                if squares[i] < best[k - 1]:
                    at = k - 1
                    while at > 0 and best[at - 1] > squares[i]:
                        best[at], found[j, at] = best[at - 1], found[j, at - 1]
                        at -= 1
                    best[at], found[j, at] = squares[i], i
    return np.asarray(found)


def krige(
    const int32_t[:, ::1] pairs, const double[::1] correlations, const double[::1] slopes,
    double[:, :, ::1] weights, double[:, ::1] variances,
):
    """Simple kriging of each target from its neighbours, with unit variances.

    `weights[0]` and `variances[0]` receive the weights and the variance that is left. Index 1
    receives their derivatives, given that of each correlation in `slopes`. A system that is not
    positive definite gets the variance -1.
    """
    cdef Py_ssize_t i, r, c, at, k = weights.shape[2]
    cdef double[::1] matrix = np.empty(k * k), target = np.empty(k)
    cdef double* w
    cdef double* dw
    cdef double slope, along
    with nogil:
        for i in range(pairs.shape[0]):
            w, dw, at = &weights[0, i, 0], &weights[1, i, 0], 0
            for r in range(k):
                for c in range(r):
                    matrix[r * k + c] = correlations[pairs[i, at]]
                    at += 1
                matrix[r * k + r] = 1
            along = 0
            for c in range(k):
                target[c] = correlations[pairs[i, at + c]]
                w[c], dw[c] = target[c], slopes[pairs[i, at + c]]
            if not cholesky(&matrix[0], k):
                variances[0, i], variances[1, i] = -1, 0
                continue
            solve(&matrix[0], w, k)
            along = dot(dw, w, k)

            # With w = C^-1 c: dw = C^-1 (dc - dC w), and d(1 - c'w) = -w'(2 dc - dC w).
            at = 0
            for r in range(k):
                for c in range(r):
                    slope = slopes[pairs[i, at]]
                    dw[r] -= slope * w[c]
                    dw[c] -= slope * w[r]
                    at += 1
            variances[0, i] = 1 - dot(&target[0], w, k)
            variances[1, i] = -along - dot(dw, w, k)
            solve(&matrix[0], dw, k)

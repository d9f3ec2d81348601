"""Loops over listed pairs of rows, which are the entries of a sparse matrix."""

import numpy as np

from libc.stdint cimport int32_t


def fill(
    const int32_t[::1] rows, const int32_t[::1] columns, const double[::1] values,
    double[:, ::1] out,
):
    """Write each value at (row, column) and at its mirror image."""
    cdef Py_ssize_t k
    with nogil:
        for k in range(rows.shape[0]):
            out[rows[k], columns[k]] = values[k]
            out[columns[k], rows[k]] = values[k]


def times(
    const int32_t[::1] rows, const int32_t[::1] columns, const double[::1] values,
    const double[:, ::1] x,
):
    """M x, for the symmetric M of which one triangle is listed."""
    result = np.zeros((x.shape[0], x.shape[1]))
    cdef double[:, ::1] out = result
    cdef Py_ssize_t k, c, i, j
    cdef double value
    with nogil:
        for k in range(rows.shape[0]):
            i = rows[k]
            j = columns[k]
            value = values[k]
            for c in range(x.shape[1]):
                out[i, c] += value * x[j, c]
            if i != j:
                for c in range(x.shape[1]):
                    out[j, c] += value * x[i, c]
    return result


def dots(
    const int32_t[::1] rows, const int32_t[::1] columns, const double[:, ::1] left,
    const double[:, ::1] right,
):
    """The listed entries of left @ right.T."""
    result = np.empty(rows.shape[0])
    cdef double[::1] out = result
    cdef Py_ssize_t k, c
    cdef double total
    with nogil:
        for k in range(rows.shape[0]):
            total = 0
            for c in range(left.shape[1]):
                total += left[rows[k], c] * right[columns[k], c]
            out[k] = total
    return result

"""Loops over listed pairs of rows, which are the entries of a sparse matrix."""

import numpy as np

from libc.stdint cimport int32_t, int64_t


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


def add_coupled(
    const int32_t[::1] rows, const int32_t[::1] columns, const double[::1] weights,
    const double[:, ::1] a, const int32_t[:, ::1] a_columns, const int64_t[:, :, ::1] places,
    double[::1] values,
):
    """Add one triangle of A'WA to `values`, for the symmetric W of which one triangle is listed.

    Row i of A has the entries a[i] in a_columns[i]. For the k-th pair (i, j), entry r of row i and
    entry c of row j meet at places[k, r, c].
    """
    cdef Py_ssize_t k, r, c, i, j
    cdef double weight, product
    with nogil:
        for k in range(rows.shape[0]):
            i = rows[k]
            j = columns[k]
            weight = weights[k] / 2 if i == j else weights[k]
            for r in range(a.shape[1]):
                for c in range(a.shape[1]):
                    product = weight * a[i, r] * a[j, c]
                    if a_columns[i, r] == a_columns[j, c]:  # its mirror image lands here too
                        product *= 2
                    values[places[k, r, c]] += product


def coupled_inverse(
    const int32_t[::1] rows, const int32_t[::1] columns, const double[::1] weights,
    const double[:, ::1] a, const int64_t[:, :, ::1] places, const double[::1] inverse,
):
    """W A H^-1 at each row's own columns, and the listed entries of A H^-1 A'."""
    by_row = np.zeros((a.shape[0], a.shape[1]))
    by_pair = np.zeros(rows.shape[0])
    cdef double[:, ::1] row_out = by_row
    cdef double[::1] pair_out = by_pair
    cdef Py_ssize_t k, r, c, i, j
    cdef double entry
    with nogil:
        for k in range(rows.shape[0]):
            i = rows[k]
            j = columns[k]
            for r in range(a.shape[1]):
                for c in range(a.shape[1]):
                    entry = inverse[places[k, r, c]]
                    pair_out[k] += a[i, r] * entry * a[j, c]
                    row_out[i, r] += weights[k] * entry * a[j, c]
                    if i != j:
                        row_out[j, c] += weights[k] * entry * a[i, r]
    return by_row, by_pair


def row_dots(
    const int32_t[:, ::1] columns, const int64_t[::1] owner, const double[:, :, ::1] left,
    const double[:, ::1] right,
):
    """Entry (i, c) is left[owner[c], i] @ right[columns[i, c]]."""
    result = np.empty((columns.shape[0], columns.shape[1]))
    cdef double[:, ::1] out = result
    cdef Py_ssize_t i, c, k
    cdef double total
    with nogil:
        for i in range(columns.shape[0]):
            for c in range(columns.shape[1]):
                total = 0
                for k in range(right.shape[1]):
                    total += left[owner[c], i, k] * right[columns[i, c], k]
                out[i, c] = total
    return result

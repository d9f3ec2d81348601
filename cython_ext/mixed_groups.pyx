"""Passes over rows by group."""

import numpy as np

from libc.stdint cimport int64_t


def order_by_group(const int64_t[::1] codes, Py_ssize_t n_groups):
    """A stable counting sort: the row order, and where each group starts in it."""
    cdef Py_ssize_t i
    cdef int64_t[::1] starts = np.zeros(n_groups + 2, dtype=np.int64)
    cdef int64_t[::1] order = np.empty(codes.shape[0], dtype=np.int64)
    with nogil:
        for i in range(codes.shape[0]):
            starts[codes[i] + 2] += 1
        for i in range(n_groups):
            starts[i + 2] += starts[i + 1]
        for i in range(codes.shape[0]):
            order[starts[codes[i] + 1]] = i
            starts[codes[i] + 1] += 1
    return np.asarray(order), np.asarray(starts)[:n_groups + 1]


def add_by_group(
    const int64_t[::1] codes, const double[:] weights, const double[:] values, double[::1] out
):
    """Add each row's weight times its value to its group's entry of `out`."""
    cdef Py_ssize_t i
    with nogil:
        for i in range(codes.shape[0]):
            out[codes[i]] += weights[i] * values[i]

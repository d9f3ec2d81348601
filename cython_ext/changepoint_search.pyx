"""Optimal partitioning, separately for every number of changes."""

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport INFINITY


def extend_partitions(
    const double[:, ::1] costs, Py_ssize_t first_end, double[:, ::1] best, long long[:, ::1] last
):
    """Extend the tables to the boundaries first_end, first_end + 1, ..., one per row of costs.

    costs[e, s] is the cost of the segment between boundaries s and first_end + e. best[m, b] is
    the least cost of reaching boundary b with m changes, and last[m, b] the last of them.
    """
    cdef Py_ssize_t e, end, m, s, where
    cdef double least, total
    for e in range(costs.shape[0]):
        PyErr_CheckSignals()
        with nogil:
            end = first_end + e
            best[0, end] = costs[e, 0]
            for m in range(1, best.shape[0]):
                least, where = INFINITY, 0
                for s in range(1, min(end, costs.shape[1])):
                    total = best[m - 1, s] + costs[e, s]
                    if total < least:
                        least, where = total, s
                best[m, end], last[m, end] = least, where

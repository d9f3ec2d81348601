"""Inbreeding in a pedigree, by the method of Meuwissen and Luo (1992), Genet Sel Evol 24, 305-313.

The relationship matrix is T D T', where T[i, j] is the share of i's genes that come through j.
"""

import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from libc.stdint cimport int64_t


cdef inline void push(int64_t* heap, Py_ssize_t size, int64_t value) noexcept nogil:
    """Add to a heap of `size` entries whose largest comes first."""
    while size > 0 and heap[(size - 1) // 2] < value:
        heap[size] = heap[(size - 1) // 2]
        size = (size - 1) // 2
    heap[size] = value


cdef inline int64_t pop(int64_t* heap, Py_ssize_t size) noexcept nogil:
    """Remove the largest entry."""
    cdef int64_t largest = heap[0], last = heap[size - 1]
    cdef Py_ssize_t at = 0, child = 1
    while child < size - 1:
        child += child + 1 < size - 1 and heap[child + 1] > heap[child]
        if heap[child] <= last:
            break
        heap[at] = heap[child]
        at, child = child, 2 * child + 1
    heap[at] = last
    return largest


def sampling_variances(const int64_t[:, ::1] parents):
    """D, the variance of each individual given its parents, which falls with their inbreeding.

    Parents come before their offspring, and -1 is an unknown parent.
    """
    cdef Py_ssize_t i, j, side, parent, waiting, n = parents.shape[0]
    cdef double[::1] given_parents = np.ones(n), own = np.zeros(n), shares = np.zeros(n)
    cdef int64_t[::1] heap = np.empty(n, dtype=np.int64)
    cdef unsigned char[::1] queued = np.zeros(n, dtype=np.uint8)
    for i in range(n):
        PyErr_CheckSignals()
        for side in range(2):
            if parents[i, side] >= 0:
                given_parents[i] -= own[parents[i, side]] / 4
        if parents[i, 0] < 0 or parents[i, 1] < 0:
            own[i] = 1
            continue
        # Youngest first, so that each ancestor's share is complete before it is passed on.
        heap[0], shares[i], waiting = i, 1, 1
        while waiting:
            j = pop(&heap[0], waiting)
            waiting -= 1
            own[i] += shares[j] * shares[j] * given_parents[j]
            for side in range(2):
                parent = parents[j, side]
                if parent >= 0:
                    shares[parent] += shares[j] / 2
                    if not queued[parent]:
                        push(&heap[0], waiting, parent)
                        queued[parent], waiting = True, waiting + 1
            shares[j], queued[j] = 0, False
    return np.asarray(given_parents)

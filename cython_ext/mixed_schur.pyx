"""Products with S, the Schur complement that is left of H without its largest grouping.

H is stored as in mixed_sparse, with no fill. The `lead` columns belong to the largest grouping,
whose levels never meet, so their elimination is exact: it leaves the columns (L', E)' of a
Cholesky factor, and S = H_22 - E'E is applied but never formed. Methods with `first` and `last`
work on that range of columns, which must not divide a level.
"""

from libc.math cimport NAN, log, sqrt
from libc.stdint cimport int32_t, int64_t

cdef extern from "mixed_lanes.h" nogil:
    enum: LANES "MIXED_LANES"

    ctypedef struct lanes_columns:
        const int64_t* starts
        const int32_t* rows
        const int32_t* own
        const double* values
        Py_ssize_t lead

    void lanes_multiply(lanes_columns, const double*, double*, Py_ssize_t, Py_ssize_t)
    void lanes_accumulate(
        lanes_columns, const double*, const double*, double*, Py_ssize_t, Py_ssize_t
    )

BATCH = LANES


cdef class Schur:
    """`own[j]` counts the columns from j to the end of its level, which come first in column j."""

    cdef const int64_t[::1] starts
    cdef const int32_t[::1] rows, own
    cdef double[::1] values, inverse
    cdef Py_ssize_t lead
    cdef lanes_columns columns

    def __init__(
        self, const int64_t[::1] starts, const int32_t[::1] rows, const int32_t[::1] own,
        Py_ssize_t lead, double[::1] values, double[::1] inverse,
    ):
        self.starts, self.rows, self.own, self.lead = starts, rows, own, lead
        self.values, self.inverse = values, inverse
        self.columns = lanes_columns(&starts[0], &rows[0], &own[0], &values[0], lead)

    def eliminate(self, double[:, ::1] blocks, Py_ssize_t first, Py_ssize_t last):
        """These columns' share of log det H_11, or NaN. Their share of S's entry (c + t, c), for
        columns of one level, is added to `blocks[c, t]`."""
        cdef double* values = &self.values[0]
        cdef Py_ssize_t j, k, t, c, start, end, target
        cdef double pivot, entry
        cdef long double total = 0
        with nogil:
            for j in range(first, min(last, self.lead)):
                start, end = self.starts[j], self.starts[j + 1]
                if not values[start] > 0:
                    total = NAN
                    break
                total += log(values[start])
                pivot = 1 / sqrt(values[start])
                for k in range(start, end):
                    values[k] *= pivot
                for t in range(1, self.own[j]):
                    entry, target = values[start + t], self.starts[j + t] - start - t
                    for k in range(start + t, end):
                        values[target + k] -= entry * values[k]
                for k in range(start + self.own[j], end):
                    c = self.rows[k]
                    for t in range(self.own[c]):
                        blocks[c - self.lead, t] -= values[k] * values[k + t]
            for j in range(max(first, self.lead), last):
                for t in range(self.own[j]):
                    blocks[j - self.lead, t] += values[self.starts[j] + t]
        return <double>total

    def forward(self, double[:, ::1] x, double[:, ::1] out, Py_ssize_t first, Py_ssize_t last):
        """The lead of x becomes L^-1 x_1, and E' times that is taken from `out`."""
        cdef Py_ssize_t j, k, c, start
        cdef double entry
        with nogil:
            for j in range(first, min(last, self.lead)):
                start = self.starts[j]
                for c in range(x.shape[1]):
                    entry = x[j, c] = x[j, c] / self.values[start]
                    for k in range(1, self.own[j]):
                        x[j + k, c] -= self.values[start + k] * entry
                    for k in range(start + self.own[j], self.starts[j + 1]):
                        out[self.rows[k] - self.lead, c] -= self.values[k] * entry

    def backward(self, double[:, ::1] x, Py_ssize_t first, Py_ssize_t last):
        """The lead of x becomes L^-T (x_1 - E x_2)."""
        cdef Py_ssize_t j, k, c
        cdef double total
        with nogil:
            for j in range(min(last, self.lead) - 1, first - 1, -1):
                for c in range(x.shape[1]):
                    total = x[j, c]
                    for k in range(self.starts[j] + 1, self.starts[j + 1]):
                        total -= self.values[k] * x[self.rows[k], c]
                    x[j, c] = total / self.values[self.starts[j]]

    def multiply(
        self, const double[:, ::1] x, double[:, ::1] out, Py_ssize_t first, Py_ssize_t last
    ):
        """Add these columns' share of S x to `out`. x has one column, or BATCH."""
        if x.shape[1] != 1 and x.shape[1] != LANES:
            raise ValueError(f"x must have 1 or {LANES} columns")
        with nogil:
            if x.shape[1] == 1:
                multiply_one(self.columns, &x[0, 0], &out[0, 0], first, last)
            else:
                lanes_multiply(self.columns, &x[0, 0], &out[0, 0], first, last)

    def accumulate(
        self, const double[:, ::1] y, const double[::1] weights, Py_ssize_t first, Py_ssize_t last
    ):
        """With G = sum of weight * y y' over BATCH vectors, add to `inverse` G E' in the lead's
        columns, and G itself in the others."""
        with nogil:
            lanes_accumulate(self.columns, &y[0, 0], &weights[0], &self.inverse[0], first, last)

    def finish(self, const double[:, ::1] blocks, Py_ssize_t first, Py_ssize_t last):
        """With S^-1 taken as what was accumulated plus `blocks`, laid out as in `eliminate`, make
        `inverse` the entries of H^-1, by Takahashi's recurrence."""
        cdef const double* values = &self.values[0]
        cdef double* inverse = &self.inverse[0]
        cdef Py_ssize_t j, k, t, c, start, end, source
        cdef double total
        with nogil:
            for j in range(max(first, self.lead), last):
                for t in range(self.own[j]):
                    inverse[self.starts[j] + t] += blocks[j - self.lead, t]
            for j in range(min(last, self.lead) - 1, first - 1, -1):
                start, end = self.starts[j], self.starts[j + 1]
                for k in range(start + self.own[j], end):
                    c = self.rows[k]
                    inverse[k] += blocks[c - self.lead, 0] * values[k]
                    for t in range(1, self.own[c]):
                        inverse[k] += blocks[c - self.lead, t] * values[k + t]
                        inverse[k + t] += blocks[c - self.lead, t] * values[k]
                for t in range(1, self.own[j]):
                    source = self.starts[j + t] - start - t
                    total = inverse[source + start + t] * values[start + t]
                    for k in range(start + t + 1, end):
                        total += inverse[source + k] * values[k]
                        inverse[k] += inverse[source + k] * values[start + t]
                    inverse[start + t] += total
                total = 1 / values[start]
                for k in range(start + 1, end):
                    inverse[k] /= -values[start]
                    total -= inverse[k] * values[k]
                inverse[start] = total / values[start]


cdef void multiply_one(
    lanes_columns h, const double* x, double* out, Py_ssize_t first, Py_ssize_t last
) noexcept nogil:
    """`lanes_multiply` for a single vector."""
    cdef Py_ssize_t j, k, start
    cdef double total
    for j in range(first, last):
        start, total = h.starts[j] + (h.own[j] if j < h.lead else 0), 0
        for k in range(start, h.starts[j + 1]):
            total -= h.values[k] * x[h.rows[k] - h.lead]
        if j >= h.lead:
            out[j - h.lead] -= total
            start, total = start + 1, x[j - h.lead]
        for k in range(start, h.starts[j + 1]):
            out[h.rows[k] - h.lead] += h.values[k] * total

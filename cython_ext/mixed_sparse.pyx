"""Cholesky factor, solves and selected inverse of H = I + A'WA, for crossed and nested effects.

Row i of A has its non-zeros in the increasing columns `columns[i]`. The factor's leading columns
are sparse: column j holds `rows[starts[j]:starts[j + 1]]`, diagonal first. From the first column
that fills in, the rest is one dense column-major block for LAPACK. One array holds both parts.
"""

import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport NAN, log, sqrt
from libc.stdint cimport int32_t, int64_t
from libc.stdlib cimport qsort
from libc.string cimport memcpy, memset
from scipy.linalg.cython_blas cimport dtrmm, dtrsm
from scipy.linalg.cython_lapack cimport dlauum, dpotrf, dtrtri


cdef int ascending(const void* a, const void* b) noexcept nogil:
    return (<const int32_t*>a)[0] - (<const int32_t*>b)[0]


def lower_pattern(const int32_t[:, ::1] columns, Py_ssize_t size):
    """`starts` and `rows` of the lower triangle of H itself, by two counting sorts."""
    cdef Py_ssize_t i, j, k, c, r, count = columns.shape[0], width = columns.shape[1]
    cdef int64_t[::1] firsts = np.zeros(size + 2, dtype=np.int64)
    cdef int64_t[::1] starts = np.zeros(size + 2, dtype=np.int64)
    cdef int32_t[::1] users = np.empty(count * width, dtype=np.int32)  # A's rows, by column
    cdef int32_t[::1] seen = np.empty(size, dtype=np.int32), rows = None
    cdef bint counting
    with nogil:
        for i in range(count):
            for c in range(width):
                firsts[columns[i, c] + 2] += 1
        for j in range(size):
            firsts[j + 2] += firsts[j + 1]
        for i in range(count):
            for c in range(width):
                users[firsts[columns[i, c] + 1]] = i
                firsts[columns[i, c] + 1] += 1
    for counting in (True, False):
        PyErr_CheckSignals()
        seen[:] = -1
        with nogil:
            for r in range(size):  # rows arrive in order, so each column ends up sorted
                enter(starts, rows, r, r, counting)
                for k in range(firsts[r], firsts[r + 1]):
                    c = 0
                    while columns[users[k], c] < r:
                        j = columns[users[k], c]
                        if seen[j] != r:
                            seen[j] = r
                            enter(starts, rows, r, j, counting)
                        c += 1
        if counting:
            starts = np.cumsum(starts)
            rows = np.empty(starts[size + 1], dtype=np.int32)
    return np.asarray(starts)[:size + 1], np.asarray(rows)


cdef inline void enter(
    int64_t[::1] starts, int32_t[::1] rows, int32_t row, Py_ssize_t column, bint counting
) noexcept nogil:
    if counting:
        starts[column + 2] += 1
    else:
        rows[starts[column + 1]] = row
        starts[column + 1] += 1


def analyse(
    const int64_t[::1] pointers, const int32_t[::1] neighbours, Py_ssize_t most_entries,
    double most_work,
):
    """`starts` and `rows` of the factor's sparse columns, from those of H.

    The sparse part ends at the first column that is a quarter full, at `most_entries`, or where
    the columns' squared lengths sum to `most_work`.
    """
    cdef double work = 0
    cdef Py_ssize_t size = pointers.shape[0] - 1, j, k, child, used = 0, count
    cdef int64_t[::1] starts = np.zeros(size + 1, dtype=np.int64)
    cdef int32_t[::1] rows = np.empty(neighbours.shape[0] + size, dtype=np.int32)
    cdef int64_t[::1] seen = np.full(size, -1, dtype=np.int64)
    cdef int64_t[::1] first_child = np.full(size, -1, dtype=np.int64)
    cdef int64_t[::1] sibling = np.full(size, -1, dtype=np.int64)
    for j in range(size):
        PyErr_CheckSignals()
        if used + size > rows.shape[0]:
            rows = np.resize(rows, 2 * rows.shape[0])
        rows[used], count = j, 1
        for k in range(pointers[j], pointers[j + 1]):
            if neighbours[k] > j:
                seen[neighbours[k]], rows[used + count] = j, neighbours[k]
                count += 1
        child = first_child[j]
        while child >= 0:  # a column inherits the pattern of its children in the elimination tree
            for k in range(starts[child] + 2, starts[child + 1]):
                if seen[rows[k]] != j:
                    seen[rows[k]], rows[used + count] = j, rows[k]
                    count += 1
            child = sibling[child]
        if (count > 32 and 4 * count > size - j) or used > most_entries or work > most_work:
            return np.array(starts[:j + 1]), np.array(rows[:used])
        qsort(&rows[used], count, sizeof(int32_t), ascending)
        if count > 1:
            sibling[j] = first_child[rows[used + 1]]
            first_child[rows[used + 1]] = j
        used += count
        work += <double>count * count
        starts[j + 1] = used
    return np.array(starts), np.array(rows[:used])


cdef inline Py_ssize_t search(
    const int32_t[::1] rows, Py_ssize_t low, Py_ssize_t high, int32_t row
) noexcept nogil:
    """The position of `row`, which is present, in rows[low:high]."""
    cdef Py_ssize_t middle
    while rows[low] != row:
        middle = (low + high) // 2
        if rows[middle] <= row:
            low = middle
        else:
            high = middle
        if rows[low] != row:
            low += 1
    return low


cdef void invert_lower(double* block, int size, int stride) noexcept nogil:
    """By halves, which leaves the work to matrix products: they outrun LAPACK's own inverse."""
    cdef int head = size // 2, rest = size - size // 2, failed
    cdef double one = 1, minus_one = -1
    cdef double* corner = block + <Py_ssize_t>head * stride + head
    if size <= 32:
        dtrtri("L", "N", &size, block, &stride, &failed)
        return
    invert_lower(block, head, stride)
    invert_lower(corner, rest, stride)
    dtrmm("R", "L", "N", "N", &rest, &head, &one, block, &stride, block + head, &stride)
    dtrmm("L", "L", "N", "N", &rest, &head, &minus_one, corner, &stride, block + head, &stride)


cdef class Rows:
    """Carries the rows of A to a stored triangle of A'WA, and a stored inverse back to the rows.

    `places[i]` says where each pair (r, c) of row i's non-zeros is stored, for c = 0, 1, ... and
    then r >= c. It is not for use from two threads at once.
    """

    cdef int64_t[:, ::1] places
    cdef readonly double[::1] values, inverse

    def __init__(self, places, values, inverse):
        self.places = places
        self.values = values
        self.inverse = inverse

    def assemble(
        self, const double[:, ::1] a, const double[:, :, ::1] weights,
        const int64_t[::1] predictor_of,
    ):
        """Set `values` to A'WA. Columns r and c of row i meet with their predictors' weight."""
        cdef Py_ssize_t i, r, c, width = a.shape[1]
        if width == 0:
            return
        cdef const int64_t* place = &self.places[0, 0]
        cdef double* values = &self.values[0]
        cdef double entry
        with nogil:
            memset(values, 0, self.values.shape[0] * sizeof(double))
            for i in range(a.shape[0]):
                for c in range(width):
                    if weights.shape[0] == 1:
                        entry = weights[0, 0, i] * a[i, c]
                        for r in range(c, width):
                            values[place[r - c]] += entry * a[i, r]
                    else:
                        for r in range(c, width):
                            entry = weights[predictor_of[r], predictor_of[c], i] * a[i, c]
                            values[place[r - c]] += entry * a[i, r]
                    place += width - c

    def inverse_rows(
        self, const double[:, ::1] a, const int64_t[::1] predictor_of, double[:, :, ::1] out,
        Py_ssize_t first, Py_ssize_t last,
    ):
        """Add to `out[k, i]` H^-1 times predictor k's part of a_i, at that row's own columns."""
        cdef Py_ssize_t i, r, c, pair, width = a.shape[1]
        cdef double entry
        with nogil:
            for i in range(first, last):
                pair = 0
                for c in range(width):
                    out[predictor_of[c], i, c] += self.inverse[self.places[i, pair]] * a[i, c]
                    pair += 1
                    for r in range(c + 1, width):
                        entry = self.inverse[self.places[i, pair]]
                        out[predictor_of[c], i, r] += entry * a[i, c]
                        out[predictor_of[r], i, c] += entry * a[i, r]
                        pair += 1


cdef class Entries(Rows):
    """H and its inverse on one pattern, in the natural order of the columns."""

    cdef const int64_t[::1] starts
    cdef const int32_t[::1] rows
    cdef Py_ssize_t split, dense_start
    cdef int dense

    def __init__(
        self, const int32_t[:, ::1] columns, const int64_t[::1] starts, const int32_t[::1] rows,
        Py_ssize_t size,
    ):
        cdef Py_ssize_t i, r, c, pair, width = columns.shape[1]
        self.starts, self.rows = starts, rows
        self.split, self.dense_start = starts.shape[0] - 1, rows.shape[0]
        self.dense = size - self.split
        self.values = np.empty(self.dense_start + <Py_ssize_t>self.dense * self.dense)
        self.inverse = np.empty(self.values.shape[0])
        self.places = np.empty((columns.shape[0], width * (width + 1) // 2), dtype=np.int64)
        with nogil:
            for i in range(columns.shape[0]):
                pair = 0
                for c in range(width):
                    for r in range(c, width):
                        self.places[i, pair] = self.place(columns[i, r], columns[i, c])
                        pair += 1

    cdef inline Py_ssize_t dense_column(self, Py_ssize_t column) noexcept nogil:
        """Entry (row, column) of the dense block is stored at this offset plus row."""
        return self.dense_start + (column - self.split) * self.dense - self.split

    cdef inline Py_ssize_t place(self, int32_t row, int32_t column) noexcept nogil:
        if column >= self.split:
            return self.dense_column(column) + row
        return search(self.rows, self.starts[column], self.starts[column + 1], row)

    def assemble(self, a, weights, predictor_of):
        """Set `values` to H."""
        cdef Py_ssize_t c
        Rows.assemble(self, a, weights, predictor_of)
        with nogil:
            for c in range(self.split + self.dense):
                self.values[self.place(c, c)] += 1

    def inverse_blocks(self, const int32_t[::1] firsts, double[:, :, ::1] out):
        """The diagonal blocks of H^-1 that start at the given columns."""
        cdef Py_ssize_t j, r, c
        with nogil:
            for j in range(firsts.shape[0]):
                for c in range(out.shape[1]):
                    for r in range(c, out.shape[1]):
                        out[j, r, c] = self.inverse[self.place(firsts[j] + r, firsts[j] + c)]
                        out[j, c, r] = out[j, r, c]


cdef class Factor(Entries):
    """The Cholesky factor, on a pattern from `analyse`."""

    def factorise(self):
        """Factor `values` in place; log det H, or NaN if H is not positive definite."""
        cdef double log_determinant
        with nogil:
            log_determinant = self.eliminate()
        return log_determinant

    cdef double eliminate(self) noexcept nogil:
        cdef const int32_t[::1] rows = self.rows
        cdef double* values = &self.values[0]
        cdef Py_ssize_t j, k, m, end, target, last
        cdef double pivot, entry
        cdef long double total = 0
        cdef int failed = 0
        for j in range(self.split):
            pivot, end = values[self.starts[j]], self.starts[j + 1]
            if not pivot > 0:
                return NAN
            total += log(pivot)
            pivot = 1 / sqrt(pivot)
            for k in range(self.starts[j], end):
                values[k] *= pivot
            for k in range(self.starts[j] + 1, end):
                entry = values[k]
                if rows[k] >= self.split:
                    target = self.dense_column(rows[k])
                    for m in range(k, end):
                        values[target + rows[m]] -= entry * values[m]
                else:
                    target, last = self.starts[rows[k]], self.starts[rows[k] + 1]
                    for m in range(k, end):
                        target = search(rows, target, last, rows[m])
                        values[target] -= entry * values[m]
                        target += 1
        if self.dense:
            dpotrf("L", &self.dense, values + self.dense_start, &self.dense, &failed)
            if failed:
                return NAN
            for j in range(self.split, self.split + self.dense):
                total += 2 * log(values[self.dense_column(j) + j])
        return <double>total

    def solve(self, double[:, ::1] x):
        """x becomes H^-1 x."""
        cdef Py_ssize_t j, k, c
        cdef int count = x.shape[1], size = self.dense
        cdef double one = 1
        cdef double* block
        with nogil:
            for j in range(self.split):
                for c in range(count):
                    x[j, c] /= self.values[self.starts[j]]
                for k in range(self.starts[j] + 1, self.starts[j + 1]):
                    for c in range(count):
                        x[self.rows[k], c] -= self.values[k] * x[j, c]
            if size and count:  # BLAS sees x transposed, so the factor acts from the right
                block = &self.values[self.dense_start]
                dtrsm("R", "L", "T", "N", &count, &size, &one, block, &size,
                      &x[self.split, 0], &count)
                dtrsm("R", "L", "N", "N", &count, &size, &one, block, &size,
                      &x[self.split, 0], &count)
            for j in range(self.split - 1, -1, -1):
                for k in range(self.starts[j] + 1, self.starts[j + 1]):
                    for c in range(count):
                        x[j, c] -= self.values[k] * x[self.rows[k], c]
                for c in range(count):
                    x[j, c] /= self.values[self.starts[j]]

    def invert(self):
        """The entries of H^-1 on the factor's pattern, by Takahashi's recurrence."""
        cdef const int32_t[::1] rows = self.rows
        cdef double* values = &self.values[0]
        cdef double* inverse = &self.inverse[0]
        cdef double[::1] sums = np.empty(self.split + self.dense)
        cdef Py_ssize_t j, k, m, first, end, source, last
        cdef double entry, total
        cdef int failed = 0
        with nogil:
            if self.dense:
                for j in range(self.split, self.split + self.dense):
                    first, end = self.dense_column(j) + j, self.split + self.dense - j
                    memcpy(inverse + first, values + first, end * sizeof(double))
                invert_lower(inverse + self.dense_start, self.dense, self.dense)
                dlauum("L", &self.dense, inverse + self.dense_start, &self.dense, &failed)
            for j in range(self.split - 1, -1, -1):
                first, end = self.starts[j], self.starts[j + 1]
                for k in range(first + 1, end):
                    sums[k - first] = 0
                for k in range(first + 1, end):
                    source = self.place(rows[k], rows[k])
                    total = inverse[source] * values[k]
                    if rows[k] >= self.split:
                        source -= rows[k]
                        for m in range(k + 1, end):
                            entry = inverse[source + rows[m]]
                            total += entry * values[m]
                            sums[m - first] += entry * values[k]
                    else:
                        last = self.starts[rows[k] + 1]
                        for m in range(k + 1, end):
                            source = search(rows, source + 1, last, rows[m])
                            total += inverse[source] * values[m]
                            sums[m - first] += inverse[source] * values[k]
                    sums[k - first] += total
                total = 1 / values[first]
                for k in range(first + 1, end):
                    inverse[k] = -sums[k - first] / values[first]
                    total -= inverse[k] * values[k]
                inverse[first] = total / values[first]

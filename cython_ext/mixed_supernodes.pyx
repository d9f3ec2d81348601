"""Supernodal Cholesky factor, solves and selected inverse of any sparse positive definite matrix.

A *supernode* is a run of the factor's columns that have the same rows below them. It is stored as
one dense column-major panel, so that BLAS does most of the work. See Davis (2006), Direct Methods
for Sparse Linear Systems, chapter 4. The inverse follows Takahashi's recurrence, block by block.

The symbolic functions take the whole symmetric pattern, in compressed rows.
"""

import numpy as np

from libc.math cimport NAN, log, sqrt
from libc.stdint cimport int32_t, int64_t
from libc.string cimport memcpy
from scipy.linalg.cython_blas cimport dgemm, dsymm, dsyrk, dtrsm
from scipy.linalg.cython_lapack cimport dpotrf, dpotri

cdef enum:
    # A call of BLAS costs about as much as this many multiplications in a plain loop.
    SMALL_WORK = 1500
    # Panels up to this width may be half zeros, and wider ones a tenth.
    NARROW = 8


def elimination_tree(const int32_t[::1] starts, const int32_t[::1] neighbours):
    """Each column's parent, which is its first row below the diagonal in the factor, or -1."""
    cdef Py_ssize_t size = starts.shape[0] - 1, j, k
    cdef int32_t i, above
    cdef int32_t[::1] parent = np.full(size, -1, dtype=np.int32)
    cdef int32_t[::1] ancestor = np.full(size, -1, dtype=np.int32)
    with nogil:
        for j in range(size):
            for k in range(starts[j], starts[j + 1]):
                i = neighbours[k]
                while 0 <= i < j:
                    above = ancestor[i]
                    ancestor[i] = j
                    if above < 0:
                        parent[i] = j
                    i = above
    return np.asarray(parent)


def postorder(const int32_t[::1] parent):
    """New positions under which each subtree is a run of columns that ends in its root."""
    cdef Py_ssize_t size = parent.shape[0], j
    cdef int32_t[::1] descendants = np.ones(size, dtype=np.int32)
    cdef int32_t[::1] position = np.empty(size, dtype=np.int32)
    # The last position that is still free under each node; the roots use the final entry.
    cdef int32_t[::1] free = np.full(size + 1, size - 1, dtype=np.int32)
    cdef int32_t above
    with nogil:
        for j in range(size):
            if parent[j] >= 0:
                descendants[parent[j]] += descendants[j]
        for j in range(size - 1, -1, -1):
            above = parent[j] if parent[j] >= 0 else size
            position[j] = free[above]
            free[above] -= descendants[j]
            free[j] = position[j] - 1
    return np.asarray(position)


def column_counts(
    const int32_t[::1] starts, const int32_t[::1] neighbours, const int32_t[::1] parent
):
    """The number of entries in each column of the factor."""
    cdef Py_ssize_t size = parent.shape[0], i, k
    cdef int32_t j
    cdef int64_t[::1] counts = np.ones(size, dtype=np.int64)
    cdef int32_t[::1] seen = np.full(size, -1, dtype=np.int32)
    with nogil:
        for i in range(size):  # row i of the factor is a subtree with root i
            for k in range(starts[i], starts[i + 1]):
                j = neighbours[k]
                while j < i and seen[j] != i:
                    seen[j] = i
                    counts[j] += 1
                    j = parent[j]
    return np.asarray(counts)


def partition(const int32_t[::1] parent, const int64_t[::1] counts):
    """The first column of each supernode, then the size. A few zeros are let in, for speed."""
    cdef Py_ssize_t size = parent.shape[0], j, used = 0
    cdef int64_t[::1] firsts = np.empty(size + 1, dtype=np.int64)
    cdef double width = 0, filled = 0, panel
    for j in range(size):
        width += 1
        filled += counts[j]
        panel = width * counts[j] + width * (width - 1) / 2
        if j == 0 or parent[j - 1] != j or (
            counts[j] != counts[j - 1] - 1 and filled < (0.5 if width <= NARROW else 0.9) * panel
        ):
            firsts[used] = j
            used += 1
            width = 1
            filled = counts[j]
    firsts[used] = size
    return np.array(firsts[:used + 1])


cdef class Supernodes:
    """The layout of a factor, in postorder. Its methods work on arrays of `count` values.

    Supernode s has the columns from `firsts[s]`, the increasing rows from `rows[row_starts[s]]`
    (its own columns first), and the panel from `offsets[s]`.
    """

    cdef const int64_t[::1] firsts, row_starts, offsets
    cdef const int32_t[::1] owner
    cdef int32_t[::1] rows
    cdef int32_t[::1] relative  # where a supernode's lower rows lie among each ancestor's rows
    cdef int64_t[::1] relative_starts
    cdef Py_ssize_t n_nodes, most_below, most_lower_entries
    cdef readonly Py_ssize_t count

    def __init__(
        self, const int32_t[::1] starts, const int32_t[::1] neighbours,
        const int32_t[::1] parent, counts, firsts,
    ):
        widths = np.diff(firsts)
        below = counts[firsts[1:] - 1] - 1
        self.firsts = firsts
        self.n_nodes = len(widths)
        self.row_starts = np.append(0, np.cumsum(widths + below))
        self.offsets = np.append(0, np.cumsum(widths * (widths + below)))
        self.owner = np.repeat(np.arange(self.n_nodes, dtype=np.int32), widths)
        self.count = self.offsets[self.n_nodes]
        self.most_below = below.max(initial=0)
        self.most_lower_entries = (below * widths).max(initial=0)
        self.list_rows(starts, neighbours, parent)
        self.relative_starts = np.zeros(self.n_nodes + 1, dtype=np.int64)
        self.list_relative(True)
        self.relative = np.empty(self.relative_starts[self.n_nodes] + 1, dtype=np.int32)
        self.list_relative(False)

    cdef list_rows(
        self, const int32_t[::1] starts, const int32_t[::1] neighbours, const int32_t[::1] parent
    ):
        """Rows arrive in order, so that each list ends up sorted."""
        cdef int64_t[::1] end = np.array(self.row_starts)
        cdef int32_t[::1] seen = np.full(self.n_nodes, -1, dtype=np.int32)
        cdef Py_ssize_t i, k, s
        self.rows = np.empty(self.row_starts[self.n_nodes], dtype=np.int32)
        for i in range(parent.shape[0]):
            s = self.owner[i]
            seen[s] = i
            self.rows[end[s]] = i
            end[s] += 1
            for k in range(starts[i], starts[i + 1]):
                if neighbours[k] < i:
                    s = self.owner[neighbours[k]]
                    while seen[s] != i:
                        seen[s] = i
                        self.rows[end[s]] = i
                        end[s] += 1
                        s = self.owner[parent[self.firsts[s + 1] - 1]]

    cdef void list_relative(self, bint counting) noexcept:
        cdef Py_ssize_t s, k, m, end, target, used = 0
        for s in range(self.n_nodes):
            end = self.row_starts[s + 1]
            target = -1
            for k in range(self.row_starts[s] + self.width(s), end):
                if self.owner[self.rows[k]] != target:
                    target = self.owner[self.rows[k]]
                    if not counting:
                        for m in range(k, end):
                            self.relative[used + m - k] = self.find(target, self.rows[m])
                    used += end - k
            self.relative_starts[s + 1] = used

    cdef inline int width(self, Py_ssize_t s) noexcept nogil:
        return self.firsts[s + 1] - self.firsts[s]

    cdef inline int height(self, Py_ssize_t s) noexcept nogil:
        return self.row_starts[s + 1] - self.row_starts[s]

    cdef inline Py_ssize_t find(self, Py_ssize_t s, int32_t row) noexcept nogil:
        """The position of a row among those of supernode s, or -1."""
        cdef const int32_t* rows = &self.rows[self.row_starts[s]]
        cdef Py_ssize_t low = self.width(s), high = self.height(s), middle
        if row < self.firsts[s + 1]:
            return row - self.firsts[s]
        while low < high:
            middle = (low + high) // 2
            if rows[middle] < row:
                low = middle + 1
            else:
                high = middle
        return low if low < self.height(s) and rows[low] == row else -1

    def places(self, const int32_t[::1] rows, const int32_t[::1] columns):
        """Where each entry, or its mirror image, is stored."""
        result = np.empty(rows.shape[0], dtype=np.int64)
        cdef int64_t[::1] out = result
        cdef Py_ssize_t k, s, column, found
        for k in range(rows.shape[0]):
            column = min(rows[k], columns[k])
            s = self.owner[column]
            found = self.find(s, max(rows[k], columns[k]))
            if found < 0:
                raise ValueError("an entry lies outside the factor's pattern")
            out[k] = self.offsets[s] + (column - self.firsts[s]) * self.height(s) + found
        return result

    cdef void exchange(
        self, Py_ssize_t s, double* stored, double* square, bint subtract
    ) noexcept nogil:
        """`square` is a lower triangle over the rows below supernode s. Subtract it from the
        ancestors' panels in `stored`, or else fill it from them."""
        cdef Py_ssize_t below = self.height(s) - self.width(s), j, i, target = -1
        cdef const int32_t* rows = &self.rows[self.row_starts[s]] + self.width(s)
        cdef const int32_t* upcoming = &self.relative[self.relative_starts[s]]
        cdef const int32_t* relative = upcoming
        cdef double* column
        for j in range(below):
            if self.owner[rows[j]] != target:
                target = self.owner[rows[j]]
                relative = upcoming - j
                upcoming += below - j
            column = stored + self.offsets[target]
            column += (rows[j] - self.firsts[target]) * self.height(target)
            if subtract:
                for i in range(j, below):
                    column[relative[i]] -= square[j * below + i]
            else:
                for i in range(j, below):
                    square[j * below + i] = column[relative[i]]

    def factorise(self, double[::1] values):
        """Factor in place. The log determinant, or NaN if the matrix is not positive definite."""
        cdef double[::1] square = np.empty(self.most_below * self.most_below + 1)
        cdef Py_ssize_t s, j
        cdef double* panel
        cdef long double total = 0
        with nogil:
            for s in range(self.n_nodes):
                panel = &values[self.offsets[s]]
                if not factor_panel(panel, self.width(s), self.height(s), &square[0]):
                    total = NAN
                    break
                for j in range(self.width(s)):
                    total += 2 * log(panel[j * self.height(s) + j])
                self.exchange(s, &values[0], &square[0], True)
        return <double>total

    def forward(self, double[::1] values, double[:, ::1] x):
        """x becomes L^-1 x."""
        cdef int count = x.shape[1], width, height, below
        cdef double[:, ::1] update = np.empty((self.most_below + 1, count))
        cdef Py_ssize_t s, i, j, c, first
        cdef const int32_t* rows
        cdef double* panel
        cdef double one = 1, zero = 0, entry
        with nogil:
            for s in range(self.n_nodes):
                width, height, first = self.width(s), self.height(s), self.firsts[s]
                below = height - width
                panel = &values[self.offsets[s]]
                rows = &self.rows[self.row_starts[s]]
                if <double>width * height * count < SMALL_WORK:
                    for c in range(count):
                        for j in range(width):
                            entry = x[first + j, c] / panel[j * height + j]
                            x[first + j, c] = entry
                            for i in range(j + 1, height):
                                x[rows[i], c] -= panel[j * height + i] * entry
                    continue
                # BLAS sees x transposed, so the factor acts from the right.
                dtrsm("R", "L", "T", "N", &count, &width, &one, panel, &height,
                      &x[first, 0], &count)
                dgemm("N", "T", &count, &below, &width, &one, &x[first, 0], &count,
                      panel + width, &height, &zero, &update[0, 0], &count)
                for i in range(below):
                    for c in range(count):
                        x[rows[width + i], c] -= update[i, c]

    def backward(self, double[::1] values, double[:, ::1] x):
        """x becomes L^-T x."""
        cdef int count = x.shape[1], width, height, below
        cdef double[:, ::1] known = np.empty((self.most_below + 1, count))
        cdef Py_ssize_t s, i, j, c, first
        cdef const int32_t* rows
        cdef double* panel
        cdef double one = 1, minus_one = -1, total
        with nogil:
            for s in range(self.n_nodes - 1, -1, -1):
                width, height, first = self.width(s), self.height(s), self.firsts[s]
                below = height - width
                panel = &values[self.offsets[s]]
                rows = &self.rows[self.row_starts[s]]
                if <double>width * height * count < SMALL_WORK:
                    for c in range(count):
                        for j in range(width - 1, -1, -1):
                            total = x[first + j, c]
                            for i in range(j + 1, height):
                                total -= panel[j * height + i] * x[rows[i], c]
                            x[first + j, c] = total / panel[j * height + j]
                    continue
                for i in range(below):
                    for c in range(count):
                        known[i, c] = x[rows[width + i], c]
                dgemm("N", "N", &count, &width, &below, &minus_one, &known[0, 0], &count,
                      panel + width, &height, &one, &x[first, 0], &count)
                dtrsm("R", "L", "N", "N", &count, &width, &one, panel, &height,
                      &x[first, 0], &count)

    def invert(self, double[::1] values, double[::1] inverse):
        """The entries of the matrix's inverse on the factor's pattern."""
        cdef double[::1] square = np.empty(self.most_below * self.most_below + 1)
        cdef double[::1] work = np.empty(self.most_lower_entries + 1)
        cdef Py_ssize_t s, at
        cdef int width, height
        with nogil:
            for s in range(self.n_nodes - 1, -1, -1):
                width, height, at = self.width(s), self.height(s), self.offsets[s]
                self.exchange(s, &inverse[0], &square[0], False)
                if <double>width * height * height < 2 * SMALL_WORK:
                    invert_small(&values[at], width, height, &square[0], &inverse[at])
                else:
                    invert_large(&values[at], width, height, &square[0], &inverse[at], &work[0])


def invert_blocks(double[:, :, ::1] blocks):
    """Invert each dense symmetric block in place, as a factor with a single supernode.

    Returns their log determinants, with NaN for one that is not positive definite.
    """
    cdef int size = blocks.shape[1]
    result = np.zeros(blocks.shape[0])
    cdef double[::1] log_determinants = result
    cdef double[:, ::1] root = np.empty((size, size))
    cdef Py_ssize_t k, i, j
    with nogil:
        for k in range(blocks.shape[0]):
            memcpy(&root[0, 0], &blocks[k, 0, 0], <Py_ssize_t>size * size * sizeof(double))
            if not factor_panel(&root[0, 0], size, size, NULL):
                log_determinants[k] = NAN
                continue
            if <double>size * size * size < 2 * SMALL_WORK:
                invert_small(&root[0, 0], size, size, NULL, &blocks[k, 0, 0])
            else:
                invert_large(&root[0, 0], size, size, NULL, &blocks[k, 0, 0], NULL)
            for i in range(size):
                log_determinants[k] += 2 * log(root[i, i])
                for j in range(i):
                    blocks[k, i, j] = blocks[k, j, i]
    return result


cdef bint factor_panel(double* panel, int width, int height, double* square) noexcept nogil:
    """Turn a panel into (L11; L21), and set `square` to L21 L21'. False at a bad pivot."""
    cdef int below = height - width, failed = 0, i, j, k
    cdef double one = 1, zero = 0, entry
    cdef double* column
    if <double>width * height * height >= 2 * SMALL_WORK:
        dpotrf("L", &width, panel, &height, &failed)
        if below and not failed:
            dtrsm("R", "L", "T", "N", &below, &width, &one, panel, &height, panel + width, &height)
            dsyrk("L", "N", &below, &width, &one, panel + width, &height, &zero, square, &below)
        return not failed
    for i in range(below * below):
        square[i] = 0
    for j in range(width):
        column = panel + j * height
        if not column[j] > 0:
            return False
        entry = 1 / sqrt(column[j])
        for i in range(j, height):
            column[i] *= entry
        for k in range(j + 1, width):
            for i in range(k, height):
                panel[k * height + i] -= column[k] * column[i]
        for k in range(below):
            for i in range(k, below):
                square[k * below + i] += column[width + k] * column[width + i]
    return True


cdef void invert_large(
    double* panel, int width, int height, double* square, double* out, double* y
) noexcept nogil:
    """With Z22 = `square` and Y = L21 L11^-1: Z21 = -Z22 Y, and Z11 = (L11 L11')^-1 - Y' Z21."""
    cdef int below = height - width, failed
    cdef Py_ssize_t j
    cdef double one = 1, minus_one = -1, zero = 0
    memcpy(out, panel, <Py_ssize_t>width * height * sizeof(double))
    dpotri("L", &width, out, &height, &failed)
    if below == 0:
        return
    for j in range(width):
        memcpy(y + j * below, panel + j * height + width, below * sizeof(double))
    dtrsm("R", "L", "N", "N", &below, &width, &one, panel, &height, y, &below)
    dsymm("L", "L", &below, &width, &minus_one, square, &below, y, &below, &zero,
          out + width, &height)
    dgemm("T", "N", &width, &width, &below, &minus_one, y, &below, out + width, &height, &one,
          out, &height)


cdef void invert_small(
    const double* panel, int width, int height, double* square, double* out
) noexcept nogil:
    """`invert_large`, a column at a time."""
    cdef int i, j, k, below = height - width
    cdef const double* column
    cdef const double* known
    cdef double* target
    cdef double total
    for j in range(width - 1, -1, -1):
        column = panel + j * height
        target = out + j * height
        for i in range(j + 1, height):
            target[i] = 0
        for k in range(j + 1, height):  # target = the inverse of the later rows, times column
            known = out + k * height if k < width else square + (k - width) * below - width
            total = known[k] * column[k]
            for i in range(k + 1, height):
                total += known[i] * column[i]
                target[i] += known[i] * column[k]
            target[k] += total
        total = 1 / column[j]
        for i in range(j + 1, height):
            target[i] /= -column[j]
            total -= target[i] * column[i]
        target[j] = total / column[j]

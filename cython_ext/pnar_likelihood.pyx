"""PNAR's likelihood and its derivatives, in one pass and without a design matrix.

At any one time the predictor is linear in the columns. Seasons and the decay over stages only
change that time's coefficients, so they come in as coefficients and a Jacobian.
"""

from cpython.mem cimport PyMem_Free, PyMem_Malloc
from libc.math cimport log1p
from libc.string cimport memcpy, memset

from pnar_simd cimport (
    add_product, add_scaled, add_two_scaled, bend, combine_three, cross_tile, dot, identity_link,
    log_link, log_one_plus, multiply, overdisperse, weigh, widen,
)

import numpy as np


cpdef enum Loss:
    LIKELIHOOD
    SQUARES  # X'Wy and X'WX, with weights one over the linear mean, or 1 for the log link
    PREDICTOR  # no sums: the predictor goes to `by_count`


cdef enum:
    BLOCK = 640  # observations worked on at once, so that they stay in cache
    TABULATED = 1024  # counts whose rising factorial is summed term by term


def log_counts(const double[:, ::1] counts, double[:, ::1] out):
    """Write log(1 + counts)."""
    cdef Py_ssize_t t
    with nogil:
        for t in range(counts.shape[0]):
            log_one_plus(counts.shape[1], &counts[t, 0], &out[t, 0])


cdef void _add_cross_products(
    Py_ssize_t n, const double *weights, const double **x, Py_ssize_t m, double[:, ::1] out
) noexcept nogil:
    """Adds to the lower half of `out`, in tiles of 3 x 3; `x` has two spare columns at its end."""
    cdef Py_ssize_t row, column, j, k
    cdef double[9] tile
    for row in range(0, m, 3):
        for column in range(0, row + 1, 3):
            cross_tile(n, weights, x + row, x + column, tile)
            for j in range(row, min(row + 3, m)):
                for k in range(column, min(column + 3, j + 1)):
                    out[j, k] += tile[3 * (j - row) + k - column]


cdef void _add_antisum(double y, double phi, double sign, double *sums) noexcept nogil:
    """Euler and Maclaurin's sum of log(1 + j phi) over j < y, up to a constant; then its
    derivative in phi, and minus its second."""
    cdef double z = y * phi, inverse = 1 / (1 + z), damped = y * inverse, dg = 0
    cdef double g = bend(z, log1p(z), inverse, &dg), last = inverse * inverse / 12
    sums[0] += sign * (y * z * (1 + z) * g - log1p(z) / 2 + phi * inverse / 12)
    sums[1] += sign * (y * y * (inverse - g) - damped / 2 + last)
    sums[2] += sign * (y * damped * damped + y * y * y * dg - damped * (damped / 2 - 2 * last))


cdef class Likelihood:
    """The counts and their columns. A column or an exposure with one row serves every time.

    `response` is 0 wherever `used` is. For the log link, `exposure` is its logarithm.
    """

    cdef const double[:, ::1] response, exposure
    cdef const unsigned char[:, ::1] used
    cdef list columns
    cdef const double **starts
    cdef Py_ssize_t *strides
    cdef Py_ssize_t m
    cdef bint logarithmic

    def __cinit__(self, response, used, list columns, exposure, bint logarithmic):
        cdef const double[:, ::1] column
        cdef Py_ssize_t j
        self.response, self.used, self.exposure = response, used, exposure
        self.columns, self.m, self.logarithmic = list(columns), len(columns), logarithmic
        self.starts = <const double **>PyMem_Malloc(self.m * sizeof(double *))
        self.strides = <Py_ssize_t *>PyMem_Malloc(self.m * sizeof(Py_ssize_t))
        if self.m < 3:
            raise ValueError("too few columns")
        if not self.starts or not self.strides:
            raise MemoryError
        for j in range(self.m):
            column = columns[j]
            if column.shape[1] != self.response.shape[1] or len(column) not in (1, len(response)):
                raise ValueError("a column does not fit the response")
            self.starts[j] = &column[0, 0]
            self.strides[j] = column.shape[1] * (column.shape[0] > 1)

    def __dealloc__(self):
        PyMem_Free(self.starts)
        PyMem_Free(self.strides)


cdef class Pass:
    """The sums at one point. `run` adds a range of times to them.

    `coefficients` is (T or 1) x columns, and `jacobian`, if any, (T or 1) x parameters x columns.
    A `phi` of 0 or more makes the counts negative binomial, and is one more parameter, the last.
    `effects` multiply the `scaled` columns, or are added to a log mean; `scaled_rows` says the
    same of the Jacobian's rows.

    `scores` has a row per time: the derivative in each column's coefficient, then in phi.
    `information` is the lower half of minus the Hessian, without the coefficients' own second
    derivatives. The rows of `by_node` are each log effect's information with every parameter,
    then with itself, then its score; `by_count`, if given, gets the terms of that score.
    """

    cdef Likelihood data
    cdef Loss loss
    cdef double phi
    cdef const double[:, ::1] coefficients
    cdef const double[:, :, ::1] jacobian
    cdef const double[::1] effects
    cdef const unsigned char[::1] scaled, scaled_rows
    cdef double[:, ::1] scores, information, by_node, by_count, work, rising
    cdef const double **x
    cdef const double **rows
    cdef Py_ssize_t n_rows
    cdef double[BLOCK] keep, eta, share, slope, curvature, cross, spare
    cdef readonly double llf

    def __cinit__(
        self, Likelihood data, Loss loss, coefficients, jacobian, double phi, effects, scaled,
        scaled_rows, scores, information, by_node, by_count,
    ):
        self.data, self.loss, self.phi, self.effects = data, loss, phi, effects
        self.coefficients, self.jacobian = coefficients, jacobian
        self.scaled, self.scaled_rows = scaled, scaled_rows
        self.scores, self.information = scores, information
        self.by_node, self.by_count = by_node, by_count
        self.n_rows = data.m if jacobian is None else self.jacobian.shape[1]
        self.x = <const double **>PyMem_Malloc((data.m + self.n_rows + 2) * sizeof(double *))
        if not self.x:
            raise MemoryError
        self.rows = self.x + data.m
        self.rows[self.n_rows] = self.rows[self.n_rows + 1] = &self.keep[0]
        if jacobian is not None or effects is not None:
            self.work = np.empty((data.m + self.n_rows, BLOCK))
        if phi >= 0:
            j = np.arange(TABULATED, dtype=float)
            terms = np.column_stack([np.log1p(j * phi), j / (1 + j * phi), (j / (1 + j * phi))**2])
            self.rising = np.vstack([np.zeros(3), terms.cumsum(axis=0)])
            _add_antisum(TABULATED, phi, -1, &self.rising[TABULATED, 0])

    def __dealloc__(self):
        PyMem_Free(self.x)

    cdef void _predict(self, Py_ssize_t t, Py_ssize_t start, Py_ssize_t n) noexcept nogil:
        """Sets `eta`, and `share`, its derivative in the node's log effect."""
        cdef const double *b = &self.coefficients[t * (self.coefficients.shape[0] > 1), 0]
        cdef Py_ssize_t j, m = self.data.m
        if self.effects is not None and self.data.logarithmic:
            memcpy(self.share, self.keep, n * sizeof(double))
        elif self.effects is not None:
            memset(self.share, 0, n * sizeof(double))
            for j in range(m):
                if self.scaled[j]:
                    multiply(n, &self.effects[start], self.x[j], &self.work[j, 0])
                    self.x[j] = &self.work[j, 0]
                    add_scaled(n, b[j], self.x[j], self.share)
        combine_three(n, b, self.x, self.eta)
        for j in range(4, m, 2):
            add_two_scaled(n, b[j - 1], self.x[j - 1], b[j], self.x[j], self.eta, self.eta)
        if m % 2 == 0:
            add_scaled(n, b[m - 1], self.x[m - 1], self.eta)
        if self.effects is not None and self.data.logarithmic:
            add_scaled(n, 1, &self.effects[start], self.eta)

    cdef void _overdisperse(self, Py_ssize_t t, Py_ssize_t n, const double *y) noexcept nogil:
        cdef double[3] sums
        cdef double total = 0, first = 0, second = 0
        cdef const double *row
        cdef Py_ssize_t i
        sums[0] = sums[1] = sums[2] = 0
        row = &self.curvature[0] if self.data.logarithmic else &self.eta[0]  # the means
        multiply(n, self.keep, row, self.spare)
        overdisperse(
            n, self.phi, y, self.spare, &self.spare[0] if self.data.logarithmic else &self.keep[0],
            self.slope, self.curvature, self.cross, sums,
        )
        for i in range(n):
            row = &self.rising[<Py_ssize_t>min(y[i], <double>TABULATED), 0]
            total, first, second = total + row[0], first + row[1], second + row[2]
            if y[i] >= TABULATED:
                _add_antisum(y[i], self.phi, 1, sums)
        self.llf += sums[0] + total
        self.scores[t, self.data.m] += sums[1] + first
        self.information[self.n_rows, self.n_rows] += sums[2] + second

    cdef void _link(self, Py_ssize_t t, Py_ssize_t n, const double *y) noexcept nogil:
        """Sets `slope` and `curvature`, the derivative in `eta` and minus the second."""
        if self.loss == SQUARES and self.data.logarithmic:
            memcpy(self.slope, y, n * sizeof(double))
            memcpy(self.curvature, self.keep, n * sizeof(double))
        elif self.loss == SQUARES:
            weigh(n, y, self.keep, self.eta, self.slope, self.curvature)
        elif self.data.logarithmic:
            self.llf += log_link(n, y, self.keep, self.eta, self.slope, self.curvature)
        else:
            self.llf += identity_link(n, y, self.keep, self.eta, self.slope, self.curvature)
        if self.phi >= 0:
            self._overdisperse(t, n, y)

    cdef void _chain(self, Py_ssize_t t, Py_ssize_t n) noexcept nogil:
        """Points `rows` at the predictor's derivative in each parameter."""
        cdef Py_ssize_t j, k, m = self.data.m
        cdef double *row
        if self.jacobian is None:
            memcpy(self.rows, self.x, m * sizeof(double *))
            return
        t *= self.jacobian.shape[0] > 1
        for k in range(self.n_rows):
            self.rows[k] = row = &self.work[m + k, 0]
            memset(row, 0, n * sizeof(double))
            for j in range(m):
                if self.jacobian[t, k, j]:
                    add_scaled(n, self.jacobian[t, k, j], self.x[j], row)

    cdef void _add_by_node(self, Py_ssize_t t, Py_ssize_t start, Py_ssize_t n) noexcept nogil:
        cdef Py_ssize_t k, last = self.by_node.shape[0] - 1
        cdef double *plain = self.spare
        cdef double *bent = self.eta  # where the effect multiplies a term, they have a derivative
        multiply(n, self.curvature, self.share, plain)
        add_two_scaled(n, 0, plain, -1 + self.data.logarithmic, self.slope, plain, bent)
        for k in range(self.n_rows):
            add_product(
                n, bent if self.scaled_rows[k] else plain, self.rows[k], &self.by_node[k, start]
            )
        if self.phi >= 0:
            add_product(n, self.cross, self.share, &self.by_node[self.n_rows, start])
        add_product(n, bent, self.share, &self.by_node[last - 1, start])
        add_product(n, self.slope, self.share, &self.by_node[last, start])
        if self.by_count is not None:
            multiply(n, self.slope, self.share, &self.by_count[t, start])

    cdef void _add(self, Py_ssize_t t, Py_ssize_t start, Py_ssize_t n) noexcept nogil:
        cdef const double *exposure = NULL
        cdef Py_ssize_t j, m = self.data.m
        widen(n, &self.data.used[t, start], self.keep)
        for j in range(m):
            self.x[j] = self.data.starts[j] + t * self.data.strides[j] + start
        if self.loss != SQUARES or not self.data.logarithmic:
            self._predict(t, start, n)
        if self.data.exposure is not None:
            exposure = &self.data.exposure[t * (self.data.exposure.shape[0] > 1), start]
            if self.data.logarithmic:
                add_scaled(n, 1, exposure, self.eta)
            else:
                multiply(n, exposure, self.eta, self.eta)
        if self.loss == PREDICTOR:
            memcpy(&self.by_count[t, start], self.eta, n * sizeof(double))
            return
        self._link(t, n, &self.data.response[t, start])
        if exposure and not self.data.logarithmic:
            multiply(n, exposure, self.slope, self.slope)
            multiply(n, exposure, self.cross, self.cross)
            multiply(n, exposure, self.curvature, self.curvature)
            multiply(n, exposure, self.curvature, self.curvature)
        for j in range(m):
            self.scores[t, j] += dot(n, self.slope, self.x[j])
        self._chain(t, n)
        _add_cross_products(n, self.curvature, self.rows, self.n_rows, self.information)
        if self.phi >= 0:
            for j in range(self.n_rows):
                self.information[self.n_rows, j] += dot(n, self.cross, self.rows[j])
        if self.by_node is not None:
            self._add_by_node(t, start, n)

    def run(self, Py_ssize_t first, Py_ssize_t last):
        """Take in the times from `first` up to `last`."""
        cdef Py_ssize_t t, block, nodes = self.data.response.shape[1]
        with nogil:
            for t in range(first, min(last, self.data.response.shape[0])):
                for block in range((nodes + BLOCK - 1) // BLOCK):
                    self._add(t, block * BLOCK, min(<Py_ssize_t>BLOCK, nodes - block * BLOCK))

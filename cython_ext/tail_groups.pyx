"""Group-by-group work of tail regression: order statistics, direct fits, threshold choice."""

import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport INFINITY, NAN, exp, fabs, log, sqrt
from libc.stdint cimport int64_t, uint64_t
from libc.string cimport memcpy, memset

from small_cholesky cimport dot, solve

cdef double EULER = 0.5772156649015329


cdef void select(double* a, Py_ssize_t n, Py_ssize_t k) noexcept nogil:
    """Put the k-th smallest at a[k], with nothing smaller after it."""
    cdef Py_ssize_t low = 0, high = n - 1, i, j
    cdef uint64_t state = 1
    cdef double pivot
    while low < high:
        state = state * 6364136223846793005ULL + 1  # scattered pivots suit sorted input too
        pivot, i, j = a[low + <Py_ssize_t>(state >> 33) % (high - low + 1)], low, high
        while i <= j:
            while a[i] < pivot:
                i += 1
            while a[j] > pivot:
                j -= 1
            if i <= j:
                a[i], a[j] = a[j], a[i]
                i, j = i + 1, j - 1
        if j < k:
            low = i
        if k < i:
            high = j


def order_statistics(
    double[::1] y, const int64_t[::1] starts, const int64_t[::1] ranks, double[:, ::1] out
):
    """Row j of `out` takes group j's values at rank ranks[j] (from 0) and at the next rank.

    `y` is sorted by group, and is reordered within groups. A negative rank gives NaN.
    """
    cdef Py_ssize_t i, j, at
    with nogil:
        for j in range(ranks.shape[0]):
            if ranks[j] < 0:
                out[j, 0] = out[j, 1] = NAN
                continue
            select(&y[starts[j]], starts[j + 1] - starts[j], ranks[j])
            at = starts[j] + ranks[j]
            out[j, 0], out[j, 1] = y[at], y[min(at + 1, starts[j + 1] - 1)]
            for i in range(at + 2, starts[j + 1]):
                out[j, 1] = min(out[j, 1], y[i])


cdef class Regression:
    """Exponential regression of z on x with a log link, by Newton's method."""

    cdef Py_ssize_t p
    cdef double[::1] factor, step, slope, trial, ratio
    cdef unsigned char[::1] aliased

    def __init__(self, Py_ssize_t p, Py_ssize_t most_rows):
        self.p, self.factor, self.ratio = p, np.zeros(p * p + 1), np.zeros(most_rows + 1)
        self.step, self.slope, self.trial = np.zeros(p + 1), np.zeros(p + 1), np.zeros(p + 1)
        self.aliased = np.zeros(p + 1, dtype=np.uint8)

    cdef void factorise(self, const double* x, Py_ssize_t n, bint weighted) noexcept nogil:
        """Factor X'WX. Unweighted, it also marks the columns that depend on earlier ones."""
        cdef Py_ssize_t i, r, c, p = self.p
        cdef double* a = &self.factor[0]
        cdef double entry
        memset(a, 0, p * p * sizeof(double))
        for i in range(n):
            for r in range(p):
                entry = x[i * p + r] * (self.ratio[i] if weighted else 1)
                if entry != 0:
                    for c in range(r + 1):
                        a[r * p + c] += entry * x[i * p + c]
        for r in range(p):
            for c in range(r):
                a[r * p + c] = (a[r * p + c] - dot(a + r * p, a + c * p, c)) / a[c * p + c]
            entry = a[r * p + r] - dot(a + r * p, a + r * p, r)
            if not weighted:
                self.aliased[r] = not entry > 1e-12 * a[r * p + r]
            # An infinite pivot holds the coefficient at zero.
            a[r * p + r] = INFINITY if self.aliased[r] or not entry > 0 else sqrt(entry)

    cdef double value(
        self, const double* x, const double* z, const double* offset, Py_ssize_t n,
        const double* beta,
    ) noexcept nogil:
        """The log-likelihood; `ratio` takes each z over its fitted mean."""
        cdef Py_ssize_t i
        cdef double total = 0, eta
        for i in range(n):
            eta = offset[i] + dot(x + i * self.p, beta, self.p)
            self.ratio[i] = z[i] * exp(-eta)
            total -= eta + self.ratio[i]
        return total

    cdef double fit(
        self, const double* x, const double* z, const double* offset, Py_ssize_t n, double* beta,
        bint warm,
    ) except? 1 nogil:
        """The maximised log-likelihood, or NaN if Newton's method fails."""
        cdef Py_ssize_t i, k, _iteration, _halving, p = self.p
        cdef double value, reached = 0, decrement, length
        self.factorise(x, n, False)
        for k in range(p):
            warm = warm and not self.aliased[k]
        if not warm:  # least squares of log z, whose mean is eta minus Euler's constant
            memset(beta, 0, p * sizeof(double))
            for i in range(n):
                value = log(z[i]) + EULER - offset[i]
                for k in range(p):
                    beta[k] += x[i * p + k] * value
            solve(&self.factor[0], beta, p)
        value = self.value(x, z, offset, n, beta)
        for _iteration in range(200):
            if n * p * p > 1_000_000:
                with gil:
                    PyErr_CheckSignals()
            for k in range(p):
                self.slope[k] = 0
                for i in range(n):
                    self.slope[k] += x[i * p + k] * (self.ratio[i] - 1)
                self.step[k] = self.slope[k]
            self.factorise(x, n, True)
            solve(&self.factor[0], &self.step[0], p)
            decrement, length = dot(&self.slope[0], &self.step[0], p), 1
            for _halving in range(60):
                for k in range(p):
                    self.trial[k] = beta[k] + length * self.step[k]
                reached = self.value(x, z, offset, n, &self.trial[0])
                if reached >= value - 1e-10 * (1 + fabs(value)):
                    break
                length /= 2
            else:
                break
            memcpy(beta, &self.trial[0], p * sizeof(double))
            value = reached
            if decrement < 1e-10:
                return value
        return NAN


def fit_groups(
    const double[:, ::1] x, const double[::1] z, const double[::1] offset,
    const int64_t[::1] starts, double[:, ::1] beta, double[:, :, ::1] covariance, double[::1] llf,
):
    """Fit each group alone. A dependent column gets coefficient and variance zero."""
    cdef Py_ssize_t j, k, first, n, p = x.shape[1]
    cdef Regression model = Regression(p, np.diff(starts).max())
    for j in range(starts.shape[0] - 1):
        PyErr_CheckSignals()
        first, n = starts[j], starts[j + 1] - starts[j]
        with nogil:
            llf[j] = model.fit(&x[first, 0], &z[first], &offset[first], n, &beta[j, 0], False)
            model.factorise(&x[first, 0], n, False)  # X'X is the expected information
            for k in range(p):
                memset(&covariance[j, k, 0], 0, p * sizeof(double))
                covariance[j, k, k] = 1
                solve(&model.factor[0], &covariance[j, k, 0], p)


cdef double discrepancy(const double* ratio, int64_t* order, Py_ssize_t n) noexcept nogil:
    """Mean of (U - rank / n)^2 with U = exp(-ratio); tied values share their mean rank.

    `order` is nearly right from the previous candidate, so insertion sort is quick.
    """
    cdef Py_ssize_t i, k, moving, end
    cdef double total = 0, gap
    for i in range(1, n):
        moving, k = order[i], i
        while k > 0 and ratio[order[k - 1]] < ratio[moving]:
            order[k] = order[k - 1]
            k -= 1
        order[k] = moving
    i = 0
    while i < n:
        end = i + 1
        while end < n and ratio[order[i]] - ratio[order[end]] <= 1e-9 * ratio[order[i]]:
            end += 1
        gap = exp(-ratio[order[i]]) - (i + 1 + end) / (2.0 * n)
        total += (end - i) * gap * gap
        i = end
    return total / n


def choose_threshold(
    const double[::1] y, const double[:, ::1] x, const double[::1] offset, Py_ssize_t fewest
):
    """The value of one group's `y` (positive, decreasing) with the least discrepancy, among those
    with at least `fewest` values above them; NaN if there is none."""
    cdef Py_ssize_t i, k, n = y.shape[0]
    cdef Regression model = Regression(x.shape[1], n)
    cdef double[::1] z = np.empty(n + 1), beta = np.zeros(x.shape[1]), log_y = np.log(y)
    cdef int64_t[::1] order = np.arange(n + 1, dtype=np.int64)
    cdef double best = INFINITY, chosen = NAN, value = NAN, measure
    with nogil:
        for k in range(fewest, n):
            if k % 64 == 0:
                with gil:
                    PyErr_CheckSignals()
            if log_y[k] == log_y[k - 1]:
                continue
            for i in range(k):
                z[i] = log_y[i] - log_y[k]
            value = model.fit(&x[0, 0], &z[0], &offset[0], k, &beta[0], value == value)
            measure = discrepancy(&model.ratio[0], &order[0], k) if value == value else INFINITY
            if measure < best:
                best, chosen = measure, y[k]
    return chosen

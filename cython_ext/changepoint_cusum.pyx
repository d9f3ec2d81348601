"""Scans of short series for steps in their mean."""

import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport INFINITY, log
from small_cholesky cimport cholesky_dropping

cdef enum:
    MOST_ORDER = 8


cdef void explain(
    const double* factor, Py_ssize_t p, const double* start, const double* end, Py_ssize_t n,
    double* work, double* gain,
) noexcept nogil:
    """The squares that a segment's regression explains, from its Gram matrix's factor."""
    cdef Py_ssize_t k, i, b
    cdef double scale, share
    cdef double* row
    for b in range(n):
        gain[b] = 0
    for k in range(p):
        row, scale = work + k * n, 1 / factor[k * p + k] if factor[k * p + k] else 0
        for b in range(n):
            row[b] = (end[k * n + b] - start[k * n + b]) * scale
        for i in range(k):
            share = factor[k * p + i] * scale
            for b in range(n):
                row[b] -= share * work[i * n + b]
        for b in range(n):
            gain[b] += row[b] * row[b]


def segment_gains(
    const double[:, :, ::1] grams,
    const double[:, :, ::1] sums,
    const long long[::1] reach,
    Py_ssize_t most,
):
    """The squares explained by regressions on segments between the points of a grid.

    grams[g] and sums[g, :, b] add up x x' and x y over the rows before point g, for series b. A
    segment that ends at e may start at any point below reach[e]. Returns best[m, e, b], the most
    that m changes explain up to point e, and tail[s, b], what one segment from s to the end does.
    """
    cdef Py_ssize_t size = sums.shape[0], p = sums.shape[1], n = sums.shape[2], e, s, m, i, j, b
    cdef double[:, :, ::1] best = np.full((most + 1, size, n), -INFINITY)
    cdef double[:, ::1] tail = np.full((size, n), -INFINITY)
    cdef double[:, ::1] factor = np.zeros((p, p)), work = np.zeros((p + 1, n))
    cdef double *gain
    cdef double *before
    cdef double *top
    cdef double total
    for e in range(1, size):
        PyErr_CheckSignals()
        with nogil:
            for s in range(reach[e]):
                if s > 0 and most < 2 and e < size - 1:
                    break
                for i in range(p):
                    for j in range(i + 1):
                        factor[i, j] = grams[e, i, j] - grams[s, i, j]
                cholesky_dropping(&factor[0, 0], p, p, 1e-9)
                gain = &tail[s, 0] if e == size - 1 else &work[p, 0]
                explain(&factor[0, 0], p, &sums[s, 0, 0], &sums[e, 0, 0], n, &work[0, 0], gain)
                if s == 0:
                    for b in range(n):
                        best[0, e, b] = gain[b]
                    continue
                for m in range(1, most + (e == size - 1)):
                    before, top = &best[m - 1, s, 0], &best[m, e, 0]
                    if before[0] == -INFINITY:
                        break
                    for b in range(n):
                        total = before[b] + gain[b]
                        top[b] = total if total > top[b] else top[b]
    return np.asarray(best), np.asarray(tail)


def pooled_autoregression(
    const double[::1] acov, double n_rows, double n_values, double explained=0, double terms=0
):
    """AR coefficients and the long-run variance, from the mean autocovariances of many series.

    Centring a series takes its long-run variance over `n_rows` from every autocovariance, and
    fitting steps to noise takes `terms` times that, but no more than the variance they `explained`.
    Both are put back. The order is chosen by AIC, for `n_values` independent values.
    """
    cdef double ar[MOST_ORDER + 1][MOST_ORDER]
    cdef double lost = 0, long_run = 0, variance, partial, total, least
    cdef Py_ssize_t order = 0, _, p, i
    for _ in range(4):
        variance = long_run = acov[0] + lost
        order, least = 0, n_values * log(variance)
        for p in range(1, min(acov.shape[0], MOST_ORDER + 1)):  # Levinson's recursion
            partial = acov[p] + lost
            for i in range(p - 1):
                partial -= ar[p - 1][i] * (acov[p - 1 - i] + lost)
            total = partial = ar[p][p - 1] = min(max(partial / variance, -0.995), 0.995)
            for i in range(p - 1):
                ar[p][i] = ar[p - 1][i] - partial * ar[p - 1][p - 2 - i]
                total += ar[p][i]
            variance *= 1 - partial * partial
            if n_values * log(variance) + 2 * p < least:
                order, least = p, n_values * log(variance) + 2 * p
                long_run = variance / ((1 - total) * (1 - total))
        lost = min(long_run / n_rows, acov[0] + explained)
        lost += min(terms * lost, explained)
    return np.array([ar[order][i] for i in range(order)]), long_run


def flipped_maxima(
    const float[:, ::1] blocks,
    const float[:, ::1] shares,
    const float[:, ::1] scales,
    leaves,
    const float[:, ::1] signs,
):
    """For each column of signs, the largest squared CUSUM of any row of blocks.

    After block j of row r, the CUSUM is the sum so far less shares[r, j] of the whole sum, and
    its square is multiplied by scales[r, j]. Unless `leaves` is None, the flipped blocks are first
    multiplied by that matrix, which must keep their sum.
    """
    cdef Py_ssize_t n = signs.shape[1], r, j, b
    cdef const float[:, ::1] wholes, terms = signs
    cdef bint regressed = leaves is not None
    cdef float[:, ::1] work = np.zeros((2, n), np.float32)
    cdef float value, share, scale, gap
    cdef const float* flip
    cdef const float* whole
    cdef float* running = &work[0, 0]
    cdef float* top = &work[1, 0]
    for r in range(blocks.shape[0]):
        if r % 16 == 0:
            PyErr_CheckSignals()
            wholes = np.asarray(blocks[r : r + 16]) @ np.asarray(signs)
        if regressed:
            terms = (leaves * np.asarray(blocks[r])) @ np.asarray(signs)
        with nogil:
            whole = &wholes[r % 16, 0]
            for b in range(n):
                running[b] = 0
            for j in range(blocks.shape[1]):
                value = 1 if regressed else blocks[r, j]
                share, scale, flip = shares[r, j], scales[r, j], &terms[j, 0]
                if scale > 0:
                    for b in range(n):
                        running[b] += value * flip[b]
                        gap = running[b] - share * whole[b]
                        gap = gap * gap * scale
                        top[b] = gap if gap > top[b] else top[b]
                else:
                    for b in range(n):
                        running[b] += value * flip[b]
    return np.array(work[1])


def penalised_steps(
    const double[::1] sums, const double[::1] weights, double least, double penalty
):
    """The steps in a mean that explain the most squares, less `penalty` for each.

    Row t weighs weights[t], and sums[t] is its value times that. Every segment has at least the
    share `least` of the weight. Returns 1 for each row after which it steps, and each row's mean.
    """
    cdef Py_ssize_t n = sums.shape[0], s, e, t
    cdef double[::1] total = np.append(0, np.cumsum(sums)), mass = np.append(0, np.cumsum(weights))
    cdef double[::1] best = np.full(n + 1, -INFINITY), means = np.zeros(n)
    cdef long long[::1] last = np.zeros(n + 1, np.int64)
    cdef unsigned char[::1] steps = np.zeros(n, np.uint8)
    cdef double floor = 0.95 * least * mass[n], gap, gain
    with nogil:
        best[0] = 0
        for e in range(1, n + 1):
            for s in range(e):
                if not mass[e] - mass[s] > floor:
                    break
                gap = total[e] - total[s]
                gain = best[s] + gap * gap / (mass[e] - mass[s]) - penalty
                if gain > best[e]:
                    best[e], last[e] = gain, s
        e = n
        while e > 0:
            s = last[e]
            steps[e - 1] = e < n
            for t in range(s, e):
                means[t] = (total[e] - total[s]) / (mass[e] - mass[s])
            e = s
    return np.asarray(steps), np.asarray(means)

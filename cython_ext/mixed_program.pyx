"""Runs the straight-line programs that likelihoods/program.py writes, on blocks of rows."""

import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport NAN, atan2, exp, expm1, fabs, floor, log, log1p, sqrt
from libc.stdint cimport int32_t

from mixed_families cimport LogProbability, log_normal_cdf

cdef enum:
    BLOCK = 128
    BLOCKS_BETWEEN_SIGNALS = 4096
    STIRLING_FROM = 12  # four terms of Stirling's series are then good to about 1e-13
    TABULATED_TERMS = 256  # of the Tweedie series

# In the order of likelihoods/program.py::OPERATIONS.
cdef enum:
    COPY
    ADD
    MULTIPLY
    RECIPROCAL
    EXP
    LOG
    LOG1P
    SQRT
    ARCCOT
    GREATER
    WHERE
    SOFTPLUS
    LOG1MEXP
    LOG_NDTR
    LGAMMA
    LOG1P_RATIO
    LOG_RISING
    TWEEDIE_SERIES


# Each function below sets f[0..3] to its value and first three derivatives.

cdef inline void softplus(double x, double* f) noexcept nogil:
    cdef double e = exp(-fabs(x)), low = e / (1 + e)
    f[0] = max(x, 0.0) + log1p(e)
    f[1] = 1 - low if x > 0 else low
    f[2] = low * (1 - low)
    f[3] = f[2] * (2 * low - 1 if x > 0 else 1 - 2 * low)


cdef inline void log1mexp(double x, double* f) noexcept nogil:
    cdef double e = 1 / expm1(-x)
    f[0] = -log1p(e) if x < 0 else NAN
    f[1] = -e
    f[2] = -e * (1 + e)
    f[3] = f[2] * (1 + 2 * e)


cdef inline void log_ndtr(double x, double* f) noexcept nogil:
    cdef LogProbability p = log_normal_cdf(x)
    f[0], f[1], f[2] = p.value, p.first, p.second
    f[3] = -p.second * (x + p.first) - p.first * (1 + p.second)


cdef inline void stirling_rest(double t, double* f) noexcept nogil:
    """What Stirling's formula leaves of lgamma(t); derivative k is multiplied by t^k."""
    cdef double a = 1 / t, b = a * a
    f[0] = a * (1.0 / 12 - b * (1.0 / 360 - b * (1.0 / 1260 - b / 1680)))
    f[1] = -a * (1.0 / 12 - b * (1.0 / 120 - b * (1.0 / 252 - b / 240)))
    f[2] = a * (1.0 / 6 - b * (1.0 / 30 - b * (1.0 / 42 - b / 30)))
    f[3] = -a * (0.5 - b * (1.0 / 6 - b * (1.0 / 6 - b * 0.3)))


cdef inline void log_gamma(double x, double* f) noexcept nogil:
    cdef double product = 1, first = 0, second = 0, third = 0, a, logarithm
    if not x > 0:
        f[0] = f[1] = f[2] = f[3] = NAN
        return
    while x < STIRLING_FROM:
        a = 1 / x
        product *= x
        first, second, third = first + a, second + a * a, third + a * a * a
        x += 1
    stirling_rest(x, f)
    a, logarithm = 1 / x, log(x)
    f[0] += (x - 0.5) * logarithm - x + 0.9189385332046727 - (log(product) if first else 0)
    f[1] = logarithm + a * (f[1] - 0.5) - first
    f[2] = a * (1 + a * (f[2] + 0.5)) + second
    f[3] = a * a * (a * (f[3] - 1) - 1) - 2 * third


cdef inline void log1p_ratio(double x, double* f) noexcept nogil:
    cdef int k
    cdef double a
    if fabs(x) < 0.05:  # Horner's rule on the series, with its derivatives
        f[0] = f[1] = f[2] = f[3] = 0
        for k in range(16, 0, -1):
            f[3] = 3 * f[2] + x * f[3]
            f[2] = 2 * f[1] + x * f[2]
            f[1] = f[0] + x * f[1]
            f[0] = (1.0 if k % 2 else -1.0) / k + x * f[0]
        return
    a = 1 / (1 + x)
    f[0] = log1p(x) / x
    f[1] = (a - f[0]) / x
    f[2] = (-a * a - 2 * f[1]) / x
    f[3] = (2 * a * a * a - 3 * f[2]) / x


cdef inline void add_stirling_rise(double size, double x, double sign, double* f) noexcept nogil:
    """Adds lgamma(size + x) - x log(size), less a function of size alone, by log(size)."""
    cdef double[4] rest
    cdef double logarithm = log1p(x / size), r = x / (size + x), v = size / (size + x)
    cdef double lead = size * logarithm
    stirling_rest(size + x, rest)
    f[0] += sign * (lead - x + (x - 0.5) * logarithm + rest[0])
    f[1] += sign * (lead - x + r / 2 + v * rest[1])
    f[2] += sign * (lead - size * r - r * v / 2 + v * (rest[1] + v * rest[2]))
    f[3] += sign * (
        lead - size * r * (1 + r) + r * v * (v - r) / 2
        + v * (rest[1] + v * (3 * rest[2] + v * rest[3]))
    )


cdef inline void log_rising(double log_size, double count, double* f) noexcept nogil:
    """The sum over j < count of log(1 + j / size), exact however large the size."""
    cdef double size, product = 1, r, j = 1
    f[0] = f[1] = f[2] = f[3] = 0
    if count < 2:
        return
    size = exp(log_size)
    while j < min(count, <double>STIRLING_FROM):
        r = j / (size + j)
        product *= 1 + j / size
        f[1] -= r
        f[2] += r * (1 - r)
        f[3] -= r * (1 - r) * (1 - 2 * r)
        j += 1
    f[0] = log(product)
    if count > STIRLING_FROM:
        add_stirling_rise(size, count, 1, f)
        add_stirling_rise(size, STIRLING_FROM, -1, f)


cdef struct SeriesTerm:
    # log(j! Gamma(j shape)), and its first two derivatives in the shape
    double value
    double first
    double second


cdef struct SeriesTable:
    # The terms for one shape, filled as they are needed. A `second` of 0 marks an empty place.
    double shape
    SeriesTerm terms[TABULATED_TERMS]


cdef inline SeriesTerm series_term(double j, SeriesTable* table) noexcept nogil:
    cdef double[4] f
    cdef SeriesTerm term
    if j < TABULATED_TERMS and table.terms[<int>j].second != 0:
        return table.terms[<int>j]
    log_gamma(j * table.shape, f)
    term.value = f[0]
    term.first = j * f[1]
    term.second = j * j * f[2]
    log_gamma(j + 1, f)
    term.value += f[0]
    if j < TABULATED_TERMS:
        table.terms[<int>j] = term
    return term


cdef void tweedie_series(double log_z, int order, SeriesTable* table, double* f) noexcept nogil:
    """The log of the sum over j >= 1 of z^j / (j! Gamma(j shape)), differentiated `order` times in
    the shape, and then in log z. Derivatives beyond the third in all, or the second in the shape
    alone, are NaN.

    As in Dunn and Smyth (2005), the sum starts at its largest term and goes outwards. The terms
    are weights for j, and the derivatives are cumulants under those weights. Where the weights are
    wide they are a smooth bell, and every few terms give the sum to full precision (the trapezoid
    rule), so no row needs more than about 50 terms.
    """
    cdef double shape = table.shape
    cdef double peak = max(floor(exp((log_z - shape * log(shape)) / (1 + shape)) + 0.5), 1.0)
    cdef double stride = max(floor(sqrt(peak / (1 + shape)) / 1.5), 1.0)
    cdef double total = 0, k1 = 0, k2 = 0, k3 = 0, a1 = 0, a2 = 0, ka = 0, kka = 0, bend = 0
    cdef double k, a, weight
    cdef SeriesTerm top, term
    cdef int side, _
    f[0] = f[1] = f[2] = f[3] = NAN
    if not (fabs(log_z) < 1e300 and shape > 0 and peak < 1e12):
        return
    top = series_term(peak, table)
    for side in range(-1, 2, 2):
        k = -stride if side < 0 else 0  # the distance from the peak
        for _ in range(200):
            if peak + k < 1:
                break
            term = series_term(peak + k, table)
            weight = exp(k * log_z - (term.value - top.value))
            a = top.first - term.first
            total += weight
            k1 += weight * k
            k2 += weight * k * k
            k3 += weight * k * k * k
            a1 += weight * a
            a2 += weight * a * a
            ka += weight * k * a
            kka += weight * k * k * a
            bend += weight * term.second
            if weight < 1e-16 * total:
                break
            k += side * stride
    k1, k2, k3 = k1 / total, k2 / total, k3 / total
    a1, a2, ka, kka = a1 / total, a2 / total, ka / total, kka / total
    if order == 0:
        f[0] = peak * log_z - top.value + log(stride * total)
        f[1] = peak + k1
        f[2] = k2 - k1 * k1
        f[3] = k3 - 3 * k1 * k2 + 2 * k1 * k1 * k1
    elif order == 1:
        f[0] = a1 - top.first
        f[1] = ka - k1 * a1
        f[2] = kka - k2 * a1 - 2 * k1 * f[1]
    else:
        f[0] = a2 - a1 * a1 - bend / total


cdef void run_tweedie_series(double** at, Py_ssize_t count) noexcept nogil:
    cdef double[4] f
    cdef SeriesTable table
    cdef Py_ssize_t i, k
    table.shape = NAN
    for i in range(count):
        if at[1][i] != table.shape:
            table.shape = at[1][i]
            for k in range(TABULATED_TERMS):
                table.terms[k].second = 0
        tweedie_series(at[0][i], <int>at[2][i], &table, f)
        for k in range(4):
            at[3 + k][i] = f[k]


cdef void run_special(int operation, double** at, Py_ssize_t count) noexcept nogil:
    cdef double[4] f
    cdef Py_ssize_t i, k
    cdef double x
    for i in range(count):
        x = at[0][i]
        # Neighbouring rows often share their arguments, as under a factor or a constant.
        if i and x == at[0][i - 1] and at[1][i] == at[1][i - 1]:
            pass
        elif operation == SOFTPLUS:
            softplus(x, f)
        elif operation == LOG1MEXP:
            log1mexp(x, f)
        elif operation == LOG_NDTR:
            log_ndtr(x, f)
        elif operation == LGAMMA:
            log_gamma(x, f)
        elif operation == LOG1P_RATIO:
            log1p_ratio(x, f)
        else:
            log_rising(x, at[1][i], f)
        for k in range(4):
            at[3 + k][i] = f[k]


cdef void run_step(int operation, double** at, Py_ssize_t count) noexcept nogil:
    cdef double* a = at[0]
    cdef double* b = at[1]
    cdef double* c = at[2]
    cdef double* out = at[3]
    cdef Py_ssize_t i
    if operation == MULTIPLY:
        for i in range(count):
            out[i] = a[i] * b[i]
    elif operation == ADD:
        for i in range(count):
            out[i] = a[i] + b[i]
    elif operation == COPY:
        for i in range(count):
            out[i] = a[i]
    elif operation == RECIPROCAL:
        for i in range(count):
            out[i] = 1 / a[i]
    elif operation == EXP:
        for i in range(count):
            out[i] = out[i - 1] if i and a[i] == a[i - 1] else exp(a[i])
    elif operation == LOG:
        for i in range(count):
            out[i] = out[i - 1] if i and a[i] == a[i - 1] else log(a[i])
    elif operation == LOG1P:
        for i in range(count):
            out[i] = log1p(a[i])
    elif operation == SQRT:
        for i in range(count):
            out[i] = sqrt(a[i])
    elif operation == ARCCOT:
        for i in range(count):
            out[i] = atan2(1, a[i])
    elif operation == GREATER:
        for i in range(count):
            out[i] = a[i] > b[i]
    elif operation == WHERE:
        for i in range(count):
            out[i] = b[i] if a[i] else c[i]
    elif operation == TWEEDIE_SERIES:
        run_tweedie_series(at, count)
    else:
        run_special(operation, at, count)


def run(
    const int32_t[:, ::1] steps, const double[::1] registers, double[:, ::1] table,
    Py_ssize_t start, Py_ssize_t stop,
):
    """On the table's columns start:stop. A step is an operation, three arguments and four results.

    A place p >= 0 is row p of the table, and any other is register ~p, whose first value is given.
    """
    cdef double[:, ::1] scratch = np.empty((registers.shape[0], BLOCK))
    cdef double* at[7]
    cdef Py_ssize_t block, first, count, step, k, i
    cdef int32_t place
    with nogil:
        for k in range(registers.shape[0]):
            for i in range(BLOCK):
                scratch[k, i] = registers[k]
        for block in range((stop - start + BLOCK - 1) // BLOCK):
            first = start + block * BLOCK
            count = min(stop - first, <Py_ssize_t>BLOCK)
            for step in range(steps.shape[0]):
                for k in range(7):
                    place = steps[step, k + 1]
                    at[k] = &table[place, first] if place >= 0 else &scratch[~place, 0]
                run_step(steps[step, 0], at, count)
            if (block + 1) % BLOCKS_BETWEEN_SIGNALS == 0:
                with gil:
                    PyErr_CheckSignals()

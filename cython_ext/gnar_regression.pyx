"""Inner loops of GNAR. Series are node by time, so every loop runs along contiguous memory."""

from libc.math cimport sqrt
from libc.stdint cimport int64_t


cdef extern from *:
    """
    static inline double gnar_dot(const double *a, const double *b, Py_ssize_t n) {
        double low = 0, high = 0;  /* two sums hide the latency of an addition */
        Py_ssize_t half = n / 2;
        #pragma omp simd reduction(+:low,high)
        for (Py_ssize_t t = 0; t < half; t++) {
            low += a[t] * b[t];
            high += a[half + t] * b[half + t];
        }
        return low + high + (n % 2 ? a[n - 1] * b[n - 1] : 0);
    }
    static inline void gnar_add(double *y, double a, const double *x, Py_ssize_t n) {
        #pragma omp simd
        for (Py_ssize_t t = 0; t < n; t++) y[t] += a * x[t];
    }
    static inline void gnar_add_present(
        double *y, double *total, double a, const double *x, Py_ssize_t n
    ) {
        #pragma omp simd
        for (Py_ssize_t t = 0; t < n; t++) {
            y[t] += x[t] == x[t] ? a * x[t] : 0;
            total[t] += x[t] == x[t] ? a : 0;
        }
    }
    """
    double gnar_dot(const double *a, const double *b, Py_ssize_t n) noexcept nogil
    void gnar_add(double *y, double a, const double *x, Py_ssize_t n) noexcept nogil
    void gnar_add_present(
        double *y, double *total, double a, const double *x, Py_ssize_t n
    ) noexcept nogil


def neighbour_means(
    const int64_t[::1] indptr,
    const int64_t[::1] indices,
    const double[::1] weights,
    const double[:, ::1] series,
    bint gaps,
    double[::1] total,
    double[:, ::1] out,
):
    """Row i of `out` is the weighted mean of the rows of `series` that CSR row i lists.

    With `gaps`, NaN entries are left out and the other weights rescaled; an empty mean is 0.
    `total` is scratch space of one row. There must be at least one time.
    """
    cdef Py_ssize_t n = series.shape[1], i, k, t
    with nogil:
        for i in range(out.shape[0]):
            for t in range(n):
                out[i, t] = 0
            if not gaps:
                for k in range(indptr[i], indptr[i + 1]):
                    gnar_add(&out[i, 0], weights[k], &series[indices[k], 0], n)
                continue
            for t in range(n):
                total[t] = 0
            for k in range(indptr[i], indptr[i + 1]):
                gnar_add_present(&out[i, 0], &total[0], weights[k], &series[indices[k], 0], n)
            for t in range(n):
                if total[t] > 0:
                    out[i, t] /= total[t]


def triangles(
    const double[:, :, ::1] channels,
    const int64_t[:, ::1] terms,
    Py_ssize_t start,
    bint gaps,
    Py_ssize_t n_pivots,
    double tolerance,
    double[:, ::1] work,
    double[:, :, ::1] out,
    int64_t[::1] counts,
):
    """For each node, R of the QR factorisation of its complete rows, by modified Gram-Schmidt.

    `channels` is channel by node by time; column k is channel terms[k, 0] at lag terms[k, 1],
    from time `start` on. One of the first `n_pivots` columns that keeps less than `tolerance` of
    its length gets a zero row. `work` is columns by times, and `out` must be zero on entry.
    """
    cdef Py_ssize_t width = terms.shape[0], span = channels.shape[2] - start, i, j, k, t, n
    cdef double square, product, check, before
    with nogil:
        for i in range(channels.shape[1]):
            for k in range(width):
                for t in range(span):
                    work[k, t] = channels[terms[k, 0], i, start - terms[k, 1] + t]
            n = span
            if gaps:
                n = 0
                for t in range(span):
                    check = 0
                    for k in range(width):
                        check += 0 * work[k, t]
                        work[k, n] = work[k, t]
                    n += check == 0
            counts[i] = n
            for k in range(width):
                square = gnar_dot(&work[k, 0], &work[k, 0], n)
                before = 0
                if k < n_pivots:
                    for j in range(k):
                        before += out[i, j, k] * out[i, j, k]
                if square <= tolerance * tolerance * before:
                    continue
                out[i, k, k] = sqrt(square)
                for j in range(k + 1, width):
                    product = gnar_dot(&work[k, 0], &work[j, 0], n)
                    out[i, k, j] = product / out[i, k, k]
                    gnar_add(&work[j, 0], -product / square, &work[k, 0], n)


def lagged_products(const double[:, ::1] later, const double[:, ::1] earlier, double[::1] out):
    """Add to out[h - 1] the sum over nodes and times of later[i, t + h] * earlier[i, t]."""
    cdef Py_ssize_t n = later.shape[1], i, h
    with nogil:
        for i in range(later.shape[0]):
            for h in range(1, min(out.shape[0] + 1, n)):
                out[h - 1] += gnar_dot(&later[i, h], &earlier[i, 0], n - h)

"""Network means, of a whole series and step by step. The weights are a CSR matrix."""

from libc.stdint cimport int64_t


def network_sums(
    const int64_t[::1] starts,
    const int64_t[::1] neighbours,
    const double[::1] weights,
    const double[:, ::1] values,
    double[:, ::1] out,
):
    """Write values @ weights.T, four times at once so that each link is read less often."""
    cdef Py_ssize_t last = values.shape[0] - 1, t0, t1, t2, t3, i, j
    cdef double s0, s1, s2, s3
    with nogil:
        for t0 in range(0, last + 1, 4):
            t1, t2, t3 = min(t0 + 1, last), min(t0 + 2, last), min(t0 + 3, last)
            for i in range(values.shape[1]):
                s0 = s1 = s2 = s3 = 0
                for j in range(starts[i], starts[i + 1]):
                    s0 += weights[j] * values[t0, neighbours[j]]
                    s1 += weights[j] * values[t1, neighbours[j]]
                    s2 += weights[j] * values[t2, neighbours[j]]
                    s3 += weights[j] * values[t3, neighbours[j]]
                out[t0, i], out[t1, i], out[t2, i], out[t3, i] = s0, s1, s2, s3


cdef class Recursion:
    """Keeps `lags` (2p x paths x N: network means, then own values, newest first) up to date,
    and with it `predictor` = base + slopes . lags."""

    cdef const int64_t[::1] starts, neighbours
    cdef const double[::1] weights, base, slopes
    cdef double[:, :, ::1] lags
    cdef double[:, ::1] predictor

    def __init__(self, starts, neighbours, weights, base, slopes, lags, predictor):
        self.starts, self.neighbours, self.weights = starts, neighbours, weights
        self.base, self.slopes, self.lags, self.predictor = base, slopes, lags, predictor

    def record(self, const double[:, ::1] own):
        """Move on one time, given each path's newest values."""
        cdef Py_ssize_t p = self.slopes.shape[0] // 2, nodes = own.shape[1], path, i, j
        cdef double mean
        with nogil:
            for path in range(own.shape[0]):
                for j in range(2 * p - 1, 0, -1):
                    if j != p:
                        for i in range(nodes):
                            self.lags[j, path, i] = self.lags[j - 1, path, i]
                for i in range(nodes):
                    mean = 0
                    for j in range(self.starts[i], self.starts[i + 1]):
                        mean += self.weights[j] * own[path, self.neighbours[j]]
                    self.lags[0, path, i], self.lags[p, path, i] = mean, own[path, i]
                    self.predictor[path, i] = self.base[i]
                for j in range(2 * p):
                    for i in range(nodes):
                        self.predictor[path, i] += self.slopes[j] * self.lags[j, path, i]

"""One step of PNAR's recursion."""

from libc.stdint cimport int64_t


cdef class Recursion:
    """Keeps `lags` (2p x paths x N: network means, then own values, newest first) up to date,
    and with it `predictor` = base + slopes . lags. The weights are a CSR matrix."""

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

"""The cumulant function of a weighted sum of chi-squares, at complex arguments."""

from libc.math cimport M_PI, atan2, fabs, hypot, log


def sum_logs(
    const double[::1] weights,
    const double[::1] real,
    const double[::1] imag,
    double[:, ::1] out,
):
    """out[k] = real and imaginary part of sum_j log(1 + weights[j] * (real[k] + i imag[k])).

    The factors are multiplied and one logarithm is taken. With imag >= 0 each factor turns the
    product anticlockwise by less than pi, so counting half turns recovers the branch.
    """
    cdef Py_ssize_t j, k
    cdef double re, im, a, b, size, log_size, half_turns
    with nogil:
        for k in range(real.shape[0]):
            re, im, log_size, half_turns = 1.0, 0.0, 0.0, 0.0
            for j in range(weights.shape[0]):
                a, b = 1.0 + weights[j] * real[k], weights[j] * imag[k]
                re, im = re * a - im * b, re * b + im * a
                if im < 0:
                    re, im, half_turns = -re, -im, half_turns + 1
                size = fabs(re) + im
                if size > 1e100 or size < 1e-100:
                    re, im, log_size = re / size, im / size, log_size + log(size)
            out[k, 0] = log_size + log(hypot(re, im))
            out[k, 1] = half_turns * M_PI + atan2(fabs(im), re)

"""Log-densities of rows and their derivatives in the linear predictor and the scale."""

from libc.math cimport INFINITY, isfinite

from mixed_families cimport Terms, row_terms


def evaluate(
    int code, const double[::1] y, const double[::1] weights, const double[::1] eta,
    double scale, double[:, :] out,
):
    """The summed log-density and its scale derivative; -inf if a row is out of range.

    The rows of `out` take score, weight, curvature and curvature slope and, if there are six,
    the scale derivatives of score and curvature.
    """
    cdef Py_ssize_t i
    cdef Terms t
    cdef long double total = 0  # rounding in the sum would mislead a line search
    cdef double by_scale = 0
    cdef bint scaled = out.shape[0] > 4
    with nogil:
        for i in range(y.shape[0]):
            row_terms(code, y[i], weights[i], eta[i], scale, &t)
            if not isfinite(t.value):
                total = -INFINITY
                break
            total += t.value
            out[0, i] = t.score
            out[1, i] = t.weight
            out[2, i] = t.curvature
            out[3, i] = t.curvature_slope
            if scaled:
                by_scale += t.value_by_scale
                out[4, i] = t.score_by_scale
                out[5, i] = t.curvature_by_scale
    return <double>total, by_scale

"""PNAR's quasi-likelihood and its derivatives, in one pass and without a design matrix."""

from pnar_simd cimport (
    add_scaled, add_two_scaled, cross_tile, dot, identity_link, log_link, log_one_plus, weigh,
    widen,
)


cpdef enum Loss:
    IDENTITY, LOG  # the two links
    SQUARES, WEIGHTED_SQUARES  # X'Wy and X'WX, with weights 1 or one over the linear mean


cdef enum:
    BLOCK = 640  # observations worked on at once, so that they stay in cache
    MOST_COEFFICIENTS = 512


def log_counts(const double[:, ::1] counts, double[:, ::1] out):
    """Write log(1 + counts)."""
    cdef Py_ssize_t t
    with nogil:
        for t in range(counts.shape[0]):
            log_one_plus(counts.shape[1], &counts[t, 0], &out[t, 0])


cdef void _add_cross_products(
    Py_ssize_t n, const double *weights, const double **x, double[:, ::1] out
) noexcept nogil:
    """Adds to the lower half of `out`, in tiles of 3 x 3; `x` has two spare columns at its end."""
    cdef Py_ssize_t m = out.shape[0], row, column, j, k
    cdef double[9] tile
    for row in range(0, m, 3):
        for column in range(0, row + 1, 3):
            cross_tile(n, weights, x + row, x + column, tile)
            for j in range(row, min(row + 3, m)):
                for k in range(column, min(column + 3, j + 1)):
                    out[j, k] += tile[3 * (j - row) + k - column]


def accumulate(
    const double[:, ::1] response,
    const unsigned char[:, ::1] used,
    const double[:, ::1] network,
    const double[:, ::1] own,
    const double[:, ::1] covariates,
    const double[::1] params,
    Loss loss,
    double[:, ::1] scores,
    double[:, ::1] information,
):
    """Return the quasi-likelihood; add to each time's score and to the information's lower half.

    `network` and `own` start p rows before `response`, which is 0 wherever `used` is.
    `covariates` is q x N.
    """
    cdef Py_ssize_t times = response.shape[0], nodes = response.shape[1], m = params.shape[0]
    cdef Py_ssize_t p = own.shape[0] - times, t, block, start, n, i, j
    cdef double[BLOCK] intercept, keep, eta, slope, curvature
    cdef const double *x[MOST_COEFFICIENTS + 2]
    cdef const double *y
    cdef double total = 0
    if m > MOST_COEFFICIENTS:
        raise ValueError("too many coefficients")
    with nogil:
        for i in range(BLOCK):
            intercept[i] = params[0]
        x[0] = x[m] = x[m + 1] = &keep[0]  # serves as the column of ones
        for t in range(times):
            for block in range((nodes + BLOCK - 1) // BLOCK):
                start = block * BLOCK
                n, y = min(<Py_ssize_t>BLOCK, nodes - start), &response[t, start]
                widen(n, &used[t, start], keep)
                for j in range(1, p + 1):
                    x[j], x[p + j] = &network[t + p - j, start], &own[t + p - j, start]
                for j in range(2 * p + 1, m):
                    x[j] = &covariates[j - 2 * p - 1, start]
                if loss != SQUARES:
                    for j in range(1, p + 1):
                        add_two_scaled(
                            n, params[j], x[j], params[p + j], x[p + j],
                            &intercept[0] if j == 1 else &eta[0], eta,
                        )
                    for j in range(2 * p + 1, m):
                        add_scaled(n, params[j], x[j], eta)
                    if loss == LOG:
                        total += log_link(n, y, keep, eta, slope, curvature)
                    elif loss == IDENTITY:
                        total += identity_link(n, y, keep, eta, slope, curvature)
                    else:
                        weigh(n, y, keep, eta, slope, curvature)
                for j in range(m):
                    scores[t, j] += dot(n, y if loss == SQUARES else &slope[0], x[j])
                _add_cross_products(
                    n, &keep[0] if loss == SQUARES else &curvature[0], x, information
                )
    return total

# Cholesky factors of row-major matrices too small to be worth a LAPACK call.
# Only the lower triangle is read, and it is overwritten. A zero on a factor's diagonal marks a
# dependent column, whose unknown is set to zero, as in lm().

from libc.math cimport sqrt


cdef inline double dot(const double* a, const double* b, Py_ssize_t q) noexcept nogil:
    cdef Py_ssize_t k
    cdef double total = 0
    for k in range(q):
        total += a[k] * b[k]
    return total


cdef inline void solve_lower(
    const double* factor, double* x, Py_ssize_t q, Py_ssize_t stride
) noexcept nogil:
    """x becomes L^-1 x."""
    cdef Py_ssize_t i
    cdef double pivot
    for i in range(q):
        pivot = factor[i * stride + i]
        x[i] = (x[i] - dot(factor + i * stride, x, i)) / pivot if pivot else 0


cdef inline void solve_upper(
    const double* factor, double* x, Py_ssize_t q, Py_ssize_t stride
) noexcept nogil:
    """x becomes L^-T x."""
    cdef Py_ssize_t i, k
    cdef double pivot
    for i in range(q - 1, -1, -1):
        for k in range(i + 1, q):
            x[i] -= factor[k * stride + i] * x[k]
        pivot = factor[i * stride + i]
        x[i] = x[i] / pivot if pivot else 0


cdef inline void solve(const double* factor, double* x, Py_ssize_t q) noexcept nogil:
    """x becomes (L L')^-1 x."""
    solve_lower(factor, x, q, q)
    solve_upper(factor, x, q, q)


cdef inline double eliminate_row(double* a, Py_ssize_t i, Py_ssize_t stride) noexcept nogil:
    """Factor row i up to its diagonal, and return the square that is left for the diagonal.

    The caller stores its root, so it can add a ridge or drop the column by its own rule.
    """
    cdef double* row = a + i * stride
    solve_lower(a, row, i, stride)
    return row[i] - dot(row, row, i)


cdef inline bint cholesky(double* a, Py_ssize_t q) noexcept nogil:
    """False if the matrix is not positive definite."""
    cdef Py_ssize_t i
    cdef double square
    for i in range(q):
        square = eliminate_row(a, i, q)
        if not square > 0:
            return False
        a[i * q + i] = sqrt(square)
    return True


cdef inline void cholesky_dropping(
    double* a, Py_ssize_t q, Py_ssize_t stride, double floor
) noexcept nogil:
    """Drops each column of which less than the share `floor` of its diagonal entry is new."""
    cdef Py_ssize_t i
    cdef double square
    for i in range(q):
        square = eliminate_row(a, i, stride)
        a[i * stride + i] = sqrt(square) if square > max(floor * a[i * stride + i], 1e-200) else 0

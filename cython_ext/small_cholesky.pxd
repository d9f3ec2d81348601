# Cholesky factors of row-major matrices too small to be worth a LAPACK call.

from libc.math cimport sqrt


cdef inline bint cholesky(double* a, Py_ssize_t q) noexcept nogil:
    """Overwrite the lower triangle with its factor; false if it is not positive definite."""
    cdef Py_ssize_t i, j, k
    cdef double total
    for i in range(q):
        for j in range(i + 1):
            total = a[i * q + j]
            for k in range(j):
                total -= a[i * q + k] * a[j * q + k]
            if j < i:
                a[i * q + j] = total / a[j * q + j]
            elif total > 0:
                a[i * q + i] = sqrt(total)
            else:
                return False
    return True


cdef inline void solve_upper(const double* factor, double* x, Py_ssize_t q) noexcept nogil:
    """x becomes L^-T x."""
    cdef Py_ssize_t i, k
    for i in range(q - 1, -1, -1):
        for k in range(i + 1, q):
            x[i] -= factor[k * q + i] * x[k]
        x[i] /= factor[i * q + i]


cdef inline void solve(const double* factor, double* x, Py_ssize_t q) noexcept nogil:
    """x becomes (L L')^-1 x."""
    cdef Py_ssize_t i, k
    for i in range(q):
        for k in range(i):
            x[i] -= factor[i * q + k] * x[k]
        x[i] /= factor[i * q + i]
    solve_upper(factor, x, q)


cdef inline double dot(const double* a, const double* b, Py_ssize_t q) noexcept nogil:
    cdef Py_ssize_t k
    cdef double total = 0
    for k in range(q):
        total += a[k] * b[k]
    return total

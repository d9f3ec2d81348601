"""The exact maximum of a concave quadratic over PNAR's allowed coefficients."""

from libc.math cimport INFINITY, fabs, fmax, sqrt

from small_cholesky cimport dot, eliminate_row, solve_lower, solve_upper

import numpy as np

cdef double RIDGE = 1e-13  # keeps a flat direction solvable, so that the step runs on to a bound


cdef class ActiveSet:
    """Maximises g'd - d'Hd/2 over x = start + d, where the absolute `budgeted` entries of x sum
    to at most 1 and its `non_negative` entries are at least 0.

    A face gives each bounded entry a sign (0 holds it at zero), and has the budget `spent` or not.
    Its maximum solves a linear system. Moving there either meets a new bound, or ends where the
    multipliers say which bound to release, if any.
    """

    cdef double[::1] x, slope, sign, move, normal
    cdef double[:, ::1] factor
    cdef const double[:, ::1] hessian
    cdef const unsigned char[::1] budgeted, non_negative
    cdef bint spent
    cdef double price  # the budget's multiplier
    cdef Py_ssize_t m

    def __init__(self, x, gradient, hessian, budgeted, non_negative, bint spent):
        """`x` holds the start, which must be allowed, and is updated in place."""
        cdef Py_ssize_t j
        self.x, self.hessian, self.budgeted, self.m = x, hessian, budgeted, len(x)
        self.non_negative, self.spent = non_negative, spent
        self.slope, self.factor = gradient.copy(), np.empty((self.m, self.m))
        self.sign, self.move, self.normal = np.empty(self.m), np.empty(self.m), np.empty(self.m)
        for j in range(self.m):
            self.sign[j] = (self.x[j] > 0) - (self.x[j] < 0) if self._bounded(j) else 0

    cdef inline bint _bounded(self, Py_ssize_t j) noexcept nogil:
        return self.non_negative[j] or self.budgeted[j]

    cdef inline bint _free(self, Py_ssize_t j) noexcept nogil:
        return self.sign[j] != 0 or not self._bounded(j)

    cdef inline double _size(self, Py_ssize_t j) noexcept nogil:
        return self.hessian[j, j] if self.hessian[j, j] > 0 else self.hessian[0, 0]

    cdef double _spending(self) noexcept nogil:
        cdef Py_ssize_t j
        cdef double total = 0
        for j in range(self.m):
            total += self.budgeted[j] * fabs(self.x[j])
        return total

    cdef void _solve_face(self) noexcept nogil:
        """Sets `move` and `price`, by a Cholesky factor in which held entries have unit rows."""
        cdef Py_ssize_t j, k, m = self.m
        cdef double *factor = &self.factor[0, 0]
        cdef double *move = &self.move[0]
        cdef double *normal = &self.normal[0]
        cdef bint both
        for j in range(m):
            for k in range(j + 1):
                both = self._free(j) and self._free(k)
                factor[j * m + k] = self.hessian[j, k] if both else j == k
            factor[j * m + j] = sqrt(fmax(eliminate_row(factor, j, m), 0) + RIDGE * self._size(j))
            move[j], normal[j] = self.slope[j] * self._free(j), self.sign[j] * self.budgeted[j]
        solve_lower(factor, move, m, m)
        solve_lower(factor, normal, m, m)
        self.price = dot(normal, move, m) / dot(normal, normal, m) if self.spent else 0
        for j in range(m):
            move[j] -= self.price * normal[j]
        solve_upper(factor, move, m, m)

    cdef bint _advance(self) noexcept nogil:
        """Takes the move as far as the first bound, and says whether it met one."""
        cdef Py_ssize_t j, k, blocking = -1
        cdef double share = 1, rate = 0, reach
        for j in range(self.m):
            rate += self.sign[j] * self.budgeted[j] * self.move[j]
            reach = -self.x[j] / self.move[j] if self.sign[j] * self.move[j] < 0 else INFINITY
            if reach < share:
                share, blocking = reach, j
        if not self.spent and rate > 0 and 1 - self._spending() < share * rate:
            share, blocking = fmax(1 - self._spending(), 0) / rate, self.m
        for j in range(self.m):
            self.x[j] += share * self.move[j]
            if self.x[j] * self.sign[j] < 0:
                self.x[j] = 0
            for k in range(self.m):
                self.slope[k] -= share * self.move[j] * self.hessian[j, k]
        if blocking == self.m:
            self.spent = True
        elif blocking >= 0:
            self.x[blocking] = self.sign[blocking] = 0
        return blocking >= 0

    cdef bint _release(self) noexcept nogil:
        """Frees the bound that costs most, and says whether any costs something."""
        cdef Py_ssize_t j, best = -1
        cdef double pull, gain, most = 0
        if self.price < 0:
            self.spent = False
            return True
        for j in range(self.m):
            pull = self.slope[j] if self.non_negative[j] else fabs(self.slope[j])
            gain = (pull - self.price * self.budgeted[j] * (1 + 1e-12)) / sqrt(self._size(j))
            if gain > most and not self._free(j):
                most, best = gain, j
        if best >= 0:
            self.sign[best] = 1 if self.slope[best] > 0 else -1
        return best >= 0

    def run(self, Py_ssize_t changes):
        """Change the face at most so many times. Returns whether `x` is the maximum."""
        cdef Py_ssize_t _change, j
        cdef bint done = False
        cdef double total
        with nogil:
            for _change in range(changes):
                self._solve_face()
                done = not self._advance() and not self._release()
                if done:
                    break
            total = self._spending()  # rounding may leave it a hair to either side of 1
            if self.spent or total > 1:
                for j in range(self.m):
                    if self.budgeted[j]:
                        self.x[j] /= total
        return done

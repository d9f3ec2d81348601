"""Maximised composite likelihoods of segments, from prefix sums of pair moments."""

import numpy as np

from libc.math cimport INFINITY, M_PI

include "changepoint_correlation.pxi"
include "changepoint_steps.pxi"

cdef enum:
    LOWER, UPPER, START_LOWER, START_UPPER, REACH  # rows of `limits`


cdef Correlations describe(
    int family, int n_theta, const unsigned char[::1] free, int n_lags, const double[::1] nodes
) except *:
    if not (2 <= n_theta <= MOST_THETA and n_lags <= MOST_LAGS and free.shape[0] == n_theta):
        raise ValueError("The model does not fit the kernel's buffers.")
    cdef Correlations model
    model.family, model.n_theta, model.n_free = family, n_theta, 0
    model.n_lags, model.n_nodes, model.nodes = n_lags, nodes.shape[0], &nodes[0]
    for j in range(n_theta):
        if free[j]:
            model.free[model.n_free] = j
            model.n_free += 1
    return model


def correlations(
    int family,
    const double[::1] theta,
    const unsigned char[::1] free,
    const double[::1] nodes,
    double[:, :, ::1] out,
):
    """Put correlations by (lag, node) in out[0], and their slopes in out[1:].

    Returns whether theta is admissible, sigma2's share of the variance, and that share's slopes.
    """
    cdef Correlations model = describe(family, theta.shape[0], free, out.shape[1], nodes)
    model.rho = &out[0, 0, 0]
    model.slopes = model.rho + model.n_lags * model.n_nodes
    if not correlate(&model, &theta[0]):
        return False, np.nan, [np.nan] * model.n_free
    return True, model.innovation_share, [model.share_slopes[i] for i in range(model.n_free)]


def matern_in_place(double[::1] x, double nu):
    """Replace each scaled distance by its Matern correlation."""
    cdef Smoothness shape = smoothness(log(nu), False)
    cdef Py_ssize_t i
    with nogil:
        for i in range(x.shape[0]):
            x[i] = matern(x[i], &shape).value


cdef class SegmentFitter:
    """One model on one table of moments. It keeps its last optimum, to start the next fit from.

    moments[t, lag, :, node] sums, over pairs that end before row t: their count, then the lower
    triangles of f f' for the sum and for the difference of the two values' features f, which are
    the value and then its design row. gram[t] is that triangle for single values, unweighted.
    """

    cdef const double[:, :, :, ::1] moments
    cdef const double[:, ::1] gram, limits
    cdef double[::1] point, coef, products
    cdef double[:, ::1] work, normal
    cdef Correlations model
    cdef Quadratic local
    cdef int n_classes, n_coef, n_products, most_steps
    cdef bint joint_mean, is_current
    cdef double sigma2, tolerance, noise, shift, variance
    cdef double *count
    cdef double *plus
    cdef double *minus
    cdef double *linear
    cdef double *up
    cdef double *down
    cdef double *log_det
    cdef double *by_rho
    cdef double *weight
    cdef readonly bint converged

    def __init__(
        self, moments, gram, nodes, int family, theta, free, limits, int n_coef,
        bint joint_mean, double sigma2, double tolerance, int most_steps,
    ):
        self.moments, self.gram, self.limits = moments, gram, limits
        self.point = np.array(theta, dtype=float)
        self.model = describe(family, len(theta), free, moments.shape[1], nodes)
        self.n_classes = self.model.n_lags * self.model.n_nodes
        self.n_coef, self.n_products = n_coef, gram.shape[1]
        self.joint_mean, self.sigma2 = joint_mean, sigma2
        self.tolerance, self.most_steps = tolerance, most_steps
        self.coef, self.products = np.zeros(n_coef + 1), np.zeros(self.n_products)
        self.normal = np.zeros((n_coef + 1, n_coef + 1))
        self.work = np.zeros((12 + MOST_THETA, self.n_classes))
        self.count, self.plus, self.minus = &self.work[0, 0], &self.work[1, 0], &self.work[2, 0]
        self.linear, self.up, self.down = &self.work[3, 0], &self.work[4, 0], &self.work[5, 0]
        self.log_det, self.by_rho = &self.work[6, 0], &self.work[7, 0]
        self.weight, self.model.rho = &self.work[8, 0], &self.work[9, 0]
        self.model.slopes = &self.work[10, 0]
        cdef const double[::1] distances = nodes
        self.work[11 + MOST_THETA, : self.model.n_nodes] = distances
        self.model.nodes = &self.work[11 + MOST_THETA, 0]

    cdef void fit_mean(self, Py_ssize_t start, Py_ssize_t end) noexcept nogil:
        """Least squares; a residual is coef . f, so its square is products . triangle(f f')."""
        cdef int i, j, k = 0
        for i in range(self.n_coef + 1):
            for j in range(i + 1):
                self.normal[i, j] = self.gram[end, k] - self.gram[start, k]
                k += 1
            self.coef[i] = -self.normal[i, 0]
        if self.n_coef:
            solve_in_place(&self.normal[1, 1], &self.coef[1], self.n_coef, self.n_coef + 1, 1e-11)
        self.coef[0], k = 1, 0
        for i in range(self.n_coef + 1):
            for j in range(i + 1):
                self.products[k] = self.coef[i] * self.coef[j] * (1 if i == j else 2)
                k += 1

    cdef void load(self, Py_ssize_t start, Py_ssize_t end) noexcept nogil:
        """Each class's count and sums of squared residuals, on rows start to end."""
        cdef int n = self.model.n_nodes, other = self.n_products * self.model.n_nodes
        cdef int lag, k, j, c
        cdef const double *last
        cdef const double *first
        cdef double product
        self.fit_mean(start, end)
        for lag in range(self.model.n_lags):
            last = &self.moments[end, lag, 0, 0]
            first = &self.moments[min(start + lag, end), lag, 0, 0]
            c = lag * n
            for j in range(n):
                self.count[c + j] = last[j] - first[j]
                self.plus[c + j] = self.minus[c + j] = 0
            if self.joint_mean:
                for j in range(n):
                    self.linear[c + j] = last[2 * n + j] - first[2 * n + j] + self.coef[1] * (
                        last[3 * n + j] - first[3 * n + j]
                    )
            for k in range(self.n_products):
                last, first, product = last + n, first + n, self.products[k]
                for j in range(n):
                    self.plus[c + j] += product * (last[j] - first[j])
                for j in range(n):
                    self.minus[c + j] += product * (last[other + j] - first[other + j])
        self.noise = 1e-14 * self.moments[end, 0, 1, 0]

    cdef bint move_to(self, const double* theta) noexcept nogil:
        cdef int c
        cdef double rho
        if not correlate(&self.model, theta):
            return False
        for c in range(self.n_classes):
            rho = self.model.rho[c]
            self.up[c], self.down[c] = 1 / (1 + rho), 1 / (1 - rho)
        for c in range(self.n_classes):
            rho = self.model.rho[c]
            self.log_det[c] = log((1 + rho) * (1 - rho))
        return True

    cdef void expand(self, Quadratic* out) noexcept nogil:
        """The likelihood, its gradient and Fisher's information, with mean and variance profiled.

        Every value enters with its marginal density as often as it is used (class 0), and every
        complete pair adds its joint density less its two marginals. That is equation 5.
        """
        cdef int n = self.n_classes, c, i, j
        cdef double uses = self.count[0], squares = self.plus[0], logs = 0
        cdef double linear = self.linear[0], mass = uses, shift = 0, less, total, other
        cdef double cross[MOST_THETA]
        cdef double follows[MOST_THETA]  # slope of the log variance
        cdef const double* rho = self.model.rho
        cdef const double* slopes = self.model.slopes
        for c in range(1, n):
            less = rho[c] * self.up[c]
            squares += rho[c] * self.down[c] * self.minus[c] - less * self.plus[c]
            logs += self.count[c] * self.log_det[c]
            linear -= less * self.linear[c]
            mass -= 2 * less * self.count[c]
        if self.joint_mean:
            shift = linear / mass
            squares -= shift * linear
        if not squares > 0:
            out.value = -INFINITY
            return
        cdef double variance = squares / uses
        if self.sigma2 > 0:
            variance = self.sigma2 / self.model.innovation_share
        out.value = -(uses * log(2 * M_PI * variance) + logs + squares / variance) / 2
        self.shift, self.variance = shift, variance

        cdef double half_precision = 0.5 / variance, up, down
        for c in range(n):
            up, down = self.up[c], self.down[c]
            total = self.plus[c] + 2 * shift * (shift * self.count[c] - self.linear[c])
            self.by_rho[c] = self.count[c] * rho[c] * up * down + half_precision * (
                total * up * up - self.minus[c] * down * down
            )
            self.weight[c] = self.count[c] * (up * up + down * down) / 2
        for i in range(self.model.n_free):
            total = other = 0
            for c in range(n):
                total += self.by_rho[c] * slopes[i * n + c]
                other += self.count[c] * (self.up[c] - self.down[c]) * slopes[i * n + c]
            cross[i] = other / 2
            follows[i] = -other / uses
            if self.sigma2 > 0:
                follows[i] = -self.model.share_slopes[i] / self.model.innovation_share
            out.gradient[i] = total + follows[i] * (squares / variance - uses) / 2
            for j in range(i + 1):
                total = cross[i] * follows[j] + follows[i] * (cross[j] + follows[j] * uses / 2)
                for c in range(n):
                    total += self.weight[c] * slopes[i * n + c] * slopes[j * n + c]
                out.curvature[i][j] = out.curvature[j][i] = total

    cdef double maximise(self, Py_ssize_t start, Py_ssize_t end) noexcept nogil:
        """Fisher scoring in a trust box. Minus infinity for a segment with no variation."""
        cdef double low[MOST_THETA]
        cdef double high[MOST_THETA]
        cdef double step[MOST_THETA]
        cdef double trial[MOST_THETA]
        cdef Quadratic there
        cdef Quadratic* here = &self.local
        cdef int n = self.model.n_free, i, j, taken
        cdef double inside, promised, gained, length, radius = 1, halfway = 0

        self.converged = True
        self.load(start, end)
        if not (self.count[0] > 0.25 and self.plus[0] > self.noise):
            return -INFINITY
        for i in range(n):  # where a correlation has died out there is no slope to follow back
            j = self.model.free[i]
            inside = max(self.limits[START_LOWER, j], self.point[j])
            inside = min(self.limits[START_UPPER, j], inside)
            if inside != self.point[j]:
                self.point[j], self.is_current = inside, False
        if not self.is_current and not self.move_to(&self.point[0]):
            return -INFINITY
        self.is_current = True
        self.expand(here)
        if here.value == -INFINITY:
            return -INFINITY

        for taken in range(self.most_steps):
            if taken == self.most_steps // 2:
                halfway = here.value
            for i in range(n):
                j = self.model.free[i]
                low[i] = max(self.limits[LOWER, j] - self.point[j], -radius * self.limits[REACH, j])
                high[i] = min(self.limits[UPPER, j] - self.point[j], radius * self.limits[REACH, j])
            promised = best_step(here, n, low, high, step)
            if not promised > self.tolerance * self.count[0]:
                return here.value + (promised if promised > 0 else 0)
            for j in range(self.model.n_theta):
                trial[j] = self.point[j]
            length = 0
            for i in range(n):
                j = self.model.free[i]
                trial[j] = min(self.limits[UPPER, j], trial[j] + step[i])
                trial[j] = max(self.limits[LOWER, j], trial[j])
                length = max(length, fabs(step[i]) / self.limits[REACH, j])
            there.value = -INFINITY
            if self.move_to(trial):
                self.expand(&there)
            gained = there.value - here.value
            self.is_current = gained > 0
            if gained > 0:
                here[0] = there
                for j in range(self.model.n_theta):
                    self.point[j] = trial[j]
            if not gained > 0.25 * promised:
                radius = length * (0.5 if gained > 0 else 0.25)
            elif gained > 0.75 * promised:
                radius = min(1, max(radius, 2 * length))
        # Out of steps. Creeping along a level ridge is no failure: the likelihood has settled.
        self.converged = here.value - halfway < 0.01 + 1e-8 * self.count[0]
        return here.value

    def fit(self, Py_ssize_t start, Py_ssize_t end):
        """One segment's likelihood, theta, mean coefficients and variance."""
        if not 0 <= start < end < self.moments.shape[0]:
            raise IndexError("The segment lies outside the table.")
        cdef double value
        with nogil:
            value = self.maximise(start, end)
            if value > -INFINITY:
                self.is_current = self.move_to(&self.point[0])
                self.expand(&self.local)
                value = self.local.value
        coef = -np.array(self.coef)[1:] + self.shift
        return value, np.array(self.point), coef, self.variance

    def fill(
        self,
        const long long[::1] starts,
        const long long[::1] ends,
        const unsigned char[:, ::1] wanted,
        double[:, ::1] out,
    ):
        """out[e, s] = the likelihood of each wanted segment. Returns how many did not converge."""
        cdef Py_ssize_t e, s, column, n = starts.shape[0], unconverged = 0
        with nogil:
            for e in range(ends.shape[0]):
                for column in range(n):
                    s = n - 1 - column if e % 2 else column  # each fit starts from a neighbour's
                    if wanted[e, s]:
                        out[e, s] = self.maximise(starts[s], ends[e])
                        unconverged += not self.converged
        return unconverged

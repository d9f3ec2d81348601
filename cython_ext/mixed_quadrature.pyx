"""Adaptive Gauss-Hermite quadrature over one grouping factor, with its exact gradient.

A group's integrand is exp h(u), h(u) = sum_i l_i(eta_i + a_i'u) - u'u / 2, with a_i = Lambda'z_i.
One node gives Laplace's approximation. docs/glmer.md derives the gradient.
"""

import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport INFINITY, exp, fabs, isfinite, log
from libc.stdint cimport int64_t
from libc.string cimport memcpy, memset

from mixed_families cimport Terms, row_terms
from small_cholesky cimport cholesky, dot, solve, solve_upper

cdef enum:
    MOST = 30  # random effects per group; statera.mixed.formula.design enforces it
    ROWS_BETWEEN_SIGNALS = 2_000_000

cdef struct Group:
    int code
    double scale
    Py_ssize_t n, q, rows_done
    const double* y
    const double* w
    double* eta            # without the random effects
    double* a              # n x q
    Terms* at_mode
    double* node_score     # scratch, n
    double* mean_score     # n; becomes d value / d eta
    double* a_adjoint      # n x q; becomes d value / d a


cdef inline int count_rows(Group* g) except -1 nogil:
    g.rows_done += g.n
    if g.rows_done > ROWS_BETWEEN_SIGNALS:
        g.rows_done = 0
        with gil:
            PyErr_CheckSignals()
    return 0


cdef double log_integrand(Group* g, const double* u) noexcept nogil:
    cdef Py_ssize_t i, q = g.q
    cdef double total = -0.5 * dot(u, u, q)
    for i in range(g.n):
        row_terms(g.code, g.y[i], g.w[i], g.eta[i] + dot(g.a + i * q, u, q), g.scale, g.at_mode + i)
        total += g.at_mode[i].value
    return total if isfinite(total) else -INFINITY


cdef bint factor_hessian(Group* g, double* out, bint for_determinant, double floor) noexcept nogil:
    """The Cholesky factor of I + A'WA, with no weight below `floor`."""
    cdef Py_ssize_t i, r, c, q = g.q
    cdef double weight
    memset(out, 0, q * q * sizeof(double))
    for i in range(g.n):
        weight = max(g.at_mode[i].curvature if for_determinant else g.at_mode[i].weight, floor)
        for r in range(q):
            for c in range(r + 1):
                out[r * q + c] += weight * g.a[i * q + r] * g.a[i * q + c]
    for r in range(q):
        out[r * q + r] += 1
    return cholesky(out, q)


cdef double find_mode(Group* g, double* u) except? 0 nogil:
    """Newton's method with step halving; h at the mode, or -inf if there is none."""
    cdef double[MOST] slope, step, trial
    cdef double[MOST * MOST] factor
    cdef Py_ssize_t i, k, _iteration, _halving, q = g.q
    cdef double value = log_integrand(g, u), reached = 0, decrement, length
    if value == -INFINITY:
        return value
    for _iteration in range(200):
        count_rows(g)
        for k in range(q):
            slope[k] = -u[k]
            for i in range(g.n):
                slope[k] += g.at_mode[i].score * g.a[i * q + k]
            step[k] = slope[k]
        if not (factor_hessian(g, factor, False, -INFINITY) or factor_hessian(g, factor, False, 0)):
            break
        solve(factor, step, q)
        decrement, length = dot(slope, step, q), 1
        for _halving in range(60):
            for k in range(q):
                trial[k] = u[k] + length * step[k]
            reached = log_integrand(g, trial)
            if reached >= value - 1e-12 * (1 + fabs(value)):
                break
            if decrement < 1e-6 and reached > -INFINITY:  # the gain is lost in rounding
                break
            length /= 2
        else:
            break
        memcpy(u, trial, q * sizeof(double))
        value = reached
        if decrement < 1e-10:  # the step just taken squared it
            return value
    return -INFINITY


cdef double integrate_group(
    Group* g, double* mode, const double[:, ::1] nodes, const double[::1] log_weights,
    double* by_scale,
) except? 0 nogil:
    cdef double[MOST] u, slope, pull
    cdef double[MOST * MOST] factor, spread, spread_adjoint, inner, adjoint
    cdef Py_ssize_t i, k, r, c, m, n = g.n, q = g.q
    cdef double peak = find_mode(g, mode), mass = 0, mean_by_scale = 0
    cdef double value, share, node_by_scale, log_determinant = 0, quadratic, moved
    cdef Terms t
    if peak == -INFINITY or not factor_hessian(g, factor, True, -INFINITY):
        return -INFINITY

    # Nodes sit at mode + C z with C = L^-T; `spread` holds C by columns.
    memset(spread, 0, q * q * sizeof(double))
    for c in range(q):
        spread[c * q + c] = 1
        solve_upper(factor, spread + c * q, q, q)
        log_determinant += log(factor[c * q + c])

    memset(pull, 0, q * sizeof(double))
    memset(spread_adjoint, 0, q * q * sizeof(double))
    memset(g.mean_score, 0, n * sizeof(double))
    memset(g.a_adjoint, 0, n * q * sizeof(double))
    for k in range(nodes.shape[0]):
        count_rows(g)
        for r in range(q):
            u[r] = mode[r]
            for c in range(r, q):
                u[r] += spread[c * q + r] * nodes[k, c]
            slope[r] = -u[r]
        value, node_by_scale = -0.5 * dot(u, u, q), 0
        for i in range(n):
            if nodes.shape[0] == 1:
                t = g.at_mode[i]
            else:
                row_terms(g.code, g.y[i], g.w[i], g.eta[i] + dot(g.a + i * q, u, q), g.scale, &t)
            value += t.value
            node_by_scale += t.value_by_scale
            g.node_score[i] = t.score
        share = exp(value - peak + log_weights[k])
        if not share > 0:
            continue
        mass += share
        mean_by_scale += share * node_by_scale
        for i in range(n):
            g.mean_score[i] += share * g.node_score[i]
            for r in range(q):
                slope[r] += g.node_score[i] * g.a[i * q + r]
                g.a_adjoint[i * q + r] += share * g.node_score[i] * u[r]
        for r in range(q):
            pull[r] += share * slope[r]
            for c in range(q):
                spread_adjoint[c * q + r] += share * slope[r] * nodes[k, c]
    if not 0 < mass < INFINITY:
        return -INFINITY

    # d value / d H, through C and the determinant.
    for r in range(q):
        pull[r] /= mass
        for c in range(r + 1):
            value = dot(spread_adjoint + r * q, spread + c * q, q) / mass + (r == c)
            inner[r * q + c] = inner[c * q + r] = -0.5 * value
    for r in range(q):
        for k in range(q):
            u[k] = 0
            for m in range(q):
                u[k] += spread[m * q + r] * inner[m * q + k]
        for c in range(q):
            adjoint[r * q + c] = 0
            for k in range(q):
                adjoint[r * q + c] += u[k] * spread[k * q + c]

    # H depends on the rows directly, and through the mode.
    by_scale[0] += mean_by_scale / mass
    for i in range(n):
        quadratic = 0
        for r in range(q):
            value = dot(adjoint + r * q, g.a + i * q, q)
            quadratic += value * g.a[i * q + r]
            g.a_adjoint[i * q + r] /= mass
            g.a_adjoint[i * q + r] += 2 * g.at_mode[i].curvature * value
        by_scale[0] += quadratic * g.at_mode[i].curvature_by_scale
        g.node_score[i] = quadratic * g.at_mode[i].curvature_slope
        for r in range(q):
            pull[r] += g.node_score[i] * g.a[i * q + r]
    if not factor_hessian(g, factor, False, -INFINITY):
        return -INFINITY
    solve(factor, pull, q)
    for i in range(n):
        moved = dot(g.a + i * q, pull, q)
        by_scale[0] += moved * g.at_mode[i].score_by_scale
        value = g.node_score[i] - g.at_mode[i].weight * moved
        g.mean_score[i] = g.mean_score[i] / mass + value
        for r in range(q):
            g.a_adjoint[i * q + r] += value * mode[r] + g.at_mode[i].score * pull[r]
    return peak + log(mass) - log_determinant


def integrate(
    int code, double scale, const double[::1] y, const double[::1] weights,
    const double[::1] eta, const double[:, ::1] z, const int64_t[::1] starts,
    const double[:, ::1] loading, const double[:, ::1] nodes, const double[::1] log_weights,
    double[:, ::1] modes, double[::1] by_eta, double[:, ::1] by_loading,
):
    """The summed log-integrals and their scale derivative, or -inf.

    Rows are sorted by group, and no group is empty. `modes` is a warm start and is updated;
    `by_eta` and `by_loading` take the other derivatives.
    """
    cdef Py_ssize_t i, j, r, c, first, q = z.shape[1], largest = 0
    for j in range(starts.shape[0] - 1):
        largest = max(largest, starts[j + 1] - starts[j])
    if q > MOST:
        raise ValueError(f"at most {MOST} random effects per group")
    cdef double[:, ::1] per_row = np.empty((3, largest))
    cdef double[:, ::1] per_effect = np.empty((2, largest * q))
    cdef double[::1] terms = np.zeros(largest * (sizeof(Terms) // sizeof(double)))
    cdef long double total = 0
    cdef double value, by_scale = 0
    cdef Group g
    g.code, g.scale, g.q, g.rows_done = code, scale, q, 0
    g.eta, g.node_score, g.mean_score = &per_row[0, 0], &per_row[1, 0], &per_row[2, 0]
    g.a, g.a_adjoint, g.at_mode = &per_effect[0, 0], &per_effect[1, 0], <Terms*>&terms[0]
    by_loading[:, :] = 0
    with nogil:
        for j in range(starts.shape[0] - 1):
            first = starts[j]
            g.n, g.y, g.w = starts[j + 1] - first, &y[first], &weights[first]
            for i in range(g.n):
                g.eta[i] = eta[first + i]
                for c in range(q):
                    g.a[i * q + c] = 0
                    for r in range(q):
                        g.a[i * q + c] += z[first + i, r] * loading[r, c]
            value = integrate_group(&g, &modes[j, 0], nodes, log_weights, &by_scale)
            total += value
            if value == -INFINITY:
                break
            for i in range(g.n):
                by_eta[first + i] = g.mean_score[i]
            for r in range(q):
                for c in range(q):
                    value = 0
                    for i in range(g.n):
                        value += z[first + i, r] * g.a_adjoint[i * q + c]
                    by_loading[r, c] += value
    return <double>total, by_scale

# Small dense problems: normal equations, and a Newton step inside a box.

from small_cholesky cimport cholesky_dropping, solve_lower, solve_upper


cdef void solve_in_place(double* a, double* b, int n, int stride, double floor) noexcept nogil:
    """Solve a x = b from the lower triangle of a. An aliased unknown, as in lm(), is set to 0."""
    cholesky_dropping(a, n, stride, floor)
    solve_lower(a, b, n, stride)
    solve_upper(a, b, n, stride)


cdef struct Quadratic:
    double value
    double gradient[MOST_THETA]
    double curvature[MOST_THETA][MOST_THETA]


cdef double best_step(
    const Quadratic* model, int n, const double* low, const double* high, double* step
) noexcept nogil:
    """Maximise the quadratic over low <= step <= high, by active sets. Returns the gain."""
    cdef double a[MOST_THETA][MOST_THETA]
    cdef double pull[MOST_THETA]
    cdef double move[MOST_THETA]
    cdef int held[MOST_THETA]  # -1 at low, 1 at high
    cdef int i, j, blocker, _
    cdef double share, room, gain = 0
    for i in range(n):
        step[i], pull[i] = 0, model.gradient[i]
        held[i] = -1 if low[i] >= 0 else (1 if high[i] <= 0 else 0)
    for _ in range(4 * n):
        for i in range(n):
            move[i] = 0 if held[i] else pull[i]
            for j in range(i + 1):
                a[i][j] = 0 if held[i] or held[j] else model.curvature[i][j]
            a[i][i] *= 1 + 1e-11  # along an exact ridge, the step then runs to the box
        solve_in_place(&a[0][0], move, n, MOST_THETA, 0)
        share, blocker = 1, -1
        for i in range(n):
            room = (high[i] if move[i] > 0 else low[i]) - step[i]
            if share * fabs(move[i]) > fabs(room):
                share, blocker = fabs(room / move[i]), i
        for i in range(n):
            step[i] += share * move[i]
            for j in range(n):
                pull[j] -= share * move[i] * model.curvature[i][j]
        if blocker >= 0:
            held[blocker] = 1 if move[blocker] > 0 else -1
            continue
        for i in range(n):
            if held[i] * pull[i] < 0:
                blocker = i
        if blocker < 0:
            break
        held[blocker] = 0
    for i in range(n):
        gain += step[i] * (model.gradient[i] + pull[i]) / 2
    return gain

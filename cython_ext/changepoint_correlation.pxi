# Space-time correlations, all of the form decay[lag] * matern(rate * stretch[lag] * distance).
# A point theta is (log rate, log nu, then the family's own coordinates). With a nugget, one
# more follows: the share of the variance that is not white noise.

from libc.math cimport exp, fabs, hypot, log, pow, sqrt, tgamma

cdef enum:
    MOST_THETA = 11
    MOST_LAGS = 101

cdef enum Family:
    AUTOREGRESSIVE = 0  # own coordinates: the AR coefficients
    CRESSIE_HUANG = 1  # (1 + a^2)^(-1/2) and 1 / (1 + a^2 / c); the rate is b / sqrt(c)
    CRESSIE_HUANG_LOGS = 2  # log a and log c; the rate is b
    NUGGET = 4  # added to any of these


cdef struct Profile:
    double decay[MOST_LAGS]
    double stretch[MOST_LAGS]
    double innovation_share  # sigma2 over the variance of a value


cdef struct Smoothness:
    double nu
    double log_gamma
    double digamma
    bint is_free


cdef struct Matern:
    double value
    double by_log_x
    double by_log_nu


cdef bint autoregression(const double* phi, int order, int n_lags, Profile* out) noexcept nogil:
    """Autocorrelations, by the Levinson recursion run backwards. False if not stationary."""
    cdef double steps[MOST_THETA][MOST_THETA]
    cdef double partial, total
    cdef bint stationary = True
    cdef int m, i
    for i in range(order):
        steps[order][i] = phi[i]
    out.innovation_share = 1
    for m in range(order, 0, -1):
        partial = steps[m][m - 1]
        stationary &= fabs(partial) < 1
        out.innovation_share *= 1 - partial * partial
        for i in range(m - 1):
            total = steps[m][i] + partial * steps[m][m - 2 - i]
            steps[m - 1][i] = total / (1 - partial * partial)
    out.decay[0] = 1
    for m in range(1, n_lags):
        total = 0
        for i in range(min(m, order)):
            total += steps[min(m, order)][i] * out.decay[m - 1 - i]
        out.decay[m] = total
    return stationary


cdef bint lag_profile(
    int family, const double* theta, int n_theta, int n_lags, Profile* out
) noexcept nogil:
    cdef double nu = exp(theta[1])
    cdef double alpha, gamma, first, second, scale = 1
    cdef int lag
    cdef bint admissible
    if family >= NUGGET:
        admissible = lag_profile(family - NUGGET, theta, n_theta - 1, n_lags, out)
        for lag in range(n_lags):
            out.decay[lag] *= theta[n_theta - 1]
        out.innovation_share *= theta[n_theta - 1]
        return admissible
    if family == AUTOREGRESSIVE:
        for lag in range(n_lags):
            out.stretch[lag] = sqrt(2 * nu)
        return autoregression(theta + 2, n_theta - 2, n_lags, out)
    if family == CRESSIE_HUANG:
        alpha, gamma = 1 / (theta[2] * theta[2]) - 1, 1 / theta[3] - 1
    else:
        alpha, gamma = exp(2 * theta[2]), exp(2 * theta[2] - theta[3])
        scale = exp(-theta[3] / 2)
    for lag in range(n_lags):
        first, second = alpha * lag * lag + 1, gamma * lag * lag + 1
        out.decay[lag] = 1 / ((sqrt(first) if nu == 0.5 else pow(first, nu)) * second)
        out.stretch[lag] = scale * sqrt(first / second)
    out.innovation_share = 1
    return True


cdef Smoothness smoothness(double log_nu, bint is_free) noexcept nogil:
    cdef Smoothness out = Smoothness(exp(log_nu), 0, 0, is_free)
    cdef double step = 1e-5 * out.nu
    if is_free or out.nu != 0.5:
        out.log_gamma = log(tgamma(out.nu))
    if is_free:
        out.digamma = log(tgamma(out.nu + step) / tgamma(out.nu - step)) / (2 * step)
    return out


cdef Matern matern_by_quadrature(double x, const Smoothness* shape) noexcept nogil:
    """E exp(-x^2 / 4G) for G ~ Gamma(nu), by the trapezoid rule in log G from the mode outwards.

    One pass gives both derivatives as well, and nothing overflows as Bessel functions do.
    """
    cdef double nu = shape.nu, curvature = hypot(nu, x), quarter = x * x / 4
    cdef double step = 1 / sqrt(16 + 2 * curvature), mode = (nu + curvature) / 2
    cdef double log_mode = log(mode), peak = nu * log_mode - mode - quarter / mode
    cdef double total = 1, inverse = 1 / mode, logs = log_mode
    cdef double g, log_g, ratio, term
    cdef int side
    for side in range(-1, 2, 2):
        g, log_g, ratio, term = mode, log_mode, exp(side * step), 1
        while term > 1e-17:
            g *= ratio
            log_g += side * step
            term = exp(nu * log_g - g - quarter / g - peak)
            total += term
            inverse += term / g
            logs += term * log_g
    term = step * exp(peak - shape.log_gamma)
    return Matern(
        term * total, -2 * quarter * term * inverse, nu * term * (logs - shape.digamma * total)
    )


cdef inline Matern matern(double x, const Smoothness* shape) noexcept nogil:
    cdef double fall
    if x == 0:
        return Matern(1, 0, 0)
    if not x < 600:
        return Matern(0, 0, 0)
    if not shape.is_free:
        fall = exp(-x)
        if shape.nu == 0.5:
            return Matern(fall, -x * fall, 0)
        if fabs(shape.nu - 1.5) < 1e-15:
            return Matern((1 + x) * fall, -x * x * fall, 0)
        if fabs(shape.nu - 2.5) < 1e-15:
            return Matern((1 + x + x * x / 3) * fall, -x * x * (1 + x) * fall / 3, 0)
    return matern_by_quadrature(x, shape)


cdef struct Correlations:
    # The model: classes are (lag, node) in C order, and class 0 stands for single values.
    int family, n_theta, n_free, n_lags, n_nodes
    int free[MOST_THETA]
    const double* nodes
    # Its state at one point; slopes are by the free coordinates.
    double* rho
    double* slopes
    double innovation_share
    double share_slopes[MOST_THETA]


cdef bint correlate(Correlations* model, const double* theta) noexcept nogil:
    """Fill in the correlations and their slopes at theta. False if theta is not admissible."""
    cdef Profile here, ahead, behind
    cdef double decay_slope[MOST_THETA][MOST_LAGS]
    cdef double log_stretch_slope[MOST_THETA][MOST_LAGS]
    cdef double moved[MOST_THETA]
    cdef int n_lags = model.n_lags, n_classes = model.n_lags * model.n_nodes
    cdef int i, j, lag, node, c, family = model.family % NUGGET
    cdef double step, rate = exp(theta[0])
    cdef bint nu_is_free = False, admissible = True
    cdef Matern space = Matern(1, 0, 0)

    if not lag_profile(model.family, theta, model.n_theta, n_lags, &here):
        return False
    model.innovation_share = here.innovation_share
    for j in range(model.n_theta):
        moved[j] = theta[j]
    for i in range(model.n_free):
        j = model.free[i]
        nu_is_free |= j == 1
        if j == 0:
            model.share_slopes[i] = 0
            for lag in range(n_lags):
                decay_slope[i][lag], log_stretch_slope[i][lag] = 0, 1
            continue
        # Differences suffice for the few numbers of a profile: they steer, and are never summed.
        step = 1e-6 * (theta[j] if family == CRESSIE_HUANG and j > 1 else 1)
        moved[j] = theta[j] + step
        lag_profile(model.family, moved, model.n_theta, n_lags, &ahead)
        moved[j] = theta[j] - step
        lag_profile(model.family, moved, model.n_theta, n_lags, &behind)
        moved[j] = theta[j]
        model.share_slopes[i] = (ahead.innovation_share - behind.innovation_share) / (2 * step)
        for lag in range(n_lags):
            decay_slope[i][lag] = (ahead.decay[lag] - behind.decay[lag]) / (2 * step)
            log_stretch_slope[i][lag] = (ahead.stretch[lag] - behind.stretch[lag]) / (
                2 * step * here.stretch[lag]
            )

    cdef Smoothness shape = smoothness(theta[1], nu_is_free)
    for node in range(model.n_nodes):
        for lag in range(n_lags):
            if lag == 0 or family != AUTOREGRESSIVE:
                space = matern(rate * here.stretch[lag] * model.nodes[node], &shape)
            c = lag * model.n_nodes + node
            model.rho[c] = here.decay[lag] * space.value
            admissible &= c == 0 or fabs(model.rho[c]) < 1 - 1e-13
            for i in range(model.n_free):
                model.slopes[i * n_classes + c] = (
                    decay_slope[i][lag] * space.value
                    + here.decay[lag] * space.by_log_x * log_stretch_slope[i][lag]
                    + (here.decay[lag] * space.by_log_nu if model.free[i] == 1 else 0)
                )
    model.rho[0] = 0
    for i in range(model.n_free):
        model.slopes[i * n_classes] = 0
    return admissible

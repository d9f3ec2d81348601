# One row's log-density and its derivatives, for every family and link.
# Terms that do not depend on the linear predictor are added in statera.mixed.families.

from libc.math cimport INFINITY, M_SQRT1_2, erfc, exp, expm1, fabs, log, log1p

# In the order of statera.mixed.families.KERNEL_CODES.
cdef enum:
    BINOMIAL_LOGIT
    BINOMIAL_PROBIT
    BINOMIAL_CLOGLOG
    BINOMIAL_LOG
    POISSON_LOG
    NEGATIVE_BINOMIAL_LOG
    GAMMA_LOG
    GAMMA_INVERSE
    GAUSSIAN_IDENTITY
    GAUSSIAN_LOG

cdef struct Terms:
    double value
    double score            # d value / d eta
    double weight           # -d score / d eta
    double curvature        # the weight in Laplace's determinant: expected for binomial, as in lme4
    double curvature_slope  # d curvature / d eta
    double value_by_scale
    double score_by_scale
    double curvature_by_scale

cdef struct LogProbability:
    double value
    double first
    double second


cdef inline LogProbability log_normal_cdf(double x) noexcept nogil:
    cdef LogProbability out
    cdef double log_density = -0.5 * x * x - 0.9189385332046727, tail
    if x > -30:
        out.value = log(0.5 * erfc(-x * M_SQRT1_2))
        out.first = exp(log_density - out.value)
    else:  # Mills' ratio, where erfc would underflow
        tail = 1 / (x * x)
        out.first = -x / (1 - tail * (1 - 3 * tail * (1 - 5 * tail * (1 - 7 * tail))))
        out.value = log_density - log(out.first)
    out.second = -out.first * (x + out.first)
    return out


cdef inline void binomial_terms(
    int code, double y, double trials, double eta, Terms* t
) noexcept nogil:
    cdef LogProbability p, q  # of success and of failure
    cdef double e
    if code == BINOMIAL_PROBIT:
        p, q = log_normal_cdf(eta), log_normal_cdf(-eta)
        q.first = -q.first
    elif code == BINOMIAL_CLOGLOG:
        e = exp(max(min(eta, 300.0), -700.0))
        q.value = q.first = q.second = -e
        p.value, p.first = log(-expm1(-e)), e / expm1(e)
        p.second = p.first * (1 - e - p.first)
    else:
        if eta >= 0:
            t.value = -INFINITY
            return
        e = 1 / expm1(-eta)
        p.value, p.first, p.second = eta, 1, 0
        q.value, q.first, q.second = log(-expm1(eta)), -e, -e * (1 + e)
    t.value = trials * (y * p.value + (1 - y) * q.value)
    t.score = trials * (y * p.first + (1 - y) * q.first)
    t.weight = -trials * (y * p.second + (1 - y) * q.second)
    t.curvature = -trials * p.first * q.first
    t.curvature_slope = -trials * (p.second * q.first + p.first * q.second)


cdef inline void negative_binomial_terms(
    double y, double w, double eta, double alpha, Terms* t
) noexcept nogil:
    """The variance is mu + alpha mu^2; alpha = 0 is Poisson."""
    cdef double mu = exp(eta), x = alpha * mu, shrink = 1 / (1 + x)
    cdef double ratio, bend  # log1p(x) / x, and minus its derivative
    if x < 1e-4:
        ratio = 1 - x * (0.5 - x * (1.0 / 3 - 0.25 * x))
        bend = 0.5 - x * (2.0 / 3 - 0.75 * x)
    else:
        ratio = log1p(x) / x
        bend = (ratio - shrink) / x
    t.value = w * (y * eta - (y * x + mu) * ratio)
    t.score = w * (y - mu) * shrink
    t.curvature = t.weight = w * mu * (1 + alpha * y) * shrink * shrink
    t.curvature_slope = t.weight * (1 - x) * shrink
    t.value_by_scale = w * mu * (mu * bend - y * shrink)
    t.score_by_scale = -mu * shrink * t.score
    t.curvature_by_scale = mu * shrink * (w * y * shrink - 2 * t.weight)


cdef inline void precision_terms(
    int code, double y, double w, double eta, double precision, Terms* t
) noexcept nogil:
    """Gamma and Gaussian rows, which are proportional to the shape or to 1 / variance."""
    cdef double e, value, score, weight, slope
    if code == GAMMA_LOG:
        e = y * exp(-eta)
        value, score, weight, slope = -eta - e, e - 1, e, -e
    elif code == GAMMA_INVERSE:
        if eta <= 0:
            t.value = -INFINITY
            return
        e = 1 / eta
        value, score, weight, slope = log(eta) - y * eta, e - y, e * e, -2 * e * e * e
    elif code == GAUSSIAN_IDENTITY:
        value, score, weight, slope = -0.5 * (y - eta) * (y - eta), y - eta, 1, 0
    else:
        e = exp(eta)
        value, score = -0.5 * (y - e) * (y - e), (y - e) * e
        weight, slope = e * (2 * e - y), e * (4 * e - y)
    t.value_by_scale, t.score_by_scale, t.curvature_by_scale = w * value, w * score, w * weight
    w *= precision
    t.value, t.score, t.curvature_slope = w * value, w * score, w * slope
    t.curvature = t.weight = w * weight


cdef inline void row_terms(
    int code, double y, double w, double eta, double scale, Terms* t
) noexcept nogil:
    """Outside the link's range, `value` is -inf and the other fields are not set."""
    cdef double e, low, mu
    t.value_by_scale = t.score_by_scale = t.curvature_by_scale = 0
    if code == BINOMIAL_LOGIT:
        e = exp(-fabs(eta))
        low = e / (1 + e)  # the smaller of mu and 1 - mu, to full precision
        t.curvature = t.weight = w * low * (1 - low)
        t.value = w * (y * eta - max(eta, 0.0) - log(1 + e))
        t.score = w * (y - 1 + low if eta > 0 else y - low)
        t.curvature_slope = t.weight * (2 * low - 1 if eta > 0 else 1 - 2 * low)
    elif code == POISSON_LOG:
        mu = exp(eta)
        t.value, t.score = w * (y * eta - mu), w * (y - mu)
        t.curvature_slope = t.curvature = t.weight = w * mu
    elif code <= BINOMIAL_LOG:
        binomial_terms(code, y, w, eta, t)
    elif code == NEGATIVE_BINOMIAL_LOG:
        negative_binomial_terms(y, w, eta, scale, t)
    else:
        precision_terms(code, y, w, eta, scale, t)

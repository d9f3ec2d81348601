/* Vector loops of the PNAR kernels. libm's exp and log do not vectorise, so they are written out. */
#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

/* PNAR_LOOP(type, give, name, parameters, arguments) starts a function; `give` is "return", or
   "(void)" if it has no value. With GCC or clang on x86-64 the body is compiled twice, and the
   AVX2 copy runs where the processor has it. */
#if defined(__x86_64__) && defined(__GNUC__) && !defined(_WIN32)
#define PNAR_INLINE static inline __attribute__((always_inline))
#define PNAR_LOOP(type, give, name, parameters, arguments)                  \
    PNAR_INLINE type name##_body parameters;                                \
    static __attribute__((target("avx2,fma"))) type name##_wide parameters { \
        give name##_body arguments;                                         \
    }                                                                       \
    static __attribute__((noinline)) type name##_narrow parameters {        \
        give name##_body arguments;                                         \
    }                                                                       \
    static inline type name parameters {                                    \
        give (PNAR_WIDE ? name##_wide arguments : name##_narrow arguments); \
    }                                                                       \
    PNAR_INLINE type name##_body parameters
#define PNAR_WIDE (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
#else
#define PNAR_INLINE static inline
#define PNAR_LOOP(type, give, name, parameters, arguments) static inline type name parameters
#endif

/* Constants are in decimal, as older MSVC has no hexadecimal floats. */
#define PNAR_TWO_TO_52 4503599627370496.0
#define PNAR_LN2_HIGH 0.6931471803691238 /* few enough bits that a multiple of it is exact */
#define PNAR_LN2_LOW 1.9082149292705877e-10
#define PNAR_LEAST_MEAN 1e-100 /* added to a linear mean, which may be zero */

PNAR_INLINE uint64_t pnar_bits(double x) { uint64_t b; memcpy(&b, &x, 8); return b; }
PNAR_INLINE double pnar_real(uint64_t b) { double x; memcpy(&x, &b, 8); return x; }

/* exp and log come in halves, each run as a loop of its own: the processor overlaps short chains
   of dependent operations, but not long ones. */

/* Splits exp(x) into power * exp(r) with |r| <= log(2)/2, and returns r. x is held within 700. */
PNAR_INLINE double pnar_exp_reduce(double x, double *power) {
    x = x < -700 ? -700 : x;
    x = x > 700 ? 700 : x;
    double shifted = x * 1.4426950408889634 + 1.5 * PNAR_TWO_TO_52;
    double k = shifted - 1.5 * PNAR_TWO_TO_52;
    *power = pnar_real((pnar_bits(shifted) + 1023) << 52);
    return x - k * PNAR_LN2_HIGH - k * PNAR_LN2_LOW;
}

PNAR_INLINE double pnar_exp_series(double r) {
    double r2 = r * r, r4 = r2 * r2;
    double low = (1. / 2 + r * (1. / 6)) + r2 * (1. / 24 + r * (1. / 120));
    double mid = (1. / 720 + r * (1. / 5040)) + r2 * (1. / 40320 + r * (1. / 362880));
    double high = (1. / 3628800 + r * (1. / 39916800))
                  + r2 * (1. / 479001600 + r * (1. / 6227020800));
    return (1 + r) + r2 * (low + r4 * (mid + r4 * high));
}

/* Splits log(x), x > 0, into whole + 2 atanh(s) with |s| < 0.172, and returns s. */
PNAR_INLINE double pnar_log_reduce(double x, double *whole) {
    uint64_t exponent = (pnar_bits(x) + (pnar_bits(1.0) - pnar_bits(0.7071067811865476))) >> 52;
    double f = pnar_real(pnar_bits(x) - ((exponent - 1023) << 52));
    double k = pnar_real(exponent | pnar_bits(PNAR_TWO_TO_52)) - (PNAR_TWO_TO_52 + 1023);
    *whole = k * 0.6931471805599453;
    return (f - 1) / (f + 1);
}

PNAR_INLINE double pnar_log_series(double s) {
    double z = s * s, z2 = z * z, z4 = z2 * z2;
    double low = (2 + z * (2. / 3)) + z2 * (2. / 5 + z * (2. / 7));
    double mid = (2. / 9 + z * (2. / 11)) + z2 * (2. / 13 + z * (2. / 15));
    return s * (low + z4 * (mid + z4 * (2. / 17 + z * (2. / 19))));
}

/* Four running sums hide the latency of addition. */
PNAR_LOOP(double, return, pnar_dot,
          (ptrdiff_t n, const double *a, const double *b), (n, a, b)) {
    ptrdiff_t q = n / 16 * 4;
    double s0 = 0, s1 = 0, s2 = 0, s3 = 0;
#pragma omp simd reduction(+ : s0, s1, s2, s3)
    for (ptrdiff_t i = 0; i < q; i++) {
        s0 += a[i] * b[i];
        s1 += a[q + i] * b[q + i];
        s2 += a[2 * q + i] * b[2 * q + i];
        s3 += a[3 * q + i] * b[3 * q + i];
    }
    for (ptrdiff_t i = 4 * q; i < n; i++) s0 += a[i] * b[i];
    return (s0 + s1) + (s2 + s3);
}

PNAR_LOOP(void, (void), pnar_add_scaled,
          (ptrdiff_t n, double a, const double *x, double *out), (n, a, x, out)) {
#pragma omp simd
    for (ptrdiff_t i = 0; i < n; i++) out[i] += a * x[i];
}

/* out[3 j + k] = sum of w a[j] b[k] for j, k < 3: nine sums for seven loads. */
PNAR_LOOP(void, (void), pnar_cross_tile,
          (ptrdiff_t n, const double *w, const double **a, const double **b, double *out),
          (n, w, a, b, out)) {
    const double *a0 = a[0], *a1 = a[1], *a2 = a[2], *b0 = b[0], *b1 = b[1], *b2 = b[2];
    double s0 = 0, s1 = 0, s2 = 0, s3 = 0, s4 = 0, s5 = 0, s6 = 0, s7 = 0, s8 = 0;
#pragma omp simd reduction(+ : s0, s1, s2, s3, s4, s5, s6, s7, s8)
    for (ptrdiff_t i = 0; i < n; i++) {
        double w0 = w[i] * a0[i], w1 = w[i] * a1[i], w2 = w[i] * a2[i];
        s0 += w0 * b0[i], s1 += w0 * b1[i], s2 += w0 * b2[i];
        s3 += w1 * b0[i], s4 += w1 * b1[i], s5 += w1 * b2[i];
        s6 += w2 * b0[i], s7 += w2 * b1[i], s8 += w2 * b2[i];
    }
    out[0] = s0, out[1] = s1, out[2] = s2, out[3] = s3, out[4] = s4;
    out[5] = s5, out[6] = s6, out[7] = s7, out[8] = s8;
}

PNAR_LOOP(void, (void), pnar_combine_three,
          (ptrdiff_t n, const double *a, const double **x, double *out), (n, a, x, out)) {
    const double a0 = a[0], a1 = a[1], a2 = a[2], *x0 = x[0], *x1 = x[1], *x2 = x[2];
#pragma omp simd
    for (ptrdiff_t i = 0; i < n; i++) out[i] = a0 * x0[i] + a1 * x1[i] + a2 * x2[i];
}

PNAR_LOOP(void, (void), pnar_add_two_scaled,
          (ptrdiff_t n, double a, const double *x, double b, const double *y, const double *start,
           double *out), (n, a, x, b, y, start, out)) {
#pragma omp simd
    for (ptrdiff_t i = 0; i < n; i++) out[i] = start[i] + a * x[i] + b * y[i];
}

PNAR_LOOP(void, (void), pnar_widen,
          (ptrdiff_t n, const unsigned char *__restrict flags, double *__restrict out),
          (n, flags, out)) {
    for (ptrdiff_t i = 0; i < n; i++) out[i] = (int32_t)flags[i];
}

/* For counts, 1 + x is exact. NaN stays NaN. */
PNAR_LOOP(void, (void), pnar_log_one_plus,
          (ptrdiff_t n, const double *x, double *out), (n, x, out)) {
#pragma omp simd
    for (ptrdiff_t i = 0; i < n; i++) {
        double s = pnar_log_reduce(1 + x[i], &out[i]);
        out[i] += pnar_log_series(s) + 0 * x[i];
    }
}

PNAR_LOOP(void, (void), pnar_multiply,
          (ptrdiff_t n, const double *a, const double *b, double *out), (n, a, b, out)) {
#pragma omp simd
    for (ptrdiff_t i = 0; i < n; i++) out[i] = a[i] * b[i];
}

PNAR_LOOP(void, (void), pnar_add_product,
          (ptrdiff_t n, const double *a, const double *b, double *out), (n, a, b, out)) {
#pragma omp simd
    for (ptrdiff_t i = 0; i < n; i++) out[i] += a[i] * b[i];
}

/* Each link returns the sum of y log(mean) - mean over the entries with used = 1, and writes its
   first derivative in eta to `slope` and minus its second to `curvature`. y is 0 where used is. */
PNAR_LOOP(double, return, pnar_identity_link,
          (ptrdiff_t n, const double *y, const double *used, const double *eta, double *slope,
           double *curvature), (n, y, used, eta, slope, curvature)) {
    double total = 0, *s = slope, *whole = curvature;
#pragma omp simd
    for (ptrdiff_t i = 0; i < n; i++) s[i] = pnar_log_reduce(eta[i] + PNAR_LEAST_MEAN, &whole[i]);
#pragma omp simd reduction(+ : total)
    for (ptrdiff_t i = 0; i < n; i++) total += y[i] * (whole[i] + pnar_log_series(s[i]));
#pragma omp simd reduction(+ : total)
    for (ptrdiff_t i = 0; i < n; i++) {
        double inverse = 1 / (eta[i] + PNAR_LEAST_MEAN), ratio = y[i] * inverse;
        total -= y[i] * PNAR_LEAST_MEAN > eta[i] ? HUGE_VAL : used[i] * eta[i];
        slope[i] = ratio - used[i];
        curvature[i] = ratio * inverse;
    }
    return total;
}

/* The terms of X'Wy and X'WX, for weights 1 / eta. */
PNAR_LOOP(void, (void), pnar_weigh,
          (ptrdiff_t n, const double *y, const double *used, const double *eta, double *weighted,
           double *weights), (n, y, used, eta, weighted, weights)) {
#pragma omp simd
    for (ptrdiff_t i = 0; i < n; i++) {
        weights[i] = used[i] / eta[i];
        weighted[i] = y[i] * weights[i];
    }
}

PNAR_LOOP(double, return, pnar_log_link,
          (ptrdiff_t n, const double *y, const double *used, const double *eta, double *slope,
           double *curvature), (n, y, used, eta, slope, curvature)) {
    double total = 0, *r = slope, *power = curvature;
#pragma omp simd
    for (ptrdiff_t i = 0; i < n; i++) r[i] = pnar_exp_reduce(eta[i], &power[i]);
#pragma omp simd
    for (ptrdiff_t i = 0; i < n; i++) curvature[i] = used[i] * power[i] * pnar_exp_series(r[i]);
#pragma omp simd reduction(+ : total)
    for (ptrdiff_t i = 0; i < n; i++) {
        total += y[i] * eta[i] - curvature[i];
        slope[i] = y[i] - curvature[i];
    }
    return total;
}

/* g(z) = (log(1 + z) - z / (1 + z)) / z^2 and its derivative, from log(1 + z) and 1 / (1 + z).
   Series take over where the differences would cancel. */
PNAR_INLINE double pnar_bend(double z, double logarithm, double inverse, double *derivative) {
    double z2 = z * z, z4 = z2 * z2, over = 1 / (z < 0.005 ? 1 : z);
    double g = (logarithm - z * inverse) * over * over, dg = (inverse * inverse - 2 * g) * over;
    double near = (1. / 2 - z * (2. / 3)) + z2 * (3. / 4 - z * (4. / 5))
                  + z4 * (5. / 6 - z * (6. / 7));
    double near_dg = (z * (3. / 2) - 2. / 3) + z2 * (z * (10. / 3) - 12. / 5) - z4 * (30. / 7);
    *derivative = z < 0.005 ? near_dg : dg;
    return z < 0.005 ? near : g;
}

/* Turns a link's Poisson terms into negative binomial ones, of variance mean + phi mean^2, but
   for the part that is free of the mean. `gain` is the mean's derivative in eta. `cross` gets
   minus the derivative of the slope in phi. `sums` gains the change in the likelihood, its
   derivative in phi, and minus its second. */
PNAR_LOOP(void, (void), pnar_overdisperse,
          (ptrdiff_t n, double phi, const double *y, const double *mean, const double *gain,
           double *slope, double *curvature, double *cross, double *sums),
          (n, phi, y, mean, gain, slope, curvature, cross, sums)) {
    double total = 0, first = 0, second = 0;
#pragma omp simd
    for (ptrdiff_t i = 0; i < n; i++) {
        double s = pnar_log_reduce(1 + phi * mean[i], &cross[i]);
        cross[i] += pnar_log_series(s);
    }
#pragma omp simd reduction(+ : total, first, second)
    for (ptrdiff_t i = 0; i < n; i++) {
        double z = phi * mean[i], inverse = 1 / (1 + z), damped = mean[i] * inverse, dg;
        double g = pnar_bend(z, cross[i], inverse, &dg), log_over_z = z * g + inverse;
        total += mean[i] - (mean[i] + y[i] * z) * log_over_z;
        first += mean[i] * mean[i] * g - y[i] * damped;
        second -= y[i] * damped * damped + mean[i] * mean[i] * mean[i] * dg;
        slope[i] *= inverse;
        curvature[i] = (curvature[i] + slope[i] * phi * gain[i]) * inverse;
        cross[i] = slope[i] * damped;
    }
    sums[0] += total, sums[1] += first, sums[2] += second;
}

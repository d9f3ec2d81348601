/* Vector loops of the PNAR kernels. libm's exp and log do not vectorise, so they are written out. */
#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__) && __GNUC__ >= 12
#define PNAR_LOOP static __attribute__((target_clones("arch=x86-64-v3", "default"), unused))
#define PNAR_INLINE static inline __attribute__((always_inline))
#else
#define PNAR_LOOP static inline
#define PNAR_INLINE static inline
#endif

#define PNAR_LN2_HIGH 0x1.62e42feep-1 /* few enough bits that a multiple of it is exact */
#define PNAR_LN2_LOW 0x1.a39ef35793c76p-33
#define PNAR_LEAST_MEAN 1e-100 /* added to a linear mean, which may be zero */

PNAR_INLINE uint64_t pnar_bits(double x) { uint64_t b; memcpy(&b, &x, 8); return b; }
PNAR_INLINE double pnar_real(uint64_t b) { double x; memcpy(&x, &b, 8); return x; }

/* exp and log come in halves, each run as a loop of its own: the processor overlaps short chains
   of dependent operations, but not long ones. */

/* Splits exp(x) into power * exp(r) with |r| <= log(2)/2, and returns r. x is held within 700. */
PNAR_INLINE double pnar_exp_reduce(double x, double *power) {
    x = x < -700 ? -700 : x;
    x = x > 700 ? 700 : x;
    double shifted = x * 0x1.71547652b82fep0 + 0x1.8p52, k = shifted - 0x1.8p52;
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
    uint64_t exponent = (pnar_bits(x) + (pnar_bits(1.0) - pnar_bits(0x1.6a09e667f3bcdp-1))) >> 52;
    double f = pnar_real(pnar_bits(x) - ((exponent - 1023) << 52));
    *whole = (pnar_real(exponent | pnar_bits(0x1p52)) - (0x1p52 + 1023)) * 0x1.62e42fefa39efp-1;
    return (f - 1) / (f + 1);
}

PNAR_INLINE double pnar_log_series(double s) {
    double z = s * s, z2 = z * z, z4 = z2 * z2;
    double low = (2 + z * (2. / 3)) + z2 * (2. / 5 + z * (2. / 7));
    double mid = (2. / 9 + z * (2. / 11)) + z2 * (2. / 13 + z * (2. / 15));
    return s * (low + z4 * (mid + z4 * (2. / 17 + z * (2. / 19))));
}

/* Four running sums hide the latency of addition. */
PNAR_LOOP double pnar_dot(ptrdiff_t n, const double *a, const double *b) {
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

PNAR_LOOP void pnar_add_scaled(ptrdiff_t n, double a, const double *x, double *out) {
#pragma omp simd
    for (ptrdiff_t i = 0; i < n; i++) out[i] += a * x[i];
}

/* out[3 j + k] = sum of w a[j] b[k] for j, k < 3: nine sums for seven loads. */
PNAR_LOOP void pnar_cross_tile(ptrdiff_t n, const double *w, const double **a, const double **b,
                               double *out) {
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

PNAR_LOOP void pnar_add_two_scaled(ptrdiff_t n, double a, const double *x, double b,
                                   const double *y, const double *start, double *out) {
#pragma omp simd
    for (ptrdiff_t i = 0; i < n; i++) out[i] = start[i] + a * x[i] + b * y[i];
}

PNAR_LOOP void pnar_widen(ptrdiff_t n, const unsigned char *restrict flags, double *restrict out) {
    for (ptrdiff_t i = 0; i < n; i++) out[i] = (int32_t)flags[i];
}

/* For counts, 1 + x is exact. NaN stays NaN. */
PNAR_LOOP void pnar_log_one_plus(ptrdiff_t n, const double *x, double *out) {
#pragma omp simd
    for (ptrdiff_t i = 0; i < n; i++) {
        double s = pnar_log_reduce(1 + x[i], &out[i]);
        out[i] += pnar_log_series(s) + 0 * x[i];
    }
}

PNAR_LOOP void pnar_add_squared(ptrdiff_t n, const double *x, double *out) {
#pragma omp simd
    for (ptrdiff_t i = 0; i < n; i++) out[i] += x[i] * x[i];
}

/* Each link returns the sum of y log(mean) - mean over the entries with used = 1, and writes its
   first derivative in eta to `slope` and minus its second to `curvature`. y is 0 where used is. */
PNAR_LOOP double pnar_identity_link(ptrdiff_t n, const double *y, const double *used,
                                    const double *eta, double *slope, double *curvature) {
    double total = 0, *s = slope, *whole = curvature;
#pragma omp simd
    for (ptrdiff_t i = 0; i < n; i++) s[i] = pnar_log_reduce(eta[i] + PNAR_LEAST_MEAN, &whole[i]);
#pragma omp simd reduction(+ : total)
    for (ptrdiff_t i = 0; i < n; i++) total += y[i] * (whole[i] + pnar_log_series(s[i]));
#pragma omp simd reduction(+ : total)
    for (ptrdiff_t i = 0; i < n; i++) {
        double inverse = 1 / (eta[i] + PNAR_LEAST_MEAN), ratio = y[i] * inverse;
        total -= y[i] * PNAR_LEAST_MEAN > eta[i] ? INFINITY : used[i] * eta[i];
        slope[i] = ratio - used[i];
        curvature[i] = ratio * inverse;
    }
    return total;
}

/* The terms of X'Wy and X'WX, for weights 1 / eta. */
PNAR_LOOP void pnar_weigh(ptrdiff_t n, const double *y, const double *used, const double *eta,
                          double *weighted, double *weights) {
#pragma omp simd
    for (ptrdiff_t i = 0; i < n; i++) {
        weights[i] = used[i] / eta[i];
        weighted[i] = y[i] * weights[i];
    }
}

PNAR_LOOP double pnar_log_link(ptrdiff_t n, const double *y, const double *used,
                               const double *eta, double *slope, double *curvature) {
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

/* A sparse column against a matrix of MIXED_LANES columns, whose rows are one cache line each.
   Compilers do not vectorise these loops from Cython's output. */
#include <stddef.h>
#include <stdint.h>

#define MIXED_LANES 8

#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__) && __GNUC__ >= 12
#define MIXED_LOOP static __attribute__((target_clones("arch=x86-64-v3", "default"), unused))
#else
#define MIXED_LOOP static inline
#endif

/* sums = the sum over k of values[k] x[rows[k] - first] */
MIXED_LOOP void lanes_gather(const double *values, const int32_t *rows, ptrdiff_t count,
                             ptrdiff_t first, const double *x, double *sums) {
    double total[MIXED_LANES] = {0};
    for (ptrdiff_t k = 0; k < count; k++) {
        const double *row = x + (rows[k] - first) * MIXED_LANES, value = values[k];
#pragma omp simd
        for (int c = 0; c < MIXED_LANES; c++) total[c] += value * row[c];
    }
    for (int c = 0; c < MIXED_LANES; c++) sums[c] = total[c];
}

/* out[rows[k] - first] += values[k] sums */
MIXED_LOOP void lanes_scatter(const double *values, const int32_t *rows, ptrdiff_t count,
                              ptrdiff_t first, const double *sums, double *out) {
    double held[MIXED_LANES];
    for (int c = 0; c < MIXED_LANES; c++) held[c] = sums[c];
    for (ptrdiff_t k = 0; k < count; k++) {
        double *row = out + (rows[k] - first) * MIXED_LANES, value = values[k];
#pragma omp simd
        for (int c = 0; c < MIXED_LANES; c++) row[c] += value * held[c];
    }
}

/* out[k] += sums . x[rows[k] - first] */
MIXED_LOOP void lanes_sample(const double *sums, const int32_t *rows, ptrdiff_t count,
                             ptrdiff_t first, const double *x, double *out) {
    double held[MIXED_LANES], half[MIXED_LANES / 2];
    for (int c = 0; c < MIXED_LANES; c++) held[c] = sums[c];
    for (ptrdiff_t k = 0; k < count; k++) {
        const double *row = x + (rows[k] - first) * MIXED_LANES;
#pragma omp simd
        for (int c = 0; c < 4; c++) half[c] = held[c] * row[c] + held[c + 4] * row[c + 4];
        out[k] += (half[0] + half[2]) + (half[1] + half[3]);
    }
}

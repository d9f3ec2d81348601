/* Sparse columns against a matrix of MIXED_LANES columns, whose rows are one cache line each.
   Compilers do not vectorise these loops well by themselves. */
#include <stddef.h>
#include <stdint.h>

#define MIXED_LANES 8
#define MIXED_AHEAD 24 /* entries by which the rows' cache lines are asked for early */

#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__) && __GNUC__ >= 12
#define MIXED_LOOP static __attribute__((target_clones("arch=x86-64-v3", "default"), unused))
#else
#define MIXED_LOOP static inline
#endif

#if defined(__GNUC__)
typedef double quad __attribute__((vector_size(32), aligned(8), may_alias));
typedef struct __attribute__((may_alias)) { quad low, high; } lanes;
#define LANES_EACH(statement) do { statement(low); statement(high); } while (0)
#define LANES_FETCH(address) __builtin_prefetch(address)
#define LANES_DOT(a, b, out) do { \
    quad q = (a).low * (b).low + (a).high * (b).high; \
    out += (q[0] + q[2]) + (q[1] + q[3]); } while (0)
#else
typedef struct { double at[MIXED_LANES]; } lanes;
#define LANES_EACH(statement) for (int c = 0; c < MIXED_LANES; c++) statement(at[c])
#define LANES_FETCH(address) ((void)0)
#define LANES_DOT(a, b, out) for (int c = 0; c < MIXED_LANES; c++) out += (a).at[c] * (b).at[c]
#endif

/* H's storage, as mixed_schur describes it. Row r of H is row r - lead of a matrix of lanes. */
typedef struct {
    const int64_t *starts;
    const int32_t *rows, *own;
    const double *values;
    ptrdiff_t lead;
} lanes_columns;

#define ZERO(part) sums.part = zero.part
#define GATHER(part) sums.part += value * x[row].part
#define SCATTER(part) out[row].part += value * sums.part

/* The row that entry k + MIXED_AHEAD will need, or a harmless one. */
static inline ptrdiff_t lanes_coming(lanes_columns h, ptrdiff_t k, ptrdiff_t end) {
    ptrdiff_t row = h.rows[k + MIXED_AHEAD < end ? k + MIXED_AHEAD : k] - h.lead;
    return row > 0 ? row : 0;
}

/* See Schur.multiply. */
MIXED_LOOP void lanes_multiply(lanes_columns h, const double *vectors, double *products,
                               ptrdiff_t first, ptrdiff_t last) {
    const lanes *x = (const lanes *)vectors, zero = {0};
    lanes *out = (lanes *)products, sums;
    ptrdiff_t stop = h.starts[last];
    for (ptrdiff_t j = first; j < last; j++) {
        ptrdiff_t start = h.starts[j] + (j < h.lead ? h.own[j] : 0), end = h.starts[j + 1], row;
        double value, sign = -1;
        LANES_EACH(ZERO);
        for (ptrdiff_t k = start; k < end; k++) {
            row = lanes_coming(h, k, stop);
            LANES_FETCH(x + row);
            LANES_FETCH(out + row);
            value = h.values[k], row = h.rows[k] - h.lead;
            LANES_EACH(GATHER);
        }
        if (j >= h.lead) { /* a column of H_22's lower triangle is also a row of its upper one */
            value = sign = 1, row = j - h.lead, start++;
            LANES_EACH(SCATTER);
            LANES_EACH(ZERO);
            LANES_EACH(GATHER);
        }
        for (ptrdiff_t k = start; k < end; k++) {
            value = sign * h.values[k], row = h.rows[k] - h.lead;
            LANES_EACH(SCATTER);
        }
    }
}

#define WEIGH(part) sums.part *= ((const lanes *)weights)->part

/* See Schur.accumulate. */
MIXED_LOOP void lanes_accumulate(lanes_columns h, const double *vectors, const double *weights,
                                 double *inverse, ptrdiff_t first, ptrdiff_t last) {
    const lanes *x = (const lanes *)vectors, zero = {0};
    lanes sums;
    ptrdiff_t stop = h.starts[last];
    for (ptrdiff_t j = first; j < last; j++) {
        ptrdiff_t start = h.starts[j] + (j < h.lead ? h.own[j] : 0), end = h.starts[j + 1];
        ptrdiff_t row = j - h.lead;
        double value = 1;
        LANES_EACH(ZERO);
        if (j >= h.lead) {
            LANES_EACH(GATHER);
        } else {
            for (ptrdiff_t k = start; k < end; k++) {
                LANES_FETCH(x + lanes_coming(h, k, stop));
                value = h.values[k], row = h.rows[k] - h.lead;
                LANES_EACH(GATHER);
            }
        }
        LANES_EACH(WEIGH);
        for (ptrdiff_t k = start; k < end; k++) LANES_DOT(sums, x[h.rows[k] - h.lead], inverse[k]);
    }
}

#undef ZERO
#undef GATHER
#undef SCATTER
#undef WEIGH

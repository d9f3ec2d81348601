cdef extern from "pnar_simd.h" nogil:
    double dot "pnar_dot"(Py_ssize_t n, const double *a, const double *b)
    void add_scaled "pnar_add_scaled"(Py_ssize_t n, double a, const double *x, double *out)
    void add_two_scaled "pnar_add_two_scaled"(
        Py_ssize_t n, double a, const double *x, double b, const double *y,
        const double *start, double *out,
    )
    void combine_three "pnar_combine_three"(
        Py_ssize_t n, const double *a, const double **x, double *out
    )
    void cross_tile "pnar_cross_tile"(
        Py_ssize_t n, const double *w, const double **a, const double **b, double *out
    )
    void widen "pnar_widen"(Py_ssize_t n, const unsigned char *flags, double *out)
    void log_one_plus "pnar_log_one_plus"(Py_ssize_t n, const double *x, double *out)
    void multiply "pnar_multiply"(Py_ssize_t n, const double *a, const double *b, double *out)
    void add_product "pnar_add_product"(Py_ssize_t n, const double *a, const double *b, double *out)
    double identity_link "pnar_identity_link"(
        Py_ssize_t n, const double *y, const double *used, const double *eta,
        double *slope, double *curvature,
    )
    void weigh "pnar_weigh"(
        Py_ssize_t n, const double *y, const double *used, const double *eta,
        double *weighted, double *weights,
    )
    double log_link "pnar_log_link"(
        Py_ssize_t n, const double *y, const double *used, const double *eta,
        double *slope, double *curvature,
    )
    double bend "pnar_bend"(double z, double logarithm, double inverse, double *derivative)
    void overdisperse "pnar_overdisperse"(
        Py_ssize_t n, double phi, const double *y, const double *mean, const double *gain,
        double *slope, double *curvature, double *cross, double *sums,
    )

/* The hot loops outside BLAS, behind pointers chosen for the processor at import.
 *
 * A "panel" holds a block of rows node by node: entry (row i, node j) is panel[j * stride + i].
 * A "strip" is a row-major matrix of GRAPHHEAT_WIDTH columns, with a row per node.
 */
#ifndef GRAPHHEAT_LOOPS_H
#define GRAPHHEAT_LOOPS_H

#include <stddef.h>

#define GRAPHHEAT_WIDTH 16

/* Row i's entries are those from starts[i] up to starts[i + 1]. */
typedef struct {
    ptrdiff_t n;
    ptrdiff_t *starts;
    ptrdiff_t *columns;
    double *entries;
} graphheat_sparse;

typedef struct {
    const char *name;
    /* Copy row-major rows into a panel. */
    void (*transpose)(ptrdiff_t n_rows, ptrdiff_t n_nodes, const double *rows, double *panel,
                      ptrdiff_t stride);
    /* out = panel - mean. */
    void (*centre)(ptrdiff_t n_rows, ptrdiff_t n_nodes, const double *panel, const double *mean,
                   double *out, ptrdiff_t stride);
    /* out[i] = the sum of squares of row i. */
    void (*square_norms)(ptrdiff_t n_rows, ptrdiff_t n_nodes, const double *panel,
                         ptrdiff_t stride, double *out);
    /* x[i] = exp(x[i] - peaks[i]) for x[i] <= peaks[i], and masses[i] += x[i]. */
    void (*exp_below)(ptrdiff_t n_rows, double *x, const double *peaks, double *masses);
    /* Row t of out, `width` apart, is gains[t] * (rows[picks[t]] - mean, 1). */
    void (*gather)(ptrdiff_t n_picks, ptrdiff_t n_nodes, const double *rows,
                   const ptrdiff_t *picks, const double *gains, const double *mean, double *out,
                   ptrdiff_t width);
    /* out = a last - before, for strips. `out` may be `before`. */
    void (*recur)(const graphheat_sparse *a, const double *last, const double *before, double *out);
    /* out[e] += gain (x_i - s x_j)'(y_i - s y_j), for rows i = ends[2 e] and j = ends[2 e + 1] of
     * strips, and s = signs[e]. */
    void (*edge_products)(ptrdiff_t n_edges, const ptrdiff_t *ends, const double *signs,
                          const double *x, const double *y, double gain, double *out);
} graphheat_loops;

/* The best variant that this processor runs, or the baseline if `portable` is set. */
const graphheat_loops *graphheat_pick_loops(int portable);

/* Whether the processor is known to have AVX-512, which changes what suits OpenBLAS. */
int graphheat_has_avx512(void);

#endif

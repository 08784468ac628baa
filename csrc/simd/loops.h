/* The data pass's loops outside BLAS, behind pointers chosen for the processor at import.
 *
 * A "panel" holds a block of rows node by node: entry (row i, node j) is panel[j * stride + i].
 */
#ifndef GRAPHHEAT_LOOPS_H
#define GRAPHHEAT_LOOPS_H

#include <stddef.h>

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
} graphheat_loops;

/* The best variant that this processor runs, or the baseline if `portable` is set. */
const graphheat_loops *graphheat_pick_loops(int portable);

/* Whether the processor is known to have AVX-512, which changes what suits OpenBLAS. */
int graphheat_has_avx512(void);

#endif

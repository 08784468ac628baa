/* The hot loops outside BLAS, behind pointers chosen for the processor at import.
 *
 * A "panel" holds a block of rows node by node: entry (row i, node j) is panel[j * stride + i].
 * A "strip" is a row-major matrix of GRAPHHEAT_WIDTH columns, with a row per node.
 */
#ifndef GRAPHHEAT_LOOPS_H
#define GRAPHHEAT_LOOPS_H

#include <stddef.h>

#define GRAPHHEAT_WIDTH 16
/* Every variant's tile has a number of rows that divides this. Panels need room for whole tiles. */
#define GRAPHHEAT_TILE 24

/* Row i's entries are those from starts[i] up to starts[i + 1]. */
typedef struct {
    ptrdiff_t n;
    ptrdiff_t *starts;
    ptrdiff_t *columns;
    double *entries;
} graphheat_sparse;

typedef struct {
    const char *name;
    /* The largest order at which `distances`, `add_gram` and `multiply` beat BLAS. */
    ptrdiff_t most_nodes;

    /* x = exp(x) for x <= 700, or zero below -400. */
    void (*exponentials)(ptrdiff_t n, double *x);
    /* out += gain log(1 + scale x). */
    void (*add_logs)(ptrdiff_t n, double gain, double scale, const double *x, double *out);

    /* Copy row-major rows into a panel, and fill its last tile with zeros. */
    void (*transpose)(ptrdiff_t n_rows, ptrdiff_t n_nodes, const double *rows, double *panel,
                      ptrdiff_t stride);
    /* out = panel - mean. */
    void (*centre)(ptrdiff_t n_rows, ptrdiff_t n_nodes, const double *panel, const double *mean,
                   double *out, ptrdiff_t stride);
    /* out[i] = the sum of squares of row i. */
    void (*square_norms)(ptrdiff_t n_rows, ptrdiff_t n_nodes, const double *panel,
                         ptrdiff_t stride, double *out);
    /* out[i] = |factor' (row i - mean)|^2, for a lower triangular factor. A NULL mean is zero.
     * `tile` is scratch, of GRAPHHEAT_TILE doubles per node. Meanwhile the `n_next` doubles at
     * `next` are brought into the cache. */
    void (*distances)(ptrdiff_t n_rows, ptrdiff_t n_nodes, const double *panel, ptrdiff_t stride,
                      const double *mean, const double *factor, double *tile, double *out,
                      const double *next, ptrdiff_t n_next);
    /* A Gaussian and its weight were fitted to `size` rows, of which row i was parts[i]; and its
     * scatter to `borrowed` more, of which it was lent[i]. Change that row's squared distance, and
     * the log of the joint density's peak, to those of the prediction without it (Sherman and
     * Morrison). The last row's worth of a cluster stays in. */
    void (*leave_out)(ptrdiff_t n_rows, double n_nodes, double size, double borrowed,
                      const double *parts, const double *lent, double *squares, double *joint);
    /* Turn lines of log joint densities into responsibilities, and write each row's log density.
     * `masses` is a line of scratch. */
    void (*normalise)(ptrdiff_t n_rows, ptrdiff_t n_lines, double *joint, ptrdiff_t stride,
                      double *densities, double *masses);
    /* Replace the gains by their roots. Row t of out is then gains[t] (rows[picks[t]] - mean),
     * with zeros up to `width`, a multiple of eight. */
    void (*gather)(ptrdiff_t n_picks, ptrdiff_t n_nodes, const double *rows,
                   const ptrdiff_t *picks, double *gains, const double *mean, double *out,
                   ptrdiff_t width);
    /* out += rows' rows, for rows as `gather` leaves them and out width x width. Only its lower
     * triangle is meaningful. */
    void (*add_gram)(ptrdiff_t n_rows, ptrdiff_t n_nodes, const double *rows, ptrdiff_t width,
                     double *out);
    /* Replace the zeros at m `nodes` of a centred row by their conditional means, and return the log
     * determinant of their precision. `a` has m lines of `stride`, a multiple of eight above m, and
     * receives their covariance if this `inverts`. */
    double (*fill_gaps)(ptrdiff_t n, const double *precision, ptrdiff_t m, const ptrdiff_t *nodes,
                        int inverts, double *row, ptrdiff_t stride, double *a);

    /* out -= gain (line - origin). */
    void (*subtract_lag)(ptrdiff_t n_rows, double gain, double origin, const double *line,
                         double *out);
    /* out = gains (line - origin), where a gain of zero also cancels a NaN. */
    void (*weigh_line)(ptrdiff_t n_rows, const double *gains, double origin, const double *line,
                       double *out);

    /* out = keep out + sum_t gains[t] (row t), for rows `stride` apart. */
    void (*combine)(ptrdiff_t n_terms, const double *gains, const double *rows, ptrdiff_t stride,
                    ptrdiff_t width, double keep, double *out);
    /* These three work in place on a's lower triangle, and may overwrite the upper one. The first
     * leaves F with a = F F', or returns zero; the others replace F by its inverse and by F'F. */
    int (*cholesky)(ptrdiff_t n, double *a);
    void (*invert_triangle)(ptrdiff_t n, double *a);
    void (*square_triangle)(ptrdiff_t n, double *a);
    /* Write a tridiagonal matrix that has the eigenvalues of symmetric a, which is lost. beside[k]
     * joins k - 1 and k, and beside[0] is zero. */
    void (*tridiagonalise)(ptrdiff_t n, double *a, double *diagonal, double *beside);
    /* out = a b, all n x n; or if `lower`, at least its lower triangle. */
    void (*multiply)(ptrdiff_t n, const double *a, const double *b, int lower, double *out);

    /* out = a last - before, for strips. `out` may be `before`. */
    void (*recur)(const graphheat_sparse *a, const double *last, const double *before, double *out);
    /* out[e] += gain (x_i - s x_j)'(y_i - s y_j), for rows i = ends[2 e] and j = ends[2 e + 1] of
     * strips, and s = signs[e]. */
    void (*edge_products)(ptrdiff_t n_edges, const ptrdiff_t *ends, const double *signs,
                          const double *x, const double *y, double gain, double *out);
} graphheat_loops;

/* The best variant that this processor runs, up to the one named by `most`, which may be NULL. */
const graphheat_loops *graphheat_pick_loops(const char *most);

#endif

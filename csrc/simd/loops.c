/* Compiled once per instruction set. Every inner loop is free of reductions, so that compilers
 * vectorise it without permission to reorder floating-point sums. */
#include "loops.h"

#define JOIN_(a, b) a##b
#define JOIN(a, b) JOIN_(a, b)
#define QUOTE_(a) #a
#define QUOTE(a) QUOTE_(a)

static void transpose(ptrdiff_t n_rows, ptrdiff_t n_nodes, const double *__restrict rows,
                      double *__restrict panel, ptrdiff_t stride)
{
    ptrdiff_t i = 0;
    /* Eight rows at a time fill one cache line of the panel. */
    for (; i + 8 <= n_rows; i += 8)
        for (ptrdiff_t j = 0; j < n_nodes; j++)
            for (ptrdiff_t t = 0; t < 8; t++)
                panel[j * stride + i + t] = rows[(i + t) * n_nodes + j];
    for (; i < n_rows; i++)
        for (ptrdiff_t j = 0; j < n_nodes; j++)
            panel[j * stride + i] = rows[i * n_nodes + j];
}

static void centre(ptrdiff_t n_rows, ptrdiff_t n_nodes, const double *__restrict panel,
                   const double *__restrict mean, double *__restrict out, ptrdiff_t stride)
{
    for (ptrdiff_t j = 0; j < n_nodes; j++)
        for (ptrdiff_t i = 0; i < n_rows; i++)
            out[j * stride + i] = panel[j * stride + i] - mean[j];
}

static void square_norms(ptrdiff_t n_rows, ptrdiff_t n_nodes, const double *__restrict panel,
                         ptrdiff_t stride, double *__restrict out)
{
    ptrdiff_t j = 0;
    for (ptrdiff_t i = 0; i < n_rows; i++)
        out[i] = 0.0;
    for (; j + 4 <= n_nodes; j += 4) {
        const double *a = panel + j * stride, *b = a + stride, *c = b + stride, *d = c + stride;
        for (ptrdiff_t i = 0; i < n_rows; i++)
            out[i] += (a[i] * a[i] + b[i] * b[i]) + (c[i] * c[i] + d[i] * d[i]);
    }
    for (; j < n_nodes; j++)
        for (ptrdiff_t i = 0; i < n_rows; i++)
            out[i] += panel[j * stride + i] * panel[j * stride + i];
}

static void gather(ptrdiff_t n_picks, ptrdiff_t n_nodes, const double *__restrict rows,
                   const ptrdiff_t *__restrict picks, const double *__restrict gains,
                   const double *__restrict mean, double *__restrict out, ptrdiff_t width)
{
    for (ptrdiff_t t = 0; t < n_picks; t++) {
        const double *row = rows + picks[t] * n_nodes;
        for (ptrdiff_t j = 0; j < n_nodes; j++)
            out[t * width + j] = gains[t] * (row[j] - mean[j]);
        out[t * width + n_nodes] = gains[t];
    }
}

const graphheat_loops JOIN(graphheat_loops_, GRAPHHEAT_VARIANT) = {
    QUOTE(GRAPHHEAT_VARIANT), transpose, centre, square_norms, gather,
};

/* Compiled once per instruction set. Every inner loop is free of reductions, so that compilers
 * vectorise it without permission to reorder floating-point sums. */
#include "loops.h"

#include <stdint.h>
#include <string.h>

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

/* The C library's exp does not vectorise. This is exp(d) = 2^k exp(r), with |r| <= log(2) / 2 and
 * fourteen Taylor terms, good to an ulp or two. */
static void exp_below(ptrdiff_t n_rows, double *__restrict x, const double *__restrict peaks,
                      double *__restrict masses)
{
    /* Adding this rounds to an integer, which it leaves in the low bits. */
    const double rounder = 6755399441055744.0;
    const double log2_high = 0.693147180369123816490, log2_low = 1.90821492927058770002e-10;
    for (ptrdiff_t i = 0; i < n_rows; i++) {
        /* Results that could lead to slow denormal numbers are zero. NaN stays NaN. */
        const double below = x[i] - peaks[i], d = below < -600.0 ? -600.0 : below;
        const double shifted = d * 1.4426950408889634 + rounder, k = shifted - rounder;
        const double r = (d - k * log2_high) - k * log2_low, r2 = r * r;
        double even = 1 / 479001600.0, odd = 1 / 6227020800.0, power;
        uint64_t bits;
        even = even * r2 + 1 / 3628800.0, odd = odd * r2 + 1 / 39916800.0;
        even = even * r2 + 1 / 40320.0, odd = odd * r2 + 1 / 362880.0;
        even = even * r2 + 1 / 720.0, odd = odd * r2 + 1 / 5040.0;
        even = even * r2 + 1 / 24.0, odd = odd * r2 + 1 / 120.0;
        even = even * r2 + 1 / 2.0, odd = odd * r2 + 1 / 6.0;
        memcpy(&bits, &shifted, sizeof bits);
        bits = (bits + 1023) << 52;
        memcpy(&power, &bits, sizeof power);
        x[i] = (below < -600.0 ? 0.0 : power) * (1.0 + (r + r2 * (even + r * odd)));
        masses[i] += x[i];
    }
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
    QUOTE(GRAPHHEAT_VARIANT), transpose, centre, square_norms, exp_below, gather,
};

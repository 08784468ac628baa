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

/* Left to itself GCC vectorises the loops below across entries, which is five times slower. */
#if defined(__GNUC__) && defined(__AVX2__)
typedef double lanes __attribute__((vector_size(32), aligned(8)));
#elif defined(__GNUC__)
typedef double lanes __attribute__((vector_size(16), aligned(8)));
#else
typedef double lanes;
#endif
enum { N_LANES = sizeof(lanes) / sizeof(double), N_PARTS = GRAPHHEAT_WIDTH / N_LANES };

static void recur(const graphheat_sparse *a, const double *last, const double *before, double *out)
{
    const graphheat_sparse m = *a;
    for (ptrdiff_t i = 0; i < m.n; i++) {
        lanes sums[N_PARTS];
        for (int t = 0; t < N_PARTS; t++)
            sums[t] = -((const lanes *)before)[i * N_PARTS + t];
        for (ptrdiff_t p = m.starts[i]; p < m.starts[i + 1]; p++)
            for (int t = 0; t < N_PARTS; t++)
                sums[t] += m.entries[p] * ((const lanes *)last)[m.columns[p] * N_PARTS + t];
        for (int t = 0; t < N_PARTS; t++)
            ((lanes *)out)[i * N_PARTS + t] = sums[t];
    }
}

static void edge_products(ptrdiff_t n_edges, const ptrdiff_t *ends, const double *signs,
                          const double *x_strip, const double *y_strip, double gain, double *out)
{
    const lanes *x = (const lanes *)x_strip, *y = (const lanes *)y_strip;
    for (ptrdiff_t e = 0; e < n_edges; e++) {
        const ptrdiff_t i = ends[2 * e] * N_PARTS, j = ends[2 * e + 1] * N_PARTS;
        const double s = signs[e];
        lanes sums = (x[i] - s * x[j]) * (y[i] - s * y[j]);
        double parts[N_LANES];
        for (int t = 1; t < N_PARTS; t++)
            sums += (x[i + t] - s * x[j + t]) * (y[i + t] - s * y[j + t]);
        memcpy(parts, &sums, sizeof parts);
        for (int t = 1; t < N_LANES; t++)
            parts[0] += parts[t];
        out[e] += gain * parts[0];
    }
}

const graphheat_loops JOIN(graphheat_loops_, GRAPHHEAT_VARIANT) = {
    QUOTE(GRAPHHEAT_VARIANT), transpose, centre, square_norms, exp_below, gather, recur,
    edge_products,
};

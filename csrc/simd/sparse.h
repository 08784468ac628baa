/* Sparse matrices on strips. Left to itself GCC vectorises these loops across entries, which is
 * five times slower. */

enum { N_PARTS = GRAPHHEAT_WIDTH / N_LANES };

static void recur(const graphheat_sparse *a, const double *last, const double *before, double *out)
{
    const graphheat_sparse m = *a;
    for (ptrdiff_t i = 0; i < m.n; i++) {
        lanes sums[N_PARTS];
        UNROLLED for (int t = 0; t < N_PARTS; t++)
            sums[t] = minus(splat(0.0), load(before + i * GRAPHHEAT_WIDTH + t * N_LANES));
        for (ptrdiff_t p = m.starts[i]; p < m.starts[i + 1]; p++) {
            const double *row = last + m.columns[p] * GRAPHHEAT_WIDTH;
            UNROLLED for (int t = 0; t < N_PARTS; t++)
                sums[t] = times_plus(splat(m.entries[p]), load(row + t * N_LANES), sums[t]);
        }
        UNROLLED for (int t = 0; t < N_PARTS; t++)
            store(out + i * GRAPHHEAT_WIDTH + t * N_LANES, sums[t]);
    }
}

static void edge_products(ptrdiff_t n_edges, const ptrdiff_t *ends, const double *signs,
                          const double *x, const double *y, double gain, double *out)
{
    for (ptrdiff_t e = 0; e < n_edges; e++) {
        const ptrdiff_t i = ends[2 * e] * GRAPHHEAT_WIDTH, j = ends[2 * e + 1] * GRAPHHEAT_WIDTH;
        const lanes s = splat(-signs[e]);
        lanes sums = splat(0.0);
        UNROLLED for (int t = 0; t < GRAPHHEAT_WIDTH; t += N_LANES)
            sums = times_plus(times_plus(s, load(x + j + t), load(x + i + t)),
                              times_plus(s, load(y + j + t), load(y + i + t)), sums);
        out[e] += gain * sum_lanes(sums);
    }
}

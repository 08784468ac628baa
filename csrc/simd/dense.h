/* Small dense matrices, on which LAPACK's overheads cost many times the arithmetic. Everything is
 * built from one step: a weighted sum of rows. */

enum { CHUNK = 4 * N_LANES };

typedef struct {
    ptrdiff_t size;
    /* Term t is gains[t * step] times the row at rows + t * stride. */
    const double *gains;
    ptrdiff_t step;
    const double *rows;
    ptrdiff_t stride;
} terms;

INLINE void combine_vectors(int depth, ptrdiff_t n_last, terms in, double gain, int adds, double *out)
{
    lanes sums[4];
    UNROLLED for (int v = 0; v < depth; v++)
        sums[v] = splat(0.0);
    for (ptrdiff_t t = 0; t < in.size; t++)
        UNROLLED for (int v = 0; v < depth; v++) {
            const double *x = in.rows + t * in.stride + v * N_LANES;
            const lanes part = v < depth - 1 ? load(x) : load_some(x, n_last);
            sums[v] = times_plus(splat(in.gains[t * in.step]), part, sums[v]);
        }
    UNROLLED for (int v = 0; v < depth; v++) {
        const ptrdiff_t n = v < depth - 1 ? N_LANES : n_last;
        const lanes before = adds ? load_some(out + v * N_LANES, n) : splat(0.0);
        store_some(out + v * N_LANES, times_plus(splat(gain), sums[v], before), n);
    }
}

/* out = gain times the sum of the terms, plus `out` itself if `adds`; for up to CHUNK columns.
 * Nothing is written until all has been read. */
static void combine_chunk(ptrdiff_t width, terms in, double gain, int adds, double *out)
{
    const ptrdiff_t n_last = (width - 1) % N_LANES + 1;
    if (width >= CHUNK)
        combine_vectors(4, N_LANES, in, gain, adds, out);
    else if (width > 3 * N_LANES)
        combine_vectors(4, n_last, in, gain, adds, out);
    else if (width > 2 * N_LANES)
        combine_vectors(3, n_last, in, gain, adds, out);
    else if (width > N_LANES)
        combine_vectors(2, n_last, in, gain, adds, out);
    else
        combine_vectors(1, n_last, in, gain, adds, out);
}

static void combine(ptrdiff_t n_terms, const double *gains, const double *rows, ptrdiff_t stride,
                    ptrdiff_t width, double keep, double *out)
{
    for (ptrdiff_t j = 0; j < width; j += CHUNK) {
        for (ptrdiff_t t = j; keep != 0 && keep != 1 && t < least(j + CHUNK, width); t++)
            out[t] *= keep;
        combine_chunk(width - j, (terms){n_terms, gains, 1, rows + j, stride}, 1.0, keep != 0, out + j);
    }
}

static int cholesky(ptrdiff_t n, double *a)
{
    /* Each column of the factor is worked on as a row, in the upper triangle. */
    for (ptrdiff_t k = 0; k < n; k++)
        for (ptrdiff_t j = k + 1; j < n; j++)
            a[k * n + j] = a[j * n + k];
    for (ptrdiff_t k = 0; k < n; k++) {
        double *row = a + k * n, gain;
        for (ptrdiff_t j = k; j < n; j += CHUNK)
            combine_chunk(n - j, (terms){k, row, 1, a + j, n}, -1.0, 1, row + j);
        if (!(row[k] > 0))
            return 0;
        row[k] = sqrt(row[k]), gain = 1 / row[k];
        for (ptrdiff_t j = k + 1; j < n; j++)
            a[j * n + k] = row[j] *= gain;
    }
    return 1;
}

static void invert_triangle(ptrdiff_t n, double *a)
{
    for (ptrdiff_t k = 0; k < n; k++)
        memset(a + k * n + k + 1, 0, (size_t)(n - k - 1) * sizeof *a);
    for (ptrdiff_t k = 0; k < n; k++) {
        double *row = a + k * n;
        row[k] = 1 / row[k];
        for (ptrdiff_t j = 0; j < k; j += CHUNK)
            combine_chunk(k - j, (terms){k - j, row + j, 1, a + j * n + j, n}, -row[k], 0, row + j);
    }
}

static void square_triangle(ptrdiff_t n, double *a)
{
    for (ptrdiff_t k = 0; k < n; k++) {
        double *row = a + k * n;
        for (ptrdiff_t j = 0; j <= k; j += CHUNK)
            combine_chunk(k + 1 - j, (terms){n - k, row + k, n, row + j, n}, 1.0, 0, row + j);
    }
}

/* Householder's reflections, from the last row up, so that what is left always begins at a. */
static void tridiagonalise(ptrdiff_t n, double *a, double *diagonal, double *beside)
{
    for (ptrdiff_t k = n - 1; k >= 0; k--) {
        /* The diagonal's first k places are still free. */
        double *v = a + k * n, *p = diagonal, squares = 0, inner = 0, gain;
        diagonal[k] = v[k];
        for (ptrdiff_t j = 0; j < k; j++)
            squares += v[j] * v[j];
        beside[k] = sqrt(squares);
        if (k < 2 || squares < 1e-200)
            continue;
        gain = 1 / (squares + fabs(v[k - 1]) * beside[k]);
        v[k - 1] += copysign(beside[k], v[k - 1]);
        for (ptrdiff_t j = 0; j < k; j += CHUNK)
            combine_chunk(k - j, (terms){k, v, 1, a + j, n}, -gain, 0, p + j);
        for (ptrdiff_t j = 0; j < k; j++)
            inner += v[j] * p[j];
        for (ptrdiff_t j = 0; j < k; j++)
            p[j] -= gain * inner / 2 * v[j];
        for (ptrdiff_t i = 0; i < k; i++) {
            const lanes vi = splat(v[i]), pi = splat(p[i]);
            double *row = a + i * n;
            ptrdiff_t j = 0;
            for (; j + N_LANES < k; j += N_LANES)
                store(row + j, times_plus(vi, load(p + j), times_plus(pi, load(v + j), load(row + j))));
            const lanes end = times_plus(pi, load_some(v + j, k - j), load_some(row + j, k - j));
            store_some(row + j, times_plus(vi, load_some(p + j, k - j), end), k - j);
        }
    }
}

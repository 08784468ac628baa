/* Products of square matrices. Most are known to be symmetric, and the BLAS that SciPy offers cannot
 * leave out their upper triangles. On small ones it also spends as long packing as multiplying. */

/* The rows of the right factor that are worked on at once, so that a strip of them stays in the
 * first cache. */
enum { SLAB = 128 };

/* Write or add a tile of `height` rows and `width` columns, which take `depth` vectors. */
INLINE void multiply_tile(int depth, ptrdiff_t height, ptrdiff_t width, ptrdiff_t n_terms,
                          const double *a, const double *strip, ptrdiff_t n, int adds, double *out)
{
    const ptrdiff_t n_last = width - (depth - 1) * N_LANES;
    const double *rows[HEIGHT];
    lanes sums[HEIGHT][DEPTH];
    UNROLLED for (int c = 0; c < HEIGHT; c++) {
        rows[c] = a + least(c, height - 1) * n;
        UNROLLED for (int v = 0; v < depth; v++)
            sums[c][v] = adds && c < height
                             ? load_some(out + c * n + v * N_LANES, v < depth - 1 ? N_LANES : n_last)
                             : splat(0.0);
    }
    for (ptrdiff_t t = 0; t < n_terms; t++)
        UNROLLED for (int c = 0; c < HEIGHT; c++)
            UNROLLED for (int v = 0; v < depth; v++)
                sums[c][v] = times_plus(splat(rows[c][t]), load(strip + t * TILE_ROWS + v * N_LANES),
                                        sums[c][v]);
    UNROLLED for (int c = 0; c < HEIGHT; c++)
        UNROLLED for (int v = 0; v < depth; v++)
            if (c < height && v < depth - 1)
                store(out + c * n + v * N_LANES, sums[c][v]);
            else if (c < height)
                store_some(out + c * n + v * N_LANES, sums[c][v], n_last);
}

static void multiply(ptrdiff_t n, const double *a, const double *b, int lower, double *out)
{
    lanes packed[SLAB * DEPTH];
    const double *strip = (const double *)packed;
    for (ptrdiff_t first = 0; first < n; first += SLAB)
        for (ptrdiff_t j = 0; j < n; j += TILE_ROWS) {
            const ptrdiff_t n_terms = least(SLAB, n - first), most = least(TILE_ROWS, n - j);
            for (ptrdiff_t t = 0; t < n_terms; t++)
                for (ptrdiff_t v = 0; v * N_LANES < most; v++)
                    packed[t * DEPTH + v] = load_some(b + (first + t) * n + j + v * N_LANES,
                                                      least(N_LANES, most - v * N_LANES));
            for (ptrdiff_t i = lower ? j : 0; i < n; i += HEIGHT) {
                const ptrdiff_t width = lower ? least(most, i + HEIGHT - j) : most;
                const double *left = a + i * n + first;
                double *tile = out + i * n + j;
                if (width > 2 * N_LANES)
                    multiply_tile(3, n - i, width, n_terms, left, strip, n, first > 0, tile);
                else if (width > N_LANES)
                    multiply_tile(2, n - i, width, n_terms, left, strip, n, first > 0, tile);
                else
                    multiply_tile(1, n - i, width, n_terms, left, strip, n, first > 0, tile);
            }
        }
}

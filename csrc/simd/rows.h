/* The steps of a pass over a block of rows. Plain loops have no reductions, so that compilers
 * vectorise them without permission to reorder floating-point sums. */

enum { TILE_ROWS = DEPTH * N_LANES };

static void transpose(ptrdiff_t n_rows, ptrdiff_t n_nodes, const double *__restrict rows,
                      double *__restrict panel, ptrdiff_t stride)
{
    ptrdiff_t i = 0;
    /* Eight rows at a time fill one cache line of the panel. */
    for (; i + 8 <= n_rows; i += 8)
        for (ptrdiff_t j = 0; j < n_nodes; j++)
            UNROLLED for (int t = 0; t < 8; t++)
                panel[j * stride + i + t] = rows[(i + t) * n_nodes + j];
    for (; i < n_rows || i % TILE_ROWS != 0; i++)
        for (ptrdiff_t j = 0; j < n_nodes; j++)
            panel[j * stride + i] = i < n_rows ? rows[i * n_nodes + j] : 0.0;
}

static void centre(ptrdiff_t n_rows, ptrdiff_t n_nodes, const double *__restrict panel,
                   const double *__restrict mean, double *__restrict out, ptrdiff_t stride)
{
    const ptrdiff_t padded = (n_rows + TILE_ROWS - 1) / TILE_ROWS * TILE_ROWS;
    for (ptrdiff_t j = 0; j < n_nodes; j++)
        for (ptrdiff_t i = 0; i < padded; i++)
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

/* sums[c] += gains[c] x, for the first `height` of the sums. */
INLINE void add_outer(lanes sums[HEIGHT][DEPTH], int height, int depth, const double *gains,
                      const double *x)
{
    lanes parts[DEPTH];
    UNROLLED for (int v = 0; v < depth; v++)
        parts[v] = load(x + v * N_LANES);
    UNROLLED for (int c = 0; c < height; c++)
        UNROLLED for (int v = 0; v < depth; v++)
            sums[c][v] = times_plus(splat(gains[c]), parts[v], sums[c][v]);
}

/* Add the squares of HEIGHT whitened coordinates, which never leave the registers. `factor` points
 * at the diagonal entry of the first, and `tile` at its node, with `n_left` nodes from there. */
APART void add_whitened(ptrdiff_t n_left, const double *tile, const double *factor,
                        ptrdiff_t n_nodes, double *out)
{
    lanes z[HEIGHT][DEPTH];
    UNROLLED for (int c = 0; c < HEIGHT; c++)
        UNROLLED for (int v = 0; v < DEPTH; v++)
            z[c][v] = splat(0.0);
    UNROLLED for (int j = 0; j < HEIGHT; j++)
        if (j < n_left)
            add_outer(z, j + 1, DEPTH, factor + j * n_nodes, tile + j * TILE_ROWS);
    for (ptrdiff_t j = HEIGHT; j < n_left; j++)
        add_outer(z, HEIGHT, DEPTH, factor + j * n_nodes, tile + j * TILE_ROWS);
    UNROLLED for (int v = 0; v < DEPTH; v++) {
        lanes squares = load(out + v * N_LANES);
        UNROLLED for (int c = 0; c < HEIGHT; c++)
            squares = times_plus(z[c][v], z[c][v], squares);
        store(out + v * N_LANES, squares);
    }
}

static void distances(ptrdiff_t n_rows, ptrdiff_t n_nodes, const double *panel, ptrdiff_t stride,
                      const double *mean, const double *factor, double *tile, double *out,
                      const double *next, ptrdiff_t n_next)
{
    const ptrdiff_t n_steps = (n_rows / TILE_ROWS + 1) * ((n_nodes + HEIGHT - 1) / HEIGHT);
    const ptrdiff_t helping = n_next / n_steps + 8;
    ptrdiff_t fetched = 0;
    for (ptrdiff_t i = 0; i < n_rows; i += TILE_ROWS) {
        for (ptrdiff_t j = 0; j < n_nodes; j++) {
            const lanes middle = splat(mean == NULL ? 0.0 : mean[j]);
            UNROLLED for (int t = 0; t < TILE_ROWS; t += N_LANES)
                store(tile + j * TILE_ROWS + t, minus(load(panel + j * stride + i + t), middle));
        }
        memset(out + i, 0, TILE_ROWS * sizeof *out);
        for (ptrdiff_t j = 0; j < n_nodes; j += HEIGHT) {
            for (const ptrdiff_t end = least(fetched + helping, n_next); fetched < end; fetched += 8)
                FETCH(next + fetched);
            add_whitened(n_nodes - j, tile + j * TILE_ROWS, factor + j * n_nodes + j, n_nodes,
                         out + i);
        }
    }
}

static void leave_out(ptrdiff_t n_rows, double n_nodes, double size, double borrowed,
                      const double *__restrict parts, const double *__restrict lent,
                      double *__restrict squares, double *__restrict joint)
{
    const double fewest = size < 1 ? size : 1, all = size + borrowed;
    for (ptrdiff_t i = 0; size > 0 && i < n_rows; i++) {
        const double rest = size - parts[i] > fewest ? size - parts[i] : fewest;
        const double growth = size / rest, pull = (parts[i] * growth + lent[i]) * squares[i] / all;
        const double kept = pull < 1 - 1e-9 ? 1 - pull : 1e-9;
        const double widening = all / rest * (rest + 1) / (rest + 1 + borrowed - lent[i]);
        joint[i] -= (n_nodes * log_above_one(widening - 1)
                     + log_above_one(growth * growth * kept - 1)) / 2;
        squares[i] *= growth * growth / (kept * widening);
    }
}

static void normalise(ptrdiff_t n_rows, ptrdiff_t n_lines, double *__restrict joint,
                      ptrdiff_t stride, double *__restrict densities, double *__restrict masses)
{
    for (ptrdiff_t i = 0; i < n_rows; i++)
        densities[i] = joint[i], masses[i] = 0.0;
    for (ptrdiff_t k = 1; k < n_lines; k++)
        for (ptrdiff_t i = 0; i < n_rows; i++)
            densities[i] = joint[k * stride + i] > densities[i] ? joint[k * stride + i] : densities[i];
    for (ptrdiff_t k = 0; k < n_lines; k++)
        for (ptrdiff_t i = 0; i < n_rows; i++)
            masses[i] += joint[k * stride + i] = exp_below(joint[k * stride + i] - densities[i]);
    for (ptrdiff_t i = 0; i < n_rows; i++)
        densities[i] += log_above_one(masses[i] - 1), masses[i] = 1 / masses[i];
    for (ptrdiff_t k = 0; k < n_lines; k++)
        for (ptrdiff_t i = 0; i < n_rows; i++)
            joint[k * stride + i] *= masses[i];
}

static void gather(ptrdiff_t n_picks, ptrdiff_t n_nodes, const double *rows, const ptrdiff_t *picks,
                   double *gains, const double *mean, double *out, ptrdiff_t width)
{
    const ptrdiff_t last = (n_nodes - 1) / N_LANES * N_LANES;
    for (ptrdiff_t t = 0; t < n_picks; t++)
        gains[t] = sqrt(gains[t]);
    for (ptrdiff_t t = 0; t < n_picks; t++, out += width) {
        const double *row = rows + picks[t] * n_nodes;
        const lanes gain = splat(gains[t]);
        const lanes end = minus(load_some(row + last, n_nodes - last),
                                load_some(mean + last, n_nodes - last));
        for (ptrdiff_t j = 0; j < last; j += N_LANES)
            store(out + j, times(gain, minus(load(row + j), load(mean + j))));
        store(out + last, times(gain, end));
        for (ptrdiff_t j = last + N_LANES; j < width; j += N_LANES)
            store(out + j, splat(0.0));
    }
}

INLINE void add_gram_tile(int depth, ptrdiff_t n_rows, const double *left, const double *right,
                          ptrdiff_t width, double *out)
{
    lanes sums[HEIGHT][DEPTH];
    UNROLLED for (int c = 0; c < HEIGHT; c++)
        UNROLLED for (int v = 0; v < depth; v++)
            sums[c][v] = load(out + c * width + v * N_LANES);
    for (ptrdiff_t t = 0; t < n_rows; t++)
        add_outer(sums, HEIGHT, depth, left + t * width, right + t * width);
    UNROLLED for (int c = 0; c < HEIGHT; c++)
        UNROLLED for (int v = 0; v < depth; v++)
            store(out + c * width + v * N_LANES, sums[c][v]);
}

static void add_gram(ptrdiff_t n_rows, ptrdiff_t n_nodes, const double *rows, ptrdiff_t width,
                     double *out)
{
    for (ptrdiff_t i = 0; i < n_nodes; i += HEIGHT)
        for (ptrdiff_t j = 0, depth; j < i + HEIGHT; j += depth * N_LANES) {
            const ptrdiff_t n_left = (i + HEIGHT - j) / N_LANES;
            double *tile = out + i * width + j;
            /* A tile of one vector has too few sums to hide their latency. */
            depth = n_left == 4 ? 2 : least(n_left, DEPTH);
            if (depth == 3)
                add_gram_tile(3, n_rows, rows + i, rows + j, width, tile);
            else if (depth == 2)
                add_gram_tile(2, n_rows, rows + i, rows + j, width, tile);
            else
                add_gram_tile(1, n_rows, rows + i, rows + j, width, tile);
        }
}

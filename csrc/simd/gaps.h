/* A row's missing cells given the rest. The systems are so small that a LAPACK call would cost many
 * times their arithmetic. */

INLINE double inner_product(ptrdiff_t n, const double *x, const double *y)
{
    lanes sums = splat(0.0);
    ptrdiff_t j = 0;
    for (; j + N_LANES < n; j += N_LANES)
        sums = times_plus(load(x + j), load(y + j), sums);
    return sum_lanes(times_plus(load_some(x + j, n - j), load_some(y + j, n - j), sums));
}

/* Gauss-Jordan elimination on [P_mm, -P_mo d_o]. */
static double fill_gaps(ptrdiff_t n, const double *precision, ptrdiff_t m, const ptrdiff_t *nodes,
                        int inverts, double *row, ptrdiff_t stride, double *a)
{
    /* A load from here has a zero in one lane. */
    static const double ones[] = {1, 1, 1, 1, 1, 1, 1, 1, 0, 1, 1, 1, 1, 1, 1, 1};
    double product = 1, log_det = 0;
    for (ptrdiff_t i = 0; i < m; i++) {
        const double *line = precision + nodes[i] * n;
        store(a + i * stride + m / N_LANES * N_LANES, splat(0.0));
        for (ptrdiff_t j = 0; j < m; j++)
            a[i * stride + j] = line[nodes[j]];
        a[i * stride + m] = -inner_product(n, line, row);
    }
    for (ptrdiff_t k = 0; k < m; k++) {
        /* Cancellation may leave nothing of a pivot; it is then at the level of rounding. */
        const double floor = DBL_EPSILON * precision[nodes[k] * (n + 1)];
        const double pivot = a[k * stride + k] > floor ? a[k * stride + k] : floor;
        const ptrdiff_t own = k / N_LANES * N_LANES;
        const lanes gain = splat(-1 / pivot), kept = load(ones + 8 - (k - own));
        /* Column k holds the multipliers until last, and then takes a column of the inverse. */
        for (ptrdiff_t j = m / N_LANES * N_LANES; j >= (inverts ? 0 : own); j -= N_LANES) {
            if (j == own)
                continue;
            const lanes step = times(gain, load(a + k * stride + j));
            for (double *line = a; line < a + m * stride; line += stride)
                store(line + j, times_plus(splat(line[k]), step, load(line + j)));
            store(a + k * stride + j, minus(splat(0.0), step));
        }
        const lanes unit = minus(splat(1.0), kept);
        const lanes step = times(gain, times_plus(kept, load(a + k * stride + own), unit));
        for (double *line = a; line < a + m * stride; line += stride)
            store(line + own, times_plus(splat(line[k]), step, times(kept, load(line + own))));
        store(a + k * stride + own, minus(splat(0.0), step));
        if (!(1e-50 < product && product < 1e50))
            log_det += log(product), product = 1;
        product *= pivot;
    }
    for (ptrdiff_t i = 0; i < m; i++)
        row[nodes[i]] = a[i * stride + m];
    return log_det + log(product);
}

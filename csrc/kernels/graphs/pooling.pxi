# The shape that clusters have in common, and how many rows of it the evidence lends to each.

# A cluster with fewer rows shows no shape, and little of its size: it neither lends nor borrows.
cdef double FEWEST_OWN = 2.5
# Fewer borrowed rows than this for each node would do no more than the ridge does.
cdef double FEWEST_BORROWED = 1.0 / 64
# Added to shares that rounding could otherwise leave negative.
cdef double LEAST_SHARE = 1e-12
# From this many nodes, small differences of variance add up to what tells clusters apart, and one
# scale for all columns would blur them. On fewer, that one scale finds the better clusters.
cdef idx BY_COLUMN = 100


cdef inline double free_rows(double n_rows) noexcept nogil:
    """Those that a cluster adds to the pool. Its mean uses up one."""
    return n_rows - 1 if n_rows > FEWEST_OWN else 0.0


cdef inline double lendable(double n_rows, double n_pooled) noexcept nogil:
    """The rows that the other clusters could lend."""
    return n_pooled - free_rows(n_rows) if free_rows(n_rows) > 0 else 0.0


cdef void log_variances(
    idx n, const double *limits, double n_rows, const double *sums, const double *scatters,
    double *out,
) noexcept nogil:
    cdef idx i
    floors_at(n, limits, n_rows, out)
    for i in range(n):
        out[i] = log(max((scatters[i * n + i] - sums[i] * sums[i] / n_rows) / n_rows, out[i]))


cdef void relative_scales(
    idx n, const double *spreads, const double *usual, double noise, double *logs
) noexcept nogil:
    """Turn one cluster's log variances into its deviations over the usual ones.

    The ratios get their geometric mean, which keeps the ties between columns. On many nodes they
    keep as much of their spread as the `noise` in one does not explain (James and Stein).
    """
    cdef idx n_varying = 0, i
    cdef double mean = 0, squares = 0, kept = 0
    for i in range(n):
        if spreads[i] > 0:
            logs[i] -= usual[i]
            mean += logs[i]
            squares += logs[i] * logs[i]
            n_varying += 1
    mean /= max(n_varying, <idx>1)
    squares -= n_varying * mean * mean
    if n >= BY_COLUMN and squares > n_varying * noise > 0:
        kept = 1 - n_varying * noise / squares
    for i in range(n):
        logs[i] = exp((mean + kept * (logs[i] - mean)) / 2) if spreads[i] > 0 else 1.0


cdef double pool_shapes(
    idx n, idx size, const double *limits, const double *counts, const double *sums,
    const double *scatters, double *scales, double *pooled, double *shapes, double *work,
) noexcept nogil:
    """Write for each cluster the others' covariance, at its own scales; return the rows pooled.

    `pooled` is the scatter of all, at the usual scales. Uses 2 n of work.
    """
    cdef idx k, i
    cdef double n_pooled = 0, own, others
    cdef double *usual = take(&work, n)
    cdef double *scale
    cdef double *shape
    cdef const double *first
    clear(n, usual)
    clear(n * n, pooled)
    clear(size * n * n, shapes)
    for k in range(size):
        n_pooled += free_rows(counts[k])
    for k in range(size):
        own, scale = free_rows(counts[k]), scales + k * n
        if own > 0:
            log_variances(n, limits, counts[k], sums + k * n, scatters + k * n * n, scale)
            add_scaled(n, own / n_pooled, scale, usual)
    for k in range(size):
        own, scale = free_rows(counts[k]), scales + k * n
        if own > 0:
            relative_scales(n, limits + n, usual, 2 / own - 2 / n_pooled, scale)
            first, shape = sums + k * n, shapes + k * n * n
            copy(n * n, scatters + k * n * n, shape)
            for i in range(n):
                work[i] = sqrt(own / counts[k]) / scale[i]
                add_scaled(n, -first[i] / counts[k], first, shape + i * n)
            scale_both_sides(n, work, shape)
            add_scaled(n * n, 1, shape, pooled)
    for k in range(size):
        others, shape = lendable(counts[k], n_pooled), shapes + k * n * n
        if others > 0:
            for i in range(n * n):
                shape[i] = (pooled[i] - shape[i]) / others
            scale_both_sides(n, scales + k * n, shape)
    return n_pooled


cdef void add_rows(
    idx n, double n_rows, const double *covariance, double *count, double *sums, double *scatters
) noexcept nogil:
    """Add to one cluster's totals so many rows of this covariance about its mean."""
    cdef double gain = n_rows / count[0]
    cdef idx i
    add_scaled(n * n, n_rows, covariance, scatters)
    for i in range(n):
        add_scaled(n, gain * sums[i] / count[0], sums, scatters + i * n)
    for i in range(n):
        sums[i] += gain * sums[i]
    count[0] += n_rows


cdef double log_evidence(
    idx n, idx n_tied, const double *shares, double own, double others, double borrowed
) noexcept nogil:
    """Of the own rows, under an inverse Wishart prior about the others' covariance.

    The eigenvalues of tridiagonal `shares` are the others' share of the pooled scatter, along each
    of their common axes. In `n_tied` directions no row varies, so those hold no evidence; the
    others' ridge makes those shares one.
    """
    cdef double freedom = n - n_tied + 1 + borrowed, gain = borrowed / others
    cdef double result = (
        freedom * log_determinant(n, shares, gain, gain * LEAST_SHARE) + n_tied * own * log(gain)
        - (freedom + own) * log_determinant(n, shares, gain - 1, 1 + LEAST_SHARE)
    ) / 2
    cdef idx a
    for a in range(n - n_tied):
        result += lgamma((freedom + own - a) / 2) - lgamma((freedom - a) / 2)
    return result


cdef inline idx borrowed_rows_work(idx n) noexcept nogil:
    return n * n + 2 * n + tridiagonalise_work(n)


cdef int borrowed_rows(
    idx n, idx n_tied, double own, double others, const double *factor, double *scatter,
    double *borrowed, double *work,
) noexcept nogil:
    """Find the rows of most evidence, from the others' scatter, which is lost.

    `factor` is that of the pooled scatter's inverse.
    """
    cdef double *shares = take(&work, 2 * n)
    cdef double *whitened = take(&work, n * n)
    cdef double best = -INFINITY, trial = others, reached
    apply_factor(n, factor, n, scatter, n)
    symmetric_product(n, scatter, factor, whitened)
    cdef int status = tridiagonalise(n, whitened, shares, work)
    while status == OK and trial >= FEWEST_BORROWED * n:
        reached = log_evidence(n, n_tied, shares, own, others, trial)
        if not reached >= best:
            return OK
        best, borrowed[0], trial = reached, trial, trial / sqrt(2.0)
    borrowed[0] = 0
    return status


cdef void blend_covariances(
    idx n, idx size, const double *counts, const double *covariances, const double *floors,
    double shared, double *scatters, double *work,
) noexcept nogil:
    """Mix into each covariance n rows of the pooled one at its own size, and add `shared` of that.

    Write the results times their counts. Uses n^2 + n of work.
    """
    cdef double *pooled = take(&work, n * n)
    cdef double *usual = take(&work, n)
    cdef const double *own
    cdef double n_rows = total(size, counts), log_size, kept
    cdef idx k, i
    clear(n * n + n, pooled)
    for k in range(size):
        own = covariances + k * n * n
        add_scaled(n * n, counts[k] / n_rows, own, pooled)
        for i in range(n):
            usual[i] += counts[k] / n_rows * max(own[i * n + i], floors[i])
    clear(size * n * n, scatters)
    for k in range(size):
        own, kept, log_size = covariances + k * n * n, counts[k] / (counts[k] + n), 0
        for i in range(n):
            log_size += log(max(own[i * n + i], floors[i]) / usual[i]) / n
        add_scaled(n * n, counts[k] * kept, own, scatters)
        add_scaled(n * n, counts[k] * ((1 - kept) * exp(log_size) + shared), pooled, scatters)
        scatters += n * n

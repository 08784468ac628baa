# Greedy k-means++, and Lloyd's iterations.

cdef enum:
    LLOYD_BLOCK = 64
    LLOYD_STEPS = 20

# Counts often lie exactly midway between two centres. Rounding, and so the columns' units, must
# not decide such ties, so each centre is this much further away than the one before.
cdef double HANDICAP = 1e-6


cdef inline idx lloyd_step_work(idx n, idx n_clusters) noexcept nogil:
    return n_clusters * (n + LLOYD_BLOCK + 2)


cdef idx lloyd_step(
    idx n, const Rows *rows, idx n_clusters, double *centres, idx *labels, double *work
) noexcept nogil:
    """Label the rows by their nearest centres, then move those; return how many labels changed.

    A centre with no rows stays where it is.
    """
    cdef double *sums = take(&work, n_clusters * n)
    cdef double *sizes = take(&work, n_clusters)
    cdef double *offsets = take(&work, n_clusters)
    cdef double *products
    cdef idx n_changed = 0, best, i, k
    clear(n_clusters * (n + 1), sums)
    for k in range(n_clusters):
        offsets[k] = (dot(n, centres + k * n, centres + k * n) + HANDICAP * k) / 2
    for i in range(rows.size):
        if i % LLOYD_BLOCK == 0:
            inner_products(
                min(<idx>LLOYD_BLOCK, rows.size - i), n_clusters, n, rows.values + i * n, centres,
                work,
            )
        products = work + i % LLOYD_BLOCK * n_clusters
        best = 0
        for k in range(n_clusters):
            products[k] -= offsets[k]
            best = k if products[k] > products[best] else best
        n_changed += labels[i] != best
        labels[i] = best
        sizes[best] += rows.weights[i]
        add_scaled(n, rows.weights[i], rows.values + i * n, sums + best * n)
    for k in range(n_clusters):
        if sizes[k] > 0:
            clear(n, centres + k * n)
            add_scaled(n, 1 / sizes[k], sums + k * n, centres + k * n)
    return n_changed


cdef idx draw_row(idx n_rows, const double *odds, double draw) noexcept nogil:
    """Return the row in which the share `draw` of all the odds is reached."""
    cdef double left = draw * total(n_rows, odds)
    cdef idx i
    for i in range(n_rows - 1):
        left -= odds[i]
        if left < 0:
            return i
    return n_rows - 1


cdef void seed_centres(
    idx n, const Rows *rows, idx n_clusters, idx n_trials, const double *draws, double *centres,
    double *work,
) noexcept nogil:
    """Each centre is the best of `n_trials` rows, drawn by their squared distance from the rest."""
    cdef idx size = rows.size, best, trial, k, i
    cdef double *norms = take(&work, size)
    cdef double *nearest = take(&work, size)
    cdef double *odds = take(&work, size)
    cdef double *picks = take(&work, n_trials * n)
    cdef double *line
    cdef double own, cost, least
    for i in range(size):
        norms[i] = dot(n, rows.values + i * n, rows.values + i * n)
        nearest[i], odds[i] = INFINITY, rows.weights[i]
    for k in range(n_clusters):
        for trial in range(n_trials):
            i = draw_row(size, odds, draws[k * n_trials + (trial if k > 0 else 0)])
            copy(n, rows.values + i * n, picks + trial * n)
        inner_products(n_trials, size, n, picks, rows.values, work)
        best, least = 0, INFINITY
        for trial in range(n_trials):
            line, own = work + trial * size, dot(n, picks + trial * n, picks + trial * n)
            for i in range(size):
                line[i] = min(positive_part(own - 2 * line[i] + norms[i]), nearest[i])
            cost = dot(size, line, rows.weights)
            if cost < least * (1 - 1e-9):
                best, least = trial, cost
        copy(n, picks + best * n, centres + k * n)
        copy(size, work + best * size, nearest)
        for i in range(size):
            odds[i] = rows.weights[i] * nearest[i]


cdef inline idx kmeans_work(idx n_rows, idx n, idx n_clusters, idx n_trials) noexcept nogil:
    return n_clusters * n + max(
        lloyd_step_work(n, n_clusters), 3 * n_rows + n_trials * (n + n_rows)
    )


cdef void fit_kmeans(
    idx n, const Rows *rows, idx n_clusters, idx n_trials, const double *draws, idx *labels,
    double *work,
) noexcept nogil:
    cdef double *centres = take(&work, n_clusters * n)
    cdef idx i, _
    seed_centres(n, rows, n_clusters, n_trials, draws, centres, work)
    for i in range(rows.size):
        labels[i] = -1
    for _ in range(LLOYD_STEPS):
        if lloyd_step(n, rows, n_clusters, centres, labels, work) <= 0.002 * rows.size:
            break

# One of Lloyd's iterations for k-means.

cdef enum:
    LLOYD_BLOCK = 64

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

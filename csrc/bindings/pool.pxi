# The pooling kernels, over all the clusters' totals.

def blend(counts, covariances, floors, double shared):
    """Return the scatters of `blend_covariances`."""
    cdef idx size = len(counts), n = count_nodes(floors)
    scatters = empty((size, n, n))
    cdef Workspace work = workspace(n * n + n)
    blend_covariances(
        n, size, reading(counts, size), reading(covariances, size, n, n), reading(floors, n),
        shared, writing(scatters, size, n, n), work.data,
    )
    return scatters


cdef class Pool:
    """`shapes` has for each cluster the covariance of the `others` rows, at its own scales."""

    cdef idx n, size, n_tied
    cdef double n_pooled
    cdef object totals, scales, pooled, ridge, factor
    cdef readonly object shapes, others

    def __cinit__(self, limits, counts, sums, scatters):
        cdef idx size = len(counts), n = count_nodes(sums[0]), k
        self.n, self.size, self.totals = n, size, (counts, sums, scatters)
        self.scales, self.others = empty((size, n)), empty(size)
        self.pooled, self.shapes = empty((n, n)), empty((size, n, n))
        cdef const double *rows = reading(counts, size)
        cdef double *others = writing(self.others, size)
        cdef Workspace work = workspace(2 * n)
        self.n_pooled = pool_shapes(
            n, size, reading(limits, 2, n), rows, reading(sums, size, n),
            reading(scatters, size, n, n), writing(self.scales, size, n),
            writing(self.pooled, n, n), writing(self.shapes, size, n, n), work.data,
        )
        for k in range(size):
            others[k] = lendable(rows[k], self.n_pooled)

    def factorise(self, floors):
        """Make ready for `borrowed_rows`. The pooled scatter gets the ridge of a single cluster."""
        counts, sums = np.array([self.n_pooled]), np.zeros((1, self.n))
        cdef Cluster together = Cluster(counts, sums, self.pooled[None], floors, np.ones(1))
        together.find_ridges()
        gain = self.n_pooled * (1 + together.ridges[0])
        self.ridge = gain * together.covariances[0].diagonal() - self.pooled.diagonal()
        self.factor = together.free(1.0)[0][0] / sqrt(gain)
        self.n_tied = together.moments.n_tied
        if together.varying is not None:
            self.n_tied = min(self.n_tied + np.count_nonzero(~together.varying), self.n)

    def borrowed_rows(self, idx k):
        """Return the number of the others' rows under which cluster k's own are likeliest."""
        cdef idx n = self.n, i
        cdef double others = self.others[k], own = self.n_pooled - others, borrowed = 0
        if others == 0:
            return 0.0
        scatter = self.shapes[k] * (others / self.scales[k]) / self.scales[k][:, None]
        cdef double *lent = writing(scatter, n, n)
        cdef const double *factor = reading(self.factor, n, n)
        cdef const double *ridge = reading(self.ridge, n)
        cdef Workspace work = workspace(borrowed_rows_work(n))
        with nogil:
            for i in range(n):
                lent[i * n + i] += ridge[i]
            status = borrowed_rows(n, self.n_tied, own, others, factor, lent, &borrowed, work.data)
        checked(status)
        return borrowed

    def lend(self, borrowed):
        """Return the counts, sums and scatters with so many more rows each, and a first axis."""
        cdef idx n = self.n, size = self.size, k
        counts, sums, scatters = [array.copy() for array in self.totals]
        cdef const double *rows = reading(borrowed, size)
        cdef const double *shapes = reading(self.shapes, size, n, n)
        cdef double *count = writing(counts, size)
        cdef double *first = writing(sums, size, n)
        cdef double *second = writing(scatters, size, n, n)
        for k in range(size):
            if rows[k] > 0:
                add_rows(
                    n, rows[k], shapes + k * n * n, count + k, first + k * n, second + k * n * n
                )
        return counts[None], sums[None], scatters[None]

# The empirical Bayes step on the edges' scores.

def proportions(densities, counts, imagined, idx n_steps):
    """Fit the densities' shares in a histogram, once for each row of imagined counts."""
    cdef idx n_parts = len(densities), n_bins = len(counts), n_fits = len(imagined), i
    shares = imagined.copy()
    cdef const double *parts = reading(densities, n_parts, n_bins)
    cdef const double *seen = reading(counts, n_bins)
    cdef const double *prior = reading(imagined, n_fits, n_parts)
    cdef double *out = writing(shares, n_fits, n_parts)
    cdef Workspace work = workspace((n_bins + 1) * (n_parts + 1))
    with nogil:
        for i in range(n_fits):
            fit_proportions(
                n_parts, n_bins, parts, seen, prior + i * n_parts, n_steps, out + i * n_parts,
                work.data,
            )
    return shares


def weight_densities(scores, precisions, grid, double spread):
    """Return the (K, weights, pairs) densities of (K, pairs) scores, up to a constant."""
    cdef idx size = len(scores), n = scores.shape[1], n_weights = len(grid), k
    densities = empty((size, n_weights, n))
    cdef const double *z = reading(scores, size, n)
    cdef const double *r = reading(precisions, size, n)
    cdef const double *weights = reading(grid, n_weights)
    cdef double *out = writing(densities, size, n_weights, n)
    cdef Workspace work = workspace(n)
    with nogil:
        for k in range(size):
            score_densities(
                n_weights, weights, spread, n, z + k * n, r + k * n, out + k * n_weights * n,
                work.data,
            )
    return densities


cdef Sharing read_sharing(densities, own, common, ties) except *:
    cdef idx size = len(ties), n_weights = len(common), n = densities.shape[2]
    return Sharing(
        size, n_weights, n, writing(densities, size, n_weights, n), reading(own, size, n_weights),
        writing(common, n_weights), writing(ties, size),
    )


def fit_ties(densities, own, common, ties, counts, imagined, bint even, idx n_steps):
    """Fit `common` and `ties` in place, to pairs that each stand for so many."""
    cdef Sharing s = read_sharing(densities, own, common, ties)
    cdef const double *seen = reading(counts, s.n_pairs)
    cdef const double *prior = reading(imagined, s.n_weights)
    cdef Workspace work = workspace(sharing_work(&s))
    with nogil:
        fit_sharing(&s, seen, prior, even, n_steps, work.data)


def weight_posteriors(densities, own, common, ties):
    """Return the probability of each weight, in the place of its density."""
    cdef Sharing s = read_sharing(densities, own, common, ties)
    cdef Workspace work = workspace(sharing_work(&s))
    with nogil:
        infer_weights(&s, work.data)
    return densities

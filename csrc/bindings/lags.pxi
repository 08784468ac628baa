# The passes over rows and their lags. `past` has a context, the rows' ends in it, and whether a
# cell may be missing. A density is a tuple of means, factors, log determinants and any freedoms.

cdef Past make_past(past, const idx[::1] ends, idx n) except *:
    cdef idx n_context = len(past[0]), size = ends.shape[0], i
    for i in range(size):
        require(ends[i] < n_context)
    cdef Past found = Past(size, reading(past[0], n_context, n), NULL, past[2])
    if size > 0:
        found.ends = &ends[0]
    return found


cdef Mixture make_density(density, ones, idx n, Tails *tails) except *:
    means, factors, log_dets, freedoms = density
    cdef idx size = len(ones)
    tails[0] = Tails(NULL, 0, NULL, NULL)
    if freedoms is not None:
        tails.freedoms = reading(freedoms, size)
    return Mixture(
        n, size, reading(ones, size), reading(means, size, n), reading(factors, size, n, n),
        reading(log_dets, size),
    )


cdef Lags make_lags(coefficients, origins, innovations, ones) except *:
    cdef idx n = count_nodes(origins[0])
    cdef Lags lags
    lags.size = len(coefficients[0])
    lags.coefficients = reading(coefficients, len(ones), lags.size, n)
    lags.origins = reading(origins, len(ones), n)
    lags.innovations = make_density(innovations, ones, n, &lags.tails)
    return lags


def innovation_weight(double memory, double innovation_memory):
    return weight_of_innovations(memory, innovation_memory)


def weigh_lags(
    past, coefficients, levels, innovations, double memory, double innovation_memory, values,
    entries, distances,
):
    """Turn the levels' log densities into evidence in place, and write the other outputs."""
    ones = np.ones(len(coefficients))
    cdef Lags lags = make_lags(coefficients, levels[0], innovations, ones)
    cdef idx n = lags.innovations.n_nodes, size = len(ones)
    ends = indices(past[1])
    cdef Past rows = make_past(past, ends, n)
    cdef Tails tails
    cdef Mixture mixture = make_density(levels, ones, n, &tails)
    cdef double *evidence = writing(values, rows.size, size)
    cdef double *gains = writing(entries, rows.size, size)
    cdef double *squares = optional(distances, rows.size, size)
    cdef Workspace work = workspace(lags_work(n, size, lags.size, rows.incomplete))
    with nogil:
        lagged_evidence(
            &mixture, &tails, &lags, &rows, memory, innovation_memory, evidence, gains, squares,
            work.data,
        )


def tally_lags(
    past, coefficients, origins, innovations, shares, distances, products, *, counts, sums,
    scatters, unseen=None, records=None, floors=None,
):
    """Add the rows, in the shares given, to the regressions and the innovations' statistics."""
    ones = np.ones(len(coefficients))
    cdef Lags lags = make_lags(coefficients, origins, innovations, ones)
    cdef idx n = lags.innovations.n_nodes, size = len(ones)
    ends = indices(past[1])
    cdef Past context = make_past(past, ends, n)
    lags.tails.floors = optional(floors, size)
    require(records is None or (distances is not None and lags.tails.freedoms != NULL))
    cdef Rows rows = Rows(
        context.size, NULL, NULL, context.incomplete, reading(shares, context.size, size),
        optional(distances, context.size, size), NULL, NULL,
    )
    cdef Statistics statistics = Statistics(
        0, writing(counts, size), writing(sums, size, n), writing(scatters, size, n, n)
    )
    cdef Outputs outputs = Outputs(
        NULL, NULL, NULL, NULL, NULL, &statistics, optional(unseen, size, n, n),
        optional(records, size, record_size(n)), NULL,
    )
    cdef double *regressions = writing(products, size * n, lags.size + 2, lags.size + 2)
    cdef Workspace work = workspace(lags_work(n, size, lags.size, context.incomplete))
    with nogil:
        lagged_statistics(&lags, &context, &rows, &outputs, regressions, work.data)


def fit_lags(products, coefficients, floors):
    """Return new coefficients, and each innovation's change of mean and factor of deviation."""
    cdef idx size = len(coefficients), n_lags = count_nodes(coefficients[0]), n = len(floors), i
    coefficients, drifts, scales = coefficients.copy(), empty((size, n)), empty((size, n))
    cdef const double *sums = reading(products, size * n, n_lags + 2, n_lags + 2)
    cdef const double *least = reading(floors, n)
    cdef double *gains = writing(coefficients, size, n_lags, n)
    cdef double *drift = writing(drifts, size, n)
    cdef double *scale = writing(scales, size, n)
    cdef Workspace work = workspace(regress_work(n_lags))
    for i in range(size * n):
        regress(
            n_lags, sums + i * (n_lags + 2) * (n_lags + 2), least[i % n], n,
            gains + i // n * n_lags * n + i % n, drift + i, scale + i, work.data,
        )
    return coefficients, drifts, scales

# The chain's filter for one new row, which needs only the last probabilities and the row's lags.

cdef struct Density:
    Mixture clusters
    # NULL for Gaussians.
    const double *freedoms
    # K x N x N. They are read only for a row with missing cells.
    const double *precisions

cdef struct Filter:
    Chain chain
    Density levels
    double memory
    # Without lags, the rest is unused.
    idx n_lags
    const double *coefficients
    Density innovations
    double innovation_memory

# How a row fits one cluster.
cdef struct Fit:
    double log_density
    double distance
    double n_seen

cdef struct Step:
    # For each cluster: the row's level, and that of the cells which have all their lags.
    Fit *levels
    Fit *fresh
    # K x N, about the levels' means.
    double *innovations
    # The states' log probabilities, given this row.
    double *states
    Gaps gaps
    double *work


cdef inline idx step_work(idx n, idx size) noexcept nogil:
    return gaps_work(n) + n + size * (n + size + 9)


cdef Step make_step(idx n, idx size, double *work) noexcept nogil:
    cdef Step s
    s.levels, s.fresh = <Fit *>work, <Fit *>(work + 3 * size)
    work += 6 * size
    s.innovations = take(&work, size * n)
    s.states = take(&work, size)
    s.gaps = make_gaps(n, take(&work, gaps_work(n)))
    s.work = work
    return s


cdef double log_falloff(const Density *d, idx k, double distance, double n_seen) noexcept nogil:
    """The log density at a squared distance, less that of a Gaussian at its mean."""
    cdef double nu = INFINITY if d.freedoms == NULL else d.freedoms[k]
    if nu == INFINITY:
        return -distance / 2
    return student_constant(nu, n_seen) - (nu + n_seen) / 2 * log1p(distance / nu)


cdef void whiten_row(idx n, const double *factor, const double *x, double *out) noexcept nogil:
    """out = x F, four lines of the lower triangle at a time."""
    cdef idx i, j, block
    cdef const double *line
    cdef double a, b, c, d
    clear(n, out)
    for block in range(n // 4):
        j = 4 * block
        line, a, b, c, d = factor + j * n, x[j], x[j + 1], x[j + 2], x[j + 3]
        for i in range(j + 4):
            out[i] += (a * line[i] + b * line[n + i]) + (c * line[2 * n + i] + d * line[3 * n + i])
    for j in range(n - n % 4, n):
        add_scaled(j + 1, x[j], factor + j * n, out)


cdef Fit fit_row(const Density *d, idx k, const double *row, Gaps *g) noexcept nogil:
    """Leave the completed row's offsets in `g`, unless it has no cell."""
    cdef idx n = d.clusters.n_nodes, n_seen = 0, j
    for j in range(n):
        n_seen += not isnan(row[j])
    if n_seen == 0:
        return Fit(0, 0, 0)
    cdef const double *precision = d.precisions + k * n * n
    cdef double peak = condition(n, row, d.clusters.means + k * n, precision, True, g)
    peak -= (d.clusters.log_dets[k] + n * log(2 * M_PI)) / 2
    whiten_row(n, d.clusters.factors + k * n * n, g.row, g.spare)
    cdef double distance = dot(n, g.spare, g.spare)
    return Fit(peak + log_falloff(d, k, distance, n_seen), distance, n_seen)


cdef void innovate_row(const Filter *f, idx k, const double *row, double *out) noexcept nogil:
    """The row's lags lie before it."""
    cdef idx n = f.levels.clusters.n_nodes, lag, j
    cdef const double *mean = f.levels.clusters.means + k * n
    for j in range(n):
        out[j] = row[j] - mean[j]
    for lag in range(f.n_lags):
        row -= n
        for j in range(n):
            out[j] -= f.coefficients[(k * f.n_lags + lag) * n + j] * (row[j] - mean[j])


cdef int filter_row(
    const Filter *f, idx n_earlier, const double *row, const double *states, Step *s
) noexcept nogil:
    """Fill in `s` for a row that follows so many others, the last of which left these states."""
    cdef idx n = f.levels.clusters.n_nodes, size = f.chain.size, k, j
    cdef double *work = s.work
    cdef double *entries = take(&work, size)
    cdef double *ahead = take(&work, size)
    cdef double *lagged = take(&work, n)
    cdef double *own
    cdef double weight = weight_of_innovations(f.memory, f.innovation_memory), gain
    cdef bint has_past = 0 < f.n_lags <= n_earlier
    for k in range(size):
        s.levels[k] = s.fresh[k] = fit_row(&f.levels, k, row, &s.gaps)
        gain = 0
        if has_past:
            own = s.innovations + k * n
            innovate_row(f, k, row, own)
            if not all_finite(n, own):
                for j in range(n):
                    lagged[j] = own[j] if isnan(own[j]) else row[j]
                s.fresh[k] = fit_row(&f.levels, k, lagged, &s.gaps)
            gain = s.fresh[k].log_density - fit_row(&f.innovations, k, own, &s.gaps).log_density
        s.states[k], entries[k] = s.levels[k].log_density / f.memory, 0
        if f.n_lags > 0:
            s.states[k] = weigh_evidence(
                s.levels[k].log_density, s.fresh[k].log_density, gain, f.memory, weight, entries + k
            )
    take_logarithms(size * size, f.chain.moves, work)
    gain = filter_step(&f.chain, work, states if n_earlier > 0 else NULL, entries, s.states, ahead)
    return OK if isfinite(gain) else NOT_FINITE

# One cluster's covariances, one per diffusion time, and the ridge that the evidence calls for.

cdef struct Moments:
    idx n
    idx n_times
    # Per time: its share of the cluster's rows, and its ratio to the reference time.
    const double *shares
    const double *ratios
    # n_times x n x n, with floored variances.
    double *covariances
    # Per node, pooled over times, before and after flooring.
    double *raw_variances
    double *variances
    # The variances that shrinkage leads to, or NULL for `variances`.
    const double *target
    # Per time, as a multiple of the raw variances.
    double *ridges
    # The least of them, and the multiple of all ridges that is in force.
    double least_ridge
    double strength
    # The directions in which the last time's rows do not vary, though there are enough of them.
    idx n_tied


cdef void centre_moments(
    Moments *m, const double *counts, const double *sums, const double *scatters,
    const double *shift, const double *floors,
) noexcept nogil:
    """Covariances about the point `shift` from the origin of the sums and scatters."""
    cdef idx n = m.n, t, i, j
    cdef double *covariance
    cdef const double *first
    cdef double gain, own_shift, own_mean
    clear(n, m.raw_variances)
    for t in range(m.n_times):
        covariance = m.covariances + t * n * n
        first = sums + t * n
        if not m.shares[t] > 0:
            clear(n * n, covariance)
            continue
        gain = 1 / counts[t]
        for i in range(n):
            own_shift = shift[i]
            own_mean = gain * first[i]
            for j in range(i + 1):
                covariance[i * n + j] = (
                    gain * (scatters[(t * n + i) * n + j] - own_shift * first[j])
                    + (own_shift - own_mean) * shift[j]
                )
            covariance[i * n + i] = positive_part(covariance[i * n + i])
            m.raw_variances[i] += m.shares[t] * covariance[i * n + i]
        mirror_lower(n, covariance)
    for i in range(n):
        m.variances[i] = max(m.raw_variances[i], floors[i])
        for t in range(m.n_times):
            m.covariances[(t * n + i) * n + i] += m.variances[i] - m.raw_variances[i]


cdef double evidence_ridge(idx rank, const double *tridiagonal, double n_rows) noexcept nogil:
    """The ridge r with mean(r / (value + r)) = rank / (rank + n_rows) over the eigenvalues.

    At full rank this maximises the marginal likelihood of a covariance with the weakest inverse
    Wishart prior about r I. It follows the smallest eigenvalues, however small they are.
    """
    cdef double target = rank * <double>rank / (rank + n_rows), r = 0, first, second, step
    cdef idx _
    # The left side is concave in r, so Newton's method climbs from zero without overshoot.
    for _ in range(200):
        first, second = inverse_traces(rank, tridiagonal, r)
        step = (target - r * first) / (first - r * second)
        r += step
        if step <= 1e-8 * r:
            break
    return r


cdef void note_least_ridge(Moments *m) noexcept nogil:
    cdef idx t
    m.least_ridge = INFINITY
    for t in range(m.n_times):
        if m.shares[t] > 0:
            m.least_ridge = min(m.least_ridge, m.ridges[t])


cdef inline idx find_ridges_work(idx n) noexcept nogil:
    return n * n + 2 * n + tridiagonalise_work(n)


cdef int find_ridges(Moments *m, const double *counts, double *work) noexcept nogil:
    """Set the ridges from the standardised spectra; return SINGULAR if one has a zero."""
    cdef idx n = m.n, t, i, n_null
    cdef double *values = take(&work, 2 * n)
    cdef double *standard = take(&work, n * n)
    cdef double level
    cdef int status, result = OK
    for t in range(m.n_times):
        m.ridges[t] = 0
        if not m.shares[t] > 0:
            continue
        for i in range(n):
            values[i] = 1 / sqrt(m.variances[i])
        copy(n * n, m.covariances + t * n * n, standard)
        scale_both_sides(n, values, standard)
        status = tridiagonalise(n, standard, values, work)
        if status != OK:
            return status
        # The trace bounds the largest eigenvalue. Only a singular matrix needs them all.
        level = 4 * rounding_level(n) * total(n, values)
        if counts[t] >= n + 0.5 and log_determinant(n, values, 1, -level) > -INFINITY:
            m.n_tied, m.ridges[t] = 0, evidence_ridge(n, values, counts[t])
            continue
        status = diagonalise(n, values)
        if status != OK:
            return status
        # A negative eigenvalue shows how large the rounding errors really are.
        level = max(4 * rounding_level(n) * values[n - 1], -4 * values[0])
        n_null = 0
        while n_null < n and values[n_null] <= level:
            n_null += 1
        m.n_tied = max(n_null - <idx>max(n - counts[t] + 0.5, 0.0), <idx>0)
        if n_null == n:
            m.ridges[t] = 1
        else:
            # Rows that barely belong to the cluster add eigenvalues but no evidence.
            n_null = max(n_null, n - <idx>min(max(counts[t] - 0.5, 1.0), <double>n))
            # The rest, and the zeros that follow them, are a diagonal matrix too.
            m.ridges[t] = evidence_ridge(n - n_null, values + n_null, max(counts[t], 1.0))
        if n_null > 0:
            m.ridges[t] = max(m.ridges[t], 4 * level)
            result = SINGULAR
    note_least_ridge(m)
    return result


cdef void load_covariance(const Moments *m, idx t, double ridge, double *out) noexcept nogil:
    """Shrink towards the target: add the ridge, then scale back."""
    cdef idx n = m.n, i
    cdef double kept = 1 / (1 + m.strength * ridge)
    cdef const double *covariance = m.covariances + t * n * n
    for i in range(n * n):
        out[i] = kept * covariance[i]
    for i in range(n):
        out[i * n + i] += (1 - kept) * (m.variances[i] if m.target == NULL else m.target[i])


cdef inline void load_shrunk(const Moments *m, idx t, double *out) noexcept nogil:
    """The covariance that the likelihood sees.

    All times share one graph, so the best evidence among them sets the ridge of all.
    """
    load_covariance(m, t, m.least_ridge, out)

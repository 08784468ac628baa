# The heat component's M-step. H is the Laplacian of `graph`, u = 1 / s, and at time t the
# precision is diag(u) exp(ratios[t] H) diag(u).

cdef int spectral_precisions(
    const Moments *m, const double *vectors, const double *values, double *precisions, double *work
) noexcept nogil:
    """exp(ratios[t] H) for each time, from H's spectrum. Uses n^2 + n of work."""
    cdef idx n = m.n, t
    for t in range(m.n_times):
        if exponentiate(n, values, m.ratios[t], work) != OK:
            return NOT_FINITE
        compose(n, vectors, work, precisions + t * n * n, work + n)
    return OK


cdef bint sparse_precisions(
    const Moments *m, const double *graph, Polynomial *polynomial, double *storage,
    double *precisions, double *work,
) noexcept nogil:
    """The same from H's polynomial, if it has one that suits. `precisions` may be `graph`."""
    cdef idx n = m.n, t
    if not make_polynomial(n, graph, largest_magnitude(m.n_times, m.ratios), polynomial, storage):
        return False
    for t in range(m.n_times):
        polynomial_exponential(polynomial, m.ratios[t], precisions + t * n * n, work)
    return True


cdef inline idx fit_scales_work(idx n) noexcept nogil:
    return n * n + balance_work(n)


cdef double fit_scales(
    const Moments *m, Scaling scaling, const double *precisions, double trace, double *u,
    double *work,
) noexcept nogil:
    """The exact likelihood step for u, given exp(ratios[t] H) and H's trace.

    Return the loss, -2 times the mean log-likelihood less n log(2 pi), or infinity on failure.
    """
    cdef idx n = m.n, t, i
    cdef double *joint = take(&work, n * n)
    cdef double loss = 0, share
    clear(n * n, joint)
    for t in range(m.n_times):
        share = m.shares[t]
        if share > 0:
            load_shrunk(m, t, work)
            for i in range(n * n):
                joint[i] += share * precisions[t * n * n + i] * work[i]
            loss -= share * m.ratios[t] * trace
    if scaling == SCALE_NODE:
        if balance(n, joint, u, work) < 0:
            return INFINITY
    elif scaling == SCALE_CLUSTER:
        if balance_uniformly(n, joint, u) < 0:
            return INFINITY
    loss += quadratic_form(n, joint, u) - 2 * total_log(n, u)
    return loss if isfinite(loss) else INFINITY


cdef inline idx heat_gaussians_work(idx n) noexcept nogil:
    return n * n + 2 * n + max(
        eigh_work(n), fit_scales_work(n), polynomial_work(n),
        roots_work(n) + series_work(n),
    )


cdef int heat_gaussians(
    const Moments *m, Scaling scaling, const double *graph, double *u, double *factors,
    double *log_dets, double *loss, double *work,
) noexcept nogil:
    """Fit the scales to the graph, then write each time's factor and log determinant."""
    cdef idx n = m.n, t
    cdef double *vectors = take(&work, n * n)
    cdef double *values = take(&work, n)
    cdef double *gains = take(&work, n)
    cdef double *factor
    cdef double trace = total_magnitude(n * n, graph)
    # The routes that need no spectrum succeed only if this is so.
    cdef bint well_conditioned = True
    cdef Polynomial polynomial
    cdef Roots roots = Roots(0, work)
    cdef int status
    if not sparse_precisions(m, graph, &polynomial, vectors, factors, work):
        for t in range(m.n_times):
            well_conditioned = well_conditioned and series_exponential(
                n, graph, m.ratios[t], factors + t * n * n, &roots, work + roots_work(n)
            )
    if not well_conditioned:
        status = (
            laplacian_spectrum(n, graph, vectors, values, work)
            or spectral_precisions(m, vectors, values, factors, work)
        )
        if status != OK:
            return status
    loss[0] = fit_scales(m, scaling, factors, trace, u, work)
    for t in range(m.n_times):
        factor = factors + t * n * n
        log_dets[t] = -2 * total_log(n, u) - m.ratios[t] * trace
        if well_conditioned or m.ratios[t] * values[n - 1] < log(WELL_CONDITIONED):
            status = cholesky(n, factor)
        else:
            exponentiate(n, values, m.ratios[t], gains)
            status = spectral_factor(n, vectors, gains, factor, work)
        if status != OK:
            return status
        finish_factor(n, u, factor)
    return OK


cdef inline idx gaussian_loss_work(idx n) noexcept nogil:
    return n * n


cdef double gaussian_loss(
    const Moments *m, const double *factors, const double *log_dets, double *work
) noexcept nogil:
    """The loss of `fit_scales`, for any Gaussians centred where the moments are."""
    cdef idx n = m.n, t, i, j
    cdef const double *factor
    cdef double loss = 0, trace
    for t in range(m.n_times):
        if m.shares[t] > 0:
            factor = factors + t * n * n
            load_shrunk(m, t, work)
            apply_factor(n, factor, n, work, n)
            trace = 0
            for i in range(n):
                for j in range(i + 1):
                    trace += factor[i * n + j] * work[j * n + i]
            loss += m.shares[t] * (trace + log_dets[t])
    return loss if isfinite(loss) else INFINITY

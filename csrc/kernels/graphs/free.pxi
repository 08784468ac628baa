# Gaussians of any covariance, and the least variances that a cluster may have.

cdef void floors_at(idx n, const double *limits, double n_rows, double *floors) noexcept nogil:
    """`limits` has a line of least variances, and one of spreads for a cluster of a row or two."""
    cdef double share = exp(-n_rows * n_rows) if n_rows <= 8 else 0.0
    cdef idx i
    for i in range(n):
        floors[i] = max(limits[i], share * limits[n + i])


cdef int factor_reversed(idx n, double *a, double *factor, double *log_det) noexcept nogil:
    """The precision's factor for a covariance `a` whose nodes are in reverse. `a` is lost.

    In that order, the inverse of Cholesky's factor is the triangle wanted.
    """
    cdef idx last = n * n - 1, i, j
    if cholesky(n, a) != OK:
        return INDEFINITE
    invert_triangle(n, a)
    log_det[0] = 0
    for i in range(n):
        log_det[0] -= 2 * log(a[i * n + i])
        for j in range(i + 1):
            factor[i * n + j] = a[last - j * n - i]
        clear(n - i - 1, factor + i * n + i + 1)
    return OK


cdef int covariance_factor(
    idx n, const double *covariance, double *factor, double *log_det, double *work
) noexcept nogil:
    """The precision's factor. Uses n^2 of work."""
    cdef idx i
    for i in range(n * n):
        work[i] = covariance[n * n - 1 - i]
    return factor_reversed(n, work, factor, log_det)


cdef int free_gaussian(
    const Moments *m, double gain, double *factor, double *log_det, double *work
) noexcept nogil:
    """The precision's factor for `gain` times the shrunk covariance. Uses n^2 of work."""
    cdef idx n = m.n, last = n * n - 1, i
    cdef double lift = 0
    while True:
        load_shrunk(m, 0, factor)
        for i in range(n * n):
            work[i] = gain * factor[last - i]
        for i in range(n):
            work[i * n + i] *= 1 + lift
        if factor_reversed(n, work, factor, log_det) == OK:
            return OK
        if lift > 1:
            return INDEFINITE
        lift = max(10 * lift, rounding_level(n))


cdef inline idx posterior_gaussian_work(idx n) noexcept nogil:
    return n * n + 2 * n + find_ridges_work(n)


cdef int posterior_gaussian(
    idx n, double n_rows, const double *sums, const double *scatters, const double *shift,
    const double *floors, double *prior, double *factor, double *log_det, double *work,
) noexcept nogil:
    """The Gaussian under an inverse Wishart prior worth `prior` rows of independent columns.

    If that is zero, it is first set to the number with the most evidence.
    """
    cdef double one = 1, ridge = prior[0] / n_rows
    cdef double *covariance = take(&work, n * n)
    cdef double *lines = take(&work, 2 * n)
    cdef Moments m = Moments(
        n, 1, &one, &one, covariance, lines, lines + n, NULL, &ridge, ridge, 1, 0
    )
    cdef int status = OK
    centre_moments(&m, &n_rows, sums, scatters, shift, floors)
    if ridge == 0:
        status = find_ridges(&m, &n_rows, work)
        prior[0] = ridge * n_rows
    return status if status < 0 else free_gaussian(&m, 1 + ridge, factor, log_det, work)

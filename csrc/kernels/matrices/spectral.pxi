# Functions of symmetric matrices through their eigendecomposition.
#
# Here and below, weights may be negative: the Laplacian of W is diag(|W| 1) - W.

cdef inline idx spectral_work(idx n) noexcept nogil:
    """Enough for every function in this file."""
    return n * n + 2 * n + eigh_work(n)


cdef void compose(
    idx n, const double *vectors, const double *values, double *out, double *work
) noexcept nogil:
    """out = vectors' diag(values) vectors, for values >= 0. Uses n^2 of work."""
    cdef idx a, i
    cdef double gain
    for a in range(n):
        gain = sqrt(values[a])
        for i in range(n):
            work[a * n + i] = gain * vectors[a * n + i]
    gram(n, n, work, n, 0, out)
    mirror_lower(n, out)


cdef void finish_factor(idx n, const double *u, double *factor) noexcept nogil:
    """Zero the upper triangle, and multiply row i by u[i] unless u is NULL."""
    cdef idx i, j
    for i in range(n):
        clear(n - i - 1, factor + i * n + i + 1)
        if u != NULL:
            for j in range(i + 1):
                factor[i * n + j] *= u[i]


cdef int spectral_factor(
    idx n, const double *vectors, const double *values, double *factor, double *work
) noexcept nogil:
    """Lower triangular F with F F' = vectors' diag(values) vectors, for ascending values >= 0.

    It is accurate where the values span more digits than a Cholesky factorisation survives.
    """
    cdef idx a, i
    cdef double gain
    cdef int status
    # Householder reflections keep the small values' accuracy if the large ones come first.
    for a in range(n):
        gain = sqrt(values[a])
        for i in range(n):
            factor[i * n + n - 1 - a] = gain * vectors[a * n + i]
    status = triangularise(n, factor, work)
    for a in range(n):
        if factor[a * n + a] < 0:
            for i in range(a, n):
                factor[i * n + a] = -factor[i * n + a]
    finish_factor(n, NULL, factor)
    return status


cdef inline double rounding_level(idx n) noexcept nogil:
    """An eigenvalue below this share of the largest cannot be told from zero."""
    return 2 * DBL_EPSILON * sqrt(<double>n)


cdef int log_matrix(idx n, double *a, double *smallest, double *work) noexcept nogil:
    """a = log(a), with eigenvalues raised to the rounding level.

    `smallest` receives the least eigenvalue, before that, as a share of the largest.
    """
    cdef double *values = take(&work, n)
    cdef double *vectors = take(&work, n * n)
    cdef double floor, shift
    cdef idx i
    copy(n * n, a, vectors)
    cdef int status = eigh(n, vectors, values, work)
    if status != OK:
        return status
    if not values[n - 1] > 0:
        return INDEFINITE
    smallest[0] = values[0] / values[n - 1]
    floor = max(smallest[0], rounding_level(n))
    shift = log(floor) + log(values[n - 1])
    # Logarithms relative to the least are not negative, as `compose` needs.
    for i in range(n):
        values[i] = log(max(values[i] / values[n - 1], floor) / floor)
    compose(n, vectors, values, a, work)
    for i in range(n):
        a[i * n + i] += shift
    return OK


cdef int laplacian_spectrum(
    idx n, const double *adjacency, double *vectors, double *values, double *work
) noexcept nogil:
    cdef idx i
    for i in range(n * n):
        vectors[i] = -adjacency[i]
    for i in range(n):
        vectors[i * n + i] += total_magnitude(n, adjacency + i * n)
    cdef int status = eigh(n, vectors, values, work)
    for i in range(n):
        values[i] = positive_part(values[i])
    return status


cdef int exponentiate(idx n, const double *values, double time, double *out) noexcept nogil:
    cdef idx a
    for a in range(n):
        out[a] = exp(time * values[a])
    return OK if all_finite(n, out) else NOT_FINITE


cdef int heat_kernel(
    idx n, const double *adjacency, double time, double *kernel, double *work
) noexcept nogil:
    """kernel = exp(-time L)."""
    cdef double *values = take(&work, n)
    cdef double *vectors = take(&work, n * n)
    cdef int status = laplacian_spectrum(n, adjacency, vectors, values, work)
    if status == OK:
        status = exponentiate(n, values, -time, values)
    if status == OK:
        compose(n, vectors, values, kernel, work)
    return status


cdef int heat_factor(
    idx n, const double *adjacency, const double *scales, double tau, double *factor,
    double *log_det, double *work,
) noexcept nogil:
    """The precision's factor and the log determinant of diag(s) exp(-2 tau L) diag(s)."""
    cdef double *values = take(&work, n)
    cdef double *vectors = take(&work, n * n)
    cdef idx i
    cdef int status = laplacian_spectrum(n, adjacency, vectors, values, work)
    log_det[0] = -2 * tau * total(n, values)
    if status == OK:
        status = exponentiate(n, values, 2 * tau, values)
    if status == OK:
        status = spectral_factor(n, vectors, values, factor, work)
    if status == OK and scales != NULL:
        log_det[0] += 2 * total_log(n, scales)
        for i in range(n):
            values[i] = 1 / scales[i]
        finish_factor(n, values, factor)
    return status

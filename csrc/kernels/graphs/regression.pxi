# The lags' M-step: least squares for one column of one cluster.

# The same as USUAL_LAGS in _hmm/lags.py.
cdef idx FEWEST_LAGS = 2


cdef inline idx regress_work(idx n_lags) noexcept nogil:
    return (n_lags + 1) * (2 * n_lags + 2)


cdef void drop_spare_lags(
    idx n_lags, double mass, double variance, const double *factor, const double *old, idx stride,
    double *changes,
) noexcept nogil:
    """Make the changes those to the regression on as many lags as BIC keeps.

    They leave this `variance`, and `factor` is the lower Cholesky factor of the lags' covariance.
    """
    cdef idx order = FEWEST_LAGS, a, b
    cdef double least = INFINITY, bic
    for a in range(n_lags):
        changes[a] += old[a * stride]
    for a in range(n_lags):
        changes[a] *= factor[a * n_lags + a]
        for b in range(a + 1, n_lags):
            changes[a] += factor[b * n_lags + a] * changes[b]
    for a in range(n_lags, FEWEST_LAGS - 1, -1):
        bic = mass * log(variance) + a * log(mass)
        if bic < least and 10 * a <= mass:
            order, least = a, bic
        variance += changes[a - 1] * changes[a - 1]
    clear(n_lags - order, changes + order)
    for a in range(order - 1, -1, -1):
        changes[a] /= factor[a * n_lags + a]
        add_scaled(a, -changes[a], factor + a * n_lags, changes)
    for a in range(n_lags):
        changes[a] -= old[a * stride]


cdef void regress(
    idx n_lags, const double *products, double floor, idx stride, double *coefficients,
    double *drift, double *scale, double *work,
) noexcept nogil:
    """Improve the coefficients, which are `stride` apart, by regressing their innovations again.

    `products` is as `add_products` leaves it. `drift` gets the change in the innovations' mean, and
    `scale` the factor on their deviation.
    """
    cdef idx size = n_lags + 1, a, b
    cdef double *centres = take(&work, size)
    cdef double *changes = take(&work, n_lags)
    cdef double *system = take(&work, n_lags * n_lags)
    # Of the lags, and then the innovation.
    cdef double *covariance = take(&work, size * size)
    cdef double *cross = covariance + n_lags * size
    cdef double mass = max(products[0], 1e-100), explained = 0, ridge, left
    for a in range(size):
        centres[a] = products[a + 1] / mass
    for a in range(size):
        for b in range(size):
            covariance[a * size + b] = products[(a + 1) * (size + 1) + b + 1] / mass
            covariance[a * size + b] -= centres[a] * centres[b]
    # Lags that vary by less than their rounding explain nothing.
    ridge = floor + 1e-10 * (covariance[0] + centres[0] * centres[0])
    for a in range(n_lags):
        copy(n_lags, covariance + a * size, system + a * n_lags)
        system[a * n_lags + a] += ridge
        changes[a] = cross[a] - ridge * coefficients[a * stride]
    if solve_definite(n_lags, system, changes) != OK:
        clear(n_lags, changes)
    elif n_lags > FEWEST_LAGS:
        left = max(cross[n_lags] - dot(n_lags, changes, cross), floor)
        drop_spare_lags(n_lags, mass, left, system, coefficients, stride, changes)
    for a in range(n_lags):
        coefficients[a * stride] += changes[a]
        explained += changes[a] * (2 * cross[a] - dot(n_lags, covariance + a * size, changes))
    drift[0] = -dot(n_lags, changes, centres)
    scale[0] = sqrt(max(1 - explained / max(cross[n_lags], floor), 1e-12))

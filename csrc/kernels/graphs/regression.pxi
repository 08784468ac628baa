# The lags' M-step: least squares for one column of one cluster.

cdef inline idx regress_work(idx n_lags) noexcept nogil:
    return (n_lags + 1) * (2 * n_lags + 2)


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
    cdef double mass = max(products[0], 1e-100), explained = 0, ridge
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
    for a in range(n_lags):
        coefficients[a * stride] += changes[a]
        explained += changes[a] * (2 * cross[a] - dot(n_lags, covariance + a * size, changes))
    drift[0] = -dot(n_lags, changes, centres)
    scale[0] = sqrt(max(1 - explained / max(cross[n_lags], floor), 1e-12))

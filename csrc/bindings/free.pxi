# Floors, and the M-step of all the free clusters in one call.

def floors(limits, double n_rows):
    """Return a cluster's least variances; `VarianceFloors` describes the first argument."""
    cdef idx n = count_nodes(limits[0])
    least = empty(n)
    floors_at(n, reading(limits, 2, n), n_rows, writing(least, n))
    return least


def factor_covariance(covariance):
    """Return the precision's factor, and the covariance's log determinant."""
    cdef idx n = count_nodes(covariance)
    cdef double log_det = 0
    cdef Workspace work = workspace(n * n)
    factor = empty((n, n))
    checked(
        covariance_factor(n, reading(covariance, n, n), writing(factor, n, n), &log_det, work.data)
    )
    return factor, log_det


def fit_free(limits, origins, counts, sums, scatters, priors, means, factors, log_dets):
    """Write each cluster's posterior Gaussian. Priors, in rows, that are zero are found first."""
    cdef idx size = len(origins), n = count_nodes(origins[0]), k, i
    cdef const double *bounds = reading(limits, 2, n)
    cdef const double *origin = reading(origins, size, n)
    cdef const double *sizes = reading(counts, size)
    cdef const double *first = reading(sums, size, n)
    cdef const double *second = reading(scatters, size, n, n)
    cdef double *prior = writing(priors, size)
    cdef double *mean = writing(means, size, n)
    cdef double *factor = writing(factors, size, n, n)
    cdef double *log_det = writing(log_dets, size)
    cdef Workspace work = workspace(n + posterior_gaussian_work(n))
    cdef double n_rows
    cdef int status = OK
    with nogil:
        for k in range(size):
            n_rows = max(sizes[k], 1e-100)
            for i in range(n):
                mean[i] = first[k * n + i] / n_rows
            floors_at(n, bounds, n_rows, work.data)
            status = posterior_gaussian(
                n, n_rows, first + k * n, second + k * n * n, mean, work.data, prior + k,
                factor + k * n * n, log_det + k, work.data + n,
            )
            if status != OK:
                break
            add_scaled(n, 1, origin + k * n, mean)
            mean += n
    checked(status)

# The paper's convex step, from and to full matrices.

cdef struct Solver:
    # n x n, nonzero where an edge is allowed; or NULL.
    const unsigned char *mask
    double tol
    idx max_iter
    # Whether Newton steps on the dual supply FISTA's starting point.
    bint newton


cdef inline idx nearest_laplacian_work(idx n) noexcept nogil:
    return 2 * first_pair(n) + n + max(fista_work(n), dual_newton_work(n))


cdef int nearest_laplacian(
    idx n, const double *target, double penalty, const Solver *solver, double *adjacency,
    Report *report, double *work,
) noexcept nogil:
    """Minimise ||L(W) - target||_F^2 + penalty sum_ij W_ij, from the W in `adjacency`.

    The stop is a relative error in W of solver.tol, proved by the duality gap in `report`.
    """
    cdef double *a = take(&work, n)
    cdef double *b = take(&work, first_pair(n))
    cdef double *w = take(&work, first_pair(n))
    cdef double shift = min(penalty / 2, -FORBIDDEN)
    cdef double size = sqrt(dot(n * n, target, target))
    cdef idx i, j, row
    if not size < -FORBIDDEN * 1e-10:
        return NOT_FINITE
    for i in range(n):
        row = first_pair(i)
        a[i] = target[i * n + i]
        for j in range(i):
            b[row + j] = -target[i * n + j] - shift
            w[row + j] = positive_part(adjacency[i * n + j])
        if solver.mask != NULL:
            for j in range(i):
                if not solver.mask[i * n + j]:
                    b[row + j] = FORBIDDEN
                    w[row + j] = 0

    cdef Nearest problem = Nearest(n, a, b, solver.tol, 4 * DBL_EPSILON * n * size)
    report.n_iter = 0
    if solver.newton and solver.max_iter > 0:
        dual_newton(&problem, solver.max_iter, w, report, work)
    cdef int status = fista(&problem, solver.max_iter, w, report, work)
    # Weights within rounding of zero are no edges.
    for i in range(first_pair(n)):
        w[i] = w[i] if w[i] > 8 * DBL_EPSILON * size else 0.0
    unpack_pairs(n, w, adjacency)
    return status


cdef inline idx graph_from_covariance_work(idx n) noexcept nogil:
    return n * n + max(spectral_work(n), nearest_laplacian_work(n))


cdef int graph_from_covariance(
    idx n, const double *covariance, double tau, double beta, double slack, const Solver *solver,
    double *adjacency, Report *report, double *work,
) noexcept nogil:
    """Minimise ||log(covariance) + 2 tau L(W)||_F^2 + beta sum_ij W_ij.

    Negative eigenvalues down to `slack` times the largest are taken for rounding.
    """
    cdef double *target = take(&work, n * n)
    cdef double smallest = 0
    cdef idx i
    copy(n * n, covariance, target)
    cdef int status = log_matrix(n, target, &smallest, work)
    if status != OK:
        return status
    if smallest < -slack:
        return INDEFINITE
    # Solving for 2 tau W keeps the problem's size independent of tau.
    for i in range(n * n):
        target[i] = -target[i]
        adjacency[i] *= 2 * tau
    status = nearest_laplacian(n, target, beta / (2 * tau), solver, adjacency, report, work)
    for i in range(n * n):
        adjacency[i] /= 2 * tau
    if not all_finite(n * n, adjacency):
        return NOT_FINITE
    return SINGULAR if status == OK and smallest < rounding_level(n) else status

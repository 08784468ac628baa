# The functions of graphheat.h for graphs and rows: each checks its arguments, then calls a kernel.

# What may be put down to rounding in a matrix that should be symmetric or semidefinite.
cdef double SLACK = 1e-10


cdef const char *status_message(int status) noexcept nogil:
    if status == OK:
        return "success"
    if status == NOT_CONVERGED:
        return "the iteration limit was reached before the tolerance"
    if status == SINGULAR:
        return "the covariance is singular; its zero eigenvalues were raised to the rounding level"
    if status == NULL_POINTER:
        return "a required pointer is null"
    if status == BAD_SIZE:
        return "a size is out of range"
    if status == BAD_VALUE:
        return "a parameter, weight or scale is out of range"
    if status == NOT_FINITE:
        return "an input is NaN or infinite, or so large that the result overflows"
    if status == SMALL_WORKSPACE:
        return "the workspace is smaller than workspace_size reports"
    if status == ASYMMETRIC:
        return "a matrix is not symmetric"
    if status == INDEFINITE:
        return "the covariance is not positive semidefinite, or is too singular"
    if status == LAPACK_FAILED:
        return "a LAPACK factorisation did not converge"
    return "unknown status"


cdef int api_workspace_size(ptrdiff_t n, ptrdiff_t n_components, size_t *n_work) noexcept nogil:
    if n_work == NULL:
        return NULL_POINTER
    if n < 1 or n > MAX_NODES or n_components < 1:
        return BAD_SIZE
    # In floating point, so that the test itself cannot overflow.
    cdef double squares = (n + 16.0) * (n + 16.0) + 1024 + n_components
    if (2.0 * n_components + 8) * squares > <double>(<size_t>-1) / 32:
        return BAD_SIZE
    n_work[0] = max(graph_from_covariance_work(n), sweep_work(n, n_components, True))
    n_work[0] = max(n_work[0], <size_t>chain_work(n_components))
    return OK


cdef int check_workspace(idx n, idx n_components, double *work, size_t n_work) noexcept nogil:
    cdef size_t needed = 0
    cdef int status = api_workspace_size(n, n_components, &needed)
    if status != OK:
        return status
    if work == NULL:
        return NULL_POINTER
    return OK if n_work >= needed else SMALL_WORKSPACE


cdef int check_non_negative(idx size, const double *x) noexcept nogil:
    cdef idx i
    if not all_finite(size, x):
        return NOT_FINITE
    for i in range(size):
        if x[i] < 0:
            return BAD_VALUE
    return OK


cdef int check_positive(idx size, const double *x) noexcept nogil:
    cdef idx i
    for i in range(size):
        if x[i] == 0:
            return BAD_VALUE
    return check_non_negative(size, x)


cdef int check_symmetric(idx n, const double *a) noexcept nogil:
    cdef idx i, j
    if a == NULL:
        return NULL_POINTER
    if not all_finite(n * n, a):
        return NOT_FINITE
    cdef double slack = SLACK * largest_magnitude(n * n, a)
    for i in range(n):
        for j in range(i):
            if fabs(a[i * n + j] - a[j * n + i]) > slack:
                return ASYMMETRIC
    return OK


cdef int check_graph(idx n, const double *adjacency) noexcept nogil:
    return check_symmetric(n, adjacency) or check_non_negative(n * n, adjacency)


cdef int check_solver(idx n, const Solver *solver) noexcept nogil:
    cdef idx i, j
    if solver.max_iter < 0:
        return BAD_SIZE
    if solver.mask != NULL:
        for i in range(n):
            for j in range(i):
                if (solver.mask[i * n + j] != 0) != (solver.mask[j * n + i] != 0):
                    return ASYMMETRIC
    return check_non_negative(1, &solver.tol)


cdef int api_nearest_laplacian(
    ptrdiff_t n, const double *target, double penalty, const unsigned char *mask, double tol,
    ptrdiff_t max_iter, double *adjacency, Report *report, double *work, size_t n_work,
) noexcept nogil:
    cdef Solver solver = Solver(mask, tol, max_iter, True)
    cdef Report unwanted
    return (
        check_workspace(n, 1, work, n_work) or check_symmetric(n, target)
        or check_graph(n, adjacency) or check_non_negative(1, &penalty) or check_solver(n, &solver)
        or nearest_laplacian(
            n, target, penalty, &solver, adjacency, &unwanted if report == NULL else report, work
        )
    )


cdef int api_graph_from_covariance(
    ptrdiff_t n, const double *covariance, double tau, double beta, const unsigned char *mask,
    double tol, ptrdiff_t max_iter, double *adjacency, Report *report, double *work, size_t n_work,
) noexcept nogil:
    cdef Solver solver = Solver(mask, tol, max_iter, True)
    cdef Report unwanted
    return (
        check_workspace(n, 1, work, n_work) or check_symmetric(n, covariance)
        or check_graph(n, adjacency) or check_positive(1, &tau) or check_non_negative(1, &beta)
        or check_solver(n, &solver)
        or graph_from_covariance(
            n, covariance, tau, beta, SLACK, &solver, adjacency,
            &unwanted if report == NULL else report, work,
        )
    )


cdef int api_heat_kernel(
    ptrdiff_t n, const double *adjacency, double time, double *kernel, double *work, size_t n_work
) noexcept nogil:
    if kernel == NULL:
        return NULL_POINTER
    return (
        check_workspace(n, 1, work, n_work) or check_graph(n, adjacency)
        or check_non_negative(1, &time) or heat_kernel(n, adjacency, time, kernel, work)
    )


cdef int api_signed_heat_factor(
    ptrdiff_t n, const double *adjacency, const double *scales, double tau, double *factor,
    double *log_det, double *work, size_t n_work,
) noexcept nogil:
    if factor == NULL or log_det == NULL:
        return NULL_POINTER
    return (
        check_workspace(n, 1, work, n_work) or check_symmetric(n, adjacency)
        or check_positive(1, &tau) or check_positive(0 if scales == NULL else n, scales)
        or heat_factor(n, adjacency, scales, tau, factor, log_det, work)
        or (OK if all_finite(n * n, factor) else NOT_FINITE)
    )


cdef int api_heat_factor(
    ptrdiff_t n, const double *adjacency, const double *scales, double tau, double *factor,
    double *log_det, double *work, size_t n_work,
) noexcept nogil:
    return (
        check_workspace(n, 1, work, n_work) or check_graph(n, adjacency)
        or api_signed_heat_factor(n, adjacency, scales, tau, factor, log_det, work, n_work)
    )


cdef int api_covariance_factor(
    ptrdiff_t n, const double *covariance, double *factor, double *log_det, double *work,
    size_t n_work,
) noexcept nogil:
    if factor == NULL or log_det == NULL:
        return NULL_POINTER
    return (
        check_workspace(n, 1, work, n_work) or check_symmetric(n, covariance)
        or covariance_factor(n, covariance, factor, log_det, work)
        or (OK if all_finite(n * n, factor) else NOT_FINITE)
    )


cdef int check_mixture(const Mixture *m) noexcept nogil:
    cdef idx n = m.n_nodes, n_components = m.n_components
    if m.weights == NULL or m.means == NULL or m.factors == NULL or m.log_dets == NULL:
        return NULL_POINTER
    if not (
        all_finite(n_components * n, m.means) and all_finite(n_components * n * n, m.factors)
        and all_finite(n_components, m.log_dets)
    ):
        return NOT_FINITE
    return (
        check_non_negative(n_components, m.weights)
        or (OK if total(n_components, m.weights) > 0 else BAD_VALUE)
    )


cdef int check_pass(
    const Mixture *mixture, const Rows *rows, double *work, size_t n_work
) noexcept nogil:
    if mixture == NULL or (rows.values == NULL and rows.size != 0):
        return NULL_POINTER
    if rows.size < 0 or <double>rows.size * mixture.n_nodes > <double>(<size_t>-1) / 16:
        return BAD_SIZE
    return (
        check_workspace(mixture.n_nodes, mixture.n_components, work, n_work)
        or check_mixture(mixture)
        or check_non_negative(0 if rows.weights == NULL else rows.size, rows.weights)
    )


cdef int api_sweep(
    const Mixture *mixture, ptrdiff_t n_rows, const double *values, const double *weights,
    double *responsibilities, Statistics *statistics, double *work, size_t n_work,
) noexcept nogil:
    cdef Rows rows = Rows(n_rows, values, weights, False, NULL, NULL, NULL, NULL)
    cdef Outputs outputs = Outputs(
        responsibilities, NULL, NULL, NULL, NULL, statistics, NULL, NULL, NULL
    )
    cdef Tails tails = Tails(NULL, 0, NULL, NULL)
    if statistics != NULL and (
        statistics.counts == NULL or statistics.sums == NULL or statistics.scatters == NULL
    ):
        return NULL_POINTER
    return (
        check_pass(mixture, &rows, work, n_work)
        or (OK if all_finite(n_rows * mixture.n_nodes, values) else NOT_FINITE)
        or sweep(mixture, &tails, &rows, &outputs, work)
    )


cdef int check_freedoms(idx n_components, const double *freedoms) noexcept nogil:
    cdef idx k
    for k in range(0 if freedoms == NULL else n_components):
        if not freedoms[k] > 0:
            return NOT_FINITE if isnan(freedoms[k]) else BAD_VALUE
    return OK


cdef int score_rows(
    const Mixture *mixture, const double *freedoms, ptrdiff_t n_rows, const double *values,
    const Outputs *outputs, double *work, size_t n_work,
) noexcept nogil:
    cdef Rows rows = Rows(n_rows, values, NULL, False, NULL, NULL, NULL, NULL)
    cdef Tails tails = Tails(freedoms, 0, NULL, NULL)
    cdef int status = check_pass(mixture, &rows, work, n_work)
    status = status or check_freedoms(mixture.n_components, freedoms)
    if status != OK:
        return status
    # An infinite cell is refused by the pass itself.
    rows.incomplete = not all_finite(n_rows * mixture.n_nodes, values)
    return sweep(mixture, &tails, &rows, outputs, work)


cdef int api_score(
    const Mixture *mixture, const double *freedoms, ptrdiff_t n_rows, const double *values,
    double *log_densities, double *responsibilities, double *work, size_t n_work,
) noexcept nogil:
    cdef Outputs outputs = Outputs(
        responsibilities, NULL, NULL, log_densities, NULL, NULL, NULL, NULL, NULL
    )
    return score_rows(mixture, freedoms, n_rows, values, &outputs, work, n_work)


cdef int api_log_joints(
    const Mixture *mixture, const double *freedoms, ptrdiff_t n_rows, const double *values,
    double *joints, double *work, size_t n_work,
) noexcept nogil:
    cdef Outputs outputs = Outputs(NULL, joints, NULL, NULL, NULL, NULL, NULL, NULL, NULL)
    if joints == NULL:
        return NULL_POINTER
    return score_rows(mixture, freedoms, n_rows, values, &outputs, work, n_work)

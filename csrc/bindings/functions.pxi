# The kernels as Python functions: they check shapes, allocate, and release the GIL.

SIMD = loops.name.decode()
VERSIONS = (ABI_VERSION, FEATURE_VERSION)
STATUS_NOT_CONVERGED = NOT_CONVERGED
STATUS_SINGULAR = SINGULAR
# A record of distances has this many entries before its weights of rows, by dimension.
RECORD_BINS = 2 * N_BINS


class KernelError(ValueError):
    """A kernel met numbers that it cannot work with."""


cdef int checked(int status) except -100:
    if status < 0:
        raise KernelError(status_message(status).decode())
    return status


def decompose(matrix):
    """Return a symmetric matrix's ascending eigenvalues, and its eigenvectors as rows."""
    cdef idx n = count_nodes(matrix)
    values, vectors = empty(n), matrix.copy()
    cdef double *values_out = writing(values, n)
    cdef double *vectors_out = writing(vectors, n, n)
    cdef Workspace work = workspace(eigh_work(n))
    with nogil:
        status = eigh(n, vectors_out, values_out, work.data)
    checked(status)
    return values, vectors


def factor_from_spectrum(values, vectors):
    """Return the lower triangular factor of a semidefinite matrix that `decompose` took apart."""
    cdef idx n = count_nodes(values)
    factor = empty((n, n))
    cdef const double *values_in = reading(values, n)
    cdef const double *vectors_in = reading(vectors, n, n)
    cdef double *out = writing(factor, n, n)
    cdef Workspace work = workspace(triangularise_work(n))
    with nogil:
        status = spectral_factor(n, vectors_in, values_in, out, work.data)
    checked(status)
    return factor


def diffuse(adjacency, double time):
    """Return exp(-time L)."""
    cdef idx n = count_nodes(adjacency)
    kernel = empty((n, n))
    cdef const double *graph = reading(adjacency, n, n)
    cdef double *out = writing(kernel, n, n)
    cdef Workspace work = workspace(spectral_work(n))
    with nogil:
        status = heat_kernel(n, graph, time, out, work.data)
    checked(status)
    return kernel


def solve_nearest(
    target, double penalty, adjacency, mask, double tol, idx max_iter, bint newton=True
):
    """Solve for the nearest Laplacian in `adjacency`; return the status, iterations and gap."""
    cdef idx n = count_nodes(target)
    cdef const double *matrix = reading(target, n, n)
    cdef double *graph = writing(adjacency, n, n)
    cdef Solver solver = make_solver(n, mask, tol, max_iter, newton)
    cdef Report report
    cdef Workspace work = workspace(nearest_laplacian_work(n))
    with nogil:
        status = nearest_laplacian(n, matrix, penalty, &solver, graph, &report, work.data)
    return checked(status), report.n_iter, report.gap


def solve_heat(covariance, double tau, double beta, double slack, mask, double tol, idx max_iter):
    """Return the paper's graph for a covariance, and the status."""
    cdef idx n = count_nodes(covariance)
    adjacency = np.zeros((n, n))
    cdef const double *matrix = reading(covariance, n, n)
    cdef double *graph = writing(adjacency, n, n)
    cdef Solver solver = make_solver(n, mask, tol, max_iter, True)
    cdef Report report
    cdef Workspace work = workspace(graph_from_covariance_work(n))
    with nogil:
        status = graph_from_covariance(
            n, matrix, tau, beta, slack, &solver, graph, &report, work.data
        )
    return adjacency, checked(status)


def solve_smooth(distances, mask, double tol, idx max_iter):
    """Return the smooth-signal graph for squared distances, the status, iterations and gap."""
    cdef idx n = count_nodes(distances)
    adjacency = empty((n, n))
    cdef const double *matrix = reading(distances, n, n)
    cdef double *graph = writing(adjacency, n, n)
    cdef Solver solver = make_solver(n, mask, tol, max_iter, True)
    cdef Report report
    cdef Workspace work = workspace(smooth_graph_work(n))
    with nogil:
        status = smooth_graph(n, matrix, &solver, graph, &report, work.data)
    return adjacency, checked(status), report.n_iter, report.gap


def sweep_rows(
    values, row_weights, bint incomplete, weights, means, factors, log_dets, freedoms=None,
    bint ignores_level=False, left_out=None, labels=None, *, shares=None, responsibilities=None,
    joints=None, distances=None, log_densities=None, imputed=None, counts=None, sums=None,
    scatters=None, unseen=None, records=None, floors=None, parts=None,
):
    """Run the data pass into the outputs given; with `counts`, return the log-likelihood.

    With `shares`, the responsibilities are those, and `distances` is read rather than written.
    `left_out` has the clusters' own and borrowed rows, and each row's parts in the former.
    """
    cdef idx n_rows = len(values), size = len(weights), n = count_nodes(means[0])
    require((counts is None) == (sums is None) == (scatters is None))
    cdef Mixture mixture = Mixture(
        n, size, reading(weights, size), reading(means, size, n), reading(factors, size, n, n),
        reading(log_dets, size),
    )
    cdef Rows rows = Rows(
        n_rows, reading(values, n_rows, n), NULL, incomplete, NULL, NULL, NULL, NULL
    )
    if labels is not None:
        rows.labels = reading(labels, n_rows)
    if row_weights is not None:
        rows.weights = reading(row_weights, n_rows)
    cdef Statistics statistics = Statistics(
        0, optional(counts, size), optional(sums, size, n), optional(scatters, size, n, n)
    )
    cdef Outputs outputs = Outputs(
        optional(responsibilities, n_rows, size), optional(joints, n_rows, size),
        optional(distances, n_rows, size), optional(log_densities, n_rows),
        optional(imputed, n_rows, n), NULL, optional(unseen, size, n, n),
        optional(records, size, record_size(n)), optional(parts, n_rows, size),
    )
    if shares is not None:
        require(records is None or distances is not None)
        rows.shares, rows.distances = reading(shares, n_rows, size), outputs.distances
        outputs.distances = NULL
    cdef Tails tails = Tails(NULL, ignores_level, NULL, NULL)
    if left_out is not None:
        tails.sizes = reading(left_out[0], 2, size)
        rows.parts = reading(left_out[1], n_rows, size)
    if freedoms is not None:
        tails.freedoms = reading(freedoms, size)
    tails.floors = optional(floors, size)
    require(records is None or freedoms is not None)
    if counts is not None:
        outputs.statistics = &statistics
    cdef Workspace work = workspace(sweep_work(n, size, incomplete))
    with nogil:
        status = sweep(&mixture, &tails, &rows, &outputs, work.data)
    checked(status)
    return statistics.log_likelihood


def fit_students(records, bint floored):
    """Return the degrees of freedom, and the floors under the distances, for these records."""
    cdef idx size = len(records), n = len(records[0]) - record_size(0), k
    require(n >= 0)
    found = np.zeros((2, size))
    cdef const double *given = reading(records, size, record_size(n))
    cdef double *out = writing(found, 2, size)
    for k in range(size):
        out[k] = fit_student(n, given + k * record_size(n), out + size + k if floored else NULL)
    return found

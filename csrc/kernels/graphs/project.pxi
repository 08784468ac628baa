# The paper's graph step, with scales and signs: the Laplacian that is nearest to -log of the
# scaled covariance. At time t the precision is diag(u) exp(ratios[t] H) diag(u).

cdef enum Scaling:
    SCALE_NONE
    SCALE_CLUSTER
    SCALE_NODE


cdef inline idx log_target_work(idx n) noexcept nogil:
    return n * n + max(spectral_work(n), logarithm_work(n))


cdef double curvature_of(const Moments *m) noexcept nogil:
    cdef double curvature = 0
    cdef idx t
    for t in range(m.n_times):
        curvature += m.shares[t] * m.ratios[t] * m.ratios[t]
    return curvature


cdef int log_target(const Moments *m, const double *u, double *target, double *work) noexcept nogil:
    """The matrix H that minimises sum_t share_t ||log(C_t) + ratio_t H||_F^2, for scales u."""
    cdef idx n = m.n, t
    cdef double *scaled = take(&work, n * n)
    cdef double curvature = curvature_of(m), smallest = 0
    cdef int status
    clear(n * n, target)
    for t in range(m.n_times):
        if m.shares[t] > 0:
            load_covariance(m, t, m.ridges[t], scaled)
            scale_both_sides(n, u, scaled)
            if not series_logarithm(n, scaled, work):
                status = log_matrix(n, scaled, &smallest, work)
                if status != OK:
                    return status
            add_scaled(n * n, -m.shares[t] * m.ratios[t] / curvature, scaled, target)
    return OK


cdef struct Projection:
    Scaling scaling
    bint signed_weights
    double penalty
    # The root mean square of the degrees' mismatch at which the scales will do.
    double tol
    const unsigned char *stop


cdef enum:
    # Anderson's acceleration: the most steps that it takes, and the earlier ones that it uses.
    SCALE_STEPS = 30
    SCALE_MEMORY = 7
    # With few rows the equations may have no solution. The search ends after so many steps in a
    # row that leave more than SCALE_IDLE of the least mismatch.
    SCALE_PATIENCE = 2

cdef double SCALE_IDLE = 0.9
# The share of a mismatch that a plain step adds to the log scales.
cdef double SCALE_MIXING = 0.25


cdef double degree_mismatch(
    idx n, bint signed_weights, const unsigned char *mask, double *target, double *mismatch
) noexcept nogil:
    """Write how far each diagonal entry exceeds the sum of its allowed weights' sizes.

    A factor common to all scales only shifts the diagonal. That shift is made, and returned.
    """
    cdef idx i, j
    cdef double size, common
    for i in range(n):
        mismatch[i] = target[i * n + i]
        for j in range(i):
            if mask == NULL or mask[i * n + j]:
                size = target[i * n + j]
                size = fabs(size) if signed_weights else positive_part(-size)
                mismatch[i] -= size
                mismatch[j] -= size
    common = total(n, mismatch) / n
    for i in range(n):
        mismatch[i] -= common
        target[i * n + i] -= common
    return common


cdef void anderson_step(
    idx n, idx n_earlier, const double *x, const double *r, double *step, double *work
) noexcept nogil:
    """The step from x with residual r. The earlier points and residuals lie just before those."""
    cdef double *changes = take(&work, SCALE_MEMORY * n)
    cdef double *moves = take(&work, SCALE_MEMORY * n)
    cdef double *change
    cdef double *move
    cdef double length, part
    cdef idx n_kept = 0, age, i, j
    clear(n, step)
    add_scaled(n, SCALE_MIXING, r, step)
    # Least squares by Gram-Schmidt, which leaves out a change that the later ones span.
    for age in range(1, n_earlier + 1):
        change, move = changes + n_kept * n, moves + n_kept * n
        for i in range(n):
            change[i] = r[i] - r[i - age * n]
            move[i] = x[i] - x[i - age * n] + SCALE_MIXING * change[i]
        length = dot(n, change, change)
        for j in range(n_kept):
            part = dot(n, change, changes + j * n) / dot(n, changes + j * n, changes + j * n)
            add_scaled(n, -part, changes + j * n, change)
            add_scaled(n, -part, moves + j * n, move)
        if dot(n, change, change) > 1e-12 * length:
            add_scaled(n, -dot(n, change, r) / dot(n, change, change), move, step)
            n_kept += 1


cdef inline idx match_degrees_work(idx n) noexcept nogil:
    return n * n + (2 * SCALE_STEPS + 2) * n + max(log_target_work(n), 2 * SCALE_MEMORY * n)


cdef int match_degrees(
    const Moments *m, const Projection *p, const unsigned char *mask, double *u, double *target,
    double *work,
) noexcept nogil:
    """From the u given, find those under which `log_target` has a Laplacian's diagonal."""
    cdef idx n = m.n, n_idle = 0, step, i
    cdef double *trial = take(&work, n * n)
    cdef double *scales = take(&work, n)
    cdef double *x = take(&work, (SCALE_STEPS + 1) * n)
    cdef double *r = take(&work, SCALE_STEPS * n)
    cdef double least = INFINITY, common, size
    cdef int status
    for i in range(n):
        x[i] = log(u[i])
    for step in range(SCALE_STEPS):
        for i in range(n):
            scales[i] = exp(x[i])
        status = log_target(m, scales, trial, work)
        if status != OK:
            return status
        common = degree_mismatch(n, p.signed_weights, mask, trial, r)
        for i in range(n):
            x[i] += common / 2
        size = sqrt(dot(n, r, r) / n)
        n_idle = 0 if size < SCALE_IDLE * least else n_idle + 1
        if size < least:
            least = size
            copy(n * n, trial, target)
            for i in range(n):
                u[i] = exp(x[i])
        if size < p.tol or p.scaling != SCALE_NODE or n_idle == SCALE_PATIENCE or p.stop[0]:
            break
        anderson_step(n, min(step, <idx>SCALE_MEMORY), x, r, scales, work)
        for i in range(n):
            x[n + i] = x[i] + min(max(scales[i], -1.0), 1.0)
        x, r = x + n, r + n
    return OK if isfinite(least) else NOT_FINITE


cdef inline idx project_work(idx n) noexcept nogil:
    return n * n + max(match_degrees_work(n), nearest_laplacian_work(n))


cdef int project(
    const Moments *m, const Projection *p, const Solver *solver, double *graph, double *u,
    double *work,
) noexcept nogil:
    """Minimise sum_t share_t ||log(C_t) + ratio_t H||_F^2 + penalty sum_ij |graph_ij|.

    A signed weight has the sign that its entry asks for, and the sizes solve the unsigned problem.
    """
    cdef idx n = m.n, i, j
    cdef double *target = take(&work, n * n)
    cdef Report report
    cdef int status
    if p.scaling == SCALE_NONE:
        status = log_target(m, u, target, work)
    else:
        status = match_degrees(m, p, solver.mask, u, target, work)
    if status != OK:
        return status
    # The solver reads the lower triangle, so the upper keeps the signs.
    for i in range(n if p.signed_weights else 0):
        for j in range(i):
            target[j * n + i] = target[i * n + j]
            target[i * n + j] = -fabs(target[i * n + j])
            graph[i * n + j] = fabs(graph[i * n + j])
    status = nearest_laplacian(n, target, p.penalty / curvature_of(m), solver, graph, &report, work)
    for i in range(n if p.signed_weights else 0):
        for j in range(i):
            if target[j * n + i] > 0 and graph[i * n + j] > 0:
                graph[i * n + j] = graph[j * n + i] = -graph[i * n + j]
    return status

# Graph learning from smooth signals (Kalofolias, 2016), by Newton's method on its dual.
#
# Minimise sum_ij W_ij Z_ij - sum_i log(degree_i) + ||W||_F^2 / 2. With v_i = 1 / degree_i the
# weights are w_ij = max(0, (v_i + v_j) / 2 - Z_ij), and v minimises ||w(v)||^2 - sum_i log v_i.
# In terms of r = -v and b = -Z these are the weights and Hessian of dual.pxi.

cdef double smooth_dual_value(idx n, const double *b, const double *r, double *w) noexcept nogil:
    cdef double value = 0
    cdef idx i
    for i in range(n):
        if not r[i] < 0:
            return INFINITY
        value -= log(-r[i])
    pair_weights(n, b, r, w)
    return value + dot(first_pair(n), w, w)


cdef inline idx smooth_graph_work(idx n) noexcept nogil:
    return 2 * first_pair(n) + n * n + 5 * n


cdef int smooth_graph(
    idx n, const double *distances, const Solver *solver, double *adjacency, Report *report,
    double *work,
) noexcept nogil:
    """Stop when every degree_i v_i is within solver.tol of one, or as near as rounding allows.

    A node with no allowed pair is left out of the problem. The duality gap is the sum of
    x - 1 - log x over these products x.
    """
    cdef double *b = take(&work, first_pair(n))
    cdef double *w = take(&work, first_pair(n))
    cdef double *r = take(&work, n)
    cdef double *descent = take(&work, n)
    cdef double *direction = take(&work, n)
    cdef double *trial = take(&work, n)
    cdef double *linked = take(&work, n)
    cdef double nearest, value, reached, excess, slope, length
    cdef bint done
    cdef idx i, j

    for i in range(n):
        nearest = INFINITY
        for j in range(n):
            if j != i and (solver.mask == NULL or solver.mask[i * n + j]):
                nearest = min(nearest, distances[i * n + j])
                if j < i:
                    b[first_pair(i) + j] = -distances[i * n + j]
            elif j < i:
                b[first_pair(i) + j] = FORBIDDEN
        linked[i] = 1.0 if isfinite(nearest) else 0.0
        # The exact solution if the node and its nearest neighbour were alone.
        r[i] = -(nearest + sqrt(nearest * nearest + 4)) / 2 if linked[i] else -1.0

    value = smooth_dual_value(n, b, r, w)
    report.n_iter = 0
    while True:
        pair_degrees(n, w, descent)
        report.gap = 0
        done = True
        for i in range(n):
            excess = linked[i] * (-r[i] * descent[i] - 1)
            report.gap += excess - log1p(excess)
            # A weight is a difference of numbers of v's size, and is multiplied by v again.
            done = done and fabs(excess) <= solver.tol + 4 * DBL_EPSILON * n * r[i] * r[i]
            descent[i] = excess / -r[i]
            trial[i] = 1 / (r[i] * r[i])
        if done or report.n_iter >= solver.max_iter:
            break
        copy(n, descent, direction)
        # Faint edges make this Hessian ill-conditioned, so it is factorised.
        dual_hessian(n, w, trial, work)
        if solve_definite(n, work, direction) != OK:
            break
        report.n_iter += 1
        slope = dot(n, descent, direction)
        length = 1
        while True:
            copy(n, r, trial)
            add_scaled(n, length, direction, trial)
            reached = smooth_dual_value(n, b, trial, w)
            if reached <= value - 1e-4 * length * slope + 1e-13 * (n + fabs(value)):
                break
            length /= 2
            if length < 1e-30:
                return NOT_FINITE
        value = reached
        copy(n, trial, r)
    unpack_pairs(n, w, adjacency)
    return OK if done else NOT_CONVERGED

# FISTA for the nearest Laplacian.
#
# Up to a constant, ||L(w) - A||_F^2 + penalty sum_ij W_ij is
#
#     2 ||w - b||^2 + ||degrees(w) - a||^2,    b_ij = -A_ij - penalty / 2,    a_i = A_ii.
#
# With r = degrees(w) - a and c_ij = b_ij - (r_i + r_j) / 2, its gradient is 4 (w - c) and its
# Hessian's eigenvalues lie in [4, 4n]. Beck and Teboulle (2009), with the gradient restarts of
# O'Donoghue and Candes (2015).

# A forbidden pair has this b, which keeps its weight at zero with no branch in any loop.
cdef double FORBIDDEN = -1e150

cdef struct Nearest:
    idx n
    const double *a
    const double *b
    double tol
    # The least size that the solution is taken to have, so that an empty graph can converge.
    double floor


cdef void residuals(const Nearest *p, const double *w, double *r) noexcept nogil:
    pair_degrees(p.n, w, r)
    add_scaled(p.n, -1.0, p.a, r)


cdef inline double allowed_error(const Nearest *p, const double *w) noexcept nogil:
    return p.tol * sqrt(dot(first_pair(p.n), w, w)) + p.floor


cdef double duality_gap(const Nearest *p, const double *w, double *work) noexcept nogil:
    """The gap between w and the dual point r(w): a sum of terms >= 0, so nothing cancels."""
    cdef double *r = take(&work, p.n)
    cdef double gap = 0, c, kept, own
    cdef idx i, j, row
    residuals(p, w, r)
    for i in range(p.n):
        row = first_pair(i)
        own = r[i]
        for j in range(i):
            c = p.b[row + j] - 0.5 * (own + r[j])
            kept = positive_part(c)
            work[j] = (w[row + j] - kept) * (w[row + j] - kept) + 2 * w[row + j] * (kept - c)
        gap += 2 * total(i, work)
    return gap


cdef void projected_step(
    const Nearest *p, const double *y, double *out, double *r
) noexcept nogil:
    """A gradient step of length 1 / (4n) from y, projected on w >= 0."""
    cdef double step = 1.0 / p.n, c, own
    cdef idx i, j, row
    residuals(p, y, r)
    for i in range(p.n):
        row = first_pair(i)
        own = r[i]
        for j in range(i):
            c = p.b[row + j] - 0.5 * (own + r[j])
            out[row + j] = positive_part(y[row + j] - step * (y[row + j] - c))


cdef inline idx fista_work(idx n) noexcept nogil:
    return 2 * first_pair(n) + 2 * n


cdef int fista(
    const Nearest *p, idx max_iter, double *w, Report *report, double *work
) noexcept nogil:
    """Improve w until its gap proves it close to the minimiser, adding to report.n_iter.

    Strong convexity gives ||w - w*||^2 <= gap / 2, and the stop is that this bound is within
    `allowed_error`.
    """
    cdef idx n_pairs = first_pair(p.n), step = 0, e
    cdef double *y = take(&work, n_pairs)
    cdef double *fresh = take(&work, n_pairs)
    cdef double t = 1, t_next, momentum
    while True:
        # The gap costs as much as a step.
        if step % 8 == 0 or report.n_iter >= max_iter:
            report.gap = duality_gap(p, w, work)
            if not isfinite(report.gap):
                return NOT_FINITE
            if sqrt(report.gap / 2) <= allowed_error(p, w):
                return OK
            if report.n_iter >= max_iter:
                return NOT_CONVERGED
        if step == 0:
            copy(n_pairs, w, y)
        projected_step(p, y, fresh, work)
        for e in range(n_pairs):
            y[e] -= fresh[e]
            w[e] = fresh[e] - w[e]
        if dot(n_pairs, y, w) > 0:
            t = 1
        t_next = (1 + sqrt(1 + 4 * t * t)) / 2
        momentum = (t - 1) / t_next
        t = t_next
        for e in range(n_pairs):
            y[e] = fresh[e] + momentum * w[e]
            w[e] = fresh[e]
        step += 1
        report.n_iter += 1

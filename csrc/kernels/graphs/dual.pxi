# Newton's method on the nearest Laplacian's dual, which has one variable per node.
#
# With w(r)_ij = max(0, b_ij - (r_i + r_j) / 2), minimise ||r||^2 / 2 + a'r + ||w(r)||^2.
# This is piecewise quadratic, so the iteration ends once it has found the right edges.

cdef enum:
    MAX_NEWTON_STEPS = 50


cdef void pair_weights(idx n, const double *b, const double *r, double *w) noexcept nogil:
    cdef idx i, j, row
    cdef double own
    for i in range(n):
        row = first_pair(i)
        own = r[i]
        for j in range(i):
            w[row + j] = positive_part(b[row + j] - 0.5 * (own + r[j]))


cdef void dual_hessian(
    idx n, const double *w, const double *curvature, double *hessian
) noexcept nogil:
    """The lower triangle of diag(curvature) + Q / 2, Q the signless Laplacian of w's edges.

    A NULL curvature is all ones.
    """
    cdef idx i, j, row
    for i in range(n):
        row = first_pair(i)
        for j in range(i):
            hessian[i * n + j] = 0.5 if w[row + j] > 0 else 0.0
    # The degrees collect in the unused upper part of the first row, which is contiguous.
    for i in range(n):
        hessian[i] = total(i, hessian + i * n)
        add_scaled(i, 1.0, hessian + i * n, hessian)
    for i in range(n):
        hessian[i * n + i] = hessian[i] + (1.0 if curvature == NULL else curvature[i])


cdef void newton_direction(idx n, const double *w, double *x, double *work) noexcept nogil:
    """Divide x by the Hessian at w, which a few products suffice for."""
    cdef double *hessian = take(&work, n * n)
    dual_hessian(n, w, NULL, hessian)
    conjugate_gradients(n, hessian, x, n + 10, work)


cdef double dual_value(const Nearest *p, const double *r, double *w) noexcept nogil:
    pair_weights(p.n, p.b, r, w)
    return dot(p.n, r, r) / 2 + dot(p.n, p.a, r) + dot(first_pair(p.n), w, w)


cdef inline idx dual_newton_work(idx n) noexcept nogil:
    return n * n + 7 * n


cdef void dual_newton(
    const Nearest *p, idx max_iter, double *w, Report *report, double *work
) noexcept nogil:
    """Replace w by a near minimiser, taking its edges as the first guess of the right ones."""
    cdef idx n = p.n, n_pairs = first_pair(p.n), e
    cdef double *r = take(&work, n)
    cdef double *descent = take(&work, n)
    cdef double *direction = take(&work, n)
    cdef double *trial = take(&work, n)
    cdef double value, slope, slack, length, reached

    clear(n, r)
    if total(n_pairs, w) > 0:
        for e in range(n_pairs):
            w[e] = p.b[e] if w[e] > 0 and p.b[e] > 0 else 0.0
        residuals(p, w, r)
        newton_direction(n, w, r, work)
        report.n_iter += 1
    value = dual_value(p, r, w)

    while report.n_iter < min(max_iter, <idx>MAX_NEWTON_STEPS):
        residuals(p, w, descent)
        add_scaled(n, -1.0, r, descent)
        # This bounds the error that `fista` will certify.
        if sqrt(n * dot(n, descent, descent)) <= allowed_error(p, w):
            return
        copy(n, descent, direction)
        newton_direction(n, w, direction, work)
        report.n_iter += 1
        slope = dot(n, descent, direction)
        slack = 1e-13 * (fabs(value) + dot(n, p.a, p.a))
        length = 1
        while True:
            copy(n, r, trial)
            add_scaled(n, length, direction, trial)
            reached = dual_value(p, trial, w)
            if reached <= value - 1e-4 * length * slope + slack:
                break
            length /= 2
            if length < 1e-10:
                return
        value = reached
        copy(n, trial, r)

# Maximum likelihood for the weights of given edges, by projected L-BFGS.
#
# The scales are minimised out at every point, which removes the problem's stiffest directions.
# The problem is not convex. Each evaluation takes the quickest exponential that suits the graph.

cdef enum:
    MEMORY = 8

cdef struct Refit:
    const Moments *moments
    Scaling scaling
    idx n_edges
    # Edge e joins nodes ends[2 e] and ends[2 e + 1].
    const idx *ends
    # Its weight is signs[e] times a size that is not negative, and the sizes are solved for.
    const double *signs
    # The means and then the inverse variances of a normal prior on each edge's weight.
    const double *pull
    double n_rows
    double tol
    idx max_iter
    # Another thread sets this to end the solve early.
    const unsigned char *stop

cdef struct Point:
    double loss
    double *w
    double *u
    double *gradient

cdef struct Curvature:
    # The last `size` steps and changes of gradient, in rings of MEMORY vectors ending at `newest`.
    idx size
    idx newest
    double *steps
    double *changes
    double inverse_products[MEMORY]
    double scale


cdef void spread_edges(const Refit *p, const double *w, double *graph) noexcept nogil:
    cdef idx n = p.moments.n, a, b, e
    clear(n * n, graph)
    for e in range(p.n_edges):
        a, b = p.ends[2 * e], p.ends[2 * e + 1]
        # A negative edge of no size would be -0.0.
        graph[a * n + b] = graph[b * n + a] = p.signs[e] * w[e] + 0.0


cdef void read_gradient(const Refit *p, const double *slope, double *gradient) noexcept nogil:
    """From the derivative by the Laplacian's entries to that by the edges' sizes."""
    cdef idx n = p.moments.n, a, b, e
    for e in range(p.n_edges):
        a, b = p.ends[2 * e], p.ends[2 * e + 1]
        gradient[e] = slope[a * n + a] + slope[b * n + b] - 2 * p.signs[e] * slope[a * n + b]


cdef void spectral_gradient(
    const Refit *p, const double *vectors, const double *values, Point *x, double *work
) noexcept nogil:
    """The derivative of tr(C exp(H)) is C, in H's eigenbasis, times exp's divided differences."""
    cdef const Moments *m = p.moments
    cdef idx n = m.n, t, a, b
    cdef double *slope = take(&work, n * n)
    cdef double *rotated = take(&work, n * n)
    cdef double *gains = take(&work, n)
    cdef double weight, distance
    clear(n * n, slope)
    for t in range(m.n_times):
        if m.shares[t] > 0:
            load_shrunk(m, t, rotated)
            scale_both_sides(n, x.u, rotated)
            product(n, vectors, False, rotated, False, work)
            product(n, work, False, vectors, True, rotated)
            exponentiate(n, values, m.ratios[t], gains)
            weight = m.shares[t] * m.ratios[t]
            for a in range(n):
                for b in range(a + 1):
                    distance = m.ratios[t] * (values[a] - values[b])
                    slope[a * n + b] += weight * rotated[a * n + b] * (
                        (gains[a] - gains[b]) / distance if distance > 1e-4
                        else sqrt(gains[a]) * sqrt(gains[b])
                    )
                slope[a * n + a] -= weight
    mirror_lower(n, slope)
    product(n, slope, False, vectors, False, work)
    product(n, vectors, True, work, False, slope)
    read_gradient(p, slope, x.gradient)


cdef void series_gradient(
    const Refit *p, const Roots *roots, const double *precision, Point *x, double *work
) noexcept nogil:
    """For a single time."""
    cdef idx n = p.moments.n, e
    cdef double *slope = take(&work, n * n)
    load_shrunk(p.moments, 0, slope)
    scale_both_sides(n, x.u, slope)
    series_derivative(n, roots, precision, slope, work)
    read_gradient(p, slope, x.gradient)
    for e in range(p.n_edges):
        x.gradient[e] = p.moments.ratios[0] * (x.gradient[e] - 2)


cdef void sparse_gradient(
    const Refit *p, const Polynomial *polynomial, Point *x, double *work
) noexcept nogil:
    cdef const Moments *m = p.moments
    cdef idx n = m.n, t, e
    cdef double *scaled = take(&work, n * n)
    clear(p.n_edges, x.gradient)
    for t in range(m.n_times):
        if m.shares[t] > 0:
            load_shrunk(m, t, scaled)
            scale_both_sides(n, x.u, scaled)
            add_polynomial_gradient(
                polynomial, m.ratios[t], scaled, m.shares[t], p.n_edges, p.ends, p.signs,
                x.gradient, work,
            )
            for e in range(p.n_edges):
                x.gradient[e] -= 2 * m.shares[t] * m.ratios[t]


cdef double pull_loss(const Refit *p, const double *w, double *gradient) noexcept nogil:
    """The prior's part of the loss. Its gradient is added to any that is given."""
    cdef idx e
    cdef double loss = 0, offset, gain
    for e in range(p.n_edges):
        offset, gain = w[e] - p.signs[e] * p.pull[e], p.pull[p.n_edges + e] / p.n_rows
        loss += gain * offset * offset
        if gradient != NULL:
            gradient[e] += 2 * gain * offset
    return loss


cdef bint evaluate(const Refit *p, Point *x, double needed, double *work) noexcept nogil:
    """Fill in x from x.w, and say whether its loss is below `needed`; if not, skip the gradient."""
    cdef const Moments *m = p.moments
    cdef idx n = m.n
    cdef double *vectors = take(&work, n * n)
    cdef double *values = take(&work, n)
    cdef Roots roots = Roots(0, take(&work, roots_work(n)))
    cdef double *rest = work + m.n_times * n * n
    cdef Polynomial polynomial
    spread_edges(p, x.w, work)
    cdef bint sparse = sparse_precisions(m, work, &polynomial, vectors, work, rest)
    cdef bint series = (
        not sparse and m.n_times == 1
        and series_exponential(n, work, m.ratios[0], vectors, &roots, rest)
    )
    if not (sparse or series) and (
        laplacian_spectrum(n, work, vectors, values, rest) != OK
        or spectral_precisions(m, vectors, values, work, rest) != OK
    ):
        return False
    x.loss = pull_loss(p, x.w, NULL) + fit_scales(
        m, p.scaling, vectors if series else work, 2 * total(p.n_edges, x.w), x.u, rest
    )
    if not x.loss < needed:
        return False
    if sparse:
        sparse_gradient(p, &polynomial, x, work)
    elif series:
        series_gradient(p, &roots, vectors, x, work)
    else:
        spectral_gradient(p, vectors, values, x, work)
    pull_loss(p, x.w, x.gradient)
    return True


cdef void hold_at_bounds(idx n_edges, const Point *x, double *vector) noexcept nogil:
    """Zero the entries of edges that are at zero and pushed against it."""
    cdef idx e
    for e in range(n_edges):
        if x.w[e] == 0 and x.gradient[e] > 0:
            vector[e] = 0


cdef void quasi_newton_step(
    idx n_edges, const Curvature *c, const Point *x, double *step
) noexcept nogil:
    """The two-loop recursion: step = inverse(Hessian) gradient, over the free edges."""
    cdef double amounts[MEMORY]
    cdef double back
    cdef idx age, slot, e
    copy(n_edges, x.gradient, step)
    hold_at_bounds(n_edges, x, step)
    for age in range(c.size):
        slot = (c.newest + MEMORY - age) % MEMORY
        amounts[age] = c.inverse_products[slot] * dot(n_edges, c.steps + slot * n_edges, step)
        add_scaled(n_edges, -amounts[age], c.changes + slot * n_edges, step)
    for e in range(n_edges):
        step[e] *= c.scale
    for age in range(c.size - 1, -1, -1):
        slot = (c.newest + MEMORY - age) % MEMORY
        back = c.inverse_products[slot] * dot(n_edges, c.changes + slot * n_edges, step)
        add_scaled(n_edges, amounts[age] - back, c.steps + slot * n_edges, step)
    hold_at_bounds(n_edges, x, step)


cdef void remember(idx n_edges, Curvature *c, const Point *old, const Point *new) noexcept nogil:
    cdef idx slot = (c.newest + 1) % MEMORY, e
    cdef double *step = c.steps + slot * n_edges
    cdef double *change = c.changes + slot * n_edges
    for e in range(n_edges):
        step[e] = new.w[e] - old.w[e]
        change[e] = new.gradient[e] - old.gradient[e] if step[e] != 0 else 0.0
    cdef double inner = dot(n_edges, step, change)
    if inner > 0:
        c.newest = slot
        c.size = min(c.size + 1, <idx>MEMORY)
        c.inverse_products[slot] = 1 / inner
        c.scale = inner / dot(n_edges, change, change)
    else:
        c.size = 0


cdef bint line_search(
    const Refit *p, const Point *x, const double *step, Point *trial, double *work
) noexcept nogil:
    # No weight moves by more than one, which already multiplies a variance by e^2.
    cdef double length = 1 / max(1.0, largest_magnitude(p.n_edges, step)), slope
    cdef idx e, _
    for _ in range(12):
        if p.stop[0]:
            break
        slope = 0
        for e in range(p.n_edges):
            trial.w[e] = positive_part(x.w[e] - length * step[e])
            slope += x.gradient[e] * (trial.w[e] - x.w[e])
        copy(p.moments.n, x.u, trial.u)
        if slope < 0 and evaluate(p, trial, x.loss + 1e-4 * slope, work):
            return True
        length *= 0.3
    return False


cdef inline idx refit_work(idx n, idx n_times, idx n_edges) noexcept nogil:
    return (
        (2 * MEMORY + 5) * n_edges + (1 + n_times) * n * n + 3 * n
        + roots_work(n) + max(eigh_work(n), polynomial_work(n), series_work(n))
    )


cdef int refit(
    const Refit *p, double *graph, double *u, Report *report, double *work
) noexcept nogil:
    """Lower the loss from the given graph and u, until two steps in a row gain less than p.tol.

    A step whose promise is that small counts without being taken, if it would be the second.

    report.gap is the largest entry of the projected gradient.
    """
    cdef idx n = p.moments.n, n_edges = p.n_edges, n_slow = 0, e
    cdef Point x = Point(0, take(&work, n_edges), take(&work, n), take(&work, n_edges))
    cdef Point trial = Point(0, take(&work, n_edges), take(&work, n), take(&work, n_edges))
    cdef double *step = take(&work, n_edges)
    cdef Curvature curvature
    curvature.size = curvature.newest = 0
    curvature.scale = 0.2
    curvature.steps = take(&work, MEMORY * n_edges)
    curvature.changes = take(&work, MEMORY * n_edges)

    for e in range(n_edges):
        x.w[e] = positive_part(p.signs[e] * graph[p.ends[2 * e] * n + p.ends[2 * e + 1]])
    copy(n, u, x.u)
    report.n_iter = 0
    report.gap = INFINITY
    if not evaluate(p, &x, INFINITY, work):
        spread_edges(p, x.w, graph)
        return NOT_CONVERGED
    while n_slow < 2 and report.n_iter < p.max_iter and not p.stop[0]:
        quasi_newton_step(n_edges, &curvature, &x, step)
        if n_slow == 1 and dot(n_edges, step, x.gradient) / 2 < p.tol:
            n_slow = 2
            break
        report.n_iter += 1
        if line_search(p, &x, step, &trial, work):
            n_slow = n_slow + 1 if x.loss - trial.loss < p.tol else 0
            remember(n_edges, &curvature, &x, &trial)
            x, trial = trial, x
        elif curvature.size > 0:
            curvature.size = 0
        else:
            # Not even the gradient leads downhill: this is a minimum, to rounding.
            n_slow = 2
    hold_at_bounds(n_edges, &x, x.gradient)
    report.gap = largest_magnitude(n_edges, x.gradient)
    spread_edges(p, x.w, graph)
    copy(n, x.u, u)
    return OK if n_slow == 2 else NOT_CONVERGED

# Symmetric scaling to unit row sums.

cdef inline idx balance_work(idx n) noexcept nogil:
    return n * n + 2 * n + conjugate_gradients_work(n)


cdef double quadratic_form(idx n, const double *a, const double *u) noexcept nogil:
    cdef double value = 0
    cdef idx i
    for i in range(n):
        value += u[i] * dot(n, a + i * n, u)
    return value


cdef int balance_uniformly(idx n, const double *a, double *u) noexcept nogil:
    """Multiply u by the number that minimises u'a u / 2 - sum log u."""
    cdef double value = quadratic_form(n, a, u), gain
    cdef idx i
    if not (value > 0 and isfinite(value)):
        return INDEFINITE
    gain = sqrt(n / value)
    for i in range(n):
        u[i] *= gain
    return OK


cdef double balance_step_length(idx n, const double *excess, const double *step) noexcept nogil:
    """Backtrack along u (1 - length step), where the objective is known in closed form."""
    cdef double decrement = dot(n, excess, step), length = 1, change
    cdef double linear = decrement + total(n, step), quadratic = decrement - dot(n, step, step)
    cdef idx i
    # The objective is self-concordant, so full steps are safe near the minimum.
    while decrement > 0.1 and length > 1e-12:
        change = length * (length * quadratic / 2 - linear)
        for i in range(n):
            change -= log1p(-length * step[i]) if length * step[i] < 1 else -INFINITY
        if change <= -0.1 * length * decrement:
            break
        length /= 2
    return length


cdef int balance(idx n, const double *a, double *u, double *work) noexcept nogil:
    """Find the positive u with u_i (a u)_i = 1, from the u given, for a positive definite.

    It minimises u'a u / 2 - sum log u, by Newton steps relative to u, so that no step depends
    on units. On failure u is still positive and no worse than it was.
    """
    cdef double *excess = take(&work, n)
    cdef double *step = take(&work, n)
    cdef double decrement, before = INFINITY, length
    cdef idx i, _
    if balance_uniformly(n, a, u) != OK:
        return INDEFINITE
    for _ in range(MAX_NEWTON_STEPS):
        copy(n * n, a, work)
        scale_both_sides(n, u, work)
        for i in range(n):
            excess[i] = total(n, work + i * n) - 1
            work[i * n + i] += 1
        copy(n, excess, step)
        # n / 6 products cost as much as a factorisation, and about ten usually suffice.
        if n < 64 or not conjugate_gradients(n, work, step, n // 6, work + n * n):
            copy(n, excess, step)
            if solve_definite(n, work, step) != OK:
                return INDEFINITE
        decrement = dot(n, excess, step)
        # A small decrement that has stopped falling is rounding noise.
        if before < 1e-3 and decrement > before / 4:
            return OK
        length = balance_step_length(n, excess, step)
        for i in range(n):
            if not length * step[i] < 1:
                return INDEFINITE
        for i in range(n):
            u[i] *= 1 - length * step[i]
        if decrement < 1e-7:
            return OK
        before = decrement
    return NOT_CONVERGED

# Conjugate gradients, for the Newton steps whose Hessians are close to their diagonals.

cdef inline idx conjugate_gradients_work(idx n) noexcept nogil:
    return 3 * n


cdef bint conjugate_gradients(
    idx n, const double *a, double *x, idx max_iter, double *work
) noexcept nogil:
    """x = inverse(a) x to four digits, from a's lower triangle; return whether that was reached."""
    cdef double *residual = take(&work, n)
    cdef double *direction = take(&work, n)
    cdef double *image = take(&work, n)
    cdef double energy, before = 1, enough = 0, length
    cdef idx step, i
    copy(n, x, residual)
    clear(n, x)
    clear(n, direction)
    for step in range(max_iter):
        for i in range(n):
            image[i] = residual[i] / a[i * n + i]
        energy = dot(n, residual, image)
        if step == 0:
            enough = 1e-8 * energy
        if not energy > enough:
            return energy <= enough
        for i in range(n):
            direction[i] = image[i] + energy / before * direction[i]
        before = energy
        apply_symmetric(n, a, direction, image)
        length = energy / dot(n, direction, image)
        if not length > 0:
            break
        add_scaled(n, length, direction, x)
        add_scaled(n, -length, image, residual)
    return False

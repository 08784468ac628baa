# The exponential of a well-conditioned Laplacian, and its derivative, from matrix products alone.
#
# Up to a few hundred nodes, a dozen products take less time than an eigendecomposition.
# But they give the small eigenvalues only to the rounding error of the largest.

cdef enum:
    SERIES_MAX_NODES = 480
    # Enough to bring any exponential that is well conditioned within the polynomial's reach.
    MAX_SQUARINGS = 6

# The largest condition number that is left to products and to Cholesky's factorisation.
cdef double WELL_CONDITIONED = 1e8

cdef struct Roots:
    # Matrix j is exp(time L / 2^(size - j)), so each is the square of the one before.
    idx size
    double *matrices


cdef inline idx roots_work(idx n) noexcept nogil:
    return MAX_SQUARINGS * n * n if n <= SERIES_MAX_NODES else 0


cdef inline idx series_work(idx n) noexcept nogil:
    """Enough for either function below."""
    return 5 * n * n if n <= SERIES_MAX_NODES else 0


cdef void taylor_polynomial(idx n, double gain, double *out, double *work) noexcept nogil:
    """out = gain (I + A + ... + A^8 / 8!), for the A at the start of `work`.

    It takes three products, by Bader, Blanes and Casas (2019).
    """
    cdef idx size = n * n, i
    cdef double root = sqrt(177.0)
    cdef double *left = work + 3 * size
    cdef double *right = work + 4 * size
    cdef double c[3]
    symmetric_product(n, work, work, work + size)
    c[:] = [(1 + root) / 132, (1 + root) / 528, 0]
    loops.combine(2, c, work, size, size, 0, right)
    symmetric_product(n, work + size, right, work + 2 * size)
    c[:] = [0, 2 / 3.0, 1]
    loops.combine(3, c, work, size, size, 0, left)
    c[:] = [11 * (root - 1) / 840, 11 * (root - 9) / 3360, (89 - root) / 2240]
    loops.combine(3, c, work, size, size, 0, right)
    for i in range(n):
        right[i * n + i] += (29 * root - 271) / 210
    symmetric_product(n, left, right, out)
    c[:] = [gain, gain * (857 - 58 * root) / 630, 0]
    loops.combine(2, c, work, size, size, gain, out)
    for i in range(n):
        out[i * n + i] += gain


cdef bint series_exponential(
    idx n, const double *adjacency, double time, double *out, Roots *roots, double *work
) noexcept nogil:
    """out = exp(time L), by scaling and squaring; or False if unsuited.

    `roots` keeps the steps, in `roots_work` of its own. `out` may be `adjacency`.
    """
    cdef idx size = n * n, i
    cdef double *degrees = work + size
    cdef double *root
    cdef double centre = 0, gain = 0.5, trace = 0
    if n > SERIES_MAX_NODES:
        return False
    for i in range(n):
        degrees[i] = total_magnitude(n, adjacency + i * n)
        centre = max(centre, time * degrees[i])
    if not centre < log(WELL_CONDITIONED) - 1:
        return False
    # The spectrum lies within `centre` of `centre`, and within 0.3 the polynomial has ten digits.
    roots.size = 1
    while gain * centre > 0.3:
        gain /= 2
        roots.size += 1
    for i in range(size):
        work[i] = -gain * time * adjacency[i]
    for i in range(n):
        work[i * n + i] += gain * (time * degrees[i] - centre)
    taylor_polynomial(n, exp(gain * centre), roots.matrices, work)
    for i in range(roots.size):
        root = roots.matrices + i * size
        symmetric_product(n, root, root, root + size if i + 1 < roots.size else out)
    for i in range(n):
        trace += out[i * n + i]
    return trace < WELL_CONDITIONED


cdef void add_transpose(idx n, const double *a, double gain, double *out) noexcept nogil:
    """out = gain (a + a')."""
    cdef idx tile, i, j
    for tile in range(0, n, 8):
        for j in range(min(tile + 8, n)):
            for i in range(tile, min(tile + 8, n)):
                out[i * n + j] = out[j * n + i] = gain * (a[i * n + j] + a[j * n + i])


cdef void series_derivative(
    idx n, const Roots *roots, const double *whole, double *c, double *work
) noexcept nogil:
    """c = the integral of exp(s H) c exp((1 - s) H) from 0 to 1, for `whole` = exp(H).

    That is the derivative of tr(c exp(H)). Each square halves the range of the integral, and
    Simpson's rule takes the last piece. It is exact for a c that commutes with H, and good to
    three digits in the rest, which near a fit is only noise.
    """
    cdef idx size = n * n, j
    cdef const double *second = whole
    if roots.size > 1:
        second = roots.matrices + size
    cdef double third = 2 / 3.0
    for j in range(2, roots.size + 1):
        product(n, roots.matrices + (j - 1) * size, False, c, False, work)
        add_transpose(n, work, 0.5, c)
    product(n, roots.matrices, False, c, False, work)
    symmetric_product(n, work, roots.matrices, work + size)
    product(n, second, False, c, False, work)
    add_transpose(n, work, 1 / 6.0, c)
    loops.combine(1, &third, work + size, 0, size, 1, c)

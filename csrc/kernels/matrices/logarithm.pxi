# The logarithm of a small, well-conditioned matrix from one inverse and a dozen or two products,
# in a fraction of an eigendecomposition's time.
#
# With C = s exp(X), Y = C / s + s / C is 2 cosh X, and X = (C / s - s / C) g(Y) for
# g(2 cosh x) = x / (2 sinh x). Y's spectrum is far narrower than C's, so a short Chebyshev series
# gives g.

cdef enum:
    LOGARITHM_MAX_NODES = 128
    # The series is summed in groups of terms.
    GROUP = 6
    MAX_GROUPS = 20


cdef inline idx logarithm_work(idx n) noexcept nogil:
    return (GROUP + 3) * n * n if n <= LOGARITHM_MAX_NODES else 0


cdef double norm_bound(idx n, const double *a) noexcept nogil:
    """No eigenvalue of symmetric a exceeds this."""
    cdef double sums[LOGARITHM_MAX_NODES]
    cdef idx i, j
    clear(n, sums)
    for i in range(n):
        for j in range(n):
            sums[j] += fabs(a[i * n + j])
    return largest_magnitude(n, sums)


cdef double groups_needed(double condition) noexcept nogil:
    """For ten digits. The rate follows from g's singularity at Y = -2."""
    cdef double root = sqrt(sqrt(condition) + 1 / sqrt(condition) + 2) / 2
    return (1 + log(1e10) / log((root + 1) / (root - 1))) / GROUP


cdef void logarithm_coefficients(double half_width, idx n_groups, double *c) noexcept nogil:
    """g(2 + half_width (1 + x)) = sum_ji c[GROUP j + i] T_(GROUP j)(x) T_i(x), by interpolation."""
    cdef double points[GROUP * MAX_GROUPS]
    cdef double last[GROUP * MAX_GROUPS]
    cdef double before[GROUP * MAX_GROUPS]
    cdef idx size = GROUP * n_groups, k, p
    cdef double excess, root
    for p in range(size):
        points[p] = cos(M_PI * (p + 0.5) / size)
        excess = half_width * (1 + points[p])
        root = sqrt(excess * (excess + 4))
        last[p] = 2 * log1p((excess + root) / 2) / (root * size)
        before[p] = points[p] * last[p]
    for k in range(size):
        c[k] = total(size, last)
        for p in range(size):
            last[p], before[p] = 2 * points[p] * last[p] - before[p], last[p]
    c[0] /= 2
    # T_(a + b) = 2 T_a T_b - T_(a - b).
    for k in range(size - 1, GROUP, -1):
        if k % GROUP != 0:
            c[k - 2 * (k % GROUP)] -= c[k]
            c[k] *= 2


cdef double *sum_chebyshev_groups(
    idx n, idx n_groups, const double *c, double *terms, double *work
) noexcept nogil:
    """Sum the series at the matrix in `terms`, which has room for GROUP of them.

    It is Clenshaw's recurrence in T_GROUP. The result is one of the 3 n^2 of work.
    """
    cdef idx size = n * n, group, k, i
    cdef double *last = take(&work, size)
    cdef double *before = take(&work, size)
    cdef double *term
    cdef double two = 2, gain
    for k in range(1, GROUP):
        term = terms + k * size
        symmetric_product(n, terms, term - size, work)
        if k > 1:
            copy(size, term - 2 * size, term)
        loops.combine(1, &two, work, 0, size, -1 if k > 1 else 0, term)
        for i in range(n if k == 1 else 0):
            term[i * n + i] -= 1
    clear(3 * size, last)
    for group in range(n_groups - 1, -1, -1):
        if group < n_groups - 1:
            symmetric_product(n, terms + (GROUP - 1) * size, last, work)
        gain = 2 if group > 0 else 1
        loops.combine(1, &gain, work, 0, size, -1, before)
        loops.combine(GROUP - 1, c + GROUP * group + 1, terms, size, size, 1, before)
        for i in range(n):
            before[i * n + i] += c[GROUP * group]
        last, before = before, last
    return last


cdef bint series_logarithm(idx n, double *a, double *work) noexcept nogil:
    """a = log(a); or False, with a unchanged, if it is unsuited."""
    cdef double coefficients[GROUP * MAX_GROUPS]
    cdef double *terms = work
    cdef double largest, least = INFINITY, centre, half_width, condition, inverse
    cdef idx i
    if n > LOGARITHM_MAX_NODES:
        return False
    copy(n * n, a, terms)
    if cholesky(n, terms) != OK:
        return False
    # The pivots show most ill-conditioned matrices before the inverse is paid for.
    for i in range(n):
        least = min(least, terms[i * n + i] * terms[i * n + i])
    largest = norm_bound(n, a)
    if not groups_needed(max(largest / least, 2.0)) < MAX_GROUPS:
        return False
    invert_factored(n, terms)
    mirror_lower(n, terms)
    condition = max(largest * norm_bound(n, terms), 2.0)
    if not groups_needed(condition) < MAX_GROUPS:
        return False
    cdef idx n_groups = 1 + <idx>groups_needed(condition)
    centre = largest / sqrt(condition)
    half_width = (sqrt(condition) + 1 / sqrt(condition) - 2) / 2
    for i in range(n * n):
        inverse = centre * terms[i]
        terms[i] = (a[i] * (1 / centre) + inverse) * (1 / half_width)
        a[i] = a[i] * (1 / centre) - inverse
    for i in range(n):
        terms[i * n + i] -= 1 + 2 / half_width
    logarithm_coefficients(half_width, n_groups, coefficients)
    cdef double *g = sum_chebyshev_groups(n, n_groups, coefficients, terms, terms + GROUP * n * n)
    symmetric_product(n, a, g, terms)
    copy(n * n, terms, a)
    for i in range(n):
        a[i * n + i] += log(centre)
    return True

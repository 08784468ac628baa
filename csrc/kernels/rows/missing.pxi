# The distribution of a row's missing cells given the rest.
#
# With precision P and centred row d, the cells m have mean -inverse(P_mm) P_mo d_o and
# covariance inverse(P_mm). The matrices are mostly of order two to ten, where a LAPACK call
# costs many times its arithmetic, so the loops are written out.

cdef struct Gaps:
    # The number and positions of the missing cells.
    idx size
    idx *nodes
    # The centred row, with the conditional means filled in.
    double *row
    # size x size, upper triangular R with R'R = P_mm.
    double *factor
    # size x size of scratch.
    double *spare


cdef inline idx gaps_work(idx n) noexcept nogil:
    return 2 * n * n + 2 * n


cdef Gaps make_gaps(idx n, double *work) noexcept nogil:
    return Gaps(0, <idx *>work, work + n, work + 2 * n, work + 2 * n + n * n)


cdef void factor_gaps(idx n, const double *precision, Gaps *g) noexcept nogil:
    cdef idx m = g.size, a, b
    cdef double *row
    cdef double pivot
    for a in range(m):
        row = g.factor + a * m
        for b in range(a, m):
            row[b] = precision[g.nodes[a] * n + g.nodes[b]]
        pivot = row[a]
        for b in range(a):
            add_scaled(m - a, -g.factor[b * m + a], g.factor + b * m + a, row + a)
        # Cancellation may leave nothing of a pivot; it is then at the level of rounding.
        row[a] = max(row[a], DBL_EPSILON * pivot)
        pivot = 1 / sqrt(row[a])
        for b in range(a, m):
            row[b] *= pivot


cdef double condition(
    idx n, const double *row, const double *mean, const double *precision, Gaps *g
) noexcept nogil:
    """Fill g for a row with some observed cells.

    Return what the observed cells' log density exceeds the completed row's by.
    """
    cdef idx m = 0, j, a, b
    cdef double *x = g.spare
    cdef double excess = 0
    for j in range(n):
        if isnan(row[j]):
            g.nodes[m] = j
            g.row[j] = 0
            m += 1
        else:
            g.row[j] = row[j] - mean[j]
    g.size = m
    factor_gaps(n, precision, g)
    for a in range(m):
        x[a] = -dot(n, precision + g.nodes[a] * n, g.row)
    for a in range(m):
        x[a] /= g.factor[a * m + a]
        add_scaled(m - a - 1, -x[a], g.factor + a * m + a + 1, x + a + 1)
    for a in range(m - 1, -1, -1):
        for b in range(a + 1, m):
            x[a] -= g.factor[a * m + b] * x[b]
        x[a] /= g.factor[a * m + a]
        g.row[g.nodes[a]] = x[a]
        excess += log(sqrt(2 * M_PI) / g.factor[a * m + a])
    return excess


cdef void add_gap_covariance(
    Gaps *g, double weight, double *scatter, idx stride
) noexcept nogil:
    """Add weight times inverse(P_mm) to the lower triangle of `scatter`."""
    cdef idx m = g.size, a, b
    cdef double *inverse = g.spare
    cdef double *row
    cdef double gain
    # R inverse = inverse(R'), which is lower triangular: solve upwards, row by row.
    for a in range(m - 1, -1, -1):
        row = inverse + a * m
        gain = 1 / g.factor[a * m + a]
        clear(m - a, row + a)
        for b in range(a + 1, m):
            add_scaled(m - a - 1, -gain * g.factor[a * m + b], inverse + b * m + a + 1, row + a + 1)
        row[a] = gain * gain
        for b in range(a + 1, m):
            inverse[b * m + a] = row[b]
            row[a] -= gain * g.factor[a * m + b] * row[b]
        for b in range(a, m):
            scatter[g.nodes[b] * stride + g.nodes[a]] += weight * row[b]


cdef void count_gaps(idx n, const Gaps *g, double weight, double *unseen) noexcept nogil:
    """Add `weight` for every pair of cells, a cell with itself too, that are both missing."""
    cdef idx a, b
    for a in range(g.size):
        for b in range(g.size):
            unseen[g.nodes[a] * n + g.nodes[b]] += weight

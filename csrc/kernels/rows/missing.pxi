# The distribution of a row's missing cells given the rest.
#
# With precision P and centred row d, the cells m have mean -inverse(P_mm) P_mo d_o and
# covariance inverse(P_mm).

cdef struct Gaps:
    # The number and positions of the missing cells.
    idx size
    idx *nodes
    # The centred row, with the conditional means filled in.
    double *row
    double *spare
    # size x size, in lines that are `stride` apart.
    double *covariance
    idx stride


cdef inline idx gaps_work(idx n) noexcept nogil:
    return (n + 11) * n + 8


cdef Gaps make_gaps(idx n, double *work) noexcept nogil:
    return Gaps(0, <idx *>work, work + n, work + 2 * n, on_cache_line(work + 3 * n), 0)


cdef double condition(
    idx n, const double *row, const double *mean, const double *precision, bint whole, Gaps *g
) noexcept nogil:
    """Fill g for a row with some observed cells, but its covariance only if `whole`.

    Return what the observed cells' log density exceeds the completed row's by.
    """
    cdef idx m = 0, j
    for j in range(n):
        g.row[j] = row[j] - mean[j]
    g.size = 0
    if not isnan(total(n, g.row)):
        return 0
    # Without branches, which gaps at random would defeat.
    for j in range(n):
        g.nodes[m] = j
        m += row[j] != row[j]
    for j in range(m):
        g.row[g.nodes[j]] = 0
    g.size, g.stride = m, m // 8 * 8 + 8
    return (
        m * log(2 * M_PI)
        - loops.fill_gaps(n, precision, m, g.nodes, whole, g.row, g.stride, g.covariance)
    ) / 2


cdef void add_gaps(
    idx n, const Gaps *g, double weight, double *scatter, idx stride, double *unseen
) noexcept nogil:
    """Add `weight` times the covariance to `scatter`, and itself to any `unseen`, for each pair.

    Only the lower triangles are kept.
    """
    cdef idx a, b
    for a in range(g.size):
        for b in range(a + 1):
            scatter[g.nodes[a] * stride + g.nodes[b]] += weight * g.covariance[a * g.stride + b]
        for b in range(0 if unseen == NULL else a + 1):
            unseen[g.nodes[a] * n + g.nodes[b]] += weight

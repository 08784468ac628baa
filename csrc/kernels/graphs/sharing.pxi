# Weights that clusters share. Each pair has a common weight on a grid, which a cluster follows
# with the probability of its tie; otherwise it draws one of its own.

cdef struct Sharing:
    idx n_clusters
    idx n_weights
    idx n_pairs
    # (K, weights, pairs): the density of each cluster's score, given its weight.
    double *densities
    # The distributions on the grid, (K, weights) and (weights,), and the K ties.
    const double *own
    double *common
    double *ties


cdef void score_densities(
    idx n_weights, const double *grid, double spread, idx n_pairs, const double *scores,
    const double *precisions, double *out, double *work,
) noexcept nogil:
    """A score is normal about weight x precision, and the weight varies by its `spread`."""
    cdef idx g, i
    cdef double mean, offset
    for g in range(n_weights):
        for i in range(n_pairs):
            mean = grid[g] * precisions[i]
            work[i] = 1 / sqrt(1 + spread * mean * spread * mean)
            offset = (scores[i] - mean) * work[i]
            out[i] = -0.5 * offset * offset
        loops.exponentials(n_pairs, out)
        for i in range(n_pairs):
            out[i] = out[i] * work[i] + 1e-100
        out += n_pairs


cdef void infer_common(const Sharing *s, double *alone, double *posterior) noexcept nogil:
    """Give each score's density if it is its cluster's own, and the common weight's posterior.

    `posterior` has a spare row.
    """
    cdef idx n = s.n_pairs, k, g, i
    cdef double *sums = posterior + s.n_weights * n
    cdef const double *density = s.densities
    cdef double tie
    for g in range(s.n_weights):
        for i in range(n):
            posterior[g * n + i] = s.common[g]
    for k in range(s.n_clusters):
        loops.combine(s.n_weights, s.own + k * s.n_weights, density, n, n, 0, alone)
        tie = s.ties[k]
        clear(n, sums)
        for g in range(s.n_weights):
            for i in range(n):
                posterior[g * n + i] *= tie * density[g * n + i] + (1 - tie) * alone[i]
                sums[i] += posterior[g * n + i]
        for i in range(n):
            sums[i] = 1 / sums[i]
        for g in range(s.n_weights):
            for i in range(n):
                # The floor keeps denormal numbers out.
                posterior[g * n + i] = posterior[g * n + i] * sums[i] + 1e-150
        density += s.n_weights * n
        alone += n


cdef void infer_departures(
    const Sharing *s, idx k, const double *alone, const double *posterior, double *out
) noexcept nogil:
    """Give the probability that cluster k has drawn its own weight for each pair."""
    cdef idx n = s.n_pairs, g, i
    cdef const double *density = s.densities + k * s.n_weights * n
    cdef double tie = s.ties[k], own
    clear(n, out)
    for g in range(s.n_weights):
        for i in range(n):
            own = (1 - tie) * alone[k * n + i]
            out[i] += posterior[g * n + i] * own / (tie * density[g * n + i] + own)


cdef inline idx sharing_work(const Sharing *s) noexcept nogil:
    return (s.n_clusters + s.n_weights + 1) * s.n_pairs


cdef void fit_sharing(
    Sharing *s, const double *counts, const double *imagined, bint even, idx n_steps, double *work
) noexcept nogil:
    """Climb in the common distribution by EM, and in the ties by half steps of Newton's.

    EM would hardly move a tie, since most pairs are no edge either way. In each tie one imagined
    pair departs and a quarter of one follows, because the scores say little against small ties.
    An `even` distribution is the same on the reversed grid.
    """
    cdef idx n = s.n_pairs, last = s.n_weights - 1, k, g, i, _
    cdef double *alone = take(&work, s.n_clusters * n)
    cdef double *departs = work + s.n_weights * n
    cdef double share = 1 / (total(n, counts) + total(s.n_weights, imagined))
    cdef double tie, slope, curvature, offset
    for _ in range(n_steps):
        infer_common(s, alone, work)
        for g in range(s.n_weights):
            s.common[g] = share * (dot(n, counts, work + g * n) + imagined[g])
        for g in range(last // 2 if even else 0):
            s.common[g] = s.common[last - g] = (s.common[g] + s.common[last - g]) / 2
        for k in range(s.n_clusters):
            infer_departures(s, k, alone, work, departs)
            tie = s.ties[k]
            # In the tie's log odds.
            slope, curvature = 0.25 - 1.25 * tie, tie * tie + 0.25 * (1 - tie) * (1 - tie)
            for i in range(n):
                offset = 1 - departs[i] - tie
                slope += counts[i] * offset
                curvature += counts[i] * offset * offset
            s.ties[k] = tie / (tie + (1 - tie) * exp(-max(min(slope / curvature / 2, 1.0), -1.0)))


cdef void infer_weights(Sharing *s, double *work) noexcept nogil:
    """Replace the densities by each weight's posterior probability."""
    cdef idx n = s.n_pairs, k, g, i
    cdef double *alone = take(&work, s.n_clusters * n)
    cdef double *departs = work + s.n_weights * n
    cdef double *density = s.densities
    cdef double tie, own
    infer_common(s, alone, work)
    for k in range(s.n_clusters):
        infer_departures(s, k, alone, work, departs)
        for g in range(s.n_weights):
            tie, own = s.ties[k], s.own[k * s.n_weights + g]
            for i in range(n):
                density[i] *= (
                    work[g * n + i] * tie / (tie * density[i] + (1 - tie) * alone[k * n + i])
                    + departs[i] * own / alone[k * n + i]
                )
            density += n

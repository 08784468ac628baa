# Each cluster's weight, sum and scatter of rows.

# A row is left out of the statistics of a cluster whose responsibility for it is below this.
cdef double NEGLIGIBLE = 1e-10


cdef void accumulate(
    const Mixture *mixture, const Tails *tails, idx k, const Rows *block, Scratch *s,
    const Outputs *out,
) noexcept nogil:
    cdef idx n = mixture.n_nodes, n_picks = 0, i, j, p
    cdef double *matrix = s.grams + k * (n + 1) * (n + 1)
    cdef double weights[MAX_BLOCK]
    cdef double weight, d, nu
    for i in range(block.size):
        weight = s.joint[k * s.stride + i]
        s.picks[n_picks] = i
        weights[n_picks] = weight if block.weights == NULL else weight * block.weights[i]
        n_picks += (weight > NEGLIGIBLE) & (s.n_missing[i] < n)
    if n_picks == 0:
        return
    copy(n_picks, weights, s.gains)
    if out.records != NULL:
        nu = tails.freedoms[k]
        for i in range(n_picks):
            d = s.distances[k * s.stride + s.picks[i]]
            p = n - s.n_missing[s.picks[i]] - tails.n_ignored
            record_distance(d, p, weights[i], out.records + k * record_size(n))
            s.gains[i] *= (1 + p / nu) / (1 + d / nu)
    for i in range(n_picks):
        s.gains[i] = sqrt(s.gains[i])
    loops.gather(
        n_picks, n, block.values, s.picks, s.gains, mixture.means + k * n, s.centred, n + 1
    )
    if block.incomplete:
        for i in range(n_picks):
            if s.n_missing[s.picks[i]] > 0:
                condition_on(mixture, k, block.values + s.picks[i] * n, s)
                for j in range(n):
                    s.centred[i * (n + 1) + j] = s.gains[i] * s.gaps.row[j]
                add_gap_covariance(&s.gaps, weights[i], matrix, n + 1)
                if out.unseen != NULL:
                    count_gaps(n, &s.gaps, weights[i], out.unseen + k * n * n)
    gram(n_picks, n + 1, s.centred, 1, matrix)


cdef void add_grams(idx n, idx n_components, const double *grams, Statistics *out) noexcept nogil:
    cdef idx k, i
    cdef const double *matrix
    for k in range(n_components):
        matrix = grams + k * (n + 1) * (n + 1)
        for i in range(n):
            add_scaled(i + 1, 1.0, matrix + i * (n + 1), out.scatters + (k * n + i) * n)
        mirror_lower(n, out.scatters + k * n * n)
        add_scaled(n, 1.0, matrix + n * (n + 1), out.sums + k * n)
        out.counts[k] += matrix[n * (n + 1) + n]

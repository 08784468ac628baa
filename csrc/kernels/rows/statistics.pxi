# Each cluster's weight, sum and scatter of rows.

# A row is left out of the statistics of a cluster whose responsibility for it is below this.
cdef double NEGLIGIBLE = 1e-10
# The same in a search, which only ranks its fits. Heavy tails give most rows a share of that size.
cdef double SLIGHT = 1e-3


cdef idx pick_rows(
    idx n, const Rows *block, const double *shares, double least, Scratch *s
) noexcept nogil:
    """List the rows that count, leave their shares in s.gains, and return their number."""
    cdef idx n_picks = 0, i
    cdef idx *picks = s.picks
    cdef const idx *n_missing = s.n_missing
    cdef double *gains = s.gains
    for i in range(block.size):
        picks[n_picks], gains[n_picks] = i, shares[i]
        n_picks += (shares[i] > least) & (n_missing[i] < n)
    return n_picks


cdef void weigh_by_tails(
    idx n, double nu, double floor, idx n_picks, const idx *picks, const idx *n_missing,
    const double *distances, double *gains, double *record,
) noexcept nogil:
    """Record the rows' distances, and lower the gains of those that lie far out."""
    cdef idx i, p
    cdef double d
    for i in range(n_picks):
        d, p = distances[picks[i]], n - n_missing[picks[i]]
        record_distance(d, p, gains[i], record)
        gains[i] *= (nu + p) / (nu + max(d, floor * p)) if nu < INFINITY else 1.0


cdef idx accumulate(
    const Mixture *mixture, const Tails *tails, idx k, const Rows *block, idx start, Scratch *s,
    const Outputs *out,
) noexcept nogil:
    """Return the number of rows that count. s.picks has those, and s.gains their weights' roots."""
    cdef idx n = mixture.n_nodes, width = padded(n), i, j
    cdef double least = NEGLIGIBLE if tails.sizes == NULL else SLIGHT
    cdef idx n_picks = pick_rows(n, block, s.joint + k * s.stride, least, s)
    cdef double *matrix = s.grams + k * width * width
    cdef double *weights = s.spare
    cdef double *unseen = NULL if out.unseen == NULL else out.unseen + k * n * n
    if n_picks == 0:
        return 0
    for i in range(0 if block.weights == NULL else n_picks):
        s.gains[i] *= block.weights[s.picks[i]]
    copy(n_picks, s.gains, weights)
    if out.records != NULL:
        weigh_by_tails(
            n - tails.n_ignored, tails.freedoms[k],
            0 if tails.floors == NULL else tails.floors[k], n_picks, s.picks, s.n_missing,
            s.distances + k * s.stride, s.gains, out.records + k * record_size(n),
        )
    for i in range(0 if out.parts == NULL else n_picks):
        out.parts[(start + s.picks[i]) * mixture.n_components + k] = (
            s.gains[i] if block.weights == NULL else s.gains[i] / max(block.weights[s.picks[i]], 1)
        )
    out.statistics.counts[k] += total(n_picks, s.gains)
    loops.gather(
        n_picks, n, block.values, s.picks, s.gains, mixture.means + k * n, s.centred, width
    )
    for i in range(n_picks if block.incomplete else 0):
        if s.n_missing[s.picks[i]] > 0:
            condition_on(mixture, k, block.values + s.picks[i] * n, True, s)
            for j in range(n):
                s.centred[i * width + j] = s.gains[i] * s.gaps.row[j]
            add_gaps(n, &s.gaps, weights[i], matrix, width, unseen)
    loops.combine(n_picks, s.gains, s.centred, width, n, 1, out.statistics.sums + k * n)
    if n <= loops.most_nodes:
        loops.add_gram(n_picks, n, s.centred, width, matrix)
    else:
        gram(n_picks, n, s.centred, width, 1, matrix)
    return n_picks


cdef void add_grams(idx n, idx size, const double *grams, const Outputs *out) noexcept nogil:
    cdef double *scatters = out.statistics.scatters
    cdef idx width = padded(n), k, i
    for k in range(size):
        for i in range(n):
            add_scaled(i + 1, 1.0, grams + (k * width + i) * width, scatters + (k * n + i) * n)
        mirror_lower(n, scatters + k * n * n)
        if out.unseen != NULL:
            mirror_lower(n, out.unseen + k * n * n)

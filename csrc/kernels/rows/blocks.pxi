# Rows, taken a block at a time, and the workspace of a pass over them.

cdef enum:
    MAX_BLOCK = 480

cdef struct Rows:
    idx size
    const double *values
    # NULL weights are ones.
    const double *weights
    # Whether NaN may occur, and marks a missing cell.
    bint incomplete
    # K responsibilities per row if they are known already, or NULL. With them come K squared
    # distances per row, if there are tails. Complete rows then need only the mixture's means.
    const double *shares
    const double *distances
    # With Tails.sizes: K per row, how much one copy of the row counted in the fit of each cluster.
    const double *parts
    # NULL, or the only cluster that each row may belong to; any other number leaves it open.
    const double *labels

cdef struct Tails:
    # Each cluster's degrees of freedom, which may be infinite. NULL makes all Gaussian.
    const double *freedoms
    # The dimensions that the densities lack: one if they ignore a row's level.
    idx n_ignored
    # NULL, or a line with the rows that each cluster was fitted to, and one with those that it
    # borrowed. A row is then judged by the fit to the others, whose uncertainty limits the freedom.
    const double *sizes
    # NULL, or each cluster's floor under a row's squared distance per cell, for its weight.
    const double *floors

cdef struct Outputs:
    # Each may be NULL. Per row: K responsibilities, K log joint densities, K squared distances of
    # the observed cells, one log density, N imputed cells.
    double *responsibilities
    double *joints
    double *distances
    double *log_densities
    double *imputed
    # Added to: the statistics, and K x N x N weights of rows in which both cells are missing.
    Statistics *statistics
    double *unseen
    # K records of distances, which statistics under Student tails need. A row then counts
    # (nu + p) / (nu + d) times in the statistics, and once in the record.
    double *records
    # K per row, zero on entry: how much one copy of the row counts in these statistics.
    double *parts

cdef struct Scratch:
    # The rows in the block after this one.
    idx n_next
    # The distance between a panel's lines, and between those of `joint`.
    idx stride
    double *panel
    double *centred
    # A line per cluster: log joint densities, then responsibilities.
    double *joint
    # A line per cluster, of squared distances.
    double *distances
    double *gains
    double *spare
    double *lent
    double *tile
    idx *picks
    idx *n_missing
    # K scatters, of order `padded`.
    double *grams
    double *precisions
    Gaps gaps


cdef inline idx block_rows(idx n) noexcept nogil:
    """Short enough to stay in cache, or where that is past hope, to repay packing each factor."""
    return 240 if n <= loops.most_nodes else MAX_BLOCK


cdef inline idx panel_stride(idx n) noexcept nogil:
    """An odd number of cache lines, so that a panel's lines share no cache sets."""
    return block_rows(n) + 8


cdef inline idx padded(idx n) noexcept nogil:
    """Whole cache lines, and an odd number of them once that makes little difference."""
    return 8 * ((n + 7) // 8 | (n > 120))


cdef inline idx sweep_work(idx n, idx n_components, bint incomplete) noexcept nogil:
    return (
        (n + padded(n) + 5 + 2 * n_components) * panel_stride(n) + TILE * n + 8
        + n_components * padded(n) * padded(n)
        + (n_components * n * n + gaps_work(n) if incomplete else 0)
    )


cdef double *make_scratch(idx n, idx n_components, Scratch *s, double *work) noexcept nogil:
    """Lay out what complete rows need, and return the rest of the workspace."""
    work = on_cache_line(work)
    s.stride = panel_stride(n)
    s.panel = take(&work, n * s.stride)
    s.centred = take(&work, padded(n) * s.stride)
    s.joint = take(&work, n_components * s.stride)
    s.distances = take(&work, n_components * s.stride)
    s.gains = take(&work, s.stride)
    s.spare = take(&work, s.stride)
    s.lent = take(&work, s.stride)
    s.tile = take(&work, TILE * n)
    s.picks = <idx *>take(&work, s.stride)
    s.n_missing = <idx *>take(&work, s.stride)
    s.grams = take(&work, n_components * padded(n) * padded(n))
    memset(s.n_missing, 0, s.stride * sizeof(idx))
    return work


cdef inline Rows block_at(idx n, idx n_components, const Rows *rows, idx start) noexcept nogil:
    cdef Rows block = rows[0]
    block.size = min(block_rows(n), rows.size - start)
    block.values += start * n
    if rows.weights != NULL:
        block.weights += start
    if rows.parts != NULL:
        block.parts += start * n_components
    if rows.labels != NULL:
        block.labels += start
    return block


cdef inline double condition_on(
    const Mixture *mixture, idx k, const double *row, bint whole, Scratch *s
) noexcept nogil:
    cdef idx n = mixture.n_nodes
    return condition(n, row, mixture.means + k * n, s.precisions + k * n * n, whole, &s.gaps)

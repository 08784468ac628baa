# The rows given their past. In cluster k, whose mean is m, a row's innovations are
#
#     x[t] - m - sum_l a[k, l] (x[t - l] - m),
#
# cell by cell. They go through the data pass as if they were rows, a block at a time. An
# innovation is missing if its cell is, or one of that cell's lags.

# The most that the log densities of a row's level and of its innovations count as differing. It
# bounds the price of a smooth switch, and that of a jump within a stay.
cdef double MOST_APART = 30

cdef struct Past:
    idx size
    # The rows and their lags, in order.
    const double *context
    # Each row's position there, or NULL if the context is the rows. A row whose position is less
    # than the number of lags has no past.
    const idx *ends
    bint incomplete

cdef struct Lags:
    idx size
    # K x size x N, the first lag first; and the K x N means that they apply about.
    const double *coefficients
    const double *origins
    # The innovations' clusters, with weights of one.
    Mixture innovations
    Tails tails

cdef struct Window:
    # A block, whose values are filled in as needed.
    Rows block
    double *values
    idx *ends
    # A panel of the rows, and then one for each lag.
    double *panels
    # A line for each term of one column's regression.
    double *terms


cdef inline idx lags_work(idx n, idx n_components, idx n_lags, bint incomplete) noexcept nogil:
    return (
        ((n_lags + 2) * (n + 1) + 1) * panel_stride(n) + 8
        + (1 + incomplete) * sweep_work(n, n_components, incomplete)
    )


cdef double *make_window(const Lags *lags, bint incomplete, Window *w, double *work) noexcept nogil:
    """Return the rest of the workspace."""
    cdef idx n = lags.innovations.n_nodes, stride = panel_stride(n)
    work = on_cache_line(work)
    w.panels = take(&work, (lags.size + 1) * n * stride)
    w.terms = take(&work, (lags.size + 2) * stride)
    w.values = take(&work, n * stride)
    w.ends = <idx *>take(&work, stride)
    w.block = Rows(0, w.values, NULL, incomplete, NULL, NULL, NULL, NULL)
    return work


cdef inline idx end_of(const Past *past, idx row) noexcept nogil:
    return row if past.ends == NULL else past.ends[row]


cdef void load_window(const Lags *lags, const Past *past, Window *w) noexcept nogil:
    """Load the rows at w.ends. One without a past gets zeros, as does the rest of the last tile."""
    cdef idx n = lags.innovations.n_nodes, stride = panel_stride(n), lag, i, j
    cdef const double *row
    cdef double *column
    for i in range((w.block.size + TILE - 1) // TILE * TILE):
        for lag in range(lags.size + 1):
            column = w.panels + lag * n * stride + i
            if i >= w.block.size or w.ends[i] < lags.size:
                for j in range(n):
                    column[j * stride] = 0
                continue
            row = past.context + (w.ends[i] - lag) * n
            for j in range(n):
                column[j * stride] = row[j]


cdef void innovate(const Lags *lags, idx k, Window *w, Scratch *s, bint as_rows) noexcept nogil:
    """Write cluster k's innovations to s.panel, and to the block if a pass will read them there."""
    cdef idx n = lags.innovations.n_nodes, size = (w.block.size + TILE - 1) // TILE * TILE
    cdef idx lag, j
    cdef const double *line
    cdef double *out
    cdef double origin, gain
    loops.centre(w.block.size, n, w.panels, lags.origins + k * n, s.panel, s.stride)
    for j in range(n):
        origin, out = lags.origins[k * n + j], s.panel + j * s.stride
        for lag in range(lags.size):
            gain = lags.coefficients[(k * lags.size + lag) * n + j]
            line = w.panels + ((lag + 1) * n + j) * s.stride
            loops.subtract_lag(size, gain, origin, line, out)
    if as_rows or w.block.incomplete:
        write_lines(w.block.size, n, s.panel, s.stride, 0, w.values)
        count_missing(n, &w.block, s)


cdef inline double weight_of_innovations(double memory, double own) noexcept nogil:
    """Innovations that are independent hold all the evidence, so they get what the level loses."""
    return 2 - 1 / max(memory, 1.0) if own == 1 else 1 / own


cdef inline double weigh_evidence(
    double level, double fresh, double gain, double memory, double weight, double *entry
) noexcept nogil:
    """Return one row's evidence for one cluster, and write its entry.

    `fresh` is the level's log density of the cells that have their lags, and `gain` what that
    exceeds their innovations' by.
    """
    # An overflow counts as a jump.
    gain = weight * gain if weight * gain < MOST_APART else MOST_APART
    entry[0] = max(gain, -MOST_APART) / 2
    cdef double value = (level / memory + weight * fresh - gain) / 2
    # Cells that lack a lag count as they would without lags.
    return value if fresh == level else value + (level - fresh) / memory / 2


cdef void lagged_evidence(
    const Mixture *levels, const Tails *tails, const Lags *lags, const Past *past, double memory,
    double innovation_memory, double *values, double *entries, double *distances, double *work,
) noexcept nogil:
    """Turn the levels' log densities into evidence, and write the entries. See `infer_states`.

    The evidence is half the level's log density over its memory, and half the innovations' times
    their weight. At the start of a stay, the level's density of the same cells replaces theirs. So
    it does for a row without a past. `distances`, unless NULL, gets the innovations'.
    """
    cdef idx n = levels.n_nodes, size = levels.n_components, number, start, k, i, at
    cdef double level, fresh, gain, weight = weight_of_innovations(memory, innovation_memory)
    cdef Window w
    cdef Scratch s, own
    work = make_window(lags, past.incomplete, &w, work)
    prepare_sweep(&lags.innovations, past.incomplete, &s, work)
    s.n_next = own.n_next = 0
    if past.incomplete:
        prepare_sweep(levels, True, &own, work + sweep_work(n, size, True))
    for number in range((past.size + block_rows(n) - 1) // block_rows(n)):
        start = number * block_rows(n)
        w.block.size = min(block_rows(n), past.size - start)
        for i in range(w.block.size):
            w.ends[i] = end_of(past, start + i)
        load_window(lags, past, &w)
        for k in range(size):
            innovate(lags, k, &w, &s, False)
            cluster_log_joint(&lags.innovations, &lags.tails, k, &w.block, &s)
        if past.incomplete:
            for i in range(w.block.size * n):
                if not isnan(w.values[i]):
                    w.values[i] = w.panels[i % n * s.stride + i // n]
            count_missing(n, &w.block, &own)
            log_joint(levels, tails, &w.block, &own)
        for i in range(w.block.size):
            for k in range(size):
                at = (start + i) * size + k
                level = fresh = values[at]
                gain = 0
                if w.ends[i] >= lags.size and level > -INFINITY:
                    fresh = own.joint[k * s.stride + i] if past.incomplete else level
                    gain = fresh - s.joint[k * s.stride + i]
                values[at] = weigh_evidence(level, fresh, gain, memory, weight, entries + at)
        write_lines(w.block.size, size, s.distances, s.stride, start, distances)


cdef void add_products(
    const Lags *lags, idx k, idx n_picks, Window *w, Scratch *s, double *products
) noexcept nogil:
    """For each column, add the products of its terms: one, each lag, and the innovation."""
    cdef idx n = lags.innovations.n_nodes, n_terms = lags.size + 2, size = w.block.size, a, b, i, j
    cdef const double *line
    cdef double *gains = s.spare
    cdef double *ones = w.terms
    cdef double *term
    cdef double origin, value
    clear(size, gains)
    for i in range(n_picks):
        gains[s.picks[i]] = s.gains[i]
    for j in range(n):
        line = s.panel + j * s.stride
        # Values are worked out before they are chosen, so that the loops vectorise.
        for i in range(size):
            value = gains[i]
            ones[i] = value if line[i] == line[i] else 0.0
        for a in range(1, n_terms):
            term, origin, line = w.terms + a * s.stride, 0, s.panel + j * s.stride
            if a <= lags.size:
                origin, line = lags.origins[k * n + j], w.panels + (a * n + j) * s.stride
            loops.weigh_line(size, ones, origin, line, term)
        for a in range(n_terms):
            for b in range(a + 1):
                value = dot(size, w.terms + a * s.stride, w.terms + b * s.stride)
                products[a * n_terms + b] += value
                products[b * n_terms + a] += value if b < a else 0.0
        products += n_terms * n_terms


cdef void lagged_statistics(
    const Lags *lags, const Past *past, const Rows *rows, const Outputs *out, double *products,
    double *work,
) noexcept nogil:
    """Add the innovations to the statistics, and to the K x N regressions' `products`.

    Of `rows`, only the shares and distances are read.
    """
    cdef const Mixture *mixture = &lags.innovations
    cdef idx n = mixture.n_nodes, size = mixture.n_components, k, i, at, n_picks
    cdef Window w
    cdef Scratch s
    prepare_sweep(mixture, past.incomplete, &s, make_window(lags, past.incomplete, &w, work))
    clear(size * padded(n) * padded(n), s.grams)
    for k in range(size):
        # A cluster's blocks have only the rows that count for it.
        w.block.size = 0
        for i in range(past.size):
            if rows.shares[i * size + k] > NEGLIGIBLE and end_of(past, i) >= lags.size:
                at, w.ends[w.block.size] = k * s.stride + w.block.size, end_of(past, i)
                s.joint[at] = rows.shares[i * size + k]
                s.distances[at] = 0.0 if rows.distances == NULL else rows.distances[i * size + k]
                w.block.size += 1
            if w.block.size == block_rows(n) or i == past.size - 1:
                load_window(lags, past, &w)
                innovate(lags, k, &w, &s, True)
                n_picks = accumulate(mixture, &lags.tails, k, &w.block, 0, &s, out)
                add_products(lags, k, n_picks, &w, &s, products)
                w.block.size = 0
        products += n * (lags.size + 2) * (lags.size + 2)
    add_grams(n, size, s.grams, out)

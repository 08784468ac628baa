# How odd a new row is, given the rows before it.
#
# There are two accounts of it for each cluster: that it is among the first rows of a stay, and so
# follows the level; or that it continues one, and so follows the innovations. Account 2 k is
# cluster k's level, and 2 k + 1 its innovations.

cdef struct Alarm:
    # The innovations' density on new rows.
    Density innovations
    # For each column, the longest run of one value that is not frozen.
    const double *limits
    # 2 x N: a row with a cell below the first line, or above the second, may have a bad one.
    const double *bounds
    # K x N: the degrees of freedom of each column's level given the others, or 0 if not judged.
    const double *drifts

# What a stream keeps: the filter's states, and its last `depth` rows, the oldest first.
cdef struct StreamState:
    idx depth
    double *n_rows
    double *states
    double *rows
    # depth x K: the chance that each of those rows continued its stay, if it is in that cluster.
    double *continued
    # 2 x N: each column's last reading, and how many times in a row it has come.
    double *runs
    # The last row with its bad cells, which are missing in `rows`.
    double *given

# A line of output.
cdef struct Verdict:
    double *probabilities
    # For each account: its probability, the mean squared distance of its cells, and their number.
    double *weights
    double *ratios
    double *n_seen
    # The column to blame, and its expected value.
    double *blame
    # If the likeliest account continues a stay, its cell that has drifted most: that account, or
    # -1; the squared residual and its degrees of freedom; the column and its expected value.
    double *drift

cdef struct Blame:
    idx column
    double expected
    # What the squared distance loses if the cell takes that value.
    double square
    # Of the whole row.
    Fit fit


cdef inline idx verdict_size(idx size) noexcept nogil:
    return 7 * size + 7


cdef inline idx alarm_work(idx n, idx size, idx n_lags) noexcept nogil:
    return step_work(n, size) + (n_lags + 1) * n + 3 * size


cdef inline bint is_out_of_bounds(idx n, const double *row, const double *bounds) noexcept nogil:
    cdef idx j
    cdef bint found = False
    for j in range(n):
        found |= (row[j] < bounds[j]) | (row[j] > bounds[n + j])
    return found


cdef inline void extend_runs(idx n, const double *row, double *runs) noexcept nogil:
    """A missing cell neither ends a run nor adds to it."""
    cdef idx j
    for j in range(n):
        if not isnan(row[j]):
            runs[j], runs[n + j] = row[j], runs[n + j] + 1 if row[j] == runs[j] else 1.0


cdef idx frozen_column(
    idx n, const double *row, const double *runs, const double *limits
) noexcept nogil:
    """Return the one that is furthest beyond its limit, or -1."""
    cdef idx found = -1, j
    cdef double most = 1
    for j in range(n):
        if not isnan(row[j]) and runs[n + j] > most * limits[j]:
            found, most = j, runs[n + j] / limits[j]
    return found


cdef Blame blame_cell(
    const Density *d, idx k, const double *row, idx only, const double *freedoms, Gaps *g
) noexcept nogil:
    """Find the cell that is furthest from what the others expect, or unless -1, take `only`.

    Given each column's `freedoms`, go by the Students' tails.
    """
    cdef idx n = d.clusters.n_nodes, j, a, b
    cdef const double *line
    cdef double pull, sharpness, square, oddness, most = -1
    cdef Blame found
    found.column, found.expected, found.square, found.fit = -1, 0, -1, fit_row(d, k, row, g)
    if found.fit.n_seen == 0:
        return found
    cdef double *pulls = g.spare
    loops.combine(n, g.row, d.precisions + k * n * n, n, n, 0, pulls)
    for j in range(n):
        if isnan(row[j]) or 0 <= only != j:
            continue
        line = d.precisions + (k * n + j) * n
        pull, sharpness = pulls[j], line[j]
        # The missing cells tell nothing, so their part of the cell's precision goes.
        for a in range(g.size):
            for b in range(g.size):
                sharpness -= line[g.nodes[a]] * g.covariance[a * g.stride + b] * line[g.nodes[b]]
        sharpness = max(sharpness, 1e-15 * line[j])
        oddness = square = pull * pull / sharpness
        if freedoms != NULL and square > most:
            oddness = freedoms[j] * log1p(square / freedoms[j]) if freedoms[j] > 0 else -1.0
        if not oddness <= most:
            found.column, found.expected, found.square = j, row[j] - pull / sharpness, square
            most = oddness
    return found


cdef Blame blame_account(
    const Filter *f, const Alarm *alarm, idx account, const double *row, idx only, Step *s
) noexcept nogil:
    cdef idx k = account // 2
    cdef const double *own = s.innovations + k * f.levels.clusters.n_nodes
    cdef Blame found
    if account % 2:
        found = blame_cell(&alarm.innovations, k, own, only, NULL, &s.gaps)
        # Cells that lack a lag are left to the level.
        if found.square >= (0 if only >= 0 else s.levels[k].distance - s.fresh[k].distance):
            found.expected += row[found.column] - own[found.column]
            return found
    return blame_cell(&f.levels, k, row, only, NULL, &s.gaps)


cdef void weigh_accounts(
    const Filter *f, const Alarm *alarm, const StreamState *state, Step *s, Verdict *v,
    double *continued,
) noexcept nogil:
    """Write each account's log joint density, and its distances."""
    cdef idx n = f.levels.clusters.n_nodes, size = f.chain.size, k, i
    cdef double staying, entering, settled, level, lagged
    cdef Fit fit
    for k in range(size):
        # A stream may join a recording anywhere, so its first row goes by the shares of time.
        staying, entering, settled = 0, f.levels.clusters.weights[k], 0
        if state.n_rows[0] > 0:
            staying, entering = exp(state.states[k]) * f.chain.moves[k * size + k], 0
            for i in range(size):
                entering += 0.0 if i == k else exp(state.states[i]) * f.chain.moves[i * size + k]
        fit = Fit(0, 0, 0)
        if 0 < f.n_lags <= state.n_rows[0]:
            fit, settled = fit_row(&alarm.innovations, k, s.innovations + k * n, &s.gaps), 1
            for i in range(state.depth - f.n_lags + 1, state.depth):
                settled *= state.continued[i * size + k]
        level = s.levels[k].log_density
        lagged = log(staying * settled) + fit.log_density + level - s.fresh[k].log_density
        v.weights[2 * k] = log(entering + staying * (1 - settled)) + level
        v.weights[2 * k + 1] = -INFINITY if isnan(lagged) else lagged
        v.n_seen[2 * k] = v.n_seen[2 * k + 1] = max(s.levels[k].n_seen, 1.0)
        v.ratios[2 * k] = s.levels[k].distance / v.n_seen[2 * k]
        fit.distance += positive_part(s.levels[k].distance - s.fresh[k].distance)
        v.ratios[2 * k + 1] = fit.distance / v.n_seen[2 * k]
        lagged = exp(log(entering) + level - log_add(v.weights[2 * k], v.weights[2 * k + 1]))
        continued[k] = positive_part(1 - lagged)


cdef void find_drift(
    const Filter *f, const Alarm *alarm, idx account, const double *row, Step *s, double *out
) noexcept nogil:
    cdef const double *freedoms = alarm.drifts + account // 2 * f.levels.clusters.n_nodes
    cdef Blame found
    out[0] = out[1] = out[2] = out[3] = out[4] = -1
    if account % 2:
        found = blame_cell(&f.levels, account // 2, row, -1, freedoms, &s.gaps)
        # Within three deviations, it could not lower a p-value that matters.
        if found.square > 9:
            out[0], out[1], out[2] = account, found.square, freedoms[found.column]
            # That cell may only be a neighbour of the one that is off.
            found = blame_cell(&f.levels, account // 2, row, -1, NULL, &s.gaps)
            out[3], out[4] = found.column, found.expected


cdef Blame blame_row(
    const Filter *f, const Alarm *alarm, const double *row, idx frozen, Step *s, const Verdict *v
) noexcept nogil:
    """A bad cell can favour the wrong account, so an odd row takes the likeliest once mended."""
    cdef idx best = 0, a
    for a in range(2 * f.chain.size):
        best = a if v.weights[a] > v.weights[best] else best
    find_drift(f, alarm, best, row, s, v.drift)
    cdef double p = v.n_seen[best], most = -INFINITY, mended
    cdef Blame found = blame_account(f, alarm, best, row, frozen, s), other
    cdef const Density *d
    # This is about a Gaussian's one row in a hundred.
    for a in range(2 * f.chain.size if v.ratios[best] * p > p + 3.3 * sqrt(p) + 3 else 0):
        if v.weights[a] > -INFINITY:
            other = blame_account(f, alarm, a, row, frozen, s)
            d = &alarm.innovations if a % 2 else &f.levels
            mended = v.weights[a] - log_falloff(d, a // 2, v.ratios[a] * p, p)
            mended += log_falloff(d, a // 2, positive_part(v.ratios[a] * p - other.square), p)
            if mended > most:
                found, most = other, mended
    return found


cdef inline void push(idx depth, idx width, const double *newest, double *lines) noexcept nogil:
    memmove(lines, lines + width, (depth - 1) * width * sizeof(double))
    copy(width, newest, lines + (depth - 1) * width)


cdef int judge_row(
    const Filter *f, const Alarm *alarm, StreamState *state, const double *given,
    const double *sound, double *out, double *work,
) noexcept nogil:
    """Write the row's verdict, and add its sound cells to the state, unless that fails."""
    cdef idx n = f.levels.clusters.n_nodes, size = f.chain.size, a
    cdef Verdict v = Verdict(
        out, out + size, out + 3 * size, out + 5 * size, out + 7 * size, out + 7 * size + 2
    )
    cdef double *continued = take(&work, 2 * size)
    cdef double *states = take(&work, size)
    cdef double *row = take(&work, (f.n_lags + 1) * n) + f.n_lags * n
    cdef Step s = make_step(n, size, work)
    cdef int status
    copy(f.n_lags * n, state.rows + (state.depth - f.n_lags) * n, row - f.n_lags * n)
    # The sound cells move the filter, and all the cells raise the alarm.
    for a in range(1 + (memcmp(given, sound, n * sizeof(double)) != 0)):
        copy(n, given if a else sound, row)
        status = filter_row(f, <idx>state.n_rows[0], row, state.states, &s)
        if status != OK:
            return status
        weigh_accounts(f, alarm, state, &s, &v, continued + a * size)
        if a == 0:
            copy(size, s.states, states)
    extend_runs(n, row, state.runs)
    cdef idx frozen = frozen_column(n, row, state.runs, alarm.limits)
    cdef Blame blame = blame_row(f, alarm, row, frozen, &s, &v)
    cdef double joint = -INFINITY
    cdef bint counts
    for a in range(2 * size):
        joint = log_add(joint, v.weights[a])
    for a in range(2 * size):
        # No account explains a frozen column. One that is beyond rounding needs no p-value.
        counts = frozen < 0 and v.weights[a] - joint > -40
        v.weights[a] = exp(v.weights[a] - joint) if counts else 0.0
        v.probabilities[a // 2] = exp(states[a // 2])
    v.blame[0], v.blame[1] = blame.column, blame.expected
    if blame.column < 0:
        v.weights[0] = v.blame[0] = v.blame[1] = NAN
    state.n_rows[0] += 1
    copy(size, states, state.states)
    copy(n, given, state.given)
    push(state.depth, n, sound, state.rows)
    push(state.depth, size, continued, state.continued)
    return OK

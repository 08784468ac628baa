# The process that a chain with lags describes. A row's age is the number of earlier rows in its
# stay, up to the L lags. At age 0 it has its cluster's level density, and later its innovations'.
#
# Either way its squared distance is a quadratic in the missing cells of the last L + 1 rows. Those
# hold any guess, and the unknowns are their offsets u from it.

cdef struct Process:
    const Filter *model
    # K x ages x (L + 1) x N: what a residual has of the row and of each lag, about the mean.
    const double *gains
    const double *rows
    # The ascending positions in `rows` of the missing cells. Those from `first` to `last` are in
    # the last L + 1 rows, and those from `newest` in the last.
    const idx *cells
    idx n_cells
    idx first
    idx newest
    idx last
    # N, N, and a gain and a column for each unknown.
    double *residual
    double *white
    double *slopes
    idx *columns

# u' matrix u + 2 linear' u, of which the upper triangle is kept.
cdef struct Quadratic:
    double *linear
    double *matrix
    idx stride

# What the filter keeps of a cluster and an age, beside its quadratic.
cdef struct Belief:
    double log_probability
    # What makes the quadratic's least value zero.
    double constant
    double log_det


cdef idx reach_row(Process *p, idx t) noexcept nogil:
    """Move on to row t, and return the number of unknowns that leave."""
    cdef idx n = p.model.levels.clusters.n_nodes, before = p.first
    while p.last < p.n_cells and p.cells[p.last] < t * n:
        p.last += 1
    p.newest = p.last
    while p.last < p.n_cells and p.cells[p.last] < (t + 1) * n:
        p.last += 1
    while p.first < p.last and p.cells[p.first] < (t - p.model.n_lags) * n:
        p.first += 1
    return p.first - before


cdef inline const Density *density_at(const Process *p, idx age) noexcept nogil:
    return &p.model.innovations if age else &p.model.levels


cdef void find_residual(Process *p, idx t, idx k, idx age) noexcept nogil:
    """Fill in the residual at the guesses and its slopes."""
    cdef idx n = p.model.levels.clusters.n_nodes, depth = p.model.n_lags + 1, lag, j, a
    cdef const double *gains = p.gains + (k * depth + age) * depth * n
    cdef const double *mean = p.model.levels.clusters.means + k * n
    for j in range(n):
        p.residual[j] = -p.model.innovations.clusters.means[k * n + j] if age else 0.0
    for lag in range(age + 1):
        for j in range(n):
            p.residual[j] += gains[lag * n + j] * (p.rows[(t - lag) * n + j] - mean[j])
    for a in range(p.last - p.first):
        lag, j = t - p.cells[p.first + a] // n, p.cells[p.first + a] % n
        p.slopes[a], p.columns[a] = gains[lag * n + j], j


cdef void add_residual(const Process *p, idx k, idx age, double weight, Quadratic q) noexcept nogil:
    cdef idx n = p.model.levels.clusters.n_nodes, size = p.last - p.first, a, b
    cdef const double *line
    cdef double gain
    for a in range(size):
        gain = weight * p.slopes[a]
        line = density_at(p, age).precisions + (k * n + p.columns[a]) * n
        if gain != 0:
            q.linear[a] += gain * dot(n, line, p.residual)
            for b in range(a, size):
                q.matrix[a * q.stride + b] += gain * p.slopes[b] * line[p.columns[b]]


cdef void eliminate(idx n_gone, idx size, Quadratic q, Belief *belief) noexcept nogil:
    """Minimise over the first unknowns, and take their part out of the log determinant."""
    cdef idx a, b
    cdef const double *line
    cdef double pivot
    for a in range(n_gone):
        line = q.matrix + a * q.stride
        pivot = max(fabs(line[a]), 1e-300)
        belief.log_det -= log(pivot)
        belief.constant -= q.linear[a] / pivot * q.linear[a]
        add_scaled(size - a - 1, -q.linear[a] / pivot, line + a + 1, q.linear + a + 1)
        for b in range(a + 1, size):
            if line[b] != 0:
                add_scaled(size - b, -line[b] / pivot, line + b, q.matrix + b * q.stride + b)


cdef void move_unknowns(Quadratic q, idx first, idx n_kept, idx size, Quadratic out) noexcept nogil:
    """Put those from `first` on at the start of `out`, which may be `q`, and pad with zeros."""
    cdef idx a, b
    for a in range(size):
        out.linear[a] = q.linear[first + a] if a < n_kept else 0.0
        for b in range(a, size):
            out.matrix[a * out.stride + b] = (
                q.matrix[(first + a) * q.stride + first + b] if b < n_kept else 0.0
            )


cdef inline Quadratic quadratic_at(double *all, idx width, idx i) noexcept nogil:
    return Quadratic(all + i * (width + 1) * width, all + (i * (width + 1) + 1) * width, width)


cdef void observe(
    Process *p, idx t, idx k, idx age, Quadratic q, Belief *belief, Quadratic spare
) noexcept nogil:
    """Add row t to a belief about its lags. A Student's scale is taken to apply to those too."""
    cdef const Density *d = density_at(p, age)
    cdef idx n = d.clusters.n_nodes, size = p.last - p.first, n_seen = n - (p.last - p.newest)
    find_residual(p, t, k, age)
    whiten_row(n, d.clusters.factors + k * n * n, p.residual, p.white)
    belief.constant += dot(n, p.white, p.white)
    belief.log_det -= d.clusters.log_dets[k]
    add_residual(p, k, age, 1, q)
    if n_seen == 0:
        return
    cdef Belief left = belief[0]
    move_unknowns(q, 0, size, size, spare)
    eliminate(size, size, spare, &left)
    belief.constant -= left.constant
    belief.log_det -= left.log_det
    belief.log_probability += (left.log_det - n_seen * log(2 * M_PI)) / 2
    belief.log_probability += log_falloff(d, k, positive_part(left.constant), n_seen)


cdef double score_row(
    Process *p, idx t, Belief *beliefs, double *quadratics, idx width, double *entering
) noexcept nogil:
    """Return row t's log density given the earlier ones. A recording begins at row 0.

    There is a belief for each cluster and age, and one quadratic more. Where the two oldest merge,
    the likelier one's view of the missing cells is kept.
    """
    cdef const Chain *c = &p.model.chain
    cdef idx depth = p.model.n_lags + 1, n_gone = reach_row(p, t), n_kept = p.newest - p.first
    cdef idx k, age, at, source, i
    cdef double mass = -INFINITY, before
    cdef Quadratic q, old, spare = quadratic_at(quadratics, width, c.size * depth)
    for k in range(c.size):
        entering[k] = 0.0 if t else c.starts[k]
    for at in range(c.size * depth if t else 0):
        before, i = exp(beliefs[at].log_probability), at // depth
        for k in range(c.size):
            entering[k] += 0.0 if k == i else before * c.moves[i * c.size + k]
    for at in range(c.size * depth - 1, -1, -1):
        k, age, source, q = at // depth, at % depth, at - 1, quadratic_at(quadratics, width, at)
        if age == 0:
            # Nothing reaches back beyond this row, so any proper belief about those will do.
            beliefs[at] = Belief(log(entering[k]), 0, 0)
            move_unknowns(q, 0, 0, p.last - p.first, q)
            for i in range(n_kept):
                q.matrix[i * width + i] = 1
        else:
            before = beliefs[source].log_probability if t else -INFINITY
            if age == depth - 1 and t:
                source += beliefs[at].log_probability > before
                before = log_add(before, beliefs[at].log_probability)
            beliefs[at] = beliefs[source]
            beliefs[at].log_probability = before + log(c.moves[k * c.size + k])
            if beliefs[at].log_probability > -INFINITY:
                old = quadratic_at(quadratics, width, source)
                eliminate(n_gone, n_gone + n_kept, old, beliefs + at)
                move_unknowns(old, n_gone, n_kept, p.last - p.first, q)
        if beliefs[at].log_probability > -INFINITY:
            observe(p, t, k, age, q, beliefs + at, spare)
            mass = log_add(mass, beliefs[at].log_probability)
    for at in range(c.size * depth):
        beliefs[at].log_probability -= mass
    return mass


cdef void add_row(Process *p, idx t, const double *shares, Quadratic band) noexcept nogil:
    """Add row t to the quadratic in all the unknowns, given a weight for each cluster and age."""
    cdef idx depth = p.model.n_lags + 1, at
    reach_row(p, t)
    band.linear += p.first
    band.matrix += p.first * (band.stride + 1)
    for at in range(p.model.chain.size * depth if p.first < p.last else 0):
        if shares[at] > NEGLIGIBLE and at % depth <= t:
            find_residual(p, t, at // depth, at % depth)
            add_residual(p, at // depth, at % depth, shares[at], band)

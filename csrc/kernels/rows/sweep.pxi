# The data pass: the E-step and the next M-step's statistics, block by block, while each block
# is in cache.

cdef void find_precisions(const Mixture *clusters, double *precisions) noexcept nogil:
    cdef idx n = clusters.n_nodes, k
    cdef const double *factor
    for k in range(clusters.n_components):
        factor = clusters.factors + k * n * n
        product(n, factor, False, factor, True, precisions + k * n * n)


cdef void prepare_sweep(
    const Mixture *mixture, bint incomplete, Scratch *s, double *work
) noexcept nogil:
    cdef idx n = mixture.n_nodes, n_components = mixture.n_components
    work = make_scratch(n, n_components, s, work)
    if incomplete:
        s.precisions = take(&work, n_components * n * n)
        s.gaps = make_gaps(n, work)
        find_precisions(mixture, s.precisions)


cdef void count_missing(idx n, const Rows *block, Scratch *s) noexcept nogil:
    cdef idx i, j
    if block.incomplete:
        for i in range(block.size):
            s.n_missing[i] = 0
            for j in range(n):
                s.n_missing[i] += isnan(block.values[i * n + j]) != 0


cdef void subtract_student(
    idx n, double nu, const Rows *block, const idx *n_missing, const double *distances,
    double *joint,
) noexcept nogil:
    """Lower the Gaussians' peaks to Student densities, of n dimensions less those missing."""
    cdef double complete = student_constant(nu, n)
    # For each number of missing cells that is common, once it has been met.
    cdef double known[64]
    cdef idx i, m
    if not block.incomplete:
        for i in range(block.size):
            joint[i] += complete
        loops.add_logs(block.size, -(nu + n) / 2, 1 / nu, distances, joint)
        return
    clear(64, known)
    for i in range(block.size):
        m = n_missing[i]
        if m < n:
            if m >= 63 or known[m] == 0:
                known[min(m, <idx>63)] = student_constant(nu, n - m)
            joint[i] += known[min(m, <idx>63)] - (nu + n - m) / 2 * log1p(distances[i] / nu)


cdef void complete_rows(
    const Mixture *mixture, idx k, const Rows *block, Scratch *s, double *joint
) noexcept nogil:
    """Fill the gaps in s.centred with cluster k's expectations, and correct the peaks for them."""
    cdef idx n = mixture.n_nodes, i, j
    for i in range(block.size):
        if s.n_missing[i] == n:
            joint[i] = log(mixture.weights[k])
            for j in range(n):
                s.centred[j * s.stride + i] = 0
        elif s.n_missing[i] > 0:
            joint[i] += condition_on(mixture, k, block.values + i * n, False, s)
            for j in range(s.gaps.size):
                s.centred[s.gaps.nodes[j] * s.stride + i] = s.gaps.row[s.gaps.nodes[j]]


cdef void measure(const Mixture *mixture, idx k, const Rows *block, Scratch *s) noexcept nogil:
    """Write cluster k's squared distances, and the log joint densities that its mean would have."""
    cdef idx n = mixture.n_nodes, i
    # Each cluster fetches its share of the next block.
    cdef idx share = s.n_next * n // mixture.n_components
    cdef const double *mean = mixture.means + k * n
    cdef const double *factor = mixture.factors + k * n * n
    cdef double *joint = s.joint + k * s.stride
    cdef double *distances = s.distances + k * s.stride
    cdef double peak = log(mixture.weights[k]) - (mixture.log_dets[k] + n * log(2 * M_PI)) / 2
    for i in range(block.size):
        joint[i] = peak
    if n <= loops.most_nodes and not block.incomplete:
        loops.distances(
            block.size, n, s.panel, s.stride, mean, factor, s.tile, distances,
            block.values + block.size * n + k * share, share,
        )
        return
    loops.centre(block.size, n, s.panel, mean, s.centred, s.stride)
    if block.incomplete:
        complete_rows(mixture, k, block, s, joint)
    if n <= loops.most_nodes:
        loops.distances(
            block.size, n, s.centred, s.stride, NULL, factor, s.tile, distances, NULL, 0
        )
    else:
        apply_factor(n, factor, block.size, s.centred, s.stride)
        loops.square_norms(block.size, n, s.centred, s.stride, distances)


cdef double leave_out(
    const Mixture *mixture, const double *sizes, idx k, const Rows *block, Scratch *s
) noexcept nogil:
    """Judge each row by cluster k's fit to the others; return that prediction's freedom.

    A borrowed row went in about its own cluster's mean, but comes out about this one's. That is
    near enough where it matters, which is where the two overlap.
    """
    cdef idx size = mixture.n_components, i
    cdef double borrowed = sizes[size + k], others = total(size, sizes) - sizes[k]
    cdef double share = borrowed / others if borrowed > 0 else 0.0
    for i in range(block.size):
        s.spare[i] = block.parts[i * size + k]
        s.lent[i] = share * (total(size, block.parts + i * size) - s.spare[i])
    loops.leave_out(
        block.size, mixture.n_nodes, sizes[k], borrowed, s.spare, s.lent,
        s.distances + k * s.stride, s.joint + k * s.stride,
    )
    return sizes[k] + borrowed + 1


cdef void cluster_log_joint(
    const Mixture *mixture, const Tails *tails, idx k, const Rows *block, Scratch *s
) noexcept nogil:
    """Write cluster k's lines of distances and log joint densities, for the block in s.panel."""
    cdef double *joint = s.joint + k * s.stride
    cdef double *distances = s.distances + k * s.stride
    cdef double nu = INFINITY if tails.freedoms == NULL else tails.freedoms[k]
    cdef idx n_free = mixture.n_nodes - tails.n_ignored, i
    measure(mixture, k, block, s)
    if tails.sizes != NULL:
        nu = min(nu, leave_out(mixture, tails.sizes, k, block, s))
    if nu < INFINITY:
        subtract_student(n_free, nu, block, s.n_missing, distances, joint)
    else:
        add_scaled(block.size, -0.5, distances, joint)
    for i in range(0 if block.labels == NULL else block.size):
        if 0 <= block.labels[i] < mixture.n_components and block.labels[i] != k:
            joint[i] = -INFINITY


cdef void log_joint(
    const Mixture *mixture, const Tails *tails, const Rows *block, Scratch *s
) noexcept nogil:
    cdef idx k
    loops.transpose(block.size, mixture.n_nodes, block.values, s.panel, s.stride)
    for k in range(mixture.n_components):
        cluster_log_joint(mixture, tails, k, block, s)


cdef void read_lines(
    idx n_rows, idx n_lines, const double *given, idx start, double *lines, idx stride
) noexcept nogil:
    """Make each column of `given`, from row `start`, a line, unless that is NULL."""
    cdef idx i, k
    for i in range(0 if given == NULL else n_rows):
        for k in range(n_lines):
            lines[k * stride + i] = given[(start + i) * n_lines + k]


cdef void impute(const Mixture *mixture, const Rows *block, Scratch *s, double *out) noexcept nogil:
    cdef idx n = mixture.n_nodes, i, j, k
    cdef const double *row
    for i in range(block.size):
        row = block.values + i * n
        for j in range(n):
            out[i * n + j] = 0.0 if isnan(row[j]) else row[j]
        if s.n_missing[i] == 0:
            continue
        for k in range(mixture.n_components):
            if s.n_missing[i] < n:
                condition_on(mixture, k, row, False, s)
            else:
                clear(n, s.gaps.row)
            for j in range(n):
                if isnan(row[j]):
                    out[i * n + j] += (
                        s.joint[k * s.stride + i] * (mixture.means[k * n + j] + s.gaps.row[j])
                    )


cdef void write_lines(
    idx n_rows, idx n_lines, const double *lines, idx stride, idx start, double *out
) noexcept nogil:
    """Make each line a column of `out`, from row `start`, unless that is NULL."""
    cdef idx i, k
    for i in range(0 if out == NULL else n_rows):
        for k in range(n_lines):
            out[(start + i) * n_lines + k] = lines[k * stride + i]


cdef int sweep(
    const Mixture *mixture, const Tails *tails, const Rows *rows, const Outputs *out, double *work
) noexcept nogil:
    """Evaluate the mixture on the rows. A row with no observed cell has density one."""
    cdef idx n = mixture.n_nodes, n_components = mixture.n_components, number, start, k
    cdef Rows block
    cdef Scratch s
    prepare_sweep(mixture, rows.incomplete, &s, work)
    if out.statistics != NULL:
        clear(n_components * padded(n) * padded(n), s.grams)
    for number in range((rows.size + block_rows(n) - 1) // block_rows(n)):
        start = number * block_rows(n)
        block = block_at(n, n_components, rows, start)
        s.n_next = min(rows.size - start - block.size, block.size)
        count_missing(n, &block, &s)
        clear(block.size, s.gains)
        if rows.shares == NULL:
            log_joint(mixture, tails, &block, &s)
            write_lines(block.size, n_components, s.joint, s.stride, start, out.joints)
            loops.normalise(block.size, n_components, s.joint, s.stride, s.gains, s.spare)
        read_lines(block.size, n_components, rows.shares, start, s.joint, s.stride)
        read_lines(block.size, n_components, rows.distances, start, s.distances, s.stride)
        if not isfinite(total(block.size, s.gains)):
            return NOT_FINITE
        if out.log_densities != NULL:
            copy(block.size, s.gains, out.log_densities + start)
        write_lines(block.size, n_components, s.joint, s.stride, start, out.responsibilities)
        write_lines(block.size, n_components, s.distances, s.stride, start, out.distances)
        if out.imputed != NULL:
            impute(mixture, &block, &s, out.imputed + start * n)
        if out.statistics != NULL:
            out.statistics.log_likelihood += (
                total(block.size, s.gains) if block.weights == NULL
                else dot(block.size, s.gains, block.weights)
            )
            for k in range(n_components):
                accumulate(mixture, tails, k, &block, start, &s, out)
    if out.statistics != NULL:
        add_grams(n, n_components, s.grams, out)
    return OK

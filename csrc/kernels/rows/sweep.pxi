# The data pass: the E-step and the next M-step's statistics, block by block, while each block
# is in cache.

cdef void prepare_sweep(
    const Mixture *mixture, bint incomplete, Scratch *s, double *work
) noexcept nogil:
    cdef idx n = mixture.n_nodes, n_components = mixture.n_components, k
    cdef const double *factor
    work = make_scratch(n, n_components, s, work)
    if incomplete:
        s.precisions = take(&work, n_components * n * n)
        s.gaps = make_gaps(n, work)
        for k in range(n_components):
            factor = mixture.factors + k * n * n
            product(n, factor, False, factor, True, s.precisions + k * n * n)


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
    cdef idx i, p
    for i in range(block.size):
        p = n - n_missing[i]
        if p > 0:
            joint[i] += complete if p == n else student_constant(nu, p)
            joint[i] -= (nu + p) / 2 * log1p(distances[i] / nu)


cdef void log_joint(
    const Mixture *mixture, const Tails *tails, const Rows *block, Scratch *s
) noexcept nogil:
    cdef idx n = mixture.n_nodes, k, i, j
    cdef double *joint
    cdef double *distances
    cdef double constant
    loops.transpose(block.size, n, block.values, s.panel, s.stride)
    for k in range(mixture.n_components):
        joint = s.joint + k * s.stride
        loops.centre(block.size, n, s.panel, mixture.means + k * n, s.centred, s.stride)
        constant = log(mixture.weights[k]) - (mixture.log_dets[k] + n * log(2 * M_PI)) / 2
        for i in range(block.size):
            joint[i] = constant
        if block.incomplete:
            for i in range(block.size):
                if s.n_missing[i] == n:
                    joint[i] = log(mixture.weights[k])
                    for j in range(n):
                        s.centred[j * s.stride + i] = 0
                elif s.n_missing[i] > 0:
                    joint[i] += condition_on(mixture, k, block.values + i * n, s)
                    for j in range(s.gaps.size):
                        s.centred[s.gaps.nodes[j] * s.stride + i] = s.gaps.row[s.gaps.nodes[j]]
        apply_factor(n, mixture.factors + k * n * n, block.size, s.centred, s.stride)
        distances = s.distances + k * s.stride
        loops.square_norms(block.size, n, s.centred, s.stride, distances)
        if tails.freedoms != NULL and isfinite(tails.freedoms[k]):
            subtract_student(
                n - tails.n_ignored, tails.freedoms[k], block, s.n_missing, distances, joint
            )
        else:
            add_scaled(block.size, -0.5, distances, joint)


cdef void normalise(idx n_rows, idx n_components, Scratch *s) noexcept nogil:
    """Log-sum-exp: turn log joint densities into responsibilities, and log densities in gains."""
    cdef idx i, k
    cdef double *joint = s.joint
    cdef double *density = s.gains
    cdef double masses[MAX_BLOCK]
    copy(n_rows, joint, density)
    clear(n_rows, masses)
    for k in range(1, n_components):
        for i in range(n_rows):
            density[i] = max(density[i], joint[k * s.stride + i])
    for k in range(n_components):
        loops.exp_below(n_rows, joint + k * s.stride, density, masses)
    for i in range(n_rows):
        density[i] += log(masses[i])
    for i in range(n_rows):
        masses[i] = 1 / masses[i]
    for k in range(n_components):
        for i in range(n_rows):
            joint[k * s.stride + i] *= masses[i]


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
                condition_on(mixture, k, row, s)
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
        clear(n_components * (n + 1) * (n + 1), s.grams)
    for number in range((rows.size + block_rows(n) - 1) // block_rows(n)):
        start = number * block_rows(n)
        block = block_at(n, rows, start)
        count_missing(n, &block, &s)
        clear(block.size, s.gains)
        if rows.shares == NULL:
            log_joint(mixture, tails, &block, &s)
            write_lines(block.size, n_components, s.joint, s.stride, start, out.joints)
            normalise(block.size, n_components, &s)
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
                accumulate(mixture, tails, k, &block, &s, out)
    if out.statistics != NULL:
        add_grams(n, n_components, s.grams, out.statistics)
    return OK
